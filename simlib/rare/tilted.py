"""Draw paths from the mixture of tilted laws, and give each its likelihood ratios."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from simlib.engine.samplers import ChainSampler, Flags, link_sampler
from simlib.kernels import bits, sampling
from simlib.kernels.backlog import Counts
from simlib.kernels.bits import Words
from simlib.kernels.simd import WIDTH
from simlib.kernels.tilted import draw_tilted
from simlib.model import Floats, Scenario
from simlib.rare.mixture import Mixture
from simlib.rare.queues import Queue

_SKEWED = 0.35  # of the fitted shares


class Arrived(NamedTuple):
    """Paths whose links are still to be drawn."""

    component: Counts
    target: Counts  # the outage's victim, or the queue's row of `sets`
    sending: Words  # paths x slots x words

    def only(self, paths: Counts) -> "Arrived":
        """Some of the paths."""
        return Arrived._make(each[paths] for each in self)


def log_sum(logs: Floats, axis: int) -> Floats:
    """scipy's logsumexp, without its overhead on many small arrays of finite numbers."""
    top = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis))


def _no_solo(values: NDArray[Any]) -> NDArray[Any]:
    """The two rows that `draw_tilted` takes, for a tilt that is the same to its end."""
    return np.array([values, np.zeros_like(values)])


