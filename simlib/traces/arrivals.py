"""`read_arrivals`: packet times to a slots x users table of counts."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simlib.basics import checks, limits
from simlib.traces import layout
from simlib.traces.logs import Log, Where, sources, text_of
from simlib.traces.names import QUALITY, Name, matches, plain_name, says
from simlib.traces.tables import Table, trimmed
from simlib.traces.text import BLOCK, SPACES, WHOLE, PathLike, Text
from simlib.traces.times import Clock, Start, is_absolute, is_stamp, start_time
from simlib.traces.values import Column, Numbers


def _table(text: Text, names: dict[str, Name], decimal: str | None, listed: bool) -> Table:
    """A table with a time column, or failing that a file that is plainly one user's times."""
    shaped, lines = layout.by_shape(text, decimal), layout.by_lines(text)
    user = names["user"]
    given = any(name is not None for name in names.values())
    if shaped and not matches("time", names["time"], shaped.names):
        shaped = None
    if shaped and not text.framed and not given:
        spaced = shaped.delimiter == SPACES and is_stamp(shaped.first[0])
        stamp = spaced and not any(map(layout.NUMBER.fullmatch, shaped.first))
        if len(trimmed(shaped.names)) < 2 or len(shaped.first) < 2 or (stamp and listed):
            shaped = None
    if (shaped or not listed or given) and not (shaped and text.framed):
        named = layout.by_names(text, {role: names[role] for role in ("time", "user")})
        # A title can hold the words "time" and "user" above a header that has no user.
        titled = shaped and named and shaped.line > named.line > 0 and not isinstance(user, int)
        if named and not titled:
            return named
    if shaped:
        loose = shaped.delimiter == SPACES and len(shaped.names) > len(shaped.first)
        # Names with spaces in them cannot be matched to columns, but positions need no names.
        return shaped._replace(header=None) if loose and isinstance(names["time"], int) else shaped
    head = text.head()
    above = [(n, line.strip()) for n, line in enumerate(head[: lines.skip], 1) if line.strip()]
    if listed and not lines.first and len(above) > 1:
        raise text.error(1, "no line of this file is a timestamp")
    rows = "\n".join(line.strip(' \t,;"') for line in head[lines.skip :] if line[:1] != "#")
    # In a list of files a comma is a decimal mark, unless the header has one too.
    comma = not listed or (above and re.search(r"\w,\w", above[-1][1]))
    several = re.search(rf"[;\t|{',' if comma else ''}]", rows) or (
        re.search(r"^\d*\.\d+ +\d+$" if listed else r" \d+$", rows, re.MULTILINE)
    )
    if not given and not several and (listed or lines.first):
        return lines
    line, content = above[-1] if above and lines.first else (1, "".join(head[:1]))
    also = "" if user is None else f" and a user column ({user})"
    raise text.error(
        line,
        f"found no header with a time column ({names['time'] or 'a usual name'}){also} in "
        f"{checks.show(content)}; name the columns with time= and user= (or number them from 0), "
        "or pass a list of files that hold one timestamp a line",
    )


def _amounts(table: Table, names: dict[str, Name], unit: float | None) -> list[int]:
    """The column of counts or sizes, if there is one."""
    role = "count" if unit is None else "size"
    place = table.place(role, names[role])
    if place is not None:
        return [place]
    if unit is not None:
        raise table.error("unit= needs a column of sizes; name it with size=")
    totals = [n for n in table.names if re.search(r"(pkts|packets|pdus)(?!ize|eq)", plain_name(n))]
    reports = [name for name in table.names if QUALITY.search(plain_name(name))]
    if totals or (reports and not any(says(name, "size") for name in table.names)):
        checks.warn(
            f"each row of {table.text.name} counts as one packet, but {(totals or reports)[0]!r} "
            "suggests that rows are reports; name the column of packets with count=, or that of "
            "bytes with size= and unit="
        )
    return []


def _packets(column: Column, numbers: Numbers, unit: float | None) -> np.ndarray:
    column = column._replace(what="count" if unit is None else "size")
    values = numbers(column)
    packets = values if unit is None else np.ceil(values / unit * (1 - 1e-14))
    good = (values >= 0) & (packets <= limits.BATCH) & (packets == np.floor(packets))
    if not good.all():
        kind = "a whole number from" if unit is None else f"a size, in packets of {unit:g}, from"
        raise column.error(good.argmin(), f"is not {kind} 0 to {limits.BATCH:,}")
    return packets.astype(np.int32)


def _origin(logs: list[Log], slot: float, start: Any) -> int:
    """The slot that becomes slot 0."""
    for log in logs:
        if log.stamped != logs[0].stamped:
            raise log.error(0, f"is not the kind of time that {logs[0].name} has")
    earliest = min(logs, key=lambda log: log.columns["slot"].min())
    first = int(earliest.columns["slot"].min())
    last = max(int(log.columns["slot"].max()) for log in logs)
    if start is None and is_absolute(logs[0].name, logs[0].stamped, first, last, slot):
        return first
    if first < 0:
        cause = f"is before the start, {start or 0}; pass an earlier start="
        raise earliest.error(earliest.columns["slot"].argmin(), cause)
    return 0


