"""The compiled functions that Python calls."""

import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler

from gpytorch_sde.compiled.internals.cache import DiskCache
from gpytorch_sde.compiled.internals.lanes import instruction

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. Nothing allocates, so nothing needs reference counts.
_COMMON = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_ADDRESSES: dict[Any, int] = {}

COMPILING = threading.Event()
"""Set once the cache has lacked something."""


@cache
def _announce() -> None:
    if sys.stderr is not None and not os.environ.get("GPYTORCH_SDE_QUIET"):
        print("gpytorch_sde: compiling for this machine; later runs reuse the code.", file=sys.stderr)


class _OptimisedOnce(codegen.JITCodeLibrary):
    """Numba's library, less a first round of optimisation that serves only to remove reference counts."""

    def _optimize_final_module(self) -> None:
        passes, builder = self.codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Pipeline(compiler.Compiler):
    """Numba's own pipeline, which starts only when the cache has no answer."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _announce()
        COMPILING.set()
        self.state.library = _OptimisedOnce(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    compile_with: dict[str, Any] = {**_COMMON, "nogil": True, "pipeline_class": _Pipeline}
    dispatcher: Any = numba.njit(**compile_with)(function)
    dispatcher._cache = DiskCache(function)
    return dispatcher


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
