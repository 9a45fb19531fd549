"""Choose plain or importance sampling for one point, and run it to a precision."""

import contextlib
import itertools
import math
import time
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from simlib.engine.downlink import Tick
from simlib.engine.pieces import Piece, compile_kernels, run_piece, settling_slots, usual_slots
from simlib.estimates import (
    FEW_EPISODES,
    NO_STEADY_STATE,
    NO_VIOLATION,
    OK,
    ZERO_COUNT_BOUND,
    Estimate,
    student,
)
from simlib.kernels.bits import words
from simlib.kernels.serve import Rule
from simlib.model import Floats, Scenario
from simlib.policies import Policy
from simlib.rare.mixture import LONGEST_WINDOW, design
from simlib.rare.tilted import PRIOR_SHARE, TiltedPaths
from simlib.runs import Run
from simlib.theory.region import overload, source_memory

UNVERIFIED = "unverified tilt"
_PILOT_PATHS = 500
_ENOUGH_SAMPLES = 100
_HEAVIEST = 0.05  # of the estimate, for one path
_PLAIN_COST = 25  # plain simulation costs about this / (P rel_error²), in tilted slots
_PATH_WORDS = 2**26  # of links, for one path


@dataclass(frozen=True, repr=False)
class RareEstimate(Estimate):
    """An Estimate with its diagnostics.

    `method` is "plain", "tilted" or "exact", and `samples` counts slots or paths accordingly. For
    a tilted estimate, `effective_samples` is (Σw)² / Σw² over the violating paths and
    `largest_weight` is the share of the estimate that rests on one path.
    """

    method: str = "plain"
    samples: int = 0
    effective_samples: float = math.nan
    largest_weight: float = math.nan

    @property
    def rel_error(self) -> float:
        """The longer side of the interval, as a share of the value."""
        reach = max(self.high - self.value, self.value - self.low)
        return reach / self.value if self.value else math.inf if reach else 0.0

    def meets(self, rel_error: float) -> bool:
        """Whether it is sound and at least this precise."""
        return self.reliable and self.rel_error <= rel_error


class Point(NamedTuple):
    """What is to be estimated. With a policy it fixes the result, unless the time runs out."""

    scenario: Scenario
    b: int
    seed: int
    rel_error: float
    method: str


@dataclass(frozen=True)
class _Job:
    point: Point
    policy: Policy
    deadline: float
    tick: Tick

    def timed_tick(self, slots: int) -> None:
        self.tick(slots)
        if time.monotonic() > self.deadline:
            raise TimeoutError


