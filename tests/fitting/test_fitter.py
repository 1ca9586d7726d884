import random
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from gpytorch_sde import SDEKernelFitter
from gpytorch_sde.errors import FitWarning, PrecisionWarning
from gpytorch_sde.options import START_KINDS
from tests.support.fits import OSCILLATOR, dense_log_likelihood, series
from tests.support.precise import Precise
from tests.support.processes import pair
from tests.support.records import base_input

spare_roots_allowed = pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.FitWarning")


@pytest.mark.parametrize("mean", ["zero", "constant", "linear"])
@pytest.mark.parametrize(("errors", "noise"), [(True, True), (True, False), (False, True), (False, False)])
def test_first_order_reaches_the_maximum_of_a_dense_search(mean, errors, noise):
    t, y, _ = base_input(n=80)
    y = y + 0.4 * np.random.default_rng(1).standard_normal(80)
    yerr = np.linspace(0.05, 0.2, 80) * errors
    fit = SDEKernelFitter(order=(1, 0), mean=mean, noise=noise, selection="likelihood").fit(t, y, yerr)

    def cost(x):
        matrix = np.exp(x[0] - np.abs(t[:, None] - t) / np.exp(x[1])) + np.diag(
            yerr**2 + noise * np.exp(x[2])
        )
        line = x[3] * (mean != "zero") + x[4] * t / 1000 * (mean == "linear")
        return -multivariate_normal.logpdf(y, line, matrix)

    assert fit.log_likelihood == pytest.approx(-minimize(cost, [0, 2.5, -2, 0, 0]).fun, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit), rel=1e-9)


@pytest.mark.parametrize(("parameterization", "selection"), [("roots", "aicc"), ("coefficients", "bic")])
def test_two_oscillators_are_recovered(parameterization, selection):
    roots = [*pair(0.05, 0.8), *pair(0.1, 2.5)]
    t, y = series(roots, n=400, noise=0.01)
    options = {"parameterization": parameterization, "selection": selection}
    fit = SDEKernelFitter(max_order=4, ma=False, n_starts=8, **options).fit(t, y, 0.01)
    assert fit.order == (4, 0)
    assert np.sort(fit.ar_roots.imag) == pytest.approx([-2.5, -0.8, 0.8, 2.5], rel=0.05)
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit), rel=1e-8)
    assert fit.orders[selection].min() == pytest.approx(getattr(fit, selection))


@pytest.mark.parametrize("yerr", [None, 1e-12])
def test_a_noise_free_sine_is_one_line_with_its_own_variance(rng, yerr):
    t = np.sort(rng.uniform(0, 100, 200))
    with pytest.warns(PrecisionWarning), pytest.warns(FitWarning, match="deterministic"):
        fit = SDEKernelFitter().fit(t, np.sin(t), yerr)
    assert fit.order == (2, 0)
    assert fit.peaks["period"].tolist() == pytest.approx([2 * np.pi])
    assert 0.2 < fit.variance < 1.5


def test_a_long_record_needs_only_the_foot_of_the_ladder():
    fit = SDEKernelFitter().fit(*base_input(n=3000))
    # This series happens to gain 4.8 in log-likelihood at (2, 1), which makes that order as probable.
    assert fit.order in [(1, 0), (2, 1)]
    assert fit.orders.set_index(["p", "q"]).probability[1, 0] > 0.3
    assert (8, 7) not in [rung.order for rung in fit.rungs]
    assert fit.orders["probability"].sum() == pytest.approx(1)


def test_ma_terms_are_found_when_allowed():
    t, y = series(OSCILLATOR, [-0.2], n=400, noise=0.01)
    assert SDEKernelFitter(max_order=3, selection="bic").fit(t, y, 0.01).order == (2, 1)
    assert not SDEKernelFitter(max_order=2, selection="bic", ma=False).fit(t, y, 0.01).orders["q"].any()


@pytest.mark.parametrize("kind", START_KINDS[:-1])
def test_each_kind_of_start_finds_an_oscillator_alone(kind):
    fit = SDEKernelFitter(order=2, selection="likelihood", starts=kind).fit(*series())
    assert fit.ar_roots[0] == pytest.approx(OSCILLATOR[0], abs=0.04)


def test_only_the_periodogram_is_sure_of_a_faint_fast_line(rng):
    t, y = series([-0.05], n=500, noise=0.3)
    y = y + 0.35 * np.sin(2 * np.pi * 3.21 * t)
    options = {"order": (3, 2), "selection": "likelihood", "n_starts": 8}
    seeded = SDEKernelFitter(**options).fit(t, y)
    assert seeded.ar_roots.imag.max() / (2 * np.pi) == pytest.approx(3.21, abs=1e-3)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        blind = SDEKernelFitter(**options, starts="autoregressive").fit(t, y)
    assert blind.log_likelihood < seeded.log_likelihood - 10


@spare_roots_allowed
@pytest.mark.parametrize("selection", ["likelihood", "evidence"])
def test_the_likelihood_never_falls_as_roots_are_added(selection):
    table = SDEKernelFitter(max_order=4, selection=selection).fit(*base_input(n=100)).orders
    assert len(table) == 11
    assert table["probability"].sum() == pytest.approx(1)
    assert table["chosen"].sum() == 1
    for row in table.itertuples():
        within = table[(table["p"] <= row.p) & (table["q"] <= row.q) & (table.index != row.Index)]
        gain = row.log_likelihood - within["log_likelihood"].max()
        assert not gain < 0
        assert row.truncated == (gain <= 1e-3)


