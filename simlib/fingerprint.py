"""A digest of what a user's function does: its code and every value and helper that it uses."""

import dis
import hashlib
import importlib.util
import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parent),
)


def is_library(module_name: str | None) -> bool:
    """Whether a module is installed code, which changes by version rather than by editing."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file.startswith(_LIBRARIES) if file else module_name in sys.builtin_module_names


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def names_used(function: FunctionType) -> list[str]:
    """The global and attribute names in a function and the functions inside it."""
    return sorted({name for code in _nested(function.__code__) for name in code.co_names})


def _version(module_name: str | None) -> Any:
    package = sys.modules.get((module_name or "").partition(".")[0])
    return module_name, str(getattr(package, "__version__", ""))


def _imported_sources(function: FunctionType) -> Iterator[bytes]:
    """The text of the user's modules that a function imports in its own body."""
    for code in _nested(function.__code__):
        for step in dis.get_instructions(code):
            if step.opname == "IMPORT_NAME" and step.argval:
                try:
                    origin = getattr(importlib.util.find_spec(step.argval), "origin", None)
                except (ImportError, ValueError):
                    continue
                if origin and not origin.startswith(_LIBRARIES) and Path(origin).is_file():
                    yield Path(origin).read_bytes()


class _Describer(pickle.Pickler):
    """Pickles data as usual, and code by content rather than by name. Nothing is ever loaded."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=5)
        self.fast = True  # no memo, so equal values give equal bytes whether shared or not
        self.seen: dict[int, Any] = {}

    def _used(self, space: dict[str, Any], names: list[str], path: tuple[str, ...] = ()) -> Any:
        """The named values, following the user's modules to the attributes that may be read."""
        values = {name: space[name] for name in names if name in space}
        for name, value in values.items():
            mine = isinstance(value, ModuleType) and not is_library(value.__name__)
            if mine and value.__name__ not in path:
                values[name] = self._used(vars(value), names, (*path, value.__name__))
        return values

    def _function(self, function: FunctionType) -> Any:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = [function.__code__, function.__defaults__, function.__kwdefaults__]
        if is_library(function.__globals__.get("__name__")):
            return *parts, cells, _version(function.__module__)
        names = names_used(function)
        space = function.__globals__ | dict(zip(function.__code__.co_freevars, cells, strict=True))
        used = self._used(space, [*names, *function.__code__.co_freevars])
        return *parts, used, vars(function), list(_imported_sources(function))

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, FunctionType | type):
            if id(thing) in self.seen:
                return "again", thing.__qualname__
            self.seen[id(thing)] = thing
        match thing:
            case FunctionType():
                return self._function(thing)
            case CodeType():
                return thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
            case ModuleType():
                return _version(thing.__name__)
            case type() if is_library(thing.__module__):
                return thing.__qualname__, _version(thing.__module__)
            case type():
                return thing.__bases__, [
                    (name, member)
                    for name, member in vars(thing).items()
                    if callable(member) or not name.startswith(("__", "_abc_"))
                ]
            case set() | frozenset():
                return sorted(fingerprint(member) for member in thing)
            case property():
                return (thing.fget,)
            case staticmethod() | classmethod():
                return (thing.__func__,)
        wrapped = getattr(thing, "__dict__", {}).get("__wrapped__")  # lru_cache, numba.njit
        return (wrapped,) if callable(wrapped) else None


def fingerprint(thing: Any) -> str:
    """A digest that is the same in every process and changes when the behaviour can."""
    stream = io.BytesIO()
    _Describer(stream).dump(thing)
    return hashlib.sha256(stream.getbuffer()).hexdigest()
