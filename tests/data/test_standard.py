"""A fit does not depend on origins, units or the order of rows, and bad input is named."""

import numpy as np
import pytest
import torch

from gpytorch_sde import InputError, SDEKernelFitter
from gpytorch_sde.errors import FitWarning, PrecisionWarning
from tests.support.fits import dense_log_likelihood
from tests.support.records import base_input

T, Y, YERR = base_input()
F = np.geomspace(0.002, 0.2, 7)
QUICK = SDEKernelFitter(max_order=2, selection="bic")


@pytest.fixture(scope="module", params=["bic", "evidence"])
def base(request):
    fitter = SDEKernelFitter(max_order=2, selection=request.param)
    return fitter, fitter.fit(T, Y, YERR)


def assert_same(fit, base, time_unit=1.0, value_unit=1.0):
    assert fit.order == base.order == (1, 0)
    assert fit.ar_roots * time_unit == pytest.approx(base.ar_roots, rel=1e-3)
    assert fit.log_likelihood + fit.n * np.log(value_unit) == pytest.approx(base.log_likelihood, abs=1e-3)
    # An average over draws has a Monte Carlo error.
    tolerance = 1e-3 if fit.posterior is None else 0.1
    assert fit.psd(F / time_unit) / time_unit / value_unit**2 == pytest.approx(base.psd(F), rel=tolerance)


@pytest.mark.parametrize("rows", [np.arange(300)[::-1], np.random.default_rng(0).permutation(300)])
def test_row_order(base, rows):
    fitter, expected = base
    fit = fitter.fit(T[rows], Y[rows], YERR[rows])
    assert np.array_equal(fit.psd(F), expected.psd(F))
    assert np.array_equal(fit.residuals(), expected.residuals()[rows])


@pytest.mark.parametrize(("origin", "unit"), [(2459000, 1), (1.7e9, 1), (0, 86400), (0, 1e-3)])
def test_origin_and_unit_of_time(base, origin, unit):
    assert_same(base[0].fit(origin + unit * T, Y, YERR), base[1], time_unit=unit)


@pytest.mark.parametrize(("level", "unit"), [(288, 1), (0, 1e-15), (0, 1e9)])
def test_origin_and_unit_of_value(base, level, unit):
    fit = base[0].fit(T, level + unit * Y, unit * YERR)
    assert_same(fit, base[1], value_unit=unit)
    for got, expected, shift in zip(
        fit.predict([3, 2000]), base[1].predict([3, 2000]), (level, 0), strict=True
    ):
        assert (got - shift) / unit == pytest.approx(expected, abs=1e-3)


def test_dates(base):
    dates = np.datetime64("2020-01-01") + (T * 86400e6).astype("timedelta64[us]")
    fit = base[0].fit(dates, Y, YERR)
    assert_same(fit, base[1])
    assert fit.predict(dates[:5])[0] == pytest.approx(base[1].predict(T[:5])[0], abs=1e-3)


def test_tensors_and_lists(base):
    assert_same(base[0].fit(torch.tensor(T + 1.7e9), Y.tolist(), 0.1), base[1])


def test_julian_dates_in_float32_warn():
    with pytest.warns(PrecisionWarning, match="float32"):
        QUICK.fit((T + 2459000).astype(np.float32), Y, YERR)


def test_a_linear_mean_removes_a_trend():
    fitter = SDEKernelFitter(max_order=2, selection="bic", mean="linear")
    flat, tilted = fitter.fit(T, Y, YERR), fitter.fit(T, Y + 0.01 * T, YERR)
    assert_same(tilted, flat)
    assert tilted.mean(T) - flat.mean(T) == pytest.approx(0.01 * T, abs=1e-4)


@pytest.mark.parametrize("column", range(3))
def test_missing_entries_equal_dropped_rows(column):
    kept = np.arange(300) % 7 > 0
    columns = [T, Y, YERR]
    columns[column] = np.where(kept, columns[column], np.nan)
    fit, expected = QUICK.fit(*columns), QUICK.fit(T[kept], Y[kept], YERR[kept])
    assert (fit.n, fit.n_dropped, fit.log_likelihood) == (257, 43, expected.log_likelihood)
    assert "43 dropped" in repr(fit)
    assert np.array_equal(np.isfinite(fit.residuals()), kept)


