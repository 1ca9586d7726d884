"""The compiled functions that Python calls, and their cache on disk."""

import hashlib
import os
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

from gpytorch_sde.errors import FallbackWarning

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. Nothing allocates, so nothing needs reference counts.
_COMMON = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _sources_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


@cache
def _announce() -> None:
    if sys.stderr is not None and not os.environ.get("GPYTORCH_SDE_QUIET"):
        print("gpytorch_sde: compiling for this machine; later runs start at once.", file=sys.stderr)


@cache
def _warn_uncached() -> None:
    warnings.warn(
        "No folder is writable for compiled code, so every run compiles anew. Set NUMBA_CACHE_DIR.",
        FallbackWarning,
        stacklevel=2,
    )


class _Announcer(numba.core.compiler.Compiler):
    """Numba's own pipeline, which starts only when the cache has no answer."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _announce()
        return super().compile_extra(function)


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # Numba watches only a function's own file. With the digest in the name, a change to a helper counts too.
    function.__qualname__ += f"_{_sources_digest()}"
    compile_with: dict[str, Any] = {**_COMMON, "nogil": True, "pipeline_class": _Announcer}
    try:
        return numba.njit(**compile_with, cache=True)(function)
    except RuntimeError:
        _warn_uncached()
        return numba.njit(**compile_with)(function)
