"""Settings shared by the tests, the doctests and nbval's kernels."""

import os

import matplotlib
import matplotlib.pyplot as plt
import pytest

os.environ["SIMLIB_PROGRESS"] = "0"  # a bar appears only on a slow run, so it cannot be compared
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
