import sys

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import LogNormal, Normal, Poisson, Uniform

import gpytorch_sde as sde
from gpytorch_sde.errors import FitWarning, MissingExtraError
from tests.support.records import base_input

arviz = pytest.importorskip("arviz")
pytest.importorskip("pyro")


@pytest.fixture(scope="module")
def fit():
    t, y, yerr = (values[:60] for values in base_input())
    return sde.SDEKernelFitter(order=(1, 0), noise=False, mean="zero", selection="bic").fit(
        t, 5 * y, 5 * yerr
    )


def test_draws_under_user_priors_equal_quadrature_and_leave_global_state_alone(fit):
    state = torch.get_rng_state()
    priors = {"variance": LogNormal(3.5, 0.4), "frequency": Uniform(0.002, 0.012)}
    data = fit.sample_posterior(priors, draws=250, warmup=100)
    assert torch.equal(state, torch.get_rng_state())

    variances, frequencies = np.linspace(4, 90, 40), np.linspace(0.002, 0.012, 41)[:-1] + 0.000125
    lags = np.abs(fit.t[:, None] - fit.t)

    def log_posterior(variance, frequency):
        matrix = variance * np.exp(-2 * np.pi * frequency * lags) + np.diag(fit.yerr**2)
        log_prior = stats.lognorm.logpdf(variance, 0.4, scale=np.exp(3.5))
        return log_prior - 0.5 * (fit.y @ np.linalg.solve(matrix, fit.y) + np.linalg.slogdet(matrix)[1])

    weights = special.softmax([[log_posterior(v, f) for f in frequencies] for v in variances])
    for name, grid, marginal in (
        ("variance", variances, weights.sum(1)),
        ("frequency", frequencies, weights.sum(0)),
    ):
        mean = marginal @ grid
        deviation = np.sqrt(marginal @ (grid - mean) ** 2)
        assert abs(data.posterior[name].mean() - mean) < 0.3 * deviation
        assert float(data.posterior[name].std()) == pytest.approx(deviation, rel=0.25)
    np.testing.assert_allclose(data.posterior.timescale, 1 / (2 * np.pi * data.posterior.frequency.values))
    assert arviz.summary(data).r_hat.max() < 1.05
    assert data.posterior.attrs["min_ess"] > 50


@pytest.mark.filterwarnings("ignore:The chains cannot be trusted")
def test_narrow_line_on_a_trend_is_sampled_in_the_callers_units(rng):
    t = 86400 * np.sort(rng.uniform(0, 1000, 100))
    y = 1e-9 * (7 + 2e-8 * t + np.sin(2 * np.pi * t / 1e6) + 0.2 * rng.standard_normal(100))
    fit = sde.SDEKernelFitter(order=(2, 0), mean="linear").fit(t, y)
    posterior = fit.sample_posterior(draws=60, warmup=60, chains=1).posterior
    truths = {
        "frequency": 1e-6,
        "slope": 2e-17,
        "noise_variance": 4e-20,
        "mean": 1e-9 * (7 + 1e-8 * (t[0] + t[-1])),
    }
    for name, truth in truths.items():
        assert abs(posterior[name].mean() - truth) < 4 * posterior[name].std() < truth


def test_short_chains_warn_and_repeat_with_their_seed(fit):
    runs = []
    for seed in (1, 1, 2):
        with pytest.warns(FitWarning, match="R-hat"):
            runs.append(fit.sample_posterior(draws=5, warmup=0, seed=seed).posterior.variance.values)
    np.testing.assert_array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"quality": Normal(0, 1)}}, "keys among"),
        ({"priors": {"variance": 3.0}}, "distribution"),
        ({"priors": {"variance": Poisson(3.0)}}, "continuous"),
        ({"priors": {"variance": Uniform(-1, 1)}}, "positive"),
        ({"priors": {"frequency": LogNormal(torch.zeros(3), 1)}}, "entries"),
        ({"draws": 0}, "draws"),
    ],
)
def test_bad_arguments_are_named(fit, arguments, message):
    with pytest.raises(sde.InputError, match=message):
        fit.sample_posterior(**arguments)


def test_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro.infer", None)
    with pytest.raises(MissingExtraError, match="sampling"):
        fit.sample_posterior()
