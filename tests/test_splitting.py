"""Splitting against exact answers."""

import numpy as np
import pytest
from scipy import stats

import simlib as sl
from simlib.rare.splitting import pooled

LONE_PACKETS = sl.IidArrivals(1, 0.5)
STICKY = [[0.9, 0.1], [0.1, 0.9]]


def lone_user(arrivals, channels, servers):
    return sl.Scenario(1, arrivals, channels, servers, deadline=0, drop=True)


def split(cell, **options):
    return sl.rare_missed(cell, "edf", rel_error=0.3, method="split", workers=1, **options)


def assert_near(found, exact):
    assert found.method == "split"
    assert found.reliable
    assert found.value == pytest.approx(exact, rel=0.4, abs=0)


def test_markov_arrivals_are_missed_when_every_link_is_off():
    cell = lone_user(sl.MarkovArrivals(1, STICKY), sl.IidChannels(0.5), 24)
    assert_near(split(cell), 0.5**24)


def test_a_batch_is_missed_when_it_has_more_packets_than_links():
    cell = lone_user(sl.IidArrivals(3, 0.5), sl.IidChannels(0.5), 30)
    assert_near(split(cell, batches=True), stats.binom.cdf(2, 30, 0.5))


def test_poisson_arrivals_lose_what_exceeds_the_servers():
    cell = lone_user(sl.PoissonArrivals(2), sl.IidChannels(1.0), 12)
    excess = np.arange(1, 50)
    assert_near(split(cell), excess @ stats.poisson.pmf(12 + excess, 2) / 2)


def test_frames_are_missed_when_every_link_is_off():
    cell = lone_user(sl.FrameArrivals(4, 1), sl.IidChannels(0.5), 24)
    assert_near(split(cell), 0.5**24)


def test_sticky_links_are_all_off_as_often_as_their_stationary_law_says():
    cell = lone_user(LONE_PACKETS, sl.MarkovChannels(STICKY), 20)
    assert_near(split(cell), 0.5**20)


def test_only_the_chosen_users_count():
    cell = sl.Scenario(2, LONE_PACKETS, sl.IidChannels(0.5), 24, deadline=[0, 9], drop=True)
    # The tight user goes first, so it misses only in an outage of its own.
    assert_near(split(cell, users=0), 0.5**24)


def test_late_packets_that_are_kept_count_once():
    cell = sl.Scenario(1, LONE_PACKETS, sl.IidChannels(0.5), 12, deadline=1)
    # Two outages in a row, to within the small chance of an older packet ahead.
    assert_near(split(cell), 0.5**24)


def test_an_outage_among_two_users_matches_its_markov_chain():
    cell = sl.Scenario(2, sl.IidArrivals(2, 0.2), sl.IidChannels(0.75), 9, deadline=1, drop=True)
    assert_near(split(cell), 9.496e-10)


def test_the_cache_returns_the_same_estimate(tmp_path):
    cell = lone_user(LONE_PACKETS, sl.IidChannels(0.5), 24)
    first = split(cell, cache=tmp_path)
    assert split(cell, cache=tmp_path, seconds=1e-6) == first


def test_skewed_replicas_are_marked():
    even = np.linspace(1e-9, 2e-9, 40)
    assert pooled(even, 1).reliable
    assert not pooled(np.append(even, 1e-7), 1).reliable
