"""The entries of reference.rst, from `simlib.__all__` and the modules that docs/api.md lists."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

from sphinx.application import Sphinx

import simlib

RESULTS = [
    "simlib.runs.Run",
    "simlib.sweeps.Runs",
    "simlib.theory.floor.Floor",
    "simlib.rare.estimator.RareEstimate",
    "simlib.rare.dimensioning.Sizing",
]
MEMBERS = "\n   :members:\n   :undoc-members:"
INHERITED = "\n   :inherited-members: object, dict, tuple, int, float, BaseException"


def _heading(title: str, line: str = "-") -> str:
    return f"{title}\n{line * len(title)}"


def _modules(names: list[str]) -> Iterator[str]:
    for name in dict.fromkeys(names):  # a module may be both exported and listed
        yield _heading(name)
        yield f".. automodule:: {name}{MEMBERS}"


def entries(overview: str) -> Iterator[str]:
    exports = {f"simlib.{name}": getattr(simlib, name) for name in simlib.__all__}
    modules = [name for name, each in exports.items() if inspect.ismodule(each)]
    yield _heading("Functions and constants")
    for name, each in exports.items():
        if inspect.isroutine(each):
            yield f".. autofunction:: {name}"
        elif not inspect.isclass(each) and name not in modules:
            yield f".. autodata:: {name}\n   :no-value:"
    yield _heading("Classes")
    for name, each in exports.items():
        if inspect.isclass(each):
            yield f".. autoclass:: {name}{MEMBERS}{INHERITED}"
    yield _heading("Results")
    for name in RESULTS:
        yield f".. autoclass:: {name}(){MEMBERS}{INHERITED}"
    beyond = overview.split("\n## Beyond the exports\n")[1].split("\n## ")[0]
    yield from _modules([*modules, *re.findall(r"^\| `(simlib\.[\w.]+)`", beyond, re.M)])


def add_entries(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "docs/site/reference":
        overview = (app.srcdir / "docs" / "api.md").read_text("utf-8")
        source[0] += "\n\n".join(["", *entries(overview), ""])


def as_plain_text(
    app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """In a docstring only backticks and examples are markup: x* and |S| are formulas."""
    if kind == "data" and inspect.getdoc(type(thing)) == "\n".join(lines).strip():
        lines[:] = [f"`{' '.join(repr(thing).split())}`"]  # its value, not its type's docstring
        return
    if lines and lines[0].startswith("Alias for field number"):  # a named tuple's filler
        lines.clear()
    paragraphs = "\n".join(lines).split("\n\n")
    for place, text in enumerate(paragraphs):
        if text.startswith(" "):
            paragraphs[place] = f".. code-block:: none\n\n{text}"
        elif not text.startswith(">>>"):
            paragraphs[place] = re.sub(r"(`[^`]+`)(\w?)|[*|\\]|_\b", _escaped, text)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _escaped(found: re.Match[str]) -> str:
    code, suffix = found.groups()
    return f"\\{found[0]}" if code is None else code + (suffix and f"\\ {suffix}")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_entries)
    app.connect("autodoc-process-docstring", as_plain_text)
