"""Models of the users' traffic. A number is given once for everybody, or once per user."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from simlib.basics import checks, limits
from simlib.model.laws import Chains, Law, Laws, two_state_laws
from simlib.model.parameters import each_user, markov_chains, per_user, two_by_two


class Traffic(ABC):
    """An arrival model: a frozen dataclass, whose name and fields are what a cache knows it by."""

    @abstractmethod
    def laws(self, users: int) -> Laws:
        """The distinct laws of a slot's arrivals, and each user's place among them."""


def _batch(value: ArrayLike) -> Any:
    return per_user("batch", checks.whole_numbers("batch", value, 1, limits.BATCH).astype(int))


@dataclass(frozen=True)
class MarkovArrivals(Traffic):
    """`batch` packets (the paper's L) in the first state of `transition`, none in the second."""

    batch: Any
    transition: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "batch", _batch(self.batch))
        object.__setattr__(self, "transition", two_by_two(self.transition))

    def batches(self, users: int) -> NDArray[np.int64]:
        """Each user's batch size."""
        return each_user("batch", self.batch, users)

    def chains(self, users: int) -> Chains:
        """Each user's sending chain."""
        return markov_chains(self.transition, users)

    def laws(self, users: int) -> Laws:
        """The distinct sources, and each user's."""
        return two_state_laws(self.chains(users), self.batches(users))


@dataclass(frozen=True)
class IidArrivals(Traffic):
    """`batch` packets (L) with `probability` (α) in each slot, independently: 0-L arrivals."""

    batch: Any
    probability: Any

    def __post_init__(self) -> None:
        chance = checks.probabilities("probability", self.probability)
        object.__setattr__(self, "batch", _batch(self.batch))
        object.__setattr__(self, "probability", per_user("probability", chance))

    def batches(self, users: int) -> NDArray[np.int64]:
        """Each user's batch size."""
        return each_user("batch", self.batch, users)

    def chains(self, users: int) -> Chains:
        """Each user's sending chain."""
        chance = each_user("probability", self.probability, users)
        return Chains(chance, chance)

    def laws(self, users: int) -> Laws:
        """The distinct sources, and each user's."""
        return two_state_laws(self.chains(users), self.batches(users))


def _poisson(rate: float) -> Law:
    reach = 9 * math.sqrt(rate) + 18 * (rate > 0)  # what lies beyond is below a float's precision
    counts = np.arange(max(0, math.floor(rate - reach)), math.ceil(rate + reach) + 1.0)
    shares = np.exp(special.xlogy(counts, rate) - rate - special.gammaln(counts + 1))
    return Law(counts, shares[None] / shares.sum())


@dataclass(frozen=True)
class PoissonArrivals(Traffic):
    """A Poisson number of packets in each slot, independently, with mean `rate` (λ)."""

    rate: Any

    def __post_init__(self) -> None:
        rate = checks.reals("rate", self.rate, 0, limits.BATCH // 2)
        object.__setattr__(self, "rate", per_user("rate", rate))

    def laws(self, users: int) -> Laws:
        """The distinct sources, and each user's."""
        rates, kind = np.unique(each_user("rate", self.rate, users), return_inverse=True)
        return [_poisson(rate) for rate in rates.tolist()], kind


@dataclass(frozen=True, eq=False)
class FrameLaw(Law):
    """Periodic frames. As a chain it has only their mean; the parameters are for sampling."""

    period: float
    size: float
    spread: float
    jitter: float

    @property
    def periodic(self) -> bool:
        """Frames keep their phase."""
        return True

    @property
    def sizes(self) -> Law:
        """The law of one frame's size."""
        sizes = _frame_sizes(self.size, self.spread)
        return Law(sizes.values, sizes.shares[None])

    @property
    def peak(self) -> int:
        """The largest frame."""
        return max(1, round(self.size * (1.5 if self.spread else 1)))

    @property
    def noise(self) -> float:
        """Only the sizes add up: a frame that comes early is not one more."""
        return (min(self.spread, 0.3) * self.size) ** 2 / self.period


def _frame_sizes(size: float, spread: float) -> Law:
    if not spread:
        return Law(np.array([float(max(1, round(size)))]), np.ones((1, 1)))
    sizes = np.arange(math.floor(size / 2), math.ceil(1.5 * size) + 1)
    edges = np.clip(np.append(sizes - 0.5, sizes[-1] + 0.5) / size - 1, -0.5, 0.5)
    return Law(np.maximum(sizes, 1.0), np.diff(special.ndtr(edges / spread))[None])


def _frames(period: float, size: float, spread: float, jitter: float) -> FrameLaw:
    sizes = _frame_sizes(size, spread)
    mean = float(sizes.values @ sizes.transition[0] / sizes.transition.sum())
    chain = np.array([mean, 0]), np.array([[1 / period, 1 - 1 / period]])
    return FrameLaw(*chain, period, size, spread, jitter)


@dataclass(frozen=True)
class FrameArrivals(Traffic):
    """A frame of about `size` packets every `period` slots, from a random phase for each user.

    Sizes are Gaussian with deviation `spread` x `size`, cut at 50% and 150% and rounded to whole
    packets. Each frame is moved by a Gaussian time of deviation `jitter` slots. This is the video
    model of 3GPP TR 38.838.
    """

    period: Any
    size: Any
    spread: Any = 0.0
    jitter: Any = 0.0

    def __post_init__(self) -> None:
        ranges = {"period": (1, 10**9), "size": (1, limits.BATCH // 2)}
        for name, allowed in (ranges | {"spread": (0, 10), "jitter": (0, 1000)}).items():
            values = checks.reals(name, getattr(self, name), *allowed)
            object.__setattr__(self, name, per_user(name, values))

    def laws(self, users: int) -> Laws:
        """The distinct sources, and each user's."""
        columns = (each_user(name, value, users).tolist() for name, value in vars(self).items())
        places: dict[tuple[float, ...], int] = {}
        kind = [places.setdefault(row, len(places)) for row in zip(*columns, strict=True)]
        return [_frames(*row) for row in places], np.array(kind)


Arrivals = MarkovArrivals | IidArrivals  # the paper's, for which there is theory
