"""The vector number types and functions, against mpmath and NumPy."""

import mpmath as mp
import numba
import numpy as np
import pytest

from gpytorch_sde.compiled.elementary import exp_and_expm1, mantissa_and_exponent, sin_and_cos
from gpytorch_sde.compiled.internals.lanes import everywhere, sqrt, widened, with_tangent
from gpytorch_sde.compiled.internals.memory import grid_in, take


@numba.njit
def elementary(x, results):
    source, target = grid_in(x, 0, everywhere(0.0), 1), grid_in(results, 0, everywhere(0.0), len(x) // 8)
    for k in range(len(x) // 8):
        target[0, k], target[1, k] = exp_and_expm1(-source[k])
        target[2, k], target[3, k] = sin_and_cos(source[k])
        target[4, k], target[5, k] = mantissa_and_exponent(source[k])


@numba.njit
def wide_and_dual(x, results):
    value = widened(grid_in(x, 0, everywhere(0.0), 1)[0])
    number = with_tangent(value, widened(everywhere(1.0)))
    grid_in(results, 0, number, 1)[0] = sqrt(number * number + 3.0) / (number - 7.0)


def test_elementary_functions(rng):
    x = np.concatenate([10 ** rng.uniform(-20, 2, 400), 10 ** rng.uniform(2, 9, 400)])
    results = np.empty((6, len(x)))
    elementary(x, results)
    np.testing.assert_allclose(results[0], np.exp(-x), rtol=1e-14, atol=1e-64)
    np.testing.assert_allclose(results[1], np.expm1(-x), rtol=1e-15)
    assert (np.abs(results[2:4] - [np.sin(x), np.cos(x)]) < 6e-16 + 2e-16 * x).all()
    np.testing.assert_allclose(results[2, x < 1], np.sin(x[x < 1]), rtol=1e-15)
    np.testing.assert_array_equal(results[4] * 2 ** results[5], x)


def test_wide_numbers_and_their_derivatives_have_thirty_digits(rng):
    x, results = rng.normal(size=8), np.empty((4, 8))
    wide_and_dual(x, results)
    with mp.workdps(60):
        for point, (high, low, slope_high, slope_low) in zip(x, results.T, strict=True):
            value, slope = mp.diffs(lambda s: mp.sqrt(s * s + 3) / (s - 7), mp.mpf(point), 1)
            assert abs(mp.mpf(high) + low - value) < 1e-30
            assert abs(mp.mpf(slope_high) + slope_low - slope) < 1e-30


def test_a_work_array_is_never_overrun():
    @numba.njit
    def carve(work):
        take(work, everywhere(0.0), 4, 4)[15] = 1.0

    carve(np.zeros(8 * 18))
    with pytest.raises(MemoryError):
        carve(np.zeros(8 * 17))
