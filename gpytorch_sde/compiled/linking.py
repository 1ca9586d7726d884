"""Functions that only compiled code calls, turned into machine code once, with their outermost caller.

A plain ``njit`` function is optimised and turned into machine code again for every caller above it, and once
more for each integer constant passed to it. For this package that is most of the time of a first run.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Unfinished(codegen.JITCodeLibrary):
    """LLVM code that waits for its caller to optimise it."""

    attribute = ""

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not function.is_declaration and not {"noinline", "alwaysinline"} & set(function.attributes):
                function.attributes.add(self.attribute)
                # The vectors are explicit. This stops LLVM from unrolling and vectorising their loops again.
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _compiled(function: Callable[..., Any], arguments: tuple[types.Type, ...], attribute: str) -> Any:
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.error_model, flags.nrt = "numpy", False
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__name__)
    library.attribute = attribute
    return compiler.compile_internal(typing, target, library, function, arguments, None, flags, {})


def link(name: Callable[..., Any], choose: Callable[[Any], Callable[..., Any]], attribute: str) -> None:
    """Make a call of `name` in compiled code run what `choose` picks for the arguments' types."""

    def typer(*arguments: types.Type) -> Any:
        arguments = tuple(types.unliteral(argument) for argument in arguments)
        return _compiled(choose(arguments), arguments, attribute).signature

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        result = _compiled(choose(signature.args), tuple(signature.args), attribute)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    typer.__signature__ = inspect.signature(name)  # type: ignore[attr-defined]
    type_callable(name)(lambda context: typer)
    lower_builtin(name, types.VarArg(types.Any))(lower)


def inlined(function: _Function) -> _Function:
    """Compile a small helper into its callers."""
    link(function, lambda arguments: function, "alwaysinline")
    return function


def routine(function: _Function) -> _Function:
    """Compile a function that its callers share."""
    link(function, lambda arguments: function, "noinline")
    return function
