"""How many channels a delay target needs, and how many users the channels admit."""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import replace

from simlib import checks, limits
from simlib.cache import Folder
from simlib.estimates import NO_STEADY_STATE, NO_VIOLATION, OK, Estimate
from simlib.model import Scenario
from simlib.policies import PolicyLike, resolve
from simlib.rare.estimator import UNVERIFIED
from simlib.rare.violation import checked_point, rare_estimates
from simlib.theory.floor import violation_floor
from simlib.theory.rates import users_alike
from simlib.theory.region import overload

_RULED_OUT = "ruled out by the floor or by overload"


class Sizing(int):
    """A number of servers or users, usable as an int, with the evidence for it.

    `estimate` is P(W > b) at this size. `neighbour` is P(W > b) with one server fewer or one user
    more (None if there is no such system). `separated` says that the target lies between their
    intervals, and that both can be relied on. `limit` is the size beyond which no policy can meet
    the target, or the largest that can be simulated. `at_least` says that the search ended at that
    largest size, so the true answer may be any higher.
    """

    estimate: Estimate
    neighbour: Estimate | None
    separated: bool
    limit: int
    at_least: bool = False

    def __repr__(self) -> str:
        return f"at least {int(self)}" if self.at_least else str(int(self))


def _surely_meets(estimate: Estimate, target: float) -> bool:
    return estimate.high <= target and estimate.status in (OK, NO_VIOLATION)


def _surely_fails(estimate: Estimate, target: float) -> bool:
    # Under each of these marks the truth can only be higher than the estimate.
    return estimate.low > target and estimate.status in (
        OK,
        _RULED_OUT,
        UNVERIFIED,
        NO_STEADY_STATE,
    )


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
            return Estimate(floor, floor, 1.0, status=_RULED_OUT)
        # A rough estimate settles most sizes; only those near the target are refined.
        for precision in sorted({max(rel_error, rough) for rough in (0.3, 0.1, 0)}, reverse=True):
            point = checked_point(build(sizes[place]), b, seed, precision)
            [found] = rare_estimates([(point, chosen)], seconds, cache)
            if not found.low <= target <= found.high or found.rel_error > precision:
                break
        return found

    def passes(place: int) -> bool:
        return measured(place).value <= target and measured(place).status != NO_STEADY_STATE

    last, step = len(sizes) - 1, max(1, math.isqrt(guess) // 2)
    start = sizes.index(min(max(guess, 1), max(sizes)))
    limit = _first(lambda place: least(place) <= target, 0, last, start, step)
    place = _first(passes, limit, last, limit, 1)
    if place > last:
        easiest, found = build(sizes[last]), measured(last)
        goal = (
            f"P(W > {b}) <= {target:g} even with {easiest.users:,} users and "
            f"{easiest.servers:,} servers"
        )
        if not _surely_fails(found, target):
            raise ValueError(
                f"{chosen.name!r} could not be shown to meet {goal}: the estimate there is "
                f"{found}; more seconds may settle it"
            )
        beyond = f": it needs at least {sizes[last] + 1:,}, if any number will do"
        raise ValueError(f"{chosen.name!r} does not meet {goal}{beyond if sizes.step > 0 else ''}")
    sizing = Sizing(sizes[place])
    sizing.estimate, sizing.limit = measured(place), sizes[limit]
    sizing.neighbour = neighbour = measured(place - 1) if place else None
    # Whatever steered the search on its way, the answer rests on these two estimates alone.
    meets = _surely_meets(sizing.estimate, target)
    fails = neighbour is None or _surely_fails(neighbour, target)
    sizing.at_least = neighbour is None and sizes.step < 0
    sizing.separated = meets and fails and not sizing.at_least
    if sizing.at_least:
        checks.warn(
            f"the answer is {sizing} users, the most that can be simulated: P(W > {b}) is "
            f"{sizing.estimate} there, against the target {target:g}"
            + ("" if meets else ", and that estimate does not prove even so many")
        )
    elif not sizing.separated:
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
    The keywords are those of `channels_needed`. If the most users that can be simulated still meet
    the target, the answer prints as "at least" that many, and comes with a warning.
    """
    checks.instance("scenario", scenario, Scenario)
    scenario.models("users_admitted")
    room = scenario.servers - 2 * math.sqrt(scenario.servers * scenario.largest_batch)
    guess = int(max(room, scenario.servers / 2) / max(float(scenario.arrival_rates.mean()), 1e-9))
    sizes, options = range(limits.USERS, 0, -1), (seed, rel_error, seconds, cache)
    return _search(
        lambda users: replace(scenario, users=users), sizes, guess, policy, b, target, options
    )
