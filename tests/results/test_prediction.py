"""Intervals of predictions, against dense algebra and the textbook."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import gpytorch_sde as sde
from gpytorch_sde.results.mixture import mixture_quantiles
from tests.support.instruments import PERIOD, arguments, campaign, centre_of, design, labels, least_squares


def quantile(means, deviations, level):
    return brentq(lambda x: stats.norm.cdf(x, means, deviations).mean() - level, -1e4, 1e4, xtol=1e-12)


def test_quantiles_of_mixtures_with_far_and_sharp_components(rng):
    means, deviations = rng.normal(0, 5, (7, 30)), 10 ** rng.uniform(-4, 1, (7, 30))
    levels = [0.001, 0.3, 0.95]
    expected = [
        [quantile(m, d, level) for m, d in zip(means.T, deviations.T, strict=True)] for level in levels
    ]
    np.testing.assert_allclose(mixture_quantiles(means, deviations, levels), expected, atol=1e-6)


@pytest.mark.parametrize("noise", [False, True])
def test_the_interval_is_that_of_universal_kriging_mixed_over_the_draws(noise):
    table, new = campaign(n=50), campaign(1, 6)
    new["t"] += [0, 0, 0, 100, 200, -300]
    fit = sde.SDEKernelFitter(order=1, selection="bic", mean="linear", periods=[PERIOD]).fit(
        **arguments(table)
    )
    fit.coefficients  # noqa: B018 (makes the draws)
    sample, rows = fit._sample, np.arange(12)
    sample = replace(
        sample,
        ensemble=sample.ensemble.equally_weighted(sample.ensemble.take(rows)),
        alignments=sample.alignments.take(rows),
    )
    fit = replace(fit, sample=sample)

    columns, others = design(table, centre_of(table)), design(new, centre_of(table))
    t, s, means, deviations = table.t.to_numpy(), new.t.to_numpy(), [], []
    for (variance, rate), shared, excess in zip(
        fit.ensemble.parameters, fit.ensemble.white_variance, sample.alignments.excess, strict=True
    ):
        white = dict(zip("abc", shared + excess, strict=True))
        matrix = variance * np.exp(-rate * np.abs(t[:, None] - t)) + np.diag(
            table.site.map(white) + table.yerr**2
        )
        cross = variance * np.exp(-rate * np.abs(s[:, None] - t))
        (weights, doubt), gains = least_squares(matrix, columns, table.y), np.linalg.solve(matrix, cross.T).T
        left = others - gains @ columns
        means.append(left @ weights + gains @ table.y)
        own = variance - (gains * cross).sum(axis=1) + (left @ doubt * left).sum(axis=1)
        deviations.append(np.sqrt(own + noise * (new.site.map(white) + new.yerr**2)))
    pairs = list(zip(np.transpose(means), np.transpose(deviations), strict=True))
    expected = [[quantile(*pair, level) for pair in pairs] for level in (0.1, 0.9)]
    found = fit.predict_interval(new.t, 0.8, noise, yerr=new.yerr if noise else None, **labels(new))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("noise", [False, True])
def test_an_extrapolated_line_in_white_noise_has_students_interval(rng, noise):
    t, new = np.sort(rng.uniform(0, 50, 12)), np.array([25.0, 80.0, 300.0])
    y = rng.normal(2 + 0.3 * t, 0.5)
    fit, line = sde.SDEKernelFitter(order=0, mean="linear").fit(t, y), np.polyfit(t, y, 1)
    leverage = noise + 1 / 12 + (new - t.mean()) ** 2 / (12 * t.var())
    reach = stats.t.ppf(0.95, 10) * np.std(y - np.polyval(line, t), ddof=2) * np.sqrt(leverage)
    lower, upper = fit.predict_interval(new, noise=noise)
    np.testing.assert_allclose((upper + lower) / 2, np.polyval(line, new))
    np.testing.assert_allclose((upper - lower) / 2, reach, rtol=0.04)
    assert not fit.predict(new)[1].any()


@pytest.mark.parametrize(("count", "mean"), [(10, "constant"), (30, "linear")])
def test_forecasts_of_red_noise_hold_the_truth_more_often_than_the_chosen_model_says(count, mean):
    rng, held, plain = np.random.default_rng(count), [], []
    fitter = sde.SDEKernelFitter(order=1, noise=False, mean=mean)
    for timescale in np.geomspace(1, 10, 12):
        t = np.append(np.sort(rng.uniform(0, count, count)), count * np.linspace(1.1, 3, 25))
        signal = np.linalg.cholesky(np.exp(-np.abs(t[:, None] - t) / timescale)) @ rng.standard_normal(len(t))
        fit = fitter.fit(t[:count], rng.normal(signal[:count], 0.1), 0.1)
        (lower, upper), (centre, deviation) = fit.predict_interval(t[count:]), fit.predict(t[count:])
        held += list((lower < signal[count:]) & (signal[count:] < upper))
        plain += list(np.abs(signal[count:] - centre) < 1.645 * deviation)
    assert 0.78 < np.mean(held) < 0.98
    assert np.mean(held) > np.mean(plain) + 0.05


def test_shapes_and_bad_arguments(rng):
    fit = sde.SDEKernelFitter(order=1, selection="bic").fit(np.arange(40.0), rng.normal(size=40).cumsum())
    assert np.shape(fit.predict_interval(np.zeros((2, 3)))) == (2, 2, 3)
    assert np.shape(fit.predict_interval(3.5)) == (2,)
    assert np.shape(fit.predict_interval([])) == (2, 0)
    for options, cause in (
        ({"level": 90}, "between 0 and 1"),
        ({"yerr": 0.1}, "noise=True"),
        ({"noise": True, "yerr": -1.0}, "standard deviation"),
        ({"group": "a"}, "no groups"),
        ({"covariates": [1.0]}, "no covariates"),
    ):
        with pytest.raises(sde.InputError, match=cause):
            fit.predict_interval([1.0], **options)
