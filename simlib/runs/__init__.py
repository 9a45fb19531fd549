"""The results of simulating one policy in one scenario, and the checks on them."""

from simlib.runs.arguments import checked_thresholds, labelled_scenarios
from simlib.runs.run import Run, columns

__all__ = ["Run", "checked_thresholds", "columns", "labelled_scenarios"]
