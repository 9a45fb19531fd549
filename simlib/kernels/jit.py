"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numba.extending
from llvmlite import ir

intrinsic: Any = numba.extending.intrinsic  # its callers omit the first parameter

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]

# Kernels allocate nothing, so reference counting (`_nrt`) would only slow their inner loops.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point: cached on disk, and free of the GIL so that threads use every core."""
    # numba's cache misses edits to a callee in another file, so its key names all the sources.
    function.__qualname__ += f"_{_DIGEST}"
    return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A step of a kernel, compiled into its caller and not callable from Python."""
    options: Any = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


@intrinsic
def short_loop(typing: Any) -> Any:
    """Keep LLVM from unrolling or vectorising the enclosing loop, or making it a library call.

    Those pay for long loops. For a few turns their set-up and extra branches cost more than the
    loop. It works by placing an empty piece of assembly, which LLVM may not copy or remove.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], True)

    return numba.types.void(), build
