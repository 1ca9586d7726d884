"""Numba types for vector lanes, and `formula`, which turns plain Python into instructions on them.

A value of type `LanesType` is a number, a pair or a 2 x 2 block in each lane. Compiled code uses the usual
operators on it, ``@`` included. A pair has ``.x`` and ``.y``; a block has ``.T``, the columns ``.left`` and
``.right``, and the row ``.top``.
"""

import inspect
import operator
from collections.abc import Callable
from functools import cache
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from gpytorch_sde.compiled.internals import arithmetic
from gpytorch_sde.compiled.internals.arithmetic import VECTOR, WIDTH, Dual, Kind, Mask, Plain, Wide

ALL_LANES = 2**WIDTH - 1

Lanes = Any
"""In annotations: a value of `LanesType` or `MaskType`."""


class LanesType(types.Type):
    """Numbers of one kind, in the shape (), (2,) or (2, 2)."""

    def __init__(self, kind: Kind, shape: tuple[int, ...] = ()) -> None:
        self.kind, self.shape = kind, shape
        super().__init__(f"Lanes({kind.wide:d}{kind.dual:d}{len(shape)})")

    @property
    def layout(self) -> ir.Type:
        """The LLVM type of a value."""
        return ir.ArrayType(VECTOR, self.kind.size * prod(self.shape))


class MaskType(types.Type):
    """The result of a comparison."""

    layout = ir.VectorType(ir.IntType(1), WIDTH)

    def __init__(self) -> None:
        super().__init__("Mask")


@register_model(LanesType)
@register_model(MaskType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: LanesType | MaskType) -> None:
        super().__init__(manager, numba_type, numba_type.layout)


def splat(builder: ir.IRBuilder, scalar: ir.Value) -> Plain:
    """Copy a float64 to every lane."""
    first = builder.insert_element(ir.Constant(VECTOR, None), scalar, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    return Plain(builder, builder.shuffle_vector(first, first, zeros))


def assemble(numba_type: LanesType, vectors: list[Plain]) -> Any:
    """Return the number, or the NumPy array of numbers, that the vectors make up."""
    parts = iter(vectors)
    numbers = [numba_type.kind.join(parts) for _ in range(prod(numba_type.shape))]
    return np.array(numbers, dtype=object).reshape(numba_type.shape)[()]


def unpack(builder: ir.IRBuilder, numba_type: Any, value: ir.Value) -> Any:
    """Turn a Numba value into the objects of `arithmetic`; a scalar goes to every lane."""
    if isinstance(numba_type, MaskType):
        return Mask(builder, value)
    if isinstance(numba_type, types.Integer):
        return splat(builder, builder.sitofp(value, ir.DoubleType()))
    if isinstance(numba_type, types.Float):
        return splat(builder, value)
    return assemble(numba_type, [Plain(builder, vector) for vector in cgutils.unpack_tuple(builder, value)])


def pack(builder: ir.IRBuilder, result: Any) -> ir.Value:
    """Turn the objects of `arithmetic`, or a tuple of them, into a Numba value."""
    if isinstance(result, Mask):
        return result.bits
    if isinstance(result, tuple):
        items = [pack(builder, item) for item in result]
        same = isinstance(_type_of(result), types.UniTuple)
        return cgutils.pack_array(builder, items) if same else cgutils.pack_struct(builder, items)
    numbers = np.ravel(result)
    kind = Kind.of(*numbers)
    return cgutils.pack_array(builder, [part.vector for number in numbers for part in kind.split(number)])


def _type_of(result: Any) -> types.Type:
    if isinstance(result, Mask):
        return MaskType()
    if isinstance(result, tuple):
        return types.Tuple([_type_of(item) for item in result])
    return LanesType(Kind.of(*np.ravel(result)), np.shape(result))


@cache
def _result_type(function: Callable[..., Any], argument_types: tuple[types.Type, ...]) -> types.Type:
    """Find the type of a formula's result by running it into a function that is thrown away."""
    scratch = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "scratch")
    builder = ir.IRBuilder(scratch.append_basic_block())
    blanks = [ir.Constant(getattr(each, "layout", ir.DoubleType()), None) for each in argument_types]
    readable = [each if hasattr(each, "layout") else types.float64 for each in argument_types]
    return _type_of(function(*(unpack(builder, *pair) for pair in zip(readable, blanks, strict=True))))


def _register(
    name: Callable[..., Any], function: Callable[..., Any], patterns: list[tuple[Any, ...]]
) -> None:
    """Make `name` run `function` in compiled code, for arguments whose type classes fit a pattern."""

    def typer(*arguments: types.Type) -> types.Type | None:
        fits = (len(each) == len(arguments) and all(map(isinstance, arguments, each)) for each in patterns)
        return _result_type(function, arguments) if any(fits) else None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        pairs = zip(signature.args, values, strict=True)
        return pack(builder, function(*(unpack(builder, *pair) for pair in pairs)))

    typer.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    type_callable(name)(lambda context: typer)
    for pattern in patterns:
        lower_builtin(name, *pattern)(lower)


