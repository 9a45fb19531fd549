"""One FIFO queue, solved on (backlog after service, sources' states, links ON).

That is one user with any links, or any users with q = 1 under an oldest-first policy.
"""

import functools
from typing import NamedTuple

import numba
import numpy as np
from scipy import stats
from scipy.sparse import csgraph

from benchmarks.coverage import TRUNCATION, Exact
from simlib.model import Floats, Scenario

MOST_CELLS = 10**8


class Process(NamedTuple):
    """A chain of phases with its stationary `law`; `amounts[i, k]` is P(k packets | phase i)."""

    transition: Floats
    law: Floats
    amounts: Floats


def _copies(count: int, size: int, stay: float, enter: float) -> Process:
    """The total of `count` two-state chains that each give `size` packets while active."""
    active = np.arange(count + 1)
    law = stats.binom.pmf(active, count, enter / (1 - stay + enter))
    amounts = np.zeros((count + 1, count * size + 1))
    amounts[active, active * size] = 1
    if stay == enter:
        return Process(np.ones((1, 1)), np.ones(1), (law @ amounts)[None])
    rows = [
        np.convolve(
            stats.binom.pmf(active[: on + 1], on, stay),
            stats.binom.pmf(active[: count - on + 1], count - on, enter),
        )
        for on in active
    ]
    return Process(np.array(rows), law, amounts)


def _added(one: Process, other: Process) -> Process:
    amounts = [np.convolve(mine, theirs) for mine in one.amounts for theirs in other.amounts]
    return Process(
        np.kron(one.transition, other.transition), np.kron(one.law, other.law), np.array(amounts)
    )


@numba.njit
def _stationary(band: Floats, below: int) -> Floats:
    """Grassmann, Taksar and Heyman's elimination; `band[i, below + j - i]` is P(i to j)."""
    states, above, first = len(band), band.shape[1] - below - 1, 0
    for k in range(states - 1, 0, -1):
        reach = min(below, k)
        down = band[k, below - reach : below]
        leaving = down.sum()
        if leaving == 0:  # the states under this one are transient
            first = k
            break
        for i in range(max(0, k - above), k):
            band[i, below + k - i] /= leaving
            share, row = band[i, below + k - i], band[i, below + k - i - reach : below + k - i]
            if share:
                for j in range(reach):
                    row[j] += share * down[j]
    law = np.zeros(states)
    law[first] = 1
    for k in range(first + 1, states):
        for i in range(max(0, k - above), k):
            law[k] += law[i] * band[i, below + k - i]
    return law / law.sum()


def _backlog(transition: Floats, steps: Floats, servers: int, levels: int) -> Floats:
    """The law of (backlog, phase), if phase j adds k - `servers` with chance `steps[j, k]`."""
    phases, moves = len(transition), np.flatnonzero(steps.any(axis=0)) - servers
    below, above = ((max(0, int(most)) + 1) * phases - 1 for most in (-moves[0], moves[-1]))
    if levels * phases * (below + above + 1) > MOST_CELLS:
        raise ValueError(f"{levels:,} backlogs in {phases} phases are too many to solve")
    band, level = np.zeros((levels, phases, below + above + 1)), np.arange(levels)
    for move in moves:
        shift = (np.clip(level + move, 0, levels - 1) - level) * phases + below
        chances = transition * steps[:, move + servers]
        for i, j in np.argwhere(chances):
            band[level, i, shift + j - i] += chances[i, j]
    return _stationary(band.reshape(levels * phases, -1), below).reshape(levels, phases)


def _service(links: Process, slots: int) -> Floats:
    """The law of what the next `slots` slots can serve, for each phase of the links."""
    servers, total = links.amounts.shape[1] - 1, np.ones((len(links.law), 1))
    for _ in range(slots):
        longer = np.zeros((len(total), total.shape[1] + servers))
        for k in np.flatnonzero(links.amounts.any(axis=0)):
            longer[:, k : k + total.shape[1]] += links.amounts[:, k, None] * total
        total = links.transition @ longer
    return total


def solve(scenario: Scenario, b: int) -> Exact:
    """The exact values. Periodic sources are averaged over their phases."""
    users, servers = scenario.users, scenario.servers
    arrivals, channels = scenario.models("an exact answer")
    on = channels.chains(users)
    if users > 1 and on.active.min() < 1:
        raise ValueError("several users form one queue only if their links are always ON")
    each = zip(arrivals.batches(users), *arrivals.chains(users), strict=True)
    sources = functools.reduce(_added, (_copies(1, *source) for source in each))
    links = _copies(servers, 1, on.stay[0], on.enter[0])
    net = _added(sources, links._replace(amounts=links.amounts[:, ::-1]))
    rate = float(sources.law @ sources.amounts @ np.arange(sources.amounts.shape[1]))
    if rate >= servers * on.active[0]:
        raise ValueError("an overloaded queue has no steady state")
    # Chains that alternate keep their offsets for ever: each class of phases is solved alone.
    classes = csgraph.connected_components(net.transition > 0, connection="strong")[1]
    served = _service(links, b).cumsum(axis=1)
    levels = 64 + 2 * (servers * b + sources.amounts.shape[1])
    while True:
        law = np.zeros((levels, len(net.law)))
        for label in np.unique(classes[net.law > 0]):
            own = classes == label
            part = _backlog(net.transition[own][:, own], net.amounts[own], servers, levels)
            law[:, own] = part * net.law[own].sum()
        law = law.reshape(levels, -1, len(links.law)).sum(axis=1)
        # W > b when the backlog b + 1 slots ago exceeded all that could be served since.
        short = served[:, np.minimum(np.arange(levels - 1), served.shape[1] - 1)]
        violation = float((law[1:] * short.T).sum())
        if law[3 * levels // 4 :].sum() <= TRUNCATION * violation:
            return Exact(violation, float(np.arange(levels) @ law.sum(axis=1)) + rate, rate)
        levels = levels * 3 // 2
