"""Run a policy on paths drawn from the mixture, and weight those that end in a violation."""

import functools

import numpy as np
from scipy.special import softmax

from simlib import limits
from simlib.engine.downlink import Downlink, Tick
from simlib.engine.samplers import ArrivalSampler, link_sampler
from simlib.engine.sources import block_slots
from simlib.kernels import bits
from simlib.kernels.backlog import NOW, Counts
from simlib.kernels.bits import Words
from simlib.kernels.serve import Block
from simlib.kernels.tilted import draw_tilted
from simlib.model import Floats, Scenario
from simlib.policies import Policy
from simlib.rare.mixture import Mixture

PRIOR_SHARE = 0.25  # kept however well the fitted shares seem to do


def _log_sum(logs: Floats, axis: int) -> Floats:
    """scipy's logsumexp, without its overhead on many small arrays of finite numbers."""
    top = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis))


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
        self.new_downlink = functools.partial(Downlink, policy, users, servers, tick)
        self.downlink = self.new_downlink()
        columns = map(np.array, zip(*mixture.components, strict=True))
        self.window, self.tilt, self.log_norm, self.outage, self.prior = columns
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
        return self.lead + int(self.window.max()) + self.b + 1

    def _chains(self, chains: Floats, tilts: Floats, spans: Counts, stop: int) -> Words:
        paths, lanes = tilts.shape
        out = np.zeros((paths, self.slots, bits.words(lanes)), np.uint64)
        chains = np.broadcast_to(chains, (3, paths, lanes)).copy()
        uniforms = self.rng.random((paths, lanes, self.slots))
        draw_tilted(uniforms, chains, np.exp(tilts), spans, stop, np.empty((self.slots, 2)), out)
        return out

    def _draw(self, paths: int) -> tuple[Words, Words]:
        """Who sends and the links, each as paths x slots x words."""
        users, servers, last = self.scenario.users, self.scenario.servers, self.slots - 1
        chosen = self.rng.choice(len(self.shares), paths, p=self.shares)
        struck = np.flatnonzero(self.outage[chosen])
        outage = self.outage[chosen[struck]]
        victims = (self.victims[outage, :-1] < self.rng.random((len(struck), 1))).sum(axis=1)
        tilts = self.tilt[chosen, None].repeat(users, axis=1)
        tilts[struck, victims] += self.fade[outage] * (self.own[outage] > 0)
        tilts *= self.arrivals.batches
        spans = self.window[chosen] * users
        sending = self._chains(self.sending[:, None], tilts, spans, last - self.b)
        links = self.links.draw(paths * self.slots).reshape(paths, self.slots, -1)
        fades = -self.fade[outage, None].repeat(servers, axis=1)
        rows = self._chains(self.fading[:, victims, None], fades, self.cells[outage], last)
        for word in range(rows.shape[2]):
            links[struck, :, victims * rows.shape[2] + word] = rows[:, :, word]
        return sending, links

    def _violated(self, sending: Words, links: Words) -> Counts:
        rows = len(sending) * self.slots
        block = Block(*self.arrivals.list(sending.reshape(rows, -1)), links.reshape(rows, -1))
        if self.downlink.backlog.marks[NOW] + rows > limits.PATH_SLOTS:
            self.downlink = self.new_downlink()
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

    def _log_ratios(self, sending: Words, links: Words, hits: Counts) -> Floats:
        """hits x components: the log likelihood of each component against the true law."""
        batches = self.arrivals.batches
        recent = bits.unpack(sending[hits, self.lead : -self.b - 1][:, ::-1], len(batches))
        arrived = np.einsum("ptu,u->pt", recent, batches).cumsum(axis=1)
        ratios = self.tilt * arrived[:, self.window - 1] - self.log_norm
        own = recent[:, : max(self.own.max(), 1)].cumsum(axis=1)[:, self.own - 1] * batches
        surplus = own * (self.own[:, None] > 0) - self._links_on(links, hits)
        faded = _log_sum(self.fade[:, None] * surplus + self.log_victims, axis=2) - self.outage_norm
        return np.asarray(ratios + faded[:, self.outage])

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
