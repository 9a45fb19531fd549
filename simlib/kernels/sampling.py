"""Draw arrivals and links.

The generator is SFC64 (Doty-Humphrey; also `numpy.random.SFC64`), eight streams side by side.
A probability p is held as the integer floor(p 2^63), so 0 and 1 are exact.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simlib.kernels.bits import ONE, ZERO, Words, lowest
from simlib.kernels.jit import inline, kernel
from simlib.kernels.lanes import WIDTH, any_set, load, store, top_bit, top_bits

# A word of 64 links is seldom settled by fewer digits, so testing earlier only costs time.
USUAL_DIGITS = 11


def generator(seed: np.random.SeedSequence) -> Words:
    """The state of WIDTH independent streams, as numpy seeds them."""
    states = [np.random.SFC64(child).state["state"]["state"] for child in seed.spawn(WIDTH)]
    return np.array(states, np.uint64).T.copy()


def fixed_point(probability: ArrayLike) -> Words:
    """Probabilities as the kernels hold them."""
    return (np.asarray(probability, float) * 2.0**63).astype(np.uint64)


def padded(count: int) -> int:
    """Room for `count` words in whole vectors."""
    return -(-count // WIDTH) * WIDTH


@inline
def _resume(state: Words) -> Any:
    return load(state, 0), load(state, WIDTH), load(state, 2 * WIDTH), np.int64(state[3, 0])


@inline
def _suspend(state: Words, rng: Any) -> None:
    store(state, 0, rng[0])
    store(state, WIDTH, rng[1])
    store(state, 2 * WIDTH, rng[2])
    state[3, 0] = rng[3]


@inline
def _next(rng: Any) -> Any:
    a, b, c, counter = rng
    out = a + b + counter
    return out, (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + out, counter + 1)


@inline
def _select(mask: Any, where_set: Any, where_clear: Any) -> Any:
    return where_clear ^ (mask & (where_set ^ where_clear))


@kernel
def draw_arrivals(
    state: Words,
    stay: Words,
    enter: Words,
    sending: Words,
    batches: NDArray[np.int64],
    ends: NDArray[np.int64],
    senders: NDArray[np.uint32],
    sizes: NDArray[np.uint32],
) -> None:
    """Step every user's chain once a slot, and list the senders; slot t's end at `ends[t]`.

    `stay` and `enter` have a row per slot, repeated if there are fewer rows than slots.
    """
    rng = _resume(state)
    rows, width = stay.shape
    listed = row = 0
    for t in range(len(ends)):
        for base in range(0, width, 64):
            active = ZERO
            for user in range(base, min(base + 64, width), WIDTH):
                at = row * width + user
                chance = _select(load(sending, user), load(stay, at), load(enter, at))
                draw, rng = _next(rng)
                # A 63-bit complement of the draw carries into the top bit when draw < chance.
                now = top_bit(((draw ^ -1) >> 1) + chance)
                store(sending, user, now)
                active |= top_bits(now) << np.uint64(user - base)
            while active:
                sender = base + lowest(active)
                active &= active - ONE
                senders[listed], sizes[listed] = sender, batches[sender]
                listed += 1
        ends[t] = listed
        row = row + 1 if row + 1 < rows else 0
    _suspend(state, rng)


@kernel
def draw_short_links(state: Words, chance: Words, digits: int, exist: Words, links: Words) -> None:
    """I.i.d. links whose probabilities have few binary `digits`, such as 0.75.

    From the last digit to the first, OR with a fair word maps p to (1 + p) / 2 and AND to p / 2.
    """
    rng = _resume(state)
    width = links.shape[1]
    for t in range(len(links)):
        for word in range(0, width, WIDTH):
            p = load(chance, word)
            draw, rng = _next(rng)
            on = draw & top_bit(p << digits)
            for place in range(digits - 1, 0, -1):
                draw, rng = _next(rng)
                on = _select(on ^ draw, top_bit(p << place), on)
            store(links, t * width + word, (on | top_bit(p)) & load(exist, word))
    _suspend(state, rng)


@kernel
def draw_links(
    state: Words, stay: Words, enter: Words, exist: Words, current: Words, links: Words
) -> None:
    """Step every link's chain once a slot.

    A link is ON when its uniform draw is below its probability. The two are compared digit by
    digit, 64 links a word, until every link has met a digit that differs.
    """
    rng = _resume(state)
    width = links.shape[1]
    for t in range(len(links)):
        for word in range(0, width, WIDTH):
            was_on, if_off = load(current, word), load(enter, word)
            difference = load(stay, word) ^ if_off
            on = load(exist, word) & (top_bit(if_off) ^ (was_on & top_bit(difference)))
            undecided = load(exist, word) ^ on
            for place in range(1, 64):
                if_off, difference = if_off << 1, difference << 1
                digit = top_bit(if_off) ^ (was_on & top_bit(difference))
                differs, rng = _next(rng)
                settled = undecided & differs
                on = on | (settled & digit)
                undecided = undecided ^ settled
                if place >= USUAL_DIGITS and not any_set(undecided):
                    break
            store(current, word, on)
            store(links, t * width + word, on)
    _suspend(state, rng)
