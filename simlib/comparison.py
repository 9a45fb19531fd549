"""`compare`: set a policy against the best tuned built-in weight, cell by cell."""

import contextlib
import functools
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simlib.basics import checks
from simlib.basics import progress as bars
from simlib.cache import Folder
from simlib.cells import standard_cells
from simlib.engine.pieces import plan
from simlib.estimates import NO_STEADY_STATE, Estimate
from simlib.model import Scenario, Trace
from simlib.policies import TABLE, Policies, Policy, baseline, resolve_all
from simlib.runs import Run, columns, labelled_scenarios
from simlib.runs.arguments import Users
from simlib.runs.measures import MEASURES
from simlib.sweeps import paired_runs, questions

AHEAD, BEHIND, UNDECIDED = "ahead", "behind", "undecided"
_HIGHER_IS_BETTER = ("throughput", "fairness")
_FINALISTS = 6
_ROUNDS = (10, 2)  # all rivals run a tenth of the slots, and the finalists half


def _ratio_text(row: Any) -> str:
    """Three digits, or as many as it takes to see on which side of 1 the interval lies."""
    ends = row.ratio_low, row.ratio_high
    digits = 3
    while digits < 8 and any(end != 1 and f"{end:.{digits}g}" == "1" for end in ends):
        digits += 1
    return f"{Estimate(row.ratio, *ends, status=row.ratio_status):.{digits}g}"


