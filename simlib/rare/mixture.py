"""The ways that a violation can come about, as a mixture of tilted laws.

The oldest packet at time 0 has waited more than b slots if it arrived by slot -b - 1 behind a
burst, if its user (the victim) lost its links, or through some of each. A component tilts

- every user's arrivals by e^(θ packets) over the t slots that end at -b - 1,
- the victim's links by e^(-φ links ON) over its last m link-slots before time 0, and,
- if that outage reaches back to the start of the window, the victim's own arrivals by φ more.

A link-slot is one server in one slot. An outage of m of them spares the burst m packets, so θ aims
at servers (t + b) - m arrivals. Whole slots are the events of the paper's Theorem 1. Part slots
matter to greedy policies, which give the first servers to older packets and do not take them back.

`queues` adds the components in which a long queue decides.

Chernoff bounds choose θ and φ and rank the components. They affect speed, never the mean.
The windows that they consider have up to 400,000 slots.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simlib.kernels.backlog import Counts
from simlib.model import Chains, Floats, Scenario
from simlib.rare.queues import Queue, long_queues
from simlib.theory.cumulants import LARGEST_TILT, log_mgf

_WINDOWS = np.unique((20_000 ** (np.arange(208) / 159)).round().astype(np.int64))  # to 400,000
_MARGIN = 10.0  # a component whose bound is e^-10 of the best is left out
_MOST_OUTAGES = 48  # of each kind
_PLAIN_SHARE = 0.05
_SHORT = 8  # slots


class Outage(NamedTuple):
    """A tilt of the victim: m, φ, and the window of its own burst (0 for none)."""

    link_slots: int
    fade: float
    own: int
    log_norms: Floats  # for each user as the victim


class Component(NamedTuple):
    """A tilt of all arrivals (t, θ and the log of its norm) with the index of an outage."""

    window: int
    tilt: float
    log_norm: float
    outage: int
    share: float


class Mixture(NamedTuple):
    """The first component is the true law, and the first outage is none.

    `complete` is False if a violation may take longer to build up than the longest window.
    """

    components: list[Component]
    outages: list[Outage]
    queues: list[Queue]
    complete: bool


def _kinds(*columns: ArrayLike) -> tuple[Floats, Counts, Counts]:
    """The distinct users' parameters, each as a column; who has which; how many have each."""
    rows, owner, count = np.unique(
        np.array(columns).T, axis=0, return_inverse=True, return_counts=True
    )
    return rows.T[:, :, None], owner.ravel(), count


