"""Two users with i.i.d. arrivals and links, under D-SSG or with priority to user 0.

A queue's state is the age of its oldest batch and the packets left in it. Neither policy looks
behind that batch, so what waits there still has the law of fresh arrivals.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.coverage import TRUNCATION, Exact
from simlib.model import Floats, Scenario

MOST_STATES = 600  # of one queue


class Queue(NamedTuple):
    """State 0 is empty, with age -1. `serve` sends one packet, and `wait` starts the next slot."""

    age: Floats
    length: Floats
    serve: Floats
    wait: Floats


def _queue(batch: int, chance: float, ages: int) -> Queue:
    age = np.r_[-1, np.repeat(np.arange(ages), batch)]
    left = np.r_[0, np.tile(np.arange(1, batch + 1), ages)]
    serve, wait = np.zeros((2, len(age), len(age)))
    wait[0, [0, batch]] = 1 - chance, chance
    for state in range(1, len(age)):
        wait[state, state + batch if age[state] < ages - 1 else state] = 1
        if left[state] > 1:
            serve[state, state - 1] = 1
        else:
            skipped = np.arange(age[state])
            serve[state, (age[state] - skipped) * batch] = chance * (1 - chance) ** skipped
            serve[state, 0] = (1 - chance) ** age[state]
    return Queue(age, left + np.maximum(age, 0) * batch * chance, serve, wait)


def _settled(queues: list[Queue], q: Floats, servers: int, priority: bool, law: Floats) -> Floats:
    """The law of both states just after arrivals, stepped until no cell moves."""
    first, second = queues
    ages = first.age[:, None], second.age[None]
    on = [q[user] * (ages[user] >= 0) for user in (0, 1)]
    ahead = priority | (ages[0] >= ages[1])
    takes = on[0] * np.where(ahead, 1, 1 - on[1]), on[1] * np.where(ahead, 1 - on[0], 1)
    idle = (1 - on[0]) * (1 - on[1])
    for _ in range(10**5):
        after = law
        for _ in range(servers):
            sent = first.serve.T @ (after * takes[0]) + (after * takes[1]) @ second.serve
            after = after * idle + sent
        before, law = law, first.wait.T @ after @ second.wait
        if np.allclose(law, before, rtol=1e-9, atol=1e-200):
            return law
    raise ValueError("the chain did not settle")


def solve(scenario: Scenario, b: int, priority: bool = False) -> Exact:
    """The exact values."""
    arrivals, channels = scenario.models("an exact answer")
    sending, on = arrivals.chains(scenario.users), channels.chains(scenario.users)
    if scenario.users != 2 or sending.memory.any() or on.memory.any():
        raise ValueError("this chain needs two users with i.i.d. arrivals and links")
    batches, ages, law = arrivals.batches(2), 2 * b + 16, np.ones((1, 1))
    while ages * batches.max() <= MOST_STATES:
        queues = [_queue(batches[user], sending.stay[user], ages) for user in (0, 1)]
        first, second = queues
        law = np.pad(law, [(0, len(queues[user].age) - law.shape[user]) for user in (0, 1)])
        law = _settled(queues, on.stay, scenario.servers, priority, law)
        oldest = np.maximum.outer(first.age, second.age)
        violation = float(law[oldest > b].sum())
        if law[oldest >= 3 * ages // 4].sum() <= TRUNCATION * violation:
            length = float((law * np.add.outer(first.length, second.length)).sum())
            return Exact(violation, length, float(batches @ sending.stay))
        ages = ages * 3 // 2
    raise ValueError(f"ages up to {ages} are too many to solve")
