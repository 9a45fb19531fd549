"""The server-side greedy rule for any score."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from simlib.kernels.backlog import Backlog, Counts, Indices, send_from_head, signed
from simlib.kernels.bits import Words, bit
from simlib.kernels.jit import inline, intrinsic
from simlib.kernels.servers import Pool, enrol, row

SCORE = types.float64(types.int64, types.int64, types.int64, types.float64, types.int64)
LEAST_THROUGHPUT = 1e-9  # so that a score may divide by it


class Scoring(NamedTuple):
    """A compiled score and the history that it is shown."""

    address: int  # an address, unlike a function argument, leaves numba's disk cache working
    weight: float  # of the newest slot in the running average
    throughput: NDArray[np.float64]
    last_served: Counts
    sent: Counts  # one entry: packets so far
    ranked: Indices
    scores: NDArray[np.float64]


def new_scoring(users: int, address: int, window: float) -> Scoring:
    """The state before the first slot."""
    return Scoring(
        address=address,
        weight=1 / window,
        throughput=np.full(users, LEAST_THROUGHPUT),
        last_served=np.zeros(users, np.int64),
        sent=np.zeros(1, np.int64),
        ranked=np.zeros(users, np.uint32),
        scores=np.zeros(users),
    )


@intrinsic
def _call(
    typing: Any, address: Any, user: Any, delay: Any, length: Any, rate: Any, last: Any
) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [arg.type for arg in args[1:]])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.float64(types.int64, *SCORE.args), build


@inline
def _place(backlog: Backlog, scoring: Scoring, user: Any, at: int, count: int, now: int) -> bool:
    """Score a user and move it from position `at` to its rank, best last; False for NaN."""
    delay = now - backlog.slot[backlog.head[user]]
    history = scoring.throughput[user], scoring.last_served[user]
    score = _call(scoring.address, user, delay, backlog.length[user], history[0], history[1])
    ranked, scores = scoring.ranked, scoring.scores
    while at > 0:
        below = np.uint64(at - 1)
        if scores[below] < score or (scores[below] == score and ranked[below] > user):
            break
        ranked[np.uint64(at)], scores[np.uint64(at)] = ranked[below], scores[below]
        at -= 1
    while at + 1 < count:
        above = np.uint64(at + 1)
        if scores[above] > score or (scores[above] == score and ranked[above] < user):
            break
        ranked[np.uint64(at)], scores[np.uint64(at)] = ranked[above], scores[above]
        at += 1
    ranked[at], scores[at] = user, score
    return not np.isnan(score)


@inline
def greedy(
    backlog: Backlog,
    pool: Pool,
    links: Words,
    servers: int,
    now: int,
    track: bool,
    scoring: Scoring,
) -> int:
    """Each server in turn takes the best connected queue. Returns a user scored NaN, or -1."""
    ranked, count = scoring.ranked, 0
    for user in range(len(backlog.length) - 1, -1, -1):
        if backlog.length[user]:
            count += 1
            if not _place(backlog, scoring, np.uint32(user), count - 1, count, now):
                return user
    for server in range(servers):
        at = count - 1
        while at >= 0 and not row(links, pool, ranked[at], server >> 6) & bit(server):
            at -= 1
        if at < 0:
            continue
        chosen = ranked[at]
        if track:
            enrol(pool, chosen, now + 1)
            pool.held[chosen, server >> 6] |= bit(server)
        send_from_head(backlog, chosen, backlog.head[chosen], np.int64(1), now)
        pool.granted[chosen] += 1
        scoring.sent[0] += 1
        scoring.last_served[chosen] = scoring.sent[0]
        if not backlog.length[chosen]:
            count -= 1
            for place in range(at, count):
                ranked[place], scoring.scores[place] = ranked[place + 1], scoring.scores[place + 1]
        elif not _place(backlog, scoring, chosen, at, count, now):
            return signed(chosen)
    for user in range(len(backlog.length)):
        past = scoring.throughput[user]
        average = past + scoring.weight * (pool.granted[user] - past)
        scoring.throughput[user] = max(average, LEAST_THROUGHPUT)
        pool.granted[user] = 0
    return -1
