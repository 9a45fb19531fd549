"""Whole figures of several panels, which set the policies against the floor and the bound."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from simlib.estimates import OK
from simlib.plots import curves
from simlib.plots.style import BACKDROP, figure, label, legend_outside, look
from simlib.policies import resolve

CLOSE = ("d-ssg", "dwm", "hybrid")
_RULES = {
    "d-ssg": "greedy, oldest packet first",
    "dwm": "best matching",
    "hybrid": "matching, then D-MWS",
    "q-ssg": "greedy, longest queue first",
    "d-mws": "uncoordinated channels",
}
_NOTE = """The three lowest curves,
side by side at each $n$.

Bars are 95% intervals, and
may reach below 1 by chance."""


def with_floor(ax: Axes, rows: pd.DataFrame, x: str = "users", **options: bool) -> None:
    """`violation`, in front of the table's `floor` column."""
    exact = rows.drop_duplicates(x).sort_values(x)
    curves.floor(ax, exact[x], exact["floor"], "exact floor: no policy is below")
    curves.violation(ax, rows, x, **options)
    ax.minorticks_off()  # they are slow to draw


def over_floor(ax: Axes, rows: pd.DataFrame, policies: Sequence[str] = CLOSE) -> None:
    """The reliable estimates of `policies` divided by the floor, side by side at each n."""
    step = 0.02 * (rows["users"].max() - rows["users"].min())
    sound = rows[rows["status"] == OK]
    sound = sound.assign(**{key: sound[key] / sound["floor"] for key in ("value", "low", "high")})
    ax.axhline(1, zorder=1.5, **BACKDROP)
    for place, policy in enumerate(policies):
        own = sound[sound["policy"] == policy]
        own = own.assign(users=own["users"] + step * (place - (len(policies) - 1) / 2))
        style: dict[str, Any] = look(policy) | {"linestyle": "none", "markersize": 4.5}
        curves.errorbars(ax, own, "users", **style)
        curves.tilted(ax, own, "users", markersize=10)
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.margins(y=0.12)


def _explained(text: str) -> str:
    """A legend's entry for one of the paper's policies, with its rule and its cost."""
    for name, rule in _RULES.items():
        if text == label(name):
            return f"{text}: {rule}\n${resolve(name).complexity}$ steps a slot"
    return text


def against_floor(tables: Mapping[str, pd.DataFrame], explain: bool = False) -> Figure:
    """A column for each titled table: P(W > b) against n, and below it the ratio to the floor.

    With `explain`, the legend of a single column gives each policy's rule and cost.
    """
    size = (8.8, 5.6) if len(tables) == 1 else (10, 6.4)
    drawn, axes = figure(len(tables), 2, size, sharex=True, squeeze=False, height_ratios=[2.7, 1])
    for (top, bottom), (title, rows) in zip(axes.T, tables.items(), strict=True):
        with_floor(top, rows, legend=False)
        over_floor(bottom, rows)
        bottom.set(xlabel=top.get_xlabel(), ylabel="ratio to the floor")
        bottom.xaxis.set_major_locator(MaxNLocator(11, integer=True, steps=[1, 2, 5, 10]))
        top.set(title=title, xlabel="")
    drawn.align_ylabels()
    if len(tables) == 1:
        handles, texts = axes[0, 0].get_legend_handles_labels()
        texts = [_explained(text) if explain else text for text in texts]
        legend_outside(axes[0, 0], handles=handles, labels=texts, labelspacing=1)
        axes[1, 0].text(1.025, 0.5, _NOTE, transform=axes[1, 0].transAxes, va="center", size=8.5)
    else:
        keys = {
            line.get_label(): line for ax in axes[0] for line in ax.get_legend_handles_labels()[0]
        }
        drawn.legend(handles=keys.values(), loc="outside lower center", ncols=4, frameon=False)
    return drawn


def slots_lost(rates: pd.DataFrame) -> Figure:
    """Fitted slopes in the band from `lower` to `upper`, and the share of it that is `lost`."""
    drawn, (left, right) = figure(2, size=(9.2, 4.2))
    ends = rates.drop_duplicates("b")
    curves.band(left, ends["b"], ends["lower"], ends["upper"])
    for policy in rates["policy"].unique():
        rows = rates[rates["policy"] == policy]
        curves.errorbars(left, rows, "b", label=label(policy), **look(policy))
        curves.errorbars(right, rows, "b", "lost", **look(policy))
    right.axhspan(0, 1, color="#dddddd", zorder=0)
    right.set(
        xlabel=left.get_xlabel(), ylabel="slots lost (the theorem allows 1)", xticks=ends["b"]
    )
    drawn.legend(loc="outside lower center", ncols=5, frameon=False)
    return drawn
