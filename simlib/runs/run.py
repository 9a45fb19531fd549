"""The results of simulating one policy in one scenario."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simlib import estimates
from simlib.basics import checks
from simlib.engine.tally import BATCHES, BIN_STARTS, Histogram, Tally
from simlib.estimates import FEW_EPISODES, NO_VIOLATION, Batched, Estimate
from simlib.kernels.backlog import EXACT_DELAYS
from simlib.model import NO_DEADLINE, Floats, Scenario
from simlib.runs import measures
from simlib.runs.arguments import Users, checked_thresholds, selected, with_deadlines
from simlib.runs.display import Displayed
from simlib.runs.evidence import Evidence


def columns(estimate: Estimate) -> dict[str, Any]:
    """An estimate as the columns of a tidy table."""
    names = ("value", "low", "high", "standard_error", "episodes", "status")
    return {name: getattr(estimate, name) for name in names}


def _from(histogram: Histogram, least: int) -> Batched:
    """Per batch, the count of values of at least `least`."""
    keys, counts = histogram[:, np.searchsorted(histogram[0], min(least, 2**56) * BATCHES) :]
    return np.bincount(keys % BATCHES, counts, BATCHES)


class Run(Displayed):
    """What `simulate` returns. Every statistic is an Estimate whose interval allows for
    correlation in time. `users` selects one user or several; the default is all.

    `arrived`, `served`, `dropped` and `queued` count packets over the whole run, warm-up included.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: str,
        seed: int,
        tally: Tally,
        by_phase: Tally | None = None,
    ) -> None:
        self.scenario, self.policy, self.seed = scenario, policy, seed
        by_phase = by_phase if tally.paths[0] >= BATCHES else None
        self._tally = by_phase or tally
        self._evidence = Evidence(scenario, tally, by_phase is not None)
        self.growing, self.steady = self._evidence.growing, self._evidence.steady
        self.slots = int(tally.slots.sum())
        self.arrived, self.served, self.queued = tally.packets[:3].tolist()
        self.dropped = int(tally.packets[3:].sum())
        self.longest_queue, self._largest_batch = tally.longest, scenario.largest_batch
        self.max_delay = int(tally.max_delay[0, -1] // BATCHES)

    def __repr__(self) -> str:
        size = f"{self.scenario.users} users, {self.scenario.servers} servers"
        return f"Run({self.policy!r}, {size}, {self.slots:,} slots, seed {self.seed})"

    _repr_pretty_ = Displayed._repr_pretty_  # or IPython would prefer the nearer __repr__

    def _by_name(self) -> dict[str, Any]:
        return {self.policy: self}

    def _joined(self, top: Batched, bottom: Batched) -> tuple[Batched, Batched]:
        shape = self._evidence.batches or 8, -1
        return top.reshape(shape).sum(axis=1), bottom.reshape(shape).sum(axis=1)

    @cached_property
    def _clump(self) -> float:
        """How far correlation inflates the variance, at the rarest threshold that is seen often."""
        keys = self._tally.max_delay[0]
        peaks = np.zeros(BATCHES, np.int64)
        np.maximum.at(peaks, keys % BATCHES, keys // BATCHES)
        hits = _from(self._tally.max_delay, max(1, int(np.median(peaks))))
        seen = estimates.proportion(hits, self._tally.slots, 1)
        if not 0 < seen.value < 1:
            return self._evidence.relaxation
        return max(1.0, seen.standard_error**2 * self.slots / (seen.value * (1 - seen.value)))

    def _violations(self, b: int) -> Batched:
        return _from(self._tally.max_delay, checks.integer("b", b) + 1)

    def violation(self, b: int) -> Estimate:
        """P(W > b): the share of slots in which some packet has waited more than b slots."""
        share = estimates.proportion(
            *self._joined(self._violations(b), self._tally.slots), self._clump
        )
        return self._evidence.share(share, selected(self.scenario, None), b)

    def violation_curve(self, thresholds: int | Iterable[int] | None = None) -> pd.DataFrame:
        """P(W > b) as a table; by default for every b up to the largest W seen."""
        wanted = range(self.max_delay + 1) if thresholds is None else checked_thresholds(thresholds)
        return pd.DataFrame([{"b": b, **columns(self.violation(b))} for b in wanted])

    def _weaker(self, baseline: "Run") -> "Run":
        """Of two paired runs, the one whose batches must be longer."""
        checks.instance("baseline", baseline, Run)
        if any(
            getattr(self, name) != getattr(baseline, name) for name in ("scenario", "seed", "slots")
        ):
            raise ValueError(
                f"baseline must have the same scenario, seed and slots: got {baseline} for {self}"
            )
        return min(self, baseline, key=lambda run: (run.steady, run._evidence.batches))

    def violation_ratio(self, baseline: "Run", b: int) -> Estimate:
        """This run's P(W > b) over the baseline's. On one path their common noise cancels."""
        weaker = self._weaker(baseline)
        ratio = estimates.mean(*weaker._joined(self._violations(b), baseline._violations(b)))
        return weaker._evidence.ratio(ratio, baseline.violation(b), b)

    @cached_property
    def _by_user(self) -> list[Histogram]:
        keys, counts = self._tally.delays
        bins, user = np.divmod(keys // BATCHES, self.scenario.users)
        order = np.argsort(user, kind="stable")
        rows = np.array([bins * BATCHES + keys % BATCHES, counts])[:, order]
        return np.split(rows, np.searchsorted(user[order], range(1, self.scenario.users)), axis=1)

    def _delays(self, chosen: list[int]) -> Histogram:
        rows = np.concatenate([self._by_user[user] for user in chosen], axis=1)
        return rows[:, np.argsort(rows[0], kind="stable")]

    def _lost(self, chosen: list[int], b: int) -> Batched:
        """The packets that were dropped, or left waiting too long to leave within b slots."""
        keys, counts = self._tally.waiting
        bins, user = np.divmod(keys // BATCHES, self.scenario.users)
        lost = np.bincount(keys % BATCHES, counts * (bins > b) * np.isin(user, chosen), BATCHES)
        return lost + (self._tally.missed[:, 0, chosen].sum(axis=1) if self.dropped else 0)

    @cached_property
    def _served(self) -> Floats:
        """Packets by batch and user."""
        cells, (keys, counts) = self.scenario.users * BATCHES, self._tally.delays
        return np.bincount(keys % cells, counts, cells).reshape(-1, BATCHES).T.astype(float)

    def _totals(self, measure: str, chosen: list[int], b: int = 0) -> tuple[Batched, Batched]:
        """Each batch's numerator and denominator of a measure."""
        tally, served = self._tally, self._served[:, chosen].sum(axis=1)
        match measure:
            case "late_packets":
                lost = self._lost(chosen, b)
                return _from(self._delays(chosen), b + 1) + lost, served + lost
            case "mean_delay":
                return tally.waited[:, chosen].sum(axis=1), served
            case "mean_queue":
                return tally.area[:, chosen].sum(axis=1), tally.slots
            case "missed" | "missed_batches":
                cells = (
                    slice(None),
                    int(measure == "missed_batches"),
                    with_deadlines(self.scenario, chosen),
                )
                return tally.missed[cells].sum(axis=1), tally.decided[cells].sum(axis=1)
            case "fairness":
                return measures.jain_by_batch(self._served[:, chosen]), np.ones(BATCHES)
            case "utilisation":
                busy = tally.busy[:, 0] if tally.busy.size else served
                return busy, tally.slots * self.scenario.servers
        return served, tally.slots

    def _share(self, totals: tuple[Batched, Batched], chosen: list[int], b: int) -> Estimate:
        clump = self._clump * max(float(totals[1].sum()) / self.slots, self._largest_batch)
        return self._evidence.share(estimates.proportion(*self._joined(*totals), clump), chosen, b)

    def late_packets(self, b: int, users: Users = None) -> Estimate:
        """P(D > b): the share of packets that waited more than b slots, sent or still waiting.
        A dropped packet is late for every b."""
        b, chosen = checks.integer("b", b, 0, EXACT_DELAYS - 1), selected(self.scenario, users)
        return self._share(self._totals("late_packets", chosen, b), chosen, b)

    def _missed(self, measure: str, users: Users) -> Estimate:
        chosen = with_deadlines(self.scenario, users)
        tightest = int(self.scenario.deadlines[chosen].min())
        return self._share(self._totals(measure, chosen), chosen, tightest)

    def missed(self, users: Users = None) -> Estimate:
        """The share of packets that were not sent within their user's deadline."""
        return self._missed("missed", users)

    def missed_batches(self, users: Users = None) -> Estimate:
        """The share of batches, or frames, of which any packet was missed."""
        return self._missed("missed_batches", users)

    def mean_delay(self, users: Users = None) -> Estimate:
        """The mean wait of served packets; one sent in the slot that it arrived waited 0."""
        chosen = selected(self.scenario, users)
        waited, served = self._totals("mean_delay", chosen)
        mean = estimates.mean(*self._joined(waited, served))
        return self._evidence.mean(mean, chosen, per=float(served.sum()) / self.slots)

    def delay_quantile(self, level: float, users: Users = None) -> Estimate:
        """The smallest delay that this share of served packets did not exceed.

        Exact below 1,024 slots, and rounded up by less than 1% above.
        """
        level = checks.positive("level", level, 1)
        chosen = selected(self.scenario, users)
        delays = self._delays(chosen)
        if not delays.size:
            return Estimate(np.nan, np.nan, np.nan, status=FEW_EPISODES)
        reached = delays[1].cumsum() / delays[1].sum()

        def bin_at(share: float) -> int:
            return int(delays[0, np.searchsorted(reached, min(share, 1))] // BATCHES)

        # Woodruff's interval: the uncertainty of the tail share, read back through the histogram.
        middle = bin_at(level)
        sides = [
            self._share((_from(delays, first), _from(delays, 0)), chosen, first - 1)
            for first in (middle, middle + 1)
        ]
        reach = max(max(side.high - side.value, side.value - side.low) for side in sides)
        value, high = (BIN_STARTS[each + 1] - 1.0 for each in (middle, bin_at(level + reach)))
        low = float(BIN_STARTS[bin_at(level - reach)])
        return replace(
            sides[0], value=float(value), low=low, high=float(high), standard_error=np.nan
        )

    def mean_queue(self, users: Users = None) -> Estimate:
        """The mean of the selected queues' total length, just after arrivals (Q_i)."""
        chosen = selected(self.scenario, users)
        mean = estimates.mean(*self._joined(*self._totals("mean_queue", chosen)))
        return self._evidence.mean(mean, chosen)

    def throughput(self, users: Users = None) -> Estimate:
        """Packets served a slot. It is meaningful in overload too."""
        chosen = selected(self.scenario, users)
        mean = estimates.mean(*self._joined(*self._totals("throughput", chosen)))
        return self._evidence.flow(mean, chosen)

    def fairness(self, users: Users = None) -> Estimate:
        """Jain's index of the users' throughputs: 1 if all are equal, 1 / n if one has it all."""
        chosen = selected(self.scenario, users)
        served = self._served[:, chosen].reshape(self._evidence.batches or 8, -1, len(chosen))
        return self._evidence.flow(measures.jain(served.sum(axis=1)), chosen)

    def utilisation(self) -> Estimate:
        """The share of servers that send at least one packet."""
        chosen = selected(self.scenario, None)
        totals = self._joined(*self._totals("utilisation", chosen))
        share = estimates.proportion(*totals, self._clump * self.scenario.servers)
        idle = share.status == NO_VIOLATION
        return self._evidence.flow(share.marked(FEW_EPISODES) if idle else share, chosen)

    def measure(self, name: str, b: int | None = None, users: Users = None) -> Estimate:
        """Any of the statistics by its name, as `sweep` tabulates them."""
        kind = measures.MEASURES[checks.choice("measure", name, measures.MEASURES)]
        if kind.whole_cell and users is not None:
            raise ValueError(f"{name} is a measure of the whole cell, so it takes no users")
        found: Estimate = getattr(self, name)(
            *[b] * kind.threshold, *[users] * (not kind.whole_cell)
        )
        return found

    def ratio(self, baseline: "Run", name: str, b: Any = None, users: Users = None) -> Estimate:
        """This run's `measure` over that of another policy's run on the same path."""
        weaker, both = self._weaker(baseline), (self, baseline)
        doubts = {run.measure(name, b, users).status for run in both} - {estimates.OK}
        if name == "violation":
            return self.violation_ratio(baseline, b)
        ours, theirs = (
            weaker._joined(*run._totals(name, selected(self.scenario, users), b)) for run in both
        )
        found = measures.paired(ours, theirs)
        if estimates.NO_STEADY_STATE in doubts:
            return found.marked(estimates.NO_STEADY_STATE)
        return found.marked(FEW_EPISODES) if doubts else found

    def per_user(self, b: int = 4) -> pd.DataFrame:
        """A row per user: throughput, mean delay, P(D > b), mean queue and any missed shares,
        each with `_low` and `_high`, then the longest queue and the worst status among them."""
        rows = []
        for user in range(self.scenario.users):
            found = {
                "throughput": self.throughput(user),
                "mean_delay": self.mean_delay(user),
                "late_packets": self.late_packets(b, user),
                "mean_queue": self.mean_queue(user),
            }
            if self.scenario.deadlines[user] != NO_DEADLINE:
                found |= {"missed": self.missed(user), "missed_batches": self.missed_batches(user)}
            row: dict[str, Any] = {"user": user}
            for name, each in found.items():
                row |= {name: each.value, f"{name}_low": each.low, f"{name}_high": each.high}
            doubts = [each.status for each in found.values() if not each.reliable]
            status = doubts[-1] if doubts else estimates.OK
            rows.append(row | {"longest_queue": self.longest_queue[user], "status": status})
        return pd.DataFrame(rows)
