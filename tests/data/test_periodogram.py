import numpy as np
import pytest

from gpytorch_sde.data.periodogram import periodogram, strongest_peaks


@pytest.mark.parametrize("max_frequency", [0.001, 3.0, 1500.0])
def test_periodogram_equals_the_direct_sum(rng, max_frequency):
    t, y = 1e4 + np.sort(rng.uniform(0, 100, 200)), rng.standard_normal(200)
    f, power = periodogram(t, y, max_frequency)
    assert max_frequency - 0.0021 < f[-1] <= max_frequency
    some = rng.integers(len(f), size=300)
    direct = np.abs(np.exp(-2j * np.pi * f[some, None] * (t - t[0])) @ y) ** 2 / (y @ y)
    np.testing.assert_allclose(power[some], direct, atol=1e-4)


def test_strongest_peaks_are_the_sines_in_order_of_amplitude(rng):
    t = np.sort(rng.uniform(0, 100, 500))
    f, power = strongest_peaks(t, np.sin(2 * np.pi * 0.3141 * t) + 2 * np.cos(2 * np.pi * 7.777 * t), 10, 2)
    np.testing.assert_allclose(f, [7.777, 0.3141], atol=1e-3)
    np.testing.assert_allclose(power, [200, 50], rtol=0.3)


def test_values_of_zero_have_no_peaks():
    assert strongest_peaks(np.arange(10.0), np.zeros(10), 0.5, 3)[0].size == 0