class _Bounds:
    """Chernoff bounds on grids of t, θ and φ. A cost is minus the log of a bound."""

    def __init__(self, scenario: Scenario, b: int) -> None:
        arrivals, channels = scenario.models("rare_violation")
        users, self.servers, self.b = scenario.users, scenario.servers, b
        sending, batches = arrivals.chains(users), arrivals.batches(users)
        self.peak, self.largest = int(batches[sending.active > 0].sum()), scenario.largest_batch
        self.demand = float(scenario.arrival_rates.sum())
        self.windows = _WINDOWS
        self.tilts = np.r_[0, np.geomspace(1e-5, 12, 400)] / self.largest
        self.log_norms = np.zeros((len(self.windows), len(self.tilts)))
        kinds, _, counts = _kinds(*sending, batches)
        for (stay, enter, batch), count in zip(kinds.swapaxes(0, 1), counts, strict=True):
            each = log_mgf(Chains(stay, enter), self.tilts[1:] * batch, self.windows[:, None])
            self.log_norms[:, 1:] += count * each
        kinds, self.owner, self.counts = _kinds(*sending, batches, *channels.chains(users))
        self.sending, self.batch, self.links = Chains(*kinds[:2]), kinds[2], Chains(*kinds[3:])
        self.fades = np.geomspace(0.01, min(20, LARGEST_TILT / 2 / self.largest + 0.01), 80)

    def burst(self, spared: ArrayLike) -> tuple[Floats, Counts]:
        """Per window: the cost of the burst that is needed, and the index of the best θ."""
        needed = self.servers * (self.windows + self.b) - np.asarray(spared) + 1
        gains = needed[:, None] * self.tilts - self.log_norms
        possible = needed <= self.peak * self.windows
        return np.where(possible, gains.max(axis=1), np.inf), gains.argmax(axis=1)

    def outage(
        self, link_slots: int, spare: float, own: int = 0, tilt: float = 0
    ) -> tuple[float, Outage]:
        """The cost that some user has at most `spare` more links than own packets, and its tilt."""
        slots, longer = divmod(link_slots, self.servers)
        short, long = (log_mgf(self.links, -self.fades, length) for length in (slots, slots + 1))
        log_norms = (self.servers - longer) * short + longer * long
        if own:
            log_norms += log_mgf(self.sending, (tilt + self.fades) * self.batch, own)
            log_norms -= log_mgf(self.sending, tilt * self.batch, own)
        gains = -spare * self.fades - np.logaddexp.reduce(log_norms + np.log(self.counts)[:, None])
        best = int(gains.argmax())
        # Links that are never OFF make the gain rise without end.
        cost = max(0.0, gains[best]) if self.links.active.min() < 1 else math.inf
        return cost, Outage(link_slots, self.fades[best], own, log_norms[self.owner, best])

    def component(self, window: int, tilt: int, share: float = 1) -> Component:
        """A component from its places on the grids."""
        found = int(self.windows[window]), self.tilts[tilt], self.log_norms[window, tilt]
        return Component(*found, outage=0, share=share)

    def bursts(self, spared: ArrayLike, most: int) -> tuple[float, list[Component]]:
        """The least cost of a burst, and about `most` windows that cover the likely ones."""
        costs, tilts = self.burst(spared)
        least = float(costs.min())
        if not 0 < least < math.inf:  # none is needed, or none is enough
            return least, [self.component(0, 0)]
        kept = np.flatnonzero(costs <= least + _MARGIN)
        kept = np.union1d(kept[:: math.ceil(len(kept) / most)], costs.argmin())
        shares = np.exp((least - costs[kept]) / 2) * np.gradient(self.windows)[kept]
        pairs = zip(kept.tolist(), shares / shares.sum(), strict=True)
        return least, [self.component(index, tilts[index], share) for index, share in pairs]


Candidate = tuple[float, list[Component], Outage]  # a way to a violation, with its cost first


def _late_outages(bounds: _Bounds, lengths: ArrayLike) -> Iterator[Candidate]:
    """The victim's last batch waits behind a burst, and then its links fail."""
    for link_slots in np.unique(lengths).tolist():
        if 0 < link_slots <= bounds.servers * bounds.b:
            burst_cost, components = bounds.bursts(link_slots, most=5)
            cost, outage = bounds.outage(link_slots, bounds.largest - 0.7)
            yield burst_cost + cost, components, outage


def _own_queues(bounds: _Bounds, taken: ArrayLike, windows: ArrayLike) -> Iterator[Candidate]:
    """The victim brings more than its links carry, `taken` servers being gone in its first slot."""
    for window, gone in itertools.product(np.unique(windows).tolist(), np.unique(taken).tolist()):
        link_slots = bounds.servers * (bounds.b + int(bounds.windows[window])) - gone
        costs, tilts = bounds.burst(link_slots)
        component = bounds.component(window, tilts[window])
        for spare in (-0.7, bounds.largest):
            cost, outage = bounds.outage(link_slots, spare, component.window, component.tilt)
            if spare < 0:
                least = costs[window] + cost
            yield least + (spare > 0), [component], outage


