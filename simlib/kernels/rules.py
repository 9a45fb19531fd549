"""The paper's policies for one slot. `simlib.definitions` says what each must do.

Each rule assigns free servers and sends the packets. `now` is the slot and `now + 1` its stamp.
With `track`, a rule also records who holds which server.
"""

from typing import Any

import numpy as np

from simlib.kernels.backlog import END, FIRST, Backlog, next_waiting, send, send_from_head, signed
from simlib.kernels.bits import ONE, ZERO, Words, bit, lowest
from simlib.kernels.jit import inline, short_loop
from simlib.kernels.servers import HOLDERS, LEVELS, SEARCHES, Pool, enrol, row, take, take_one


@inline
def _advance(backlog: Backlog, pool: Pool, start: int, end: int, stamp: int) -> int:
    """The next waiting batch of a user that is not closed, or `end`."""
    if start == end:
        return end
    if backlog.packets[np.uint32(start)] and pool.closed[backlog.user[np.uint32(start)]] != stamp:
        return start
    # Past one step per user a jump is cheaper, and keeps a long backlog from costing its length.
    near = min(end, start + len(backlog.length))
    for at in range(start, near):
        here = np.uint32(at)
        if backlog.packets[here] and pool.closed[backlog.user[here]] != stamp:
            return at
    return end if near == end else next_waiting(backlog, near, end, pool.closed, stamp)


@inline
def d_ssg(backlog: Backlog, pool: Pool, links: Words, free: int, now: int, track: bool) -> None:
    """D-SSG in its queue-side form, D-QSG: packets in order take their lowest free server."""
    end, stamp = backlog.marks[END], now + 1
    at = _advance(backlog, pool, backlog.marks[FIRST], end, stamp)
    while at < end:
        here = np.uint32(at)
        user, wanted = backlog.user[here], signed(backlog.packets[here])
        if track:
            enrol(pool, user, stamp)
        got = take(pool, links, user, wanted, track)
        send_from_head(backlog, user, here, got, now)
        free -= got
        if not free:
            break
        if got < wanted:
            pool.closed[user] = stamp
        at = _advance(backlog, pool, at + 1, end, stamp)


@inline
def _shared_word(pool: Pool, links: Words, user: Any, holder: Any) -> int:
    """The first word in which `holder` has a server that `user` is connected to, or -1."""
    for word in range(len(pool.free)):
        if row(links, pool, user, word) & pool.held[holder, word]:
            return word
    return -1


@inline
def _augment(pool: Pool, links: Words, root: Any, stamp: int) -> bool:
    """Find `root` one more server by moving other users to different ones (breadth first)."""
    pool.used[SEARCHES] += 1
    search = pool.seen[root] = pool.used[SEARCHES]
    pool.frontier[0] = root
    done, reached = 0, 1
    while done < reached:
        user = pool.frontier[done]
        done += 1
        for index in range(pool.used[HOLDERS]):
            other = pool.holders[index]
            if pool.seen[other] == search or pool.blocked[other] == stamp:
                continue
            if _shared_word(pool, links, user, other) < 0:
                continue
            pool.seen[other], pool.parent[other], pool.frontier[reached] = search, user, other
            reached += 1
            if take_one(pool, links, other, np.bool_(True)):
                while other != root:
                    taker = pool.parent[other]
                    word = _shared_word(pool, links, taker, other)
                    server = bit(lowest(row(links, pool, taker, word) & pool.held[other, word]))
                    pool.held[other, word] ^= server
                    pool.held[taker, word] |= server
                    other = taker
                return True
    # These users reach no free server, and later matches cannot change that.
    for index in range(reached):
        short_loop()
        pool.blocked[pool.frontier[index]] = stamp
    return False


@inline
def dwm(backlog: Backlog, pool: Pool, links: Words, free: int, now: int, only_n: bool) -> int:
    """DWM, or with `only_n` DWM-n; returns the number of servers left free.

    Weights belong to packets alone, so the servable sets form a matroid: keeping each packet,
    in order, that an augmenting path can add gives the maximum-weight matching.
    """
    end, stamp = backlog.marks[END], now + 1
    eligible = free if only_n else 1 << 62
    at = _advance(backlog, pool, backlog.marks[FIRST], end, stamp)
    while at < end:
        here = np.uint32(at)
        user, wanted = backlog.user[here], min(signed(backlog.packets[here]), eligible)
        eligible -= wanted
        if pool.blocked[user] != stamp:
            enrol(pool, user, stamp)
            got = take(pool, links, user, wanted, np.bool_(True))
            while got < min(wanted, free) and _augment(pool, links, user, stamp):
                got += 1
            send_from_head(backlog, user, here, got, now)
            free -= got
        elif not only_n:  # under DWM-n its packets still count among the n oldest
            pool.closed[user] = stamp
        if not free or not eligible:
            break
        at = _advance(backlog, pool, at + 1, end, stamp)
    return free


