"""From a tally to each batch's numerator and denominator of a measure."""

from functools import cached_property

import numpy as np

from simlib.engine.tally import BATCHES, Histogram, Tally
from simlib.estimates import Batched
from simlib.model import Floats, Scenario
from simlib.runs import measures
from simlib.runs.arguments import with_deadlines


def at_least(histogram: Histogram, least: int) -> Batched:
    """Per batch, the count of values of at least `least`."""
    keys, counts = histogram[:, np.searchsorted(histogram[0], min(least, 2**56) * BATCHES) :]
    return np.bincount(keys % BATCHES, counts, BATCHES)


class BatchTotals:
    """A tally, arranged for the questions that a run is asked. `chosen` is a list of users."""

    def __init__(self, scenario: Scenario, tally: Tally) -> None:
        self.scenario, self.tally = scenario, tally

    @cached_property
    def _by_user(self) -> list[Histogram]:
        keys, counts = self.tally.delays
        bins, user = np.divmod(keys // BATCHES, self.scenario.users)
        order = np.argsort(user, kind="stable")
        rows = np.array([bins * BATCHES + keys % BATCHES, counts])[:, order]
        return np.split(rows, np.searchsorted(user[order], range(1, self.scenario.users)), axis=1)

    def delays(self, chosen: list[int]) -> Histogram:
        """The delays of the packets that were sent."""
        rows = np.concatenate([self._by_user[user] for user in chosen], axis=1)
        return rows[:, np.argsort(rows[0], kind="stable")]

    def _lost(self, chosen: list[int], b: int) -> Batched:
        """The packets that were dropped, or left waiting too long to leave within b slots."""
        keys, counts = self.tally.waiting
        bins, user = np.divmod(keys // BATCHES, self.scenario.users)
        lost = np.bincount(keys % BATCHES, counts * (bins > b) * np.isin(user, chosen), BATCHES)
        return lost + (self.tally.missed[:, 0, chosen].sum(axis=1) if self.scenario.drop else 0)

    @cached_property
    def served(self) -> Floats:
        """Packets by batch and user."""
        cells, (keys, counts) = self.scenario.users * BATCHES, self.tally.delays
        return np.bincount(keys % cells, counts, cells).reshape(-1, BATCHES).T.astype(float)

    def of(self, measure: str, chosen: list[int], b: int = 0) -> tuple[Batched, Batched]:
        """Each batch's numerator and denominator."""
        tally = self.tally
        if measure == "violation":
            return at_least(tally.max_delay, b + 1), tally.slots
        served = self.served[:, chosen].sum(axis=1)
        match measure:
            case "late_packets":
                lost = self._lost(chosen, b)
                return at_least(self.delays(chosen), b + 1) + lost, served + lost
            case "mean_delay":
                return tally.waited[:, chosen].sum(axis=1), served
            case "mean_queue":
                return tally.area[:, chosen].sum(axis=1), tally.slots
            case "missed" | "missed_batches":
                row, users = int(measure == "missed_batches"), with_deadlines(self.scenario, chosen)
                missed, decided = tally.missed[:, row, users], tally.decided[:, row, users]
                return missed.sum(axis=1), decided.sum(axis=1)
            case "fairness":
                return measures.jain_by_batch(self.served[:, chosen]), np.ones(BATCHES)
            case "utilisation":
                busy = tally.busy[:, 0] if tally.busy.size else served
                return busy, tally.slots * self.scenario.servers
        return served, tally.slots
