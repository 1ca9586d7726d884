"""Numbers that write LLVM instructions when Python does arithmetic on them.

They exist only while Numba compiles. Each stands for ``WIDTH`` values side by side, which LLVM maps to the
widest registers of the host. A `Wide` number has about 32 digits, and a `Dual` one carries a derivative.
Mixed operands give the richer kind, so one formula serves all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

WIDTH = 8
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
# The only liberty that LLVM gets: it may fuse a product with a sum. NaN and infinity keep their meaning.
_FUSE = ("contract",)


@dataclass(frozen=True)
class Mask:
    """One truth value in each lane."""

    builder: ir.IRBuilder
    bits: ir.Value

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.and_(self.bits, other.bits))


class Number:
    """What the three kinds share: everything follows from sum, product, negation and reciprocal."""

    rank = 0

    @property
    def plain(self) -> Plain:
        """The value, rounded to float64."""
        raise NotImplementedError

    def _add(self, other: Any) -> Any:
        raise NotImplementedError

    def _multiply(self, other: Any) -> Any:
        raise NotImplementedError

    def reciprocal(self) -> Any:
        """Return one over this number."""
        raise NotImplementedError

    def _richer_first(self, other: Any) -> tuple[Number, Number]:
        other = self.plain.lift(other)
        return (self, other) if self.rank >= other.rank else (other, self)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Number | float | int):
            return NotImplemented
        richer, poorer = self._richer_first(other)
        return richer._add(poorer)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Number | float | int):
            return NotImplemented
        richer, poorer = self._richer_first(other)
        return richer._multiply(poorer)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Any:
        raise NotImplementedError

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * self.plain.lift(other).reciprocal()

    def __rtruediv__(self, other: Any) -> Any:
        return self.reciprocal() * other

    def compare(self, relation: str, other: Any) -> Mask:
        """Compare the rounded values; a comparison with NaN is false."""
        left = self.plain
        right = left.lift(other).plain
        return Mask(left.builder, left.builder.fcmp_ordered(relation, left.vector, right.vector))

    def __lt__(self, other: Any) -> Mask:
        return self.compare("<", other)

    def __gt__(self, other: Any) -> Mask:
        return self.compare(">", other)

    def __le__(self, other: Any) -> Mask:
        return self.compare("<=", other)

    def __abs__(self) -> Any:
        return select(self < 0.0, -self, self)


class Plain(Number):
    """Float64 lanes."""

    def __init__(self, builder: ir.IRBuilder, vector: ir.Value) -> None:
        self.builder, self.vector = builder, vector

    @property
    def plain(self) -> Plain:
        """This number."""
        return self

    def lift(self, other: Any) -> Any:
        """Return a Python constant as lanes, and any other number as it is."""
        return other if isinstance(other, Number) else self.of(ir.Constant(VECTOR, [float(other)] * WIDTH))

    def of(self, vector: ir.Value) -> Plain:
        """Wrap another value of the same function."""
        return Plain(self.builder, vector)

    def call(self, name: str, *others: Plain) -> Plain:
        """Apply an LLVM intrinsic lane by lane."""
        vectors = [number.vector for number in (self, *others)]
        signature = ir.FunctionType(VECTOR, [VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
        return self.of(self.builder.call(function, vectors))

    def strictly(self, operation: str, other: Plain) -> Plain:
        """Apply one operation with exactly one rounding, which is never fused with its neighbours."""
        return self.of(getattr(self.builder, operation)(self.vector, other.vector))

    def on_bits(self, operation: str, operand: int | Plain) -> Plain:
        """Apply an integer operation to the bit pattern."""
        builder = self.builder
        if isinstance(operand, Plain):
            right = builder.bitcast(operand.vector, INTEGERS)
        else:
            right = ir.Constant(INTEGERS, [operand] * WIDTH)
        bits = getattr(builder, operation)(builder.bitcast(self.vector, INTEGERS), right)
        return self.of(builder.bitcast(bits, VECTOR))

    def _add(self, other: Plain) -> Plain:
        return self.of(self.builder.fadd(self.vector, other.vector, flags=_FUSE))

    def _multiply(self, other: Plain) -> Plain:
        return self.of(self.builder.fmul(self.vector, other.vector, flags=_FUSE))

    def __neg__(self) -> Plain:
        return self.of(self.builder.fneg(self.vector, flags=_FUSE))

    def __abs__(self) -> Plain:
        return self.call("fabs")

    def reciprocal(self) -> Plain:
        """Return one over this number."""
        return self.lift(1.0).strictly("fdiv", self)

    def sqrt(self) -> Plain:
        """Return the square root."""
        return self.call("sqrt")


class Wide(Number):
    """Double-double lanes: the unevaluated sum of a float64 and its rounding error."""

    rank = 1

    def __init__(self, high: Plain, low: Plain) -> None:
        self.high, self.low = high, low

    @property
    def plain(self) -> Plain:
        """The value, rounded to float64."""
        return self.high

    def _add(self, other: Plain | Wide) -> Wide:
        a, b = self.high, other.plain
        total = a.strictly("fadd", b)
        b_seen = total.strictly("fsub", a)
        a_seen = total.strictly("fsub", b_seen)
        error = a.strictly("fsub", a_seen).strictly("fadd", b.strictly("fsub", b_seen))
        error = error + (self.low + other.low if isinstance(other, Wide) else self.low)
        high = total.strictly("fadd", error)
        return Wide(high, error.strictly("fsub", high.strictly("fsub", total)))

    def _multiply(self, other: Plain | Wide) -> Wide:
        product = self.high.strictly("fmul", other.plain)
        error = self.high.call("fma", other.plain, -product) + self.low * other.plain
        return Wide(product, error + self.high * other.low if isinstance(other, Wide) else error)

    def __neg__(self) -> Wide:
        return Wide(-self.high, -self.low)

    def reciprocal(self) -> Wide:
        """Return one over this number, by a Newton step from the float64 result."""
        guess = self.high.reciprocal()
        return Wide(guess, guess * (1.0 - self * guess).high)

    def sqrt(self) -> Wide:
        """Return the square root, by a Newton step from the float64 result."""
        guess = self.high.sqrt()
        return Wide(guess, (self - Wide(guess, guess.lift(0.0)) * guess).high / (2.0 * guess))


class Dual(Number):
    """A `Plain` or `Wide` value with its derivative in one direction."""

    rank = 2

    def __init__(self, value: Any, tangent: Any) -> None:
        self.value, self.tangent = value, tangent

    @property
    def plain(self) -> Plain:
        """The value, rounded to float64."""
        return self.value.plain

    def _add(self, other: Number) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.tangent + other.tangent)
        return Dual(self.value + other, self.tangent)

    def _multiply(self, other: Number) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.tangent * other.value + self.value * other.tangent)
        return Dual(self.value * other, self.tangent * other)

    def __neg__(self) -> Dual:
        return Dual(-self.value, -self.tangent)

    def reciprocal(self) -> Dual:
        """Return one over this number."""
        inverse = self.value.reciprocal()
        return Dual(inverse, -(self.tangent * inverse) * inverse)

    def sqrt(self) -> Dual:
        """Return the square root."""
        root = self.value.sqrt()
        return Dual(root, self.tangent / (2.0 * root))


@dataclass(frozen=True)
class Kind:
    """Which parts a number has, and so how it is laid out in memory."""

    wide: bool = False
    dual: bool = False

    @classmethod
    def of(cls, *numbers: Any) -> Kind:
        """Return the poorest kind that holds all the numbers."""
        duals = [number for number in numbers if isinstance(number, Dual)]
        parts = [*numbers, *(number.value for number in duals), *(number.tangent for number in duals)]
        return cls(any(isinstance(part, Wide) for part in parts), bool(duals))

    @property
    def size(self) -> int:
        """The number of float64 vectors."""
        return (1 + self.wide) * (1 + self.dual)

    def split(self, number: Any) -> list[Plain]:
        """Return the vectors of a number, with zeros for the parts that it lacks."""
        zero = number.plain.lift(0.0)
        if self.dual:
            halves = (number.value, number.tangent) if isinstance(number, Dual) else (number, zero)
            return [part for half in halves for part in Kind(self.wide).split(half)]
        if self.wide:
            return [number.high, number.low] if isinstance(number, Wide) else [number, zero]
        return [number]

    def join(self, parts: Iterator[Plain]) -> Any:
        """Build a number from the next vectors; the inverse of `split`."""
        if self.dual:
            return Dual(Kind(self.wide).join(parts), Kind(self.wide).join(parts))
        return Wide(next(parts), next(parts)) if self.wide else next(parts)


def select(mask: Mask, when_true: Any, when_false: Any) -> Any:
    """Choose between two numbers in each lane."""
    anchor = Plain(mask.builder, ir.Constant(VECTOR, None))
    first, second = anchor.lift(when_true), anchor.lift(when_false)
    kind = Kind.of(first, second)
    pairs = zip(kind.split(first), kind.split(second), strict=True)
    return kind.join(anchor.of(mask.builder.select(mask.bits, a.vector, b.vector)) for a, b in pairs)
