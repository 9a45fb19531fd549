"""The progress bar of a long computation."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

from simlib import interrupts


class _Bar(tqdm):
    monitor_interval = 0  # no background thread that outlives the bar


_Bar.set_lock(threading.RLock())  # an interrupt in any other bar can leave the shared lock taken


@contextlib.contextmanager
def progress_bar(total: int, unit: str, show: bool = True) -> Iterator[Callable[[int], None]]:
    """A function that any thread may call to advance a bar. The bar appears after a second,
    and never when the environment variable SIMLIB_PROGRESS is 0."""
    hidden = not show or os.environ.get("SIMLIB_PROGRESS") == "0"
    lock = threading.Lock()
    style = {"unit": f" {unit}", "unit_scale": total > 999, "mininterval": 0.5, "ncols": 80}
    with interrupts.held():
        bars = [_Bar(total=total, delay=1, disable=hidden, **style)]

        def advance(done: int) -> None:
            with lock:
                for bar in bars:
                    bar.update(done)

        try:
            yield advance
        finally:
            with lock:
                bars.pop().close()  # and dropped here, since its finaliser would swallow a Ctrl-C