@inline
def d_mws(backlog: Backlog, pool: Pool, links: Words, now: int, track: bool) -> None:
    """D-MWS: queues in order of head-of-line delay claim every free server they reach."""
    end, stamp = backlog.marks[END], now + 1
    at = _advance(backlog, pool, backlog.marks[FIRST], end, stamp)
    while at < end:
        user = backlog.user[np.uint32(at)]
        if track:
            enrol(pool, user, stamp)
        send(backlog, user, take(pool, links, user, backlog.length[user], track), now)
        pool.closed[user] = stamp
        unclaimed = ZERO
        for word in range(len(pool.free)):
            short_loop()
            pool.free[word] &= ~row(links, pool, user, word)
            unclaimed |= pool.free[word]
        if not unclaimed:
            break
        at = _advance(backlog, pool, at + 1, end, stamp)


_WAITING, _PENDING, _ACTIVE = LEVELS, LEVELS + 1, LEVELS + 2


@inline
def _sort_levels(backlog: Backlog, levels: Words, top: int) -> None:
    """Move the pending users whose length is within LEVELS of `top` to their level's set."""
    for word in range(levels.shape[1]):
        for depth in range(min(top, LEVELS)):
            short_loop()
            levels[depth, word] = ZERO
        users = levels[_PENDING, word]
        while users:
            place = lowest(users)
            users &= users - ONE
            depth = top - backlog.length[64 * word + place]
            if depth < LEVELS:
                levels[np.uint64(depth), word] |= bit(place)
                levels[_PENDING, word] ^= bit(place)


@inline
def _serve_levels(pool: Pool, links: Words, top: int, free: int, stamp: int, track: bool) -> int:
    """At each level, every queue that is at least that long takes one server."""
    levels = pool.levels
    for depth in range(min(top, LEVELS)):
        for word in range(levels.shape[1]):
            users = active = levels[_ACTIVE, word] | levels[depth, word]
            while users:
                user = np.uint32(64 * word + lowest(users))
                users &= users - ONE
                if track:
                    enrol(pool, user, stamp)
                if take_one(pool, links, user, track):
                    pool.granted[user] += 1
                    free -= 1
                    if not free:
                        return 0
                else:
                    active ^= bit(user)
            levels[_ACTIVE, word] = active
    return free


@inline
def q_ssg(backlog: Backlog, pool: Pool, links: Words, free: int, now: int, track: bool) -> None:
    """Q-SSG in queue-side form.

    A queue's k-th packet from the back has priority (k, smaller index). That is a fixed order of
    packets, so the paper's equivalence lemma applies: serve them in that order, level by level.
    """
    levels, users, top = pool.levels, len(backlog.length), 0
    for word in range(levels.shape[1]):
        waiting = ZERO
        for place in range(min(64, users - 64 * word)):
            length = backlog.length[np.uint64(64 * word + place)]
            waiting |= np.uint64(length > 0) << np.uint64(place)
            top = max(top, length)
        levels[_WAITING, word] = levels[_PENDING, word] = waiting
        levels[_ACTIVE, word] = ZERO
    while top > 0:
        _sort_levels(backlog, levels, top)
        free = _serve_levels(pool, links, top, free, now + 1, track)
        if not free or top <= LEVELS:
            break
        below, top = top - LEVELS, 0
        for user in range(users):
            if levels[_ACTIVE, user >> 6] & bit(user):
                top = below
            elif levels[_PENDING, user >> 6] & bit(user):
                top = max(top, backlog.length[user])
    for word in range(levels.shape[1]):
        waiting = levels[_WAITING, word]
        while waiting:
            sender = np.uint32(64 * word + lowest(waiting))
            waiting &= waiting - ONE
            send(backlog, sender, pool.granted[sender], now)
            pool.granted[sender] = 0
