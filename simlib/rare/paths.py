"""Run a policy on tilted paths, and weight those that end in a violation.

Most paths add nothing: their burst is far larger than it need be, so they weigh next to nothing,
or far too small to violate. Their arrivals show this, and cost little beside their links and
their service. So only some of them go on, and count for the rest (Russian roulette).

Light paths are thinned below the weight under which 30% of the estimate so far lies. Bursts smaller
than any that has violated are thinned to no less than one in twenty, and outages and queues to no
less than one in five while they explain under 1% of the estimate. This is unbiased for any policy.

The interval is Student's on a log scale. Where much rests on who gets which server (groups, or
outages that begin within a slot), the weights are skewed and a sample usually misses the heaviest.
There the upper side is stretched by 1.4, a factor chosen on two-user systems with exact answers.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from simlib.basics import limits
from simlib.engine.downlink import Downlink, Tick
from simlib.engine.samplers import Flags, SenderList
from simlib.engine.sources import block_slots
from simlib.kernels.backlog import NOW, Counts
from simlib.kernels.bits import Words, words
from simlib.kernels.steps import Block
from simlib.model import Floats
from simlib.policies import Policy
from simlib.rare.tilted import Arrived, TiltedLaw, log_sum
from simlib.sweeps.workers import Task

PRIOR_SHARE = 0.25  # kept however well the fitted shares seem to do
_LIGHT_SHARE = 0.3  # of the estimate lies under the weight where thinning starts: 9% more variance
_LEAST_KEPT = 0.05  # of the bursts that seem too small, in case a policy violates on them after all
_CHUNK_WORDS = 2 * 10**6  # of links, in the smallest chunk: enough to hide its set-up


def power_of_two(most: int) -> int:
    """The largest power of two that is at most `most`, and at least 1."""
    return 1 << (max(most, 1).bit_length() - 1)


class Roulette(NamedTuple):
    """The log ceilings between which every burst goes on, and the log chance for other paths.

    A path's ceiling is the most that it can weigh, given its arrivals.
    """

    light: float = -math.inf
    heavy: float = math.inf
    others: float = 0.0

    def log_kept(self, ceiling: Floats, burst: Flags) -> Floats:
        """Each path's log chance of going on. Only a `burst` depends on its arrivals alone."""
        small = np.clip(self.heavy - ceiling, math.log(_LEAST_KEPT), 0)
        return np.asarray(np.minimum(ceiling - self.light, 0) + np.where(burst, small, self.others))


class Chunk(NamedTuple):
    """What some paths showed."""

    weights: Floats  # logs, of the violating paths
    lead_weights: Floats  # of those that violate only with the lead-in's first half
    explained: Floats  # per component: the log of its part of the weights
    heaviest: float  # the largest log ceiling of a burst that violated