def formula(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let compiled code call a branch-free function of lanes.

    The function runs once, in Python, while its caller compiles, so its loops unroll and it costs Numba no
    type inference. Formulas may call each other.
    """
    _register(function, function, [(types.Type,) * len(inspect.signature(function).parameters)])
    return function


def instruction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a Numba intrinsic, whose callers leave out the first argument."""
    return intrinsic(function)


def _register_operators() -> None:
    mixed = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    for name in ("add", "sub", "mul", "truediv", "matmul"):
        function = getattr(operator, name)
        _register(function, function, mixed)
        _register(getattr(operator, f"i{name}"), function, mixed)
    for function in (operator.lt, operator.gt, operator.le):
        _register(function, function, mixed)
    _register(operator.and_, operator.and_, [(MaskType, MaskType)])
    _register(operator.neg, operator.neg, [(LanesType,)])
    _register(abs, operator.abs, [(LanesType,)])


_register_operators()

_ATTRIBUTES: dict[str, Callable[[Any], Any]] = {
    "x": lambda pair: pair[0],
    "y": lambda pair: pair[1],
    "T": lambda block: block.T,
    "left": lambda block: block[:, 0],
    "right": lambda block: block[:, 1],
    "top": lambda block: block[0],
}


@infer_getattr
class _Attributes(AttributeTemplate):
    key = LanesType

    def generic_resolve(self, lanes: LanesType, name: str) -> Any:  # type: ignore[override]
        return _result_type(_ATTRIBUTES[name], (lanes,)) if name in _ATTRIBUTES else None


@lower_getattr_generic(LanesType)
def _lower_attribute(
    context: Any, builder: ir.IRBuilder, lanes: LanesType, value: ir.Value, name: str
) -> Any:
    return pack(builder, _ATTRIBUTES[name](unpack(builder, lanes, value)))


def _each(function: Callable[..., Any], *operands: Any) -> Any:
    return np.frompyfunc(function, len(operands), 1)(*operands)


@formula
def everywhere(scalar: Lanes) -> Lanes:
    """Return a scalar in every lane."""
    return scalar


@formula
def pair(x: Lanes, y: Lanes) -> Lanes:
    """Return the vector (x, y)."""
    return np.array([x, y], dtype=object)


@formula
def block(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    """Return the matrix [[a, b], [c, d]]."""
    return np.array([[a, b], [c, d]], dtype=object)


@formula
def outer(column: Lanes, row: Lanes) -> Lanes:
    """Return the block that is the outer product of two pairs."""
    return np.outer(column, row)


@formula
def inner(first: Lanes, second: Lanes) -> Lanes:
    """Return the sum of the products of the entries of two blocks."""
    return np.ravel(first) @ np.ravel(second)


@formula
def add_product(total: Lanes, left: Lanes, right: Lanes) -> Lanes:
    """Return ``total + left @ right`` for blocks, as fused multiply-adds alone."""
    return total + outer(left[:, 0], right[0]) + outer(left[:, 1], right[1])


@formula
def select(mask: Lanes, when_true: Lanes, when_false: Lanes) -> Lanes:
    """Choose between two values in each lane."""
    return _each(lambda a, b: arithmetic.select(mask, a, b), when_true, when_false)


@formula
def larger(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger of two numbers; NaN in `a` stays."""
    return select(a < b, b, a)


@formula
def sqrt(number: Lanes) -> Lanes:
    """Return the square root."""
    return number.sqrt()


@formula
def as_kind_of(template: Lanes, operand: Lanes) -> Lanes:
    """Promote a value to the template's kind."""
    kind = Kind.of(*np.ravel(template))
    return _each(lambda number: kind.join(iter(kind.split(number))), operand)


@formula
def zero_like(template: Lanes) -> Lanes:
    """Return zero, of the same kind and shape."""
    return as_kind_of(template, _each(lambda number: number.plain.lift(0.0), template))


@formula
def widened(operand: Lanes) -> Lanes:
    """Return plain lanes as double-double ones."""
    return _each(lambda number: Wide(number, number.lift(0.0)), operand)


@formula
def with_tangent(value: Lanes, tangent: Lanes) -> Lanes:
    """Return a number that carries a derivative."""
    return Dual(value, tangent)


@formula
def perturbed(template: Lanes, value: Lanes, tangent: Lanes) -> Lanes:
    """Return the value, with the tangent only if the template carries one."""
    return Dual(value, tangent) if isinstance(template, Dual) else value


@formula
def rounded(operand: Lanes) -> Lanes:
    """Return the value as plain lanes, without any derivative."""
    return _each(lambda number: number.plain, operand)


@formula
def highest(operand: Lanes) -> Lanes:
    """Return the derivative if there is one, and else the value, as plain lanes."""
    return _each(lambda number: (number.tangent if isinstance(number, Dual) else number).plain, operand)


@formula
def lane_numbers(anchor: Lanes) -> Lanes:
    """Return anchor + 0, anchor + 1, and so on, across the lanes."""
    return anchor + anchor.of(ir.Constant(VECTOR, [float(index) for index in range(WIDTH)]))


@formula
def equal(a: Lanes, b: Lanes) -> Lanes:
    """Return where two numbers are the same."""
    return a.compare("==", b)


@instruction
def lane(context: Any, number: Any, index: Any) -> Any:
    """Return the value in one lane as a float64."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        return builder.extract_element(unpack(builder, number, values[0]).plain.vector, values[1])

    return types.float64(number, types.int64), lower


@instruction
def lanes_where(context: Any, mask: Any) -> Any:
    """Return an integer with one bit for each lane in which the mask holds."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), lower
