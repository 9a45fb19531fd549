"""Importing the package changes nothing in the process but `sys.modules`."""

import subprocess
import sys

from tests.helpers import ROOT, third_party_imports

# The arguments are modules to import first, since what they change is not our doing.
COMPARE = """
import builtins, gc, importlib, logging, os, pickle, random, signal, sys, threading, warnings

for name in sys.argv[1:]:
    importlib.import_module(name)
import matplotlib, numba, numpy, pandas

def state():
    root = logging.getLogger()
    return {
        "hooks": [sys.unraisablehook, sys.excepthook, sys.displayhook, threading.excepthook],
        "import system": [*sys.path, *sys.meta_path, *sys.path_hooks],
        "streams": [sys.stdin, sys.stdout, sys.stderr],
        "builtins": dict(vars(builtins)),
        "signal handlers": [signal.getsignal(each) for each in signal.valid_signals()],
        "environment": [dict(os.environ), os.getcwd()],
        "threads": threading.enumerate(),
        "interpreter": [sys.getrecursionlimit(), gc.isenabled(), gc.get_threshold()],
        "warnings": [*warnings.filters, warnings.showwarning, warnings.formatwarning],
        "logging": [root.level, *root.handlers, *root.filters, root.manager.disable],
        "rcParams": dict(dict.items(matplotlib.rcParams)),  # reading by key would pick a backend
        "numpy": [numpy.geterr(), numpy.get_printoptions()],
        "random state": [random.getstate(), pickle.dumps(numpy.random.get_state())],
        "pandas": pandas.describe_option(_print_desc=False),
        "numba": {name: each for name, each in vars(numba.config).items() if name.isupper()},
    }

before = state()
for name in ("simlib", "simlib.plots"):
    importlib.import_module(name)
    for what, now in state().items():
        if now != before[what]:
            print(name, "changed", what)
"""


def printed_by(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_changes_no_global_state():
    loaded = printed_by("import sys, simlib.plots; print(*sys.modules)").split()
    packages = third_party_imports()
    theirs = [name for name in loaded if name.partition(".")[0] in packages]
    assert printed_by(COMPARE, *theirs) == ""
