"""The policy that runs, anywhere, is the one that the user held and that the cache describes."""

import functools
import importlib
import multiprocessing
import os
import random
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import networkx as nx
import numba
import numpy as np
import pytest

import simlib as sl
from simlib import definitions
from simlib.basics.checks import SimlibWarning
from simlib.policies.snapshots.capture import snapshot
from simlib.policies.snapshots.libraries import is_library
from tests.helpers import ROOT

CELLS = [sl.paper.heterogeneous(8), sl.paper.heterogeneous(6)]
RULE = """
import numpy as np
from . import config

def rule(delays, connected, bonus):
    queues, assignment = [list(queue) for queue in delays], []
    for linked in connected.T.tolist():
        scores = {u: q[0] + bonus * (u % 2) for u, q in enumerate(queues) if q and linked[u]}
        assignment.append(user := max(scores, key=scores.get, default=-1))
        if user >= 0:
            queues[user].pop(0)
    return assignment

def policy(delays, connected):
    return rule(delays, connected, config.BONUS)

def extra(user, *, scale=1):
    return scale * config.BONUS * (user % 2)
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """A user's package, which no other process can import."""
    (tmp_path / "mine").mkdir()
    for name, text in {"__init__": "", "config": "BONUS = 0\nOTHER = 0", "rules": RULE}.items():
        (tmp_path / "mine" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("mine.rules")
    yield sys.modules["mine"]
    for name in ("mine", "mine.config", "mine.rules"):
        del sys.modules[name]


def values(policy, slots=200, seed=1, **options):
    options = {"workers": 1, "warmup": 50, "progress": False} | options
    return sl.sweep(CELLS, policy, slots, seed, [1, 4], **options).value.tolist()


def cell(source, **space):
    space |= {"__name__": "__main__", "np": np, "functools": functools, "numba": numba}
    exec(source, space)
    return space["f"]


def test_workers_and_the_cache_get_the_values_in_memory(mine, tmp_path):
    assert values(mine.rules.policy, cache=tmp_path) == values("d-ssg")
    mine.config.BONUS = 6
    expected = values(lambda d, c: mine.rules.rule(d, c, 6))
    assert expected != values("d-ssg")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert values(mine.rules.policy, cache=tmp_path, executor=pool) == expected
        (tmp_path / "mine/config.py").write_text("BONUS = 0.0")
        assert values(mine.rules.policy, executor=pool) == expected
        importlib.reload(mine.config)
        assert values(mine.rules.policy, executor=pool) == values("d-ssg")


WAYS = [
    "f = lambda: config.BONUS",
    "f = lambda: mine.rules.extra(1)",
    "f = functools.partial(lambda cfg: cfg.BONUS, cfg=config)",
    "def helper(cfg): return cfg.BONUS\nf = lambda: helper(config)",
    "f = lambda: getattr(config, 'bonus'.upper())",
    "f = lambda: getattr(mine.config, 'BONUS', 0)",
    "def g(k): return k\nf = functools.update_wrapper(functools.partial(g, k=config.BONUS), g)",
    "def f():\n from mine.rules import extra\n return extra(1)",
    "def f():\n import mine.config\n return mine.config.BONUS",
    "def f():\n import mine.config as c\n return c.BONUS",
    "@functools.lru_cache\ndef f(n=2): return f(n - 1) if n else config.BONUS",
    "import contextlib\n@contextlib.contextmanager\ndef g(): yield config.BONUS\n"
    "def f():\n with g() as k: return k",
    "f = np.vectorize(lambda x: config.BONUS + x)\nf = functools.partial(f, 0)",
    "import abc\nclass A(abc.ABC):\n def __init__(s): s.cfg = config\n"
    " @abc.abstractmethod\n def get(s): return s.k\n"
    " @functools.cached_property\n def k(s): return s.cfg.BONUS\n"
    "class B(A):\n def get(s): return super().get()\nf = B().get",
    "import dataclasses as dc, typing\nT = typing.TypeVar('T')\n"
    "@dc.dataclass(frozen=True, slots=True)\nclass A(typing.Generic[T]):\n k: T\n"
    " names: set[str] = dc.field(default_factory=lambda: {'a', 'b', 'c'})\n"
    " def __call__(s): return dc.replace(s).k\nf = A(config.BONUS)",
    "import enum, typing\nclass E(enum.Enum):\n A = config.BONUS\n def k(s): return s.value\n"
    "class N(typing.NamedTuple):\n e: E\nn = N(E.A)\nf = lambda: n.e is E.A and N(*n).e.k()",
    "class A:\n k = config.BONUS\na, b = A(), A()\na.near, b.near = {a, b}, {a}\nf = lambda: a.k",
]


@pytest.mark.parametrize("source", WAYS)
def test_a_setting_is_captured_however_it_is_reached(mine, source):
    taken = []
    for bonus in (0, 6, 0):
        mine.config.BONUS = bonus
        taken.append(snapshot(cell(source, mine=mine, config=mine.config)))
    mine.config.BONUS = 99
    assert [each.load()() for each in taken] == [0, 6, 0]
    assert taken[0].digest == taken[2].digest != taken[1].digest


def test_keys_ignore_the_process_comments_and_unrelated_settings(mine, tmp_path):
    here = [snapshot(cell(source, mine=mine, config=mine.config)).digest for source in WAYS]
    script = f"""
import functools, numpy as np, mine.rules
from simlib.policies.snapshots.capture import snapshot
mine.config.OTHER = 5
for source in {WAYS!r}:
    space = dict(__name__="__main__", np=np, functools=functools, mine=mine, config=mine.config)
    exec("# moved\\n\\n" + source, space)
    print(snapshot(space["f"]).digest)
"""
    paths = os.pathsep.join(map(str, (ROOT, tmp_path)))
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": paths}
    there = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    changed = [way for way, a, b in zip(WAYS, here, there.split(), strict=True) if a != b]
    assert changed == [way for way in WAYS if "upper" in way]  # that one may read any setting


def test_a_folder_whose_name_starts_like_the_package_is_not_a_library(monkeypatch):
    helper = type(sys)("helper")
    helper.__file__ = str(ROOT / "simlib-results" / "helper.py")
    monkeypatch.setitem(sys.modules, "helper", helper)
    assert not is_library("helper")
    assert all(map(is_library, ["simlib.definitions", "numpy.random", "math", "os.path"]))


@pytest.mark.parametrize(
    "source",
    [
        "def f(u, d, k, r, *, one=1): return d + one * mine.rules.extra(u)",
        "def g(u, d, k, r, cfg): return d + cfg.BONUS * (u % 2)\n"
        "f = functools.update_wrapper(functools.partial(g, cfg=mine.config), g)",
        "B = mine.config.BONUS\n@numba.njit\ndef g(u): return B * (u % 2)\n"
        "f = lambda u, d, k, r: d + g(u)",
    ],
)
def test_scores_keep_the_settings_that_they_were_made_with(mine, source):
    made, expected = {}, []
    for bonus in (0, 6):
        mine.config.BONUS = bonus
        made[str(bonus)] = sl.greedy_policy(cell(source, mine=mine))
        expected.append(values(mine.rules.policy))
    mine.config.BONUS = 99
    assert [values(each) for each in made.values()] == expected


def test_a_compiled_helper_of_a_python_policy_is_copied_with_its_values():
    source = "@numba.njit('int64(int64)')\ndef g(x): return x + B\nf = lambda: g(0)"
    assert [snapshot(cell(source, B=bonus)).load()() for bonus in (0, 6)] == [0, 6]


def test_each_piece_starts_from_the_state_at_the_call():
    class Tiring:
        calls = 0

        def __call__(self, delays, connected):
            Tiring.calls += 1
            return (sl.definitions.d_ssg if Tiring.calls <= 250 else None)(delays, connected)

    with ThreadPoolExecutor(2) as pool:
        assert values(Tiring()) == values(Tiring(), executor=pool) == values("d-ssg")
    assert Tiring.calls == 0


def test_a_policy_that_holds_a_graph_is_cached(tmp_path):
    graph = nx.path_graph(3)

    def policy(delays, connected):
        return (sl.definitions.d_ssg if graph.degree[0] == 1 else sl.definitions.q_ssg)(
            delays, connected
        )

    assert values(policy, cache=tmp_path) == values(policy, cache=tmp_path) == values("d-ssg")
    assert len(list(tmp_path.iterdir())) == len(CELLS)
    graph.add_edge(0, 2)
    assert values(policy, cache=tmp_path) == values("q-ssg")


@pytest.mark.parametrize("line", ["lock.locked()", "globals()['lock']"])
def test_what_cannot_be_copied_warns_runs_and_is_not_cached(tmp_path, line):
    source = f"def f(d, c):\n {line}\n return sl.definitions.d_ssg(d, c)"
    with pytest.warns(SimlibWarning, match="not cached"):
        found = values(cell(source, sl=sl, lock=threading.Lock()), cache=tmp_path, workers=2)
    assert found == values("d-ssg")
    assert not list(tmp_path.iterdir())


def noisy_score(user, delay, length, throughput):
    return delay + 3 * np.random.normal() + 3 * random.random()  # noqa: NPY002


def noisy_rule(delays, connected):
    unlucky = np.random.normal(size=connected.shape) > 2 * random.random()  # noqa: NPY002
    return sl.definitions.d_ssg(delays, connected & ~unlucky)


@pytest.mark.parametrize(
    ("imports", "draw"),
    [
        ("import random", "random.random()"),
        ("from numpy.random import rand", "rand()"),
        ("", "np.random.rand()"),
        ("def g():\n from random import gauss\n return gauss(0, 1)", "g()"),
    ],
)
def test_draws_by_other_threads_do_not_disturb_a_policy(imports, draw):
    policy = cell(
        f"{imports}\nf = lambda d, c: rule(d, c & ({draw} < 0.9))", rule=definitions.d_ssg
    )
    alone, stop = values(policy), threading.Event()

    def disturb():
        while not stop.wait(1e-4):
            random.random(), np.random.rand()  # noqa: NPY002

    with ThreadPoolExecutor(1) as background:
        background.submit(disturb)
        try:
            assert values(policy) == alone != values("d-ssg")
        finally:
            stop.set()


@pytest.mark.parametrize("compiled", [True, False])
def test_random_draws_follow_the_seed_alone(compiled):
    policy = sl.greedy_policy(noisy_score) if compiled else noisy_rule
    before = random.getstate(), str(np.random.get_state())  # noqa: NPY002
    alone = values(policy)
    with ThreadPoolExecutor(2) as pool:
        twice = values({"a": policy, "b": policy}, executor=pool)
    assert twice == alone[:2] * 2 + alone[2:] * 2
    path = sl.sample_path(CELLS[0], 50)
    first, again, other = (sl.replay(policy, *path, seed=s).assignments.tolist() for s in (1, 1, 2))
    assert first == again != other
    assert before == (random.getstate(), str(np.random.get_state()))  # noqa: NPY002
