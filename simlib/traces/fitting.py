"""Fit the paper's two-state arrival model to recorded counts."""

import math

import numpy as np
from numpy.typing import ArrayLike

from simlib.model import MarkovArrivals, arrival_trace


def _fit(counts: np.ndarray) -> tuple[int, list[list[float]]]:
    mean, square = counts.mean(), (counts**2).mean()
    if not mean:
        return 1, [[0.0, 1.0], [0.0, 1.0]]
    batch = max(round(square / mean), math.ceil(mean))
    active, centred = mean / batch, counts - mean
    if active == 1:
        return batch, [[1.0, 0.0], [1.0, 0.0]]
    memory = (centred[1:] * centred[:-1]).sum() / ((centred**2).sum() or 1)
    memory = max(memory, 1 - 1 / max(active, 1 - active))  # the least that a chain can have
    stay, enter = np.clip([active + memory * (1 - active), active * (1 - memory)], 0, 1).tolist()
    return batch, [[stay, 1 - stay], [enter, 1 - enter]]


def fit_arrivals(counts: ArrayLike, *, per_user: bool = False) -> MarkovArrivals:
    """The two-state model with the mean and the slot-to-slot correlation of a slots x users
    trace, and the batch size that comes closest to its variance.

    By default all users share one model, which the bound and the floor need. Two states cannot
    hold correlation on many time scales, so real traffic often has longer delays than its fit.
    """
    values = arrival_trace("counts", counts).values.astype(float)
    if not per_user:
        return MarkovArrivals(*_fit(values))
    return MarkovArrivals(*zip(*map(_fit, values.T), strict=True))
