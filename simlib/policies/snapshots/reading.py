"""What a function can read from outside itself."""

import dis
import functools
import itertools
from types import CodeType
from typing import NamedTuple

Import = tuple[str, tuple[str, ...] | None, int]  # the name, the from-list and the leading dots
DottedName = tuple[str, ...]  # a global variable, and the attributes taken from it at once


class Reads(NamedTuple):
    """The names in a function and in the functions and classes inside it."""

    dotted_names: frozenset[DottedName]
    names: frozenset[str]
    imports: tuple[Import, ...]


def _is_attribute(step: dis.Instruction) -> bool:
    return step.opname in ("LOAD_ATTR", "LOAD_METHOD")


@functools.lru_cache(4096)
def reads(code: CodeType) -> Reads:
    """What code reads. Of a dotted name `a.b.c` it gets hold of `c` alone, not of `a` or `b`."""
    dotted_names, names, imports = set[DottedName](), set(code.co_names), list[Import]()
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for at, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            level, fromlist = steps[at - 2 : at]  # the two constants that the import takes
            imports.append((step.argval, fromlist.argval, level.argval))
        elif step.opname.endswith(("_GLOBAL", "_GLOBALS", "LOAD_NAME")):
            attributes = itertools.takewhile(_is_attribute, steps[at + 1 :])
            dotted_names.add((step.argval, *(each.argval for each in attributes)))
    for inner in (reads(each) for each in code.co_consts if isinstance(each, CodeType)):
        dotted_names |= inner.dotted_names
        names |= inner.names
        imports += inner.imports
    return Reads(frozenset(dotted_names), frozenset(names), tuple(imports))
