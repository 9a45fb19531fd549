"""Find the arrays that share memory, so that their copies share it too."""

import array
import ctypes
import itertools
from collections import Counter
from collections.abc import Iterable
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

Buffer = tuple[int, bytearray]  # an address, and a copy of the memory from there on


class Memory:
    """The memory behind the objects of a snapshot."""

    def __init__(self) -> None:
        self.arrays: dict[int, NDArray[Any]] = {}
        self.not_views: set[int] = set()  # those whose owners cannot be rebuilt as views
        self.spaces: dict[int, Any] = {}  # the dicts that hold objects' attributes
        self.mentions = Counter[int]()  # of each dict

    def note(self, thing: Any) -> None:
        """Remember an object's memory, if others can point into it."""
        if hasattr(thing, "__dict__") and not isinstance(thing, type | FunctionType | MethodType):
            self.spaces[id(vars(thing))] = vars(thing)
        found = []
        if isinstance(thing, np.ndarray):
            found = [thing]
        elif isinstance(thing, bytearray | memoryview | array.array | ctypes.Array | np.void):
            found = [np.frombuffer(thing, np.uint8)]  # type: ignore[arg-type]
        elif isinstance(thing, pd.DataFrame | pd.Series):
            found = [block.values for block in thing._mgr.blocks]
        for each in found:
            if isinstance(each, np.ndarray) and each.nbytes:
                self.arrays[id(each)] = each
                if type(thing) is not np.ndarray or each.dtype.hasobject:
                    self.not_views.add(id(each))

    def _groups(self) -> Iterable[tuple[int, int, list[NDArray[Any]]]]:
        """The arrays whose addresses overlap, after the bounds of those addresses."""
        groups: list[Any] = []
        for each in sorted(self.arrays.values(), key=byte_bounds):
            low, high = byte_bounds(each)
            if not groups or low >= groups[-1][1]:
                groups.append([low, high, []])
            groups[-1][1] = max(groups[-1][1], high)
            groups[-1][2].append(each)
        return groups

    def shared(self) -> dict[tuple[int, int], Buffer]:
        """A copy of each block of shared memory, by the bounds of the arrays that lie in it."""
        if any(self.mentions[space] > 1 for space in self.spaces):
            raise TypeError("an object's attributes and a dict share memory")
        buffers: dict[tuple[int, int], Buffer] = {}
        for low, high, group in self._groups():
            if any(id(each) in self.not_views for each in group):
                if any(itertools.starmap(np.shares_memory, itertools.combinations(group, 2))):
                    raise TypeError("objects that are not plain arrays of numbers share memory")
            elif len(group) > 1 or group[0].nbytes > high - low:  # one may overlap itself
                buffer = low, bytearray(ctypes.string_at(low, high - low))
                buffers |= dict.fromkeys(map(byte_bounds, group), buffer)
        return buffers
