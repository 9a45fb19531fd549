"""The picture behind `run.plot()`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from simlib.plots.curves import violation
from simlib.plots.style import figure
from simlib.runs import Run

_MOST_POINTS = 30


def tails(runs: Mapping[str, Run], ax: Axes | None = None) -> Axes:
    """Each named run's P(W > b), as far as the largest W that it saw."""
    curves = []
    for name, run in runs.items():
        marks = np.linspace(0, run.max_delay, _MOST_POINTS).round().astype(int).tolist()
        curves.append(run.violation_curve(marks).assign(policy=name))
    ax = ax or figure()[1]
    violation(ax, pd.concat(curves, ignore_index=True), x="b")
    return ax
