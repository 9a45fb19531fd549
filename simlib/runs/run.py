"""The results of simulating one policy in one scenario."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simlib import checks, estimates
from simlib.engine.tally import BATCHES, BIN_STARTS, Histogram, Tally
from simlib.estimates import FEW_EPISODES, Batched, Estimate
from simlib.kernels.backlog import EXACT_DELAYS
from simlib.model import Scenario
from simlib.runs.evidence import Evidence

Users = int | Iterable[int] | None


def labelled_scenarios(scenarios: Scenario | Iterable[Scenario]) -> list[tuple[str, Scenario]]:
    """One scenario or several, each with its label in a table: its name, or else its place."""
    listed = list(scenarios) if isinstance(scenarios, Iterable) else [scenarios]
    if not listed:
        raise ValueError("scenarios must hold at least one Scenario, got none")
    for each in listed:
        checks.instance("scenario", each, Scenario)
    return [(each.name or f"scenario {index}", each) for index, each in enumerate(listed)]


def checked_thresholds(thresholds: int | Iterable[int]) -> list[int]:
    """Delay thresholds b, from one or several."""
    several = isinstance(thresholds, Iterable) and not isinstance(thresholds, str)
    given: Any = thresholds if several else [thresholds]
    values = [checks.integer("each of thresholds", b) for b in given]
    if not values:
        raise ValueError("thresholds must hold at least one delay threshold, got none")
    return list(dict.fromkeys(values))


def columns(estimate: Estimate) -> dict[str, Any]:
    """An estimate as the columns of a tidy table."""
    names = ("value", "low", "high", "standard_error", "episodes", "status")
    return {name: getattr(estimate, name) for name in names}


def _from(histogram: Histogram, least: int) -> Batched:
    """Per batch, the count of values of at least `least`."""
    keys, counts = histogram[:, np.searchsorted(histogram[0], min(least, 2**56) * BATCHES) :]
    return np.bincount(keys % BATCHES, counts, BATCHES)


class Run:
    """What `simulate` returns. Every statistic is an Estimate whose interval allows for
    correlation in time. `users` selects one user or several; the default is all.

    `arrived`, `served` and `queued` count packets over the whole run, warm-up included.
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
        self._tally = by_phase or tally
        self._evidence = Evidence(scenario, tally, by_phase is not None)
        self.growing, self.steady = self._evidence.growing, self._evidence.steady
        self.slots = int(tally.slots.sum())
        self.arrived, self.served, self.queued = tally.packets.tolist()
        self.longest_queue, self._largest_batch = tally.longest, scenario.largest_batch
        self.max_delay = int(tally.max_delay[0, -1] // BATCHES)

    def __repr__(self) -> str:
        size = f"{self.scenario.users} users, {self.scenario.servers} servers"
        return f"Run({self.policy!r}, {size}, {self.slots:,} slots, seed {self.seed})"

    def _joined(self, top: Batched, bottom: Batched) -> tuple[Batched, Batched]:
        shape = self._evidence.batches or 8, -1
        return top.reshape(shape).sum(axis=1), bottom.reshape(shape).sum(axis=1)

    def _users(self, users: Users) -> list[int]:
        last = self.scenario.users - 1
        if users is None:
            return list(range(last + 1))
        given = users if isinstance(users, Iterable) else [users]
        chosen = sorted({checks.integer("each of users", user, 0, last) for user in given})
        if not chosen:
            raise ValueError("users must name at least one user, got none")
        return chosen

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
        return self._evidence.share(share, self._users(None), b)

    def violation_curve(self, thresholds: int | Iterable[int] | None = None) -> pd.DataFrame:
        """P(W > b) as a table; by default for every b up to the largest W seen."""
        wanted = range(self.max_delay + 1) if thresholds is None else checked_thresholds(thresholds)
        return pd.DataFrame([{"b": b, **columns(self.violation(b))} for b in wanted])

    def violation_ratio(self, baseline: "Run", b: int) -> Estimate:
        """This run's P(W > b) over the baseline's. On one path their common noise cancels."""
        checks.instance("baseline", baseline, Run)
        if (self.scenario, self.seed, self.slots) != (
            baseline.scenario,
            baseline.seed,
            baseline.slots,
        ):
            raise ValueError(
                f"baseline must have the same scenario, seed and slots: got {baseline} for {self}"
            )
        weaker = min(self, baseline, key=lambda run: (run.steady, run._evidence.batches))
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

    def _overdue(self, chosen: list[int], b: int) -> Batched:
        """The packets left waiting that can no longer leave within b slots."""
        keys, counts = self._tally.waiting
        bins, user = np.divmod(keys // BATCHES, self.scenario.users)
        return np.bincount(keys % BATCHES, counts * (bins > b) * np.isin(user, chosen), BATCHES)

    def _late(
        self, chosen: list[int], delays: Histogram, last_bin: int, overdue: Batched | int = 0
    ) -> Estimate:
        late, packets = _from(delays, last_bin + 1) + overdue, _from(delays, 0) + overdue
        clump = self._clump * max(float(packets.sum()) / self.slots, self._largest_batch)
        share = estimates.proportion(*self._joined(late, packets), clump)
        return self._evidence.share(share, chosen, last_bin)

    def late_packets(self, b: int, users: Users = None) -> Estimate:
        """P(D > b): the share of packets that waited more than b slots, sent or still waiting."""
        b, chosen = checks.integer("b", b, 0, EXACT_DELAYS - 1), self._users(users)
        return self._late(chosen, self._delays(chosen), b, self._overdue(chosen, b))

    def mean_delay(self, users: Users = None) -> Estimate:
        """The mean wait of served packets; one sent in the slot that it arrived waited 0."""
        chosen = self._users(users)
        waited, served = self._tally.waited[:, chosen].sum(axis=1), _from(self._delays(chosen), 0)
        mean = estimates.mean(*self._joined(waited, served))
        return self._evidence.mean(mean, chosen, per=float(served.sum()) / self.slots)

    def delay_quantile(self, level: float, users: Users = None) -> Estimate:
        """The smallest delay that this share of served packets did not exceed.

        Exact below 1,024 slots, and rounded up by less than 1% above.
        """
        level = checks.positive("level", level, 1)
        chosen = self._users(users)
        delays = self._delays(chosen)
        if not delays.size:
            return Estimate(np.nan, np.nan, np.nan, status=FEW_EPISODES)
        reached = delays[1].cumsum() / delays[1].sum()

        def bin_at(share: float) -> int:
            return int(delays[0, np.searchsorted(reached, min(share, 1))] // BATCHES)

        # Woodruff's interval: the uncertainty of the tail share, read back through the histogram.
        middle = bin_at(level)
        sides = self._late(chosen, delays, middle - 1), self._late(chosen, delays, middle)
        reach = max(max(side.high - side.value, side.value - side.low) for side in sides)
        value, high = (BIN_STARTS[each + 1] - 1.0 for each in (middle, bin_at(level + reach)))
        low = float(BIN_STARTS[bin_at(level - reach)])
        return replace(
            sides[0], value=float(value), low=low, high=float(high), standard_error=np.nan
        )

    def mean_queue(self, users: Users = None) -> Estimate:
        """The mean of the selected queues' total length, just after arrivals (Q_i)."""
        chosen = self._users(users)
        area = self._tally.area[:, chosen].sum(axis=1)
        return self._evidence.mean(estimates.mean(*self._joined(area, self._tally.slots)), chosen)

    def throughput(self, users: Users = None) -> Estimate:
        """Packets served a slot. It is meaningful in overload too."""
        chosen = self._users(users)
        served = _from(self._delays(chosen), 0)
        return self._evidence.flow(estimates.mean(*self._joined(served, self._tally.slots)), chosen)

    def per_user(self, b: int = 4) -> pd.DataFrame:
        """A row per user: throughput, mean delay, P(D > b) and mean queue, each with `_low` and
        `_high`, then the longest queue and the worst status among them."""
        rows = []
        for user in range(self.scenario.users):
            found = {
                "throughput": self.throughput(user),
                "mean_delay": self.mean_delay(user),
                "late_packets": self.late_packets(b, user),
                "mean_queue": self.mean_queue(user),
            }
            row: dict[str, Any] = {"user": user}
            for name, each in found.items():
                row |= {name: each.value, f"{name}_low": each.low, f"{name}_high": each.high}
            doubts = [each.status for each in found.values() if not each.reliable]
            status = doubts[-1] if doubts else estimates.OK
            rows.append(row | {"longest_queue": self.longest_queue[user], "status": status})
        return pd.DataFrame(rows)
