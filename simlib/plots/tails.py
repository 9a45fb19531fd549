"""The picture behind `run.plot()`."""

from collections.abc import Iterable, Mapping
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from simlib.plots.curves import violation
from simlib.plots.style import figure

_MOST_POINTS = 30


class HasTail(Protocol):
    """What `tails` reads of a Run. Runs draw themselves with it, so it cannot import them."""

    @property
    def max_delay(self) -> int: ...

    def violation_curve(self, thresholds: Iterable[int]) -> pd.DataFrame: ...


def tails(runs: Mapping[str, HasTail], ax: Axes | None = None) -> Axes:
    """Each named run's P(W > b), as far as the largest W that it saw."""
    curves = []
    for name, run in runs.items():
        thresholds = np.linspace(0, run.max_delay, _MOST_POINTS).round().astype(int).tolist()
        curves.append(run.violation_curve(thresholds).assign(policy=name))
    ax = ax or figure()[1]
    violation(ax, pd.concat(curves, ignore_index=True), x="b")
    return ax
