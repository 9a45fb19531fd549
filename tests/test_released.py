"""Programs, seeds and stored files of release 0.1.0 still work."""

import json
import shutil

import pandas as pd
import pytest

from simlib import cache, sweeps
from tests import released
from tests.helpers import REFERENCE

RELEASE = REFERENCE / "release-0.1.0"


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def test_every_call_takes_its_old_arguments():
    today = released.parameters()
    for name, old in recorded("parameters").items():
        new = {each[0]: (place, *each[1:]) for place, each in enumerate(today[name])}
        for place, (parameter, kind, optional) in enumerate(old):
            at, kind_now, optional_now = new.pop(parameter)
            assert optional_now >= optional, name
            assert kind in ("KEYWORD_ONLY", "VAR_KEYWORD") or (at, kind_now) == (place, kind), name
        assert all(optional or "VAR" in kind for _, kind, optional in new.values()), name


@pytest.mark.filterwarnings("ignore:the backlog kept growing")  # under DWM-n
def test_a_seed_gives_the_same_counts():
    assert released.counts() == recorded("counts")


def test_stored_tables_and_pieces_are_reused(tmp_path, monkeypatch):
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(sweeps, "run_piece", lambda *given: pytest.fail("it was simulated again"))
    stored = pd.read_csv(RELEASE / "data" / "table.csv")
    assert released.stored_table(tmp_path).equals(stored)
    shutil.rmtree(tmp_path / "data")
    assert released.stored_table(tmp_path).value.equals(stored.value)


def test_an_own_policys_piece_opens_whole():
    [path] = (RELEASE / "own").iterdir()
    tally = cache.read_piece(path)[1]
    assert [tally.slots.sum(), *tally.packets] == [2000, *recorded("counts")["score"][:3]]
