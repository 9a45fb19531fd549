"""The system: users' arrivals, ON-OFF channels and the scenario that joins them (Section II).

Every random source is a two-state chain whose first state is the active one (sending, or ON);
an i.i.d. source is the chain whose two rows are equal. A number is given once for everybody or
once per user. A list of transition matrices is dealt to the users in turn.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simlib import checks, interrupts, limits

Floats = NDArray[np.float64]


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
    """A source as a finite chain: in state k it brings, or can carry, `values[k]` packets."""

    values: Floats
    transition: Floats

    @cached_property
    def shares(self) -> Floats:
        """The stationary law, by the subtraction-free elimination of Grassmann, Taksar, Heyman."""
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
    def _echoes(self) -> Floats:
        """The sizes of the eigenvalues, other than the 1 of the stationary law."""
        kept = np.flatnonzero(self.shares)
        roots = np.linalg.eigvals(self.transition[np.ix_(kept, kept)])
        return np.abs(np.delete(roots, np.abs(roots - 1).argmin()))

    @property
    def periodic(self) -> bool:
        """Whether it keeps a phase for good."""
        return bool((self._echoes > 1 - 1e-13).any())

    @property
    def memory(self) -> float:
        """Roughly the slots that it takes to forget its state, apart from any phase."""
        echo = self._echoes[self._echoes <= 1 - 1e-13].max(initial=0)
        return float((1 + echo) / (1 - echo))


def recurrent(transition: Floats) -> NDArray[np.bool_]:
    """The states that every state leads to: none, if there is no single stationary law."""
    reach = (transition > 0) | np.eye(len(transition), dtype=bool)
    for _ in range(len(transition).bit_length()):
        reach = reach @ reach
    return np.asarray(reach.all(axis=0))


Laws = tuple[list[Law], NDArray[np.int64]]  # the distinct laws, and each user's place among them


@interrupts.held()  # numpy would turn Ctrl-C into a TypeError here
def _two_state_laws(chains: Chains, values: ArrayLike) -> Laws:
    rows, kind = np.unique(np.broadcast_arrays(*chains, values), axis=1, return_inverse=True)
    return [
        Law(np.array([value, 0]), np.array([[stay, 1 - stay], [enter, 1 - enter]]))
        for stay, enter, value in rows.T
    ], kind.ravel()


def _each(name: str, values: ArrayLike, users: int) -> NDArray[Any]:
    values = np.atleast_1d(values)
    if len(values) not in (1, users):
        raise ValueError(
            f"{name} has {len(values)} entries for {users} users: give one number or one per user"
        )
    return np.resize(values, users)


def _frozen(array: NDArray[Any]) -> Any:
    """Nested tuples, so that models compare and hash by value and cannot be edited."""
    return tuple(map(_frozen, array)) if array.ndim else array.item()


def _per_user(name: str, array: NDArray[Any]) -> Any:
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be one number or a list of them, got {checks.show(array)}")
    return _frozen(array)


def _batch(value: ArrayLike) -> Any:
    return _per_user("batch", checks.whole_numbers("batch", value, 1, limits.BATCH).astype(int))


def _transition(value: ArrayLike) -> Any:
    array = checks.probabilities("transition", value)
    if array.ndim not in (2, 3) or array.shape[-2:] != (2, 2) or array.size == 0:
        raise ValueError(
            f"transition must be a 2x2 matrix or a list of them, got shape {array.shape}"
        )
    for matrix in array.reshape(-1, 2, 2):
        for row in matrix:
            if abs(row.sum() - 1) > 1e-9:
                raise ValueError(
                    f"each row of transition must sum to 1, but {row.tolist()} sums to "
                    f"{row.sum():.10g}"
                )
        if matrix[0, 0] == 1 and matrix[1, 0] == 0:
            raise ValueError(
                f"transition {matrix.tolist()} never changes state, so it has no single "
                "stationary law: at least one state must be left with positive probability"
            )
    return _frozen(array)


def _markov_chains(transition: ArrayLike, users: int) -> Chains:
    matrices = np.reshape(transition, (-1, 2, 2))
    if len(matrices) > max(users, 2):  # near and far also make sense for a single user
        raise ValueError(f"transition has {len(matrices)} matrices for only {users} users")
    return Chains(*(np.resize(matrices[:, row, 0], users) for row in (0, 1)))


@dataclass(frozen=True)
class MarkovArrivals:
    """`batch` packets (the paper's L) in the first state of `transition`, none in the second."""

    batch: Any
    transition: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "batch", _batch(self.batch))
        object.__setattr__(self, "transition", _transition(self.transition))

    def batches(self, users: int) -> NDArray[np.int64]:
        """Each user's batch size."""
        return _each("batch", self.batch, users)

    def chains(self, users: int) -> Chains:
        """Each user's sending chain."""
        return _markov_chains(self.transition, users)


