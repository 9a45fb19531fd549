"""Run a policy on paths drawn from the mixture, and weight those that end in a violation."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from simlib import limits
from simlib.engine.downlink import Downlink, Tick
from simlib.engine.samplers import ArrivalSampler, Flags, link_sampler
from simlib.engine.sources import block_slots
from simlib.kernels import bits
from simlib.kernels.backlog import NOW, Counts
from simlib.kernels.bits import Words
from simlib.kernels.serve import Block
from simlib.kernels.tilted import draw_tilted
from simlib.model import Floats, Scenario
from simlib.policies import Policy
from simlib.rare.mixture import Mixture
from simlib.rare.queues import Queue

_CONTESTED = 0.35  # of the fitted shares
PRIOR_SHARE = 0.25  # kept however well the fitted shares seem to do


def _log_sum(logs: Floats, axis: int) -> Floats:
    """scipy's logsumexp, without its overhead on many small arrays of finite numbers."""
    top = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis))


def _no_solo(values: NDArray[Any]) -> NDArray[Any]:
    """The two rows that `draw_tilted` takes, for a tilt that is the same to its end."""
    return np.array([values, np.zeros_like(values)])


class TiltedPaths:
    """Independent paths that start empty, `lead` slots before the longest window, and end at 0."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        b: int,
        mixture: Mixture,
        lead: int,
        seed: int,
        tick: Tick,
    ) -> None:
        arrivals, channels = scenario.models("rare_violation")
        self.scenario, self.b, self.lead, self.tick = scenario, b, lead, tick
        users, servers = scenario.users, scenario.servers
        own, links = np.random.SeedSequence(seed, spawn_key=(2, users, servers, b)).spawn(2)
        self.rng = np.random.Generator(np.random.SFC64(own))
        sending, fading = arrivals.chains(users), channels.chains(users)
        self.sending, self.fading = (np.array([*each, each.active]) for each in (sending, fading))
        self.arrivals = ArrivalSampler(sending, arrivals.batches(users), own)
        self.links = link_sampler(fading, servers, links)
        self.downlinks = (
            Downlink(policy, scenario, tick, (seed, 2, b, turn)) for turn in itertools.count()
        )
        self.downlink = next(self.downlinks)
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
        self.cells, self.fade, self.own, log_norms = map(
            np.array, zip(*mixture.outages, strict=True)
        )
        # The last users lose every tie, so they are made the victim more often.
        late = 1 / np.arange(users, 0, -1)
        self.log_victims = np.log(1 / users + late / late.sum())
        self.victims = softmax(log_norms + self.log_victims, axis=1).cumsum(axis=1)
        self.outage_norm = _log_sum(log_norms + self.log_victims, axis=1)
        self.shares = self.prior
        self.log_credit = np.full(len(self.prior), -np.inf)

    @property
    def slots(self) -> int:
        """The length of a path."""
        return self.lead + self.longest + self.b + 1

    @property
    def contested(self) -> bool:
        """Whether violations rest much on who gets which server, which no tilt follows closely."""
        partial = self.cells[self.outage] % self.scenario.servers > 0
        grouped = (np.full(len(each.share), each.sets.shape[1] > 1) for each in self.queues)
        return bool(self.shares[np.concatenate([partial, *grouped])].sum() > _CONTESTED)

    def _chains(self, chains: Floats, tilts: Floats, spans: Counts, stop: int) -> Words:
        _, paths, lanes = tilts.shape
        out = np.zeros((paths, self.slots, bits.words(lanes)), np.uint64)
        chains = np.broadcast_to(chains, (3, paths, lanes)).copy()
        uniforms = self.rng.random((paths, lanes, self.slots))
        draw_tilted(uniforms, chains, np.exp(tilts), spans, stop, np.empty((self.slots, 2)), out)
        return out

    def _fade(
        self, links: Words, paths: Counts, users: Counts, fade: Floats, cells: Counts
    ) -> None:
        """Draw one user's links afresh in each of some paths, tilted over their last cells.

        `fade` and `cells` have a row for the whole tilt and a row for its solo end.
        """
        fades = -fade[:, :, None].repeat(self.scenario.servers, axis=2)
        rows = self._chains(self.fading[:, users, None], fades, cells, self.slots - 1)
        for word in range(rows.shape[2]):
            links[paths, :, users * rows.shape[2] + word] = rows[:, :, word]

    def _starve(self, links: Words, paths: Counts, sets: Counts, queue: Queue, at: Counts) -> None:
        """Tilt the links of each path's set of users, as the queue's component `at` says."""
        servers, solo = self.scenario.servers, queue.solo
        span = queue.window[at] + solo.sending + self.b
        cells = servers * np.array([span, np.full(len(at), solo.fading)])
        fades = np.array([queue.fade[at] * (not queue.joint), np.zeros(len(at))])
        for users in [] if queue.joint else sets.T[:-1]:
            self._fade(links, paths, users, fades, cells)
        fades[1] = solo.tilt
        self._fade(links, paths, sets[:, -1], fades, cells)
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

    def _draw(self, paths: int) -> tuple[Words, Words]:
        """Who sends and the links, each as paths x slots x words."""
        users, last = self.scenario.users, self.slots - 1
        drawn = self.rng.choice(len(self.shares), paths, p=self.shares)
        chosen = np.where(drawn < len(self.window), drawn, 0)
        struck = np.flatnonzero(self.outage[chosen])
        outage = self.outage[chosen[struck]]
        victims = (self.victims[outage, :-1] < self.rng.random((len(struck), 1))).sum(axis=1)
        tilts = _no_solo(self.tilt[chosen, None].repeat(users, axis=1))
        tilts[0, struck, victims] += self.fade[outage] * (self.own[outage] > 0)
        windows = _no_solo(self.window[chosen])
        links = self.links.draw(paths * self.slots).reshape(paths, self.slots, -1)
        for user in self.alternating:
            none = np.zeros((2, paths), np.int64)
            self._fade(links, np.arange(paths), none[0] + user, np.zeros((2, paths)), none)
        for queue, first in zip(self.queues, self.firsts, strict=True):
            own = np.flatnonzero((first <= drawn) & (drawn < first + len(queue.share)))
            if own.size:
                at, sets = drawn[own] - first, self.rng.choice(queue.sets, len(own))
                tilts[0, own[:, None], sets] = queue.tilt[at, None]
                tilts[1, own, sets[:, -1]] = queue.solo.tilt
                windows[0, own] = queue.window[at]
                windows[:, own] += queue.solo.sending
                self._starve(links, own, sets, queue, at)
        tilts *= self.arrivals.batches
        sending = self._chains(self.sending[:, None], tilts, windows * users, last - self.b)
        fades, cells = _no_solo(self.fade[outage]), _no_solo(self.cells[outage])
        self._fade(links, struck, victims, fades, cells)
        return sending, links

    def _violated(self, sending: Words, links: Words) -> Counts:
        rows = len(sending) * self.slots
        block = Block(*self.arrivals.list(sending.reshape(rows, -1)), links.reshape(rows, -1))
        if self.downlink.backlog.marks[NOW] + rows > limits.PATH_SLOTS:
            self.downlink = next(self.downlinks)
        max_delay = self.downlink.run(block, period=self.slots)[0]
        return np.flatnonzero(max_delay[self.slots - 1 :: self.slots] > self.b)

    def _links_on(self, links: Words, hits: Counts) -> Counts:
        """hits x outages x users: the links that are ON within each outage's cells."""
        users, servers = self.scenario.users, self.scenario.servers
        slots, longer = np.divmod(self.cells, servers)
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
        sent = recent[:, :, queue.sets] * self.arrivals.batches[queue.sets]
        rows = links[hits, self.lead : -1][:, ::-1]
        rows = rows[:, :, queue.sets[:, :, None] * width + np.arange(width)]
        each = np.bitwise_count(rows).sum(axis=4, dtype=np.int64)
        carried = each.sum(axis=3)
        if queue.joint:
            carried = np.bitwise_count(np.bitwise_or.reduce(rows, axis=3)).sum(3, np.int64)
        counts = sent.sum(axis=3), carried, sent[..., -1], each[..., -1]
        return [np.pad(count.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)]) for count in counts]

    def _queue_ratios(self, recent: Flags, links: Words, hits: Counts) -> Iterator[Floats]:
        """For each queue, as `_log_ratios`, from who sent in each slot, the latest first."""
        totals: dict[int, list[Counts]] = {}  # queues that differ in their solos share the sets
        for queue in self.queues:
            if id(queue.sets) not in totals:
                totals[id(queue.sets)] = self._totals(queue, recent, links, hits)
            sent, carried, own, own_links = totals[id(queue.sets)]
            (sending, fading, tilt), start = queue.solo, queue.window + queue.solo.sending
            logs = queue.tilt[:, None] * (sent[:, start] - sent[:, [sending]])
            logs -= queue.fade[:, None] * (carried[:, start + self.b] - carried[:, [fading]])
            logs += tilt * (own[:, [sending]] - own_links[:, [fading]])
            yield _log_sum(logs, axis=2) - np.log(len(queue.sets)) - queue.log_norm

    def _log_ratios(self, sending: Words, links: Words, hits: Counts) -> Floats:
        """hits x components: the log likelihood of each component against the true law."""
        batches = self.arrivals.batches
        recent = bits.unpack(sending[hits, self.lead : -self.b - 1][:, ::-1], len(batches))
        arrived = np.einsum("ptu,u->pt", recent, batches).cumsum(axis=1)
        ratios = self.tilt * arrived[:, self.window - 1] - self.log_norm
        own = recent[:, : max(self.own.max(), 1)].cumsum(axis=1)[:, self.own - 1] * batches
        surplus = own * (self.own[:, None] > 0) - self._links_on(links, hits)
        faded = _log_sum(self.fade[:, None] * surplus + self.log_victims, axis=2) - self.outage_norm
        return np.hstack([ratios + faded[:, self.outage], *self._queue_ratios(recent, links, hits)])

    def run(self, paths: int, check_lead: bool = False) -> tuple[Floats, Floats]:
        """The log weights of the violating paths; with `check_lead`, also of those that no longer
        violate when the first half of the lead-in has no arrivals."""
        most = max(1, 8 * block_slots(self.scenario) // self.slots)
        weights, fragile = [np.empty(0)], [np.empty(0)]
        for done in range(0, paths, most):
            self.tick(0)
            sending, links = self._draw(min(most, paths - done))
            hits = self._violated(sending, links)
            if not hits.size:
                continue
            ratios = self._log_ratios(sending, links, hits) + np.log(self.shares)
            log_weights = -_log_sum(ratios, axis=1)
            weights.append(log_weights)
            credit = _log_sum(ratios + 2 * log_weights[:, None], axis=0)
            self.log_credit = np.logaddexp(self.log_credit, credit)
            if check_lead:
                sending[:, : self.lead // 2] = 0
                again = self._violated(sending[hits], links[hits])
                fragile.append(np.delete(log_weights, again))
        return np.concatenate(weights), np.concatenate(fragile)

    def adapt(self) -> None:
        """Favour the components that explain most of the estimate so far."""
        if np.isfinite(self.log_credit.max()):
            fitted = softmax(self.log_credit / 1.5)  # flattened: the heaviest paths are the rarest
            self.shares = PRIOR_SHARE * self.prior + (1 - PRIOR_SHARE) * fitted