class Comparison(pd.DataFrame):
    """The table that `compare` returns: a DataFrame that displays briefly, and has one plot."""

    def summary(self) -> pd.DataFrame:
        """The table in words, with a row for each cell and policy."""
        rows = [
            {
                "estimate": f"{Estimate(row.value, row.low, row.high, status=row.status):.3g}",
                "best tuned rival": row.rival,
                "ratio": _ratio_text(row),
                "verdict": row.verdict,
            }
            for row in self.itertuples()
        ]
        return pd.DataFrame(rows, pd.MultiIndex.from_frame(self[["scenario", "policy"]]))

    def caption(self) -> str:
        """How many verdicts of each kind the table holds."""
        counts = (f"{(self.verdict == each).sum()} {each}" for each in (AHEAD, BEHIND, UNDECIDED))
        return (
            f"Verdicts: {len(self)} ({', '.join(counts)}). Brackets are 95% intervals, so about "
            "one in twenty misses the truth."
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw each cell's ratio to its rival, with the interval. Returns the axes."""
        from simlib import plots  # matplotlib is slow to import

        return plots.ratios(ax, self)

    def _whole(self) -> bool:
        return {"scenario", "policy", "ratio_status", "rival", "verdict"} <= set(self.columns)

    def _repr_html_(self) -> str | None:
        if not self._whole():
            return super()._repr_html_()
        return f"{self.summary().to_html()}<p>{self.caption()}</p>"

    def __repr__(self) -> str:
        if not self._whole():
            return super().__repr__()
        return f"{self.summary().to_string()}\n{self.caption()}"


class _Question(NamedTuple):
    """The arguments of `Run.measure`."""

    measure: str
    b: int | None
    users: Users

    def loss(self, run: Run) -> tuple[bool, float]:
        """What ranks a run: the least is the best, and one that did not settle is the worst."""
        found = run.measure(*self)
        value = -found.value if self.measure in _HIGHER_IS_BETTER else found.value
        return found.status == NO_STEADY_STATE, float(np.nan_to_num(value, nan=np.inf))

    def verdict(self, ratio: Estimate) -> str:
        """Only a sound interval that excludes 1 decides."""
        if not ratio.reliable or ratio.low <= 1 <= ratio.high:
            return UNDECIDED
        return AHEAD if (ratio.value > 1) == (self.measure in _HIGHER_IS_BETTER) else BEHIND


def _question(cells: list[Scenario], measure: str, b: int | None, users: Users) -> _Question:
    kind = MEASURES[checks.choice("measure", measure, [m for m in MEASURES if m != "utilisation"])]
    if b is not None and not kind.threshold:
        raise ValueError(f"{measure} has no threshold: leave out b, or pass measure='violation'")
    b = checks.integer(f"b, the threshold of {measure},", b) if kind.threshold else None
    if isinstance(users, dict):
        raise TypeError("users must be one selection: call compare once for each group")
    [(_, asked)] = questions(cells, [b or 0], measure, users)
    return _Question(*asked)


def rivals(cell: Scenario, b: int | None = None) -> list[Policy]:
    """Every built-in weight at each of its settings; `b` stands in for missing deadlines."""
    stand_in = b if cell.deadline is None or cell.some_without_deadline else None
    found = []
    for policy in [row for row in TABLE if row.weight]:
        settings = [None, *policy.urgencies[1:]] if policy.urgencies else []
        found += [baseline(policy.name, urgency=a, deadline=stand_in) for a in settings] or [policy]
    return found


def _same(policy: Policy, rival: Policy, cell: Scenario) -> bool:
    """Whether a rival is the policy itself, perhaps under another name."""

    def settings(each: Policy) -> tuple[Any, ...]:
        stood_in = [each.deadline if own < 0 else own for own in cell.deadlines]
        return each.weight, each.urgency or (each.urgencies or [0])[0], stood_in

    return settings(policy) == settings(rival)


def _halves(cell: Scenario) -> tuple[Scenario, Scenario]:
    """The cell to tune on and the cell to judge on: of a trace, its first and second half."""
    if not (slots := cell.trace_slots):
        return cell, cell
    checks.integer("the length of a trace to tune and judge on", slots, 2)
    sides = {"arrivals": cell.arrivals, "channels": cell.channels}
    traces: Any = {name: side.values for name, side in sides.items() if isinstance(side, Trace)}
    first, second = (
        replace(cell, **{name: values[span] for name, values in traces.items()})
        for span in (slice(slots // 2), slice(slots // 2, slots))
    )
    return first, second


@functools.cache
def _own_cache() -> tempfile.TemporaryDirectory[str]:
    """Where tuning runs stay until Python ends, if the caller has no cache."""
    return tempfile.TemporaryDirectory(prefix="simlib-rivals-")


def _finalists(field: list[Policy], runs: dict[str, Run], asked: _Question) -> list[Policy]:
    """The best few in order. All that tie with the last stay, as when none has missed yet."""
    losses = {name: asked.loss(run) for name, run in runs.items()}
    order = sorted(field, key=lambda rival: losses[rival.name])
    return [rival for rival in order if losses[rival.name] <= losses[order[_FINALISTS - 1].name]]


def _ranked(
    cells: list[Scenario], asked: _Question, slots: int, seed: int, **where: Any
) -> list[list[Policy]]:
    """Each cell's best rivals, the best first, from random numbers other than those of `seed`."""
    field = [rivals(cell, asked.b) for cell in cells]
    where["cache"] = where["cache"] or _own_cache().name
    # These seeds are the same for nearly every `seed`, so one tuning serves them all.
    for tuning_seed, divisor in enumerate(_ROUNDS, 2**40 if seed < 2**40 else 0):
        lengths = [cell.trace_slots or max(slots // divisor, min(slots, 10**4)) for cell in cells]
        plans = [plan(*pair, tuning_seed, None) for pair in zip(cells, lengths, strict=True)]
        with warnings.catch_warnings(), bars.subject("tuning the rivals"):
            warnings.filterwarnings("ignore", "the backlog kept growing|the scenario is overloaded")
            with contextlib.closing(paired_runs(plans, list(field), **where)) as results:
                for index, runs in results:
                    field[index] = _finalists(field[index], runs, asked)
    return field


def _row(run: Run, rival: Run, asked: _Question) -> dict[str, Any]:
    ratio = run.ratio(rival, *asked)
    return {
        "policy": run.policy,
        **columns(run.measure(*asked)),
        "rival": rival.policy.removesuffix(" as rival"),
        "rival_value": rival.measure(*asked).value,
        "ratio": ratio.value,
        "ratio_low": ratio.low,
        "ratio_high": ratio.high,
        "ratio_status": ratio.status,
        "verdict": asked.verdict(ratio),
        "measure": asked.measure,
        "b": asked.b,
        "slots": run.slots,
        "seed": run.seed,
    }


def compare(
    policies: Policies,
    cells: Scenario | Iterable[Scenario] | None = None,
    *,
    measure: str = "missed",
    b: int | None = None,
    users: Users = None,
    slots: int = 10**6,
    seed: int = 0,
    cache: Folder | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Where a policy is ahead of the best tuned rival, where it is behind, and where it is unclear.

    In each cell, every built-in weight is tried at several settings, and the best that is not the
    policy itself becomes its rival. The two then run on one path of other random numbers. The
    verdict is "ahead" or "behind" if the interval of their ratio is sound and excludes 1.

    Parameters
    ----------
    policies : policy, or a list or dict of them
        Each is compared with its rival, not with the others.
    cells : Scenario or list of them, optional
        By default `simlib.cells.standard_cells`. Rivals are tuned on the first half of a trace,
        and judged on the second.
    measure : str
        Any measure of `sweep` but "utilisation". Lower is better, except for "throughput" and
        "fairness".
    b : int, optional
        The threshold, in slots, of "violation" or "late_packets". Rivals take it for the deadline
        of users who have none.
    users : int, list or slice, optional
        The users who are measured. The default is all.
    slots : int
        The length of the judged run, in a cell without a trace. Tuning grows with it.
    seed : int
        Of the judged run.
    cache, executor, workers, progress
        As for `sweep`. With no `cache`, the tuning is kept until Python ends.

    Returns
    -------
    Comparison
        A DataFrame with a row for each cell and policy: `scenario`, `policy`, the fields of an
        estimate, `rival`, `ratio`, `ratio_low`, `ratio_high` and `verdict`. Its `plot()` draws
        the ratios.

    Examples
    --------
    >>> base = standard_cells()[0]
    >>> compare("proportional-fair", base, slots=50_000).verdict.tolist()
    ['behind']
    """
    chosen, seed = resolve_all(policies), checks.integer("seed", seed)
    slots = checks.integer("slots", slots, 1)
    if cells is None:  # a packet that is dropped would flatter the measures of delay
        cells = standard_cells(drop=str(measure).startswith("missed"))
    labels, listed = zip(*labelled_scenarios(cells), strict=True)
    asked = _question(list(listed), measure, b, users)
    for policy in chosen:
        policy.check_links(max(cell.top_rate for cell in listed))
    tuned_on, judged_on = zip(*map(_halves, listed), strict=True)
    plans = [plan(cell, cell.trace_slots or slots, seed, None) for cell in judged_on]
    where: dict[str, Any] = {
        "cache": cache,
        "executor": executor,
        "workers": workers,
        "progress": progress,
    }
    pairs, entrants = [], []
    for cell, best in zip(
        listed, _ranked(list(tuned_on), asked, slots, seed, **where), strict=True
    ):
        picked = [next(each for each in best if not _same(own, each, cell)) for own in chosen]
        named = {f"{each.name} as rival": each for each in picked}
        pairs.append(
            [(own.name, f"{each.name} as rival") for own, each in zip(chosen, picked, strict=True)]
        )
        entrants.append(resolve_all([*chosen, *resolve_all(named)]))
    results = paired_runs(plans, entrants, **where)
    with bars.subject("judging"), contextlib.closing(results):
        rows = {
            index: [_row(runs[own], runs[rival], asked) for own, rival in pairs[index]]
            for index, runs in results
        }
    return Comparison([{"scenario": labels[k], **row} for k in sorted(rows) for row in rows[k]])
