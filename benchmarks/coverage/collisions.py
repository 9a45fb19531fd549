"""Frames with deadline 0 on ON-OFF links, where the lowest user goes first, as in EDF and D-SSG.

Nothing outlives its slot, and over the random phases each user has a frame with chance 1 / period,
independently. Each user takes what it needs of the servers that the users before it left.
"""

import math

import numpy as np
from scipy import stats

from benchmarks.coverage import Shares
from benchmarks.coverage.queues import frame
from simlib.model import Scenario
from simlib.model.arrivals import FrameLaw


def describes(scenario: Scenario, policy: str = "edf") -> bool:
    """Whether the cell is of this kind."""
    framed = all(isinstance(law, FrameLaw) for law in scenario.arrival_laws[0])
    at_once = scenario.drop and not scenario.deadlines.any()
    return framed and at_once and scenario.top_rate == 1 and policy in ("edf", "d-ssg")


def solve(scenario: Scenario) -> Shares:
    """The exact values, for any number of users, each with its own period, size and links."""
    if not describes(scenario):
        raise ValueError("this solver needs frames, ON-OFF links, and drops at a deadline of 0")
    laws, kinds = scenario.arrival_laws
    frames = [frame(laws[kind]) for kind in kinds]
    counts = np.arange(scenario.servers + 1)
    free = (counts == scenario.servers).astype(float)  # the law of the number of servers left
    lost_packets = lost_frames = 0.0
    for (period, size), q in zip(frames, scenario.on_probabilities, strict=True):
        # The chance that the user has a frame, with this many servers free and this many ON.
        joint = free[:, None] * stats.binom.pmf(counts, counts[:, None], q) / period
        short = np.maximum(size - counts, 0)
        lost_packets += float(joint.sum(axis=0) @ short)
        lost_frames += float(joint[:, short > 0].sum())
        free = free * (period - 1) / period
        for before, on in zip(*np.nonzero(joint), strict=True):
            free[before - min(on, size)] += joint[before, on]
    packets = sum(size / period for period, size in frames)
    batches = sum(1 / period for period, _ in frames)
    return Shares(math.nan, lost_packets / packets, lost_frames / batches)
