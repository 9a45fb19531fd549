"""Turn a plain Python score function into machine code for the greedy kernel."""

import functools
import inspect
import math
import threading
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numba

from simlib import checks
from simlib.kernels.greedy import SCORE
from simlib.kernels.jit import CACHE
from simlib.snapshots.arithmetic import checked
from simlib.snapshots.capture import CaptureError, Snapshot, snapshot
from simlib.snapshots.compiling import compiled, signature

Score = Callable[..., float]


class MachineCode(NamedTuple):
    """A compiled score."""

    entry: Any  # a cfunc, which gives NaN if the score fails
    function: Score  # the same for Python to call, which raises instead
    parameters: int

    @property
    def address(self) -> int:
        """What the kernel calls."""
        return int(self.entry.address)


# Addresses of these are handed to kernels, so they must live as long as the process.
_COMPILED: dict[Snapshot | Score, MachineCode] = {}
_COMPILING = threading.Lock()


def takes_last_served(score: Score) -> bool:
    """Whether a score has the optional fifth parameter, without a default."""
    for count in (4, 5):
        try:
            signature(score).bind(*range(count))
        except TypeError:
            continue
        return count == 5
    raise TypeError(
        "score must take (user, delay, length, throughput), optionally followed by last_served, "
        f"but {getattr(score, '__name__', 'it')} takes {signature(score)}"
    )


def freeze(score: Score, name: str) -> Snapshot:
    """A snapshot of a score that is known to compile, with today's values of what it reads."""
    plain = inspect.unwrap(score, stop=lambda each: isinstance(each, FunctionType))
    if not isinstance(plain, FunctionType | functools.partial):
        raise TypeError(
            f"score must be a plain function (def, lambda or partial), got {checks.show(score)}"
        )
    takes_last_served(score)
    try:
        frozen = snapshot(score)
    except CaptureError as error:
        raise TypeError(f"score {name} cannot be compiled: {error}") from None
    try:
        machine_code(frozen)
    except Exception as error:
        lines = [line for line in str(error).splitlines() if line and "Failed in" not in line]
        raise TypeError(
            f"score {name} cannot be compiled. It must return a number and use only "
            "numbers, arrays, math and numpy; for anything else, write a Python policy "
            "(delays, connected) -> assignment. The compiler said:\n" + "\n".join(lines[:8])
        ) from None
    return frozen


def _compile(score: Snapshot) -> MachineCode:
    inner, count = compiled(score), 5 if takes_last_served(score.load()) else 4

    def as_float(user: int, delay: int, length: int, throughput: float, last: int) -> Any:
        return inner(*(user, delay, length, throughput, last)[:count])

    # With the result declared a float, an integer that would be rounded is an error.
    exact: Score = checked(as_float, SCORE)

    def guarded(user: int, delay: int, length: int, throughput: float, last: int) -> float:
        # An exception cannot cross into the kernel; NaN stops it, and Python then finds the cause.
        try:
            return exact(user, delay, length, throughput, last)
        except Exception:
            return math.nan

    return MachineCode(numba.cfunc(SCORE)(guarded), exact, count)


def machine_code(score: Snapshot | Score) -> MachineCode:
    """An own score's snapshot or a built-in score, compiled once per process."""
    with _COMPILING:
        if score not in _COMPILED:
            _COMPILED[score] = (
                _compile(score)
                if isinstance(score, Snapshot)
                else MachineCode(numba.cfunc(SCORE, cache=CACHE)(score), score, 5)
            )
        return _COMPILED[score]
