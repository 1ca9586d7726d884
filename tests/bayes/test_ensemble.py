import numpy as np
import pytest

from gpytorch_sde import InputError
from gpytorch_sde.bayes.ensemble import Ensemble, quantiles


@pytest.fixture
def mixed():
    """White noise, an Ornstein-Uhlenbeck process, a CARMA(3, 2) and a CARMA(4, 3)."""
    parameters = np.ones((4, 8))
    parameters[1, :2] = 2.0, 0.5
    parameters[2, :6] = 3.0, 2.0, 0.3, 0.1, 1.5, 0.7
    parameters[3] = 0.5, 1.0, 4.0, 2.0, 0.2, 3.0, 0.6, 0.4
    return Ensemble([[0, 0], [1, 0], [3, 2], [4, 3]], parameters, [1.0, 0.0, 0.5, 0.0], [1, 2, 3, 4])


def test_mean_of_first_order_models_has_the_closed_form():
    ensemble = Ensemble([[1, 0], [1, 0], [0, 0]], [[2, 0.5], [1, 3], [0, 1]], [0.1, 0, 1], [2, 1, 1])
    x = np.array([[0.0, 0.3], [-1.0, 7.0]])
    w = 2 * np.pi * x
    np.testing.assert_allclose(ensemble.psd(x), 0.5 * 4 / (0.25 + w**2) + 0.25 * 12 / (9 + w**2))
    covariance = np.exp(-0.5 * np.abs(x)) + 0.25 * np.exp(-3 * np.abs(x))
    np.testing.assert_allclose(ensemble.autocovariance(x), covariance)
    np.testing.assert_allclose(ensemble.autocovariance(x, noise=True), covariance + 0.3 * (x == 0))
    assert ensemble.order_probabilities() == {(0, 0): 0.25, (1, 0): 0.75}


def test_psd_integrates_to_the_variance(mixed):
    f = np.geomspace(1e-7, 1e7, 20000)
    assert np.trapezoid(mixed.psd(f), f) == pytest.approx((2 * 2 + 3 * 3 + 4 * 0.5) / 10, rel=1e-5)


def test_rescaling_changes_only_the_units(mixed):
    scaled, f = mixed.rescaled(60.0, 1e-3), np.linspace(0, 2, 30)
    np.testing.assert_allclose(scaled.psd(f / 60), 60e-6 * mixed.psd(f))
    np.testing.assert_allclose(scaled.autocovariance(60 * f, True), 1e-6 * mixed.autocovariance(f, True))
    np.testing.assert_allclose(scaled.ar_roots(), mixed.ar_roots() / 60)
    np.testing.assert_allclose(scaled.ma_roots(), mixed.ma_roots() / 60)


def test_interval_holds_the_central_models():
    variances = np.arange(1.0, 1002.0)
    ensemble = Ensemble(
        [[1, 0]] * 1001, np.column_stack([variances, np.ones(1001)]), 0 * variances, [1] * 1001
    )
    f = np.linspace(0, 1, 5000)
    unit = 4 / (1 + (2 * np.pi * f) ** 2)
    np.testing.assert_allclose(ensemble.psd_interval(f, 0.8), [101 * unit, 901 * unit])


def test_weighted_quantiles_equal_numpys(rng):
    values, weights, levels = rng.standard_normal((50, 3)), rng.random(50), [0.05, 0.5, 0.95]
    expected = np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(quantiles(values, weights, levels), expected)


def test_shapes_follow_the_argument(mixed):
    assert mixed.psd(0.1).shape == ()
    assert mixed.psd([]).shape == mixed.psd_interval([])[0].shape == (0,)


def test_bad_arguments_are_named(mixed):
    with pytest.raises(InputError, match="level"):
        mixed.psd_interval([0.1], 90)
    with pytest.raises(InputError, match="frequencies"):
        mixed.psd([np.nan])
