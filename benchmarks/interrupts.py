"""Ctrl-C at random moments: how long until the run, its threads and its processes have ended?

One child process starts run after run, as a notebook's kernel would, so an interrupt that
leaves a lock taken shows in a later run. Half of the signals go to its whole process group, as
a terminal's do.
"""

import argparse
import contextlib
import faulthandler
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection

import psutil

import simlib as sl

TARGET, GIVE_UP = 2.0, 20.0  # seconds
CELL = sl.paper.homogeneous(50)
# Each endless run, and the latest moment for its interrupt: well after its workers are busy.
RUNS: dict[str, tuple[Callable[[], object], float]] = {
    "simulate": (lambda: sl.simulate(CELL, "dwm", 10**10), 0.4),
    "sweep": (lambda: sl.sweep([sl.paper.homogeneous(4), CELL], ["d-ssg", "dwm"], 10**9), 0.4),
    "Python policy, threads": (lambda: sl.sweep(CELL, _in_python, 10**8, workers=1), 0.3),
    "Python policy, processes": (lambda: sl.sweep(CELL, _in_python, 10**8, workers=2), 3.0),
    "rare_violation": (lambda: sl.rare_violation(CELL, "dwm", 8, 0, 1e-4, seconds=1e4), 1.0),
}


def _in_python(delays: object, connected: object) -> object:
    return sl.definitions.d_ssg(delays, connected)


def _workers() -> list[object]:
    """Threads and processes still at work. Resource trackers serve the whole process."""
    found: list[object] = [each for each in threading.enumerate() if each.name != "MainThread"]
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            if "resource_tracker" not in " ".join(child.cmdline()):
                found.append(child)
    return found


def _serve(pipe: Connection, log: str) -> None:
    os.setpgid(0, 0)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)  # bars, and workers stopped as they start
    faulthandler.enable()
    faulthandler.register(signal.SIGUSR1)
    sl.sweep(CELL, ["d-ssg", "dwm"], 10**4)  # compile
    sl.rare_violation(CELL, "dwm", 8, rel_error=0.5)
    pipe.send("ready")
    while True:
        run, _ = RUNS[pipe.recv()]
        try:
            pipe.send("started")
            run()
        except KeyboardInterrupt:
            while _workers():
                time.sleep(0.005)
            pipe.send("ended")


def measure(count: int, seed: int, log: str) -> dict[str, list[float]]:
    """Seconds from each signal to the end of its run. A run that hangs raises TimeoutError."""
    rng = random.Random(seed)
    context = multiprocessing.get_context("spawn")
    pipe, other_end = context.Pipe()
    child = context.Process(target=_serve, args=(other_end, log))
    child.start()
    other_end.close()
    times: dict[str, list[float]] = {name: [] for name in RUNS}
    try:
        pipe.recv()
        for index in range(count):
            name = list(RUNS)[index % len(RUNS)]
            pipe.send(name)
            pipe.recv()
            moment = RUNS[name][1] * rng.random() ** 2  # most often while the run is starting
            time.sleep(moment)
            sent = time.perf_counter()
            rng.choice([os.kill, os.killpg])(child.pid, signal.SIGINT)
            if not pipe.poll(GIVE_UP):
                os.kill(child.pid, signal.SIGUSR1)  # log where it is
                time.sleep(1)
                raise TimeoutError(f"interrupt {index}, {moment:.3f} s into {name}, did not end it")
            pipe.recv()
            times[name].append(time.perf_counter() - sent)
    finally:
        child.kill()
        child.join()
    return times


def main() -> int:
    """Print the median and the worst time of each kind of run; fail above the target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.count < len(RUNS):
        parser.error(f"count must be at least {len(RUNS)}, one for each kind of run")
    with tempfile.NamedTemporaryFile("r", errors="replace") as log:
        try:
            times = measure(options.count, options.seed, log.name)
        except (EOFError, TimeoutError):
            print(log.read()[-6000:], file=sys.stderr)
            raise
    print("| Run | Interrupts | Median, s | Worst, s |\n| --- | --- | --- | --- |")
    for name, each in times.items():
        print(f"| {name} | {len(each)} | {sorted(each)[len(each) // 2]:.3f} | {max(each):.3f} |")
    worst = max(map(max, times.values()))
    print(f"\nWorst: {worst:.3f} s; at most {TARGET:g}: {'met' if worst <= TARGET else 'missed'}")
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
