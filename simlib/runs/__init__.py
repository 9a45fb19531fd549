"""The results of simulating one policy in one scenario, and the checks on them."""

from simlib.runs.run import Run, checked_thresholds, columns, labelled_scenarios

__all__ = ["Run", "checked_thresholds", "columns", "labelled_scenarios"]
