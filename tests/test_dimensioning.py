"""Searches that reach a limit, or meet estimates that cannot be relied on."""

import math
from dataclasses import replace

import pytest
from scipy import stats

import simlib as sl
from simlib.basics import limits
from simlib.rare import dimensioning
from simlib.rare.estimator import RareEstimate

CELL = sl.Scenario(4, sl.IidArrivals(1, 0.1), sl.IidChannels(0.9))


def test_a_search_that_reaches_the_limit_says_at_least():
    light = sl.Scenario(1, sl.IidArrivals(1, 1e-4), sl.IidChannels(1), servers=4)
    assert stats.binom.sf(4, 2 * limits.USERS, 1e-4) < 0.05  # twice the limit is still light
    with pytest.warns(sl.SimlibWarning, match="at least 8192 users"):
        admitted = sl.users_admitted(light, "d-ssg", 0, 0.1)
    assert (admitted, admitted.at_least, admitted.separated) == (8192, True, False)
    assert repr(admitted) == str(admitted) == f"{admitted}" == "at least 8192"


def test_one_server_is_an_answer_and_no_limit():
    needed = sl.channels_needed(replace(CELL, users=1), "d-ssg", 0, 0.1)
    assert (repr(needed), needed.at_least, needed.separated) == ("1", False, True)


def test_too_many_servers_is_an_error_that_says_at_least():
    with pytest.raises(ValueError, match="at least 8,193"):
        sl.channels_needed(sl.Scenario(1, sl.IidArrivals(10**5, 0.5), CELL.channels), "dwm", 0, 0.1)


def answer_with(monkeypatch, below, above):
    """Let the estimator say `below` under six servers, and `above` from there."""

    def estimates(cases, *_):
        return [below if point.scenario.servers < 6 else above for point, _ in cases]

    monkeypatch.setattr(dimensioning, "rare_estimates", estimates)


HIGH, LOW = RareEstimate(0.5, 0.49, 0.51), RareEstimate(0.01, 0.0099, 0.0101)


@pytest.mark.parametrize(
    ("below", "above"),
    [
        (HIGH.marked("few episodes"), LOW),
        (HIGH.marked("any other doubt"), LOW),
        (HIGH, LOW.marked("few episodes")),
        (HIGH, LOW.marked("unverified tilt")),
        (LOW.marked("no steady state"), LOW),
    ],
)
def test_an_unreliable_estimate_never_settles_a_search(monkeypatch, below, above):
    answer_with(monkeypatch, below, above)
    with pytest.warns(sl.SimlibWarning, match="cannot separate"):
        needed = sl.channels_needed(CELL, "d-ssg", 4, 0.1)
    assert (needed, needed.separated) == (6, False)


def test_running_out_of_time_is_not_reported_as_missing_the_target(monkeypatch):
    unknown = RareEstimate(math.nan, 0, 1, status="few episodes")
    answer_with(monkeypatch, unknown, unknown)
    with pytest.raises(ValueError, match="could not be shown"):
        sl.channels_needed(CELL, "d-ssg", 4, 0.1)
