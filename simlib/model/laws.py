"""What every source comes down to: a finite chain, with a number of packets for each state."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simlib.basics import interrupts, limits

Floats = NDArray[np.float64]

_MOST_STATES = 2**14  # the cells of the widest alias table that the samplers can draw from


class Chains(NamedTuple):
    """Two-state chains side by side: P(active next | active) and P(active next | idle)."""

    stay: Floats
    enter: Floats

    @property
    def active(self) -> Floats:
        """Stationary probability of the active state."""
        stationary = self.enter / (1 - self.stay + self.enter)
        return np.where(self.stay == self.enter, self.stay, stationary)

    @property
    def memory(self) -> Floats:
        """Correlation from one slot to the next: 0 for an i.i.d. source."""
        return self.stay - self.enter


@dataclass(frozen=True, eq=False)
class Law:
    """A source as a finite chain: in state k it brings, or can carry, `values[k]` packets.

    A `transition` of one row is a law that is drawn afresh in each slot.
    """

    values: Floats
    transition: Floats

    def check(self, model: str) -> None:
        """Refuse a law that the samplers would round or rescale without a word."""
        values, states = self.values, len(self.values)
        if states > _MOST_STATES or self.transition.shape not in ((1, states), (states, states)):
            raise ValueError(
                f"a law of {model} must have at most {_MOST_STATES:,} values, and a transition "
                f"with one row or a row for each; got {states:,} and shape {self.transition.shape}"
            )
        if (values != np.floor(values).clip(0, limits.BATCH)).any():
            raise ValueError(f"a law of {model} must bring 0 to {limits.BATCH:,} whole packets")
        if not (self.transition.min() >= 0 and abs(self.transition.sum(axis=1) - 1).max() < 1e-9):
            raise ValueError(f"each row of a law of {model} must be probabilities that sum to 1")

    @property
    def square(self) -> Floats:
        """The transition matrix with a row for each state."""
        return np.broadcast_to(self.transition, (len(self.values),) * 2)

    @property
    def two_state(self) -> bool:
        """Whether it is one of the paper's chains: some packets, or none."""
        return type(self) is Law and len(self.values) == 2 and self.values.min() == 0 < self.peak

    @property
    def peak(self) -> int:
        """The largest value."""
        return int(self.values.max())

    @property
    def noise(self) -> float:
        """Roughly the variance that each slot adds to a long sum."""
        return float(self.shares @ (self.values - self.shares @ self.values) ** 2) * self.memory

    @cached_property
    def shares(self) -> Floats:
        """The stationary law, by the subtraction-free elimination of Grassmann, Taksar, Heyman."""
        if len(self.transition) == 1:
            return np.asarray(self.transition[0] / self.transition.sum())
        kept = np.flatnonzero(recurrent(self.transition))
        moves = self.transition[np.ix_(kept, kept)]
        for last in range(len(kept) - 1, 0, -1):
            moves[:last, last] /= moves[last, :last].sum()
            moves[:last, :last] += np.outer(moves[:last, last], moves[last, :last])
        weights = np.zeros(len(self.values))
        weights[kept[0]] = 1
        for state in range(1, len(kept)):
            weights[kept[state]] = weights[kept[:state]] @ moves[:state, state]
        return weights / weights.sum()

    @cached_property
    def _eigenvalue_sizes(self) -> Floats:
        """The sizes of the eigenvalues, other than the 1 of the stationary law."""
        if len(self.transition) == 1:
            return np.zeros(0)
        kept = np.flatnonzero(self.shares)
        roots = np.linalg.eigvals(self.transition[np.ix_(kept, kept)])
        return np.abs(np.delete(roots, np.abs(roots - 1).argmin()))

    @property
    def periodic(self) -> bool:
        """Whether it keeps a phase for good."""
        return bool((self._eigenvalue_sizes > 1 - 1e-13).any())

    @property
    def memory(self) -> float:
        """Roughly the slots that it takes to forget its state, apart from any phase."""
        slowest = self._eigenvalue_sizes[self._eigenvalue_sizes <= 1 - 1e-13].max(initial=0)
        return float((1 + slowest) / (1 - slowest))


def recurrent(transition: Floats) -> NDArray[np.bool_]:
    """The states that every state leads to: none, if there is no single stationary law."""
    reach = (transition > 0) | np.eye(len(transition), dtype=bool)
    for _ in range(len(transition).bit_length()):
        reach = reach @ reach
    return np.asarray(reach.all(axis=0))


Laws = tuple[list[Law], NDArray[np.int64]]  # the distinct laws, and each user's place among them


@interrupts.held()  # numpy would turn Ctrl-C into a TypeError here
def two_state_laws(chains: Chains, values: ArrayLike) -> Laws:
    """The laws of chains that bring `values` packets when active."""
    rows, kind = np.unique(np.broadcast_arrays(*chains, values), axis=1, return_inverse=True)
    return [
        Law(np.array([value, 0]), np.array([[stay, 1 - stay], [enter, 1 - enter]]))
        for stay, enter, value in rows.T
    ], kind.ravel()
