"""Figures. Each function takes results and returns what it drew; nothing here simulates.

`curves`, `tails`, `ratios` and `panels` draw tables of estimates, `bound` draws Theorem 1, and
`diagrams` draws queues and frames. `style` and `house` hold the look. They may import `estimates`,
`measures`, `frames` and the layers before those, but not `runs`, which draws itself with them.
"""

from simlib.plots.bound import bound_event, bound_sensitivity, burst_costs, floor_slopes
from simlib.plots.curves import band, errorbars, floor, measure, timing, violation
from simlib.plots.diagrams import frames, rounds, slot, system
from simlib.plots.ratios import ratios
from simlib.plots.style import BACKDROP, figure, label, look, save
from simlib.plots.tails import tails

__all__ = [
    "BACKDROP",
    "band",
    "bound_event",
    "bound_sensitivity",
    "burst_costs",
    "errorbars",
    "figure",
    "floor",
    "floor_slopes",
    "frames",
    "label",
    "look",
    "measure",
    "ratios",
    "rounds",
    "save",
    "slot",
    "system",
    "tails",
    "timing",
    "violation",
]
