"""The cost of a slot on links with rates, on one core and with sampling included."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import simlib as sl
from benchmarks import Line
from benchmarks.slots import slot_times
from simlib.policies import TABLE

NEAR, FAR = [0.05, 0.1, 0.2, 0.35, 0.3], [0.3, 0.35, 0.2, 0.1, 0.05]
BURSTS = sl.MarkovArrivals(18, sl.paper.ARRIVALS.transition)
FIVE_RATES = sl.Scenario(100, BURSTS, sl.RateChannels([0, 1, 2, 4, 6], [NEAR, FAR]))
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "rounding")  # only the time matters here
    LINKS = sl.fading_channels([18, 6], correlation=0.9)
# Load 0.86, with nearly every queue waiting in every slot.
FADING = sl.Scenario(20, sl.PoissonArrivals(5), LINKS, 25, deadline=[10, 50], drop=True)


def measure(folder: Path) -> Iterator[Line]:
    """The least of several runs each."""
    own = sl.greedy_policy(lambda user, delay, length, throughput, *, rate: (delay + 1) * rate)
    times = slot_times(FIVE_RATES, {"d-ssg": "d-ssg", "own": own}, 50_000, 9)
    yield Line("D-SSG with five i.i.d. rates at n = 100", min(times["d-ssg"]), "µs a slot", 5)
    yield Line("A score that reads `rate`, likewise", min(times["own"]), "µs a slot", 25)
    times = slot_times(FADING, {row.label: row for row in TABLE if row.weight}, 100_000, 7)
    for which, pick in (("fastest", min), ("slowest", max)):
        name = pick(times, key=lambda each: min(times[each]))
        what = f"20 users on 25 fading channels, the {which} built-in policy ({name})"
        yield Line(what, min(times[name]), "µs a slot", 3)
