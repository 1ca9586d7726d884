"""The paper's optimiser, alone and in a fit."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, rosen, rosen_der

from gpytorch_sde import SDEKernelFitter
from gpytorch_sde.algebra.polynomials import roots_from_factors
from gpytorch_sde.fitting.paper.climb import factors_from_parts
from gpytorch_sde.fitting.paper.hager_zhang import minimise, minimise_in_box
from tests.support.fits import dense_log_likelihood, series

FORMS = ["roots", "coefficients"]


def valley(rows, points):
    return 1 + rosen(points.T), np.array([rosen_der(point) for point in points])


def fitted(t, y, *errors, **changes):
    return SDEKernelFitter.paper(**changes).fit_many([(t, y, *errors)], workers=1)[0]


def test_searches_reach_the_minimum_whatever_runs_beside_them(rng):
    starts = rng.uniform(-1, 2, (5, 3))
    for start, end in zip(starts, minimise(valley, starts, 1e-15, 200), strict=True):
        assert end.converged
        assert end.x == pytest.approx(1, abs=1e-5)
        assert np.array_equal(end.x, minimise(valley, start[None], 1e-15, 200)[0].x)


def test_the_first_line_search_is_exact_on_a_parabola():
    for curvature in (1e-3, 1e3):

        def bowl(rows, x, curvature=curvature):
            return 0.5 * curvature * (x**2).sum(axis=1), curvature * x

        (end,) = minimise(bowl, np.array([[3.0, -4.0]]), 1e-15, 1)
        assert end.x == pytest.approx(0, abs=1e-9)


def test_the_first_small_gain_ends_a_search():
    start, tolerance = np.array([[-1.2, 1.0]]), 0.02
    path = np.array([minimise(valley, start, 1e-15, count)[0].value for count in range(8)])
    first = np.flatnonzero(-np.diff(path) < tolerance * path[1:])[0] + 1
    assert minimise(valley, start, tolerance, 100)[0].value == path[first] > path[-1]


def test_a_search_steps_back_from_where_the_objective_is_not_defined():
    def barrier(rows, x):
        with np.errstate(invalid="ignore"):
            return (50 * x - np.log(x))[:, 0], 50 - 1 / x

    inside, outside = minimise(barrier, np.array([[1.0], [-1.0]]), 1e-14, 100)
    assert inside.x == pytest.approx(1 / 50)
    assert (outside.value, outside.converged) == (np.inf, False)


def test_each_search_keeps_to_its_own_box():
    lower, upper = np.full((2, 2), 0.1), np.array([[3.0, 3.0], [0.5, 3.0]])
    free, held = minimise_in_box(valley, np.array([[0.9, 0.7], [7.0, 0.3]]), lower, upper, 1e-15, 500)
    assert free.x == pytest.approx(1, abs=1e-5)
    assert held.x == pytest.approx([0.5, 0.25], abs=1e-4)


def test_factors_from_parts_and_their_gradient(rng):
    parts, paired = np.array([0.2, 3.0, 0.7, 5.0, 0.4]), np.array([[True, False]])
    factors, pull_back = factors_from_parts(parts[None], paired)
    assert roots_from_factors(factors[0]) == pytest.approx([-0.2 + 5j, -0.2 - 5j, -0.4, -3.0, -0.7])
    weights = rng.standard_normal(5)
    numeric = approx_fprime(parts, lambda x: factors_from_parts(x[None], paired)[0][0] @ weights)
    assert pull_back(weights[None])[0] == pytest.approx(numeric, abs=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_a_strict_tolerance_reaches_the_engines_maximum(form):
    t, y = series(noise=0.0, n=100, ar_roots=[-0.4 + 1j, -0.4 - 1j], seed=1)
    fit = fitted(t, y, order=2, tolerance=1e-10, parameterization=form)
    engine = fitted(t, y, order=2, tolerance=None, new_roots="data")
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit), abs=1e-5)
    assert fit.log_likelihood == pytest.approx(engine.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_the_papers_search_is_free_of_units(form):
    """Powers of two round alike. Other units may end a run elsewhere within its tolerance."""
    t, y = series(noise=0.0, n=100)
    plain, scaled = (
        fitted(hour * t, gram * y, max_order=3, parameterization=form)
        for hour, gram in [(1, 1), (4096, 2**-10)]
    )
    assert scaled.order == plain.order
    assert 4096 * scaled.ar_roots == pytest.approx(plain.ar_roots, rel=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_the_papers_search_keeps_to_given_limits(form):
    t, y = series(noise=0.0, n=100)
    fit = fitted(t, y, max_order=3, max_frequency=0.1, timescale_bounds=(0.1, 5), parameterization=form)
    roots = np.concatenate([rung.ar_roots for rung in fit.rungs])
    assert roots.imag.max() == pytest.approx(2 * np.pi * 0.1, rel=0.02)
    assert 0.2 - 1e-9 < -roots.real.max() < -roots.real.min() < 10 + 1e-9


def test_white_noise_gains_less_than_chance_gives_to_converged_fits(rng):
    """A converged fit gains at least about half a nat for each parameter; the paper reports far less."""
    gains = []
    for _ in range(8):
        fit = fitted(np.cumsum(0.01 + rng.exponential(size=100)), rng.standard_normal(100), max_order=4)
        gains.append(fit.log_likelihood - fit.rungs[0].log_likelihood)
    assert np.mean(gains) < 4 / 2


@pytest.mark.parametrize(
    "changes",
    [
        {"starts": ("incremental",)},
        {"starts": ("autoregressive", "truncation")},
        {"starts": ("periodogram",)},
        {"n_starts": 1},
        {"mean": "linear", "selection": "bic"},
        {"noise": True, "ma": True},
        {"starts": ("random",), "parameterization": "coefficients", "max_order": 5},
    ],
    ids=str,
)
def test_the_papers_search_goes_with_other_options(changes):
    fit = fitted(*series(n=60), **({"max_order": 3} | changes))
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit), abs=1e-5)
    assert fit.log_likelihood > fit.rungs[0].log_likelihood
