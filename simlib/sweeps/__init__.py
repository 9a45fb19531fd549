"""`simulate` and `sweep`: plan the pieces, fetch or compute each, and add them up."""

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Mapping
from typing import Any

import pandas as pd

from simlib.basics import checks
from simlib.basics.progress import progress_bar
from simlib.cache import Cache, Folder, key_of, packed, policy_key
from simlib.engine.counters import Counters
from simlib.engine.pieces import Piece, Totals, plan, run_piece
from simlib.kernels.backlog import EXACT_DELAYS
from simlib.kernels.serve import Rule
from simlib.model import Scenario
from simlib.policies import Policies, Policy, PolicyLike, resolve, resolve_all
from simlib.runs import Run, checked_thresholds, columns, labelled_scenarios
from simlib.runs.arguments import Users, selected, with_deadlines
from simlib.runs.display import Displayed
from simlib.runs.measures import MEASURES
from simlib.sweeps.workers import Task, checked_executor, checked_workers, run_tasks
from simlib.theory.region import overload


def _counted_pieces(
    plans: list[list[Piece]],
    entrants: list[list[Policy]],
    cache: Folder | None,
    executor: Any,
    workers: int | None,
    progress: bool,
) -> Generator[tuple[int, Piece, str, Counters], None, None]:
    """(scenario's index, piece, policy's name, counters) for cached pieces, then new ones."""
    executor, workers = checked_executor(executor), checked_workers(workers)
    for pieces, policies in zip(plans, entrants, strict=True):
        for policy in policies:
            policy.check_links(pieces[0].scenario.top_rate)
    store = None if cache is None else Cache(cache)
    everyone = {policy.name: policy for policies in entrants for policy in policies}.values()
    keys = {policy.name: policy_key(policy) for policy in everyone if store and policy.portable}
    if not all(policy.portable for policy in everyone):
        executor, workers = None, 1
    tasks: list[Task] = []
    owners: list[tuple[int, Piece]] = []
    for index, pieces in enumerate(plans):
        for piece in pieces:
            missing = []
            for policy in entrants[index]:
                key = keys.get(policy.name)
                counters = store.counters(piece, key) if store and key else None
                if counters is None:
                    missing.append(policy)
                else:
                    yield index, piece, policy.name, counters
            # Compiled policies share one sampling of the path; a Python one is a task by itself.
            groups = [[policy] for policy in missing if policy.rule == Rule.GIVEN]
            groups += [[policy for policy in missing if policy.rule != Rule.GIVEN]]
            for group in filter(None, groups):
                work = piece.work * len(group)
                tasks.append(Task(functools.partial(run_piece, piece), group, work, piece.scenario))
                owners.append((index, piece))
    with (
        progress_bar(sum(task.work for task in tasks), "slots", progress) as advance,
        contextlib.closing(run_tasks(tasks, executor, workers, advance)) as results,
    ):
        for number, counted in results:
            index, piece = owners[number]
            for policy, counters in zip(tasks[number].policies, counted, strict=True):
                if store and policy.portable:
                    store.store(key_of(piece, keys[policy.name]), packed(counters))
                yield index, piece, policy.name, counters


def paired_runs(
    plans: list[list[Piece]],
    entrants: list[list[Policy]],
    cache: Folder | None,
    executor: Any,
    workers: int | None,
    progress: bool,
) -> Generator[tuple[int, dict[str, Run]], None, None]:
    """Each plan's index, with the runs of its own list of policies. They come as soon as they are
    whole, so that few totals are held at a time. Closing the generator stops the work."""
    for pieces in plans:
        if reason := overload(pieces[0].scenario):
            checks.warn(f"{reason}. Delays and queues will depend on the length of the run")
    totals: defaultdict[tuple[int, str], Totals] = defaultdict(Totals)
    counted: Counter[int] = Counter()
    pieces_counted = _counted_pieces(plans, entrants, cache, executor, workers, progress)
    with contextlib.closing(pieces_counted):
        for index, piece, name, counters in pieces_counted:
            totals[index, name] = totals[index, name].plus(piece, counters)
            counted[index] += 1
            if counted[index] == len(plans[index]) * len(entrants[index]):
                scenario, seed = plans[index][0][:2]
                runs = {
                    p.name: Run(scenario, p, seed, totals.pop((index, p.name)))
                    for p in entrants[index]
                }
                for run in runs.values():
                    if run.growing and not overload(scenario):
                        checks.warn(
                            f"the backlog kept growing in {run}: it has no steady state under "
                            "this policy, or needs a longer run to reach one"
                        )
                yield index, runs


class Runs(Displayed, dict[str, Run]):
    """Paired runs by policy. Any spelling of a built-in policy's name finds it."""

    def _by_name(self) -> dict[str, Any]:
        return {run.policy: run for run in self.values()}

    def __missing__(self, name: str) -> Run:
        with contextlib.suppress(ValueError, TypeError):
            for run in self.values():
                if run.policy == resolve(name, capture=False).name:
                    return run
        raise KeyError(f"{name!r} is not among the policies {list(self)}")