def _plain(job: _Job) -> Iterator[RareEstimate]:
    """Ever better estimates, each from half as many slots again."""
    scenario, seed, total = job.point.scenario, job.point.seed, None
    first = usual_slots(scenario) // (500 if job.policy.rule == Rule.GIVEN else 20)
    size = max(1000, min(first, 5 * 10**8 // (scenario.users * scenario.servers)))
    warmup = min(settling_slots(scenario), 10**8)
    for stream in itertools.count():
        piece = Piece(scenario, seed, stream, warmup, max(size, warmup))
        [tally] = run_piece(piece, [job.policy], job.timed_tick)
        total = tally if total is None else total.plus(tally)
        run = Run(scenario, job.policy.name, seed, total)
        yield RareEstimate(**asdict(run.violation(job.point.b)), samples=run.slots)
        size = min(max(size, run.slots // 2), 10**9)


def _weighted(log_weights: Floats, paths: int, heaviest_possible: float) -> RareEstimate:
    if not log_weights.size:
        high = min(1.0, ZERO_COUNT_BOUND * heaviest_possible / max(paths, 1))
        return RareEstimate(0.0, 0.0, high, status=NO_VIOLATION, method="tilted", samples=paths)
    log_total = float(logsumexp(log_weights))
    shares = np.exp(log_weights - log_total)
    effective, largest = 1 / float((shares**2).sum()), float(shares.max())
    value = math.exp(log_total - math.log(paths))
    relative = math.sqrt(max(1 / effective - 1 / paths, 0) * paths / (paths - 1))
    factor = math.exp(student(math.ceil(effective)) * relative)
    sound = effective >= _ENOUGH_SAMPLES and largest <= _HEAVIEST
    low, high = value / factor, min(1.0, max(value * factor, 1e-300))  # a float's range ends there
    status = OK if sound else FEW_EPISODES
    found = len(shares), "tilted", paths, effective, largest
    return RareEstimate(min(value, 1.0), min(low, 1.0), high, value * relative, status, *found)


def _fits(paths: TiltedPaths) -> bool:
    row = paths.scenario.users * words(paths.scenario.servers)
    return paths.slots * row <= _PATH_WORDS and paths.window.max() < LONGEST_WINDOW


def _pilot(paths: TiltedPaths) -> bool:
    """Fit the shares and lengthen the lead-in until starting empty no longer matters."""
    for attempt in range(12):
        weights, fragile = paths.run(_PILOT_PATHS << attempt // 4, check_lead=True)
        paths.adapt()
        if fragile.size and logsumexp(fragile) - logsumexp(weights) > math.log(0.02):
            paths.lead *= 2
            if not _fits(paths):
                return False
        elif attempt and _weighted(weights, _PILOT_PATHS << 3, 1).effective_samples >= 15:
            return True
    return not fragile.size


def _tilted(job: _Job, may_yield: bool) -> Generator[RareEstimate, None, bool]:
    """Ever better estimates, each from a quarter more paths.

    Returns True if plain simulation should take over: the paths would be too long, or
    `may_yield` and plain simulation would have been done by now.
    """
    scenario, b, seed, rel_error, _ = job.point
    mixture = design(scenario, b)
    if mixture is None:
        if job.policy.oldest_first:
            yield RareEstimate(0.0, 0.0, 0.0, 0.0, method="exact")
        return True
    history = job.policy.window if job.policy.rule == Rule.GREEDY else 0
    lead = math.ceil(max(16, 5 * source_memory(scenario), 3 * history))
    paths = TiltedPaths(scenario, job.policy, b, mixture, lead, seed, job.timed_tick)
    # The pilot's paths are set aside, so that the fitting cannot bias the estimate.
    trusted = _fits(paths) and _pilot(paths) and job.policy.oldest_first
    weights, count = np.empty(0), 0
    while _fits(paths):
        more = max(_PILOT_PATHS, count // 4)
        weights, count = np.concatenate([weights, paths.run(more)[0]]), count + more
        paths.adapt()
        estimate = _weighted(weights, count, 1 / (PRIOR_SHARE * paths.prior[0]))
        yield estimate if trusted or not estimate.reliable else replace(estimate, status=UNVERIFIED)
        if estimate.meets(rel_error):
            return False
        if may_yield and count * paths.slots * estimate.value * rel_error**2 > _PLAIN_COST:
            break
    return True


def _estimates(job: _Job) -> Iterator[RareEstimate]:
    plain, method = _plain(job), job.point.method
    if method == "auto":
        # A policy that does not serve the oldest first may violate in ways the tilt does not seek.
        for _ in range(1 if job.policy.oldest_first else 8):
            yield (seen := next(plain))
        if seen.reliable or (seen.episodes and not job.policy.oldest_first):
            method = "plain"
    if method == "plain" or (yield from _tilted(job, may_yield=method == "auto")):
        yield from plain


def _estimate(job: _Job) -> RareEstimate:
    if overload(job.point.scenario):
        return RareEstimate(1.0, 1.0, 1.0, 0.0, NO_STEADY_STATE, method="exact")
    best = RareEstimate(math.nan, 0.0, 1.0, status=FEW_EPISODES)
    with contextlib.suppress(TimeoutError):
        for best in _estimates(job):
            if best.meets(job.point.rel_error) or best.status == NO_STEADY_STATE:
                break
    return best


def measure(point: Point, seconds: float, policies: list[Policy], tick: Tick) -> list[RareEstimate]:
    """Each policy's estimate at a point, with `seconds` for each."""
    compile_kernels(policies)  # not at the budget's expense
    return [_estimate(_Job(point, each, time.monotonic() + seconds, tick)) for each in policies]
