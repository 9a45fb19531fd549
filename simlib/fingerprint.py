"""A digest of what a user's function does: its code and every value and helper that it uses."""

from typing import Any

from simlib.snapshots.capture import snapshot


def fingerprint(thing: Any) -> str:
    """A digest that is the same in every process and changes when the behaviour can."""
    return snapshot(thing).digest
