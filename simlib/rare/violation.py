"""`rare_violation` and `rare_sweep`: check the points, and fetch or compute each estimate."""

import contextlib
import functools
from collections.abc import Generator, Iterable
from dataclasses import asdict, fields
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from simlib.basics import checks
from simlib.basics.progress import progress_bar
from simlib.cache import Arrays, Cache, Folder, key_of, policy_key
from simlib.engine.downlink import ignore
from simlib.estimates import NO_STEADY_STATE
from simlib.model import Scenario
from simlib.policies import Policies, Policy, PolicyLike, resolve, resolve_all
from simlib.rare import estimator
from simlib.rare.estimator import UNVERIFIED, Point, RareEstimate, measure
from simlib.runs import checked_thresholds, labelled_scenarios
from simlib.sweeps.workers import Task, checked_executor, checked_workers, run_tasks, spreading
from simlib.theory.region import overload

Case = tuple[Point, Policy]


def checked_point(
    scenario: Scenario, b: int, seed: int, rel_error: float, method: str = "auto"
) -> Point:
    """A Point from a caller's arguments."""
    checks.instance("scenario", scenario, Scenario)
    if scenario.trace_slots or method == "tilted":
        scenario.models("rare_violation" if scenario.trace_slots else "tilting")
    return Point(
        scenario,
        checks.integer("b", b, 0, 10**6),
        checks.integer("seed", seed),
        checks.positive("rel_error", rel_error, 1),
        checks.choice("method", method, ("auto", "plain", "tilted")),
    )


def stored_estimate(arrays: Arrays) -> RareEstimate:
    """The estimate in a cached piece, for `simlib.cache.read_piece`."""
    arrays = {"advice": np.array("")} | arrays  # which earlier releases did not store
    return RareEstimate(**{each.name: arrays[each.name].item() for each in fields(RareEstimate)})


def _computed(
    tasks: list[Task], executor: Any, workers: int, progress: bool
) -> Generator[tuple[int, list[RareEstimate]], None, None]:
    """Several estimates take a worker each, and a single one takes them all."""
    if len(tasks) == 1:
        job: Any = tasks[0].job
        with (
            progress_bar(None, "slots", progress) as advance,
            spreading(tasks[0], executor, workers) as spread,
        ):
            yield 0, job(tasks[0].policies, advance, spread)
        return
    with (
        progress_bar(len(tasks), "points", progress) as advance,
        contextlib.closing(run_tasks(tasks, executor, workers, ignore)) as results,
    ):
        for result in results:
            yield result
            advance(1)


