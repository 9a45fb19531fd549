"""From a run's counters to totals by segment, of which the measures are made."""

from functools import cached_property

import numpy as np

from simlib.engine.counters import SEGMENTS, Counters, Histogram
from simlib.estimates import BySegment
from simlib.kernels.deadlines import PACKETS
from simlib.measures.arguments import with_deadlines
from simlib.model import Floats, Scenario

Fraction = tuple[BySegment, BySegment]  # each segment's numerator and denominator


def at_least(histogram: Histogram, least: int) -> BySegment:
    """Per segment, the count of values of at least `least`."""
    keys, counts = histogram[:, np.searchsorted(histogram[0], min(least, 2**56) * SEGMENTS) :]
    return np.bincount(keys % SEGMENTS, counts, SEGMENTS)


def summed(histogram: Histogram) -> BySegment:
    """Per segment, the sum of the values."""
    keys, counts = histogram
    return np.bincount(keys % SEGMENTS, counts * (keys // SEGMENTS).astype(float), SEGMENTS)


def departures(counters: Counters) -> Floats:
    """The packets that were sent, as a segment x user table."""
    keys, counts = counters.delays
    cells = len(counters.longest) * SEGMENTS
    return np.bincount(keys % cells, counts, cells).reshape(-1, SEGMENTS).T.astype(float)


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

    def lost(self, chosen: list[int], b: int) -> BySegment:
        """The packets that were dropped, or left waiting too long to leave within b slots."""
        keys, counts = self.counters.waiting
        bins, user = np.divmod(keys // SEGMENTS, self.scenario.users)
        lost = np.bincount(keys % SEGMENTS, counts * (bins > b) * np.isin(user, chosen), SEGMENTS)
        if self.scenario.drop:
            return lost + self.counters.missed[:, PACKETS, chosen].sum(axis=1)
        return lost

    @cached_property
    def served_by_user(self) -> Floats:
        """The packets that were sent, as a segment x user table."""
        return departures(self.counters)

    def served(self, chosen: list[int]) -> BySegment:
        """The packets that were sent."""
        return np.asarray(self.served_by_user[:, chosen].sum(axis=1))

    def missed(self, chosen: list[int], unit: int) -> Fraction:
        """The PACKETS or BATCHES that missed their deadline, and all whose fate is known."""
        users = with_deadlines(self.scenario, chosen)
        missed, decided = (
            self.counters.missed[:, unit, users],
            self.counters.decided[:, unit, users],
        )
        return missed.sum(axis=1), decided.sum(axis=1)
