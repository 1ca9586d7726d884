import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy import linalg

from gpytorch_sde import InputError, SDEKernelFitter
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.options import MAX_GRID
from tests.support.fits import covariance, observed, series
from tests.support.records import base_input

T_NEW = np.array([50.5, -30.0, 3.0, 3.0, 400.0, 17.25])
VARIANTS = {
    "evidence": ({}, 0.05),
    "no error bars": ({"selection": "bic"}, None),
    "zero mean": ({"selection": "bic", "mean": "zero", "noise": False}, np.linspace(0.1, 0.2, 120)),
    "trend": ({"selection": "bic", "mean": "linear"}, 0.05),
    "moving average": ({"selection": "bic", "detrend": 40}, None),
    "white": ({"selection": "bic", "order": (0, 0)}, 0.05),
}


@pytest.fixture(scope="module", params=VARIANTS)
def fit(request):
    options, yerr = VARIANTS[request.param]
    t, y = series(n=120)
    y[5] = np.nan
    return SDEKernelFitter(max_order=2, ma=False, **options).fit(t[::-1], 0.3 + y[::-1], yerr)


def test_predictions_equal_dense(fit):
    t, y, matrix = observed(fit)
    cross = covariance(fit, T_NEW, t)
    mean, deviation = fit.predict(T_NEW.reshape(2, 3))
    assert mean.ravel() == pytest.approx(fit.mean(T_NEW) + cross @ np.linalg.solve(matrix, y))
    assert deviation.ravel() ** 2 == pytest.approx(
        fit.variance - np.diag(cross @ np.linalg.solve(matrix, cross.T))
    )
    assert fit.predict(3.0)[0] == pytest.approx(mean[0, 2])
    assert fit.predict([])[0].shape == (0,)


def test_the_derivative_is_that_of_the_prediction(fit):
    slope, deviation = fit.predict(T_NEW, derivative=1)
    assert slope == pytest.approx(
        (fit.predict(T_NEW + 1e-5)[0] - fit.predict(T_NEW - 1e-5)[0]) / 2e-5, abs=1e-6
    )
    if fit.order[0]:
        # Far from the data, the slope of an oscillator has the variance omega^2 times its own.
        assert deviation[4] == pytest.approx(abs(fit.ar_roots[0]) * fit.variance**0.5, rel=1e-3)
        with pytest.raises(InputError, match="too rough"):
            fit.predict(T_NEW, derivative=2)


def test_residuals_equal_dense(fit):
    _, y, matrix = observed(fit)
    expected = linalg.solve_triangular(np.linalg.cholesky(matrix[::-1, ::-1]), y[::-1], lower=True)
    assert fit.residuals()[fit.used] == pytest.approx(expected[::-1], abs=1e-8)


def test_the_gp_is_the_same_model(fit):
    model, likelihood = fit.to_gp()
    with torch.no_grad():
        posterior = model(torch.tensor(T_NEW))
    mean, deviation = fit.predict(T_NEW)
    assert posterior.mean.numpy() == pytest.approx(mean, abs=1e-9)
    assert posterior.stddev.numpy() == pytest.approx(deviation, abs=1e-9)
    model.train()
    score = gpytorch.ExactMarginalLogLikelihood(likelihood, model)(
        model(*model.train_inputs), model.train_targets
    )
    assert score.item() * fit.n == pytest.approx(fit.log_likelihood, rel=1e-9)


def test_the_gp_has_no_floor_in_small_units():
    t, y, yerr = base_input()
    fit = SDEKernelFitter(order=1, selection="bic").fit(t + 2459000, 1e-12 * y, 1e-12 * yerr)
    posterior = fit.to_gp()[0](torch.tensor(fit.t[:9]))
    assert posterior.stddev.detach().numpy() == pytest.approx(fit.predict(fit.t[:9])[1], rel=1e-7, abs=0)


def test_copies_predict_the_same(fit):
    expected = fit.predict(T_NEW), fit.psd_interval([0.1, 0.3])
    for twin in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert np.array_equal(twin.predict(T_NEW), expected[0])
        assert np.array_equal(twin.psd_interval([0.1, 0.3]), expected[1])
    model, other = fit.to_gp()[0], fit.to_gp()[0]
    for parameter in other.parameters():
        parameter.data += 0.3
    other.load_state_dict(model.state_dict())
    for twin in (other, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(torch.tensor(T_NEW)).mean, model(torch.tensor(T_NEW)).mean)


def test_the_spectrum_integrates_to_the_variance(fit):
    f = np.geomspace(1e-6, 1e3, 20_000)
    assert np.trapezoid(fit.psd(f), f) == pytest.approx(fit.autocovariance(0), rel=2e-3)
    white = fit.autocovariance([0, 1], noise=True) - fit.autocovariance([0, 1])
    assert white == pytest.approx([fit.noise_variance, 0], rel=0.3)


