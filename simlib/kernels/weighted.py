"""The server-side greedy rule for links with rates. `simlib.definitions` has the weights.

Every weight is gain x rate / divisor + offset, in which only the rate depends on the server. So
eight servers find their best queue at once, and each keeps it unless that queue has changed.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simlib.kernels.backlog import Backlog, Counts, send, signed
from simlib.kernels.greedy import BUSY, SENT, Scoring, head_delay, remember, scored
from simlib.kernels.jit import inline, short_loop
from simlib.kernels.lanes import WIDTH, looked_up, no_best, reals, store, with_rival
from simlib.kernels.servers import Pool

Floats = NDArray[np.float64]
Rates = NDArray[np.uint16]  # a row per slot: each user's rates in turn, then SHORTS of padding
FAR_OFF = 2**40  # what EDF takes for no deadline


class Weight(IntEnum):
    """The compiled weights. From OWN on, serving one queue can raise a weight."""

    NONE = 0
    DELAY = 1
    LENGTH = 2
    FIRST_DELAY = 3
    FIRST_LENGTH = 4
    RATE = 5
    EARLIEST = 6
    TURN = 7
    FAIR = 8
    LWDF = 9
    LOG = 10
    OWN = 11
    OWN_WITH_RATE = 12
    EXP = 13


class Weights(NamedTuple):
    """A weight, and its working space."""

    kind: int
    gain: Floats
    divisor: Floats
    offset: Floats
    delay: Counts
    changed: Counts  # per user: the last contest after which its weight changed
    winners: Floats
    logs: Floats  # of every rate


def new_weights(kind: Weight, users: int, top_rate: int) -> Weights:
    """Working space for a system of this size."""
    logs = np.log(np.maximum(np.arange(top_rate + 1 if kind == Weight.EXP else 1), 1))
    parts = np.zeros(users), np.ones(users), np.zeros(users)
    flags = np.zeros(users, np.int64), np.zeros(users, np.int64)
    return Weights(int(kind), *parts, *flags, np.zeros(WIDTH), logs)


@inline
def _weigh(backlog: Backlog, scoring: Scoring, weights: Weights, user: Any, now: int) -> None:
    """Set the parts of a waiting user's weight that depend on its queue."""
    kind, deadline = weights.kind, scoring.deadlines[user]
    weights.delay[user] = delay = head_delay(backlog, user, now)
    gain = offset = 0.0
    if kind == Weight.DELAY or kind == Weight.FIRST_DELAY:
        gain = delay + 1.0
    elif kind == Weight.LENGTH or kind == Weight.FIRST_LENGTH:
        gain = float(backlog.length[user])
    elif kind == Weight.RATE or kind == Weight.FAIR:
        gain = 1.0
    elif kind == Weight.EARLIEST:
        offset = float(delay - (deadline if deadline >= 0 else FAR_OFF))
    elif kind == Weight.TURN:
        offset = -float(scoring.last_served[user])
    elif kind == Weight.LWDF:
        gain = float(delay)
    elif kind == Weight.LOG:
        gain = math.log(1.1 + 5 * delay / max(deadline, 1))
    elif kind == Weight.EXP:
        gain = 6 * delay / max(deadline, 1)
    elif kind == Weight.OWN:
        offset = scored(backlog, scoring, user, now, np.int64(1))
    weights.gain[user], weights.offset[user] = gain, offset


@inline
def _contest(
    scoring: Scoring,
    weights: Weights,
    rates: Rates,
    servers: int,
    first: int,
    count: int,
    calm: float,
) -> None:
    """Find the best waiting queue for each of the eight servers from `first` on."""
    best, divided = no_best(), Weight.FAIR <= weights.kind <= Weight.LOG
    for place in range(count):
        user = scoring.ranked[np.uint64(place)]
        rate = reals(rates, user * servers + first)
        if weights.kind == Weight.EXP:  # by its logarithm, which cannot overflow
            weight = looked_up(weights.logs, rates, user * servers + first) + (
                weights.gain[user] * calm - weights.divisor[user]
            )
        elif divided:
            weight = rate * weights.gain[user] / weights.divisor[user]
        else:
            weight = rate * weights.gain[user] + weights.offset[user]
        best = with_rival(best, weight, rate, float(user))
    store(weights.winners, 0, best[2])


