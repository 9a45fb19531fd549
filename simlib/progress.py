"""The progress bar of a long computation."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm


class _Bar(tqdm):
    monitor_interval = 0  # no background thread that outlives the bar


@contextlib.contextmanager
def progress_bar(total: int, unit: str, show: bool = True) -> Iterator[Callable[[int], None]]:
    """A function that any thread may call to advance a bar. The bar appears after a second,
    and never when the environment variable SIMLIB_PROGRESS is 0."""
    hidden = not show or os.environ.get("SIMLIB_PROGRESS") == "0"
    lock = threading.Lock()
    style = {"unit": f" {unit}", "unit_scale": total > 999, "mininterval": 0.5, "ncols": 80}
    with _Bar(total=total, delay=1, disable=hidden, **style) as bar:

        def advance(done: int) -> None:
            with lock:
                bar.update(done)

        yield advance
