import numpy as np
from scipy import signal

from gpytorch_sde.plotting.periodogram import lomb_scargle
from gpytorch_sde.plotting.thinning import COLUMNS, thin_line, visible_points


def test_it_equals_scipys_lomb_scargle(rng):
    t, y = rng.uniform(50, 150, 120), rng.normal(size=120)
    f, power = lomb_scargle(t, y, 3.0)
    expected = 2 * np.ptp(t) / 119 * signal.lombscargle(t, y, 2 * np.pi * f)
    np.testing.assert_allclose(power, expected, atol=1e-3 * expected.mean())
    assert 2.99 < f[-1] <= 3.0


def test_white_noise_on_a_grid_lies_at_the_one_sided_level(rng):
    y = rng.normal(size=4001)
    _, power = lomb_scargle(0.25 * np.arange(4001), y - y.mean(), 2.0)
    assert abs(power.mean() / (2 * 0.25 * y.var()) - 1) < 0.01
    assert power.max() < 20 * power.mean()


def test_thinning_keeps_the_extremes(rng):
    x, y = np.arange(300_000.0), rng.normal(size=300_000)
    y[[777, 200_001]] = 9, -8
    kept = visible_points(x, y)
    assert {777, 200_001} <= set(kept)
    assert len(kept) < len(x) / 4
    _, line = thin_line(x, y)
    assert (len(line), line.max(), line.min()) == (2 * COLUMNS, 9, -8)
