"""Loops that skip their idle turns give what Python gives, and the others are left alone."""

import numpy as np
import pytest

from simlib.policies.snapshots.arithmetic import checked


def length_first(a, b, links):
    total = 0
    for user in range(len(a)):
        if a[user] < b[user] and links[user, 0]:
            total = total * 3 % 1009 + user
    return total


def link_first(a, b, links):
    total, column = 0, links[:, 1]
    for user in range(len(a)):
        if column[user] and b[user] and a[user] != 2:
            total = total * 3 % 1009 + user
    return total


def with_continue_and_break(a, b, links):
    total = 0
    for server in range(2):
        for user in range(len(a)):
            if not links[user, server]:
                continue
            if a[user] >= b[user]:
                continue
            if total > 900:
                break
            total = total * 3 % 1009 + user
    return total


def not_a_number(a, b, links):
    total, ratios = 0, a / b
    for user in range(len(a)):
        if ratios[user] >= 1.0:
            continue
        total = total * 3 % 1009 + user
    return total


def of_other_types(a, b, links):
    total, flags, small, ratios = 0, a > 0, (b - 2).astype(np.int8), a / b
    for user in range(len(a)):
        if flags[user] and small[user] <= 0 and ratios[user] != 1.0 and ratios[user] > 1:
            total = total * 3 % 1009 + user
    return total


def in_arrays_that_only_the_loop_reads(a, b, links):
    total, small, listed = 0, a - 2, list(b)
    for user in range(len(a)):
        if small[user] > a.imag[user] and listed[user] > 1:
            total = total * 3 % 1009 + user
    return total


def changes_what_it_tests(a, b, links):
    left = a.copy()
    for user in range(len(a)):
        if left[user] > 0:
            left[min(user + 1, len(a) - 1)] = b[user]
    return left.sum()


def changes_it_by_another_name(a, b, links):
    total, left = 0, a.copy()
    alias = left
    for user in range(len(a)):
        if left[user] > 3:
            alias += 1
            total = total + user
    return total


def changes_it_in_a_call(a, b, links):
    total, left = 0, a.copy()
    for user in range(len(a)):
        if left[user] > 2:
            left.fill(5)
            total = total + user
    return total


def moves_its_threshold(a, b, links):
    total, least = 0, 2
    for user in range(len(a)):
        if a[user] > least:
            total, least = total + user, b[user] - 1
    return total


def reads_the_index_afterwards(a, b, links):
    total = user = 0
    for user in range(len(a)):
        if a[user] > 2:
            total = total + 1
    return 1000 * total + user


def remembers_the_last_turn(a, b, links):
    total = now = 0
    for user in range(len(a)):
        before = now
        now = b[user]
        if a[user] > 2:
            total = total + before
    return total


def has_an_else(a, b, links):
    total = 0
    for user in range(len(a)):
        if a[user] > 2 or b[user] > 2:
            total = total + user
    return total


def reuses_the_index(a, b, links):
    total = 0
    for user in range(len(a)):
        user = b[user]
        if a[user] > 1:
            total = total + 1
    return total


SKIPPING = [
    length_first,
    link_first,
    with_continue_and_break,
    not_a_number,
    of_other_types,
    in_arrays_that_only_the_loop_reads,
]
OTHERS = [
    changes_what_it_tests,
    changes_it_by_another_name,
    changes_it_in_a_call,
    moves_its_threshold,
    reads_the_index_afterwards,
    remembers_the_last_turn,
    has_an_else,
    reuses_the_index,
]


@pytest.mark.parametrize("loop", SKIPPING + OTHERS, ids=lambda loop: loop.__name__)
def test_a_loop_gives_what_python_gives(loop):
    machine, rng = checked(loop), np.random.default_rng(1)
    for users in [0, 5, 15, 16, 17, 63, 64, 65, 100, 127, 128, 129, 200, 300] * 5:
        given = *rng.integers(5, size=(2, users)), rng.integers(2, size=(users, 2))
        with np.errstate(all="ignore"):
            assert machine(*given) == loop(*given)
    [code] = machine.overloads.values()
    skips = any("skipping" in name for name in code.type_annotation.typemap)
    assert skips == (loop in SKIPPING)


def test_one_passing_turn_among_hundreds_is_found():
    machine, idle, links = checked(length_first), np.zeros(300, int), np.ones((300, 2), int)
    found = [machine(idle, lengths, links) for lengths in np.eye(300, dtype=int)]
    assert found == list(range(300))


def test_an_index_past_the_end_of_a_tested_array_still_raises():
    with pytest.raises(IndexError):
        checked(length_first)(np.ones(70, int), np.zeros(69, int), np.ones((70, 2), int))
