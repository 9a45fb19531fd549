"""Rare losses that are estimated by splitting, in small cells with exact answers."""

import functools
import warnings
from dataclasses import replace
from typing import NamedTuple

import simlib as sl
from benchmarks.coverage import collisions, rules, small_cell
from benchmarks.coverage.regimes import BATCHES, MISSED, TAIL, chain
from simlib.cells import five_rates

LEAST_OK = 0.8
SECONDS = 30.0


def spent(user, delay, length, throughput, *, rate, deadline):
    """A score that goes by the share of the delay budget that is spent."""
    return rate * (delay + 1) / (deadline + 1)


def pointer(queues, rates, assignment):
    """A rule with state: each server takes the first queue from a pointer on."""
    left = queues.length.copy()
    for server in range(len(assignment)):
        for step in range(len(left)):
            user = (queues.state[0] + step) % len(left)
            if left[user] > 0 and rates[user, server]:
                assignment[server], queues.state[0] = user, (user + 1) % len(left)
                left[user] -= rates[user, server]
                break


@functools.cache
def policy(name: str) -> sl.policies.PolicyLike:
    """The simulator's form of a policy."""
    if name == "pointer":
        return sl.compiled_policy(pointer, state=[0])
    return sl.greedy_policy(spent) if name == "spent" else name


class Tail(NamedTuple):
    """One estimate to within 30%."""

    name: str
    scenario: sl.Scenario
    policy: str
    measure: str = MISSED
    b: int | None = None
    ample: bool = True

    @property
    def label(self) -> str:
        """The name, and how the estimate is made."""
        return f"{self.name}, splitting"

    def exact(self) -> float:
        """The truth, from a chain that shares no code with the simulator."""
        if collisions.describes(self.scenario, self.policy):
            return getattr(collisions.solve(self.scenario), self.measure)
        by_budget = rules.greedy(
            lambda view, user: (
                view.rates[user] * (view.delays[user] + 1) / (view.deadlines[user] + 1)
            )
        )
        rule = {"pointer": rules.pointer, "spent": by_budget}.get(self.policy, self.policy)
        memories = self.scenario.users if self.policy == "pointer" else 1
        found = small_cell.solve(self.scenario, rule, self.b, memories, self.policy == "q-ssg")
        return getattr(found, self.measure)


def dropping(users, arrivals, links, servers, deadline) -> sl.Scenario:
    """A cell whose late packets are dropped."""
    return sl.Scenario(users, arrivals, links, servers, deadline=deadline, drop=True)


PAIR = dropping(2, sl.IidArrivals([8, 5], [0.3, 0.2]), five_rates(), 4, [4, 7])
STICKY = sl.MarkovChannels(chain(0.9, 0.4))
TAILS = [
    Tail("A tight and a loose user under Q-SSG", PAIR, "q-ssg"),
    Tail("A score on five rates", replace(PAIR, servers=5, deadline=[3, 5]), "spent", BATCHES),
    Tail("Outages", dropping(2, sl.IidArrivals(2, 0.2), sl.IidChannels(0.75), 9, 1), "edf"),
    Tail("Markov links", dropping(2, sl.IidArrivals(1, 0.3), STICKY, 4, 5), "d-ssg"),
    Tail(
        "Markov arrivals",
        dropping(2, sl.MarkovArrivals(3, chain(0.5, 0.1)), sl.IidChannels(0.8), 5, 4),
        "d-ssg",
    ),
    Tail("Poisson arrivals", dropping(2, sl.PoissonArrivals(1), sl.IidChannels(0.7), 4, 4), "edf"),
    Tail("Frames on Markov links", dropping(2, sl.FrameArrivals(5, 2), STICKY, 4, 4), "edf"),
    Tail(
        "Clumps of frames", dropping(5, sl.FrameArrivals(20, 1), sl.IidChannels(0.99), 4, 0), "edf"
    ),
    Tail(
        "A rule with state",
        dropping(3, sl.IidArrivals(2, 0.2), sl.IidChannels(0.7), 5, 3),
        "pointer",
    ),
    Tail(
        "Queues without drops",
        sl.Scenario(2, sl.IidArrivals([8, 5], [0.3, 0.2]), five_rates(), 5),
        "d-ssg",
        TAIL,
        5,
    ),
]


def estimate(tail: Tail, seed: int) -> sl.Estimate:
    """One seed's estimate."""
    options = {"seed": seed, "rel_error": 0.3, "seconds": SECONDS, "method": "split", "workers": 1}
    asked = tail.scenario, policy(tail.policy)
    with warnings.catch_warnings(action="ignore", category=sl.SimlibWarning):
        if tail.measure == TAIL:
            return sl.rare_violation(*asked, tail.b, progress=False, **options)
        return sl.rare_missed(*asked, batches=tail.measure == BATCHES, progress=False, **options)