class TiltedLaw:
    """Independent paths that start empty, `lead` slots before the longest window, and end at 0."""

    rng: np.random.Generator
    state: Words
    links: ChainSampler

    def __init__(self, scenario: Scenario, b: int, mixture: Mixture, lead: int) -> None:
        arrivals, channels = scenario.models("rare_violation")
        self.scenario, self.b, self.lead = scenario, b, lead
        users = scenario.users
        sending, fading = arrivals.chains(users), channels.chains(users)
        self.sending, self.fading = (np.array([*each, each.active]) for each in (sending, fading))
        self.batches, self.link_chains = arrivals.batches(users).astype(np.int64), fading
        columns = map(np.array, zip(*mixture.components, strict=True))
        self.window, self.tilt, self.log_norm, self.outage, prior = columns
        # The queues' components follow the others, queue by queue.
        self.queues = mixture.queues
        self.prior = np.concatenate([prior, *(queue.share for queue in self.queues)])
        self.firsts = np.cumsum([len(prior), *(len(queue.share) for queue in self.queues)])[:-1]
        reaches = (queue.window[-1] + queue.solo.sending for queue in self.queues)
        self.longest = int(max([self.window.max(), *reaches]))
        # One long draw serves many paths, unless links that alternate would carry their phase on.
        self.alternating = np.flatnonzero(fading.memory < -0.5)
        columns = map(np.array, zip(*mixture.outages, strict=True))
        self.link_slots, self.fade, self.own, log_norms = columns
        # The last users lose every tie, so they are made the victim more often.
        late = 1 / np.arange(users, 0, -1)
        self.log_victims = np.log(1 / users + late / late.sum())
        self.victims = softmax(log_norms + self.log_victims, axis=1).cumsum(axis=1)
        self.outage_norm = log_sum(log_norms + self.log_victims, axis=1)
        self.shares = self.prior
        self.bursts = np.flatnonzero(self.outage == 0)  # the components that leave links alone

    def seeded(self, seed: np.random.SeedSequence) -> Self:
        """A copy that can draw."""
        law, (own, chains, links) = copy.copy(self), seed.spawn(3)
        law.rng, law.state = np.random.Generator(np.random.SFC64(own)), sampling.generator(chains)
        law.links = link_sampler(self.link_chains, self.scenario.servers, links)
        return law

    @property
    def slots(self) -> int:
        """The length of a path."""
        return self.lead + self.longest + self.b + 1

    @property
    def skewed(self) -> bool:
        """Whether the weights are skewed, as they are where who gets which server matters much."""
        partial = self.link_slots[self.outage] % self.scenario.servers > 0
        grouped = (np.full(len(each.share), each.sets.shape[1] > 1) for each in self.queues)
        return bool(self.shares[np.concatenate([partial, *grouped])].sum() > _SKEWED)

    def _draw_chains(self, chains: Floats, tilts: Floats, spans: Counts, stop: int) -> Words:
        """Draw `count` tilted chains in each path, as paths x slots x words."""
        _, paths, count = tilts.shape
        out = np.zeros((paths, self.slots, bits.words(count)), np.uint64)
        chains = np.broadcast_to(chains, (3, paths, count)).copy()
        room = np.empty((self.slots, 2)), np.empty(WIDTH, np.uint64)
        draw_tilted(self.state, chains, np.exp(tilts), spans, stop, *room, out)
        return out

    def _tilt_links(
        self, links: Words, paths: Counts, users: Counts, fade: Floats, link_slots: Counts
    ) -> None:
        """Draw one user's links afresh in each of some paths, tilted over the last link-slots.

        `fade` and `link_slots` have a row for the whole tilt and a row for its solo end.
        """
        fades = -fade[:, :, None].repeat(self.scenario.servers, axis=2)
        rows = self._draw_chains(self.fading[:, users, None], fades, link_slots, self.slots - 1)
        for word in range(rows.shape[2]):
            links[paths, :, users * rows.shape[2] + word] = rows[:, :, word]

    def _tilt_set(
        self, links: Words, paths: Counts, sets: Counts, queue: Queue, at: Counts
    ) -> None:
        """Tilt the links of each path's set of users, as the queue's component `at` says."""
        servers, solo = self.scenario.servers, queue.solo
        span = queue.window[at] + solo.sending + self.b
        link_slots = servers * np.array([span, np.full(len(at), solo.fading)])
        fades = np.array([queue.fade[at] * (not queue.joint), np.zeros(len(at))])
        for users in [] if queue.joint else sets.T[:-1]:
            self._tilt_links(links, paths, users, fades, link_slots)
        fades[1] = solo.tilt
        self._tilt_links(links, paths, sets[:, -1], fades, link_slots)
        if not queue.joint:
            return
        # Cutting servers off from the whole set at random leaves the rest of the law as it is.
        missed, width = np.prod(1 - self.fading[2, sets[0]]), bits.words(servers)
        spared = 1 / (1 + missed * np.expm1(queue.fade[at]))
        ago = np.arange(span.max(), solo.fading, -1)
        cut = self.rng.random((len(at), len(ago), servers)) >= spared[:, None, None]
        cut &= (ago <= span[:, None])[:, :, None]
        kept = ~bits.pack(cut)
        for user, word in itertools.product(sets[0], range(width)):
            links[paths, -span.max() - 1 : -solo.fading - 1, user * width + word] &= kept[..., word]

    def _outages(self, drawn: Counts) -> tuple[Counts, Counts]:
        """The paths that have an outage, and their outages."""
        outage = self.outage[np.where(drawn < len(self.window), drawn, 0)]
        return np.flatnonzero(outage), outage[outage > 0]

    def _queued(self, drawn: Counts) -> Iterator[tuple[Queue, Counts, Counts]]:
        """Each queue that some paths follow: it, those paths, and their components within it."""
        for queue, first in zip(self.queues, self.firsts, strict=True):
            own = np.flatnonzero((first <= drawn) & (drawn < first + len(queue.share)))
            if own.size:
                yield queue, own, drawn[own] - first

    def draw_arrivals(self, paths: int) -> Arrived:
        """Each path's component, and who sends."""
        users, target = self.scenario.users, np.zeros(paths, np.int64)
        drawn = self.rng.choice(len(self.shares), paths, p=self.shares)
        chosen = np.where(drawn < len(self.window), drawn, 0)  # a queue starts from the true law
        in_outage, outage = self._outages(drawn)
        uniform = self.rng.random((len(in_outage), 1))
        target[in_outage] = (self.victims[outage, :-1] < uniform).sum(axis=1)
        tilts = _no_solo(self.tilt[chosen, None].repeat(users, axis=1))
        tilts[0, in_outage, target[in_outage]] += self.fade[outage] * (self.own[outage] > 0)
        windows = _no_solo(self.window[chosen])
        for queue, own, at in self._queued(drawn):
            target[own] = self.rng.integers(len(queue.sets), size=len(own))
            sets = queue.sets[target[own]]
            tilts[0, own[:, None], sets] = queue.tilt[at, None]
            tilts[1, own, sets[:, -1]] = queue.solo.tilt
            windows[0, own] = queue.window[at]
            windows[:, own] += queue.solo.sending
        tilts *= self.batches
        stop = self.slots - 1 - self.b
        sending = self._draw_chains(self.sending[:, None], tilts, windows * users, stop)
        return Arrived(drawn, target, sending)

    def draw_links(self, arrived: Arrived) -> Words:
        """The paths' links, as paths x slots x words. Valid until the next call."""
        drawn, target, _ = arrived
        paths = len(drawn)
        links = self.links.draw(paths * self.slots).reshape(paths, self.slots, -1)
        for user in self.alternating:
            none = np.zeros((2, paths), np.int64)
            self._tilt_links(links, np.arange(paths), none[0] + user, np.zeros((2, paths)), none)
        for queue, own, at in self._queued(drawn):
            self._tilt_set(links, own, queue.sets[target[own]], queue, at)
        in_outage, outage = self._outages(drawn)
        if in_outage.size:
            fades, link_slots = _no_solo(self.fade[outage]), _no_solo(self.link_slots[outage])
            self._tilt_links(links, in_outage, target[in_outage], fades, link_slots)
        return links

    def _links_on(self, links: Words, hits: Counts) -> Counts:
        """hits x outages x users: the links that are ON within each outage's link-slots."""
        users, servers = self.scenario.users, self.scenario.servers
        slots, longer = np.divmod(self.link_slots, servers)
        width, reach = bits.words(servers), int(slots.max()) + 1
        rows = links[hits, -reach - 1 : -1, : users * width][:, ::-1]
        rows = np.moveaxis(rows.reshape(len(hits), reach, users, width), 3, 0).copy()
        each = np.bitwise_count(rows).sum(axis=0, dtype=np.int64)
        tails = bits.pack(np.arange(servers) >= servers - longer[:, None]).T[:, None, :, None]
        part = np.bitwise_count(rows[:, :, slots] & tails).sum(axis=0, dtype=np.int64)
        return np.asarray((each.cumsum(axis=1) - each)[:, slots] + part)

    def _totals(self, queue: Queue, recent: Flags, links: Words, hits: Counts) -> list[Counts]:
        """Running totals back in time, each hits x slots x sets and starting from 0: the packets
        and the links of the set, and those of its last user."""
        width = bits.words(self.scenario.servers)
        sent = recent[:, :, queue.sets] * self.batches[queue.sets]
        rows = links[hits, self.lead : -1][:, ::-1]
        rows = rows[:, :, queue.sets[:, :, None] * width + np.arange(width)]
        each = np.bitwise_count(rows).sum(axis=4, dtype=np.int64)
        carried = each.sum(axis=3)
        if queue.joint:
            carried = np.bitwise_count(np.bitwise_or.reduce(rows, axis=3)).sum(3, np.int64)
        counts = sent.sum(axis=3), carried, sent[..., -1], each[..., -1]
        return [np.pad(count.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)]) for count in counts]

    def _queue_ratios(self, recent: Flags, links: Words, hits: Counts) -> Iterator[Floats]:
        """For each queue, as `log_ratios`, from who sent in each slot, the latest first."""
        totals: dict[int, list[Counts]] = {}  # queues that differ in their solos share the sets
        for queue in self.queues:
            if id(queue.sets) not in totals:
                totals[id(queue.sets)] = self._totals(queue, recent, links, hits)
            sent, carried, own, own_links = totals[id(queue.sets)]
            (sending, fading, tilt), start = queue.solo, queue.window + queue.solo.sending
            logs = queue.tilt[:, None] * (sent[:, start] - sent[:, [sending]])
            logs -= queue.fade[:, None] * (carried[:, start + self.b] - carried[:, [fading]])
            logs += tilt * (own[:, [sending]] - own_links[:, [fading]])
            yield log_sum(logs, axis=2) - np.log(len(queue.sets)) - queue.log_norm

    def _burst_ratios(self, sending: Words) -> Floats:
        """paths x components: what the tilt of all arrivals adds to the log likelihood."""
        recent = sending[:, self.lead : -self.b - 1][:, ::-1][:, : self.window.max()]
        packets = np.zeros(recent.shape[:2], np.int64)
        for place in range(int(self.batches.max()).bit_length()):
            if (members := bits.pack((self.batches >> place) & 1 > 0)).any():
                packets += np.bitwise_count(recent & members).sum(axis=2, dtype=np.int64) << place
        arrived = np.pad(packets.cumsum(axis=1), [(0, 0), (1, 0)])
        return np.asarray(self.tilt * arrived[:, self.window] - self.log_norm)

    def log_ceiling(self, sending: Words) -> Floats:
        """The most that each path can weigh, whatever its links."""
        ratios = self._burst_ratios(sending)[:, self.bursts]
        return -log_sum(ratios + np.log(self.shares[self.bursts]), axis=1)

    def log_ratios(self, sending: Words, links: Words, hits: Counts) -> Floats:
        """hits x components: the log likelihood of each component against the true law."""
        reach = max(self.own.max(), 1)
        rows = sending[hits, self.lead : -self.b - 1][:, ::-1]
        recent = bits.unpack(rows if self.queues else rows[:, :reach], len(self.batches))
        own = recent[:, :reach].cumsum(axis=1)[:, self.own - 1] * self.batches
        surplus = own * (self.own[:, None] > 0) - self._links_on(links, hits)
        faded = log_sum(self.fade[:, None] * surplus + self.log_victims, axis=2) - self.outage_norm
        ratios = self._burst_ratios(sending[hits]) + faded[:, self.outage]
        return np.hstack([ratios, *self._queue_ratios(recent, links, hits)])
