"""Pictures of the system: queues, links and servers, and frames."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from numpy.typing import ArrayLike

from simlib.definitions import Delays
from simlib.frames import FrameRun
from simlib.plots.style import GREY, figure, look

_GAP = 2.6  # between the queues' heads and the servers
_PACKET = 0.55
_OFF_LINK: dict[str, Any] = {"color": "#aaaaaa", "dashes": (4, 3)}


def _heights(count: int, tallest: int) -> np.ndarray:
    return -(np.arange(count) + (tallest - count) / 2)


def _links(
    ax: Axes, connected: np.ndarray, left: np.ndarray, right: np.ndarray, with_off_links: bool
) -> None:
    on_style = {"color": GREY if with_off_links else "#c4c4c4"}
    for (user, server), on in np.ndenumerate(connected):
        if on or with_off_links:
            style = on_style if on else _OFF_LINK
            ax.plot([0, _GAP], [left[user], right[server]], linewidth=1, zorder=1, **style)


def _server(ax: Axes, height: float, text: str, fill: str = "white") -> None:
    ax.add_patch(Circle((_GAP + 0.32, height), 0.32, facecolor=fill, edgecolor="black", zorder=3))
    ax.text(_GAP + 0.32, height, text, ha="center", va="center", fontsize=9)


def _packet(ax: Axes, place: int, height: float, text: str, fill: str) -> None:
    corner = (-(place + 1) * _PACKET, height - 0.25)
    ax.add_patch(Rectangle(corner, _PACKET, 0.5, facecolor=fill, edgecolor="black", linewidth=0.8))
    ax.text(corner[0] + _PACKET / 2, height, text, ha="center", va="center", fontsize=9)


def system() -> Figure:
    """The paper's Figure 1: n queues and n servers, joined by links that are ON or OFF."""
    drawn, ax = figure(size=(6.4, 3.9))
    heights, names = np.array([0, -1, -2.8]), ("1", "2", "n")
    _links(ax, np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]]), heights, heights, with_off_links=True)
    for height, name, packets in zip(heights, names, (3, 1, 2), strict=True):
        ax.plot([-2.4, 0, 0, -2.4], height + np.array([0.25, 0.25, -0.25, -0.25]), color="black")
        for place in range(packets):
            _packet(ax, place, height, "", "#cfe3f1")
        arrow = {"arrowstyle": "->", "color": "black"}
        ax.annotate(f"$A_{name}(t)$", (-2.4, height), (-3.7, height), arrowprops=arrow, va="center")
        ax.text(-2.05, height, f"$Q_{name}$", ha="center", va="center")
        _server(ax, height, f"$S_{name}$")
    for x, title in ((-1.2, "queues (users)"), (_GAP + 0.32, "servers (channels)")):
        ax.text(x, -1.9, "⋮", ha="center", va="center", fontsize=16)
        ax.text(x, 0.55, title, ha="center")
    ax.plot([], [], color=GREY, label="ON, with probability $q$")
    ax.plot([], [], label="OFF, with probability $1-q$", **_OFF_LINK)
    ax.legend(loc="lower center", ncols=2, frameon=False, fontsize=10)
    ax.set(xlim=(-3.8, 4), ylim=(-3.8, 0.9), aspect="equal")
    ax.axis("off")
    return drawn


def slot(
    ax: Axes,
    delays: Delays,
    connected: ArrayLike,
    assignment: Sequence[int],
    policy: str = "d-ssg",
    done: int | None = None,
) -> None:
    """One slot, after the first `done` servers (by default all). Packets show their delay;
    those being sent are coloured, and a server that sends nothing is grey."""
    connected, colour = np.asarray(connected, bool), look(policy)["color"]
    tint = colour + "66"  # 40% opaque
    users, servers = connected.shape
    chosen = list(assignment)[:done]
    left, right = (_heights(count, max(users, servers)) for count in (users, servers))
    _links(ax, connected, left, right, with_off_links=False)
    longest = max(map(len, delays))
    for user, queue in enumerate(delays):
        for place, delay in enumerate(queue):
            fill = tint if place < chosen.count(user) else "white"
            _packet(ax, place, left[user], str(delay), fill)
        ax.text(-longest * _PACKET - 0.15, left[user], f"$Q_{{{user}}}$", ha="right", va="center")
    for server in range(servers):
        if server >= len(chosen):  # its turn has not come
            fill = "white"
        elif chosen[server] < 0:
            fill = "#bbbbbb"
        else:
            fill, ends = tint, [left[chosen[server]], right[server]]
            width = 3.2 if done == server + 1 else 1.8
            ax.plot([0, _GAP], ends, color=colour, linewidth=width, zorder=2)
        _server(ax, right[server], f"$S_{{{server}}}$", fill)
    ax.set(xlim=(-longest * _PACKET - 0.8, _GAP + 0.8), ylim=(0.5 - max(users, servers), 0.5))
    ax.set_aspect("equal")
    ax.axis("off")


def rounds(delays: Delays, connected: ArrayLike, assignment: Sequence[int]) -> Figure:
    """A D-SSG slot, a panel per round."""
    columns = min(len(assignment), 4)
    rows = math.ceil(len(assignment) / columns)
    drawn, axes = figure(columns, rows, size=(2.75 * columns, 2.5 * rows), squeeze=False)
    for server, ax in enumerate(axes.flat):
        ax.axis("off")
        if server < len(assignment):
            slot(ax, delays, connected, assignment, done=server + 1)
            deed = f"takes $Q_{{{assignment[server]}}}$" if assignment[server] >= 0 else "idles"
            ax.set_title(f"$S_{{{server}}}$ {deed}")
    return drawn


def frames(ax: Axes, run: FrameRun, slots: range) -> None:
    """The waiting packets in each slot, stacked: the L-frame, the head frame, then the rest."""
    kinds = {"leftovers (L-frame)": "#e9c3d3", "head frame": "#88CCEE", "later frames": "#e4e4e4"}
    boxes = []
    for t in slots:
        sizes = [run.leftover[t], *run.frames[t]]
        fills = [list(kinds.values())[min(place, 2)] for place in range(len(sizes))]
        for size, top, fill in zip(sizes, np.cumsum(sizes), fills, strict=True):
            boxes.append(Rectangle((t - 0.4, top - size), 0.8, size, facecolor=fill))
            if size:
                ax.text(t, top - size / 2, str(size), ha="center", va="center", fontsize=9)
        outcome = "✓" if run.success[t] else "✗"
        ax.annotate(outcome, (t, sum(sizes)), (0, 2), textcoords="offset points", ha="center")
    colours = [box.get_facecolor() for box in boxes]
    stacks = PatchCollection(boxes, facecolors=colours, edgecolors=GREY, linewidths=0.6)
    stacks.sticky_edges.y.append(0)
    ax.add_collection(stacks)  # one artist draws much faster than a bar for each
    for text, fill in kinds.items():
        ax.fill([], [], facecolor=fill, edgecolor=GREY, label=text)
    ax.locator_params(integer=True)
    ax.set(xlabel="slot (✓ success, ✗ failure)", ylabel="waiting packets")
    ax.margins(y=0.25)
    ax.grid(visible=False)
    ax.legend(loc="upper left", ncols=3)
