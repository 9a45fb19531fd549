"""What scores and rules share on their way to machine code."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

from simlib.policies.snapshots.compiling import complaint

T = TypeVar("T")
_COMPILER = threading.Lock()


def once_per_process(compile_it: Callable[..., T]) -> Callable[..., T]:
    """Keep every result for good, since kernels hold the addresses of its machine code."""
    cached = functools.cache(compile_it)

    @functools.wraps(compile_it)
    def compile_once(*arguments: object) -> T:
        with _COMPILER:
            return cached(*arguments)

    return compile_once


@contextlib.contextmanager
def explained(what: str, allowed: str) -> Iterator[None]:
    """Turn the compiler's error into one that says what a score or a rule may do."""
    try:
        yield
    except Exception as error:
        raise TypeError(
            f"{what} cannot be compiled. {allowed}. For anything else, write a Python policy "
            f"(delays, connected) -> assignment. {complaint(error)}"
        ) from None
