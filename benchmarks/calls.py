"""How long a user waits for one answer, once the kernels are compiled."""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import simlib as sl
from benchmarks import Line
from simlib import explorer


def seconds(call: Callable[[int], object], repeats: int = 3) -> float:
    """The median time of a call, which is given its number."""
    times = []
    for repeat in range(repeats):
        start = time.perf_counter()
        call(repeat)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measure(folder: Path) -> Iterator[Line]:
    """The median of three calls each."""
    cell = sl.paper.homogeneous(100)
    sl.rare_violation(sl.paper.homogeneous(30), "d-ssg", 4, rel_error=0.5, method="tilted")
    yield Line("I_U(4)", seconds(lambda _: sl.rate_upper_bound(4, cell.arrivals, 0.75)), "s", 1)
    yield Line("The floor at n = 100", seconds(lambda _: sl.violation_floor(cell, 4)), "s", 5)
    for n, target in ((100, 3), (400, 60)):
        took = seconds(
            lambda seed, n=n: sl.rare_violation(sl.paper.homogeneous(n), "d-ssg", 4, seed)
        )
        yield Line(f"`rare_violation`, D-SSG, b = 4, n = {n}, to ±10%", took, "s", target)
    far = sl.paper.heterogeneous(400)
    took = seconds(lambda seed: sl.rare_violation(far, "d-ssg", 4, seed))
    yield Line("The same with near and far users", took, "s")
    slider = explorer.explorer().controls["n"]
    took = seconds(lambda repeat: slider.set_trait("value", 25 + 5 * repeat))
    yield Line("An explorer redraw, one step from the defaults", took, "s", 1)
