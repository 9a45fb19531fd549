"""From counters to each segment's numerator and denominator of a measure."""

from functools import cached_property

import numpy as np

from simlib.engine.counters import SEGMENTS, Counters, Histogram
from simlib.estimates import BySegment
from simlib.model import Floats, Scenario
from simlib.runs import measures
from simlib.runs.arguments import with_deadlines


def at_least(histogram: Histogram, least: int) -> BySegment:
    """Per segment, the count of values of at least `least`."""
    keys, counts = histogram[:, np.searchsorted(histogram[0], min(least, 2**56) * SEGMENTS) :]
    return np.bincount(keys % SEGMENTS, counts, SEGMENTS)


class SegmentTotals:
    """Counters, arranged for the questions that a run is asked. `chosen` is a list of users."""

    def __init__(self, scenario: Scenario, counters: Counters) -> None:
        self.scenario, self.counters = scenario, counters

    @cached_property
    def _by_user(self) -> list[Histogram]:
        keys, counts = self.counters.delays
        bins, user = np.divmod(keys // SEGMENTS, self.scenario.users)
        order = np.argsort(user, kind="stable")
        rows = np.array([bins * SEGMENTS + keys % SEGMENTS, counts])[:, order]
        return np.split(rows, np.searchsorted(user[order], range(1, self.scenario.users)), axis=1)

    def delays(self, chosen: list[int]) -> Histogram:
        """The delays of the packets that were sent."""
        rows = np.concatenate([self._by_user[user] for user in chosen], axis=1)
        return rows[:, np.argsort(rows[0], kind="stable")]

    def _lost(self, chosen: list[int], b: int) -> BySegment:
        """The packets that were dropped, or left waiting too long to leave within b slots."""
        keys, counts = self.counters.waiting
        bins, user = np.divmod(keys // SEGMENTS, self.scenario.users)
        lost = np.bincount(keys % SEGMENTS, counts * (bins > b) * np.isin(user, chosen), SEGMENTS)
        return lost + (self.counters.missed[:, 0, chosen].sum(axis=1) if self.scenario.drop else 0)

    @cached_property
    def served(self) -> Floats:
        """Packets by segment and user."""
        cells, (keys, counts) = self.scenario.users * SEGMENTS, self.counters.delays
        return np.bincount(keys % cells, counts, cells).reshape(-1, SEGMENTS).T.astype(float)

    def of(self, measure: str, chosen: list[int], b: int = 0) -> tuple[BySegment, BySegment]:
        """Each segment's numerator and denominator."""
        counters = self.counters
        if measure == "violation":
            return at_least(counters.max_delay, b + 1), counters.slots
        served = self.served[:, chosen].sum(axis=1)
        match measure:
            case "late_packets":
                lost = self._lost(chosen, b)
                return at_least(self.delays(chosen), b + 1) + lost, served + lost
            case "mean_delay":
                return counters.waited[:, chosen].sum(axis=1), served
            case "mean_queue":
                return counters.area[:, chosen].sum(axis=1), counters.slots
            case "missed" | "missed_batches":
                row, users = int(measure == "missed_batches"), with_deadlines(self.scenario, chosen)
                missed, decided = counters.missed[:, row, users], counters.decided[:, row, users]
                return missed.sum(axis=1), decided.sum(axis=1)
            case "fairness":
                return measures.jain_by_segment(self.served[:, chosen]), np.ones(SEGMENTS)
            case "utilisation":
                busy = counters.busy[:, 0] if counters.busy.size else served
                return busy, counters.slots * self.scenario.servers
        return served, counters.slots
