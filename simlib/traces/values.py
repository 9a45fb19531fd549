"""From cells of text to numbers and labels, a block at a time."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simlib.basics import checks
from simlib.model import Floats
from simlib.traces.text import FLAG, GAP, Text

_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


class Column(NamedTuple):
    """Cells with the lines that they came from. They are text, unless pandas read numbers."""

    text: Text
    what: str
    cells: NDArray[Any]
    lines: NDArray[Any]
    delimiter: str

    def error(self, index: int | np.integer[Any], cause: str) -> ValueError:
        """An error about one cell."""
        cell = str(self.cells[index]).strip()
        return self.text.error(self.lines[index], f"{self.what} {cell!r} {cause}")

    def only(self, chosen: Any) -> "Column":
        """Some of the cells."""
        return self._replace(cells=self.cells[chosen], lines=self.lines[chosen])


def _decimal_mark(column: Column, cells: list[str], whole: bool) -> str:
    """Which of . and , is the decimal mark, judged by the cells that can be read only one way."""
    unclear = None
    for index, cell in enumerate(cells):
        marks = re.findall("[.,]", cell)
        if len(marks) > 1:
            return marks[-1] if marks[-1] != marks[0] else _OTHER[marks[0]]
        if marks and not _GROUPED[marks[0]].fullmatch(cell):
            return str(marks[0])
        if marks and unclear is None:
            unclear = index, marks[0]
    if unclear is None:
        return "."
    index, mark = unclear
    usual = "," if column.delimiter == ";" else "."  # semicolons exist to free the comma
    if mark == usual:
        return usual
    if whole and not cells[index].endswith("000"):
        return _OTHER[mark]
    raise column.error(
        index,
        "could have a decimal or a thousands mark; pass decimal='.' or decimal=','",
    )


class Numbers:
    """Reads one column's blocks, with one decimal mark throughout.

    `whole` says that the numbers are counts, which settles what 1,234 means.
    """

    def __init__(self, decimal: str | None, whole: bool = False) -> None:
        self.decimal = None if decimal is None else checks.choice("decimal", decimal, ".,")
        self.whole = whole

    def normalised(self, column: Column) -> NDArray[Any]:
        """The cells as Python writes numbers."""
        joined = "\n".join(column.cells.tolist())
        marked = "," in joined or "'" in joined or re.search(r" (?<=\d )\d", joined)
        if not marked and (
            "." not in joined
            or self.decimal == "."
            or not (self.decimal or column.delimiter == ";")
        ):
            self.decimal = "." if "." in joined else self.decimal
            return column.cells
        codes, distinct = pd.factorize(column.cells)
        column = column.only(np.unique(codes, return_index=True)[1])
        spaced = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
        cells = [cell.strip().lstrip("'") for cell in distinct]
        if spaced.search(joined):
            cells = [spaced.sub("", cell) for cell in cells]
        if "," in joined or "." in joined:
            self.decimal = self.decimal or _decimal_mark(column, cells, self.whole)
        decimal = self.decimal or "."
        grouping = _OTHER[decimal]
        for index, cell in enumerate(cells):
            if grouping in cell and not _GROUPED[grouping].fullmatch(cell.partition(decimal)[0]):
                raise column.error(
                    index, f"does not use '{decimal}' as its decimal mark, as the rest do"
                )
        cells = [cell.replace(grouping, "").replace(decimal, ".") for cell in cells]
        return np.array(cells, object)[codes]

    def __call__(self, column: Column, gaps: bool = False, advice: str = "") -> Floats:
        """The numbers. With `gaps`, a cell such as "-" is NaN; without, it is an error."""
        cells = self.normalised(column) if column.cells.dtype == object else column.cells
        return floats(column, cells, gaps, advice)


def floats(column: Column, cells: NDArray[Any], gaps: bool = False, advice: str = "") -> Floats:
    """A column's numbers, from its cells as Python writes them."""
    try:
        values = cells.astype(float)
    except ValueError:
        codes, distinct = pd.factorize(cells)
        # Among numbers, a True is more likely a slip than a 1.
        if all(FLAG.fullmatch(cell) or GAP.fullmatch(cell) for cell in distinct):
            distinct = [
                cell.lower().replace("true", "1").replace("false", "0") for cell in distinct
            ]
        values = np.array([_float(cell) for cell in distinct])[codes]
    bad = np.flatnonzero(np.isnan(values))
    for index in bad[~pd.Series(cells[bad]).duplicated().to_numpy()]:
        cell = str(cells[index]).strip()
        if not GAP.fullmatch(cell):
            raise column.error(index, "is not a number")
        if not gaps:
            raise column.error(index, ("is not a number" if cell else "is missing") + advice)
    return values


def _float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def label(cell: object) -> str:
    """A label as typed, but 7.0 and 007 are both 7, as a spreadsheet would have them."""
    typed = str(cell).strip()
    whole = re.fullmatch(r"'?([0-9]{1,30})([.,]0*)?", typed)
    return str(int(whole[1])) if whole else typed


class Labels:
    """Numbers one column's labels in the order in which they appear."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self.first: list[Column] = []  # each label's first cell

    def __call__(self, column: Column) -> NDArray[Any]:
        """The code of each cell."""
        codes, distinct = pd.factorize(column.cells)
        labels = [label(cell) for cell in distinct]
        for code, each in enumerate(labels):
            if self.codes.setdefault(each, len(self.codes)) == len(self.first):
                self.first.append(column.only([(codes == code).argmax()]))
            if len(self.codes) > 2**16:
                raise column.error((codes == code).argmax(), "is one of too many distinct labels")
        return np.array([self.codes[each] for each in labels], np.uint16)[codes]
