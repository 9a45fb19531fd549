"""Before a run, hold a compiled score or rule to the user's Python, on sampled inputs."""

import contextlib
import functools
import re
import sys
from collections.abc import Callable, Hashable
from types import SimpleNamespace
from typing import Any

import numpy as np

from simlib.basics import checks
from simlib.engine.own_policies import RuleRunner
from simlib.engine.random_streams import RandomStreams, private_modules
from simlib.engine.sources import list_batches, pack_links, unpack_links
from simlib.kernels.backlog import END, NOW, compact, empty_backlog
from simlib.kernels.deadlines import new_deadlines
from simlib.kernels.greedy import Scoring, new_scoring
from simlib.kernels.serve import Block, Rule
from simlib.kernels.servers import new_pool
from simlib.policies import Policy, scores

_SCORES, _SLOTS = 300, 24  # inputs for a score and for a rule
_LINES = 500_000  # of the user's Python in one check, which is well under a second
_FEW = 12  # users and servers, for a rule that is too slow in Python for its own cell
_REPEATS = 30  # that many draws of one law never all lie to one side of as many others
_AGREED: set[tuple[Any, ...]] = set()

Form = Callable[[], Any]  # one form of a policy on one input; it gives a number or an array


class _OutOfLines(BaseException):
    """The Python form is slow or endless, so the check ends with the inputs tried so far."""


class _Trial:
    """Runs the two forms of one policy."""

    def __init__(self, policy: Policy, helpers: str) -> None:
        assert policy.snapshot
        self.policy, self.lines, self.warned = policy, _LINES, False
        self.function = policy.snapshot.load(private_modules(0), helpers)
        self.rng, self.seen = np.random.default_rng(0), list[Any]()
        # numpy keeps single precision through a sum or product, where numba widens it.
        content = policy.snapshot.content + (policy.state.content if policy.state else b"")
        self.tolerance = 1e-5 if re.search(rb"\x02f4|float32", content) else 1e-11

    def log_uniform(self, count: int) -> Any:
        """Whole numbers from 1 to 127, as often below 11 as above."""
        return (2 ** self.rng.uniform(0, 7, count)).astype(np.int64)

    def _count(self, *event: Any) -> Any:
        self.lines -= 1
        if self.lines < 0:
            raise _OutOfLines
        return self._count

    def python(self, *arguments: Any, **keywords: Any) -> Any:
        """Call the user's Python. Counting lines, unlike time, ends alike on every machine."""
        before = sys.gettrace()
        sys.settrace(self._count)
        try:
            return self.function(*arguments, **keywords)
        finally:
            sys.settrace(before)

    def compare(self, python: Form, machine: Form, shown: str, show: Callable[[Any], str]) -> None:
        """Raise if the forms differ by more than rounding and random draws explain."""
        found: tuple[list[Any], list[Any]] = [], []
        for _ in range(_REPEATS):
            try:
                found[1].append(machine())
            except Exception:
                return  # a run that meets this input stops, and says why
            try:
                found[0].append(python())
            except Exception as error:
                if not self.warned and not np.isnan(found[1][-1]).any():
                    self.warned = True
                    checks.warn(
                        f"policy {self.policy.name!r}: for {shown}, Python raises {error!r}, "
                        f"but the compiled form gives {show(found[1][-1])} and the run uses that"
                    )
                return
            if not self._apart(*found):
                return
        raise ValueError(
            f"policy {self.policy.name!r} changes its meaning when compiled: for {shown}, Python "
            f"gives {show(found[0][0])} but the compiled form gives {show(found[1][0])}. Once "
            "compiled, a list of numbers from outside the function is an array, and only a sort "
            'with kind="mergesort" keeps ties in order. Rewrite that part, or write a Python '
            "policy (delays, connected) -> assignment"
        )

    def _apart(self, python: list[Any], machine: list[Any]) -> bool:
        """Whether, in some entry, all values of one form lie beyond all those of the other."""
        self.seen.append(np.abs(machine[-1]))
        first, second = np.array(python, float), np.array(machine, float)
        low = np.maximum(first.min(axis=0), second.min(axis=0))
        high = np.minimum(first.max(axis=0), second.max(axis=0))
        lost = np.isnan(first).all(axis=0) & ~np.isnan(second).any(axis=0)
        if not np.any(lost | (low > high)):
            return False
        # Where large terms cancel, the rounding is that of a usual value.
        usual = np.median(np.nan_to_num(self.seen, posinf=0), axis=0)
        close = np.isclose(low, high, self.tolerance, self.tolerance * usual)
        return bool(np.any(lost | ((low > high) & ~close)))


def _check_score(policy: Policy, scoring: Scoring, links: Any) -> None:
    assert policy.snapshot
    trial, code = _Trial(policy, "shared"), scores.machine_code(policy.snapshot)
    slots, users, servers = links.shape

    def python(values: dict[str, Any]) -> float:
        named = {name: values[name] for name in code.parameters if name in scores.KEYWORDS}
        placed = [values[name] for name in code.parameters if name not in named]
        return float(trial.python(*placed, **named))

    for index in range(max(_SCORES, users)):
        user, (delay, length, share, last) = index % users, trial.log_uniform(4)
        rate = np.int64(max(1, links[index % slots, user, trial.rng.integers(servers)]))
        queue = np.int64(user), delay - 1, length, share * trial.rng.random() / 8, (last - 1) ** 2
        sample = *queue, rate, scoring.deadlines[user], scoring.mean_rates[user]
        # An endless loop ends here. The integers are numpy's, which cannot grow without end.
        with contextlib.suppress(Exception):
            python(dict(zip(scores.ARGUMENTS, sample, strict=True)))
        values = {name: each.item() for name, each in zip(scores.ARGUMENTS, sample, strict=True)}
        shown = ", ".join(f"{name}={values[name]!r}" for name in code.parameters)
        machine = functools.partial(code.function, *values.values())
        trial.compare(functools.partial(python, values), machine, f"score({shown})", repr)


