"""`rare_violation`: choose plain or importance sampling, and run it to a precision."""

import contextlib
import itertools
import math
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from simlib import checks
from simlib.engine.downlink import Tick, ignore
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
from simlib.policies import Policies, Policy, PolicyLike, resolve, resolve_all
from simlib.progress import progress_bar
from simlib.rare.mixture import LONGEST_WINDOW, design
from simlib.rare.tilted import PRIOR_SHARE, TiltedPaths
from simlib.runs import Run, checked_thresholds
from simlib.theory.region import overload, source_memory
from simlib.workers import checked_workers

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


@dataclass(frozen=True)
class _Job:
    scenario: Scenario
    policy: Policy
    b: int
    seed: int
    rel_error: float
    deadline: float
    tick: Tick

    def timed_tick(self, slots: int) -> None:
        self.tick(slots)
        if time.monotonic() > self.deadline:
            raise TimeoutError

    def precise(self, estimate: RareEstimate) -> bool:
        return estimate.reliable and estimate.rel_error <= self.rel_error


def _plain(job: _Job) -> Iterator[RareEstimate]:
    """Ever better estimates, each from half as many slots again."""
    scenario, total = job.scenario, None
    first = usual_slots(scenario) // (500 if job.policy.rule == Rule.GIVEN else 20)
    size = max(1000, min(first, 5 * 10**8 // (scenario.users * scenario.servers)))
    warmup = min(settling_slots(scenario), 10**8)
    for stream in itertools.count():
        piece = Piece(scenario, job.seed, stream, warmup, max(size, warmup))
        [tally] = run_piece(piece, [job.policy], job.timed_tick)
        total = tally if total is None else total.plus(tally)
        run = Run(scenario, job.policy.name, job.seed, total)
        yield RareEstimate(**asdict(run.violation(job.b)), samples=run.slots)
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
    mixture = design(job.scenario, job.b)
    if mixture is None:
        if job.policy.oldest_first:
            yield RareEstimate(0.0, 0.0, 0.0, 0.0, method="exact")
        return True
    history = job.policy.window if job.policy.rule == Rule.GREEDY else 0
    lead = math.ceil(max(16, 5 * source_memory(job.scenario), 3 * history))
    paths = TiltedPaths(job.scenario, job.policy, job.b, mixture, lead, job.seed, job.timed_tick)
    # The pilot's paths are set aside, so that the fitting cannot bias the estimate.
    trusted = _fits(paths) and _pilot(paths) and job.policy.oldest_first
    weights, count = np.empty(0), 0
    while _fits(paths):
        more = max(_PILOT_PATHS, count // 4)
        weights, count = np.concatenate([weights, paths.run(more)[0]]), count + more
        paths.adapt()
        estimate = _weighted(weights, count, 1 / (PRIOR_SHARE * paths.prior[0]))
        yield estimate if trusted or not estimate.reliable else replace(estimate, status=UNVERIFIED)
        if job.precise(estimate):
            return False
        if may_yield and count * paths.slots * estimate.value * job.rel_error**2 > _PLAIN_COST:
            break
    return True


def _estimates(job: _Job, method: str) -> Iterator[RareEstimate]:
    plain = _plain(job)
    if method == "auto":
        # A policy that does not serve the oldest first may violate in ways the tilt does not seek.
        for _ in range(1 if job.policy.oldest_first else 8):
            yield (seen := next(plain))
        if seen.reliable or (seen.episodes and not job.policy.oldest_first):
            method = "plain"
    if method == "plain" or (yield from _tilted(job, may_yield=method == "auto")):
        yield from plain


def _estimate(job: _Job, method: str) -> RareEstimate:
    if overload(job.scenario):
        return RareEstimate(1.0, 1.0, 1.0, 0.0, NO_STEADY_STATE, method="exact")
    best = RareEstimate(math.nan, 0.0, 1.0, status=FEW_EPISODES)
    with contextlib.suppress(TimeoutError):
        for best in _estimates(job, method):
            if job.precise(best) or best.status == NO_STEADY_STATE:
                break
    return best


def _caveat(job: _Job, estimate: RareEstimate) -> str | None:
    if estimate.status == NO_STEADY_STATE:
        return overload(job.scenario) or "the backlog kept growing, so there is no steady state"
    if estimate.status == UNVERIFIED:
        return (
            "the tilt looks for bursts and outages shortly before the violation; this policy or "
            "scenario may also violate in other ways, so the true value may be higher"
        )
    if not estimate.reliable:
        return f"the time ran out before there was a sound estimate ({estimate.status})"
    if not job.precise(estimate):
        return f"the time ran out at ±{estimate.rel_error:.1%}, short of ±{job.rel_error:.1%}"
    return None


def rare_estimate(
    scenario: Scenario,
    policy: PolicyLike,
    b: int,
    seed: int,
    rel_error: float,
    seconds: float,
    method: str = "auto",
    tick: Tick = ignore,
) -> tuple[RareEstimate, str | None]:
    """`rare_violation`, with its warning returned rather than issued."""
    checks.instance("scenario", scenario, Scenario)
    scenario.models("rare_violation")
    method = checks.choice("method", method, ("auto", "plain", "tilted"))
    numbers = checks.integer("b", b, 0, 10**6), checks.integer("seed", seed)
    rel_error, seconds = (
        checks.positive("rel_error", rel_error, 1),
        checks.positive("seconds", seconds),
    )
    chosen = resolve(policy)
    compile_kernels([chosen])  # not at the budget's expense
    job = _Job(scenario, chosen, *numbers, rel_error, time.monotonic() + seconds, tick)
    estimate = _estimate(job, method)
    caveat = _caveat(job, estimate)
    where = f"{chosen.name!r}, {scenario.users} users, {scenario.servers} servers, b = {b}"
    return estimate, caveat and f"P(W > b) for {where}: {caveat}"


def rare_violation(
    scenario: Scenario,
    policy: PolicyLike,
    b: int,
    seed: int = 0,
    rel_error: float = 0.1,
    *,
    seconds: float = 60.0,
    method: str = "auto",
) -> RareEstimate:
    """P(W > b), however small, with a 95% interval within ±`rel_error` of the value.

    A short plain run decides: if it sees enough violations it is continued, and otherwise paths
    are drawn from a mixture of tilted laws and weighted. `method` ("plain" or "tilted") forces
    the choice. A warning says so if `seconds` run out first or the estimate is not sound. The
    result depends on `seed` alone unless the time runs out.
    """
    estimate, caveat = rare_estimate(scenario, policy, b, seed, rel_error, seconds, method)
    if caveat:
        checks.warn(caveat)
    return estimate


def rare_sweep(
    scenarios: Iterable[Scenario],
    policies: Policies,
    thresholds: int | Iterable[int],
    seed: int = 0,
    rel_error: float = 0.1,
    *,
    seconds: float = 60.0,
    workers: int | None = None,
) -> pd.DataFrame:
    """`rare_violation` for every scenario, policy and threshold, on all cores, as a tidy table."""
    chosen, stop = resolve_all(policies), threading.Event()
    points = list(itertools.product(scenarios, chosen, checked_thresholds(thresholds)))

    def tick(slots: int) -> None:
        if stop.is_set():
            raise CancelledError

    def measure(point: tuple[Scenario, Policy, int]) -> tuple[RareEstimate, str | None]:
        return rare_estimate(*point, seed, rel_error, seconds, tick=tick)

    compile_kernels(chosen)
    rows: list[dict[str, Any]] = []
    with (
        progress_bar(len(points), "points") as advance,
        ThreadPoolExecutor(checked_workers(workers)) as pool,
    ):
        try:
            for (scenario, policy, b), (found, caveat) in zip(
                points, pool.map(measure, points), strict=True
            ):
                if caveat:
                    checks.warn(caveat)
                row = {"scenario": scenario.name, "policy": policy.name, "users": scenario.users}
                rows.append(
                    row | {"servers": scenario.servers, "b": b, **asdict(found), "seed": seed}
                )
                advance(1)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    return pd.DataFrame(rows)
