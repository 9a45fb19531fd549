"""The paper's sample-path statements, each with a control that must be caught."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

import simlib as sl
from simlib import definitions, frames, lemmas
from simlib.engine.paths import follow
from tests.helpers import random_slot

ROUGH = [
    (sl.Scenario(25, sl.IidArrivals(1, 0.3), sl.IidChannels(0.17)), 2),
    (sl.Scenario(70, sl.MarkovArrivals(2, [[0.5, 0.5], [0.1, 0.9]]), sl.IidChannels(0.09)), 2),
    (sl.Scenario(144, sl.IidArrivals(1, 0.45), sl.IidChannels(0.055)), 5),
]


def test_equivalence_holds_and_a_wrong_tie_break_is_caught():
    rng, caught = np.random.default_rng(0), 0
    for _ in range(500):
        state = random_slot(rng, *rng.integers(1, 12, 2))
        queue_side = definitions.d_qsg(*state).tolist()
        assert definitions.d_ssg(*state).tolist() == queue_side
        assignment, steps = lemmas.counted_d_ssg(*state)
        assert assignment.tolist() == queue_side
        assert steps <= 2 * state[1].size + sum(state[1].shape)
        caught += lemmas.wrong_ties(*state).tolist() != queue_side
    assert caught > 50


@pytest.mark.parametrize(("scenario", "h"), ROUGH, ids=["25", "70", "144"])
@pytest.mark.parametrize("seed", [1, 2])
def test_g_fbs_on_paths_with_successes_and_failures(scenario, h, seed):
    run = frames.run_frames(scenario, "g-fbs", 400, seed, h=h)
    assert 10 < run.success.sum() < 390
    assert not run.served[~run.success].any()
    assert 0 < run.leftover.max() <= scenario.users - run.sizes.capacity
    assert max(max(each, default=0) for each in run.frames) <= run.sizes.capacity
    waiting = (
        run.arrived.sum(axis=1).cumsum() - run.served.sum(axis=1).cumsum() + run.served.sum(axis=1)
    )
    assert (waiting == run.leftover + [sum(each) for each in run.frames]).all()
    assert max(needed - x for x, needed in lemmas.successes_to_clear(run)) == 1
    assert lemmas.departure_leads(follow(scenario, "d-ssg", 400, seed), run).min() >= 0


@pytest.mark.parametrize("seed", [1, 2])
def test_dominance_is_tight_and_fails_for_a_wrong_tie_break(seed):
    scenario, h = ROUGH[0]
    run = frames.run_frames(scenario, "g-fbs", 400, seed, h=h)
    assert lemmas.departure_leads(follow(scenario, "d-ssg", 400, seed), run).min() == 0
    assert lemmas.departure_leads(follow(scenario, lemmas.wrong_ties, 400, seed), run).min() < 0


def test_fbs_sends_whole_frames_and_dwm_dominates_it():
    scenario, h = ROUGH[0]
    run = frames.run_frames(scenario, "fbs", 600, 1, h=h)
    assert 10 < run.success.sum() < 590
    heads = np.array([each[0] if each else 0 for each in run.frames])
    assert (run.served.sum(axis=1) == heads * run.success).all()
    assert lemmas.departure_leads(follow(scenario, "dwm", 600, 1), run).min() == 0


def test_a_frame_spans_h_slots_and_holds_n0_packets():
    counts = np.zeros((5, 25), int)
    counts[:4, 0] = counts[4, :20] = 1
    run = frames.run_frames(sl.Scenario(25, counts, sl.IidChannels(0)), "g-fbs", 5, h=2)
    assert run.frames == [(1,), (2,), (2, 1), (2, 2), (2, 2, 15, 5)]


def test_dummies_rank_last_and_count_toward_a_success():
    sizes, links = frames.frame_sizes(9, 1, 1), np.eye(9, dtype=bool)
    links[0, 8], links[0, 0] = True, False  # a dummy in queue 0 wants the real packet's only server
    owners, delays = np.array([8]), np.array([0])
    assert frames.attempt(owners, delays, links, sizes) is None  # that dummy is among the oldest 3
    links[0, 7] = True
    assert frames.attempt(owners, delays, links, sizes).tolist() == [True]


def test_infeasible_sizes_say_what_n_would_do():
    with pytest.raises(ValueError, match="n = 22,507 would do"):
        frames.run_frames(sl.paper.homogeneous(100), "g-fbs", 10, h=5)
    assert frames.frame_sizes(22_507, 5, 5, rate=5 / 6).capacity > 22_507 * 5 / 6
    with pytest.raises(ValueError, match="no larger n helps"):
        frames.frame_sizes(400, 1, 5, f=10)
    assert frames.frame_sizes(400, 1, 5, f=lambda n: n**0.8).oldest == 121


def test_success_probability_of_a_case_that_can_be_worked_out():
    # n = 5, H = 1: f(n) = 2 here, so a success needs queue 0 to have two of its five links.
    sizes = frames.FrameSizes(n=5, span=1, per_queue=1, capacity=2, oldest=2)
    found = frames.success_probability(sizes, 0.3, 3000, seed=1)
    assert abs(found.value - (1 - 0.7**5 - 5 * 0.3 * 0.7**4)) < 4 * found.standard_error


def test_the_mwf_condition_holds_for_d_ssg_and_not_for_q_ssg():
    scenario = sl.Scenario(4, sl.paper.bursty(0.9), sl.IidChannels(0.6))
    ours, control = (
        np.sum(
            [lemmas.mwf_check(*state) for state in lemmas.slot_states(scenario, each, 500)], axis=0
        )
        for each in ("d-ssg", "q-ssg")
    )
    assert ours[0] > 100
    assert ours[1] == 0 < control[1]


@pytest.mark.parametrize("n", [7, 9, 17, 70])
def test_an_attempt_agrees_with_d_ssg_and_with_a_maximum_matching(n):
    rng, outcomes = np.random.default_rng(n), set()
    greedy, whole = (frames.frame_sizes(n, 1, 1, greedy=each) for each in (True, False))
    for _ in range(40):
        owners, links = rng.integers(n, size=n), rng.random((n, n)) < rng.uniform(1, 7) / n
        ages = np.arange(n)[::-1]  # n packets, so there are no dummies
        delays = [ages[owners == user].tolist() for user in range(n)]
        served = definitions.served(definitions.d_ssg(delays, links), n)
        sent = np.array([sum(owners[:k] == user) < served[user] for k, user in enumerate(owners)])
        success = sent.sum() >= greedy.capacity and sent[: greedy.oldest].all()
        found = frames.attempt(owners, ages, links, greedy)
        assert np.array_equal(found, sent) if success else found is None
        matched = (maximum_bipartite_matching(csr_array(links[owners])) >= 0).all()
        assert (frames.attempt(owners, ages, links, whole) is not None) == matched
        outcomes |= {("g-fbs", success), ("fbs", matched)}
    assert len(outcomes) == 4


def test_carried_load_is_a_share_of_the_tightest_sets_capacity():
    # User 0 can get 2 x 0.2 packets a slot, and is offered half of that.
    scenario = sl.Scenario(2, sl.IidArrivals(1, 0.2), sl.IidChannels([0.2, 0.9]))
    row = lemmas.carried_load(sl.simulate(scenario, "d-ssg", 50_000, seed=1))
    assert 0.47 < row["low"] < row["value"] < row["high"] < 0.53
    assert row["steady"]
    assert row["left"] < 0.001
