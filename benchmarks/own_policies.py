"""The cost of a slot for a compiled rule at n = 100, on one core and with sampling included."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import simlib as sl
from benchmarks import Line
from benchmarks.slots import slot_times
from simlib import timing


def idle(queues, rates, assignment):
    """Serves nobody, so all that it costs is the engine's."""


def d_ssg(queues, rates, assignment):
    """`definitions.d_ssg` in loops: each server takes the connected queue with the oldest head."""
    users, servers = rates.shape
    head, sent = np.full(users, -1), np.zeros(users, np.int64)
    for user in range(users):
        if queues.length[user]:
            head[user] = queues.delay(user, 0)
    for server in range(servers):
        best, oldest = -1, -1
        for user in range(users):
            if head[user] > oldest and rates[user, server]:
                best, oldest = user, head[user]
        if best >= 0:
            assignment[server] = best
            sent[best] += 1
            head[best] = queues.delay(best, sent[best]) if sent[best] < queues.length[best] else -1


def asking(queues, rates, assignment):
    """The same, asking for a delay at every link instead of keeping the heads."""
    users, servers = rates.shape
    sent = np.zeros(users, np.int64)
    for server in range(servers):
        best, oldest = -1, -1
        for user in range(users):
            if sent[user] < queues.length[user] and rates[user, server]:
                delay = queues.delay(user, sent[user])
                if delay > oldest:
                    best, oldest = user, delay
        if best >= 0:
            assignment[server] = best
            sent[best] += 1


def measure(folder: Path) -> Iterator[Line]:
    """The least of several runs each."""
    scenario, rule = sl.paper.homogeneous(100), sl.compiled_policy(d_ssg)
    paths = [sl.replay(each, *sl.sample_path(scenario, 2000)) for each in (rule, "d-ssg")]
    differing = (paths[0].assignments != paths[1].assignments).any(axis=1).sum()
    yield Line("D-SSG as a compiled rule, against the built-in", differing, "slots differ", 0)
    with warnings.catch_warnings(action="ignore", category=sl.SimlibWarning):  # it is unstable
        nothing = min(slot_times(scenario, {"": sl.compiled_policy(idle)}, 100_000, 7)[""])
    yield Line("A compiled rule that does nothing, at n = 100", nothing, "µs a slot", 3)
    loop = timing.kernel_times(scenario, [sl.compiled_policy(idle)], 20_000, 7).sum(axis=1).min()
    yield Line("The same without the statistics of the packets left waiting", loop, "µs a slot")
    times = slot_times(scenario, {"kept": rule, "asked": sl.compiled_policy(asking)}, 30_000, 5)
    compiled, asked = min(times["kept"]), min(times["asked"])
    python = min(slot_times(scenario, {"": sl.definitions.d_ssg}, 2000, 3)[""])
    yield Line("D-SSG as a compiled rule, likewise", compiled, "µs a slot")
    yield Line("The same with `queues.delay` in its inner loop", asked, "µs a slot")
    yield Line("D-SSG as a Python policy, likewise", python, "µs a slot")
    yield Line("The compiled rule over the Python policy", python / compiled, "times", at_least=25)
