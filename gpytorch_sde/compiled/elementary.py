"""Elementary functions on plain lanes, as branch-free polynomials that are good to a few roundings."""

from math import factorial, log, pi

import numpy as np

from gpytorch_sde.compiled.internals.lanes import Lanes, formula, larger, select
from gpytorch_sde.compiled.internals.linking import inlined

ROUNDING = 2.0**-53
"""The relative error of one operation."""

# Adding this rounds to an integer, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# The constants, and what float64 loses of them.
_LN2, _LN2_REST = log(2.0), 2.3190468138462996e-17
_PI, _PI_REST = pi, 1.2246467991473532e-16
# Smaller exponentials count as zero, so that no product of them is subnormal, which is slow.
_LEAST_EXPONENT = -150.0
# Beyond this phase float64 holds no digit of the sine.
_LARGEST_PHASE = 1e15
_CHIRP = np.sqrt(2.0) * np.sin(np.arange(1.0, 1025.0) ** 2)


@inlined
def white_noise(index: int) -> float:
    """Return a number of a fixed sequence of unit variance that is as good as white."""
    return _CHIRP[index % len(_CHIRP)]


def polynomial(x: Lanes, coefficients: list[float]) -> Lanes:
    """Return the sum of ``coefficients[k] * x**k``, in two interleaved chains that halve the latency."""
    square = x * x
    halves = []
    for chain in (coefficients[0::2], coefficients[1::2]):
        total = chain[-1]
        for coefficient in chain[-2::-1]:
            total = square * total + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def _nearest(x: Lanes, unit: float, rest: float) -> tuple[Lanes, Lanes]:
    """Write x as k * (unit + rest) + remainder; return k in the lowest bits, and the remainder."""
    shifted = x * (1.0 / unit) + _ROUNDER
    multiple = shifted - _ROUNDER
    return shifted, x - multiple * unit - multiple * rest


@formula
def exp_and_expm1(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return exp(x) and exp(x) - 1, for x <= 0."""
    shifted, remainder = _nearest(larger(x, _LEAST_EXPONENT), _LN2, _LN2_REST)
    power = select(x < _LEAST_EXPONENT, 0.0, shifted.on_bits("add", 1023).on_bits("shl", 52))
    excess = remainder * polynomial(remainder, [1.0 / factorial(k) for k in range(1, 14)])
    return power * excess + power, power * excess + (power - 1.0)


@formula
def sin_and_cos(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return sin(x) and cos(x), for x >= 0."""
    shifted, angle = _nearest(select(x > _LARGEST_PHASE, _LARGEST_PHASE, x), _PI, _PI_REST)
    square, sign = angle * angle, shifted.on_bits("shl", 63)
    sine = angle * polynomial(square, [(-1) ** k / factorial(2 * k + 1) for k in range(11)])
    cosine = polynomial(square, [(-1) ** k / factorial(2 * k) for k in range(11)])
    return sine.on_bits("xor", sign), cosine.on_bits("xor", sign)


@formula
def mantissa_and_exponent(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return m in [1, 2) and the integer e of x = m * 2**e, for a positive normal x."""
    mantissa = x.on_bits("and_", 2**52 - 1).on_bits("or_", x.lift(1.0))
    exponent = x.on_bits("lshr", 52).on_bits("or_", x.lift(2.0**52)) - (2.0**52 + 1023.0)
    return mantissa, exponent
