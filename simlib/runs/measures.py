"""The measures that a sweep can tabulate, and the intervals that plain totals cannot give."""

import math
from typing import NamedTuple

import numpy as np

from simlib.estimates import FEW_EPISODES, BySegment, Estimate, student
from simlib.model import Floats


class Measure(NamedTuple):
    """How a measure is shown, and what it depends on."""

    label: str
    threshold: bool = False  # it takes b
    deadline: bool = False
    whole_cell: bool = False  # it takes no users


MEASURES = {
    "violation": Measure("$P(W > b)$", threshold=True, whole_cell=True),
    "late_packets": Measure("share of packets later than $b$", threshold=True),
    "mean_delay": Measure("mean delay (slots)"),
    "mean_queue": Measure("mean backlog (packets)"),
    "throughput": Measure("throughput (packets a slot)"),
    "missed": Measure("share of packets missed", deadline=True),
    "missed_batches": Measure("share of frames missed", deadline=True),
    "fairness": Measure("Jain's index of throughputs"),
    "utilisation": Measure("share of servers used", whole_cell=True),
}


def _inequality(served: Floats) -> Floats:
    """1 / Jain's index - 1, along the last axis: the squared coefficient of variation."""
    return np.asarray(served.var(axis=-1) / np.maximum(served.mean(axis=-1), 1e-100) ** 2)


def jain_by_segment(served: Floats) -> Floats:
    """Jain's index of a segment x user table, plus what each segment adds (by the jackknife)."""
    others = 1 / (1 + _inequality(served.sum(axis=0) - served))
    whole = 1 / (1 + _inequality(served.sum(axis=0)))
    return np.asarray(whole + (len(served) - 1) * (others.mean() - others))


def jain(served: Floats) -> Estimate:
    """Jain's index from a segment x user table of packets.

    Noise alone makes equal users look unequal, so the interval is centred on the jackknife's
    estimate, which is free of that.
    """
    count, total = len(served), served.sum(axis=0)
    if not total.any():
        return Estimate(math.nan, 0.0, 1.0, status=FEW_EPISODES)
    seen, others = float(_inequality(total)), _inequality(total - served)
    centre = count * seen - (count - 1) * float(others.mean())
    error = math.sqrt((count - 1) * others.var())
    reach = student(count - 1) * error
    ends = max(seen, centre + reach), max(0.0, min(seen, centre - reach))
    value, low, high = (1 / (1 + each) for each in (seen, *ends))
    return Estimate(value, low, high, error * value**2, episodes=count)


def paired(ours: tuple[BySegment, BySegment], theirs: tuple[BySegment, BySegment]) -> Estimate:
    """One ratio of totals over another, from the same segments, with an interval on a log scale."""
    sums = [float(each.sum()) for each in (*ours, *theirs)]
    if not all(sums):
        value = 0.0 if all(sums[1:]) else math.inf if sums[0] and sums[3] else math.nan
        return Estimate(value, 0.0, math.inf, status=FEW_EPISODES)
    pulls = ours[0] / sums[0] - ours[1] / sums[1] - theirs[0] / sums[2] + theirs[1] / sums[3]
    count, value = len(pulls), sums[0] / sums[1] / (sums[2] / sums[3])
    seen = min(int(np.count_nonzero(each[0])) for each in (ours, theirs))
    error = math.sqrt(float(pulls @ pulls) * count / (count - 1))
    factor = math.exp(min(student(min(count - 1, 2 * seen + 1)) * error, 700))
    return Estimate(value, value / factor, value * factor, value * error, episodes=seen)
