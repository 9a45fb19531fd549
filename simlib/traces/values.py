"""From a column of text to numbers, and from times to slots."""

import math
import operator
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple, SupportsIndex

import numpy as np
import pandas as pd

from simlib.kernels.backlog import Counts
from simlib.model import Floats
from simlib.traces.text import Text

_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9})\d*)?)?\s*([AaPp][Mm])?"
_STAMP = re.compile(rf"(.*?)[\sT,]*(?<![\d:]){_CLOCK}\s*(Z|[+-]\d\d:?\d\d|[A-Za-z ]{{2,}})?")
_DAY = 86_400 * 10**9


class Column(NamedTuple):
    """Cells with the lines that they came from."""

    text: Text
    what: str
    cells: Sequence[str]
    lines: Sequence[int]
    delimiter: str

    def error(self, index: SupportsIndex, cause: str) -> ValueError:
        """An error about one cell."""
        index = operator.index(index)
        return self.text.error(
            self.lines[index], f"{self.what} {self.cells[index].strip()!r} {cause}"
        )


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


def _as_python(column: Column, decimal: str | None, whole: bool) -> Sequence[str]:
    """The cells as Python writes numbers."""
    joined = "\n".join(column.cells)
    plain = decimal == "." or (decimal is None and (column.delimiter != ";" or "." not in joined))
    marked = "," in joined or "'" in joined or re.search(r" (?<=\d )\d", joined)
    if plain and not marked:
        return column.cells
    spaced = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
    cells = [cell.strip().lstrip("'") for cell in column.cells]
    if spaced.search(joined):
        cells = [spaced.sub("", cell) for cell in cells]
    decimal = decimal or _decimal_mark(column, cells, whole)
    grouping = _OTHER[decimal]
    for index, cell in enumerate(cells):
        if grouping in cell and not _GROUPED[grouping].fullmatch(cell.partition(decimal)[0]):
            raise column.error(
                index, f"does not use '{decimal}' as its decimal mark, as the rest do"
            )
    return [cell.replace(grouping, "").replace(decimal, ".") for cell in cells]


def _floats(column: Column, cells: Sequence[str]) -> Floats:
    try:
        values = np.array(cells, float)
    except ValueError:
        values = np.asarray(pd.to_numeric(pd.Series(cells).str.strip(), errors="coerce"), float)
    if np.isnan(values).any():
        index = int(np.isnan(values).argmax())
        raise column.error(index, "is not a number" if cells[index].strip() else "is missing")
    return values


def numbers(column: Column, decimal: str | None, whole: bool = False) -> Floats:
    """A column of numbers. `whole` says that they are counts, which settles what 1,234 means."""
    return _floats(column, _as_python(column, decimal, whole))


def exact(number: float | str) -> Decimal:
    """The decimal that was meant: 0.003 rather than the nearest binary fraction."""
    written = number.strip() if isinstance(number, str) else repr(float(number))
    return Decimal(repr(float(written)) if "e" in written.lower() else written)


def _number_slots(column: Column, slot: float, start: float, decimal: str | None) -> Counts:
    cells = _as_python(column, decimal, whole=False)
    times = _floats(column, cells)
    position = (times - start) / slot
    if not (np.abs(position) < 2**62).all():
        raise column.error(np.abs(position).argmax(), f"is out of range for slots of {slot:g}")
    # Times that were computed in floating point can fall a hair short of their slot's start.
    slots = np.floor(position + 1e-8).astype(np.int64)
    doubt = 1e-15 * (np.abs(times) + abs(start)) / slot
    close = np.flatnonzero((doubt > 5e-9) & (np.abs(position - np.rint(position)) <= doubt))
    origin, length = exact(start) - exact(slot) * Decimal("1e-8"), exact(slot)
    slots[close] = [math.floor((exact(cells[index]) - origin) / length) for index in close.tolist()]
    return slots


