"""What a function can read from outside itself."""

import dis
import functools
import itertools
from types import CodeType
from typing import NamedTuple

Import = tuple[str, tuple[str, ...] | None, int]  # the name, the from-list and the leading dots
Path = tuple[str, ...]  # a global variable, and the attributes that are taken from it at once


class Reads(NamedTuple):
    """The names in a function and in the functions and classes inside it."""

    paths: frozenset[Path]
    names: frozenset[str]
    imports: tuple[Import, ...]


def _is_attribute(step: dis.Instruction) -> bool:
    return step.opname in ("LOAD_ATTR", "LOAD_METHOD")


@functools.lru_cache(4096)
def reads(code: CodeType) -> Reads:
    """Anything may be done with the value at a path's end, but nothing with those before it."""
    paths, names, imports = set[Path](), set(code.co_names), list[Import]()
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for at, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            imports.append((step.argval, steps[at - 1].argval, steps[at - 2].argval))
        elif step.opname.endswith(("_GLOBAL", "_GLOBALS", "LOAD_NAME")):
            attributes = itertools.takewhile(_is_attribute, steps[at + 1 :])
            paths.add((step.argval, *(each.argval for each in attributes)))
    for inner in (reads(each) for each in code.co_consts if isinstance(each, CodeType)):
        paths |= inner.paths
        names |= inner.names
        imports += inner.imports
    return Reads(frozenset(paths), frozenset(names), tuple(imports))
