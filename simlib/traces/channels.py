"""`read_channels`: CQI or SINR matrices to a slots x users x servers table of ON and OFF."""

import os
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simlib import checks, limits
from simlib.traces.text import (
    MISSING,
    SPACES,
    PathLike,
    Text,
    existing_file,
    is_blank,
    natural_key,
    plain_name,
    read_text,
)
from simlib.traces.values import Column, numbers

_NUMBER = re.compile(r"\s*'?[+-]?(\d[\d.,]*|[.,]\d+|inf|nan)(e[+-]?\d+)?\s*", re.IGNORECASE)
_INDEX = re.compile(r"|slots?|time(stamp)?(s|ms)?|tti|t|index|subframe|unnamed0")


def _delimiter(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "0", line.strip())
    for mark in ";\t|":
        if mark in unquoted:
            return mark
    # "1,5 2,5" has decimal commas, and "1, 5, 2" has not.
    return SPACES if re.search(r"[^,\s]\s+[^,\s]", unquoted) or "," not in unquoted else ","


def _counts_up(values: NDArray[Any]) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _rows(text: Text) -> tuple[str, list[str] | None, list[tuple[int, list[str]]]]:
    """The delimiter, the header if there is one, and the rows of numbers with their lines."""
    last = next((line for line in reversed(text.lines) if re.match(r"[^#]*\d", line)), "")
    delimiter = _delimiter(last)
    rows = [(line, cells) for line, cells in text.rows(delimiter) if not is_blank(cells)]
    for first, (_, raw) in enumerate(rows):
        # One bad cell does not make a row of numbers a title.
        cells = _trimmed(raw)
        numeric = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        labelled = not _NUMBER.fullmatch(cells[0]) and _INDEX.fullmatch(plain_name(cells[0]))
        wide = len(raw) == len(rows[-1][1]) or numeric == len(cells)
        if wide and 2 * numeric > len(cells) and not (labelled and _is_numbering(cells[1:])):
            # Of a header and a row of units, the header comes first; a title is narrower.
            above = [_trimmed(each) for _, each in rows[max(first - 2, 0) : first]]
            names = next((each for each in above if len(cells) <= len(each) <= len(raw)), None)
            return delimiter, names, rows[first:]
    raise text.error(1, "found no row of numbers")


def _trimmed(cells: list[str], width: int = 0) -> list[str]:
    """A row without the empty cells at its end, beyond `width`."""
    return cells[: max(width, *(place + 1 for place, cell in enumerate(cells) if cell.strip()))]


def _is_numbering(cells: list[str]) -> bool:
    return all(cell.strip().isdecimal() for cell in cells) and _counts_up(np.array(cells, int))


def _is_notes(rows: list[tuple[int, list[str]]], place: int) -> bool:
    """Whether a column holds words, and no number."""
    if any(re.search(r"\d", cells[place]) for _, cells in rows):
        return False
    cells = {cells[place].strip() for _, cells in rows}
    return not all(MISSING.fullmatch(cell) or _NUMBER.fullmatch(cell) for cell in cells)


def _matrix(
    text: Text, header: bool | None, index: bool | None, decimal: str | None
) -> NDArray[Any]:
    delimiter, names, rows = _rows(text)
    line, first = rows[0][0], _trimmed(rows[0][1])
    if names is None and header is None and len(first) > 3 and _is_numbering(first):
        raise text.error(
            line, "this row could be channel numbers or data; pass header=True or False"
        )
    if names is None and header:
        names, rows = first, rows[1:]
    if not rows:
        raise text.error(line, "there are no slots below the header")
    width = len(names or first)
    for line, cells in rows:
        if len(cells) != width and len(_trimmed(cells, width)) != width:
            raise text.error(
                line, f"it has {len(_trimmed(cells))} values, but {width} are expected"
            )
    named = names is not None and width > 1 and _INDEX.fullmatch(plain_name(names[0]))
    skip = int(bool(named) if index is None else index)
    kept = [place for place in range(skip, width) if not (names and _is_notes(rows, place))]
    # Headers such as ch2, ch0, ch1 say which channel is which, so users' files line up.
    if names and len({re.sub(r"\d+", "0", names[place].strip(), count=1) for place in kept}) == 1:
        kept.sort(key=lambda place: natural_key(names[place].strip()))
    flat = [cells[place] for _, cells in rows for place in kept]
    lines = np.repeat([line for line, _ in rows], len(kept)).tolist()
    values = numbers(Column(text, "value", flat, lines, delimiter), decimal).reshape(len(rows), -1)
    if index is None and not skip and len(rows) > 15 and width > 1 and _counts_up(values[:, 0]):
        raise text.error(
            rows[0][0], "the first column could be slot numbers or data; pass index=True or False"
        )
    return values


