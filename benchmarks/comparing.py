"""How long `compare` takes in the standard cells, and what the fair baselines cost."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import simlib as sl
from benchmarks import Line
from benchmarks.calls import seconds
from benchmarks.rates import FADING
from benchmarks.slots import slot_times
from simlib.cells import standard_cells

RELATIVES = {"mean-lwdf": "m-lwdf", "mean-exp": "exp-rule", "mean-log": "log-rule"}


def _score(power: float) -> sl.policies.Policy:
    def score(user, delay, length, throughput, *, rate, mean_rate, deadline):
        return ((delay + 1) / (deadline + 1)) ** power * min(rate, length) / mean_rate

    return sl.greedy_policy(score)


def measure(folder: Path) -> Iterator[Line]:
    """One call of each kind, and the least of seven runs of each policy."""
    with tempfile.TemporaryDirectory() as cache:
        for power, what, target in ((0.5, "from cold", 300), (0.6, "with the rivals cached", 60)):
            took = seconds(lambda _, power=power: sl.compare(_score(power), cache=cache), 1)
            yield Line(f"`compare` of a score in the standard cells, {what}", took, "s", target)
    names = {name: name for pair in RELATIVES.items() for name in pair}
    cells = {"the base cell": standard_cells()[0], "20 users on 25 fading channels": FADING}
    for where, cell in cells.items():
        times = {name: min(each) for name, each in slot_times(cell, names, 100_000, 7).items()}
        for new, old in RELATIVES.items():
            yield Line(
                f"A slot of `{new}` over `{old}`, {where}", times[new] / times[old], "times", 1.2
            )
