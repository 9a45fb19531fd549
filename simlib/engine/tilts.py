"""Lay a scenario's laws out for the walkers' sampler, with their tilted versions."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, special

from simlib.engine.multistate_samplers import alias_row, rate_tables
from simlib.engine.phases import framed_laws
from simlib.kernels import sampling
from simlib.kernels.inputs import ARRIVAL_TILTS, LINK_TILTS, Inputs, Tables
from simlib.kernels.multistate import CELL_BITS
from simlib.kernels.simd import WIDTH
from simlib.model import Floats, FrameLaw, Law, Laws, Scenario

_STEEPEST = 40  # nats between neighbouring values; no tilt needs more to reach the extreme one


def _tilted(law: Law, tilt: float) -> tuple[Floats, Floats]:
    """The logarithm of each tilted transition's chance, and of each row's divisor."""
    with np.errstate(divide="ignore"):
        raised = np.log(law.transition) + tilt * law.values
    log_norms = special.logsumexp(raised, axis=1)
    return raised - log_norms[:, None], log_norms


def _entropy(law: Law, tilt: float) -> float:
    """The relative entropy of one tilted step, from a state drawn by the stationary law."""
    log_chances, log_norms = _tilted(law, tilt)
    by_row = tilt * (np.exp(log_chances) @ law.values) - log_norms
    return float(law.shares @ by_row if len(by_row) > 1 else by_row[0])


def _tilts(laws: Sequence[tuple[Law, float]], targets: Sequence[float], sign: int) -> Floats:
    """For each target, the tilt at which so many steps of each law have that relative entropy.

    Where none reaches the target, it is the tilt that comes within 5% of the most."""
    gap = min(np.diff(np.unique(law.values)).min(initial=math.inf) for law, _ in laws)

    def beyond(size: float, target: float) -> float:
        return sum(count * _entropy(law, sign * size) for law, count in laws) - target

    steepest = _STEEPEST / gap
    most = 0.95 * beyond(steepest, 0)
    sizes = [
        optimize.brentq(beyond, 0, steepest, (min(target, most),), rtol=1e-3) if most > 1e-6 else 0
        for target in targets[1:]
    ]
    return sign * np.array([0.0, *sizes])


def _tables(laws: Laws, tilts: Floats) -> Tables:
    distinct, kind = laws
    width = 1 << (max(len(law.values) for law in distinct) - 1).bit_length()
    rows, levels = max(len(law.transition) for law in distinct), tilts.shape[1]
    values = np.zeros((len(distinct), width), np.int64)
    cuts = np.zeros((len(distinct), levels, rows, width), np.uint64)
    outcomes = np.tile(np.arange(width, dtype=np.uint16).repeat(2), (*cuts.shape[:3], 1))
    log_norms = np.zeros((len(distinct), rows, levels))
    for place, law in enumerate(distinct):
        values[place, : len(law.values)] = law.values
        for level, tilt in enumerate(tilts[place]):
            log_chances, log_norms[place, : len(law.transition), level] = _tilted(law, tilt)
            for row, chances in enumerate(np.exp(log_chances)):
                mass, outcomes[place, level, row, 1::2] = alias_row(chances, width)
                cuts[place, level, row] = np.clip(mass, 0, 1) * 2.0 ** (64 - CELL_BITS)
    remembers = np.array([len(law.transition) > 1 for law in distinct], np.int64)
    return Tables(kind.astype(np.int64), remembers, values, cuts, outcomes, tilts, log_norms)


def _shortened(law: Law) -> Law:
    """A law whose rows are all alike, as one that is drawn afresh in each slot."""
    alike = (law.transition == law.transition[0]).all()
    return Law(law.values, law.transition[:1]) if alike else law


@functools.lru_cache(maxsize=32)
def batch_laws(scenario: Scenario) -> Laws:
    """What each user's batches follow: for frames, the law of a frame's size."""
    laws, kind = framed_laws(scenario)
    return [law.sizes if isinstance(law, FrameLaw) else _shortened(law) for law in laws], kind


@functools.lru_cache(maxsize=32)
def link_laws(scenario: Scenario) -> Laws:
    """What each user's links follow."""
    return list(map(_shortened, scenario.link_laws[0])), scenario.link_laws[1]


def frame_timing(scenario: Scenario) -> Floats:
    """Each user's period and jitter, which are 0 if it sends no frames."""
    laws, kind = framed_laws(scenario)
    timing = [(law.period, law.jitter) if isinstance(law, FrameLaw) else (0, 0) for law in laws]
    return np.array(timing, float)[kind].T.copy()


@functools.lru_cache(maxsize=8)
def _all_tables(scenario: Scenario) -> tuple[Tables, Tables, Any]:
    arrivals, links = batch_laws(scenario), link_laws(scenario)
    counts = np.bincount(arrivals[1], minlength=len(arrivals[0])).tolist()
    up = _tilts(list(zip(arrivals[0], counts, strict=True)), ARRIVAL_TILTS, 1)
    down = [_tilts([(law, scenario.servers)], LINK_TILTS, -1) for law in links[0]]
    # Only the first row of a law with memory gets here, and it is never drawn from.
    tilted = [
        Law(law.values, np.exp(_tilted(law, tilt)[0][:1]))
        for law, tilts in zip(links[0], down, strict=True)
        for tilt in tilts
    ]
    arrival_tables = _tables(arrivals, np.tile(up, (len(counts), 1)))
    return arrival_tables, _tables(links, np.array(down)), rate_tables(tilted)


def new_inputs(scenario: Scenario, seed: np.random.SeedSequence) -> Inputs:
    """The sampler of one replica."""
    users, servers = scenario.users, scenario.servers
    period, jitter = frame_timing(scenario)
    arrivals, links, without_memory = _all_tables(scenario)
    return Inputs(
        arrivals,
        links,
        servers=servers,
        link_memory=bool(links.remembers.any()),
        rate_tables=without_memory,
        fixed_links=all(law.noise == 0 for law in scenario.link_laws[0]),
        period=period,
        jitter=jitter,
        generator=sampling.generator(seed),
        words=np.zeros(512 * math.ceil(servers / 64), np.uint64),
        unused=np.zeros(1, np.int64),
        candidates=np.zeros(users, np.int64),
        tilted_law=np.zeros(users, np.int64),
        scratch=np.zeros(WIDTH, np.uint64),
        capacity=np.zeros(users, np.int64),
        log_ratios=np.zeros((users + 2, len(LINK_TILTS))),
    )