def test_a_fit_is_untouched_by_later_changes():
    t, y, yerr = base_input()
    fitter = SDEKernelFitter(order=1, selection="bic")
    expected, fit = fitter.fit(t, y, yerr).predict(T_NEW), fitter.fit(t, y, yerr)
    t += 5
    y *= 2
    for parameter in fit.kernel.parameters():
        parameter.data += 1
    assert np.array_equal(fit.predict(T_NEW), expected)


@pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.FitWarning")
@pytest.mark.parametrize("p", range(9))
def test_every_method_works_at_every_order(p):
    t, y = series(n=80)
    fit = SDEKernelFitter(order=(p, p // 3), selection="likelihood", n_starts=8, tolerance=1e-5).fit(t, y)
    f = fit.frequencies
    lower, upper = fit.psd_interval(f)
    assert fit.order == (p, p // 3)
    assert fit.kernel.psd(torch.tensor(f)).detach().numpy() == pytest.approx(fit.psd(f), rel=1e-6)
    assert np.mean((lower <= fit.psd(f)) & (fit.psd(f) <= upper)) > 0.8
    assert fit.orders.query("chosen")["log_likelihood"].item() == pytest.approx(fit.log_likelihood, abs=2e-3)
    assert fit.peaks["probability"].between(0, 1).all()
    assert (fit.timescales["timescale"] > 0).all()
    assert np.isfinite(
        [*fit.predict(t), fit.residuals(), fit.simulate(t), fit.diagnostics().leave_one_out]
    ).all()
    assert f"{fit.log_likelihood:.2f}" in repr(fit)


def test_simulations_have_the_fitted_moments():
    fit = SDEKernelFitter(order=1, selection="bic").fit(*series([-0.5], noise=0.5))
    t = np.arange(400_000.0)[::-1]
    draw = fit.simulate(t, seed=1) - fit.mean(t)
    assert np.array_equal(fit.simulate(t[:9], seed=1), fit.simulate(t[:9], seed=1))
    moments = [np.mean(draw**2), np.mean(draw[1:] * draw[:-1])]
    assert moments == pytest.approx(fit.autocovariance([0, 1], noise=True), abs=0.015)


def test_the_laplace_band_covers_the_truth():
    rng, f, covered = np.random.default_rng(0), np.array([0.01, 0.03, 0.1]), []
    truth = 80 / (1 + (40 * np.pi * f) ** 2)
    for seed in rng.choice(1000, 60, replace=False):
        lower, upper = SDEKernelFitter(order=1, selection="bic").fit(*base_input(seed)[:2]).psd_interval(f)
        covered.append((lower < truth) & (truth < upper))
    assert np.mean(covered, axis=0) == pytest.approx([0.9] * 3, abs=0.09)


@pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.FitWarning")
def test_the_lines_of_an_overfitted_model_are_improbable(rng):
    t = np.cumsum(rng.exponential(size=200))
    fit = SDEKernelFitter(max_order=4, selection="likelihood").fit(t, rng.standard_normal(200))
    assert len(fit.peaks)
    assert fit.peaks["probability"].max() < 0.5


def test_units_stay_text_in_a_notebook():
    data = Inputs(*base_input(), time_unit="<b>d", value_unit="mag")
    html = SDEKernelFitter(order=1, selection="bic").fit(data)._repr_html_()
    assert "&lt;b&gt;d" in html
    assert "<b>" not in html


def test_bad_grids_are_refused(fit):
    for method in (fit.psd, fit.psd_interval, fit.autocovariance, fit.predict, fit.simulate):
        with pytest.raises(InputError, match="limit"):
            method(np.broadcast_to(1.0, MAX_GRID + 1))
        with pytest.raises(InputError, match="NaN"):
            method([1.0, np.nan])


def test_dates_are_no_lags_and_only_real_numbers_are_frequencies():
    t, y, yerr = base_input()
    dates = np.datetime64("2020-01-01") + (86400 * t).astype("timedelta64[s]")
    fit = SDEKernelFitter(order=1, selection="bic").fit(dates, y, yerr)
    assert fit.autocovariance(np.timedelta64(36, "h")) == fit.autocovariance(1.5)
    with pytest.raises(InputError, match="not dates"):
        fit.autocovariance(dates[:2])
    for f in ([1j], np.array([1], "timedelta64[D]"), np.ma.masked_equal([1.0, 2.0], 2.0)):
        with pytest.raises(InputError, match=r"real numbers|NaN"):
            fit.psd(f)