@inline
def _own_best(
    backlog: Backlog,
    scoring: Scoring,
    rates: Rates,
    servers: int,
    server: int,
    count: int,
    now: int,
) -> tuple[int, bool]:
    """The best queue by a score that reads the rate; or one that it gave NaN, and True."""
    best, best_rate, chosen = -math.inf, 0, -1
    for place in range(count):
        user = scoring.ranked[np.uint64(place)]
        rate = signed(rates[np.uint64(user * servers + server)])
        if rate:
            score = scored(backlog, scoring, user, now, rate)
            if np.isnan(score):
                return signed(user), True
            if score > best or (score == best and rate > best_rate):
                best, best_rate, chosen = score, rate, signed(user)
    return chosen, False


@inline
def carry(backlog: Backlog, pool: Pool, scoring: Scoring, user: Any, rate: int, now: int) -> int:
    """Send what one server can of a user's queue, and say how much that was."""
    packets = min(rate, backlog.length[user])
    if packets:
        send(backlog, user, packets, now)
        pool.granted[user] += packets
        scoring.totals[SENT] += packets
        scoring.totals[BUSY] += 1
        scoring.last_served[user] = scoring.totals[SENT]
    return packets


@inline
def _open(backlog: Backlog, scoring: Scoring, weights: Weights, now: int) -> tuple[int, int]:
    """List and weigh the waiting users. Returns their number and the sum of their delays."""
    count = delays = 0
    for index in range(len(backlog.length)):
        scoring.ranked[np.uint64(count)] = index
        count += backlog.length[index] > 0
    for place in range(count):
        user = scoring.ranked[place]
        _weigh(backlog, scoring, weights, user, now)
        delays += weights.delay[user]
        weights.changed[user] = 0
        past = scoring.throughput[user]
        if weights.kind == Weight.LWDF:
            past *= max(scoring.deadlines[user], 1)
        weights.divisor[user] = math.log(past) if weights.kind == Weight.EXP else past
    return count, delays


@inline
def weighted(
    backlog: Backlog,
    pool: Pool,
    scoring: Scoring,
    weights: Weights,
    rates: Rates,
    now: int,
    assignments: Any,
    carried: Rates,
    t: int,
) -> int:
    """Each server in turn takes its best queue. Returns a user scored NaN, or -1."""
    kind, servers, waiting = weights.kind, assignments.shape[1], scoring.ranked
    count, delays = _open(backlog, scoring, weights, now)
    for place in range(count if kind == Weight.OWN else 0):
        if np.isnan(weights.offset[waiting[place]]):
            return signed(waiting[place])
    first, contests = -WIDTH, 0
    for server in range(servers):
        if not count:
            break
        if kind == Weight.OWN_WITH_RATE:
            best, failed = _own_best(backlog, scoring, rates, servers, server, count, now)
            if failed:
                return best
        else:
            stale = server - first >= WIDTH
            if not stale:
                best = signed(weights.winners[np.uint64(server - first)])
                stale = best >= 0 and weights.changed[np.uint64(best)] == contests
            if stale:
                first, contests = server, contests + 1
                calm = 1 / (1 + math.sqrt(delays / count)) if kind == Weight.EXP else 0.0
                _contest(scoring, weights, rates, servers, first, count, calm)
                best = signed(weights.winners[0])
        if best < 0:
            continue
        user = np.uint32(best)
        rate = signed(rates[np.uint64(best * servers + server)])
        packets = carry(backlog, pool, scoring, user, rate, now)
        if len(assignments) and packets:
            assignments[t, server], carried[t, server] = user, packets
        if kind == Weight.FIRST_DELAY or kind == Weight.FIRST_LENGTH:
            continue
        before = weights.gain[user], weights.offset[user]
        delays -= weights.delay[user]
        if backlog.length[user]:
            _weigh(backlog, scoring, weights, user, now)
            delays += weights.delay[user]
            if np.isnan(weights.offset[user]):
                return best
            if before == (weights.gain[user], weights.offset[user]):
                continue
        else:
            count -= 1
            for place in range(count):
                short_loop()
                at = np.uint64(place)
                waiting[at] = waiting[at + np.uint64(waiting[at] >= user)]
        weights.changed[user] = contests
        if kind >= Weight.OWN:
            first = -WIDTH
    remember(pool, scoring)
    return -1
