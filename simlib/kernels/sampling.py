"""Step many two-state chains at once, one bit each: users' arrivals, or their links.

The generator is SFC64 (Doty-Humphrey; also `numpy.random.SFC64`), eight streams side by side.
A probability is held as its units digit and 63 binary places, so 0 and 1 are exact.

`digits[pattern, place, 0]` is a vector of that digit of P(active | idle), a bit per chain, and
`digits[pattern, place, 1]` marks where P(active | active) differs. Vector v of a slot uses
pattern `patterns[v]`, and `exist` masks the bits that are only padding.
"""

from typing import Any

import numpy as np

from simlib.kernels.backlog import Counts, Indices
from simlib.kernels.bits import ONE, Words, lowest
from simlib.kernels.jit import inline, kernel
from simlib.kernels.simd import WIDTH, any_set, load, store

PLACES = 64
_PLACE = 2 * WIDTH  # words of `digits` per place


def generator(seed: np.random.SeedSequence) -> Words:
    """The state of WIDTH independent streams, as numpy seeds them."""
    states = [np.random.SFC64(child).state["state"]["state"] for child in seed.spawn(WIDTH)]
    return np.array(states, np.uint64).T.copy()


@inline
def resume(state: Words) -> Any:
    """The generator, in registers."""
    return load(state, 0), load(state, WIDTH), load(state, 2 * WIDTH), state[3, 0]


@inline
def suspend(state: Words, rng: Any) -> None:
    """The inverse of `resume`."""
    store(state, 0, rng[0])
    store(state, WIDTH, rng[1])
    store(state, 2 * WIDTH, rng[2])
    state[3, 0] = rng[3]


@inline
def next_draw(rng: Any) -> Any:
    """WIDTH random words, and the generator after them."""
    a, b, c, counter = rng
    out = a + b + counter
    return out, (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + out, counter + ONE)


@inline
def _draw_short(
    state: Words, digits: Words, patterns: Counts, exist: Words, places: int, out: Words
) -> None:
    rng = resume(state)
    for t in range(len(out)):
        for vector in range(len(patterns)):
            table = patterns[vector] * PLACES * _PLACE
            draw, rng = next_draw(rng)
            on = draw & load(digits, table + places * _PLACE)
            for place in range(places - 1, 0, -1):
                draw, rng = next_draw(rng)
                on = on ^ ((on ^ draw) & (on ^ load(digits, table + place * _PLACE)))
            on = (on | load(digits, table)) & load(exist, vector * WIDTH)
            store(out, t * out.shape[1] + vector * WIDTH, on)
    suspend(state, rng)


@kernel
def draw_short(
    state: Words, digits: Words, patterns: Counts, exist: Words, places: int, out: Words
) -> None:
    """I.i.d. bits whose probabilities end within a few binary `places`, such as 0.75.

    From the last digit to the first, OR with a fair word maps p to (1 + p) / 2 and AND to p / 2.
    """
    if places == 2:  # the paper's case, unrolled
        _draw_short(state, digits, patterns, exist, 2, out)
    else:
        _draw_short(state, digits, patterns, exist, places, out)


@kernel
def draw_chains(
    state: Words,
    digits: Words,
    patterns: Counts,
    exist: Words,
    usual_places: int,
    current: Words,
    out: Words,
) -> None:
    """Step every chain once for each row of `out`.

    A chain is active when its uniform draw is below its probability. The two are compared digit
    by digit until every chain has met a digit that differs, which takes about `usual_places`.
    """
    rng = resume(state)
    for t in range(len(out)):
        for vector in range(len(patterns)):
            table, word = patterns[vector] * PLACES * _PLACE, vector * WIDTH
            was = load(current, word)
            on = load(exist, word) & (load(digits, table) ^ (was & load(digits, table + WIDTH)))
            undecided = load(exist, word) ^ on
            for place in range(1, PLACES):
                table += _PLACE
                differs, rng = next_draw(rng)
                settled = undecided & differs
                on = on | (settled & (load(digits, table) ^ (was & load(digits, table + WIDTH))))
                undecided = undecided ^ settled
                if place >= usual_places and not any_set(undecided):
                    break
            store(current, word, on)
            store(out, t * out.shape[1] + word, on)
    suspend(state, rng)


@kernel
def list_senders(
    sending: Words, batches: Counts, ends: Counts, senders: Indices, sizes: Indices
) -> None:
    """List each slot's senders with their batch sizes; slot t's end at `ends[t]`."""
    listed = 0
    for t in range(len(ends)):
        for word in range((len(batches) + 63) >> 6):
            active = sending[t, word]
            while active:
                sender, at = np.uint32(64 * word + lowest(active)), np.uint64(listed)
                active &= active - ONE
                senders[at], sizes[at] = sender, batches[sender]
                listed += 1
        ends[t] = listed
