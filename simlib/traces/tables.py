"""Find the time, user and count columns of a packet table, or the times in a list."""

import itertools
import operator
import re
from typing import NamedTuple

import numpy as np

from simlib import checks
from simlib.traces.text import MISSING, SPACES, Text, is_blank, plain_name
from simlib.traces.values import Column, is_stamp

Name = str | int | None

_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_HEADER_LINES = 100
_UNIT = re.compile(r"\W*([mnuμ]?s|\w*sec\w*|slots?)?\W*", re.IGNORECASE)
# A name in an earlier group wins; two from the same group are ambiguous.
_USUAL = {
    "time": (
        r"(time|timestamp)(s|sec|seconds|ms|us|ns|utc)?",
        r"(frame|arrival|packet)?time(epoch|relative)?|datetime|epoch|ts|t|arrival|seconds",
        r"date|slot|tti",
    ),
    "user": (
        r"(user|ue)(id|index|name)?",
        r"rnti|imsi|(flow|client|station|queue|device|node)(id)?",
        r"(ip)?(destination|dest|dst)(ip|address|addr)?|receiver",
    ),
    "count": (r"(n|num|numberof)?(packets|pkts)|(packet|pkt)?counts?", r"n|batch|arrivals"),
}


class Packets(NamedTuple):
    """The columns of one file. A list of one user's times has no other."""

    time: Column
    user: Column | None = None
    sizes: Column | None = None


def _matches(role: str, wanted: Name, header: list[str]) -> list[int]:
    if isinstance(wanted, int):
        return [wanted] if wanted < len(header) else []
    if wanted is not None:
        same = [index for index, cell in enumerate(header) if cell.strip() == wanted]
        return same or [
            i for i, cell in enumerate(header) if plain_name(cell) == plain_name(wanted)
        ]
    for pattern in _USUAL[role]:
        found = [i for i, cell in enumerate(header) if re.fullmatch(pattern, plain_name(cell))]
        if found:
            return found
    return []