def _survivors(
    law: TiltedLaw, roulette: Roulette, paths: int
) -> Iterator[tuple[Arrived, Floats, Floats]]:
    """The paths that go on, a block's worth at a time: each with its log chance of that, and its
    log ceiling if it is a burst."""
    most = max(1, 8 * block_slots(law.scenario) // law.slots)
    for done in range(0, paths, 16 * most):
        arrived = law.draw_arrivals(min(16 * most, paths - done))
        ceiling = law.log_ceiling(arrived.sending)
        burst = np.isin(arrived.component, law.bursts[1:])
        chance = roulette.log_kept(ceiling, burst)
        kept = np.flatnonzero(law.rng.random(len(chance)) < np.exp(chance))
        for part in np.split(kept, range(most, len(kept), most)) if kept.size else []:
            yield arrived.only(part), chance[part], np.where(burst, ceiling, -np.inf)[part]


def _chunk(
    law: TiltedLaw,
    roulette: Roulette,
    stream: tuple[int, int],
    paths: int,
    check_lead: bool,
    policies: list[Policy],
    tick: Tick,
) -> list[Chunk]:
    scenario, slots, (seed, number) = law.scenario, law.slots, stream
    key = 2, scenario.users, scenario.servers, law.b, number
    law, senders = law.seeded(np.random.SeedSequence(seed, spawn_key=key)), SenderList(law.batches)
    downlinks = (Downlink(policies[0], scenario, tick, (seed, *key, k)) for k in itertools.count())
    downlink = next(downlinks)

    def violated(sending: Words, links: Words) -> Counts:
        nonlocal downlink
        rows = len(sending) * slots
        block = Block(*senders.list(sending.reshape(rows, -1)), links.reshape(rows, -1))
        if downlink.backlog.marks[NOW] + rows > limits.PATH_SLOTS:
            downlink = next(downlinks)
        max_delay = downlink.run(block, period=slots)[0]
        tick(rows)
        return np.flatnonzero(max_delay[slots - 1 :: slots] > law.b)

    weights, lead_weights = [np.empty(0)], [np.empty(0)]
    explained, heaviest = np.full(len(law.shares), -np.inf), -math.inf
    for arrived, chance, ceiling in _survivors(law, roulette, paths):
        sending, links = arrived.sending, law.draw_links(arrived)
        hits = violated(sending, links)
        if not hits.size:
            continue
        ratios = law.log_ratios(sending, links, hits) + np.log(law.shares)
        whole = log_sum(ratios, axis=1)
        weights.append(-whole - chance[hits])
        explained = np.logaddexp(
            explained, log_sum(ratios + (weights[-1] - whole)[:, None], axis=0)
        )
        heaviest = max(heaviest, float(ceiling[hits].max()))
        if check_lead:
            sending[:, : law.lead // 2] = 0
            lead_weights.append(np.delete(weights[-1], violated(sending[hits], links[hits])))
    return [Chunk(np.concatenate(weights), np.concatenate(lead_weights), explained, heaviest)]


class TiltedPaths:
    """Rounds of paths, each drawn by what the earlier ones showed.

    A round is cut into chunks by its size alone, so `run_round` may run them anywhere.
    """

    def __init__(
        self,
        law: TiltedLaw,
        policy: Policy,
        seed: int,
        run_round: Callable[[list[Task]], list[Chunk]],
    ) -> None:
        self.law, self.policy, self.run_round = law, policy, run_round
        self.streams = zip(itertools.repeat(seed), itertools.count())
        self.roulette, self.seen = Roulette(), list[Chunk]()

    def run(self, paths: int, check_lead: bool = False) -> tuple[Floats, Floats]:
        """The `weights` of so many more paths and, with `check_lead`, their `lead_weights`."""
        law = copy.copy(self.law)
        row = 16 + law.scenario.users * words(law.scenario.servers)
        work = paths * law.slots * row * (300 if self.policy.in_python else 1)
        # A longer round has both more chunks and longer ones, and a power of two shares out evenly.
        count = min(power_of_two(math.isqrt(work // _CHUNK_WORDS)), 256, paths)
        sizes = np.diff(np.arange(count + 1) * paths // count).tolist()
        jobs = (
            functools.partial(_chunk, law, self.roulette, next(self.streams), size, check_lead)
            for size in sizes
        )
        chunks = self.run_round([Task(job, [self.policy], sizes[0] * law.slots) for job in jobs])
        self.seen += chunks
        self._adapt()
        weights, lead_weights, *_ = zip(*chunks, strict=True)
        return np.concatenate(weights), np.concatenate(lead_weights)

    def _adapt(self) -> None:
        """Favour the components and the paths that explain most of the estimate so far."""
        weights, _, by_chunk, heaviest = zip(*self.seen, strict=True)
        logs = np.sort(np.concatenate(weights))
        if not logs.size:
            return
        # Flattened, because the heaviest paths are the rarest.
        explained = np.logaddexp.reduce(by_chunk, axis=0)
        self.law.shares = PRIOR_SHARE * self.law.prior + (1 - PRIOR_SHARE) * softmax(
            explained / 1.5
        )
        shares, self.roulette = softmax(logs), Roulette()
        if shares @ shares < 1 / 4:  # four effective samples
            light = logs[np.searchsorted(shares.cumsum(), _LIGHT_SHARE)]
            # Outages and queues are all kept once they explain 1% of the estimate.
            others = 10 * math.sqrt(np.delete(softmax(explained), self.law.bursts[1:]).sum())
            kept = math.log(min(max(others, 4 * _LEAST_KEPT), 1))
            self.roulette = Roulette(light, max(*heaviest, logs[-1]) + 1, kept)
