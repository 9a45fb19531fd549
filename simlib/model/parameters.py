"""Check a model's parameters, and deal them to the users."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simlib.basics import checks
from simlib.model.laws import Chains, Floats, recurrent


def each_user(name: str, values: ArrayLike, users: int) -> NDArray[Any]:
    """A value for each user, from one for all or one each."""
    values = np.atleast_1d(values)
    if len(values) not in (1, users):
        raise ValueError(
            f"{name} has {len(values)} entries for {users} users: give one number or one per user"
        )
    return np.resize(values, users)


def frozen(array: NDArray[Any]) -> Any:
    """Nested tuples, so that models compare and hash by value and cannot be edited."""
    return tuple(map(frozen, array)) if array.ndim else array.item()


def per_user(name: str, array: NDArray[Any]) -> Any:
    """One number or a list of them, frozen."""
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be one number or a list of them, got {checks.show(array)}")
    return frozen(array)


def in_turn(name: str, count: int, things: str, users: int) -> NDArray[np.int64]:
    """Which of `count` things each user is dealt."""
    if count > max(users, 2):  # near and far also make sense for a single user
        raise ValueError(f"{name} has {count} {things} for only {users} users")
    return np.arange(users) % count


def stochastic(name: str, value: ArrayLike, shape: tuple[int, ...], what: str) -> Floats:
    """One law or transition matrix of this shape, or a list of them."""
    array = checks.probabilities(name, value)
    if array.ndim > len(shape) + 1 or array.shape[-len(shape) :] != shape or array.size == 0:
        raise ValueError(f"{name} must be {what} or a list of them, got shape {array.shape}")
    for row in array.reshape(-1, shape[-1]):
        if abs(row.sum() - 1) > 1e-9:
            raise ValueError(
                f"each row of {name} must sum to 1, but {row.tolist()} sums to {row.sum():.10g}"
            )
    for matrix in array.reshape(-1, *shape) if len(shape) == 2 else ():
        if not recurrent(matrix).any():
            raise ValueError(
                f"{name} {checks.show(matrix)} never changes state between some of its states, so "
                "it has no single stationary law: some state must be within reach of all the others"
            )
    return array


def two_by_two(value: ArrayLike) -> Any:
    """The transition matrix of a two-state chain, or a list of them."""
    return frozen(stochastic("transition", value, (2, 2), "a 2x2 matrix"))


def markov_chains(transition: ArrayLike, users: int) -> Chains:
    """Each user's two-state chain."""
    matrices = np.reshape(transition, (-1, 2, 2))
    dealt = matrices[in_turn("transition", len(matrices), "matrices", users)]
    return Chains(dealt[:, 0, 0], dealt[:, 1, 0])
