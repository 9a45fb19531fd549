"""Whether a run has seen enough for its intervals to be believed.

- Sources. The run must expect 100 entries into each state of a two-state source. For a link with
  several rates it must expect 100 falls to each rate up to the median, or to a lower one, and if
  the link has memory, 100 entries into each state below the mean. Sources that are alike are
  pooled.
- Long sojourns. The backlog of the five worst is computed as if traffic were a fluid.
- A run is not steady if its backlog rose in nearly every segment, or if a packet near its end had
  waited over 100 slots and over an eighth of a piece. Nor is it if a backlog's measured relaxation
  time is longer than a segment that is as long as a full warm-up.
- With no violation, the factor for clumps is the larger of the relaxation time and the inflation of
  the variance at the rarest threshold that the run saw often. The upper end is never less than the
  share of time taken by states and sojourns that the run may have missed.
- The length that is advised is that at which these checks would pass, if the standard error falls
  as the square root of the length.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simlib import estimates
from simlib.engine.counters import SEGMENTS, Counters
from simlib.engine.pieces import Totals, settling_slots
from simlib.estimates import FEW_EPISODES, NO_STEADY_STATE, NO_VIOLATION, BySegment, Estimate
from simlib.kernels.deadlines import PACKETS
from simlib.measures.totals import departures, summed
from simlib.model import NO_DEADLINE, Floats, Scenario
from simlib.theory import mixing
from simlib.theory.region import overload, relaxation_time, source_memory, urgent_overload

ENOUGH_VISITS = 100
_FEWEST_SEGMENTS = 8  # for the interval of a run that is too short to have independent ones
_WORST_SOJOURNS = 5  # a run may well meet none of the five worst that it can expect

# What sojourns that are too rare for a run so many times as long may add to a value.
Unseen = Callable[[int], float]


class _Added(NamedTuple):
    """What rare sojourns add to a run's results."""

    late: float  # to the share of delays above b
    backlog: float  # to the mean backlog, in packets


def _with_total(table: Floats) -> Floats:
    """A segment x user table, with one more column for all the users together."""
    return np.column_stack([table, table.sum(axis=1)])


def _segment_variances(table: Floats, slots: BySegment) -> Floats:
    """For each user and then for all, the variance of segments about their share of the sum."""
    table = _with_total(table)
    expected = slots[:, None] / slots.sum() * table.sum(axis=0)
    return np.asarray((table - expected).var(axis=0))


def backlog_memory(counters: Counters, watched: Any = slice(None)) -> float:
    """The slots over which the slowest user's backlog, or the total, is correlated.

    Over segments of B slots, a queue with relaxation time τ and net input of variance σ² has totals
    of backlog with variance σ² τ² B / 2, and of departures σ² B. So τ follows from their ratio.
    """
    served = departures(counters)
    if counters.packets[3:].any():  # dropped packets leave too
        served = served + counters.missed[:, PACKETS]
    backlog_variance = _segment_variances(counters.area[:, watched], counters.slots)
    departure_variance = _segment_variances(served[:, watched], counters.slots)
    # Periodic arrivals leave departures no variance, whatever the queue does, so some is added.
    mean_served = _with_total(served[:, watched]).mean(axis=0)
    return math.sqrt((2 * backlog_variance / (departure_variance + mean_served / 10 + 1)).max())


def with_unseen(estimate: Estimate, unseen: float, most: float) -> Estimate:
    """Raise the upper end, up to `most`, by what phases too rare for the run would add.

    It is not marked for that: a mark would spare just the runs that met too many such phases.
    """
    return replace(estimate, high=min(estimate.high + unseen, most)) if unseen > 0 else estimate


