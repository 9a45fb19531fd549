"""What scores and rules share on their way to machine code."""

import contextlib
import functools
import linecache
import os
import re
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")
_COMPILER = threading.Lock()

# numba shows its own code and ours too, of which "<string>" is the call that we write for a score.
_PLACE = r'File "(?!<string>|[^"]*\b(?:numba|simlib.policies)[/\\])(.+)", line ([1-9]\d*)'
_LOOP = "keep the best value and its user in two variables, and update them in a `for` loop"
_ADVICE = {  # by what the user's line or the start of numba's message holds
    r"\byield\b": f"In place of a generator, write a list in square brackets, or {_LOOP}.",
    r"[(,] *(key|default)=": f"In place of `key=` or `default=`, {_LOOP}.",
    r"OptionalType|\bnone\b": "In place of None, write -1 for no user and -math.inf for no value.",
    r"(max\(|min\(|unify|conversion).*Tuple": f"In place of a tuple, use one number, or {_LOOP}.",
}
_OTHERWISE = "For anything else, write a Python policy (delays, connected) -> assignment"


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
    """Turn the compiler's error into one that names the line, and says what to write instead."""
    try:
        yield
    except Exception as error:
        start = f"{what} cannot be compiled"
        if place := re.search(_PLACE, str(error)):
            code = linecache.getline(os.path.abspath(place[1]), int(place[2])).strip()
            start += f" at line {place[2]} of {os.path.basename(place[1])}, `{code}`"
        said = re.findall(r"(?m)^(?!Failed in).*\S", str(error))
        signs = "\n".join([start, *said[:3]])
        advice = [text for sign, text in _ADVICE.items() if re.search(sign, signs)]
        general = "\n".join([f"{allowed}. {_OTHERWISE}. The compiler said:", *said[:8]])
        raise TypeError(f"{start}. {advice[0] if advice else general}") from None