class _Slot:
    """Sampled queues, on which both forms of a rule give an assignment followed by a state."""

    def __init__(self, trial: _Trial, runner: RuleRunner, scoring: Scoring, rates: Any) -> None:
        self.trial, self.runner, self.rates, users = trial, runner, rates, len(rates)
        self.slot, self.state = int(runner.buffers.slot[0]), runner.buffers.state.copy()
        self.deadline, self.mean_rate = scoring.deadlines, scoring.mean_rates
        self.throughput = trial.log_uniform(users) * trial.rng.random(users) / 8
        self.length = trial.log_uniform(users) * (
            trial.rng.random(users) < trial.rng.uniform(0.3, 1)
        )
        self.delays = [
            np.sort(trial.log_uniform(count) - 1)[::-1].tolist() for count in self.length
        ]

    def __str__(self) -> str:
        names = "length", "delays", "throughput", "deadline", "state", "rates"
        parts = [f"{name} {checks.show(getattr(self, name))}" for name in names]
        return f"slot {self.slot} with {', '.join(parts)}"

    def show(self, outcome: Any) -> str:
        """An outcome for an error message."""
        assignment, state = np.split(outcome, [self.rates.shape[1]])
        return f"the assignment {assignment.astype(int).tolist()} and the state {state}"

    def _delay(self, user: int, place: int) -> int:
        if user < 0 or place < 0:
            raise IndexError
        return int(self.delays[user][place])

    def python(self) -> Any:
        """The outcome in Python."""
        names = "length", "throughput", "deadline", "mean_rate", "state"
        arrays = {name: getattr(self, name).copy() for name in names}
        queues = SimpleNamespace(**arrays, slot=self.slot, delay=self._delay)
        assignment = np.full(self.rates.shape[1], -1)
        self.trial.python(queues, self.rates.astype(np.int64), assignment)
        return np.append(assignment, queues.state.real)

    def machine(self) -> Any:
        """The outcome when compiled."""
        (users, servers), buffers = self.rates.shape, self.runner.buffers
        delays, owners = np.concatenate(self.delays), np.repeat(np.arange(users), self.length)
        order, now = np.argsort(-delays, kind="stable"), delays.max(initial=0)
        backlog = empty_backlog(users, len(order) + 1)
        backlog.user[:-1], backlog.slot[:-1] = owners[order], now - delays[order]
        backlog.packets[:-1], backlog.marks[END], backlog.marks[NOW] = 1, len(order), now
        compact(backlog)
        scoring = new_scoring(self.deadline, self.mean_rate, 0, 1)
        scoring.throughput[:] = self.throughput
        buffers.state[:], buffers.slot[0] = self.state, self.slot
        system = (
            backlog,
            new_pool(users, servers),
            scoring,
            new_deadlines(np.full(users, -1), False),
        )
        block = Block(*list_batches(np.zeros((1, users), int)), *pack_links(self.rates[None]))
        unrecorded = np.zeros((0, servers), np.int16), np.zeros((0, servers), np.uint16)
        try:
            self.runner.run(system, block, 0, (np.zeros(1, np.int64), *unrecorded))
        except ValueError:
            buffers.state[:] = self.state  # the next slot must not start from half an update
            raise
        return np.append(buffers.assignment, buffers.state.real)


def _check_rule(policy: Policy, scoring: Scoring, links: Any) -> None:
    slots, users, servers = links.shape
    try:
        runner = RuleRunner(policy, users, servers, lambda slots: None, 0)
    except Exception:
        return  # its state suits only the whole cell, for which the run has already made one
    trial = _Trial(policy, "python")
    try:
        for index in range(_SLOTS):
            runner.buffers.slot[0] = index if index < _SLOTS // 2 else index**3
            slot = _Slot(trial, runner, scoring, links[index % slots])
            with contextlib.suppress(Exception):  # an endless loop ends here
                slot.python()
            trial.compare(slot.python, slot.machine, str(slot), slot.show)
    except _OutOfLines:
        if len(trial.seen) < _SLOTS // 2 and max(users, servers) > _FEW:
            few = new_scoring(scoring.deadlines[:_FEW], scoring.mean_rates[:_FEW], 0, 1)
            _check_rule(policy, few, links[:, :_FEW, :_FEW])


def check_agreement(
    policy: Policy, scoring: Scoring, servers: int, block: Block, cell: Hashable
) -> None:
    """Compare the two forms on a cell's users and a block's links, once per process and cell."""
    key = policy.snapshot, policy.state, servers, scoring.deadlines.tobytes(), cell
    if key in _AGREED:
        return
    links = unpack_links(block, len(scoring.deadlines), servers, slice(_SLOTS))
    check = _check_rule if policy.rule == Rule.COMPILED else _check_score
    with (
        RandomStreams(0, False).in_use(),
        np.errstate(all="ignore"),
        contextlib.suppress(_OutOfLines),
    ):
        check(policy, scoring, links)
    _AGREED.add(key)
