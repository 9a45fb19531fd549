"""The throughput region Λ*, and how slowly a system inside it forgets its past.

A set of users S can be served at most at the mean number of servers connected to one of them:

    sum of λ_i over S  <=  servers x (1 - product of (1 - q_i) over S).

The right side is concave in the sum of -log(1 - q_i), so the tightest S is a prefix of the users
sorted by λ_i / -log(1 - q_i), and n sets need checking rather than 2^n.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simlib import checks
from simlib.model import Chains, Floats, Scenario, Trace


class Bottleneck(NamedTuple):
    """The set of users that is closest to its capacity, in packets a slot."""

    users: tuple[int, ...]
    demand: float
    capacity: float

    @property
    def load(self) -> float:
        """Demand over capacity; below 1 inside the region."""
        if self.capacity == 0:
            return np.inf if self.demand else 0.0
        return self.demand / self.capacity


def _prefixes(scenario: Scenario) -> tuple[NDArray[np.int64], Floats, Floats]:
    rates = scenario.arrival_rates
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.abs(np.log1p(-scenario.on_probabilities))
        order = np.lexsort((-rates, -np.where(rates > 0, rates / reach, -1)))
    capacity = -scenario.servers * np.expm1(-reach[order].cumsum())
    if isinstance(scenario.channels, Trace):  # recorded users need not be independent
        links = scenario.channels.values
        reached = np.zeros_like(links[:, 0])
        for place, user in enumerate(order):
            reached |= links[:, user]
            capacity[place] = np.count_nonzero(reached) / len(links)
    return order, rates[order].cumsum(), capacity


def bottleneck(scenario: Scenario) -> Bottleneck:
    """The most heavily loaded set of users. A trace counts by its averages."""
    checks.instance("scenario", scenario, Scenario)
    order, demand, capacity = _prefixes(scenario)
    with np.errstate(divide="ignore", invalid="ignore"):
        last = int(np.where(demand > 0, demand / np.abs(capacity), 0).argmax())
    users = tuple(sorted(order[: last + 1].tolist()))
    return Bottleneck(users, float(demand[last]), abs(float(capacity[last])))


def overload(scenario: Scenario) -> str | None:
    """Why no policy gives the scenario a steady state, or None if one does."""
    tight = bottleneck(scenario)
    if tight.load < 1 - 1e-12:
        return None
    if tight.load < 1 + 1e-12 and not isinstance(scenario.arrivals, Trace):
        moves = [law.transition[law.shares > 0] for law in scenario.arrival_laws[0]]
        clockwork = all(np.isin(each, (0, 1)).all() for each in moves)
        if clockwork and np.isin(scenario.on_probabilities, (0, 1)).all():
            return None  # exactly full, but nothing is random
    who = f"all {scenario.users} users"
    if len(tight.users) < scenario.users:
        who = f"users {checks.show(list(tight.users))}"
    return (
        f"the scenario is overloaded and has no steady state: {who} bring {tight.demand:.4g} "
        f"packets a slot and can be served at most {tight.capacity:.4g}"
    )


def _stretch(chains: Chains) -> Floats:
    """How much correlation in time multiplies the variance of a long sum."""
    return (1 + chains.memory) / (1 - chains.memory)


def source_memory(scenario: Scenario) -> float:
    """Roughly the slots over which the slowest arrival or link chain is correlated."""
    sides = scenario.models("a relaxation time")
    return max(1.0, *(float(_stretch(side.chains(scenario.users)).max()) for side in sides))


def relaxation_time(scenario: Scenario) -> float:
    """Roughly the slots over which a stable scenario's backlog is correlated.

    It is variance / drift², the time scale of a queue in heavy traffic, plus the sources' memory.
    """
    arrivals, channels = scenario.models("a relaxation time")
    sending, links = arrivals.chains(scenario.users), channels.chains(scenario.users)
    order, demand, capacity = _prefixes(scenario)
    squares = arrivals.batches(scenario.users).astype(float) ** 2
    noise = (squares * sending.active * (1 - sending.active) * _stretch(sending))[order].cumsum()
    noise += capacity * (1 - capacity / scenario.servers) * _stretch(links).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        times = np.where((demand > 0) & (noise > 0), noise / (capacity - demand) ** 2, 0)
    return float(times.max()) + source_memory(scenario)