def simulate(
    scenario: Scenario,
    policy: Policies,
    slots: int | None = None,
    seed: int = 0,
    *,
    paths: int | None = None,
    warmup: int | None = None,
    cache: Folder | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Any:
    """Simulate a policy for `slots` slots (by default a million, or the whole of a trace).

    One policy gives a Run. A list or a dict of them gives a dict of Runs, by the names given.

    The path depends on the scenario and `seed`, not on the policy, so runs with one seed are
    paired. `warmup` slots are discarded before each piece; the default follows the scenario's
    relaxation time.

    With frames or other periodic sources, `paths` cuts the slots into that many short paths, each
    with phases of its own. It is rounded up to a multiple of 32. Other scenarios ignore it.

    The other keywords are those of `sweep`, which gives the same numbers.
    """
    several = isinstance(policy, Iterable) and not isinstance(policy, str) and not callable(policy)
    given: Any = policy if not several or isinstance(policy, Mapping) else list(policy)  # type: ignore[arg-type]
    chosen = resolve_all(given if several else [given])
    plans = [plan(scenario, slots, seed, warmup, paths)]
    [(_, runs)] = paired_runs(plans, [chosen], cache, executor, workers, progress)
    if not several:
        return runs[chosen[0].name]
    pairs = zip(given, chosen, strict=True)
    return Runs(
        {key if isinstance(key, str) else each.name: runs[each.name] for key, each in pairs}
    )


def questions(
    scenarios: Iterable[Scenario], thresholds: list[int], measures: Any, users: Any
) -> list[tuple[dict[str, Any], tuple[str, int | None, Users]]]:
    """For each row of a run: its labels, and the arguments of `Run.measure`."""
    names = ["violation"] if measures is None else measures
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    groups = users if isinstance(users, Mapping) else {None: users}
    if not names or not groups:
        raise ValueError("measures and users must each hold at least one entry, got none")
    found = []
    for name in dict.fromkeys(checks.choice("each of measures", each, MEASURES) for each in names):
        kind = MEASURES[name]
        for group, members in groups.items():
            if kind.whole_cell and members is not None:
                raise ValueError(f"{name} is a measure of the whole cell, so it takes no users")
            members = list(members) if isinstance(members, Iterable) else members
            for scenario in scenarios:  # now, rather than after the run
                (with_deadlines if kind.deadline else selected)(scenario, members)
            labels: dict[str, Any] = {"measure": name} if measures is not None else {}
            labels |= {"group": group} if isinstance(users, Mapping) else {}
            for b in thresholds if kind.threshold else [None]:
                found.append((labels | {"b": b}, (name, b, members)))
    if "late_packets" in names:
        checks.integer("each threshold of late_packets", max(thresholds), 0, EXACT_DELAYS - 1)
    return found


def _rows(
    label: str, runs: dict[str, Run], asked: list[Any], baseline: str | None
) -> list[dict[str, Any]]:
    rows = []
    for name, run in runs.items():
        scenario = run.scenario
        for labels, question in asked:
            row = {"scenario": label, "policy": name, "users": scenario.users}
            row |= {"servers": scenario.servers, **labels, **columns(run.measure(*question))}
            if baseline is not None:
                ratio = run.ratio(runs[baseline], *question)
                row |= {"ratio": ratio.value, "ratio_low": ratio.low, "ratio_high": ratio.high}
                row |= {"ratio_status": ratio.status}
            rows.append(row | {"slots": run.slots, "seed": run.seed})
    return rows


def sweep(
    scenarios: Scenario | Iterable[Scenario],
    policies: Policies,
    slots: int | None = None,
    seed: int = 0,
    thresholds: int | Iterable[int] = range(21),
    cache: Folder | None = None,
    executor: Any = None,
    *,
    measures: str | Iterable[str] | None = None,
    users: Users | Mapping[str, Users] = None,
    baseline: PolicyLike | None = None,
    paths: int | None = None,
    warmup: int | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """P(W > b) for every scenario, policy and threshold b, as a tidy table.

    All policies see the same arrivals and channels. `policies` may be a dict that names them.
    With `baseline`, one of them, the table also has each policy's paired ratio to it.

    `measures` names other statistics of a Run to tabulate, and adds a `measure` column; `b` is
    empty for those that have no threshold. `users` restricts them to some users, and a dict of
    such selections adds a `group` column. `paths` and `warmup` are those of `simulate`.

    `cache` is a folder where finished pieces are kept, so an interrupted or extended sweep
    computes only what is new. `executor` is a `concurrent.futures` executor or a Dask client;
    without one, `workers` local cores are used (by default all). None of these changes a number.
    """
    chosen, wanted = resolve_all(policies), checked_thresholds(thresholds)
    labels, listed = zip(*labelled_scenarios(scenarios), strict=True)
    plans = [plan(scenario, slots, seed, warmup, paths) for scenario in listed]
    asked = questions(listed, wanted, measures, users)
    base = None if baseline is None else _named(baseline, chosen)
    results = paired_runs(plans, [chosen] * len(plans), cache, executor, workers, progress)
    with contextlib.closing(results):
        rows = {index: _rows(labels[index], runs, asked, base) for index, runs in results}
    table = pd.DataFrame([row for index in sorted(rows) for row in rows[index]])
    return table.astype({"b": float}) if table["b"].isna().any() else table


def _named(baseline: PolicyLike, policies: list[Policy]) -> str:
    names = [policy.name for policy in policies]
    if baseline in names:
        return str(baseline)
    wanted = resolve(baseline, capture=False)
    for policy in policies:
        if policy.function is wanted.function:
            return policy.name
    raise ValueError(f"baseline must be one of the policies {names}, got {checks.show(baseline)}")
