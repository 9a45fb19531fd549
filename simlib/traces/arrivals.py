"""`read_arrivals`: packet times to a slots x users table of counts."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simlib import checks, limits
from simlib.kernels.backlog import Counts
from simlib.traces.tables import Name, Packets, first_words, packet_table, time_list
from simlib.traces.text import MISSING, PathLike, Text, natural_key, read_text
from simlib.traces.values import Column, is_stamp, numbers, time_slots

_LONGEST_LEAD = 10**6  # empty slots
_EPOCH = 10**9


def _label(cell: object) -> str:
    """A user's label as typed, but 7.0 and 007 are both 7, as a spreadsheet would have them."""
    label = str(cell).strip()
    whole = re.fullmatch(r"'?([0-9]{1,30})([.,]0*)?", label)
    return str(int(whole[1])) if whole else label


def _owners(column: Column, users: Sequence[Any] | None) -> tuple[Counts, list[str]]:
    """Each row's column in the result (-1 for a user that is left out), and the labels."""
    codes, distinct = pd.factorize(np.array(column.cells, object))
    found = [_label(cell) for cell in distinct]
    if users is None:
        labels = sorted(set(found), key=natural_key)
        if column.text.foreign and not "".join(labels).isascii():
            checks.warn(
                f"{column.text.name} is not UTF-8 and its labels do not look Western, so users may "
                "be misspelt and sorted differently; pass encoding=, such as 'gbk' or 'cp1251'"
            )
        spelled: dict[str, str] = {}
        for code, label in enumerate(found):
            if MISSING.fullmatch(label):
                raise column.error(
                    (codes == code).argmax(), "is missing; users=[...] skips such rows"
                )
            if spelled.setdefault(label.casefold(), label) != label:
                cause = (
                    f"differs from {spelled[label.casefold()]!r} only in case; list both in users="
                )
                raise column.error((codes == code).argmax(), cause + " if they are two users")
    else:
        checks.instance("users", users, (list, tuple, range, np.ndarray))
        labels = [_label(user) for user in users]
        if len(set(labels)) < len(labels) or not set(labels) & set(found):
            raise ValueError(
                f"users must be distinct labels from {column.text.name}, which has "
                f"{checks.show(found)}; got {checks.show(users)}"
            )
    place = {label: index for index, label in enumerate(labels)}
    return np.array([place.get(label, -1) for label in found])[codes], labels


def _sizes(packets: Packets, decimal: str | None) -> np.ndarray:
    if packets.sizes is None:
        return np.ones(len(packets.time.cells))
    sizes = numbers(packets.sizes, decimal, whole=True)
    good = (sizes >= 0) & (sizes <= limits.BATCH) & (sizes == np.floor(sizes))
    if not good.all():
        raise packets.sizes.error(
            good.argmin(), f"is not a whole number from 0 to {limits.BATCH:,}"
        )
    return sizes


def _single(text: Text, names: dict[str, Name]) -> Packets:
    """A table, or failing that a file that is plainly one user's times."""
    if table := packet_table(text, names):
        return table
    listed = time_list(text)
    cells = listed.time.cells
    named = any(name is not None for name in names.values())
    if cells and not named and not any(re.search(r"[,;\t|]| \d+$", cell) for cell in cells):
        return listed
    line, content = first_words(text)
    wanted = {role: names[role] or "a usual name" for role in ("time", "user")}
    raise text.error(
        line,
        f"found no header with a time column ({wanted['time']}) and a user column "
        f"({wanted['user']}) in {checks.show(content)}; name them with time= and user= (or number "
        "them from 0), or pass a list of files that hold one timestamp a line",
    )


def _listed(text: Text) -> Packets:
    """One user's times. A header alone is a user with no packets, but a page of text is not."""
    listed = time_list(text)
    if not listed.time.cells and sum(bool(line.strip()) for line in text.lines) > 1:
        raise text.error(1, "no line of this file is a timestamp")
    return listed


