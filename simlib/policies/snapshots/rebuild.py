"""The constructors that a snapshot calls when it is loaded. None imports the user's code."""

import builtins
import functools
import importlib
import sys
import types
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba

IMPORTS = "__snapshot_imports__"  # in a copied module: what its functions' import statements give

# Compiled helpers hold no state, so the copies of one snapshot share them and compile once.
_JITTED: dict[Any, Any] = {}


StandIns = dict[str, ModuleType]  # by name: what a copy gets in place of a library's module


def library(name: str, *, stand_ins: StandIns) -> ModuleType:
    """An installed module."""
    return stand_ins.get(name) or importlib.import_module(name)


def module(name: str, *, stand_ins: StandIns) -> ModuleType:
    """An empty module that is not in `sys.modules`, and imports from the snapshot."""
    copied: dict[Any, Any] = {}

    def import_from_snapshot(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        key = name, tuple(fromlist) if fromlist else None, level
        if key not in copied:
            found = builtins.__import__(name, globals, locals, fromlist, level)
            return stand_ins.get(found.__name__, found)
        if copied[key] is None:
            raise ModuleNotFoundError(f"{name!r} could not be imported when the policy was copied")
        return copied[key]

    made = ModuleType(name)
    vars(made)["__builtins__"] = vars(builtins) | {"__import__": import_from_snapshot}
    vars(made)[IMPORTS] = copied
    return made


def same(thing: Any) -> Any:
    """Its argument."""
    return thing


def code(fields: dict[str, Any], place: dict[str, Any]) -> CodeType:
    """A code object, with the file and lines that tracebacks show."""
    return same.__code__.replace(**fields, **place)


def function(body: CodeType, home: ModuleType, cells: tuple[CellType, ...] | None) -> FunctionType:
    """A function whose variables are those of `home`."""
    return FunctionType(body, vars(home), None, None, cells)


def fill_function(made: Any, state: tuple[dict[Any, Any], ...]) -> None:
    """Give a function its attributes, and its module the values that it reads."""
    attributes, variables, built_in, imports = state
    fill(made, attributes)
    made.__globals__.update(variables)
    made.__builtins__.update(built_in)
    if imports:
        made.__globals__[IMPORTS].update(imports)


def fill(made: Any, attributes: dict[str, Any]) -> None:
    """Set attributes after construction, so that they may refer back to their owner."""
    for name, value in attributes.items():
        setattr(made, name, value)


def cell() -> CellType:
    """An empty cell of a closure."""
    return CellType()


def new_class(meta: type, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> type:
    """A class with the members that cannot be added later."""

    def define(space: dict[str, Any]) -> None:
        for key, value in body.items():
            space[key] = value

    return types.new_class(name, bases, {"metaclass": meta}, define)


def error_class(home: str, name: str, bases: tuple[type, ...]) -> type:
    """An exception class with no body: the caller's own if it is here, so that they catch it."""
    found = getattr(sys.modules.get(home), name, None)
    if isinstance(found, type) and found.__bases__ == bases:
        return found
    return type(name, bases, {"__module__": home})


def memoised(wrapped: Any, options: dict[str, Any]) -> Any:
    """`functools.lru_cache`, with nothing remembered yet."""
    return functools.lru_cache(**options)(wrapped)


def numba_type(text: str) -> Any:
    """A type of numba, from its repr."""
    return eval(text, dict(vars(numba.types)))


def jitted(
    key: Any, decorator: Any, python: FunctionType, signatures: list[Any], options: dict[str, Any]
) -> Any:
    """A helper under `numba.jit` or `numba.vectorize`.

    `key` is a tuple under which copies share it, or "fresh", or "python" to leave it uncompiled.
    """
    if key == "python" and decorator is numba.jit and not signatures:
        return python
    if key in _JITTED:
        return _JITTED[key]
    python.__module__ = None  # type: ignore[assignment]  # or numba would import it
    decorate = decorator(signatures, **options) if signatures else decorator(**options)
    made = decorate(python)
    return _JITTED.setdefault(key, made) if isinstance(key, tuple) else made
