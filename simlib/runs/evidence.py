"""Whether a run has seen enough for its intervals to be believed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simlib import estimates
from simlib.engine.pieces import settling_slots
from simlib.engine.tally import BATCHES, Tally
from simlib.estimates import FEW_EPISODES, NO_STEADY_STATE, NO_VIOLATION, Estimate
from simlib.kernels.deadlines import PACKETS
from simlib.model import Scenario
from simlib.theory import mixing
from simlib.theory.region import overload, relaxation_time

ENOUGH_VISITS = 100
_WORST_SPELLS = 5  # a run may well meet none of the five worst that it can expect


def backlog_memory(tally: Tally) -> float:
    """The slots over which the slowest user's backlog, or the total, is correlated.

    A queue with relaxation time τ and net input of variance σ² has batch totals of backlog with
    variance σ² τ² B / 2, and of departures σ² B. So τ follows from the ratio of their spreads.
    """
    users, (keys, counts) = len(tally.longest), tally.delays
    served = np.bincount(keys % (users * BATCHES), counts, users * BATCHES).reshape(users, -1).T
    if tally.packets[3:].any():  # dropped packets leave too
        served = served + tally.missed[:, PACKETS]
    area, served = (np.column_stack([each, each.sum(axis=1)]) for each in (tally.area, served))
    shares = tally.slots[:, None] / tally.slots.sum()
    held, left = ((each - shares * each.sum(axis=0)).var(axis=0) for each in (area, served))
    # Clockwork arrivals leave departures no spread, whatever the queue does.
    return math.sqrt((2 * held / (left + served.mean(axis=0) / 10 + 1)).max())


class Evidence:
    """The verdicts on a run, from its tally in order of time.

    `growing`: a backlog did not settle. `batches`: how many near-independent ones the run holds,
    or 0. With `by_phase`, its estimates take whole paths as batches.
    """

    def __init__(self, scenario: Scenario, tally: Tally, by_phase: bool) -> None:
        self.scenario, self.slots = scenario, int(tally.slots.sum())
        modelled, overloaded = scenario.trace_slots is None, bool(overload(scenario))
        memory, batch = backlog_memory(tally), self.slots / BATCHES / tally.paths[0]
        backlog = tally.area.sum(axis=1) / np.maximum(tally.slots, 1)
        # In a steady state about half of the batches have more backlog than the one before.
        rising = np.count_nonzero(np.diff(backlog) > 0) >= BATCHES - 3
        stuck = tally.last_delay > max(100, 4 * batch)
        # A batch is by now long enough for a good policy to have forgotten its past.
        lagging = modelled and not overloaded and memory > batch >= settling_slots(scenario)
        self.growing = bool(rising or stuck or lagging) and not scenario.always_drops
        self.steady = not self.growing and not overloaded
        self.source_memory = self.relaxation = mixing.longest_memory(scenario)
        if self.steady and modelled:
            self.relaxation = max(self.relaxation, relaxation_time(scenario))
        keys, counts = tally.max_delay
        level = np.bincount(keys % BATCHES, counts * (keys // BATCHES).astype(float), BATCHES)
        self.relaxation = max(self.relaxation, memory)
        self.batches = estimates.independent_batches(level, tally.slots, self.relaxation)
        if (
            memory > batch / 2 or rising
        ):  # more pieces would not wear off what each keeps of its start
            self.batches = 0
        self.phases = 0  # the independent draws of them, where they matter
        if mixing.has_phases(scenario):
            self.phases = int(tally.paths[0])
            self.batches = BATCHES * bool(by_phase and self.batches)

    def _unvisited(self, users: Sequence[int]) -> float:
        return mixing.unvisited(self.scenario, users, self.slots, ENOUGH_VISITS)

    def _judged(self, estimate: Estimate, users: Sequence[int], unseen: float) -> Estimate:
        """`unseen` is what spells too rare for this run may add to the value."""
        if not self.steady:
            return estimate.marked(NO_STEADY_STATE)
        short = not self.batches or self._unvisited(users) or unseen > estimate.standard_error / 2
        return estimate.marked(FEW_EPISODES) if short and estimate.reliable else estimate

    def _spells(self, users: Sequence[int], b: float = 0) -> tuple[float, float]:
        if not self.steady:
            return 0.0, 0.0
        return mixing.worst_spells(self.scenario, users, self.slots, _WORST_SPELLS, b)

    def mean(self, estimate: Estimate, users: Sequence[int], per: float = 1) -> Estimate:
        """Judge a mean of the users' backlog, divided by `per`."""
        return self._judged(estimate, users, self._spells(users)[1] / max(per, 1e-300))

    def ratio(self, estimate: Estimate, baseline: Estimate, b: int) -> Estimate:
        """Judge a ratio of two shares of delays above b."""
        users = range(self.scenario.users)
        return self._judged(estimate, users, self._spells(users, b)[0] / (baseline.value or 1))

    def share(self, estimate: Estimate, users: Sequence[int], b: int) -> Estimate:
        """Judge a share of delays above b. Where none or all were, the interval takes in what the
        run cannot have met."""
        unseen = self._spells(users, b)[0]
        if estimate.status == NO_VIOLATION or (estimate.value == 1 and self.steady):
            draws = min(self.slots / self.relaxation, self.phases or math.inf)
            reach = max(estimates.ZERO_COUNT_BOUND / draws, unseen, self._unvisited(users))
            low, high = min(estimate.low, 1 - reach), max(estimate.high, reach)
            estimate = replace(estimate, low=max(low, 0.0), high=min(high, 1.0))
        return self._judged(estimate, users, unseen)

    def flow(self, estimate: Estimate, users: Sequence[int]) -> Estimate:
        """Judge a rate of service, which means something without a steady state too."""
        if self.steady:
            return self._judged(estimate, users, 0)
        short = self.slots < 80 * self.source_memory or self.phases == 1 or self._unvisited(users)
        if self.scenario.trace_slots is not None and not overload(self.scenario):
            return estimate.marked(NO_STEADY_STATE)  # the trace changed on the way
        return estimate.marked(FEW_EPISODES) if short and estimate.reliable else estimate
