"""The paper's upper bound on the rate-function (Theorem 1), in natural logarithms.

I_U(b) = min{ (b + 1) I_X,  min over 0 <= c <= b of I_AG(b - c) + c I_X }

I_AG(t, x) is the Legendre transform of the log moment generating function of a user's arrivals,
which has a closed form in the two eigenvalues of the chain. The search over t widens until a lower
bound that is linear in t rules out every longer burst, and then closes in on the best point of a
grid. The search over c is a branch and bound.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simlib.basics import checks, interrupts
from simlib.model import Arrivals, Chains, Floats, MarkovArrivals, Scenario
from simlib.theory.cumulants import (
    LARGEST_TILT,
    bounded,
    decay_tilt,
    log_mgf,
    perron,
    saturated,
    spare,
)

_LONGEST_WINDOW = 2**50


class Rate(float):
    """A rate, usable as a float, that remembers the rare event that attains it.

    `t` is the length of the burst of arrivals (None if no burst is involved), and `c` the number
    of slots for which a user is then disconnected from every server.
    """

    t: int | None
    c: int

    def __new__(cls, value: float, t: int | None = None, c: int = 0) -> "Rate":
        rate = super().__new__(cls, value)
        rate.t, rate.c = t, c
        return rate

    @property
    def value(self) -> float:
        """The plain float."""
        return float(self)

    @property
    def event(self) -> str:
        """What decides the rate: "overload", "outage", "burst" or "burst, then outage"."""
        if self.t is not None:
            return "burst, then outage" if self.c else "burst"
        if self.c:
            return "outage"
        return "overload" if self == 0 else "none"


def users_alike(arrivals: Arrivals) -> bool:
    """Whether every user has the same arrivals (the paper's Assumption 3)."""
    if isinstance(arrivals, MarkovArrivals):
        laws = np.reshape(arrivals.transition, (-1, 4))
    else:
        laws = np.reshape(arrivals.probability, (-1, 1))
    return not np.ptp(laws, axis=0).any() and not np.ptp(arrivals.batch)


def common_source(arrivals: object, purpose: str) -> tuple[Chains, int]:
    """The chain and batch size L of users that are all alike."""
    if not isinstance(arrivals, Arrivals):
        raise TypeError(
            f"{purpose} needs arrivals to be MarkovArrivals or IidArrivals, the two-state sources "
            f"that its theory covers (fit_arrivals makes one from a trace), "
            f"got {checks.show(arrivals)}"
        )
    if not users_alike(arrivals):
        raise ValueError(
            f"{purpose} needs the same arrivals for every user, got {checks.show(arrivals)}"
        )
    if isinstance(arrivals, MarkovArrivals):
        stay, enter = np.reshape(arrivals.transition, (-1, 2, 2))[0, :, :1]
    else:
        stay = enter = np.ravel(arrivals.probability)[:1]
    return Chains(stay, enter), int(np.max(arrivals.batch))


def outage_rate(q: float) -> float:
    """I_X = log 1 / (1 - q): the rate of one user losing all n servers for one slot."""
    q = checks.probability("q", q)
    return -math.log1p(-q) if q < 1 else math.inf


def _most_active(chain: Chains, t: ArrayLike) -> Floats:
    """The most active slots that a window can hold."""
    t = np.asarray(t, float)
    if chain.enter[0] == 0:  # it never starts
        return np.zeros_like(t)
    return np.ceil(t / 2) if chain.stay[0] == 0 else t


def _window_rates(chain: Chains, batch: int, t: ArrayLike, x: ArrayLike) -> Floats:
    """sup over θ >= 0 of θ (t + x) / L - Λ_t(θ), by golden-section search on log θ."""
    t, x = np.broadcast_arrays(t, x)
    needed = (t + x) / batch

    def gain(log_tilt: Floats) -> Floats:
        return np.exp(log_tilt) * needed - log_mgf(chain, np.exp(log_tilt), t)

    # scipy's scalar searches take one t at a time; this one takes thousands.
    golden = (math.sqrt(5) - 1) / 2
    low, high = np.full(t.shape, -30.0), np.full(t.shape, math.log(LARGEST_TILT))
    for _ in range(44):
        inner = np.array([high - golden * (high - low), low + golden * (high - low)])
        gains = gain(inner)
        rising = gains[1] >= gains[0]
        low, high = np.where(rising, inner[0], low), np.where(rising, high, inner[1])
    most = gains.max(axis=0)
    typical = needed <= t * chain.active[0]
    # The paper's inequality is strict, so even the fullest window may not be enough.
    possible = needed < _most_active(chain, t)
    return np.where(possible, np.where(typical, 0, np.maximum(most, 0)), np.inf)


def window_rate(t: int, x: float, arrivals: Arrivals) -> float:
    """I_AG(t, x): the rate of more than n (t + x) arrivals in t slots."""
    chain, batch = common_source(arrivals, "I_AG")
    t = checks.integer("t", t, 1, _LONGEST_WINDOW)
    return float(_window_rates(chain, batch, [t], [checks.real("x", x, 0)])[0])


def _beyond(chain: Chains, batch: int, t: int, x: float, rate: float) -> bool:
    """Whether I_AG(s, x) >= rate is certain for every window s >= t.

    Λ_s(θ) <= s Λ(θ) + |log h(active) / h(idle)|, so each θ up to the decay tilt gives a lower
    bound that is a rising line in s.
    """
    for tilt in decay_tilt(chain, 1 / batch) * np.geomspace(1, 1 / 64, 25):
        growth, skew = perron(chain, tilt)
        if tilt * (t + x) / batch - t * growth - abs(skew) >= rate:
            return True
    return False


def _best_window(chain: Chains, batch: int, x: float, first: int, stride: int) -> Rate:
    """The least I_AG(t, x) over t = first, first + stride..."""
    last = 64
    while True:
        # Every short window, and long ones on a grid that then closes in on its best point.
        places = np.unique(np.r_[:64, np.geomspace(64, last, 64).round().astype(np.int64)])
        rates = _window_rates(chain, batch, first + stride * places, x)
        if last >= _LONGEST_WINDOW or _beyond(chain, batch, stride * last, x, rates.min()):
            break
        last *= 32
    while True:
        best = int(rates.argmin())
        low, high = places[max(best - 2, 0)], places[min(best + 2, len(places) - 1)]
        if high - low <= 4:
            return Rate(rates[best], first + stride * int(places[best]))
        places = np.unique(np.linspace(low, high, 128).round().astype(np.int64))
        rates = _window_rates(chain, batch, first + stride * places, x)


def _burst_rate(chain: Chains, batch: int, x: float) -> Rate:
    if bounded(chain, batch, 1):
        single = _window_rates(chain, batch, [1], x)[0]
        return Rate(single, 1 if math.isfinite(single) else None)
    if saturated(chain, batch, 1, x / batch + 1):
        return Rate(0.0)
    # A chain that tends to alternate has one curve in t for odd windows and another for even ones.
    stride = 2 if chain.memory[0] < 0 else 1
    return min(_best_window(chain, batch, x, first, stride) for first in range(1, stride + 1))


def _asymptote(chain: Chains, batch: int) -> tuple[float, float]:
    """A line in x that I_AG(x) never falls below: the Chernoff bound at the decay tilt."""
    tilt = decay_tilt(chain, 1 / batch)
    growth = perron(chain, tilt)[0]
    t = np.array([1, 2, 2**20])  # Λ_t - t log λ1 is monotone or alternates, so these hold its peak
    return tilt / batch, -float((log_mgf(chain, tilt, t) - t * growth).max())


def burst_rate(x: float, arrivals: Arrivals) -> Rate:
    """I_AG(x): the infimum of I_AG(t, x) over t, with the `t` that attains it."""
    return _burst_rate(*common_source(arrivals, "I_AG"), checks.real("x", x, 0))


def _bounded_by_theorem(scenario: Scenario, q: float | None) -> tuple[Arrivals, float]:
    """A scenario's arrivals and q, if Theorem 1 covers it."""
    arrivals, channels = scenario.models("rate_upper_bound")
    links = channels.chains(scenario.users)
    if q is not None:
        raise ValueError(f"a scenario has its own channels, so leave out q = {checks.show(q)}")
    if np.abs(links.memory).max() > 1e-12 or np.ptp(links.active) > 1e-12:
        raise ValueError(
            "rate_upper_bound needs i.i.d. channels with one q for every user, as Theorem 1 does; "
            "violation_floor holds for any channels"
        )
    if scenario.users != scenario.servers:
        raise ValueError(
            f"rate_upper_bound needs as many servers as users, as Theorem 1 does, got "
            f"{scenario.servers} and {scenario.users}; violation_floor holds for any numbers"
        )
    return arrivals, float(links.active[0])


@interrupts.interruptible
def rate_upper_bound(
    b: int | Iterable[int], arrivals: Arrivals | Scenario, q: float | None = None
) -> Any:
    """I_U(b), the paper's upper bound on any policy's rate-function (Theorem 1).

    No policy's P(W > b) decays faster with the number of users n than exp(-n I_U(b)), where

        I_U(b) = min{ (b + 1) I_X,  min over 0 ≤ c ≤ b of I_AG(b - c) + c I_X }.

    I_X = -log(1 - q) is the rate of a user losing all its links for a slot. I_AG(x) is the rate of
    a burst that brings more than n (t + x) packets in t slots, for the likeliest t.

    Parameters
    ----------
    b : int or iterable of int
        The delay threshold, in slots.
    arrivals : MarkovArrivals, IidArrivals or Scenario
        The arrivals, alike for all users. A scenario must also have i.i.d. ON-OFF links with one
        q, and as many servers as users.
    q : float, optional
        The chance that a link is ON, by default 0.75. Leave it out with a scenario.

    Returns
    -------
    Rate or ndarray
        The exponent per user, in natural logarithms; 0 at overload. A Rate is a float that also
        has the `event` that attains it, with its `t` slots of burst and `c` slots of outage.
        Several thresholds give an array of plain floats.

    Examples
    --------
    >>> import simlib as sl
    >>> bound = sl.rate_upper_bound(4, sl.paper.ARRIVALS, q=0.75)
    >>> round(bound, 6), bound.t, bound.c, bound.event
    (0.15065, 23, 0, 'burst')
    """
    if checks.several(b):
        return np.array([rate_upper_bound(each, arrivals, q) for each in b])
    if isinstance(arrivals, Scenario):
        arrivals, q = _bounded_by_theorem(arrivals, q)
    b, q = checks.integer("b", b, 0, 10**9), 0.75 if q is None else q
    chain, batch = common_source(arrivals, "rate_upper_bound")
    outage = outage_rate(q)
    if chain.active[0] == 0:
        return Rate(math.inf)  # nothing ever arrives
    if bounded(chain, batch, 1):
        if spare(chain, batch, 1) == 0 and q < 1:  # exactly full, so a lost slot is never made up
            return Rate(0.0)
    elif saturated(chain, batch, 1, b / batch + 1):
        return Rate(0.0)
    if math.isinf(outage):
        return _burst_rate(chain, batch, b)
    best = Rate((b + 1) * outage, None, b + 1)
    # Branch and bound over c: I_AG rises with x, and stays above its asymptote.
    bursts = {c: _burst_rate(chain, batch, b - c) for c in {0, b}}
    spans, (slope, offset) = [(0, b)], _asymptote(chain, batch)

    def least(low: int, high: int) -> float:
        line = min(slope * (b - c) + offset + c * outage for c in (low + 1, high - 1))
        return max(line, bursts[high] + (low + 1) * outage)

    while True:
        c = min(bursts, key=lambda c: (bursts[c] + c * outage, c))
        if bursts[c] + c * outage < best:
            best = Rate(bursts[c] + c * outage, bursts[c].t, c)
        spans = [(i, j) for i, j in spans if j - i > 1 and least(i, j) < best]
        if not spans:
            return best
        low, high = spans.pop()
        middle = (low + high) // 2
        bursts[middle] = _burst_rate(chain, batch, b - middle)
        spans += [(low, middle), (middle, high)]
