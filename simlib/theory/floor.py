"""The exact P(W > b) of one FIFO queue that is served `servers` packets a slot.

No policy does better: links can only idle servers, and any other order leaves an older packet.

With m servers, W > b exactly when the backlog b + 1 slots ago, after service, exceeded m b. That
backlog is the largest value of the walk S_t = (arrivals in the last t slots) - m t (Loynes).
A two-state chain looks the same backwards, so we push the law of (S_t, users sending) forward
and collect the mass that crosses m b. Only non-negative numbers are added and multiplied.

Mass that has not crossed can still do so with probability at most e^(-θ gap) h(N) / min h, by the
exponential martingale. That bounds everything that is trimmed or left over: the truncation error.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from simlib.basics import checks, interrupts
from simlib.model import Chains, Floats, Scenario
from simlib.theory.cumulants import bounded, decay_tilt, perron, saturated
from simlib.theory.rates import common_source

_SMALLEST = 1e-290
_MOST_WORK = 2e9  # cells visited: a count rather than a clock, so that results repeat


class Floor(float):
    """A probability, usable as a float. The exact value lies between it and it plus `error`."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> "Floor":
        floor = super().__new__(cls, value)
        floor.error = float(error)
        return floor

    @property
    def value(self) -> float:
        """The plain float."""
        return float(self)


def _binomial(trials: int, chance: float) -> Floats:
    k = np.arange(trials + 1)
    ways = special.gammaln(trials + 1) - special.gammaln(k + 1) - special.gammaln(trials - k + 1)
    return np.exp(ways + special.xlogy(k, chance) + special.xlog1py(trials - k, -chance))


def _trim(weights: Floats, negligible: float) -> tuple[slice, float]:
    """The span that matters, never empty, and the weight outside it."""
    live = np.flatnonzero(weights >= min(negligible, weights.max())).tolist()
    return slice(live[0], live[-1] + 1), weights[: live[0]].sum() + weights[live[-1] + 1 :].sum()


class _Walk:
    """The pair (S_t, users sending), with S in units of gcd(batch, servers) packets."""

    def __init__(self, chain: Chains, users: int, batch: int, servers: int, b: int) -> None:
        unit = math.gcd(batch, servers)
        self.chain, self.users = chain, users
        self.rise, self.fall, self.barrier = batch // unit, servers // unit, servers * b // unit
        tilt = decay_tilt(chain, servers / (batch * users))
        skew = perron(chain, tilt)[1]
        self.decay = tilt / self.rise
        crossing = servers // batch + 1 if skew >= 0 else users  # where h is least at a crossing
        self.log_h = skew * (np.arange(users + 1) - crossing)
        self.rows: dict[int, Floats] = {}
        self.work = 0.0

    def _row(self, sending: int) -> Floats:
        """The law of the next slot's number of senders."""
        if sending not in self.rows:
            staying = _binomial(sending, self.chain.stay[0])
            starting = _binomial(self.users - sending, self.chain.enter[0])
            self.rows[sending] = np.convolve(staying, starting)
        return self.rows[sending]

    def _risk(self, mass: Floats, first: int, lowest: int) -> Floats:
        """Each cell's mass times a bound on its chance of ever crossing."""
        gaps = self.barrier + 1 - lowest - np.arange(mass.shape[1])
        exponent = self.log_h[first : first + len(mass), None] - self.decay * gaps
        return mass * np.exp(np.minimum(exponent, 0, out=exponent), out=exponent)

    def cross(self, negligible: float, tolerance: float) -> tuple[float, float]:
        """The mass that crossed, and a bound on what was trimmed or left over."""
        # mass[i, j] is at `first + i` senders and S = `lowest + j`.
        moved, step = np.ones((1, 1)), _binomial(self.users, self.chain.active[0])[None]
        lowest, crossed, trimmed = 0, 0.0, 0.0
        while True:
            targets, lost = _trim(moved.sum(axis=1) @ step, negligible)
            mass, first = step[:, targets].T @ moved, targets.start
            trimmed += lost
            lowest += self.rise * first - self.fall
            count, span = mass.shape
            width = span + self.rise * (count - 1)
            if count * width > 2**26:
                raise ValueError(
                    f"violation_floor would need {count * width:,} states at once, over the limit "
                    f"of {2**26:,}: use a smaller system, b or batch size"
                )
            # Written in longer rows and read back in shorter ones, row i moves i batches along.
            skewed = np.zeros((count, width + self.rise))
            skewed[:, :span] = mass
            moved = skewed.ravel()[: count * width].reshape(count, width)
            moved, over = np.split(moved, [max(0, self.barrier + 1 - lowest)], axis=1)
            crossed += float(over.sum())
            risk = self._risk(moved, first, lowest)
            self.work += risk.size * (1 + len(step) / 100) + skewed.size / 4 + 20_000
            left = float(risk.sum())
            if left <= max(tolerance * crossed, negligible) or self.work > _MOST_WORK:
                return crossed, trimmed + left
            rows, lost = _trim(risk.sum(axis=1), negligible)
            columns, more_lost = _trim(risk.sum(axis=0), negligible)
            moved, lowest = moved[rows, columns], lowest + columns.start
            step = np.array([self._row(first + i) for i in range(rows.start, rows.stop)])
            trimmed += lost + more_lost


