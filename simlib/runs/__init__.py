"""The results of simulating one policy in one scenario, and the checks on them.

`totals` arranges the engine's counters by segment, `measures` makes each measure's sums from them,
and `diagnostics` says whether an interval can be believed. `Run` joins the three. The package may
import `estimates`, the engine and the layers before it, but not `sweeps`, `rare` or `plots`.
"""

from simlib.measures.arguments import checked_thresholds, labelled_scenarios
from simlib.runs.run import Run, columns

__all__ = ["Run", "checked_thresholds", "columns", "labelled_scenarios"]
