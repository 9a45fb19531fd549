"""Find the rare phases at which many users' frames come together.

A run draws only so many combinations of phases, and those that it misses may carry most of the
losses. So many more are drawn here without being simulated, and ranked by how they clump. A short
*probe* then simulates some of the worst, to size what the run may have missed.
"""

import numpy as np

from simlib.kernels.backlog import Counts
from simlib.model import Floats, FrameArrivals, FrameLaw, Law, Laws, Scenario

PROBES = 32
_DRAWS_PER_PATH = 256
_MOST_FRAMES = 2**22  # in all the draws together
_FRAMES_PER_USER = 8  # in the stretch that is ranked; a user who sends more is nearly steady
_UNSEEN = 2  # the probe stands for as many of the worst combinations as a run can expect to meet


def framed_laws(scenario: Scenario) -> Laws:
    """The arrival laws, with a source that sends in every other slot written as frames."""

    def framed(law: Law) -> Law:
        alternates = law.two_state and law.periodic
        return FrameArrivals(2, law.peak).laws(1)[0][0] if alternates else law

    laws, kind = scenario.arrival_laws
    return list(map(framed, laws)), kind


def _frames(scenario: Scenario) -> tuple[Floats, Floats]:
    """The period and the size of each user who sends frames."""
    laws, kind = framed_laws(scenario)
    own = (laws[place] for place in kind)
    found = [(law.period, law.size) for law in own if isinstance(law, FrameLaw)]
    periods, sizes = np.reshape(found, (-1, 2)).T
    return periods, sizes


def draws_to_rank(scenario: Scenario, paths: int) -> int:
    """How many combinations to rank for a run of `paths`; 0 if no two users send frames."""
    users = len(_frames(scenario)[0])
    return max(min(_DRAWS_PER_PATH * paths, _MOST_FRAMES // (2 * users)), 256) if users > 1 else 0


def probe_ranks(draws: int, paths: int) -> tuple[Counts, Floats]:
    """Each probe's rank among the draws, 0 being the worst, and the chance that it stands for."""
    edges = np.geomspace(1, 1 + _UNSEEN * draws / paths, PROBES) - 1
    # The first probe is worse than any draw, and stands for what even the draws are too few for.
    return np.r_[0, edges[:-1]].astype(int), np.r_[1, np.diff(edges)] / draws


def _peaks(
    phases: Floats, periods: Floats, sizes: Floats, capacity: float
) -> tuple[Floats, Floats]:
    """For each row of phases, the largest backlog of a steady server, and the time of it."""
    counts = np.ceil(2 * periods.max() / periods).astype(int)
    counts[counts > _FRAMES_PER_USER] = 0
    user = np.repeat(np.arange(len(periods)), counts)
    number = np.arange(len(user)) - (counts.cumsum() - counts)[user]
    times = np.floor(phases[:, user] + number * periods[user])
    order = times.argsort(axis=1)
    times, brought = np.take_along_axis(times, order, axis=1), sizes[user][order]
    net = brought.cumsum(axis=1) - capacity * times
    backlog = net - np.minimum.accumulate(net - brought, axis=1)
    return backlog.max(axis=1), times[np.arange(len(times)), backlog.argmax(axis=1)]


def clumped_phases(scenario: Scenario, draws: int, paths: int, rng: np.random.Generator) -> Floats:
    """A row of phases for each probe."""
    periods, sizes = _frames(scenario)
    framed, demand = float((sizes / periods).sum()), scenario.arrival_rates
    carried = scenario.servers * float(np.average(scenario.mean_rates, weights=demand))
    capacity = max(carried - (demand.sum() - framed), 1.1 * framed)
    phases = rng.random((draws, len(periods))) * periods
    backlog, when = _peaks(phases, periods, sizes, capacity)
    chosen = np.argsort(-backlog, kind="stable")[probe_ranks(draws, paths)[0]]
    worst, peak = phases[chosen], when[chosen[0]] + 0.5
    # Make the first worse still, by moving the frame that is furthest from the peak onto it.
    away = np.abs((worst[0] - peak + periods / 2) % periods - periods / 2)
    worst[0, away.argmax()] = peak % periods[away.argmax()]
    return worst
