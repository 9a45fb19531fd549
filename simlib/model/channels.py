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
    """Each link is ON with probability `q`, independently of other links and slots."""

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
    """Each link is its own chain, ON in the first state of its user's `transition` matrix."""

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
    """A link in state k carries `rates[k]` packets in a slot; 0 is OFF.

    Give either the states' `probabilities`, for links that are drawn afresh in each slot, or a
    `transition` matrix. The 0-K channel is `RateChannels([0, K], [1 - q, q])`.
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