@dataclass(frozen=True)
class IidArrivals:
    """`batch` packets (L) with `probability` (α) in each slot, independently: 0-L arrivals."""

    batch: Any
    probability: Any

    def __post_init__(self) -> None:
        chance = checks.probabilities("probability", self.probability)
        object.__setattr__(self, "batch", _batch(self.batch))
        object.__setattr__(self, "probability", _per_user("probability", chance))

    def batches(self, users: int) -> NDArray[np.int64]:
        """Each user's batch size."""
        return _each("batch", self.batch, users)

    def chains(self, users: int) -> Chains:
        """Each user's sending chain."""
        chance = _each("probability", self.probability, users)
        return Chains(chance, chance)


@dataclass(frozen=True)
class IidChannels:
    """Each link is ON with probability `q`, independently of other links and slots."""

    q: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", _per_user("q", checks.probabilities("q", self.q)))

    def chains(self, users: int) -> Chains:
        """The chain that each of a user's links follows."""
        q = _each("q", self.q, users)
        return Chains(q, q)


@dataclass(frozen=True)
class MarkovChannels:
    """Each link is its own chain, ON in the first state of its user's `transition` matrix."""

    transition: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "transition", _transition(self.transition))

    def chains(self, users: int) -> Chains:
        """The chain that each of a user's links follows."""
        return _markov_chains(self.transition, users)


@dataclass(frozen=True)
class Trace:
    """Recorded arrivals or channels, a row per slot. Compares by content."""

    values: NDArray[Any] = field(repr=False, compare=False)
    shape: tuple[int, ...]
    digest: str


def _trace(name: str, value: Any, axes: tuple[str, ...], most: int) -> NDArray[Any]:
    expected = f"a model or a {' x '.join(axes)} array"
    array = checks.numeric(name, value, expected)
    if array.ndim != len(axes) or array.size == 0:
        raise ValueError(f"{name} must be {expected}, got shape {array.shape}")
    if array.size > most:
        raise ValueError(f"{name} has {array.size:,} cells; the limit is {most:,}")
    return array


def _sealed(array: NDArray[Any], dtype: type) -> Trace:
    values: NDArray[Any] = np.array(array, dtype, order="C")
    values.flags.writeable = False
    return Trace(values, values.shape, hashlib.sha256(values.data).hexdigest())


def arrival_trace(name: str, counts: Any) -> Trace:
    """Check a slots x users table of packet counts."""
    array = _trace(name, counts, ("slots", "users"), limits.ARRIVAL_TRACE_CELLS)
    return _sealed(checks.whole_numbers(name, array, 0, limits.BATCH), np.int32)


def channel_trace(name: str, connected: Any) -> Trace:
    """Check a slots x users x servers table of ON and OFF."""
    array = _trace(name, connected, ("slots", "users", "servers"), limits.CHANNEL_TRACE_CELLS)
    return _sealed(checks.on_off(name, array), bool)


