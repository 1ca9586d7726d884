"""Conversions between the roots, the factors and the coefficients of a real monic polynomial.

Factors are in the layout of :class:`~gpytorch_sde.algebra.structure.Atom`: the values of omega, then the
damping ratios. Coefficients are a_1..a_p of ``s^p + a_p s^(p-1) + ... + a_1``.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpytorch_sde.errors import InputError

_CONJUGATE_TOLERANCE = 1e-9
_NEGLIGIBLE = 1e-40


def factors_from_roots(roots: ArrayLike) -> NDArray[np.float64]:
    """Group roots into quadratics and, for an odd degree, one linear factor.

    Real roots that are neighbours on a log scale share a quadratic, so that a repeated root stays inside
    one factor. ``s (s + a)`` has no finite damping ratio, so its zero is moved to ``-1e-40 a``.

    Args:
        roots: All d roots, conjugates included, in any order, none with a positive real part.

    Returns:
        The factors, shape [d], the quadratics by rising omega.

    Raises:
        InputError: A root is not finite, lies in the right half-plane or lacks its conjugate.
    """
    real, upper = _split(roots)
    if any(root.real > 0 for root in (*real, *upper)):
        raise InputError(f"Roots must not have a positive real part; got {np.asarray(roots).tolist()}.")
    # Plain floats: a fit converts thousands of starts, and NumPy is slow on so few numbers.
    rates = sorted(map(abs, real))
    linear = [rates.pop(_loneliest(rates))] if len(rates) % 2 else []
    quadratics = [(abs(root), abs(root.real)) for root in upper]
    for slow, fast in zip(rates[::2], rates[1::2], strict=True):
        slow = slow or _NEGLIGIBLE * fast
        quadratics.append((fast if slow == fast else math.sqrt(slow) * math.sqrt(fast), (slow + fast) / 2))
    quadratics.sort(key=lambda quadratic: quadratic[0])
    zetas = [decay / omega if omega else 1.0 for omega, decay in quadratics]
    return np.array([omega for omega, _ in quadratics] + linear + zetas, dtype=np.float64)


def roots_from_factors(factors: ArrayLike) -> NDArray[np.complex128]:
    """Return the roots of factors of shape [..., d], as complex numbers of shape [..., d].

    The two roots of each quadratic are adjacent, the one with the positive imaginary part (or the slower
    real one) first. The root of the linear factor is last.
    """
    factors = np.asarray(factors, dtype=np.float64)
    degree = factors.shape[-1]
    pairs = degree // 2
    omega, zeta = factors[..., :pairs], factors[..., degree - pairs :]
    split = np.sqrt(np.abs(1 - zeta)) * np.sqrt(1 + zeta)
    ringing = omega * (-zeta + 1j * split)
    # The slow real root comes from the product of the two, since zeta - split cancels.
    slow, fast = -omega / (zeta + split), -omega * (zeta + split)
    roots = np.empty(factors.shape, dtype=np.complex128)
    roots[..., 0 : 2 * pairs : 2] = np.where(zeta < 1, ringing, slow)
    roots[..., 1 : 2 * pairs : 2] = np.where(zeta < 1, ringing.conj(), fast)
    roots[..., 2 * pairs :] = -factors[..., pairs : degree - pairs]
    return roots


def coefficients_from_roots(roots: ArrayLike) -> NDArray[np.float64]:
    """Return a_1..a_p, shape [p], of the polynomial with these p roots (conjugates included)."""
    real, upper = _split(roots)
    rising = np.ones(1)
    for lone in real:
        rising = np.convolve(rising, [-lone, 1.0])
    for root in upper:
        rising = np.convolve(rising, [root.real**2 + root.imag**2, -2 * root.real, 1.0])
    return rising[:-1]


def roots_from_coefficients(coefficients: ArrayLike) -> NDArray[np.complex128]:
    """Return the p roots of the polynomial with coefficients a_1..a_p, by rising modulus.

    A root of multiplicity m moves by about ``1e-16 ** (1 / m)``, as it does when the coefficients are
    rounded; the polynomial that the roots describe is accurate all the same.
    """
    rising = _vector(coefficients, np.float64, "Coefficients")
    degree = len(rising)
    # A power of two near the roots' geometric mean frees the eigenvalue problem of the unit of time.
    exponent = round(np.log2(abs(rising[0])) / degree) if degree and rising[0] else 0
    scaled = np.ldexp(rising, -exponent * np.arange(degree, 0, -1))
    roots = np.roots(np.append(scaled, 1.0)[::-1]).astype(np.complex128) * 2.0**exponent
    return roots[np.lexsort((-roots.imag, np.abs(roots)))]


def polished(factors: ArrayLike, coefficients: ArrayLike) -> NDArray[np.float64]:
    """Refine positive factors until they multiply out to these coefficients to rounding.

    An eigenvalue has an error relative to its modulus, which leaves few digits in a small damping ratio.
    Gauss-Newton steps on logarithms restore them, and are kept only while they help.
    """
    best, target = np.asarray(factors, dtype=np.float64), np.asarray(coefficients, dtype=np.float64)

    def miss(trial: NDArray[np.float64]) -> NDArray[np.float64]:
        return coefficients_from_roots(roots_from_factors(trial)) / target - 1

    for _ in range(3 if len(best) else 0):
        now = miss(best)
        slopes = np.transpose([miss(best * (1 + 1e-7 * unit)) - now for unit in np.eye(len(best))]) / 1e-7
        trial = best * np.exp(-np.linalg.lstsq(slopes, now, rcond=1e-6)[0].clip(-1, 1))
        if not np.abs(miss(trial)).max() < np.abs(now).max():
            break
        best = trial
    return best


def as_roots(roots: ArrayLike) -> NDArray[np.complex128]:
    """Return a flat list of finite roots as a complex array, or raise an `InputError`."""
    return _vector(roots, np.complex128, "Roots")


def _vector(values: ArrayLike, dtype: type, name: str) -> NDArray:
    try:
        array: NDArray = np.atleast_1d(np.asarray(values)).astype(dtype, casting="same_kind")
    except (TypeError, ValueError) as error:
        kind = "real numbers" if dtype is np.float64 else "numbers"
        raise InputError(f"{name} must be a list of {kind}; got {values!r}.") from error
    if array.ndim != 1:
        raise InputError(f"{name} must be a flat list; got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite; got {array.tolist()}.")
    return array


def _split(roots: ArrayLike) -> tuple[list[float], list[complex]]:
    """Return the real roots, and one root of each conjugate pair."""
    left = as_roots(roots).tolist()
    left.sort(key=lambda root: abs(root.imag))
    real, upper = [], []
    while left:
        root = left.pop()
        slack = _CONJUGATE_TOLERANCE * abs(root)
        misses = [abs(other - root.conjugate()) for other in left]
        if root.imag and misses and min(misses) <= slack:
            partner = left.pop(misses.index(min(misses)))
            upper.append(complex(root.real + partner.real, abs(root.imag - partner.imag)) / 2)
        elif abs(root.imag) <= slack:
            real.append(root.real)
        else:
            raise InputError(f"The root {root} lacks its conjugate. List both roots of each complex pair.")
    return real, upper


def _loneliest(rates: list[float]) -> int:
    """Return which of an odd number of sorted rates to leave out, so that the rest pair up most closely."""
    gaps = [math.log(max(fast, 1e-300)) - math.log(max(slow, 1e-300)) for slow, fast in pairwise(rates)]
    choices = range(0, len(rates), 2)
    return min(choices, key=lambda lone: sum(gaps[0:lone:2]) + sum(gaps[lone + 1 :: 2]))