def rare_estimates(
    cases: list[Case],
    seconds: float,
    cache: Folder | None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> list[RareEstimate]:
    """Each case's estimate, with no warning if it falls short."""
    seconds = checks.positive("seconds", seconds)
    executor, workers = checked_executor(executor), checked_workers(workers)
    for point, policy in cases:
        policy.check_links(point.scenario.top_rate)
    if not all(policy.portable for _, policy in cases):
        executor, workers = None, 1
    store = None if cache is None else Cache(cache)
    found: dict[int, RareEstimate] = {}
    keys: dict[int, str] = {}
    if store:
        named = {policy.name: policy for _, policy in cases}
        described = {name: policy_key(each) for name, each in named.items() if each.portable}
        for index, (point, policy) in enumerate(cases):
            if known := described.get(policy.name):
                keys[index] = key_of(point, known | {"estimator": estimator.VERSION})
        stored = {index: store.load(key, stored_estimate) for index, key in keys.items()}
        found = {index: each for index, each in stored.items() if each is not None}
    missing = [index for index in range(len(cases)) if index not in found]
    # The largest first, so that no core is left alone with one at the end.
    missing.sort(key=lambda index: -cases[index][0].scenario.users)
    tasks = [
        Task(
            functools.partial(measure, cases[index][0], seconds),
            [cases[index][1]],
            1,
            cases[index][0].scenario,
        )
        for index in missing
    ]
    with contextlib.closing(_computed(tasks, executor, workers, progress)) as results:
        for number, [estimate] in results:
            found[index := missing[number]] = estimate
            # One that fell short depends on the time that it had, and more time may mend it.
            if store and index in keys and cases[index][0].answered_by(estimate):
                store.store(keys[index], asdict(estimate))
    return [found[index] for index in range(len(cases))]


def _warn_if_short(point: Point, policy: Policy, estimate: RareEstimate) -> None:
    scenario, wanted = point.scenario, point.rel_error
    if estimate.meets(wanted):
        return
    if estimate.status == NO_STEADY_STATE:
        caveat = overload(scenario) or "the backlog kept growing, so there is no steady state"
    elif estimate.status == UNVERIFIED:
        caveat = (
            "the tilt looks for bursts, outages and long queues; this policy or "
            "scenario may also violate in other ways, so the true value may be higher"
        )
    elif not estimate.reliable:
        caveat = f"the time ran out before there was a sound estimate ({estimate.status})"
        caveat += f"; {estimate.advice}" if estimate.advice else ""
    else:
        caveat = f"the time ran out at ±{estimate.rel_error:.1%}, short of ±{wanted:.1%}"
    if point.untilted:
        caveat += f". It was simulated plainly: {point.untilted}"
    where = f"{policy.name!r}, {scenario.users} users, {scenario.servers} servers, b = {point.b}"
    checks.warn(f"P(W > b) for {where}: {caveat}")


def rare_violation(
    scenario: Scenario,
    policy: PolicyLike,
    b: int,
    seed: int = 0,
    rel_error: float = 0.1,
    *,
    seconds: float = 60.0,
    method: str = "auto",
    cache: Folder | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> RareEstimate:
    """P(W > b), however small, with a 95% interval within ±`rel_error` of the value.

    A short plain run decides: if it sees enough violations it is continued, and otherwise paths
    are drawn from a mixture of tilted laws and weighted. `method` ("plain" or "tilted") forces
    the choice. Rates, drops and other traffic have no tilt, so for them `method` comes back as
    "plain". A warning says so if `seconds` run out first or the estimate is not sound, and the
    interval of an unsound one spans all that is still possible. The result depends on `seed` alone
    unless the time runs out. `cache` is a folder that keeps the estimates which came with no
    warning. The last three keywords are those of `sweep`, and change no number.
    """
    case = checked_point(scenario, b, seed, rel_error, method), resolve(policy)
    [estimate] = rare_estimates([case], seconds, cache, executor, workers, progress)
    _warn_if_short(*case, estimate)
    return estimate


def rare_sweep(
    scenarios: Scenario | Iterable[Scenario],
    policies: Policies,
    thresholds: int | Iterable[int],
    seed: int = 0,
    rel_error: float = 0.1,
    *,
    seconds: float = 60.0,
    cache: Folder | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """`rare_violation` for every scenario, policy and threshold, as a tidy table.

    `seconds` is the budget of each estimate. The last four keywords are those of `sweep`.
    """
    chosen, wanted = resolve_all(policies), checked_thresholds(thresholds)
    return rare_table(
        product(labelled_scenarios(scenarios), chosen, wanted),
        seed,
        rel_error,
        seconds=seconds,
        cache=cache,
        executor=executor,
        workers=workers,
        progress=progress,
    )


def rare_table(
    points: Iterable[tuple[tuple[str, Scenario], Policy, int]],
    seed: int,
    rel_error: float,
    **options: Any,
) -> pd.DataFrame:
    """A row for each labelled scenario, policy and threshold; `options` are `rare_estimates`'."""
    labels, cases = [], []
    for (label, scenario), policy, b in points:
        labels.append(label)
        cases.append((checked_point(scenario, b, seed, rel_error), policy))
    estimates, rows = rare_estimates(cases, **options), []
    for label, (point, policy), estimate in zip(labels, cases, estimates, strict=True):
        _warn_if_short(point, policy, estimate)
        scenario = point.scenario
        row = {"scenario": label, "policy": policy.name, "users": scenario.users}
        row |= {"servers": scenario.servers, "b": point.b, **asdict(estimate), "seed": seed}
        rows.append(row)
    return pd.DataFrame(rows).drop(columns="advice")
