"""How long a user waits for one answer, once the kernels are compiled."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import simlib as sl
from benchmarks import Line
from simlib import explorer


def _seconds(call: Callable[[int], object], repeats: int = 3) -> float:
    times = []
    for repeat in range(repeats):
        start = time.perf_counter()
        call(repeat)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _million_rows() -> Iterator[Line]:
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"Time": np.sort(rng.uniform(0, 100, 10**6)), "Source": "10.0.0.1"})
    table["Destination"] = [f"10.0.1.{user}" for user in rng.integers(0, 50, 10**6)]
    table = table.assign(Protocol="UDP", Length=1242, Info="5000 > 443 Len=1200")
    stamps = pd.to_datetime(table.Time, unit="s", origin="2024-03-01")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "packets.csv")
        for kind, times in (("seconds", table.Time), ("ISO date-times", stamps)):
            table.assign(Time=times).to_csv(path, float_format="%.6f", index_label="No.")
            took = _seconds(lambda _: sl.read_arrivals(path, slot=0.001))
            yield Line(f"A million-row Wireshark table, {kind}", took, "s", 3)


def measure(folder: Path) -> Iterator[Line]:
    """The median of three calls each."""
    cell = sl.paper.homogeneous(100)
    sl.rare_violation(sl.paper.homogeneous(30), "d-ssg", 4, rel_error=0.5, method="tilted")
    yield Line("I_U(4)", _seconds(lambda _: sl.rate_upper_bound(4, cell.arrivals, 0.75)), "s", 1)
    yield Line("The floor at n = 100", _seconds(lambda _: sl.violation_floor(cell, 4)), "s", 5)
    for n, target in ((100, 3), (400, 60)):
        took = _seconds(
            lambda seed, n=n: sl.rare_violation(sl.paper.homogeneous(n), "d-ssg", 4, seed)
        )
        yield Line(f"`rare_violation`, D-SSG, b = 4, n = {n}, to ±10%", took, "s", target)
    slider = explorer.explorer().controls["n"]
    took = _seconds(lambda repeat: slider.set_trait("value", 21 + repeat))
    yield Line("An explorer redraw, one step from the defaults", took, "s", 1)
    yield from _million_rows()
