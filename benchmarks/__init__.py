"""Speed and memory, measured by `make bench`. Each measurement yields lines of the report."""

from typing import NamedTuple


class Line(NamedTuple):
    """One measurement, with the target that it is held to, if any."""

    what: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    def __str__(self) -> str:
        target = ""
        if self.at_most is not None:
            target = (
                f"at most {self.at_most:g}: {'met' if self.value <= self.at_most else 'MISSED'}"
            )
        if self.at_least is not None:
            target = (
                f"at least {self.at_least:g}: {'met' if self.value >= self.at_least else 'MISSED'}"
            )
        return f"| {self.what} | {float(f'{self.value:.3g}'):,.10g} {self.unit} | {target} |"
