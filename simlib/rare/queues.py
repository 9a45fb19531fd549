"""Violations that a long queue decides: one user's, or that of a few users together.

A set of users has a packet older than b slots if, for some t, it brought more packets in the t
slots that end at -b - 1 than it had connected servers from then until time 0. So its arrivals are
tilted up and its links down by the same θ, for windows t as long as the queue takes to build.

Between a group and one user lies a third way, which is often the likeliest under a policy that
serves the oldest first: the group falls behind together, and then one member goes on alone.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simlib.kernels.backlog import Counts
from simlib.model import Chains, Floats, Scenario
from simlib.theory.cumulants import LARGEST_TILT, log_mgf
from simlib.theory.region import bottleneck

_MARGIN = 8.0  # a window whose bound is e^-8 of the best is left out
_MOST_WINDOWS = 40
_MOST_QUEUES = 20
_SMALL_GROUP = 8
_SELDOM = 1e-3  # a group that misses fewer of the servers is covered by the bursts


class Solo(NamedTuple):
    """The end of a violation, left to a set's last user: its slots of arrivals, of links, and θ."""

    sending: int = 0
    fading: int = 0
    tilt: float = 0.0


class Queue(NamedTuple):
    """The tilts of one of `sets` (alike, a row of users each), with an entry per window.

    With `joint`, `fade` weighs each server that reaches the set, which is exact for i.i.d. links.
    Otherwise it weighs each link. `cost` is minus the log of a Chernoff bound. The windows end
    where the `solo` begins.
    """

    sets: Counts
    joint: bool
    solo: Solo
    cost: float
    window: Counts
    tilt: Floats
    fade: Floats
    log_norm: Floats
    share: Floats


def _summed(chains: Chains, scale: Floats, tilts: Floats, slots: Counts) -> Floats:
    """The log moment generating function of a sum of chains, each counted `scale` times."""
    kinds, counts = np.unique(np.array([*chains, scale]).T, axis=0, return_counts=True)
    return np.asarray(
        sum(
            count * log_mgf(Chains(*kind[:2, None]), kind[2] * tilts, slots)
            for kind, count in zip(kinds, counts, strict=True)
        )
    )


def _reach(links: Chains) -> Chains:
    """Whether some link to a server is ON, as a chain; for Markov links, an approximation."""
    if len(links.stay) == 1:
        return links
    missed, enter = np.prod(1 - links.active), 1 - np.prod(1 - links.enter, keepdims=True)
    return Chains(np.clip(1 - missed * enter / (1 - missed), 0, 1), enter)


def _sets(scenario: Scenario, kinds: Floats, missed: Floats) -> Iterator[tuple[Counts, bool]]:
    """Each kind of user, and the groups that may be slow to drain; True if one goes on alone."""
    active = np.flatnonzero(scenario.arrival_rates)
    owner = np.unique(kinds[active], axis=0, return_inverse=True)[1].ravel()
    alike = [active[owner == kind] for kind in range(owner.max(initial=-1) + 1)]
    yield from ((users[:, None], False) for users in alike)
    groups = {tuple(active), bottleneck(scenario).users, *map(tuple, alike)}
    groups |= {tuple(users[-size:]) for users in alike for size in (2, 3)}
    if len(alike) <= _SMALL_GROUP // 2:
        groups |= set(itertools.combinations(sorted(users[-1] for users in alike), 2))
    for group in sorted(groups):
        if len(group) > 1 and _SELDOM < missed[list(group)].prod() < 1:
            yield np.array([group]), False
            for users in alike if len(group) <= _SMALL_GROUP else []:
                if last := sorted(set(group) & set(users)):
                    yield np.array([[*sorted(set(group) - {user}), user] for user in last]), True


def _solo_factor(chain: Chains, early: Floats, slots: Counts, late: float, more: int) -> Floats:
    """What `more` slots at a `late` tilt add to one chain's log moment generating function."""
    if not more:
        return np.zeros(len(slots))
    moves = np.array([[chain.stay[0], 1 - chain.stay[0]], [chain.enter[0], 1 - chain.enter[0]]])
    with np.errstate(divide="ignore"):
        log_moves, law = np.log(moves), np.log([chain.active[0], 1 - chain.active[0]])
    law = np.tile(law, (len(slots), 1))
    for tilt, count in ((early, slots), (np.full(len(slots), late), np.full(len(slots), more))):
        power = log_moves + tilt[:, None, None] * [1, 0]
        for digit in range(int(count.max()).bit_length()):
            moved = np.logaddexp.reduce(law[:, :, None] + power, axis=1)
            law = np.where((count >> digit & 1)[:, None], moved, law)
            power = np.logaddexp.reduce(power[:, :, :, None] + power[:, None], axis=2)
    return np.asarray(np.logaddexp.reduce(law, axis=1) - log_mgf(chain, early, slots))


