"""Take a snapshot: a pickle that holds the user's code by value and is the same in any process.

cloudpickle cannot serve as it is. It names whatever can be imported, so a worker runs its own
copy of the user's module; its bytes vary with line numbers and hash seeds; and the copies that it
loads share their classes. Its reducers for plain data are used here.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import io
import pickle
import random
import sys
import types
import typing
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.np.ufunc.dufunc import DUFunc

from simlib.policies.snapshots import rebuild
from simlib.policies.snapshots.libraries import edition, is_library, is_library_module
from simlib.policies.snapshots.reading import Import, reads

_PLACE = ("co_filename", "co_firstlineno", "co_linetable")
_CODE = (
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_nlocals", "co_stacksize"),
    *("co_flags", "co_code", "co_consts", "co_names", "co_varnames", "co_freevars"),
    *("co_cellvars", "co_name", "co_qualname", "co_exceptiontable"),
)
_FUNCTION = ("__name__", "__qualname__", "__module__", "__defaults__", "__kwdefaults__", "__dict__")
_NOT_OF_A_CLASS = {
    *("__dict__", "__weakref__", "__doc__", "__firstlineno__", "__static_attributes__"),
    *("__slotnames__", "_abc_impl", "__annotate_func__", "__module__"),
}
# With these, code finds values by names that are known only when it runs.
_ANY_ATTRIBUTE = {"getattr", "hasattr", "vars", "dir", "__dict__", "attrgetter", "getmembers"}
_ANY_VARIABLE = {"eval", "exec", "globals", "__import__"}
_FROM_OUTSIDE = {"import_module", "environ", "getenv"}
# What must stay the one object of its process, such as the generators that each run seeds.
_SINGLE = {
    id(getattr(home, name)): (home, name)
    for home, names in (
        (random, ["_inst", *random.__all__]),
        (np.random.mtrand, ["_rand", *vars(np.random.mtrand)["__all__"]]),
        (dataclasses, ["MISSING"]),
        (types, ["NoneType", *types.__all__]),
    )
    for name in names
}


class CaptureError(TypeError):
    """Something that a callable uses cannot be copied."""


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A callable with all that it uses. `digest` covers `content` and the libraries it names."""

    digest: str
    content: bytes = dataclasses.field(repr=False, compare=False)
    places: list[dict[str, Any]] = dataclasses.field(repr=False, compare=False)  # for tracebacks

    def load(self, stand_ins: rebuild.StandIns | None = None, share_compiled: bool = True) -> Any:
        """A fresh copy, which shares no state with the original or with other copies.

        It sees `stand_ins` in place of the libraries' modules of those names. With
        `share_compiled`, its numba helpers are those of the first copy, and compile once.
        """
        return _Reader(self, self.digest if share_compiled else None, stand_ins or {}).load()


class _Reader(pickle.Unpickler):
    def __init__(self, source: Snapshot, shelf: str | None, stand_ins: rebuild.StandIns) -> None:
        super().__init__(io.BytesIO(source.content))
        self.source, self.shelf, self.stand_ins = source, shelf, stand_ins

    def find_class(self, home: str, name: str) -> Any:
        found = super().find_class(home, name)
        if found is rebuild.library or found is rebuild.module:
            return functools.partial(found, stand_ins=self.stand_ins)
        return found

    def persistent_load(self, name: tuple[str, int]) -> Any:
        kind, index = name
        return self.source.places[index] if kind == "place" else self.shelf and (self.shelf, index)


class _Outside(tuple[str, int]):
    """Stands in the content for something that the reader supplies."""


@dataclasses.dataclass
class _Home:
    """Stands for the global variables that some functions share."""

    space: dict[str, Any]


def _importable(thing: Any) -> bool:
    """Whether a function or class is a library's, and found there under its name."""
    if not is_library(thing.__module__):
        return False
    found: Any = sys.modules.get(thing.__module__)
    for part in thing.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is thing


def unpack_jitted(helper: Any) -> tuple[Any, list[Any]]:
    """The dispatcher behind `numba.jit` or `numba.vectorize`, and the signatures declared."""
    dispatcher = getattr(helper, "_dispatcher", helper)
    declared = not helper._can_compile if dispatcher is helper else helper._frozen
    return dispatcher, [each.signature for each in dispatcher.overloads.values() if declared]


