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
    """The share of Theorem 3's slot that each policy has `lost`. The title is about the first."""
    drawn, ax = figure(size=(7.4, 4.2))
    ax.axhline(0, zorder=1.5, **BACKDROP)
    ax.axhline(1, zorder=1.5, **BACKDROP)
    ax.set_yticks([0, 0.5, 1], ["0: as steep\nas the floor", "0.5", "1: the\nwhole slot"])
    for place, (policy, rows) in enumerate(rates.groupby("policy", sort=False)):
        style = look(str(policy)) | {"linestyle": "none", "label": label(str(policy))}
        curves.errorbars(ax, rows.assign(b=rows["b"] + 0.14 * place - 0.07), "b", "lost", **style)
    name, most = next(iter(rates.groupby("policy", sort=False)["lost_high"].max().items()))
    ax.set_title(f"{label(str(name))} loses at most {most:.0%} of the slot that Theorem 3 allows")
    ax.set(xlabel="delay threshold $b$ (slots)", xticks=rates["b"].unique())
    ax.set_ylabel("share of the slot lost, with 95% interval")
    legend_outside(ax)
    return drawn
