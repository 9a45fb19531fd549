"""`compare`: set a policy against the best tuned built-in weight, cell by cell."""

import contextlib
import functools
import math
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
from simlib.estimates import ENOUGH_EPISODES, FEW_EPISODES, NO_STEADY_STATE, OK, Estimate
from simlib.model import Scenario, Trace
from simlib.policies import TABLE, Policies, Policy, baseline, resolve_all
from simlib.rare.points import Point, RareEstimate
from simlib.rare.splitting import obstacle
from simlib.rare.violation import RARE_MEASURES, checked_point, rare_estimates
from simlib.runs import Run, columns, labelled_scenarios
from simlib.runs.arguments import Users
from simlib.runs.measures import MEASURES
from simlib.sweeps import paired_runs, questions
from simlib.sweeps.stored import Resources

AHEAD, BEHIND, UNDECIDED = "ahead", "behind", "undecided"
_HIGHER_IS_BETTER = [name for name, kind in MEASURES.items() if kind.higher_is_better]
_AS_RIVAL = "{} as rival"  # apart from the name of any policy that is being compared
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

    def loss(self, found: Estimate) -> tuple[bool, float]:
        """What ranks a rival: the least is the best, and one that did not settle is the worst."""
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


def _tuning_seed(seed: int) -> int:
    """It and the next are not `seed`. It is the same for nearly all, so one tuning serves them."""
    return 2**40 if seed < 2**40 else 0


def _finalists(field: list[Policy], runs: dict[str, Run], asked: _Question) -> list[Policy]:
    """The best few in order. All that tie with the last stay, as when none has missed yet."""
    losses = {name: asked.loss(run.measure(*asked)) for name, run in runs.items()}
    order = sorted(field, key=lambda rival: losses[rival.name])
    return [rival for rival in order if losses[rival.name] <= losses[order[_FINALISTS - 1].name]]