def _filled(make: Any, arguments: tuple[Any, ...], state: Any, fill: Any = rebuild.fill) -> Any:
    return make, arguments, state, None, None, fill


# The pickler written in C has no hook for sets or for its memo.
class _Writer(pickle._Pickler):
    dispatch_table = cloudpickle.Pickler.dispatch_table

    def __init__(self, attributes: frozenset[str], outline: bool = False) -> None:
        self.stream = io.BytesIO()
        super().__init__(self.stream, protocol=4)
        self.attributes = attributes  # those to copy from the user's modules
        self.outline = outline  # only to put the members of a set in order
        self.mentioned: set[str] = set()
        self.libraries: set[str] = set()
        self.places: list[dict[str, Any]] = []
        self.homes: dict[int, _Home] = {}
        self.modules = self.helpers = 0

    def memoize(self, thing: Any) -> None:
        # Whether equal constants are one object differs between processes, and means nothing.
        if type(thing) not in (str, bytes, tuple) and not isinstance(thing, np.dtype):
            super().memoize(thing)  # type: ignore[misc]

    def persistent_id(self, thing: Any) -> Any:
        return tuple(thing) if type(thing) is _Outside else None

    def save_global(self, thing: Any, name: str | None = None) -> None:
        home = pickle.whichmodule(thing, name or thing.__qualname__)  # type: ignore[attr-defined]
        if not is_library(home):
            raise CaptureError(f"{thing!r} can be saved only by its name")
        self.libraries.add(home)
        super().save_global(thing, name)  # type: ignore[misc]

    def reducer_override(self, thing: Any) -> Any:
        if id(thing) in _SINGLE:
            return getattr, _SINGLE[id(thing)]
        if isinstance(thing, FunctionType | type) and _importable(thing):
            return NotImplemented
        match thing:
            case FunctionType():
                return self._function(thing)
            case type():
                return self._class(thing)
            case ModuleType():
                return self._module(thing)
            case _Home():
                return rebuild.module, (str(thing.space.get("__name__")),)
            case CodeType():
                self.places.append({name: getattr(thing, name) for name in _PLACE})
                fields = {name: getattr(thing, name) for name in _CODE}
                return rebuild.code, (fields, _Outside(("place", len(self.places) - 1)))
            case CellType():
                with contextlib.suppress(ValueError):  # it is empty
                    return _filled(rebuild.cell, (), {"cell_contents": thing.cell_contents})
                return rebuild.cell, ()
            case set() | frozenset() if type(thing) in (set, frozenset):
                return type(thing), (self._ordered(thing),)
            case functools._lru_cache_wrapper() if not _importable(thing):
                return rebuild.memoised, (thing.__wrapped__, thing.cache_parameters())
            case functools.cached_property():
                return type(thing), (thing.func,), {"attrname": thing.attrname}
            case typing.TypeVar():
                return typing.TypeVar, (thing.__name__,)
            case numba.types.Type():
                return rebuild.numba_type, (repr(thing),)
            case Dispatcher() | DUFunc():
                return self._jitted(thing)
        return NotImplemented

    def _ordered(self, members: Any) -> list[Any]:
        def outline(member: Any) -> bytes:
            if type(member) in (int, float, str):
                return repr(member).encode()
            writer = _Writer(self.attributes, outline=True)
            writer.dump(member)
            return writer.stream.getvalue()

        if self.outline:  # members may lead back to their set
            members = [each if type(each) in (int, float, str) else "?" for each in members]
        return sorted(members, key=outline)

    def _home(self, space: dict[str, Any]) -> _Home:
        return self.homes.setdefault(id(space), _Home(space))

    def _module(self, module: ModuleType) -> Any:
        if is_library_module(module):
            self.libraries.add(module.__name__)
            return rebuild.library, (module.__name__,)
        self.modules += 1
        whole = not self.attributes.isdisjoint(_ANY_ATTRIBUTE) or "__getattr__" in vars(module)
        wanted = {
            name: value
            for name, value in sorted(vars(module).items())
            if (name in self.attributes or name == "__getattr__" or (whole and name[:2] != "__"))
            and name not in ("__builtins__", rebuild.IMPORTS)
        }
        return _filled(rebuild.same, (self._home(vars(module)),), wanted)

    def _function(self, function: FunctionType) -> Any:
        code, space = function.__code__, function.__globals__
        attributes = {name: getattr(function, name) for name in _FUNCTION}
        home: Any = sys.modules.get(space.get("__name__", ""))
        variables, imports = dict[str, Any](), dict[Import, Any]()
        if getattr(home, "__dict__", None) is not space or not is_library_module(home):
            home, used = self._home(space), reads(code)
            variables = {name: space[name] for name in sorted(used.variables) if name in space}
            self._refuse_hidden_reads(function, variables)
            self.mentioned |= used.attributes | (used.variables & _ANY_ATTRIBUTE)
            for statement in used.imports:
                imports |= self._imported(statement, space)
        arguments = code, home, function.__closure__
        state = attributes, variables, imports
        return _filled(rebuild.function, arguments, state, rebuild.fill_function)

    def _refuse_hidden_reads(self, function: FunctionType, variables: dict[str, Any]) -> None:
        used = reads(function.__code__)
        hidden = set(used.variables & _ANY_VARIABLE) - set(variables)
        mentioned = used.variables | used.attributes | {each[0] for each in used.imports}
        hidden |= mentioned & _FROM_OUTSIDE
        if {"sys", "modules"} <= mentioned:
            hidden.add("sys.modules")
        if hidden:
            raise CaptureError(f"{function.__name__} finds values through `{min(hidden)}`")

    def _imported(self, statement: Import, space: dict[str, Any]) -> dict[Import, Any]:
        """What an import statement inside a function gives now, unless it is a library."""
        name, fromlist, level = statement
        if statement in space.get(rebuild.IMPORTS, ()):
            return {statement: space[rebuild.IMPORTS][statement]}
        try:
            found = __import__(name, space, None, fromlist or (), level)
        except ImportError:
            return {statement: None}
        if not level and is_library(name):
            self.libraries.add(name)
            return {}
        return {statement: found}

    def _class(self, kind: type) -> Any:
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in _NOT_OF_A_CLASS and not isinstance(member, types.MemberDescriptorType)
        }
        if issubclass(kind, BaseException) and not members:
            return rebuild.error_class, (kind.__module__, kind.__name__, kind.__bases__)
        body = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
        body |= {name: members.pop(name) for name in ("__slots__",) if name in members}
        if typing.Generic in kind.__bases__:
            body["__orig_bases__"] = members.pop("__orig_bases__")
        if issubclass(kind, enum.Enum):
            body |= {name: member.value for name, member in kind.__members__.items()}
            body |= {name: members[name] for name in ("__init__",) if name in members}
            members = {
                name: member
                for name, member in members.items()
                if name not in (*body, "__new__") and not (name[0] == name[-1] == "_" != name[1:2])
            }
        arguments = type(kind), kind.__name__, kind.__bases__, body
        return _filled(rebuild.new_class, arguments, members)

    def _jitted(self, helper: Any) -> Any:
        """By its Python function, so that it is compiled with the values of the snapshot."""
        if hasattr(helper, "__qualname__") and _importable(helper):
            return helper.__qualname__
        dispatcher, signatures = unpack_jitted(helper)
        decorator: Any = numba.vectorize
        options = {}
        if dispatcher is helper:
            decorator = numba.jit
            options = dict(sorted(helper.targetoptions.items())) | {"locals": helper.locals}
        self.helpers += 1
        key = _Outside(("helper", self.helpers))
        return rebuild.jitted, (key, decorator, dispatcher.py_func, signatures, options)


def snapshot(thing: Any) -> Snapshot:
    """Copy a callable with the code and values that it uses now, or raise CaptureError.

    Libraries are named rather than copied. Of the user's modules, the copy has the variables that
    its functions read and the attributes that any of them mentions.
    """
    try:
        attributes = frozenset[str]()
        while True:  # a module's attributes may be functions that mention further attributes
            writer = _Writer(attributes)
            writer.dump(thing)
            if not writer.modules or writer.mentioned <= attributes:
                break
            attributes |= writer.mentioned
        content = writer.stream.getvalue()
        editions = sorted({edition(name) for name in writer.libraries | {"builtins"}})
        digest = hashlib.sha256(repr(editions).encode() + content).hexdigest()
        taken = Snapshot(digest, content, writer.places)
        taken.load()  # fail here rather than on a worker
    except Exception as error:
        raise CaptureError(str(error) or type(error).__name__) from error
    return taken
