"""How often the interval of `compare`'s ratio holds the ratio of a run 200 times as long."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import simlib as sl
from simlib import comparison
from simlib.cells import bursts, five_rates
from simlib.runs import Run

LONGER = 200


class Contest(NamedTuple):
    """D-SSG against its tuned rival in one cell."""

    name: str
    scenario: sl.Scenario
    slots: int
    measure: str = "missed"
    b: int | None = None
    ample: bool = True

    @property
    def label(self) -> str:
        """The name, and how the estimate is made."""
        return f"{self.name}, `compare` on {self.slots:,} slots"


SMALL = sl.Scenario(6, bursts(12), five_rates(), deadline=3, drop=True)
CONTESTS = [
    Contest("Five rates", SMALL, 40_000),
    Contest("Five rates and few misses", replace(SMALL, deadline=8), 100_000, ample=False),
    Contest("Slow links", replace(SMALL, channels=five_rates(correlation=0.9)), 60_000),
    Contest("Video", replace(SMALL, arrivals=sl.FrameArrivals(16.67, 40, 0.105, 2)), 64_000),
    Contest("No deadlines", replace(SMALL, deadline=None, drop=False), 60_000, "violation", 4),
]


def estimate(contest: Contest, seed: int) -> tuple[str, sl.Estimate]:
    """One seed's rival, and the ratio to it."""
    asked = {"measure": contest.measure, "b": contest.b, "slots": contest.slots, "seed": seed}
    with warnings.catch_warnings(action="ignore", category=sl.SimlibWarning):
        table = sl.compare("d-ssg", contest.scenario, **asked, seconds=0, workers=1, progress=False)
    row = table.iloc[0]
    return row.rival, sl.Estimate(row.ratio, row.ratio_low, row.ratio_high, status=row.ratio_status)


def long_ratio(contest: Contest, rival: str) -> float:
    """The ratio in a far longer run, with a seed of its own."""
    [policy] = [
        each for each in comparison.rivals(contest.scenario, contest.b) if each.name == rival
    ]
    runs: list[Run] = [
        *sl.simulate(
            contest.scenario, ["d-ssg", policy], LONGER * contest.slots, 10**6, progress=False
        ).values()
    ]
    return runs[0].ratio(runs[1], contest.measure, contest.b).value
