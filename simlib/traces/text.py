"""From the bytes of a file to its lines and fields."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from simlib import checks, limits

PathLike = str | os.PathLike[str]
SPACES = " "  # as a delimiter: any run of white space

# What spreadsheets and data frames write in a cell that has no value.
MISSING = re.compile(r"|nan|n/?a|null|none|-?inf|#N/A|#[A-Z/0]+[!?]|#{4,}", re.IGNORECASE)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"PK\x03\x04": "a spreadsheet or zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\xd4\xc3\xb2\xa1": "a packet capture; export it from Wireshark as CSV",
    b"\x0a\x0d\x0d\x0a": "a packet capture; export it from Wireshark as CSV",
}


class Text(NamedTuple):
    """A file's name and lines. Line numbers in errors count from 1."""

    name: str
    lines: list[str]
    foreign: bool = False  # read as Western, but it does not look so

    def error(self, line: int, cause: str) -> ValueError:
        """An error that names the file, the line and the cause."""
        return ValueError(f"{self.name}, line {line}: {cause}")

    def rows(self, delimiter: str, start: int = 0) -> Iterator[tuple[int, list[str]]]:
        """(line number, fields) from index `start` on, blank rows included."""
        lines = self.lines[start:]
        if delimiter == SPACES:
            lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
        try:
            for fields in reader:
                yield start + reader.line_num, fields
        except csv.Error as error:
            raise self.error(start + reader.line_num, f"{error}; is a quote left open?") from None


def existing_file(path: PathLike) -> Path:
    """A path that names a file of a size that can be read."""
    checks.instance("each file", path, (str, os.PathLike))
    file = Path(path).expanduser()
    if file.is_dir():
        raise ValueError(f"{file} is a folder; pass a file or a list of files")
    if file.stat().st_size > limits.FILE_BYTES:
        raise ValueError(
            f"{file} has {file.stat().st_size:,} bytes; the limit is {limits.FILE_BYTES:,}"
        )
    return file


def _decode(name: str, content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    for mark, kind in _BINARY.items():
        if content.startswith(mark):
            raise ValueError(f"{name} is not a text file: it looks like {kind}")
    encoding = encoding or next((code for mark, code in _MARKS if content.startswith(mark)), None)
    sample = content[:2000]
    if encoding is None and 4 * sample.count(0) > len(sample):
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"encoding must be the name of a codec, got {encoding!r}") from None
    except UnicodeDecodeError as error:
        readable = content.decode("utf-8", "ignore")
        lost = len(content) - len(readable.encode())
        if encoding or len(readable.encode()) - len(readable) >= 2 * lost:  # UTF-8, with a flaw
            encoding = encoding or "utf-8"
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(f"{name}, line {line}: it is not valid {encoding}") from None
    # Digits are the same in every legacy code page, and distinct labels stay distinct.
    try:
        return content.decode("cp1252"), True
    except UnicodeDecodeError:
        return content.decode("latin-1"), True


def read_text(path: PathLike, encoding: str | None = None) -> Text:
    """The lines of a text file in UTF-8, UTF-16, UTF-32 or a legacy code page."""
    file = existing_file(path)
    content, guessed = _decode(str(file), file.read_bytes(), encoding)
    content = content.rstrip("\x1a")
    foreign = guessed and bool(re.search(r"[^\0-\x7f]{2}", content))
    if not content.isascii():
        content = unicodedata.normalize("NFKC", content.replace("\ufeff", "").replace("\u200b", ""))
        content = content.replace("\u2212", "-")
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise ValueError(f"{file}, line {line}: it holds a NUL byte, so it is damaged or not text")
    # Unlike str.splitlines, this breaks only where an editor would.
    lines = io.TextIOWrapper(io.BytesIO(content.encode()), "utf-8").readlines()
    return Text(str(file), lines, foreign)


def _failed(fields: list[str]) -> bool:
    first = fields[0].strip()
    return bool(MISSING.fullmatch(first) and (first.strip("#") or "".join(fields[1:]).strip()))


def is_blank(fields: list[str]) -> bool:
    """Whether a row is empty or a comment."""
    joined = "".join(fields).strip()
    return not joined or (joined.startswith("#") and not _failed(fields))


def plain_name(header: str) -> str:
    """A column's name without case, punctuation or a unit in brackets."""
    return re.sub(r"[(\[].*?[)\]]|[\W_]", "", header.casefold())


def natural_key(label: str) -> list[tuple[int, str]]:
    """Sorts user 2 before user 10, and 10.0.0.9 before 10.0.0.10."""
    parts = re.split(r"([0-9]+)", label)
    return [(int(part), part) if index % 2 else (-1, part) for index, part in enumerate(parts)]
