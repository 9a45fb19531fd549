"""Models of the links. Each user-server link is a chain of its own, and a list of laws or
matrices is dealt to the users in turn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simlib.basics import checks, limits
from simlib.model.laws import Chains, Law, Laws, two_state_laws
from simlib.model.parameters import (
    each_user,
    frozen,
    in_turn,
    markov_chains,
    per_user,
    stochastic,
    two_by_two,
)


@dataclass(frozen=True)
class IidChannels:
    """ON-OFF links that are independent over users, servers and slots.

    A link is ON with probability q, and can then carry one packet: P(C_ij(t) = 1) = q.

    Parameters
    ----------
    q : float or list of float
        The chance that a link is ON in a slot: one for everybody, or one for each user.

    Examples
    --------
    >>> import simlib as sl
    >>> cell = sl.Scenario(2, sl.IidArrivals(1, 0.3), sl.IidChannels([0.75, 0.5]))
    >>> cell.on_probabilities.tolist()
    [0.75, 0.5]
    """

    q: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", per_user("q", checks.probabilities("q", self.q)))

    def chains(self, users: int) -> Chains:
        """The chain that each of a user's links follows."""
        q = each_user("q", self.q, users)
        return Chains(q, q)

    def laws(self, users: int) -> Laws:
        """The distinct links, and each user's."""
        return two_state_laws(self.chains(users), 1)


@dataclass(frozen=True)
class MarkovChannels:
    """ON-OFF links with memory: each link follows its own two-state Markov chain.

    A link is ON in the first state, and can then carry one packet. With transition matrix P, it is
    ON for a share q = P₂₁ / (P₁₂ + P₂₁) of the slots, and an outage lasts 1 / P₂₁ slots on average.
    Chains start from their stationary law.

    Parameters
    ----------
    transition : array_like
        The 2 × 2 matrix P of probabilities from one slot to the next, whose rows sum to 1. A list
        of matrices is dealt to the users in turn, and all of a user's links follow its matrix.

    Examples
    --------
    >>> import simlib as sl
    >>> near, far = [[0.9, 0.1], [0.3, 0.7]], [[0.5, 0.5], [0.5, 0.5]]
    >>> cell = sl.Scenario(3, sl.IidArrivals(1, 0.3), sl.MarkovChannels([near, far]))
    >>> cell.on_probabilities.round(3).tolist()
    [0.75, 0.5, 0.75]
    """

    transition: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "transition", two_by_two(self.transition))

    def chains(self, users: int) -> Chains:
        """The chain that each of a user's links follows."""
        return markov_chains(self.transition, users)

    def laws(self, users: int) -> Laws:
        """The distinct links, and each user's."""
        return two_state_laws(self.chains(users), 1)


@dataclass(frozen=True)
class RateChannels:
    """Links that carry several packets: each link has a state of its own, which sets its rate.

    The mean rate is r̄ = Σ π_k r_k packets a slot, where π is the stationary law of the states.
    Give either `probabilities` or `transition`. The 0-K channel is
    ``RateChannels([0, K], [1 - q, q])``.

    Parameters
    ----------
    rates : list of int
        r_k, the packets that a link in state k can carry in a slot; 0 is OFF. There may be up to
        64 states, and a rate is at most 65,535.
    probabilities : array_like, optional
        The chance of each state, for links that are drawn afresh in each slot. A list of such
        laws is dealt to the users in turn.
    transition : array_like, optional
        For links with memory, the states × states matrix of probabilities from one slot to the
        next. A list of matrices is dealt to the users in turn.

    Examples
    --------
    >>> import simlib as sl
    >>> links = sl.RateChannels([0, 2, 6], probabilities=[0.25, 0.5, 0.25])
    >>> cell = sl.Scenario(2, sl.PoissonArrivals(1), links)
    >>> cell.mean_rates.tolist(), cell.top_rate
    ([2.5, 2.5], 6)
    """

    rates: Any
    probabilities: Any = None
    transition: Any = None

    def __post_init__(self) -> None:
        rates = checks.whole_numbers("rates", self.rates, 0, limits.RATE).astype(int)
        if rates.ndim != 1 or not 1 <= (states := len(rates)) <= limits.STATES:
            raise ValueError(
                f"rates must be a list of 1 to {limits.STATES} rates, got shape {rates.shape}"
            )
        if (self.probabilities is None) == (self.transition is None):
            raise TypeError("RateChannels needs either probabilities or transition, and not both")
        object.__setattr__(self, "rates", frozen(rates))
        for name, shape, what in (
            ("probabilities", (states,), f"a law on the {states} rates"),
            ("transition", (states, states), f"a {states}x{states} matrix, a row for each rate,"),
        ):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, frozen(stochastic(name, given, shape, what)))

    def laws(self, users: int) -> Laws:
        """The distinct links, and each user's."""
        name, rows = ("transition", len(self.rates)) if self.transition else ("probabilities", 1)
        moves = np.reshape(getattr(self, name), (-1, rows, len(self.rates)))
        kind = in_turn(name, len(moves), "laws", users)
        return [Law(np.array(self.rates, float), each) for each in moves[:users]], kind


Channels = MarkovChannels | IidChannels  # the paper's, for which there is theory
Links = Channels | RateChannels
