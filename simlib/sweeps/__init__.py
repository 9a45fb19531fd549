"""`simulate` and `sweep`: plan the pieces, load or compute each, and add them up.

`stored` goes through the cache, `workers` runs tasks on threads, processes or a cluster, and
`tables` lays out the rows. The package may import the engine, `runs`, `cache` and all below them,
but not `plots`.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Generator, Iterable, Mapping
from typing import Any

import pandas as pd

from simlib.basics import checks
from simlib.basics.progress import progress_bar
from simlib.cache import Folder, packed, unpacked
from simlib.engine.counters import Counters
from simlib.engine.pieces import Piece, Totals, plan, run_piece
from simlib.model import Scenario
from simlib.policies import Policies, Policy, PolicyLike, resolve, resolve_all
from simlib.runs import Run, checked_thresholds, labelled_scenarios
from simlib.runs.arguments import Users
from simlib.runs.display import Displayed
from simlib.sweeps.stored import Finished, Recipe, Resources, load_or_compute
from simlib.sweeps.tables import baseline_name, questions, rows_of
from simlib.sweeps.workers import Task, run_tasks
from simlib.theory.region import overload


def _piece_task(piece: Piece, policies: list[Policy]) -> Task:
    work = piece.work * len(policies)
    return Task(functools.partial(run_piece, piece), policies, work, piece.scenario)


def _run_pieces(tasks: list[Task], resources: Resources) -> Finished:
    with progress_bar(sum(task.work for task in tasks), "slots", resources.progress) as advance:
        yield from run_tasks(tasks, resources.executor, resources.workers, advance)


def _is_whole(piece: Piece, counters: Counters) -> bool:
    """Counters of format 1 lack the packets that were still waiting, which may count."""
    return bool(counters.waiting.size) or not counters.leaves_packets(piece.warmup)


_PIECES = Recipe(_piece_task, _run_pieces, packed, unpacked, _is_whole, version={})


def _warn_if_growing(run: Run) -> None:
    if run.growing and not overload(run.scenario):
        checks.warn(
            f"the backlog kept growing in {run}: it has no steady state under "
            "this policy, or needs a longer run to reach one"
        )


def paired_runs(
    plans: list[list[Piece]], policies: list[list[Policy]], resources: Resources
) -> Generator[tuple[int, dict[str, Run]], None, None]:
    """Each plan's index, with the runs of its own list of policies. They come as soon as they are
    whole, so that few totals are held at a time. Closing the generator stops the work."""
    for pieces, own in zip(plans, policies, strict=True):
        if reason := overload(pieces[0].scenario):
            checks.warn(f"{reason}. Delays and queues will depend on the length of the run")
        for policy in own:
            policy.check_links(pieces[0].scenario.top_rate)
    numbered = [(index, piece) for index, pieces in enumerate(plans) for piece in pieces]
    wanted = [(piece, policies[index]) for index, piece in numbered]
    awaited = [len(pieces) * len(own) for pieces, own in zip(plans, policies, strict=True)]
    totals: defaultdict[tuple[int, str], Totals] = defaultdict(Totals)
    with contextlib.closing(load_or_compute(wanted, _PIECES, resources)) as results:
        for number, policy, counters in results:
            index, piece = numbered[number]
            totals[index, policy.name] = totals[index, policy.name].plus(piece, counters)
            awaited[index] -= 1
            if not awaited[index]:
                runs = {
                    each.name: Run(piece.scenario, each, piece.seed, totals.pop((index, each.name)))
                    for each in policies[index]
                }
                for run in runs.values():
                    _warn_if_growing(run)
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
    [(_, runs)] = paired_runs(plans, [chosen], Resources(cache, executor, workers, progress))
    if not several:
        return runs[chosen[0].name]
    pairs = zip(given, chosen, strict=True)
    return Runs(
        {key if isinstance(key, str) else each.name: runs[each.name] for key, each in pairs}
    )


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
    base = None if baseline is None else baseline_name(baseline, chosen)
    resources = Resources(cache, executor, workers, progress)
    with contextlib.closing(paired_runs(plans, [chosen] * len(plans), resources)) as results:
        rows = {index: rows_of(labels[index], runs, asked, base) for index, runs in results}
    table = pd.DataFrame([row for index in sorted(rows) for row in rows[index]])
    return table.astype({"b": float}) if table["b"].isna().any() else table