def _split(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#% ") if delimiter == SPACES else line
    if delimiter == SPACES:
        line = re.sub(r"\s+(?=[(\[])", "", line)  # a unit belongs to the name before it
    return next(Text("", [line[:100_000]]).rows(delimiter), (0, []))[1]


def _is_data(cell: str) -> bool:
    cell = cell.strip(" \t\n\"'")
    worded = re.search(r"[^\W\d]{2,}", cell) and " " in cell  # a title such as "2024 capture"
    return bool(re.match(r"[+-]?[.,]?\d", cell) and not worded) or bool(
        is_stamp(cell) and re.match(r"\d|[A-Z][a-z]{2}\w* +\d", cell)
    )


def _find_header(text: Text, names: dict[str, Name]) -> tuple[int, str, list[str]] | None:
    """The index of the header line, its delimiter and its cells."""
    best = None
    for index, line in enumerate(text.lines[:_HEADER_LINES]):
        for delimiter in _DELIMITERS:
            header = _split(line, delimiter)
            time, user = (_matches(role, names[role], header) for role in ("time", "user"))
            if time and user and time != user:
                if isinstance(names["time"], int) and _is_data(header[time[0]]):
                    return best or (index - 1, delimiter, header)  # the table has no header
                # A title can hold the same words, so the last line before the data wins.
                best = index, delimiter, header
                break
        else:
            if best and _is_data_row(line, best, names):
                break
    return best


def _is_data_row(line: str, header: tuple[int, str, list[str]], names: dict[str, Name]) -> bool:
    place, cells = _matches("time", names["time"], header[2])[0], _split(line, header[1])
    return place < len(cells) and _is_data(cells[place])


def _places(text: Text, line: int, header: list[str], names: dict[str, Name]) -> dict[str, int]:
    places = {}
    for role, wanted in names.items():
        found = _matches(role, wanted, header)
        if len(found) > 1:
            rivals = " and ".join(f"{header[i].strip()!r} (column {i})" for i in found)
            raise text.error(line, f"{rivals} could each be the {role}; choose one with {role}=")
        if found:
            places[role] = found[0]
        elif wanted is not None:
            raise text.error(line, f"there is no {role} column {wanted!r} among {header}")
    dates = _matches("date", "date", header)
    if dates and dates[0] not in places.values():
        places["date"] = dates[0]
    return places


def _fitted(
    text: Text,
    line: int,
    fields: list[str],
    header: list[str],
    places: dict[str, int],
    delimiter: str,
) -> list[str]:
    """A row that is not as wide as the header, made so if that is safe."""
    at = places["time"]
    if delimiter == SPACES and len(fields) > len(header) and is_stamp(fields[at]):
        extra = len(fields) - len(header)  # a date and a time with a space between
        return [*fields[:at], " ".join(fields[at : at + extra + 1]), *fields[at + extra + 1 :]]
    if "".join(fields[len(header) :]).strip() or len(fields) <= max(places.values()):
        raise text.error(
            line, f"it has {len(fields)} fields but the header has {len(header)}: {fields}"
        )
    if "".join(header[len(fields) :]).strip() and delimiter == SPACES:
        raise text.error(line, f"it has {len(fields)} fields, so one is missing: {fields}")
    return fields


def _regular_columns(
    text: Text, start: int, delimiter: str, width: int, places: dict[str, int]
) -> dict[str, Column] | None:
    """The columns through numpy's parser, if every line is a full row that needs no judgement."""
    lines = text.lines[start:]
    if delimiter == SPACES or not lines or not lines[0].strip():
        return None
    kinds = [(str(place), "O" if place in places.values() else "U1") for place in range(width)]
    try:
        table = np.loadtxt(lines, kinds, None, delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None
    cells = {role: table[str(place)].tolist() for role, place in places.items()}
    # A blank line is missing from the table; a comment, unit or second header has no time.
    timed = np.strings.isdigit(table[str(places["time"])].astype("U1")).all()
    if len(table) < len(lines) or not timed or any('"' in "".join(c) for c in cells.values()):
        return None
    numbers = range(start + 1, start + 1 + len(lines))
    return {role: Column(text, role, each, numbers, delimiter) for role, each in cells.items()}


def _columns(
    text: Text, start: int, delimiter: str, header: list[str], places: dict[str, int]
) -> dict[str, Column]:
    if regular := _regular_columns(text, start, delimiter, len(header), places):
        return regular
    width, pick, picked = len(header), operator.itemgetter(*places.values()), []
    lines: list[int] = []
    title = header[places["time"]] if not _is_data(header[places["time"]]) else None
    for line, fields in text.rows(delimiter, start):
        if len(fields) != width or fields[0][:1] in "# ":
            named = len(fields) == width and _is_data(fields[places["time"]])  # a user "#1"
            if is_blank(fields) and not named:
                continue
            fields = _fitted(text, line, fields, header, places, delimiter)
        row = pick(fields)
        if not lines and _UNIT.fullmatch(row[0]) and not re.search(r"\d", "".join(row)):
            continue  # a row of units under the header
        if row[0] != title:  # files that were joined repeat their header
            lines.append(line)
            picked.extend(row)
    if not lines:
        raise text.error(start, "there are no packets below the header")
    return {
        role: Column(text, role, picked[index :: len(places)], lines, delimiter)
        for index, role in enumerate(places)
    }


def packet_table(text: Text, names: dict[str, Name]) -> Packets | None:
    """The columns named (or else recognised) as time, user and count; None without a header."""
    for role, wanted in names.items():
        if not isinstance(wanted, str | None):
            names = names | {role: checks.integer(role, wanted)}
    found = _find_header(text, names)
    if found is None:
        return None
    index, delimiter, header = found
    columns = _columns(text, index + 1, delimiter, header, _places(text, index + 1, header, names))
    time = columns["time"]
    if "date" in columns and re.match(r"\s*\d+:\d", time.cells[0]):
        pairs = zip(columns["date"].cells, time.cells, strict=True)
        time = time._replace(cells=[f"{date.strip()} {clock.strip()}" for date, clock in pairs])
    return Packets(time, columns["user"], columns.get("count"))


def time_list(text: Text) -> Packets:
    """One timestamp a line, below any title lines."""
    cells: list[str] = []
    lines = []
    for line, content in enumerate(text.lines, 1):
        cell = content.strip(' \t\n,;"')
        if cell and not is_blank([cell]) and (cells or _is_data(cell) or MISSING.fullmatch(cell)):
            cells.append(cell)
            lines.append(line)
    return Packets(Column(text, "time", cells, lines, SPACES))


def first_words(text: Text) -> tuple[int, str]:
    """For an error: the line above the first data, which should have been the header."""
    lines = [
        (i, line.strip()) for i, line in enumerate(text.lines[:_HEADER_LINES], 1) if line.strip()
    ]
    above = list(itertools.takewhile(lambda each: not _is_data(each[1]), lines))
    return (above[-1] if 0 < len(above) < len(lines) else lines[0]) if lines else (1, "")