def _days(column: Column, dates: pd.Series, dayfirst: bool | None) -> Counts:
    """Each row's date, in nanoseconds. Day and month are told apart by the whole column."""
    codes, distinct = pd.factorize(dates)
    readings = []
    for first in (False, True) if dayfirst is None else (dayfirst,):
        days = [_day(date, first) for date in distinct]
        if None not in days:
            readings.append(np.array(days, np.int64))
    if not readings:
        bad = days.index(None)
        raise column.error(
            (codes == bad).argmax(), "has a date that cannot be read like the others"
        )
    differs = (readings[0] - readings[0][0]) != (readings[-1] - readings[-1][0])
    if differs.any():
        raise column.error(
            (codes == differs.argmax()).argmax(),
            "could be day or month first; pass dayfirst=True or False",
        )
    return np.asarray(readings[0][codes])


def _day(date: str, dayfirst: bool) -> int | None:
    if not date:
        return 0
    if parts := re.fullmatch(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)\.?", date):
        month, day = parts.group(2, 1) if dayfirst else parts.group(1, 2)
        date = f"{parts[3] if len(parts[3]) == 4 else '20' + parts[3]}-{month}-{day}"
        pattern = "%Y-%m-%d"
    elif re.search(r"\d{4}|\d[- ][A-Za-z]{3}[- ]\d", date):
        pattern = "mixed"
    else:
        return None
    stamp = pd.to_datetime(date, format=pattern, errors="coerce")
    return (
        int(stamp.as_unit("ns").value) if stamp is not pd.NaT and 1700 < stamp.year < 2250 else None
    )


def _instants(column: Column, dayfirst: bool | None) -> Counts:
    """Date-times, or times of day, in nanoseconds."""
    cells = [cell.strip() for cell in column.cells]
    if not re.search(r"\n(?!\d{4}-\d\d-\d\d)", "\n".join(["", *cells])):
        stamps = pd.to_datetime(
            pd.Series(cells, dtype=object), format="ISO8601", errors="coerce", utc=True
        )
        if stamps.dt.year.between(1700, 2250).all():
            return np.asarray(stamps.dt.as_unit("ns").astype("int64"))
    rows = []
    for index, cell in enumerate(cells):
        found = _STAMP.fullmatch(cell if ":" in cell else cell + " 0:00")
        if not found or not (found[1] or found[4]):
            raise column.error(index, "is not a number, a date and time, or hh:mm:ss")
        date, hour, minute, second, fraction, half, zone = found.groups("")
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        if hours > 23 or int(minute) > 59 or int(second or 0) > 60:
            raise column.error(index, "is not a valid time of day")
        seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
        if zone[:1] in ("+", "-"):
            seconds -= int(zone[0] + "60") * (60 * int(zone[1:3]) + int(zone[-2:]))
        named = zone if zone[:1].isalpha() else ""
        rows.append((date.strip("' "), seconds * 10**9 + int(fraction.ljust(9, "0")), named))
    table = pd.DataFrame(rows, columns=["date", "clock", "zone"])
    unlike = (table["zone"] != table["zone"][0]) | ((table["date"] == "") != (not table["date"][0]))
    if unlike.any():
        raise column.error(unlike.argmax(), "differs from the first row in its form or time zone")
    clock = table["clock"].to_numpy()
    ordered = np.sort(clock)
    if not table["date"][0] and np.diff(ordered).max(initial=0) > _DAY // 2:
        raise column.error(clock.argmin(), "may be past midnight; add the date to tell")
    return np.asarray(clock + _days(column, table["date"], dayfirst))


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date or a time of day rather than a number."""
    return bool(re.search(r"\d:\d|^\s*\d+([/-])\w+\1\d|^\s*\d\d?\.\d\d?\.\d{4}", cell))


def time_slots(
    column: Column, slot: float, start: float | None, decimal: str | None, dayfirst: bool | None
) -> Counts:
    """The slot of each time, counted from `start`. Date-times count in seconds since 1970."""
    if not is_stamp(column.cells[0]):
        return _number_slots(column, slot, start or 0.0, decimal)
    length = exact(slot) * 10**9
    instants = _instants(column, dayfirst) - int(exact(start or 0.0) * 10**9)
    if length == int(length) < 2**62:
        return instants // int(length)
    return np.array([math.floor(instant / length) for instant in instants.tolist()], np.int64)
