"""Draw two-state chains under an exponential tilt, for importance sampling."""

import numpy as np
from numpy.typing import NDArray

from simlib.kernels.backlog import Counts
from simlib.kernels.bits import Words
from simlib.kernels.jit import inline, kernel

Floats = NDArray[np.float64]


@inline
def _tilted_law(
    law: Floats,
    stay: float,
    enter: float,
    factors: tuple[float, float],
    edges: tuple[int, int, int],
) -> float:
    """Fill in each slot's tilted transition chances, backwards; return the first slot's odds."""
    odds = 1.0  # the future's weight if this slot is active, over that if it is idle
    for t in range(len(law) - 1, -1, -1):
        if edges[0] <= t < edges[2]:
            odds *= factors[0] if t < edges[1] else factors[1]
        if_active, if_idle = stay * odds + (1 - stay), enter * odds + (1 - enter)
        law[t, 0], law[t, 1] = enter * odds / if_idle, stay * odds / if_active
        if t:
            odds = min(max(if_active / if_idle, 1e-200), 1e200)
    return odds


@kernel
def draw_tilted(
    uniforms: Floats,
    chains: Floats,
    factors: Floats,
    spans: Counts,
    stop: int,
    law: Floats,
    out: Words,
) -> None:
    """Draw whole stationary paths, each weighted by a factor for every active slot of a window.

    `uniforms` is paths x lanes x slots; `chains` is (stay, enter, active) x paths x lanes. A path's
    window is the last `spans[0]` (slot, lane) cells before slot `stop`, in reading order. The last
    `spans[1]` of them take `factors[1]`, and the others `factors[0]` (paths x lanes). Lane j
    becomes bit j of `out`, which is paths x slots x words and starts at zero.
    """
    paths, lanes, slots = uniforms.shape
    for path in range(paths):
        known, odds = (-1.0, -1.0, (-1.0, -1.0), (-1, -1, -1)), 1.0
        for lane in range(lanes):
            stay, enter, active = (
                chains[0, path, lane],
                chains[1, path, lane],
                chains[2, path, lane],
            )
            start = stop - (spans[0, path] + lane) // lanes
            edges = start, stop - (spans[1, path] + lane) // lanes, stop
            both = factors[0, path, lane], factors[1, path, lane]
            if known != (stay, enter, both, edges):
                known = stay, enter, both, edges
                odds = _tilted_law(law, stay, enter, both, edges)
                law[0, 0] = active * odds / (active * odds + (1 - active))
            on, word, place = False, np.uint64(lane >> 6), np.uint64(lane & 63)
            for t in range(slots):
                draw = uniforms[path, lane, t]
                on = (on & (draw < law[t, 1])) | ((not on) & (draw < law[t, 0]))
                out[path, t, word] |= np.uint64(on) << place