def test_two_values_at_one_time():
    t, y = np.append(T, T[9]), np.append(Y, Y[9] + 0.2)
    fit = QUICK.fit(t, y)
    assert fit.n == 301
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit))
    assert QUICK.fit(t[::-1], y[::-1]).log_likelihood == fit.log_likelihood
    with pytest.raises(InputError, match="Allow noise"):
        SDEKernelFitter(noise=False).fit(t, y)


def test_copied_rows_do_not_make_the_likelihood_infinite():
    with pytest.warns(FitWarning, match="5 rows repeat"):
        fit = QUICK.fit(np.append(T, T[:5]), np.append(Y, Y[:5]))
    assert fit.log_likelihood == QUICK.fit(T, Y).log_likelihood


def test_yerr_is_a_standard_deviation():
    fit = SDEKernelFitter(order=1, noise=False, selection="bic").fit(T, Y, 0.1)
    matrix = fit.variance * np.exp(fit.ar_roots[0].real * np.abs(T[:, None] - T)) + 0.01 * np.eye(300)
    normal = torch.distributions.MultivariateNormal(torch.tensor(fit.mean(T)), torch.tensor(matrix))
    assert fit.noise_variance == 0
    assert fit.log_likelihood == pytest.approx(normal.log_prob(torch.tensor(Y)).item(), rel=1e-10)


@pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.FitWarning")
@pytest.mark.parametrize("selection", ["evidence", "aicc", "likelihood"])
@pytest.mark.parametrize("n", [3, 7])
def test_the_shortest_series(selection, n):
    fit = SDEKernelFitter(selection=selection).fit(T[:n], Y[:n])
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit), abs=1e-6)
    assert fit.orders["probability"].sum() == pytest.approx(1)
    assert "too few" in fit.diagnostics().verdict


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (([], []), "Too few points.*got 0"),
        (([1], [1]), "got 1"),
        (([1, 2], [1, 3]), "got 2"),
        ((T, np.full(300, np.nan)), "300 more are missing"),
        ((T, np.full(300, 0.1)), "y is constant"),
        ((np.ones(300), Y), "All times are equal"),
        ((T, Y[1:]), "differ in length"),
        ((T, np.append(Y[1:], np.inf)), "y is infinite at index 299"),
        ((np.append(-np.inf, T[1:]), Y), "t is infinite at index 0"),
        ((T, Y, np.inf), "yerr is infinite"),
        ((T, Y, -0.1), "yerr is negative"),
        ((T, Y, 1e200), "error bars"),
        ((T, 1e200 * Y), "another unit"),
        ((1e-200 * T, Y), "another unit"),
    ],
)
def test_bad_data_is_named(data, cause):
    with pytest.raises(InputError, match=cause):
        QUICK.fit(*data)


@pytest.mark.parametrize(
    ("options", "y", "cause"),
    [
        ({"mean": "linear"}, 3 + 2 * T[:9], "constant about its trend"),
        ({"order": (6, 2)}, Y[:9], "9 points are too few"),
        ({"detrend": 0.1}, Y[:9], "remove the signal"),
    ],
)
def test_data_that_do_not_suit_the_options(options, y, cause):
    with pytest.raises(InputError, match=cause):
        SDEKernelFitter(**options).fit(T[:9], y)


@pytest.mark.parametrize(
    "options",
    [
        {"max_order": 10**6},
        {"max_order": 2.5},
        {"order": (2, 2)},
        {"order": (-1, 0)},
        {"order": (2, 1), "ma": False},
        {"order": "high"},
        {"noise": 0.1},
        {"mean": "cubic"},
        {"selection": None},
        {"max_frequency": np.nan},
        {"seed": -1},
        {"starts": ("truncation",)},
        {"starts": "burg"},
        {"n_starts": 0},
        {"timescale_bounds": (2, 1)},
        {"prior": "flat"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        SDEKernelFitter(**options)
