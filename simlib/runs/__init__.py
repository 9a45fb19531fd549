"""The results of simulating one policy in one scenario, and the checks on them.

`Run` gives each of the `simlib.measures` its interval, `diagnostics` says whether that can be
believed, and `display` shows a run in a notebook. The package may import `plots`, `measures`, the
engine and the layers before it, but not `sweeps` or `rare`.
"""

from simlib.measures.arguments import checked_thresholds, labelled_scenarios
from simlib.runs.run import Run, columns

__all__ = ["Run", "checked_thresholds", "columns", "labelled_scenarios"]