def _with_gaps(bounds: _Bounds, taken: Counts) -> Iterator[Candidate]:
    """As `_own_queues` over one slot, but some servers past the first `taken` are gone as well.

    Users with poor links leave gaps as they pick servers, over a few times 1 / q of them.
    """
    gap = round(2 * (1 / max(bounds.links.active.mean(), 1e-9) - 1))
    if gap <= 2:
        return
    for gone in taken.tolist():
        link_slots = bounds.servers * (bounds.b + 1) - gone
        costs, tilts = bounds.burst(link_slots)
        component = bounds.component(0, tilts[0])
        cost = costs[0] + bounds.outage(link_slots, -0.7, 1, component.tilt)[0]
        for more in (gap, 2 * gap):
            shorter = max(link_slots - more, bounds.servers * bounds.b, 1)
            yield cost, [component], bounds.outage(shorter, -0.7, 1, component.tilt)[1]


def _scaled(components: list[Component], total: float) -> list[Component]:
    factor = total / (sum(each.share for each in components) or 1)
    return [each._replace(share=each.share * factor) for each in components]


@functools.lru_cache(maxsize=16)  # policies share it
def design(scenario: Scenario, b: int) -> Mixture:
    """The mixture for a scenario: the true law alone if no way to a violation is found."""
    bounds, servers = _Bounds(scenario, b), scenario.servers
    burst_cost, bursts = bounds.bursts(0, most=60)
    slots = np.linspace(1, b, min(b, 16)).round().astype(int) * servers
    part = np.arange(0, servers, max(1, math.isqrt(servers) // 4))
    windows = np.searchsorted(bounds.windows, [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128])
    usual = min(int(bounds.demand), servers - 1)
    # Whole slots are ranked apart and first: they are all that a matching policy can lose.
    whole = [*_late_outages(bounds, slots), *_own_queues(bounds, 0, windows)]
    parts = [
        *_late_outages(bounds, np.r_[part[::4], servers * b - part[2::4]]),
        *_own_queues(bounds, part[1:], 0),
        *_own_queues(bounds, [usual // 2, usual], windows[1:]),
    ]
    no_outage = Outage(0, 0.0, 0, np.zeros(scenario.users))
    best, outages, tilted = burst_cost, [no_outage], []
    for candidates in (whole, parts, [*_with_gaps(bounds, part[1::2])]):
        candidates.sort(key=lambda candidate: candidate[0])
        best = min(best, candidates[0][0]) if candidates else best
        kind = []
        for cost, components, outage in candidates[:_MOST_OUTAGES]:
            if cost < best + _MARGIN:
                tied = [each._replace(outage=len(outages)) for each in components]
                kind += _scaled(tied, math.exp((best - cost) / 3))
                outages.append(outage)
        tilted += _scaled(kind, 0.25)
    queues = long_queues(scenario, b, _WINDOWS, best + _MARGIN)
    if burst_cost < best + 3 * _MARGIN:
        bursts = _scaled(bursts, 5)
        # Servers that idle, once or in every slot, let a smaller burst do.
        margin = (servers - bounds.demand) * (bounds.windows + b)
        for spared in (servers // 3, servers, margin // 16, margin // 6):
            cost, more = bounds.bursts(spared, most=15)
            if cost < burst_cost + _MARGIN:
                bursts += more
        tilted += _scaled(bursts, 1)
    # Queues that the outages' short windows already cover would only thin out the rest.
    queues = [each for each in queues if each.sets.shape[1] > 1 or each.window.max() > _SHORT]
    odds = np.exp([min(best - each.cost, 6) / 3 for each in queues])
    odds /= max(1, odds.sum() / 4)  # the other kinds keep a fair part
    scale = (1 - _PLAIN_SHARE) / (bool(tilted) + odds.sum() or 1)
    queues = [
        each._replace(share=each.share * odd * scale)
        for each, odd in zip(queues, odds, strict=True)
    ]
    plain = bounds.component(0, 0, _PLAIN_SHARE if tilted or queues else 1)
    longer_burst = burst_cost < best + _MARGIN and bounds.burst(0)[0][-1] < burst_cost + _MARGIN
    longer_queue = any(each.window[-1] == _WINDOWS[-1] for each in queues)
    complete = bool(tilted or queues) and not (longer_burst or longer_queue)
    return Mixture([plain, *_scaled(tilted, scale)], outages, queues, complete)
