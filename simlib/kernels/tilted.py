"""Draw two-state chains under an exponential tilt, for importance sampling."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from simlib.kernels.backlog import Counts
from simlib.kernels.bits import ONE, ZERO, Words, bit
from simlib.kernels.jit import inline, kernel
from simlib.kernels.sampling import PLACES, next_draw, resume, suspend
from simlib.kernels.simd import WIDTH, store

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


@inline
def _digits(enter: Any, stay: Any, place: int, was: Any) -> Any:
    """For each chain, this digit of its chance of being active; place 0 is the units."""
    shift = np.uint64(PLACES - 1 - place)
    return (~was & (ZERO - (enter >> shift & ONE))) | (was & (ZERO - (stay >> shift & ONE)))


@inline
def _draw_alike(rng: Any, law: Floats, members: Any, word: int, draws: Words, out: Words) -> Any:
    """Step the `members` of one word, which share a law, digit by digit as `draw_chains` does."""
    on = ZERO
    for t in range(len(law)):
        was, enter, stay = on, np.uint64(law[t, 0] * 2.0**63), np.uint64(law[t, 1] * 2.0**63)
        if members & (members - ONE):
            on = members & _digits(enter, stay, 0, was)
            undecided, place = members ^ on, 1
            while undecided and place < PLACES:
                draw, rng = next_draw(rng)
                store(draws, 0, draw)
                for index in range(min(WIDTH, PLACES - place)):
                    settled = undecided & draws[index]
                    on |= settled & _digits(enter, stay, place + index, was)
                    undecided ^= settled
                place += WIDTH
        else:  # a chain on its own takes all its digits from one word
            if t % WIDTH == 0:
                draw, rng = next_draw(rng)
                store(draws, 0, draw)
            on = members * np.uint64(draws[t % WIDTH] >> ONE < (stay if was else enter))
        out[t, word] |= on
    return rng


@inline
def _setting(
    chains: Floats, factors: Floats, spans: Counts, stop: int, path: int, chain: int
) -> Any:
    width = factors.shape[2]
    edges = stop - (spans[0, path] + chain) // width, stop - (spans[1, path] + chain) // width, stop
    both = factors[0, path, chain], factors[1, path, chain]
    return chains[0, path, chain], chains[1, path, chain], both, edges


@kernel
def draw_tilted(
    state: Words,
    chains: Floats,
    factors: Floats,
    spans: Counts,
    stop: int,
    law: Floats,
    draws: Words,
    out: Words,
) -> None:
    """Draw whole stationary paths, each weighted by a factor for every active slot of a window.

    `chains` is (stay, enter, active) x paths x width. A path's window is the last `spans[0]`
    (slot, chain) pairs before slot `stop`, in reading order. The last `spans[1]` of them take
    `factors[1]`, and the others `factors[0]` (paths x width). Chain j becomes bit j of `out`, which
    is paths x slots x words and starts at zero.
    """
    _, paths, width = factors.shape
    rng, previous = resume(state), (-1.0, -1.0, (-1.0, -1.0), (-1, -1, -1))
    for path in range(paths):
        members = ZERO
        for chain in range(width + 1):
            setting = (
                _setting(chains, factors, spans, stop, path, chain) if chain < width else previous
            )
            if members and (setting != previous or chain % 64 == 0 or chain == width):
                rng = _draw_alike(rng, law, members, (chain - 1) >> 6, draws, out[path])
                members = ZERO
            if setting != previous:
                previous, active = setting, chains[2, path, chain]
                odds = _tilted_law(law, setting[0], setting[1], setting[2], setting[3])
                law[0, 0] = active * odds / (active * odds + (1 - active))
            members |= bit(chain)
    suspend(state, rng)
