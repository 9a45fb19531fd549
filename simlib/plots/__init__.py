"""Figures. Each function takes results and returns what it drew; nothing here simulates."""

from simlib.plots.curves import band, errorbars, floor, measure, timing, violation
from simlib.plots.diagrams import frames, rounds, slot, system
from simlib.plots.style import BACKDROP, figure, label, look, save
from simlib.plots.tails import tails

__all__ = [
    "BACKDROP",
    "band",
    "errorbars",
    "figure",
    "floor",
    "frames",
    "label",
    "look",
    "measure",
    "rounds",
    "save",
    "slot",
    "system",
    "tails",
    "timing",
    "violation",
]
