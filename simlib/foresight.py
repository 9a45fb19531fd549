"""The floor under the missed share: what a scheduler that knew the whole path would still miss.

It is a linear programme, which scipy's HiGHS solves. Let x(t, u, s) be user u's share of server s
in slot t, where a server's shares add up to at most 1. Let y(k, t) be what batch k sends in slot t,
between its arrival and its deadline, and at most its size in all. A user sends at most the sum of
x(t, u, s) min(r, its packets that are alive in slot t). The programme maximises the sum of y.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from simlib import estimates
from simlib.basics import checks, interrupts
from simlib.basics.progress import progress_bar
from simlib.cache import Cache, Folder, key_of
from simlib.engine.counters import SEGMENTS
from simlib.engine.downlink import Tick, ignore
from simlib.engine.paths import follow, sample_blocks
from simlib.engine.pieces import Piece, plan
from simlib.estimates import FEW_EPISODES, Estimate
from simlib.kernels.backlog import Counts
from simlib.model import Floats, LossyChannels, Scenario
from simlib.sweeps.stored import Resources
from simlib.sweeps.workers import Task, run_tasks
from simlib.theory.mixing import has_phases, unvisited
from simlib.theory.region import relaxation_time

_KEY = {"missed_floor": 1}  # raised whenever a value changes, so that cached ones are not reused
_STRETCH_LINKS = 2**24  # of a path that are held at a time
# In variables: busy periods are joined up to the first size, and divided beyond the second. A path
# of ON-OFF links up to the third is solved whole, which is exact.
_JOINED, _DIVIDED, _WHOLE = 4_000, 60_000, 400_000
_PRECISION, _MOST_SLOTS = 0.2, 400_000  # where the caller gives no slots


class _Batches(NamedTuple):
    """Batches in order of arrival, each with the number of slots in which it may be sent."""

    slot: Counts
    user: Counts
    size: Counts
    span: Counts


def _least_missed(batches: _Batches, rates: Any) -> Floats:
    """Each batch's missed packets, under the schedule that misses the fewest in all.

    x is a user's share of a server in a slot, and y what a batch sends in a slot. A user sends at
    most Σ x min(r, its packets that are alive). `rates` begin at the first batch's slot.
    """
    (users, servers), batch = rates.shape[1:], np.repeat(np.arange(len(batches.span)), batches.span)
    delay = np.arange(len(batch)) - (batches.span.cumsum() - batches.span)[batch]
    slot = batches.slot[batch] - batches.slot[0] + delay
    turns, turn = np.unique(slot * users + batches.user[batch], return_inverse=True)
    alive = np.bincount(turn, batches.size[batch])
    usable = np.minimum(rates.reshape(-1, servers)[turns], alive[:, None])
    link_turn, server = np.nonzero(usable)
    _, shared = np.unique(turns[link_turn] // users * servers + server, return_inverse=True)

    def sums(rows: Counts, values: Any, count: int) -> Any:
        entries = np.broadcast_to(values, len(rows)), (rows, np.arange(len(rows)))
        return sparse.csr_array(entries, shape=(count, len(rows)))

    sizes = len(batches.size), len(turns), shared.max(initial=0) + 1
    blocks = [
        [sums(batch, 1.0, sizes[0]), None],
        [sums(turn, 1.0, sizes[1]), sums(link_turn, -usable[link_turn, server], sizes[1])],
        [None, sums(shared, 1.0, sizes[2])],
    ]
    limits = np.concatenate([batches.size, np.zeros(sizes[1]), np.ones(sizes[2])])
    gains = np.append(np.ones(len(batch)), np.zeros(len(server)))
    solved = optimize.linprog(-gains, sparse.block_array(blocks), limits, method="highs")
    if not solved.success:
        raise RuntimeError(f"HiGHS could not solve the floor's programme: {solved.message}")
    return np.asarray(batches.size - np.bincount(batch, solved.x[: len(batch)])).round(6).clip(0)


def _solve(batches: _Batches, rates: Any, segments: Counts, _: Any, tick: Tick) -> list[Any]:
    tick(0)
    return [np.bincount(segments, _least_missed(batches, rates), SEGMENTS)]


def _programmes(cell: Scenario, counts: Any, rates: Any) -> Iterator[_Batches]:
    """Groups of batches to solve apart. Any such groups give a lower bound, so they hold only the
    busy periods in which a good policy missed something."""
    recorded = replace(cell, arrivals=counts, channels=rates)
    guide = follow(recorded, "mean-lwdf", len(counts))
    period = (guide.max_delay == 0).cumsum()
    lost = np.bincount(period, (counts - guide.served).sum(axis=1)) > 0
    slot, user = np.nonzero(counts)
    span = cell.deadlines[user] + 1
    whole = span.sum() * cell.servers <= (_WHOLE if recorded.top_rate == 1 else _JOINED)
    kept = (slot + span <= len(counts)) & (lost.any() if whole else lost[period[slot]])
    batches = _Batches(slot[kept], user[kept], counts[slot, user][kept], span[kept])
    before, own = (batches.span.cumsum() - batches.span) * cell.servers, period[batches.slot]
    at_start = before[np.searchsorted(own, own)]
    cuts = np.diff(at_start // _JOINED) | np.diff((before - at_start) // _DIVIDED)
    for part in np.split(np.arange(len(own)), [] if whole else np.flatnonzero(cuts) + 1):
        if part.size:
            yield _Batches(*(each[part] for each in batches))


def _tasks(piece: Piece, arrived: Floats) -> Iterator[list[Task]]:
    """The programmes of each stretch of a piece's path, whose packets are added to `arrived`."""
    cell, start = piece.scenario, 0
    stretch = max(1, _STRETCH_LINKS // (cell.users * cell.servers))
    for counts, rates, _ in sample_blocks(cell, piece.slots, piece.seed, piece.stream, stretch):
        counts = counts * (cell.deadlines >= 0)
        segments = (start + np.arange(len(counts))) * SEGMENTS // piece.slots
        arrived += np.bincount(segments, counts.sum(axis=1), SEGMENTS)
        start, tasks = start + len(counts), []
        for each in _programmes(cell, counts, rates):
            links = rates[each.slot[0] : (each.slot + each.span).max()]
            tasks.append(Task(functools.partial(_solve, each, links, segments[each.slot]), [], 1))
        yield tasks


def _totals(piece: Piece, resources: Resources, advance: Tick) -> Floats:
    """A piece's packets by segment: those that must be missed, and those that arrived."""
    cache = None if resources.cache is None else Cache(resources.cache)
    key = key_of(piece, _KEY)
    totals = cache.load(key, lambda arrays: arrays["floor"]) if cache else None
    if totals is None:
        totals = np.zeros((2, SEGMENTS))
        for tasks in _tasks(piece, totals[1]):
            running = run_tasks(tasks, resources.executor, resources.workers, ignore)
            with contextlib.closing(running) as results:
                for _, [missed] in results:
                    totals[0] = (totals[0] + missed).round(6)  # the same in any order
                    advance(1)
        if cache:
            cache.store(key, {"floor": totals})
    return np.asarray(totals)


def _estimate(cell: Scenario, totals: list[Floats], slots: int) -> Estimate:
    by_piece = len(totals) >= estimates.ENOUGH_EPISODES  # pieces are independent
    missed, arrived = np.sum(totals, axis=2).T if by_piece else np.sum(totals, axis=0)
    memory = 1.0 if cell.trace_slots else relaxation_time(cell)
    found = estimates.proportion(missed, arrived, memory * cell.largest_batch)
    short = slots < 10 * memory * len(missed) or (has_phases(cell) and not by_piece)
    if found.reliable and (short or unvisited(cell, (), slots, 100)):
        return found.marked(FEW_EPISODES)
    return found


def _at_true_rates(channels: Any) -> Any:
    if isinstance(channels, tuple):
        return tuple(map(_at_true_rates, channels))
    return LossyChannels(channels.channels) if isinstance(channels, LossyChannels) else channels


@interrupts.interruptible
def missed_floor(
    cell: Scenario,
    slots: int | None = None,
    seed: int = 0,
    *,
    cache: Folder | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Estimate:
    """A share of packets that every policy misses, even one that knows the whole path.

    It is a bound, not a policy. It is tight in congested cells, and loose where misses are rare,
    because foresight is worth most there. It comes from a linear programme in which users may share
    a server. Lossy links count at their true rates, and users with no deadline are left out.

    Parameters
    ----------
    cell : Scenario
        Some of its users have a deadline.
    slots : int, optional
        The length of the path, which is that of ``simulate`` with ``warmup=0``. The default is the
        whole of a trace. A model then gets short paths until the interval is within about 20%, or
        400,000 slots are spent.
    seed : int
        It fixes the path.
    cache, executor, workers, progress
        As for `sweep`. They change no number.

    Returns
    -------
    Estimate
        With the status "no violation", foresight avoided every miss on these paths.

    Examples
    --------
    Three packets come, and have two slots on one server:

    >>> import simlib as sl
    >>> cell = sl.Scenario(1, [[3], [0]], [[[1]], [[1]]], deadline=1)
    >>> round(sl.missed_floor(cell).value, 3)
    0.333
    """
    checks.instance("cell", cell, Scenario)
    if cell.deadline is None:
        raise ValueError(
            "missed_floor needs a cell with a deadline; violation_floor is the floor under P(W > b)"
        )
    cell = replace(cell, channels=_at_true_rates(cell.channels), drop=True)
    resources, seed = Resources(cache, executor, workers).checked(), checks.integer("seed", seed)
    with progress_bar(None, "programmes", progress) as advance:
        if slots is not None or cell.trace_slots:
            pieces = [each for each in plan(cell, slots, seed, 0) if not each.probes]
            totals = [_totals(piece, resources, advance) for piece in pieces]
            return _estimate(cell, totals, sum(piece.slots for piece in pieces))
        climb = relaxation_time(cell) + cell.deadlines.max()
        length, totals = min(max(1000, math.ceil(40 * climb)), _MOST_SLOTS // SEGMENTS), []
        while True:
            totals.append(_totals(Piece(cell, seed, len(totals), 0, length), resources, advance))
            found, spent = _estimate(cell, totals, length * len(totals)), length * len(totals)
            precise = found.reliable and found.high <= (1 + _PRECISION) * found.value
            if (precise and len(totals) >= estimates.ENOUGH_EPISODES) or spent >= _MOST_SLOTS:
                return found
