import numpy as np
import pytest
from scipy.stats import multivariate_normal

from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.algebra.lines import LinedBatch, as_carma
from gpytorch_sde.compiled.carma import Observations, autocovariance, profile, spectrum

BACKGROUNDS = [([], []), ([-0.3], []), ([-0.2 + 1j, -0.2 - 1j, -2.0], [-0.7]), ([-0.1, -3.0], [-1.0])]


def covariance(ar, ma, variance, lags):
    if not len(ar):
        return np.zeros(lags.shape)
    a, b, ar = np.poly(ar), np.atleast_1d(np.poly(ma)), np.array(ar)
    weights = np.polyval(b, ar) * np.polyval(b, -ar) / (np.polyval(np.polyder(a), ar) * np.polyval(a, -ar))
    return variance * (np.exp(np.abs(lags)[..., None] * ar) @ weights).real / weights.sum().real


def mixed_batch(zeta, counts):
    """Each background with each number of harmonics, and a function that gives a row's covariance."""
    rows = [(background, count) for background in BACKGROUNDS for count in counts]
    plain = ModelBatch.of([Model.from_roots(ar, ma, 0.7 * bool(ar), 0.1) for (ar, ma), _ in rows])
    k = np.arange(1.0, max(counts) + 1)
    lines = np.array([np.column_stack([(k <= count) / k**2, 1.3 * k, zeta + 0 * k]) for _, count in rows])

    def of_row(row, lags):
        background, count = rows[row]
        own = (covariance(np.roots([1, 2 * z * w, w**2]), [], v, lags) for v, w, z in lines[row, :count])
        return covariance(*background, 0.7, lags) + sum(own)

    return LinedBatch(plain.orders, plain.parameters, plain.white_variance, lines), of_row


@pytest.mark.parametrize("zeta", [1e-8, 1e-2])
def test_sums_of_any_lengths_share_the_fast_path(rng, zeta):
    (models, of_row), t, y = (
        mixed_batch(zeta, [0, 1, 5]),
        np.sort(rng.uniform(0, 50, 40)),
        rng.normal(size=40),
    )
    dense = [
        multivariate_normal.logpdf(y, cov=of_row(row, t[:, None] - t) + 0.1 * np.eye(40)) for row in range(12)
    ]
    data = Observations(t, y[None], np.zeros(40))
    np.testing.assert_allclose(
        profile(models, data, tolerance=1e-8, exact=False).log_likelihood, dense, rtol=1e-8
    )
    np.testing.assert_allclose(profile(models, data, tolerance=0.0).log_likelihood, dense, rtol=1e-8)


@pytest.mark.parametrize("zeta", [1e-7, 1e-2])
def test_one_carma_model_equals_the_sum(zeta):
    (models, of_row), lags = mixed_batch(zeta, [1, 3, 24]), np.linspace(0, 30, 50)
    merged = as_carma(models)
    assert merged.orders[:, 0].tolist() == (models.orders[:, 0] + 2 * models.counts).tolist()
    np.testing.assert_allclose(
        autocovariance(merged, lags), [of_row(row, lags) for row in range(12)], atol=1e-6
    )

    f = np.geomspace(0.01, 30, 40)
    (variance, omega, _), w = models.lines.T[..., None], 2 * np.pi * f
    lines = 8 * variance * zeta * omega**3 / ((omega**2 - w**2) ** 2 + (2 * zeta * omega * w) ** 2)
    background = spectrum(ModelBatch(models.orders, models.parameters, models.white_variance), f)
    np.testing.assert_allclose(spectrum(merged, f), background + lines.sum(axis=0), rtol=1e-5)