def _ranked(
    cells: list[Scenario], asked: _Question, slots: int, seed: int, resources: Resources
) -> list[list[Policy]]:
    """Each cell's best rivals, the best first, from random numbers other than those of `seed`."""
    field = [rivals(cell, asked.b) for cell in cells]
    resources = resources._replace(cache=resources.cache or _own_cache().name)
    for tuning_seed, divisor in enumerate(_ROUNDS, _tuning_seed(seed)):
        lengths = [cell.trace_slots or max(slots // divisor, min(slots, 10**4)) for cell in cells]
        plans = [plan(*pair, tuning_seed, None) for pair in zip(cells, lengths, strict=True)]
        with warnings.catch_warnings(), bars.subject("tuning the rivals"):
            warnings.filterwarnings("ignore", "the backlog kept growing|the scenario is overloaded")
            with contextlib.closing(paired_runs(plans, list(field), resources)) as results:
                for index, runs in results:
                    field[index] = _finalists(field[index], runs, asked)
    return field


def _row(found: tuple[Estimate, Estimate], ratio: Estimate, asked: _Question) -> dict[str, Any]:
    """The columns that follow from a policy's estimate, its rival's, and their ratio."""
    return {
        **columns(found[0]),
        "method": getattr(found[0], "method", "plain"),
        "rival_value": found[1].value,
        "ratio": ratio.value,
        "ratio_low": ratio.low,
        "ratio_high": ratio.high,
        "ratio_status": ratio.status,
        "verdict": asked.verdict(ratio),
    }


def _independent_ratio(ours: Estimate, theirs: Estimate) -> Estimate:
    """The ratio of two separate estimates. On a log scale, their uncertainties add as squares."""
    doubts = [each.status for each in (ours, theirs) if not each.reliable]
    if not (ours.low > 0 and theirs.low > 0):
        return Estimate(math.nan, 0.0, math.inf, status=FEW_EPISODES)
    value = ours.value / theirs.value
    below = math.hypot(math.log(ours.value / ours.low), math.log(theirs.high / theirs.value))
    above = math.hypot(math.log(ours.high / ours.value), math.log(theirs.value / theirs.low))
    ends = value / math.exp(below), value * math.exp(above)
    return Estimate(value, *ends, status=doubts[0] if doubts else OK)


class _Contest(NamedTuple):
    """One policy in one cell, and the finalists that are not that policy, the best first."""

    cell: Scenario
    policy: Policy
    finalists: list[Policy]

    def judged(self, runs: dict[str, Run], asked: _Question, **rare: Any) -> dict[str, Any]:
        """Its row: from the paired runs, or from rare-event estimates if they saw too little."""
        rival = self.finalists[0]
        ours, theirs = runs[self.policy.name], runs[_AS_RIVAL.format(rival.name)]
        found = ours.measure(*asked), theirs.measure(*asked)
        ratio = ours.ratio(theirs, *asked)
        scarce = [not each.reliable and each.episodes < ENOUGH_EPISODES for each in found]
        if any(scarce) and rare["seconds"] and ours.steady and self._may_split(asked):
            [own] = self._rare([self.policy], asked, ours.seed, 0.2, **rare)
            # If the rival's losses are scarce, the tuning cannot have told the finalists apart.
            if scarce[1] and own.reliable:
                tuning = self._rare(self.finalists, asked, _tuning_seed(ours.seed), 0.5, **rare)
                losses = list(map(asked.loss, tuning))
                rival = self.finalists[losses.index(min(losses))]
            [other] = self._rare([rival], asked, ours.seed, 0.2, **rare)
            found, ratio = (own, other), _independent_ratio(own, other)
        row = {"policy": self.policy.name, "rival": rival.name, **_row(found, ratio, asked)}
        return row | {
            "measure": asked.measure,
            "b": asked.b,
            "slots": ours.slots,
            "seed": ours.seed,
        }

    def _point(self, asked: _Question, seed: int, rel_error: float) -> Point:
        return checked_point(
            self.cell, asked.b, seed, rel_error, "auto", asked.measure, asked.users
        )

    def _may_split(self, asked: _Question) -> bool:
        if self.cell.trace_slots or asked.measure not in RARE_MEASURES:
            return False
        return not obstacle(self._point(asked, 0, 1), self.policy)

    def _rare(
        self, policies: list[Policy], asked: _Question, seed: int, rel_error: float, **rare: Any
    ) -> list[RareEstimate]:
        point = self._point(asked, seed, rel_error)
        with bars.subject("rare events"):
            return rare_estimates([(point, policy) for policy in policies], **rare)


def compare(
    policies: Policies,
    cells: Scenario | Iterable[Scenario] | None = None,
    *,
    measure: str = "missed",
    b: int | None = None,
    users: Users = None,
    slots: int = 10**6,
    seed: int = 0,
    seconds: float = 60.0,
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
    seconds : float
        Where the runs see too few misses or violations, rare-event estimates take their place.
        This is the time allowed for each, and 0 turns them off.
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
    slots, seconds = checks.integer("slots", slots, 1), checks.real("seconds", seconds, 0)
    if cells is None:  # a packet that is dropped would flatter the measures of delay
        cells = standard_cells(drop=str(measure).startswith("missed"))
    labels, listed = zip(*labelled_scenarios(cells), strict=True)
    asked = _question(list(listed), measure, b, users)
    for policy in chosen:
        policy.check_links(max(cell.top_rate for cell in listed))
    tuned_on, judged_on = zip(*map(_halves, listed), strict=True)
    plans = [plan(cell, cell.trace_slots or slots, seed, None) for cell in judged_on]
    resources = Resources(cache, executor, workers, progress)
    ranked = _ranked(list(tuned_on), asked, slots, seed, resources)
    contests = [
        [
            _Contest(cell, own, [each for each in best if not _same(own, each, cell)])
            for own in chosen
        ]
        for cell, best in zip(judged_on, ranked, strict=True)
    ]
    entrants = []
    for in_cell in contests:
        picked = {_AS_RIVAL.format(each.finalists[0].name): each.finalists[0] for each in in_cell}
        entrants.append(resolve_all([*chosen, *resolve_all(picked)]))
    with bars.subject("judging"):
        runs = dict(paired_runs(plans, entrants, resources))
    return Comparison(
        {
            "scenario": label,
            **contest.judged(runs[index], asked, seconds=seconds, resources=resources),
        }
        for index, label in enumerate(labels)
        for contest in contests[index]
    )
