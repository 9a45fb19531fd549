"""Stored tables give back what was put in."""

import json

import pandas as pd
import pytest

import simlib as sl
from simlib import plots
from simlib.study import Study


def cell(name, users=3):
    return sl.Scenario(users, sl.IidArrivals(2, 0.3), sl.IidChannels(0.5), name=name)


def never():
    raise AssertionError("the stored table was not used")


@pytest.mark.parametrize("names", [["NA", "None"], ["1", "007"], ["True"], ["nan", "d-ssg"]])
def test_names_stay_text_through_a_stored_sweep(tmp_path, names):
    for _ in ("computed", "stored"):
        table = Study("test", root=tmp_path).sweep(
            "table", [cell(names[0])], dict.fromkeys(names, "d-ssg"), slots=2000, thresholds=1
        )
        assert table.policy.tolist() == names
        assert set(table.scenario) == {names[0]}
    plots.violation(plots.figure()[1], table)


def test_any_text_column_stays_text_and_a_gap_stays_a_gap(tmp_path):
    made = pd.DataFrame(
        {
            "code": ["01", "1e3", "2"],
            "note": ["", None, "null"],
            "x": [1.5, None, 2],
            "n": [1, 2, 3],
        }
    ).assign(kind=pd.Categorical(["1", "2", "1"]))
    study = Study("test", root=tmp_path)
    for table in (study.table("table", lambda: made), study.table("table", never)):
        assert (table.code.tolist(), table.kind.tolist()) == (["01", "1e3", "2"], ["1", "2", "1"])
        assert table.note.fillna("gap").tolist() == ["", "gap", "null"]
        assert table[["x", "n"]].equals(made[["x", "n"]])


@pytest.mark.parametrize(
    ("stored", "asked", "reused"),
    [
        ([0.4359580502738467, 7.8e-18], [0.43595805027384643, 7.80000000000004e-18], True),
        ([0.0, 1.0, float("inf"), float("nan")], [0.0, 1.0, float("inf"), float("nan")], True),
        (0.3, 0.3 + 1e-9, False),
        (1e-20, 2e-20, False),
        (1 - 1e-12, 1 - 1e-13, False),
        (1.0, float("inf"), False),
        (10**12, 10**12 + 1, False),
        (1, True, False),
        ([1, 2], [1, 2, 3], False),
        ({"a": 1, "b": 1}, {"b": 1, "a": 1}, False),
    ],
)
def test_another_processors_last_digits_do_not_renew_a_table(tmp_path, stored, asked, reused):
    study = Study("test", root=tmp_path)
    study.table("table", lambda: pd.DataFrame({"old": [1]}), setting=stored)
    table = study.table("table", lambda: pd.DataFrame({"new": [1]}), setting=asked)
    assert ("old" in table) == reused


def test_a_renamed_scenario_keeps_its_rows_under_its_new_label(tmp_path, monkeypatch):
    def swept(*names):
        cells = [cell(name, users) for users, name in enumerate(names, 3)]
        return Study("test", root=tmp_path).sweep("t", cells, "dwm", slots=2000, thresholds=[0, 1])

    first = swept("old", "old")
    monkeypatch.setattr(Study, "run", lambda *_, **__: never())
    second = swept("new", "")
    assert second.scenario.tolist() == ["new", "new", "scenario 1", "scenario 1"]
    assert second.drop(columns="scenario").equals(first.drop(columns="scenario"))


def test_another_table_is_computed_again_for_a_renamed_scenario(tmp_path):
    study = Study("test", root=tmp_path)
    for name in ("old", "new"):
        made = pd.DataFrame({"scenario": [name]})
        assert study.table("t", made.copy, cells=[cell(name)]).scenario[0] == name
    assert study.table("t", never, cells=[cell("old")]).scenario[0] == "old"


def test_a_setting_is_recorded_only_away_from_its_default(tmp_path):
    class Extended(sl.Scenario):
        def __init__(self, users, arrivals, channels, patience=None):
            super().__init__(users, arrivals, channels)
            self.__dict__["patience"] = patience

    def recorded(**settings):
        scenario = Extended(3, sl.IidArrivals(2, 0.3), sl.IidChannels(0.5), **settings)
        Study("test", True, root=tmp_path).table("t", lambda: pd.DataFrame({"x": [1]}), s=scenario)
        return json.loads((tmp_path / "data" / "t.json").read_text())["parameters"]["s"]

    assert list(recorded()) == ["users", "servers", "arrivals", "channels"]
    assert recorded(patience=0) == recorded() | {"patience": 0}


def test_completing_a_sweep_replaces_only_the_scarce_points_that_a_tilt_can_vouch_for(tmp_path):
    # With every link ON, D-SSG's probability is the floor.
    cells = [sl.Scenario(n, sl.IidArrivals(5, 0.1), sl.IidChannels(1)) for n in (3, 30)]
    study = Study("test", root=tmp_path)
    plain = study.sweep("plain", cells, ["d-ssg", "q-ssg", "d-mws"], slots=20_000, thresholds=[4])
    plain.loc[5, ["value", "status"]] = 1.0, "few episodes"  # as when every slot violates
    plain.loc[4, ["value", "status"]] = 0.0, "no violation"
    before = plain.copy()
    whole = study.completed("rare", plain, cells, 0.2)
    assert plain.equals(before)
    assert whole.method.tolist() == ["plain"] * 3 + ["tilted"] + ["plain"] * 2
    assert whole.drop([0, 3]).value.equals(plain.drop([0, 3]).value)
    assert whole.high[0] / whole.value[0] <= 1.2 < 1.3 < plain.high[0] / plain.value[0]
    exact = study.floors("floor", cells, [4]).floor[1]
    assert plain.value[3] == 0
    assert whole.value[3] == pytest.approx(exact, rel=0.3, abs=0)
    assert study.completed("unasked", plain, cells, None).value.equals(plain.value)
    with pytest.raises(ValueError, match="different names"):
        study.completed("twins", plain, [cell("twin"), cell("twin")], 0.2)
    assert study.completed("none", plain[1:3], cells, 0.2).value.tolist() == [*plain.value[1:3]]


def test_a_stored_rare_sweep_has_each_points_own_floor(tmp_path):
    cells = [sl.paper.homogeneous(n) for n in (4, 6)]
    table = Study("test", root=tmp_path).rare_sweep("rare", cells, ["d-ssg", "dwm"], [1, 2], 0.5, 1)
    points = zip(table.users, table.b, strict=True)
    exact = [sl.violation_floor(sl.paper.homogeneous(n), b).value for n, b in points]
    assert table.floor.tolist() == pytest.approx(exact, rel=1e-5)


def test_a_stored_table_of_an_own_policy_follows_its_code(tmp_path):
    def oldest(user, delay, length, throughput):
        return delay

    def longest(user, delay, length, throughput):
        return length

    study, cell = Study("own", root=tmp_path), sl.paper.homogeneous(4)
    for score, name in ((oldest, "d-ssg"), (longest, "q-ssg")):
        table = study.sweep("own", cell, {"mine": sl.greedy_policy(score)}, [score], slots=2000)
        assert table.value.tolist() == pytest.approx(sl.sweep(cell, name, 2000).value.tolist())
    with pytest.raises(ValueError, match="needs code="):
        study.sweep("own", cell, sl.greedy_policy(oldest))
