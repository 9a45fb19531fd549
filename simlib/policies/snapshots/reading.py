"""What a function's bytecode reads from outside itself."""

import dis
import functools
import re
from types import CodeType
from typing import NamedTuple

Import = tuple[str, tuple[str, ...] | None, int]  # the name, the from-list and the leading dots


class Reads(NamedTuple):
    """The names in a function and in the functions and classes inside it."""

    variables: frozenset[str]
    attributes: frozenset[str]
    imports: tuple[Import, ...]


def _literal(steps: list[dis.Instruction]) -> str | None:
    """The name in `getattr(a.b, "name", default)`, if these steps start with such a call."""
    value = r"LOAD_(?:CONST|SMALL_INT|FAST\w*|DEREF|GLOBAL) "
    shape = rf"LOAD_GLOBAL {value}((?:LOAD_ATTR )*)LOAD_CONST ({value})?(PRE)?CALL\b"
    found = re.match(shape, " ".join(step.opname for step in steps))
    return str(steps[2 + found[1].count(" ")].argval) if found else None


@functools.lru_cache(4096)
def reads(code: CodeType) -> Reads:
    """The global variables, attributes and imports that this code mentions."""
    variables, attributes, imports = set[str](), set[str](), list[Import]()
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for at, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            imports.append((step.argval, steps[at - 1].argval, steps[at - 2].argval))
        elif step.argval in ("getattr", "hasattr") and (name := _literal(steps[at : at + 12])):
            attributes.add(name)
        elif step.opname.endswith(("_GLOBAL", "_GLOBALS", "LOAD_NAME")):
            variables.add(step.argval)
        elif step.opname.endswith(("_ATTR", "LOAD_METHOD", "IMPORT_FROM")):
            attributes.add(step.argval)
    for inner in (reads(each) for each in code.co_consts if isinstance(each, CodeType)):
        variables |= inner.variables
        attributes |= inner.attributes
        imports += inner.imports
    return Reads(frozenset(variables), frozenset(attributes), tuple(imports))
