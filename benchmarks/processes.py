"""What only a new process can show: start-up, peak memory and the answer to Ctrl-C."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Line

PRELUDE = "import simlib as sl; cell = sl.paper.homogeneous(100)\n"
RATED = "from benchmarks.rates import FADING as cell"
FIRST = "sl.simulate(cell, 'd-ssg', 10**4).violation(4)"
# A child's ru_maxrss starts from its parent's, so the peak is sampled instead.
MEASURED = """
import psutil, threading, time
peak, me = 0, psutil.Process()
def watch():
    global peak
    while not time.sleep(0.02):
        peak = max(peak, me.memory_info().rss)
threading.Thread(target=watch, daemon=True).start()
sl.simulate(cell, 'd-ssg', 10); start = time.perf_counter()
sl.simulate(cell, 'd-ssg', {slots}).violation(4)
print(time.perf_counter() - start, peak / 1e6)
"""


def _run(script: str, **env: str) -> tuple[float, str]:
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", PRELUDE + script], text=True, env=os.environ | env
    )
    return time.perf_counter() - start, output


def _interrupt(call: str) -> float:
    script = f"{PRELUDE}{FIRST}; print(flush=True)\n{call}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        time.sleep(4)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
    return time.perf_counter() - start


def measure(folder: Path) -> Iterator[Line]:
    """Wall times from the outside."""
    with tempfile.TemporaryDirectory() as empty:
        times = [_run(FIRST, NUMBA_CACHE_DIR=empty)[0] for _ in range(4)]
    yield Line("First result ever, compiling", times[0], "s")
    yield Line("First result in a later process", sorted(times[1:])[1], "s", 3)
    short, long = (
        [float(word) for word in _run(MEASURED.format(slots=slots))[1].split()]
        for slots in (10**7, 10**8)
    )
    yield Line("Peak memory at 10^7 slots", short[1], "MB", 1000)
    yield Line("Peak memory at 10^8 slots over that", long[1] / short[1], "times", 1.05)
    yield Line("Time at 10^8 slots over 10^7", long[0] / short[0], "times")
    short, long = (
        float(_run(RATED + MEASURED.format(slots=slots))[1].split()[1]) for slots in (2e6, 2e7)
    )
    yield Line(
        "With fading and deadlines, memory at ten times the slots", long / short, "times", 1.05
    )
    calls = [
        "sl.sweep(sl.paper.heterogeneous(4096), sl.paper.POLICIES, 1e7)",
        "sl.sweep([cell] * 2, sl.definitions.dwm, 1e6)",
        "sl.rare_violation(sl.paper.homogeneous(400), 'dwm', 4, rel_error=0.001)",
    ]
    yield Line(
        "Ctrl-C to exit: the worst of three kinds of run", max(map(_interrupt, calls)), "s", 2
    )
