"""A figure and axes that carry the house style, so that the user's rcParams stay as they are.

Matplotlib reads some settings only when a line, title or legend is added, or a file is written.
The methods that do so run with the house's settings, and put the user's back on return. The
classes keep matplotlib's names, since a notebook prints them.
"""

import functools
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import matplotlib.axes
import matplotlib.figure
from matplotlib.rcsetup import cycler

# Not the colours of the paper's policies.
OWN_COLOURS = ("#000000", "#994F00", "#5D3A9B", "#004D40", "#777777")
DPI = 90
MARKER_SIZE = 5
_SETTINGS: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#888888",
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=OWN_COLOURS),
    "axes.titlesize": 10.5,
    "grid.color": "#e6e6e6",
    "legend.fontsize": 8.5,
    "legend.framealpha": 0.95,
    "lines.color": OWN_COLOURS[0],
    "lines.linewidth": 1.3,
    "lines.markersize": MARKER_SIZE,
    "pdf.fonttype": 42,
}


def _styled(method: Callable[..., Any]) -> Any:
    @functools.wraps(method)
    def styled(*arguments: Any, **options: Any) -> Any:
        with mpl.rc_context(_SETTINGS):
            return method(*arguments, **options)

    return styled


class Axes(mpl.axes.Axes):
    """Axes whose lines, titles and legends default to the house style."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.tick_params(which="both", grid_color=_SETTINGS["grid.color"])  # for later ticks too

    axhline = _styled(mpl.axes.Axes.axhline)
    axhspan = _styled(mpl.axes.Axes.axhspan)
    axline = _styled(mpl.axes.Axes.axline)
    axvline = _styled(mpl.axes.Axes.axvline)
    axvspan = _styled(mpl.axes.Axes.axvspan)
    clear = _styled(mpl.axes.Axes.clear)
    errorbar = _styled(mpl.axes.Axes.errorbar)
    hlines = _styled(mpl.axes.Axes.hlines)
    legend = _styled(mpl.axes.Axes.legend)
    plot = _styled(mpl.axes.Axes.plot)
    scatter = _styled(mpl.axes.Axes.scatter)
    set_title = _styled(mpl.axes.Axes.set_title)
    vlines = _styled(mpl.axes.Axes.vlines)


class Figure(mpl.figure.Figure):
    """A figure whose panels, legends and files are in the house style."""

    add_subplot = _styled(mpl.figure.Figure.add_subplot)
    legend = _styled(mpl.figure.Figure.legend)
    savefig = _styled(mpl.figure.Figure.savefig)
