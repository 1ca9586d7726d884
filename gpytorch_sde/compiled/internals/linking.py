"""Functions that only compiled code calls, turned into machine code once, with their outermost caller.

A plain ``njit`` function is optimised and turned into machine code again for every caller above it, and once
more for each integer constant passed to it. For this package that is most of the time of a first run.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils, codegen, compiler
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

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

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


def _call(context: Any, builder: ir.IRBuilder, result: Any, values: list[ir.Value]) -> ir.Value:
    return context.call_internal(builder, result.fndesc, result.signature, values)


def link(
    name: Callable[..., Any],
    choose: Callable[[Any], Callable[..., Any]],
    attribute: str,
    call: Callable[..., ir.Value] = _call,
) -> None:
    """Make a call of `name` in compiled code run what `choose` picks for the arguments' types."""

    def typer(*arguments: types.Type) -> Any:
        arguments = tuple(types.unliteral(argument) for argument in arguments)
        return _compiled(choose(arguments), arguments, attribute).signature

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        result = _compiled(choose(signature.args), tuple(signature.args), attribute)
        context.add_linking_libs([result.library])
        return call(context, builder, result, values)

    typer.__signature__ = inspect.signature(name)  # type: ignore[attr-defined]
    type_callable(name)(lambda context: typer)
    lower_builtin(name, types.VarArg(types.Any))(lower)


def inlined(function: _Function) -> _Function:
    """Compile a small helper into its callers."""
    link(function, lambda arguments: function, "alwaysinline")
    return function


def view(function: _Function) -> _Function:
    """Have Numba itself inline a helper that returns a view, as one without reference counts cannot."""
    compile_with: dict[str, Any] = {"inline": "always"}
    return njit(**compile_with)(function)


def routine(function: _Function) -> _Function:
    """Compile a function that its callers share."""
    link(function, lambda arguments: function, "noinline")
    return function


def _variant(general: ir.Function, size: int | None) -> ir.Function:
    """Return a function that runs `general` with its first argument fixed, or with None as it is."""
    variant = cgutils.get_or_insert_function(general.module, general.function_type, f"{general.name}.{size}")
    if variant.is_declaration:
        variant.linkage = "linkonce_odr"
        variant.attributes.add("noinline")
        arguments = list(variant.args)
        if size is None:
            variant.attributes.add("optsize")
        else:
            # Numba's first two arguments take the result and any exception.
            arguments[2] = arguments[2].type(size)
        builder = ir.IRBuilder(variant.append_basic_block())
        builder.ret(builder.call(general, arguments))
    return variant


def unrolled(sizes_for: Callable[[Any], tuple[int, ...]]) -> Callable[[_Function], _Function]:
    """Compile a routine in general, and once more for some values of its first number, so that loops unroll.

    That number is the first field of the first argument. `sizes_for` gives the values from the arguments'
    types.
    """

    def call(context: Any, builder: ir.IRBuilder, result: Any, values: list[ir.Value]) -> ir.Value:
        general, signature = context.declare_function(builder.module, result.fndesc), result.signature
        slot = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
        blocks = {size: builder.append_basic_block() for size in (*sizes_for(signature.args), None)}
        switch, end = (
            builder.switch(builder.extract_value(values[0], 0), blocks[None]),
            builder.append_basic_block(),
        )
        for size, block in blocks.items():
            if size is not None:
                switch.add_case(size, block)
            builder.position_at_end(block)
            status, value = context.call_conv.call_function(
                builder, _variant(general, size), signature.return_type, signature.args, values
            )
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            builder.store(value, slot)
            builder.branch(end)
        builder.position_at_end(end)
        return builder.load(slot)

    def decorate(function: _Function) -> _Function:
        link(function, lambda arguments: function, "alwaysinline", call)
        return function

    return decorate