def _arrays(file: Path) -> list[tuple[str, NDArray[Any]]]:
    try:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return [(str(file), loaded)]
        with loaded:
            if sum(member.file_size for member in loaded.zip.infolist()) > 4 * limits.FILE_BYTES:
                raise ValueError(f"it unpacks to over {4 * limits.FILE_BYTES:,} bytes")
            return [(f"{file}[{key!r}]", loaded[key]) for key in sorted(loaded, key=natural_key)]
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{file} cannot be read as numpy arrays of numbers: {error}") from None


def _connected(name: str, values: NDArray[Any], threshold: float | None) -> NDArray[np.bool_]:
    values = checks.numeric(name, values, "an array of real numbers")
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(
            f"{name} must be slots x channels or slots x users x channels, got shape {values.shape}"
        )
    if np.isnan(values).any():
        raise ValueError(
            f"{name} has a missing value (NaN) in slot {np.argwhere(np.isnan(values))[0, 0]}"
        )
    if values.dtype.kind != "b" and threshold is None and not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"{name} holds more than 0 and 1, so pass threshold=, the least value that is ON"
        )
    on = values != 0 if threshold is None or values.dtype.kind == "b" else values >= threshold
    return np.asarray(on[:, None] if on.ndim == 2 else on)


def read_channels(
    source: PathLike | Iterable[PathLike],
    threshold: float | None = None,
    *,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> NDArray[np.bool_]:
    """Which links are ON, as a slots x users x servers array: those at or above `threshold`.

    `source` is a file or a list of files, in the order of the users. A text file is one user's
    CQI or SINR, a row per slot and a column per channel. A .npy file is that or the whole
    slots x users x channels array; a .npz holds one such array or one per user, sorted by name.

    A row of column names and a column of slot numbers are recognised. Where they could be data,
    `header` and `index` say whether they are there.
    """
    if threshold is not None:
        threshold = checks.real("threshold", threshold)
    if decimal is not None:
        checks.choice("decimal", decimal, ".,")
    paths = (
        [source]
        if isinstance(source, str | os.PathLike) or not isinstance(source, Iterable)
        else source
    )
    parts: list[tuple[str, NDArray[np.bool_]]] = []
    for path in paths:
        file = existing_file(path)
        if file.suffix.lower() in (".npy", ".npz"):
            found = _arrays(file)
        else:
            found = [(str(file), _matrix(read_text(file, encoding), header, index, decimal))]
        parts += [(name, _connected(name, values, threshold)) for name, values in found]
        if sum(part.size for _, part in parts) > limits.CHANNEL_TRACE_CELLS:
            raise ValueError(
                f"{file} takes the trace over the limit of {limits.CHANNEL_TRACE_CELLS:,} cells"
            )
    if not parts:
        raise ValueError(f"source holds no channel matrix: {checks.show(source)}")
    for name, part in parts:
        if part.shape[::2] != parts[0][1].shape[::2]:
            raise ValueError(
                f"{name} has (slots, channels) = {part.shape[::2]}, but {parts[0][0]} has "
                f"{parts[0][1].shape[::2]}"
            )
    return np.concatenate([part for _, part in parts], axis=1)