def _origin(files: list[Packets], slots: list[Counts], slot: float, start: float | None) -> int:
    """The slot that becomes slot 0."""
    stamped = [is_stamp(each.time.cells[0]) for each in files]
    if any(stamped) and not all(stamped):
        other = files[stamped.index(not stamped[0])]
        raise other.time.error(0, f"is not the kind of time that {files[0].time.text.name} has")
    earliest = min(range(len(files)), key=lambda index: slots[index].min())
    first = int(slots[earliest].min())
    last = max(int(each.max()) for each in slots)
    if (
        start is None
        and not stamped[0]
        and 36_526 < first * slot <= last * slot < min(73_050, first * slot + 31)
    ):
        checks.warn(
            f"the times in {files[0].time.text.name} could be a spreadsheet's day numbers, which "
            "need slot= in days; pass start= to confirm that slot is in the file's unit"
        )
    if start is None and (stamped[0] or first > _LONGEST_LEAD or first * slot >= _EPOCH):
        return first
    if first < 0:
        cause = f"is before the start, {start or 0}; pass an earlier start="
        raise files[earliest].time.error(slots[earliest].argmin(), cause)
    return 0


def read_arrivals(
    source: PathLike | Iterable[PathLike] | pd.DataFrame,
    slot: float,
    *,
    time: Name = None,
    user: Name = None,
    count: Name = None,
    users: Sequence[Any] | None = None,
    start: float | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    with_labels: bool = False,
) -> Any:
    """Packets per slot and user, as a slots x users array.

    `source` is one table, or a list of files, one per user, with one timestamp a line. `slot` is a
    slot's length in the times' own unit, which for date-times is seconds.

    A table's `time`, `user` and optional `count` columns are found by their usual names, or given
    by name or position. Its users are sorted by label, unless `users` lists the ones to keep.
    With `with_labels` the result is (counts, labels).

    Slot 0 begins at `start`. By default that is time 0, but it is the first packet's slot for
    date-times, epoch times (10^9 or more), and a first packet over a million slots late.
    `decimal`, `dayfirst` and `encoding` settle what a file leaves ambiguous.
    """
    slot = checks.positive("slot", slot, 1e300)
    if start is not None:
        start = checks.real("start", start)
    if decimal is not None:
        checks.choice("decimal", decimal, ".,")
    names = {"time": time, "user": user, "count": count}
    if isinstance(source, pd.DataFrame):
        files = [_single(Text("the table", source.to_csv(index=False).splitlines(True)), names)]
    elif isinstance(source, str | os.PathLike):
        files = [_single(read_text(source, encoding), names)]
    elif isinstance(source, Iterable) and not isinstance(source, bytes):
        if users is not None or any(name is not None for name in names.values()):
            raise ValueError("time, user, count and users apply to one table, not a list of files")
        files = [_listed(read_text(path, encoding)) for path in source]
    else:
        raise TypeError(
            f"source must be a file, a list of files or a DataFrame, got {checks.show(source)}"
        )
    labels = [Path(each.time.text.name).name for each in files]
    owners = [np.full(len(each.time.cells), index) for index, each in enumerate(files)]
    if files and files[0].user:
        owners[0], labels = _owners(files[0].user, users)
    files = [each for each in files if each.time.cells]
    if not files:
        raise ValueError(f"source holds no packets: {checks.show(labels)}")
    checks.integer(
        f"the number of users in {files[0].time.text.name}", len(labels), 1, limits.USERS
    )
    slots = [time_slots(each.time, slot, start, decimal, dayfirst) for each in files]
    origin = _origin(files, slots, slot, start)
    latest = max(range(len(files)), key=lambda index: slots[index].max())
    shape = int(slots[latest].max()) - origin + 1, len(labels)
    if math.prod(shape) > limits.ARRIVAL_TRACE_CELLS:
        raise files[latest].time.error(
            slots[latest].argmax(),
            f"makes the trace {shape[0]:,} slots of {shape[1]} users, over the limit of "
            f"{limits.ARRIVAL_TRACE_CELLS:,} cells; is slot={slot:g} in the file's unit of time?",
        )
    owner, sizes = np.concatenate(owners), np.concatenate([_sizes(each, decimal) for each in files])
    cells = (np.concatenate(slots) - origin) * shape[1] + owner
    counts = np.zeros(shape, np.int64)
    np.add.at(counts.ravel(), cells[owner >= 0], sizes[owner >= 0].astype(np.int64))
    return (counts, labels) if with_labels else counts