class _Set:
    """Chernoff bounds for any one row of `sets`."""

    def __init__(self, sets: Counts, kinds: Floats, servers: int, b: int, windows: Counts) -> None:
        self.sets, self.servers, self.b, self.windows = sets, servers, b, windows
        columns = kinds[sets[0]].T
        self.own, self.sizes, self.links = Chains(*columns[:2]), columns[2], Chains(*columns[3:])
        self.last_own, self.last_links = Chains(*columns[:2, -1:]), Chains(*columns[3:, -1:])
        self.reach = _reach(self.links)
        self.tilts = np.geomspace(1e-6, min(12, LARGEST_TILT / 2 / self.sizes.max()), 300)

    def solos(self) -> Iterator[tuple[Solo, float]]:
        """For a few lengths, the cheap ways for the last user to stay behind, and their costs."""
        tilts, batch = self.tilts[::2], self.sizes[-1]
        for fading in np.unique(np.ceil(self.b * np.array([0.2, 0.4, 0.6, 0.8, 1]))).astype(int):
            sending = np.r_[0, self.windows[self.windows <= 20 * fading]]
            gains = -log_mgf(self.last_own, tilts * batch, sending[:, None]) - 0.5 * batch * tilts
            gains -= self.servers * log_mgf(self.last_links, -tilts, fading)
            # The group's delay grows by as much as the solo's arrivals outlast its links.
            costs = gains.max(axis=1) + self.rate * np.maximum(sending - fading, -self.b)
            # The bounds favour a short, sharp solo; real paths are often longer and milder.
            milder = np.searchsorted(sending, 2 * sending[costs.argmin()] + 2)
            for at in np.unique([costs.argmin(), min(milder, len(sending) - 1)]):
                solo = Solo(int(sending[at]), int(fading), float(tilts[gains[at].argmax()]))
                yield solo, max(0.0, float(gains[at].max()))

    @functools.cached_property
    def rate(self) -> float:
        """What one more slot of delay costs the whole set."""
        near, far = (self._gains(b, 3).max(axis=1).min() for b in (self.b, 2 * self.b + 1))
        return float(far - near) / (self.b + 1)

    def _gains(self, b: int, step: int) -> Floats:
        """windows x tilts, each thinned by `step`: minus the log of the bound on a delay of b."""
        tilts, windows = self.tilts[::step], self.windows[::step, None]
        carried = self.servers * log_mgf(self.reach, -tilts, windows + b)
        # The surplus is whole, so any margin up to 1 gives a bound; a small one tames θ.
        return 0.3 * tilts - _summed(self.own, self.sizes, tilts, windows) - carried

    def rough_cost(self, solo: Solo) -> float:
        """The cost of the set's part, from a coarse grid."""
        gains = self._gains(self.b + solo.sending - solo.fading, 6)
        return float(gains.max(axis=1).min()) - math.log(len(self.sets))

    def queue(self, solo: Solo, cost: float) -> Queue:
        """The tilts over the windows that matter."""
        b = self.b + solo.sending - solo.fading
        gains = self._gains(b, 1)
        costs = gains.max(axis=1)
        kept = np.flatnonzero(costs <= costs.min() + _MARGIN)
        step = math.ceil(len(kept) / _MOST_WINDOWS * (3 if solo.fading else 1))
        kept = np.union1d(kept[::-step], costs.argmin())
        window, q = self.windows[kept], self.links.active
        tilt = fade = self.tilts[gains.argmax(axis=1)[kept]]
        joint = len(q) > 1 and not self.links.memory.any()
        if joint:
            carried = log_mgf(self.reach, -fade, window + b)
            carried += log_mgf(self.last_links, -solo.tilt, solo.fading)
        else:
            if len(q) > 1:  # the regression of "some link is ON" on the number that are
                fade = tilt * np.prod(1 - q) * q.sum() / (q * (1 - q)).sum()
            carried = _summed(self.links, np.ones_like(q), -fade, window + b)
            carried += _solo_factor(self.last_links, -fade, window + b, -solo.tilt, solo.fading)
        batch, brought = self.sizes[-1], _summed(self.own, self.sizes, tilt, window)
        brought += _solo_factor(
            self.last_own, tilt * batch, window, solo.tilt * batch, solo.sending
        )
        share = np.exp((costs.min() - costs[kept]) / 2) * np.gradient(self.windows)[kept]
        norm = brought + self.servers * carried
        return Queue(self.sets, joint, solo, cost, window, tilt, fade, norm, share / share.sum())


def long_queues(scenario: Scenario, b: int, windows: Counts, most_cost: float) -> list[Queue]:
    """The likeliest queues that cost less than `most_cost`, the cheapest first."""
    arrivals, channels = scenario.models("rare_violation")
    users, fading, found = scenario.users, channels.chains(scenario.users), []
    kinds = np.array([*arrivals.chains(users), arrivals.batches(users), *fading]).T
    for sets, alone in _sets(scenario, kinds, 1 - fading.active):
        bounds = _Set(sets, kinds, scenario.servers, b, windows)
        if bounds.reach.active[0] < 1 or bounds.sizes.sum() > scenario.servers:
            for solo, cost in bounds.solos() if alone and b else [(Solo(), 0.0)]:
                found.append((cost + bounds.rough_cost(solo), solo, bounds))
    found.sort(key=lambda each: each[0])
    return [
        bounds.queue(solo, cost)
        for cost, solo, bounds in found[:_MOST_QUEUES]
        if cost < min(most_cost, found[0][0] + _MARGIN)
    ]
