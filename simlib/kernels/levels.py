"""Draw sources with more than two states: the rates of links, or counts of packets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from simlib.kernels.backlog import Counts, Indices
from simlib.kernels.bits import Words
from simlib.kernels.jit import inline, kernel, short_loop
from simlib.kernels.lanes import SHORTS, WIDTH, add_above, any_zero, closer, load, store
from simlib.kernels.sampling import next_draw, resume, suspend

CELL_BITS = 14  # of a draw choose a cell of an alias table, and the rest its side
_FINE = np.uint64(48)


@inline
def _settle(rng: Any, cuts: Words, steps: Any, scratch: Any, out: Any, start: int) -> Any:
    """Finish the draws whose 16 bits equal a cut's first 16, with 48 more."""
    for lane in range(SHORTS):
        tied = False
        for cut in range(len(cuts)):
            short_loop()
            tied |= cuts[cut] >> _FINE == scratch[lane]
        if tied:
            more, rng = next_draw(rng)
            store(scratch, SHORTS, more)
            draw = np.uint64(scratch[lane])
            for part in range(3):
                draw = draw << np.uint64(16) | np.uint64(scratch[SHORTS + part])
            for cut in range(len(cuts)):
                if cuts[cut] >> _FINE == scratch[lane] and draw >= cuts[cut]:
                    out[start + lane] += steps[cut]
    return rng


@kernel
def draw_rates(
    state: Words,
    cuts: Words,
    steps: NDArray[np.uint16],
    lowest: NDArray[np.uint16],
    kinds: Counts,
    servers: int,
    scratch: NDArray[np.uint16],
    out: NDArray[np.uint16],
) -> None:
    """I.i.d. rates, 32 links at a time. A rate starts at its user's row of `lowest`, and takes a
    step for each of its law's `cuts` that a uniform draw reaches."""
    rng = resume(state)
    for t in range(len(out)):
        row = out[t]
        for user in range(len(kinds)):
            kind = np.uint64(kinds[user])
            for start in range(user * servers, (user + 1) * servers, SHORTS):
                draw, rng = next_draw(rng)
                rates, gap = load(lowest, kinds[user] * SHORTS), draw | -1
                for cut in range(cuts.shape[1]):
                    short_loop()
                    coarse = np.uint16(cuts[kind, cut] >> _FINE)
                    rates = add_above(rates, draw, coarse, steps[kind, cut])
                    gap = closer(gap, draw, coarse)
                store(row, start, rates)  # what runs over is written again by the next user
                if any_zero(gap):
                    store(scratch, 0, draw)
                    rng = _settle(rng, cuts[kind], steps[kind], scratch, row, start)
    suspend(state, rng)


@kernel
def draw_states(
    state: Words, cuts: Words, outcomes: Words, masks: Words, rows: Words, draws: Words, out: Any
) -> None:
    """Step every chain once for each row of `out`, by Walker's alias method.

    A chain's state is where its row of cells starts. Each cell has a cut and two outcomes, and an
    outcome holds the next row above its value.
    """
    rng = resume(state)
    for t in range(len(out)):
        for start in range(0, len(rows), WIDTH):
            draw, rng = next_draw(rng)
            store(draws, start, draw)
        for chain in range(len(rows)):
            short_loop()
            at = np.uint64(chain)
            cell = rows[at] + (draws[at] & masks[at])
            side = np.uint64(draws[at] >> np.uint64(CELL_BITS) >= cuts[cell])
            outcome = outcomes[cell + cell + side]
            rows[at], out[t, at] = outcome >> np.uint64(32), outcome
    suspend(state, rng)


@kernel
def list_counts(
    counts: Indices, who: Indices, ends: Counts, senders: Indices, sizes: Indices
) -> None:
    """List each slot's counts that are not zero; slot t's end at `ends[t]`."""
    listed = np.uint64(0)
    for t in range(len(ends)):
        for column in range(len(who)):
            senders[listed], sizes[listed] = who[column], counts[t, column]
            listed += np.uint64(counts[t, column] > 0)
        ends[t] = listed
