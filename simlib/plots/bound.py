"""Pictures of Theorem 1: the events behind the bound, their costs, and the floor's slope."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from simlib.basics import checks
from simlib.plots.house import OWN_COLOURS
from simlib.plots.style import GREY, figure
from simlib.theory.rates import Rate

_BURST, _WAIT, _OUTAGE = "#fbe6c4", "#dcebf6", "#e9c3d3"
_EVENTS = {"burst": "o", "burst, then outage": "s", "outage": "^", "overload": "x"}


def _plain_log(ax: Axes) -> None:
    """A logarithmic x axis with plain numbers. Minor ticks would take most of the drawing time."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def bound_event(ax: Axes, bound: Rate, b: int, load: float) -> None:
    """The timeline of the burst, and the outage if any, that attains `bound` = I_U(b).

    Slot s runs from s to s + 1, and the violation is seen at 0. Packets are counted from the
    burst's start, in units of n. The event fixes only the burst's total, so it is drawn straight,
    beside the usual `load` packets a slot per user.
    """
    checks.instance("bound", bound, Rate)
    if bound.t is None:
        raise ValueError(f"bound_event needs a bound with a burst, but its event is {bound.event}")
    t, c = bound.t, bound.c
    b, load = checks.integer("b", b, c), checks.positive("load", load)
    start, total = -t - b, t + b - c
    phases = [
        (start, -b, _BURST, f"burst: $t = {t}$"),
        (-b, -c, _WAIT, f"waiting behind the backlog: $b - c = {b - c}$"),
        (-c, 0, _OUTAGE, f"waiting, the user cut off: $c = {c}$"),
    ]
    for first, last, fill, text in phases:
        if last > first:
            ax.axvspan(first, last, facecolor=fill, zorder=0, label=text)
    ax.plot(
        [start, -b, 0], [0, total, total], color="black", linewidth=2, label="the burst's packets"
    )
    ax.plot([start, 0], [0, t + b], color=GREY, linestyle="--", label="what $n$ servers can carry")
    ax.plot([start, -b], [0, load * t], color=GREY, linestyle=":", label="usual arrivals")
    ax.plot(0, total, "o", color="#882255", clip_on=False, zorder=3, label="one is left: $W > b$")
    if b > c:
        ax.vlines(-b, t, total, color="#0072B2", linewidth=3, label="backlog, $n (b - c)$")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set(xlabel="slot", ylabel="packets so far, over $n$")
    ax.set(xlim=(start, 0), ylim=(0, 1.08 * (t + b)))
    ax.grid(visible=False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)


def burst_costs(ax: Axes, costs: pd.DataFrame, least: Mapping[int, Rate]) -> None:
    """I_AG(t, x), from a row per t and a column per x, with a dot at each `least[x]` = I_AG(x)."""
    _plain_log(ax)
    for x, best in least.items():
        [line] = ax.plot(costs.index, costs[x], label=f"$x = {x}$: least at $t = {best.t}$")
        ax.plot(best.t or math.nan, best, "o", color=line.get_color())
    ax.set(xlabel="length of the burst $t$ (slots)", ylabel="$I_{AG}(t, x)$")
    ax.set_ylim(0, 3 * max(least.values()))
    ax.legend(loc="upper right")


def bound_sensitivity(table: pd.DataFrame, b: int) -> Figure:
    """I_U(b) against `x`, a panel for each thing `varied`, with a marker for the `event`."""
    panels = table.groupby("varied", sort=False)
    drawn, [axes] = figure(panels.ngroups, squeeze=False)
    marked = {}
    for ax, (name, rows) in zip(axes, panels, strict=True):
        if name != "load":
            _plain_log(ax)
        ax.plot(rows.x, rows.rate, color="lightgrey")
        for place, (event, marker) in enumerate(_EVENTS.items()):
            some = rows[rows.event == event]
            if len(some):
                [marked[event]] = ax.plot(
                    some.x, some.rate, marker, color=OWN_COLOURS[place], clip_on=False
                )
        ax.set(xlabel=name, ylabel=f"$I_U({b})$")
        ax.set_ylim(bottom=0)
    drawn.legend(marked.values(), marked, loc="outside upper center", ncols=4, frameon=False)
    return drawn


def floor_slopes(table: pd.DataFrame, bounds: Sequence[float]) -> Figure:
    """How far the floor's `slope` is above `bounds[b]` = I_U(b), against `users`, for each `b`."""
    drawn, ax = figure(size=(6.4, 4))
    _plain_log(ax)
    sloped = table[table.slope.notna()]
    for b in sloped.b.unique():
        rows = sloped[sloped.b == b]
        ax.plot(rows.users, 100 * (rows.slope / bounds[b] - 1), "o-", label=f"$b = {b}$")
    ax.axhline(0, color=GREY, linestyle="--", label="slope equal to $I_U(b)$")
    ax.set(xlabel="users and servers, $n$", ylabel="slope above $I_U(b)$ (%)")
    ax.set_xticks(sloped.users.unique())
    ax.set_title("The floor's slope approaches the bound $I_U(b)$ as $n$ grows")
    ax.legend(loc="upper right")
    return drawn
