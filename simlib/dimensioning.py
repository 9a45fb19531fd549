"""How many channels a delay target needs, and how many users the channels admit."""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import replace

from simlib import checks, limits
from simlib.cache import Folder
from simlib.estimates import FEW_EPISODES, NO_VIOLATION, OK, Estimate
from simlib.model import Scenario
from simlib.policies import PolicyLike, resolve
from simlib.rare.violation import checked_point, rare_estimates
from simlib.theory.floor import violation_floor
from simlib.theory.rates import users_alike
from simlib.theory.region import overload


class Sizing(int):
    """A number of servers or users, usable as an int, with the evidence for it.

    `estimate` is P(W > b) at this size. `neighbour` is P(W > b) with one server fewer or one user
    more (None if there is no such system). `separated` says that the target lies between their
    intervals. `limit` is the size beyond which no policy can meet the target.
    """

    estimate: Estimate
    neighbour: Estimate | None
    separated: bool
    limit: int


def _first(holds: Callable[[int], bool], low: int, high: int, start: int, step: int) -> int:
    """The first integer in [low, high] where a monotone test holds, or high + 1.

    It gallops from `start`, because sizes far from the answer are the slow ones to evaluate.
    """
    probe = min(max(start, low), high)
    while low <= probe <= high:
        if holds(probe):
            high, probe = probe - 1, probe - step
        else:
            low, probe = probe + 1, probe + step
        step *= 2
    return low + bisect.bisect_left(range(low, high + 1), True, key=holds)


def _search(
    build: Callable[[int], Scenario],
    sizes: range,
    guess: int,
    policy: PolicyLike,
    b: int,
    target: float,
    options: tuple[int, float, float, Folder | None],
) -> Sizing:
    """The first of `sizes`, which run from the hardest to the easiest, that meets the target."""
    seed, rel_error, seconds, cache = options
    chosen, b = resolve(policy), checks.integer("b", b, 0, 10**6)
    target, rel_error = (
        checks.positive("target", target, 1),
        checks.positive("rel_error", rel_error, 1),
    )

    @functools.cache
    def least(place: int) -> float:
        scenario = build(sizes[place])
        if overload(scenario):
            return math.inf
        alike = users_alike(scenario.models("dimensioning")[0])
        return float(violation_floor(scenario, b, tolerance=1e-3)) if alike else 0.0

    @functools.cache
    def measured(place: int) -> Estimate:
        if least(place) > target:
            floor = min(least(place), 1.0)
            return Estimate(floor, floor, 1.0, status="ruled out by the floor or by overload")
        # A rough estimate settles most sizes; only those near the target are refined.
        for precision in sorted({max(rel_error, rough) for rough in (0.3, 0.1, 0)}, reverse=True):
            point = checked_point(build(sizes[place]), b, seed, precision)
            [found] = rare_estimates([(point, chosen)], seconds, cache)
            if not found.low <= target <= found.high or found.rel_error > precision:
                break
        return found

    last, step = len(sizes) - 1, max(1, math.isqrt(guess) // 2)
    start = sizes.index(min(max(guess, 1), max(sizes)))
    limit = _first(lambda place: least(place) <= target, 0, last, start, step)
    place = _first(lambda place: measured(place).value <= target, limit, last, limit, 1)
    if place > last:
        raise ValueError(
            f"{chosen.name!r} does not meet P(W > {b}) <= {target:g} even with "
            f"{build(sizes[last]).users:,} users and {build(sizes[last]).servers:,} servers"
        )
    sizing = Sizing(sizes[place])
    sizing.estimate, sizing.limit = measured(place), sizes[limit]
    sizing.neighbour = neighbour = measured(place - 1) if place else None
    meets = sizing.estimate.high <= target and sizing.estimate.status in (OK, NO_VIOLATION)
    fails = neighbour is None or (neighbour.low > target and neighbour.status != FEW_EPISODES)
    sizing.separated = meets and fails
    if not sizing.separated:
        rival = sizes[place] + (-sizes.step if meets else sizes.step)
        checks.warn(
            f"the intervals cannot separate {sizes[place]} from {rival} at the target {target:g}: "
            f"P(W > {b}) is {sizing.estimate} at {sizes[place]} and {neighbour} at "
            f"{sizes[place] - sizes.step}; a smaller rel_error or more seconds may settle it"
        )
    return sizing


def channels_needed(
    scenario: Scenario,
    policy: PolicyLike,
    b: int,
    target: float,
    seed: int = 0,
    *,
    rel_error: float = 0.03,
    seconds: float = 20.0,
    cache: Folder | None = None,
) -> Sizing:
    """The fewest servers with which the scenario's users have P(W > b) <= `target`.

    The scenario's own number of servers is ignored. The search starts where the exact floor first
    allows the target, and assumes that more servers never hurt. `rel_error` is the finest
    precision tried, `seconds` the budget of each estimate, and `cache` a folder that keeps them.
    """
    checks.instance("scenario", scenario, Scenario)
    scenario.models("channels_needed")
    demand = float(scenario.arrival_rates.sum())
    guess = math.ceil(demand + 2 * math.sqrt(demand * scenario.largest_batch))
    sizes, options = range(1, limits.SERVERS + 1), (seed, rel_error, seconds, cache)
    return _search(
        lambda servers: replace(scenario, servers=servers), sizes, guess, policy, b, target, options
    )


def users_admitted(
    scenario: Scenario,
    policy: PolicyLike,
    b: int,
    target: float,
    seed: int = 0,
    *,
    rel_error: float = 0.03,
    seconds: float = 20.0,
    cache: Folder | None = None,
) -> Sizing:
    """The most users that the scenario's servers carry with P(W > b) <= `target`.

    The scenario's own number of users is ignored, so its parameters must not be given per user.
    The keywords are those of `channels_needed`.
    """
    checks.instance("scenario", scenario, Scenario)
    scenario.models("users_admitted")
    room = scenario.servers - 2 * math.sqrt(scenario.servers * scenario.largest_batch)
    guess = int(max(room, scenario.servers / 2) / max(float(scenario.arrival_rates.mean()), 1e-9))
    sizes, options = range(limits.USERS, 0, -1), (seed, rel_error, seconds, cache)
    return _search(
        lambda users: replace(scenario, users=users), sizes, guess, policy, b, target, options
    )