Arrivals = MarkovArrivals | IidArrivals
Channels = MarkovChannels | IidChannels


@dataclass(frozen=True, init=False)
class Scenario:
    """`users` FIFO queues sharing `servers` channels; the paper's n is both.

    `arrivals` is a model or a slots x users array of counts. `channels` is a model or a
    slots x users x servers array of ON and OFF. `name` labels the scenario in tables and
    changes no number.
    """

    users: int
    arrivals: Arrivals | Trace
    channels: Channels | Trace
    servers: int
    name: str = field(compare=False)

    def __init__(
        self,
        users: int,
        arrivals: Arrivals | Trace | ArrayLike,
        channels: Channels | Trace | ArrayLike,
        servers: int | None = None,
        name: str = "",
    ) -> None:
        users = checks.integer("users", users, 1, limits.USERS)
        checks.instance("name", name, str)
        if not isinstance(arrivals, Arrivals | Trace):
            arrivals = arrival_trace("arrivals", arrivals)
        if not isinstance(channels, Channels | Trace):
            channels = channel_trace("channels", channels)
        if servers is None:
            servers = channels.shape[-1] if isinstance(channels, Trace) else users
        servers = checks.integer("servers", servers, 1, limits.SERVERS)
        sides = {"arrivals": (arrivals, (users,)), "channels": (channels, (users, servers))}
        for side, (source, shape) in sides.items():
            if not isinstance(source, Trace):
                source.chains(users)
            elif source.shape[1:] != shape:
                raise ValueError(
                    f"{side} has shape {source.shape}, but {users} users and {servers} servers "
                    f"need {shape} in each slot"
                )
        if not isinstance(arrivals, Trace):
            arrivals.batches(users)
        self.__dict__.update(
            users=users, arrivals=arrivals, channels=channels, servers=servers, name=name
        )

    @property
    def trace_slots(self) -> int | None:
        """How many slots the scenario's traces cover, or None if both sides are models."""
        sides = (self.arrivals, self.channels)
        return min((side.shape[0] for side in sides if isinstance(side, Trace)), default=None)

    @property
    def largest_batch(self) -> int:
        """The most packets that one user can receive in a slot (L)."""
        arrivals = self.arrivals
        sizes = arrivals.values if isinstance(arrivals, Trace) else arrivals.batch
        return int(np.max(sizes, initial=1))

    @property
    def arrival_rates(self) -> Floats:
        """Each user's mean packets a slot (λ_i)."""
        if isinstance(self.arrivals, Trace):
            return self.arrivals.values.mean(axis=0)
        return self.arrivals.batches(self.users) * self.arrivals.chains(self.users).active

    @property
    def on_probabilities(self) -> Floats:
        """The share of time that each user's links are ON (q)."""
        if isinstance(self.channels, Trace):
            return self.channels.values.mean(axis=(0, 2))
        return self.channels.chains(self.users).active

    @cached_property
    def arrival_laws(self) -> Laws:
        """The users' sources of packets; none for a trace."""
        side, users = self.arrivals, self.users
        if isinstance(side, Trace):
            return [], np.zeros(0, int)
        return _two_state_laws(side.chains(users), side.batches(users))

    @cached_property
    def link_laws(self) -> Laws:
        """What each of a user's links follows; none for a trace."""
        if isinstance(self.channels, Trace):
            return [], np.zeros(0, int)
        return _two_state_laws(self.channels.chains(self.users), 1)

    def models(self, purpose: str) -> tuple[Arrivals, Channels]:
        """Both sides as models, for a `purpose` that a trace cannot serve."""
        if isinstance(self.arrivals, Trace) or isinstance(self.channels, Trace):
            raise ValueError(
                f"{purpose} needs arrival and channel models, but this scenario holds a trace; "
                "fit_arrivals turns recorded arrivals into a model"
            )
        return self.arrivals, self.channels