@interrupts.interruptible
def violation_floor(scenario: Scenario, b: int | Iterable[int], *, tolerance: float = 1e-6) -> Any:
    """The least P(W > b) that any policy can have in a scenario, whatever its channels.

    It is exact for one first-in, first-out queue that holds everyone's packets and sends m a slot,
    every server being taken to carry the top rate. With A(t) the arrivals in the last t slots,

        floor = P(max over t ≥ 1 of A(t) - m t > m b).

    D-SSG, DWM and Hybrid attain it on ON-OFF links when q = 1. Periodic sources are averaged over
    their phases.

    Parameters
    ----------
    scenario : Scenario
        It needs the same MarkovArrivals or IidArrivals for every user, and no drops.
    b : int or iterable of int
        The delay threshold, in slots.
    tolerance : float, optional
        The largest truncation error, as a share of the value. Very near overload, where that
        would take minutes, a warning gives the bound that was reached.

    Returns
    -------
    Floor or ndarray
        The probability. A Floor is a float that also has `error`, a rigorous bound on the
        truncation. Several thresholds give an array of plain floats.

    Notes
    -----
    Suppose that a source never sends in two slots running, and that all users together can bring at
    most twice what the servers carry in a slot. Then no backlog builds up, and the floor is a
    binomial tail over the sources' phases. In any other case a load of 1 counts as overload. If the
    load differs from 1 only by rounding, and the answer depends on that, it is an error.

    Examples
    --------
    >>> import simlib as sl
    >>> print(f"{sl.violation_floor(sl.paper.homogeneous(100), b=4):.3e}")
    9.341e-08
    """
    checks.instance("scenario", scenario, Scenario)
    if checks.several(b):
        return np.array([violation_floor(scenario, each, tolerance=tolerance) for each in b])
    b, tolerance = checks.integer("b", b, 0, 10**6), checks.positive("tolerance", tolerance, 1)
    if scenario.drop:
        raise ValueError(
            "violation_floor has no meaning with drop=True: the floor's queue keeps every packet, "
            "and a policy that drops some can have a smaller W; see missed_floor"
        )
    if other := scenario.beyond_lossless:
        raise ValueError(f"violation_floor does not allow for a scenario that {other}")
    chain, batch = common_source(scenario.bursts or scenario.arrivals, "violation_floor")
    users, servers = scenario.users, scenario.servers * scenario.top_rate
    carried = servers * (b + 1) // batch  # the most batches of one slot that leave in time
    if bounded(chain, batch * users, servers):
        return Floor(min(1.0, _binomial(users, chain.active[0])[carried + 1 :].sum()))
    if saturated(chain, batch * users, servers, carried + users):
        return Floor(1.0)
    walk = _Walk(chain, users, batch, servers, b)
    # How much may be trimmed depends on the answer, so start from a guess and tighten it.
    value, error = 0.0, 1.0
    guess = 1e-3 * math.exp(-walk.decay * walk.barrier)
    while True:
        negligible = max(guess * tolerance * 1e-5 * min(1, walk.decay * walk.fall), _SMALLEST)
        found = walk.cross(negligible, tolerance / 2)
        value, error = min((value, error), found, key=lambda each: each[1])
        if error <= max(tolerance * value, 1e10 * _SMALLEST):
            return Floor(value, error)
        if walk.work > _MOST_WORK or negligible == _SMALLEST:
            checks.warn(
                "violation_floor stopped at its work limit, short of the tolerance: the exact "
                f"value lies between {value:.6g} and {min(1, value + error):.6g}"
            )
            return Floor(value, min(error, 1 - value))
        guess = min(guess * 1e-3, value or guess * 1e-30)