def test_anticorrelated_neighbours_truncate_to_white_noise(rng):
    y = np.diff(rng.standard_normal(101))
    fit = SDEKernelFitter(max_order=1, noise=False, selection="likelihood").fit(np.arange(100), y)
    assert fit.order == (0, 0)
    assert fit.noise_variance == pytest.approx(y.var())
    assert fit.orders["truncated"].tolist() == [False, True]
    with pytest.warns(FitWarning, match="looks like white noise"):
        SDEKernelFitter(order=1, noise=False, selection="likelihood").fit(np.arange(100), y)


def test_a_fixed_order_that_gains_nothing_is_its_limit_and_says_so():
    t, y = series([-0.1], noise=0, seed=3)
    options = {"noise": False, "selection": "likelihood"}
    first = SDEKernelFitter(order=1, **options).fit(t, y)
    with pytest.warns(FitWarning, match=r"no better than \(1, 0\)"):
        second = SDEKernelFitter(order=2, **options).fit(t, y)
    assert second.order == (2, 0)
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-3)
    exact = Precise.from_roots(second.ar_roots, (), second.variance).log_likelihood(t, y - second.mean(t))
    assert second.log_likelihood == pytest.approx(exact, rel=1e-8)


@spare_roots_allowed
def test_order_sixteen():
    t, y = series(n=80)
    fit = SDEKernelFitter(order=(16, 1), selection="likelihood", n_starts=8, tolerance=1e-4).fit(t, y, 0.1)
    assert (len(fit.ar_roots), len(fit.ma_roots)) == (16, 1)
    exact = Precise.from_roots(fit.ar_roots, fit.ma_roots, fit.variance)
    expected = exact.log_likelihood(t, y - fit.mean(t), 0.01 + fit.noise_variance)
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-8)


@spare_roots_allowed
@pytest.mark.parametrize("noise", [False, True])
def test_a_noise_free_sine_has_the_likelihood_that_it_reports(rng, noise):
    t = np.sort(rng.uniform(0, 60, 60))
    y = np.sin(t)
    fitter = SDEKernelFitter(order=8, noise=noise, selection="likelihood", n_starts=8, tolerance=1e-5)
    with pytest.warns(PrecisionWarning, match="free of noise"):
        fit = fitter.fit(t, y)
    exact = Precise.from_roots(fit.kernel.ar_roots.tolist(), (), fit.kernel.variance.item())
    assert fit.log_likelihood > 300
    assert fit.log_likelihood == pytest.approx(
        exact.log_likelihood(t, y - fit.mean(t), fit.noise_variance), rel=1e-7
    )


@pytest.mark.parametrize("yerr", [None, 0.1])
def test_noise_beyond_the_error_bars_is_found(yerr):
    t, y, _ = base_input()
    y = y + np.sqrt(0.25 - 0.01) * np.random.default_rng(1).standard_normal(len(t))
    fit = SDEKernelFitter().fit(t, y, yerr)
    assert fit.order == (1, 0)
    assert fit.noise_variance + (yerr or 0) ** 2 == pytest.approx(0.25, rel=0.3)


def test_default_fits_repeat_and_leave_global_state_alone():
    t, y = series(n=100)
    before = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002
    first, second = (SDEKernelFitter().fit(t, y) for _ in range(2))
    assert before == (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())  # noqa: NPY002
    assert first.orders.equals(second.orders)
    assert np.array_equal(first.psd_interval([0.1, 1]), second.psd_interval([0.1, 1]))


def test_ten_seeds_agree_on_order_and_peak():
    t, y = series(n=150)
    fits = [SDEKernelFitter(max_order=4, seed=seed).fit(t, y, 0.1) for seed in range(10)]
    assert {fit.order for fit in fits} == {(2, 0)}
    periods = [fit.peaks.query("probability > 0.5")["period"].item() for fit in fits]
    assert periods == pytest.approx([periods[0]] * 10, rel=0.01)
    assert periods[0] == pytest.approx(7, rel=0.1)


def test_bounds_hold_and_warn():
    t, y = series(n=150)
    with pytest.warns(FitWarning, match="max_frequency = 0.13"):
        fit = SDEKernelFitter(order=2, selection="bic", max_frequency=0.13).fit(t, y)
    assert abs(fit.ar_roots[0]) == pytest.approx(2 * np.pi * 0.13)
    for limits, bound, words in [((0.1, 5), 5, "longest"), ((90, 500), 90, "shortest")]:
        with pytest.warns(FitWarning, match=f"{words} time scale"):
            fit = SDEKernelFitter(order=1, selection="bic", noise=False, timescale_bounds=limits).fit(
                *base_input()
            )
        assert -1 / fit.ar_roots[0].real == pytest.approx(bound)
        assert len(fit.warnings) == 1


def test_progress_shows_only_when_wanted(capsys):
    for progress in (None, False, True):
        SDEKernelFitter(max_order=1, selection="bic", progress=progress).fit(*base_input())
        assert ("100%" in capsys.readouterr().err) == bool(progress)


def test_a_fit_needs_neither_torch_nor_pandas():
    script = (
        "import sys, numpy as np, gpytorch_sde as sde;"
        "y = np.random.default_rng(0).normal(size=50);"
        "sde.SDEKernelFitter(max_order=2).fit(range(50), y).psd_interval([0.1]);"
        "print(sorted({'torch', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