def read_arrivals(
    source: PathLike | pd.DataFrame | Iterable[PathLike | pd.DataFrame],
    slot: float,
    *,
    time: Name = None,
    user: Name = None,
    count: Name = None,
    size: Name = None,
    unit: float | None = None,
    where: Where = None,
    users: Sequence[Any] | None = None,
    start: Start = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    with_labels: bool = False,
) -> Any:
    """Packets per slot and user, as a slots x users array.

    `source` is one table, or a list with one user's table or timestamps in each file. `slot` is a
    slot's length in the times' own unit, which for date-times is seconds.

    Columns are found by their usual names, or given by name or position. A row is one packet, or
    `count` packets, or its `size` divided by `unit` and rounded up. `where={"direction": "DL"}`
    keeps only such rows. A table with no `user` column is one user. Users are sorted by label,
    unless `users` lists the ones to keep. With `with_labels` the result is (counts, labels).

    Slot 0 begins at `start`. By default that is time 0, but it is the first packet's slot for
    date-times, epoch times (10^9 or more), and a first packet over a million slots late.
    `decimal`, `dayfirst` and `encoding` settle what a file leaves ambiguous.
    """
    slot, begin = checks.positive("slot", slot, 1e300), start_time(start, dayfirst)
    if unit is not None:
        unit = checks.positive("unit", unit, 1e300)
    if size is not None and unit is None:
        raise ValueError("size= needs unit=, the size of one packet, such as unit=100 for bytes")
    if count is not None and unit is not None:
        raise ValueError("pass either count=, or size= with unit=, not both")
    names = {
        role: name if isinstance(name, str | None) else checks.integer(role, name)
        for role, name in {"time": time, "user": user, "count": count, "size": size}.items()
    }
    files, listed = sources(source)
    if listed and (users is not None or user is not None):
        raise ValueError("user and users apply to one table; in a list, each file is one user")
    logs: list[tuple[int, Log]] = []  # each with its first user
    labels: list[str] = []
    for file in files:
        table = _table(text_of(file, encoding), names, decimal, listed)
        places = {role: table.place(role, names[role]) for role in ("time", "user")}
        log = Log(table, places | ({"time": 0} if table.delimiter == WHOLE else {}), where)
        if users is not None and places["user"] is None:
            raise table.error("users= needs a user column; name it with user=")
        title = table.names[places["time"] or 0]
        if re.search("delta|interarrival|tonext|^iat", plain_name(title)):
            checks.warn(
                f"{title.strip()!r} in {log.name} is read as times, but seems to hold the gaps "
                "between them; pass a DataFrame with its cumsum()"
            )
        numbers = Numbers(decimal, whole=True)
        log.read(
            Clock(slot, begin, decimal, dayfirst),
            _amounts(table, names, unit),
            lambda column, numbers=numbers: _packets(column, numbers, unit),  # type: ignore[misc]
        )
        if not log.columns and not listed:
            raise table.text.error(table.line, "there are no packets below the header")
        log.columns.pop("time", None)
        log.warn_of_mixtures(users is not None, "direction", "cell", "source")
        found = [Path(log.name).name]
        if "user" in log.columns:
            log.columns["user"], own = log.order("user", users)
            if listed and len(own) > 1:
                raise table.error(
                    f"each file in a list is one user, but this has {checks.show(own)}; choose "
                    "one with where=, or pass the file alone"
                )
            found = found if listed else own
        logs += [(len(labels), log)] if log.columns else []
        labels += found
    if not logs:
        raise ValueError(f"source holds no packets: {checks.show(labels)}")
    checks.integer(f"the number of users in {logs[0][1].name}", len(labels), 1, limits.USERS)
    origin = _origin([log for _, log in logs], slot, start)
    latest = max((log for _, log in logs), key=lambda log: log.columns["slot"].max())
    shape = int(latest.columns["slot"].max()) - origin + 1, len(labels)
    if math.prod(shape) > limits.ARRIVAL_TRACE_CELLS:
        raise latest.error(
            latest.columns["slot"].argmax(),
            f"makes the trace {shape[0]:,} slots of {shape[1]} users, over the limit of "
            f"{limits.ARRIVAL_TRACE_CELLS:,} cells; is slot={slot:g} in the file's unit of time?",
        )
    counts = np.zeros(shape, np.int64)
    for first, log in logs:
        for row in range(0, len(log.columns["slot"]), BLOCK):
            part = {role: each[row : row + BLOCK].ravel() for role, each in log.columns.items()}
            owners = part.get("user", np.zeros(1, np.int32))
            cells = (part["slot"] - origin) * shape[1] + first + owners.clip(0)
            packets = part.get("value", 1) * (owners >= 0).astype(np.int64)
            np.add.at(counts.ravel(), cells, np.broadcast_to(packets, cells.shape))
    return (counts, labels) if with_labels else counts
