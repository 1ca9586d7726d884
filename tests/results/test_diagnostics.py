from dataclasses import replace

import numpy as np
import pytest

from gpytorch_sde import SDEKernelFitter
from tests.support.fits import observed, series
from tests.support.processes import pair
from tests.support.records import base_input

FIRST_ORDER = SDEKernelFitter(order=(1, 0), selection="likelihood")


def test_a_true_model_is_rejected_one_time_in_twenty():
    results = [FIRST_ORDER.fit(*base_input(seed)).diagnostics() for seed in range(200)]
    # Three binomial standard deviations, less where that would reach zero.
    for name in ("whiteness_p", "variance_p", "normality_p"):
        assert 0.01 <= np.mean([getattr(result, name) < 0.05 for result in results]) <= 0.095
    assert 0.01 <= np.mean([not result.passed for result in results]) <= 0.095


@pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.FitWarning")
@pytest.mark.parametrize("period", [7.0, 0.4])
def test_a_first_order_model_of_an_oscillator_is_rejected(period):
    t, y = series(pair(0.05, 2 * np.pi / period), n=300)
    result = FIRST_ORDER.fit(t, y).diagnostics()
    assert result.whiteness_p < 1e-3
    assert "correlated" in result.verdict
    assert replace(FIRST_ORDER, order=(2, 0)).fit(t, y).diagnostics().whiteness_p > 0.01


def test_growing_scatter_and_heavy_tails_are_named(rng):
    t, y, _ = base_input()
    assert "stationary" in FIRST_ORDER.fit(t, y * (1 + t / 300)).diagnostics().verdict
    assert "not Gaussian" in FIRST_ORDER.fit(t, y + 0.4 * rng.standard_t(2, 300)).diagnostics().verdict


def test_an_outlier_ranks_first_and_equals_deletion(rng):
    t, y, yerr = (column[np.random.default_rng(0).permutation(300)] for column in base_input())
    y[42] += 5
    fit = FIRST_ORDER.fit(t, y, yerr)
    result = fit.diagnostics()
    assert result.outliers["row"].iloc[0] == 42
    assert not result.passed
    _, centred, matrix = observed(fit)
    for row in (42, 0, 299):
        rest = np.arange(300) != row
        weights = np.linalg.solve(matrix[rest][:, rest], matrix[row, rest])
        z = (centred[row] - weights @ centred[rest]) / np.sqrt(matrix[row, row] - weights @ matrix[row, rest])
        assert result.leave_one_out[row] == pytest.approx(z)


def test_an_outlier_among_dates_is_named_by_its_date():
    _, y, yerr = base_input()
    y[40] += 8
    checks = FIRST_ORDER.fit(np.datetime64("2020-01-01") + np.arange(len(y)), y, yerr).diagnostics()
    assert checks.ranking["date"][0] == np.datetime64("2020-02-10")
    assert " at 2020-02-10, " in checks.verdict
