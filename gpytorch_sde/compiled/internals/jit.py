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
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler

from gpytorch_sde.compiled.internals.lanes import instruction
from gpytorch_sde.errors import FallbackWarning

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. Nothing allocates, so nothing needs reference counts.
_COMMON = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_ADDRESSES: dict[Any, int] = {}


@cache
def _sources_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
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


class _OptimisedOnce(codegen.JITCodeLibrary):
    """Numba's library, less a first round of optimisation that serves only to remove reference counts."""

    def _optimize_final_module(self) -> None:
        passes, builder = self.codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Pipeline(compiler.Compiler):
    """Numba's own pipeline, which starts only when the cache has no answer."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _announce()
        self.state.library = _OptimisedOnce(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # Numba watches only a function's own file. With the digest in the name, a change to a helper counts too.
    function.__qualname__ += f"_{_sources_digest()}"
    compile_with: dict[str, Any] = {**_COMMON, "nogil": True, "pipeline_class": _Pipeline}
    try:
        return numba.njit(**compile_with, cache=True)(function)
    except RuntimeError:
        _warn_uncached()
        return numba.njit(**compile_with)(function)


def address_of(function: Any, *arguments: Any) -> int:
    """Return where the machine code of an entry is, for `call_at`. The arguments' types must never vary."""
    if function not in _ADDRESSES:
        signature = tuple(numba.typeof(argument) for argument in arguments)
        function.compile(signature)
        result = function.overloads[signature]
        _ADDRESSES[function] = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    return _ADDRESSES[function]


@instruction
def call_at(context: Any, address: Any, arguments: Any) -> Any:
    """Call an entry that returns nothing by its address, which spares compiling it into the caller again."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> None:
        convention, kinds = context.call_conv, tuple(arguments)
        function = builder.inttoptr(values[0], convention.get_function_type(types.none, kinds).as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1], len(kinds))
        status, _ = convention.call_function(builder, function, types.none, kinds, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)

    return types.none(types.int64, arguments), lower
