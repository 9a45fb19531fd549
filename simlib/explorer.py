"""The widgets of the explorer notebook, and the pictures that they redraw."""

import functools
import html
import io
import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets as widgets
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from simlib import paper, plots
from simlib.basics.checks import SimlibWarning
from simlib.engine.paths import schedule
from simlib.model import IidChannels, Scenario
from simlib.plots.style import legend_outside
from simlib.policies import TABLE, Policies, Policy, PolicyLike, resolve, resolve_all
from simlib.sweeps import sweep
from simlib.theory.floor import violation_floor
from simlib.theory.rates import rate_upper_bound

SLOTS = 100_000
LARGEST_B = 12
POLICIES = ("d-ssg", "dwm", "q-ssg")


@functools.lru_cache(maxsize=4096)
def _floor(n: int, load: float, burst: float, b: int) -> float:
    scenario = Scenario(n, paper.bursty(load, burst), IidChannels(1))
    return violation_floor(scenario, b, tolerance=1e-3)


@functools.lru_cache(maxsize=4096)
def _rate(q: float, load: float, burst: float, b: int) -> float:
    return rate_upper_bound(b, paper.bursty(load, burst), q)


def curves(
    n: int = 20,
    q: float = 0.75,
    load: float = 0.83,
    burst: float = 2.0,
    b: int = 4,
    policies: Sequence[PolicyLike] = POLICIES,
) -> tuple[Figure, list[str]]:
    """P(W > b) from a short run, with the floor and the bound; and the numbers at `b`."""
    drawn, ax = plots.figure(size=(7.4, 3.9))
    drawn.set_layout_engine("none")  # fixed margins halve a redraw, and the axes stay put
    ax.set_position((0.095, 0.12, 0.615, 0.8))
    marks = sorted({*range(0, LARGEST_B + 1, 4), b})
    plots.floor(ax, marks, [_floor(n, load, burst, mark) for mark in marks])
    guide = [math.exp(-n * _rate(q, load, burst, mark)) for mark in marks]
    ax.semilogy(
        marks, guide, color="black", linewidth=1, label="$e^{-n I_U(b)}$: the bound's decay"
    )
    ax.axvline(b, color="#eeeeee", linewidth=14, zorder=0)
    lines = [
        f"floor: {_floor(n, load, burst, b):.3g}",
        f"I_U({b}) = {_rate(q, load, burst, b):.4f}",
    ]
    if policies:
        scenario = Scenario(n, paper.bursty(load, burst), IidChannels(q))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SimlibWarning)
            table = sweep(scenario, policies, SLOTS, 1, range(LARGEST_B + 1), progress=False)
        plots.violation(ax, table, x="b", legend=False)
        for row in table[table["b"] == b].itertuples():
            mark = "" if row.status == "ok" else f" ({row.status})"
            lines.append(
                f"{row.policy}: P(W > {b}) = {row.value:.3g} [{row.low:.3g}, {row.high:.3g}]{mark}"
            )
        lines += [str(warning.message) for warning in caught]
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-9))
    ax.minorticks_off()
    legend_outside(ax)
    ax.set_title(f"n = {n}, q = {q:g}, load {load:g}, bursts of {burst:g} slots", y=1)
    return drawn, lines


def step(policy: PolicyLike = "d-ssg", seed: int = 1, servers: int = 5) -> tuple[Figure, list[str]]:
    """A random slot of five users and five servers, after the first `servers` have their queues."""
    rng = np.random.default_rng(seed)
    delays = [
        sorted(rng.integers(0, 5, rng.integers(0, 4)).tolist(), reverse=True) for _ in range(5)
    ]
    connected = rng.random((5, 5)) < 0.5
    assignment = schedule(policy, delays, connected).tolist()
    drawn, ax = plots.figure(size=(4.6, 4.2))
    plots.slot(ax, delays, connected, assignment, resolve(policy).name, done=servers)
    deeds = ["sends nothing" if user < 0 else f"serves queue {user}" for user in assignment]
    return drawn, [f"server {server} {deed}" for server, deed in enumerate(deeds[:servers])]


class _Panel(widgets.HBox):
    """Controls beside a picture, which `draw` makes again whenever one of them changes."""

    def __init__(self, draw: Callable[..., tuple[Figure, list[str]]], **controls: Any) -> None:
        self.draw, self.controls = draw, controls
        self.picture, self.text = widgets.Image(format="png"), widgets.HTML()
        self.picture.layout.object_fit = "contain"
        self.text.add_class(f"simlib-{draw.__name__}")
        super().__init__([widgets.VBox([*controls.values(), self.text]), self.picture])
        self.layout.flex_flow, self.layout.align_items = "row wrap", "flex-start"
        self.children[0].layout.width = "340px"
        for control in controls.values():
            control.observe(self.redraw, "value")
        self.redraw()

    def redraw(self, change: Any = None) -> None:
        began = time.perf_counter()
        try:
            drawn, lines = self.draw(**{name: each.value for name, each in self.controls.items()})
        except Exception as error:  # Jupyter would hide it, and leave the old picture showing
            self.picture.value, self.text.value = (
                b"",
                html.escape(f"{type(error).__name__}: {error}"),
            )
            return
        stream = io.BytesIO()
        drawn.savefig(stream, format="png", pil_kwargs={"compress_level": 1})
        plt.close(drawn)
        self.picture.value = stream.getvalue()
        lines.append(f"redrawn in {time.perf_counter() - began:.2f} s")
        self.text.value = "<br>".join(map(html.escape, lines))

    def __repr__(self) -> str:
        return "(Run this notebook in JupyterLab to get the controls.)"


def _slider(name: str, value: float, low: float, high: float, by: float) -> Any:
    kind = widgets.IntSlider if isinstance(by, int) else widgets.FloatSlider
    return kind(value, min=low, max=high, step=by, description=name, continuous_update=False)


def _options(own: Policies | None) -> list[tuple[str, Policy]]:
    return [(policy.label, policy) for policy in (*TABLE, *(resolve_all(own) if own else ()))]


def explorer(own: Policies | None = None) -> Any:
    """Sliders for `curves`. `own` adds your policies to the list."""
    chosen = tuple(map(resolve, POLICIES))
    return _Panel(
        curves,
        n=_slider("n", 20, 2, 200, 1),
        q=_slider("q", 0.75, 0.05, 1, 0.05),
        load=_slider("load", 0.83, 0.1, 0.95, 0.01),
        burst=_slider("burst length", 2, 1, 8, 0.25),
        b=_slider("b", 4, 0, LARGEST_B, 1),
        policies=widgets.SelectMultiple(
            options=_options(own), value=chosen, rows=6, description="policies"
        ),
    )


def stepper(own: Policies | None = None) -> Any:
    """Controls for `step`."""
    return _Panel(
        step,
        policy=widgets.Dropdown(options=_options(own), description="policy"),
        seed=_slider("which slot", 1, 1, 50, 1),
        servers=_slider("servers", 0, 0, 5, 1),
    )
