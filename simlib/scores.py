"""Turn a plain Python score function into machine code for the greedy kernel."""

import copy
import functools
import inspect
import math
import threading
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any

import numba
import numpy as np

from simlib import checks
from simlib.fingerprint import fingerprint, is_library, names_used
from simlib.kernels.greedy import SCORE

Score = Callable[..., float]

# Addresses of these are handed to kernels, so they must live as long as the process.
_COMPILED: dict[str, Any] = {}
_COMPILING = threading.Lock()


def _is_users(value: Any) -> bool:
    return isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__"))


def _rebuilt(function: Any, convert: Callable[[Any], Any]) -> FunctionType:
    """A copy of a function with `convert` applied to each outside value that it reads."""
    space = function.__globals__
    used = {name: convert(space[name]) for name in names_used(function) if name in space}
    cells = tuple(CellType(convert(cell.cell_contents)) for cell in function.__closure__ or ())
    rebuilt = FunctionType(function.__code__, used, function.__name__, None, cells or None)
    rebuilt.__defaults__ = function.__defaults__ and tuple(map(convert, function.__defaults__))
    rebuilt.__globals__["__builtins__"] = function.__builtins__
    return rebuilt


def _frozen(value: Any) -> Any:
    if isinstance(value, list) and all(isinstance(item, int | float) for item in value):
        return np.array(value)  # numba reads arrays, not lists
    if isinstance(value, np.ndarray):
        return copy.copy(value)
    return _rebuilt(value, _frozen) if _is_users(value) else value


def _jitted(value: Any) -> Any:
    if not _is_users(value):
        return value
    return numba.njit(boundscheck=True)(_rebuilt(value, _jitted))


def takes_last_served(score: Score) -> bool:
    """Whether a score has the optional fifth parameter, without a default."""
    signature = inspect.signature(score)
    for count in (4, 5):
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        return count == 5
    raise TypeError(
        "score must take (user, delay, length, throughput), optionally followed by last_served, "
        f"but {score.__name__} takes {signature}"
    )


def freeze(score: Score) -> Score:
    """A copy of a score that keeps today's values of the variables that it reads."""
    score = getattr(score, "py_func", score)
    if not isinstance(score, FunctionType):
        raise TypeError(f"score must be a plain function (def or lambda), got {checks.show(score)}")
    takes_last_served(score)
    try:
        return _rebuilt(score, _frozen)
    except RecursionError:
        raise TypeError(f"score {score.__name__} must not be recursive") from None


def _compile(score: Score) -> Any:
    inner, count = _jitted(score), 5 if takes_last_served(score) else 4

    def guarded(user: int, delay: int, length: int, throughput: float, last: int) -> float:
        # An exception cannot cross into the kernel; NaN stops it, and Python then finds the cause.
        try:
            return inner(*(user, delay, length, throughput, last)[:count])
        except Exception:
            return math.nan

    try:
        return numba.cfunc(SCORE)(guarded)
    except Exception as error:
        lines = [line for line in str(error).splitlines() if line and "Failed in" not in line]
        raise TypeError(
            f"score {score.__name__} cannot be compiled. It must return a number and use only "
            "numbers, arrays, math and numpy; for anything else, write a Python policy "
            "(delays, connected) -> assignment. The compiler said:\n" + "\n".join(lines[:8])
        ) from None


@functools.cache
def _built_in(score: Score) -> Any:
    return numba.cfunc(SCORE, cache=True)(score)


def address(score: Score, built_in: bool) -> int:
    """Where the compiled score is, compiling it once per process."""
    with _COMPILING:
        if built_in:
            return int(_built_in(score).address)
        try:
            key = fingerprint(score)
        except Exception as error:
            raise TypeError(f"score {score.__name__} cannot be compiled: {error}") from None
        if key not in _COMPILED:
            _COMPILED[key] = _compile(score)
        return int(_COMPILED[key].address)
