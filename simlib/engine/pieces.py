"""Cut a run into independent pieces, and simulate one.

The cut depends on the scenario and the number of slots alone. So the numbers do not depend on
how many workers there are, on which finishes first, or on what else is in a sweep.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from simlib import paper
from simlib.basics import checks, limits
from simlib.engine.downlink import Downlink, Tick, ignore
from simlib.engine.sources import Source
from simlib.engine.tally import BATCHES, Recorder, Tally
from simlib.kernels.serve import Rule
from simlib.model import Scenario, Trace
from simlib.policies import TABLE, Policy
from simlib.theory.mixing import has_phases
from simlib.theory.region import lasting_bottleneck, overload, relaxation_time


class Piece(NamedTuple):
    """A path from empty: `warmup` slots that are discarded, then `slots` that count."""

    scenario: Scenario
    seed: int
    stream: int
    warmup: int
    slots: int


def _refuse_huge_backlog(scenario: Scenario, slots: int) -> None:
    if isinstance(scenario.arrivals, Trace):
        return
    tight = lasting_bottleneck(scenario)
    growth = (tight.demand - tight.capacity) / scenario.largest_batch
    if growth * slots > limits.BACKLOG_BATCHES:
        raise ValueError(
            f"{overload(scenario)}. In {slots:,} slots the backlog would pass the limit of "
            f"{limits.BACKLOG_BATCHES:,} batches; use fewer than "
            f"{int(limits.BACKLOG_BATCHES / growth):,} slots"
        )


def _warn_if_cut(scenario: Scenario) -> None:
    arrivals, channels = scenario.arrivals, scenario.channels
    if isinstance(arrivals, Trace) and isinstance(channels, Trace):
        lengths = arrivals.shape[0], channels.shape[0]
        if lengths[0] != lengths[1]:
            checks.warn(
                f"the arrivals cover {lengths[0]:,} slots and the channels {lengths[1]:,}, so only "
                f"the first {min(lengths):,} are run; cut the longer one if that is meant"
            )


def settling_slots(scenario: Scenario) -> int:
    """How long a stable scenario takes to forget that it started empty."""
    # D-MWS serves a few queues a slot, so its delays take a multiple of n slots to build up.
    return math.ceil(max(1000, 20 * relaxation_time(scenario), 10 * scenario.users))


def usual_slots(scenario: Scenario) -> int:
    """The length of a piece, unless the warm-up would be over 2% of it: seconds of work."""
    links = scenario.users * scenario.servers * (16 if scenario.top_rate > 1 else 1)
    return min(max(10**10 // links, 10**5), 10**6)


def plan(scenario: Scenario, slots: int | None, seed: int, warmup: int | None) -> list[Piece]:
    """The pieces of a run. A trace or an overloaded scenario is one unbroken path."""
    checks.instance("scenario", scenario, Scenario)
    seed = checks.integer("seed", seed)
    if warmup is not None:
        warmup = checks.integer("warmup", warmup, 0, limits.PATH_SLOTS // 4)
    recorded = scenario.trace_slots
    if slots is None:
        slots = 10**6 if recorded is None else max(1, recorded - (warmup or 0))
    slots = checks.integer("slots", slots, 1, limits.SLOTS)
    if recorded is not None and slots + (warmup or 0) > recorded:
        raise ValueError(
            f"slots and warmup ask for {slots + (warmup or 0):,} slots, "
            f"but the trace has {recorded:,}"
        )
    if slots + (warmup or 0) == recorded:
        _warn_if_cut(scenario)
    if recorded is not None or overload(scenario):
        warmup = warmup or 0
        _refuse_huge_backlog(scenario, slots + warmup)
        checks.integer("slots of one unbroken path", slots + warmup, 1, limits.PATH_SLOTS)
        return [Piece(scenario, seed, 0, warmup, slots)]
    if warmup is None:
        warmup = min(settling_slots(scenario), max(slots, 1000), limits.PATH_SLOTS // 4)
    count = math.ceil(slots / min(max(usual_slots(scenario), 50 * warmup), limits.PATH_SLOTS // 2))
    if has_phases(scenario) and slots >= BATCHES:  # each piece draws the phases afresh
        affordable = min(slots // (BATCHES * 5 * max(warmup, 1000)), 8)
        count = BATCHES * max(math.ceil(count / BATCHES), affordable)
    sizes = [slots // count + (index < slots % count) for index in range(count)]
    return [Piece(scenario, seed, index, warmup, size) for index, size in enumerate(sizes)]


def run_piece(piece: Piece, policies: Sequence[Policy], tick: Tick = ignore) -> list[Tally]:
    """Run every policy on the same arrivals and channels."""
    scenario = piece.scenario
    source = Source(scenario, piece.seed, (piece.stream,))
    seed = piece.seed, piece.stream
    recorders = [Recorder(Downlink(policy, scenario, tick, seed)) for policy in policies]
    edges = np.arange(BATCHES + 1) * piece.slots // BATCHES
    arrived = 0
    for slots in [piece.warmup, *np.diff(edges).tolist()]:
        for block in source.blocks(slots):
            arrived += int(block.sizes.sum())
            for recorder in recorders:
                recorder.run(block)
                tick(len(block.ends))
        for recorder in recorders:
            recorder.close()
    return [recorder.tally(arrived) for recorder in recorders]


def added(totals: list[Tally] | None, piece: Piece, tally: Tally) -> list[Tally]:
    """A run's totals with one more piece: in order of time, and by piece where phases matter."""
    views = (
        [tally, tally.as_batch(piece.stream % BATCHES)] if has_phases(piece.scenario) else [tally]
    )
    return list(map(Tally.plus, totals, views)) if totals else views


def compile_kernels(policies: Sequence[Policy], scenarios: Iterable[Scenario] = ()) -> None:
    """Compile or load what these policies need now, in the thread that hears Ctrl-C."""
    scenarios = list(scenarios)
    rules = [policy for policy in policies if policy.rule == Rule.COMPILED]
    for policy, scenario in itertools.product(rules, scenarios[:1]):
        # No slot is run: a rule may suit only its own scenario, and may be slow.
        block = next(Source(scenario, 0).blocks(1))
        Downlink(policy, scenario).run(block._replace(ends=block.ends[:0]))
    compiled = [each for each in policies if each.rule not in (Rule.GIVEN, Rule.COMPILED)]
    if not compiled and len(rules) < len(policies):
        compiled = [TABLE[0]]  # whose kernel counts for Python policies
    kinds = {
        (type(each.arrivals), type(each.channels), each.top_rate > 1, each.deadline is None): each
        for each in scenarios
        if each.beyond_the_paper or each.deadline is not None
    }
    for scenario in kinds.values() or [paper.homogeneous(1)]:
        run_piece(Piece(scenario, 0, 0, 0, 1), compiled)