class Diagnostics:
    """The verdicts on a run, from its counters in order of time.

    `growing`: a backlog did not settle. `segments`: how many near-independent ones the run holds,
    or 0. With `urgent_only`, only the backlogs of users who have a deadline are looked at.
    """

    def __init__(self, scenario: Scenario, totals: Totals, urgent_only: bool = False) -> None:
        counters = totals.in_time
        assert counters
        self.scenario, self.slots = scenario, int(counters.slots.sum())
        watched: Any
        if urgent_only:
            watched = scenario.deadlines != NO_DEADLINE
            bounded, overloaded = scenario.drop, urgent_overload(scenario)
        else:
            watched = ~scenario.full_buffers
            bounded, overloaded = scenario.always_drops, bool(overload(scenario))
        modelled = scenario.trace_slots is None
        memory = backlog_memory(counters, watched)
        segment_slots = self.slots / SEGMENTS / counters.paths[0]  # within one piece
        area = counters.area[:, watched].sum(axis=1)

        # In a steady state about half of the segments have more backlog than the one before.
        mean_backlog = area / np.maximum(counters.slots, 1)
        rising = np.count_nonzero(np.diff(mean_backlog) > 0) >= SEGMENTS - 3
        stuck = counters.last_delay > max(100, 4 * segment_slots) and not urgent_only
        # A segment is by now long enough for a good policy to have forgotten its past.
        lagging = modelled and not overloaded and memory > segment_slots >= settling_slots(scenario)
        self.growing = bool(rising or stuck or lagging) and not bounded
        self.steady = not self.growing and not overloaded

        self.source_memory = mixing.longest_memory(scenario)
        self.relaxation = max(self.source_memory, memory)
        if self.steady and modelled:
            slowest = source_memory if urgent_only else relaxation_time
            self.relaxation = max(self.relaxation, slowest(scenario))
        congestion = area if urgent_only else summed(counters.max_delay)
        self.segments = estimates.independent_segments(congestion, counters.slots, self.relaxation)
        # More pieces would not wear off what each keeps of its start.
        if memory > segment_slots / 2 or rising:
            self.segments = 0
        # Where phases matter, segments are independent only if each has its own draws of them.
        self.phase_draws = totals.paths
        if self.phase_draws and self.segments:
            self.segments = SEGMENTS if self.phase_draws >= SEGMENTS else 0

    def joined(self, *totals: BySegment) -> tuple[Any, ...]:
        """Totals by segment, with neighbours joined until they are nearly independent."""
        count = self.segments or _FEWEST_SEGMENTS
        return tuple(each.reshape(count, -1, *each.shape[1:]).sum(axis=1) for each in totals)

    def _unvisited(self, users: Sequence[int], longer: int = 1) -> float:
        """The share of time in states that a run `longer` times as long would enter too seldom."""
        return mixing.unvisited(self.scenario, users, longer * self.slots, ENOUGH_VISITS)

    def _sojourns(self, users: Sequence[int], b: float = 0, longer: int = 1) -> _Added:
        """What the worst sojourns of slow sources add, in a run `longer` times as long."""
        if not self.steady:
            return _Added(0.0, 0.0)
        slots = longer * self.slots
        return _Added(*mixing.worst_sojourns(self.scenario, users, slots, _WORST_SOJOURNS, b))

    def _judged(self, estimate: Estimate, users: Sequence[int], unseen: Unseen) -> Estimate:
        """Mark an estimate whose run was too short, and if it can, say how long would do."""
        if not self.steady:
            return estimate.marked(NO_STEADY_STATE)

        def met_enough(longer: int, margin: float) -> bool:
            """Whether what a longer run would still miss is within `margin` standard errors."""
            error = estimate.standard_error / math.sqrt(longer)
            return not self._unvisited(users, longer) and not unseen(longer) > margin * error

        if not estimate.reliable or (self.segments and met_enough(1, 0.5)):
            return estimate
        estimate = estimate.marked(FEW_EPISODES)
        if self.source_memory < mixing.SLOW or self.scenario.trace_slots:
            return estimate
        for longer in (3, 10, 30, 100, 300, 1000, 3000, 10_000):
            slots = longer * self.slots
            # The margin is tighter, since a short run knows its own standard error only roughly.
            if slots >= 20 * SEGMENTS * self.relaxation and met_enough(longer, 0.3):
                return replace(estimate, advice=f"slow sources need about {slots:.0e} slots")
        return replace(estimate, advice=f"slow sources need over {slots:.0e} slots")

    def mean(self, estimate: Estimate, users: Sequence[int], per: float = 1) -> Estimate:
        """Judge a mean of the users' backlog, divided by `per`."""
        per = max(per, 1e-300)
        return self._judged(
            estimate, users, lambda longer: self._sojourns(users, 0, longer).backlog / per
        )

    def ratio(self, estimate: Estimate, baseline: Estimate, b: int) -> Estimate:
        """Judge a ratio of two shares of delays above b."""
        users, per = range(self.scenario.users), baseline.value or 1
        return self._judged(
            estimate, users, lambda longer: self._sojourns(users, b, longer).late / per
        )

    def share(self, estimate: Estimate, users: Sequence[int], b: int) -> Estimate:
        """Judge a share of delays above b. Where none or all were, the interval takes in what the
        run cannot have met."""
        if estimate.status == NO_VIOLATION or (estimate.value == 1 and self.steady):
            draws = min(self.slots / self.relaxation, self.phase_draws or math.inf)
            unseen = self._sojourns(users, b).late
            reach = max(estimates.ZERO_COUNT_BOUND / draws, unseen, self._unvisited(users))
            low, high = min(estimate.low, 1 - reach), max(estimate.high, reach)
            estimate = replace(estimate, low=max(low, 0.0), high=min(high, 1.0))
        return self._judged(estimate, users, lambda longer: self._sojourns(users, b, longer).late)

    def flow(self, estimate: Estimate, users: Sequence[int]) -> Estimate:
        """Judge a rate of service, which means something without a steady state too."""
        if self.steady:
            return self._judged(estimate, users, lambda longer: 0)
        if self.scenario.trace_slots is not None and not overload(self.scenario):
            return estimate.marked(NO_STEADY_STATE)  # the trace changed on the way
        too_short = self.slots < 10 * _FEWEST_SEGMENTS * self.source_memory
        if estimate.reliable and (too_short or self.phase_draws == 1 or self._unvisited(users)):
            return estimate.marked(FEW_EPISODES)
        return estimate
