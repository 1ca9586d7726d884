import numpy as np
import pytest
from scipy.signal import lfilter

from gpytorch_sde import SDEKernelFitter
from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.data.inputs import as_arrays
from gpytorch_sde.data.standard import standardise
from gpytorch_sde.fitting.paper.starts import PaperStarts
from gpytorch_sde.maxima.autoregressive import burg, continuous_roots, decimate, resample
from gpytorch_sde.maxima.bounds import bounds_for
from gpytorch_sde.maxima.optimisation import evaluate
from gpytorch_sde.maxima.starts import Starts, limiting_start
from tests.support.fits import series
from tests.support.processes import pair


def bounds_of(t, y, **options):
    fitter = SDEKernelFitter(**options)
    return bounds_for(standardise(as_arrays(t, y), fitter), fitter)


def test_burg_recovers_an_ar_process(rng):
    truth = [1, -1.2, 0.9, -0.3]
    assert burg(lfilter([1], truth, rng.standard_normal(50_000)), 3)[3] == pytest.approx(truth, abs=0.02)
    assert len(burg(np.zeros(9), 3)) == 1


def test_resampling():
    t, y = np.array([0.0, 0.8, 3.0]), np.array([1.0, 5.0, 16.0])
    assert resample(t, y, 1.0, "nearest").tolist() == [1, 5, 16, 16]
    assert resample(t, y, 1.0, "linear") == pytest.approx([1, 6, 11, 16])


def test_a_negative_ar_root_has_no_counterpart_and_is_replaced(rng):
    roots = np.array([*pair(0.2, 1.0), -0.5])
    found = continuous_roots(np.poly([*np.exp(2 * roots), -0.7]).real, 2.0)
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(roots))
    zigzag = bounds_of(np.arange(200), lfilter([1], [1, 0.9], rng.standard_normal(200)))
    starts = Starts(zigzag, rng, 3).autoregressive_initialisation((3, 0), 12)
    assert len(starts) >= 6
    assert all(start.order == (3, 0) and (start.ar_roots.real < 0).all() for start in starts)


def test_growth_keeps_the_parent_and_truncation_finds_it_again(rng):
    starts = Starts(bounds_of(*series()), rng, 5)
    parent = Model.from_roots(np.array([*pair(0.1, 1.0), -3.0]), np.array([-0.5]), 1.0, 0.1)
    for order in [(4, 1), (5, 1), (4, 2), (3, 2), (5, 2)]:
        child = starts.incremental_estimation(parent, order)
        assert child.order == order
        assert np.abs(child.ar_roots[:, None] - parent.ar_roots).min(axis=0).max() < 1e-9
        if order[0] < 5 or child.ar_roots.imag.all():
            shrunk = starts.truncation_starts(child, parent.order)
            assert any(np.allclose(model.parameters, parent.parameters) for model in shrunk)


@pytest.mark.parametrize("order", [(3, 1), (3, 2), (6, 1), (8, 7)])
def test_a_lower_order_is_the_limit_of_a_higher_one(order):
    bounds = bounds_of(*series())
    inner = Model.from_roots(np.array(pair(0.1, 1.0)), np.array([-0.5]), 1.0, 0.1)
    (low, high), _ = evaluate([inner, limiting_start(inner, order, bounds)], bounds.series)
    assert high.order == order
    assert high.log_likelihood == pytest.approx(low.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("factor", [1, 2, 5, 20])
def test_decimation_keeps_slow_waves_and_removes_those_that_would_alias(factor):
    n = np.arange(200 * factor)
    slow, fast = np.sin(0.7 * np.pi * n / factor), np.sin(1.3 * np.pi * n / factor) * (factor > 1)
    assert decimate(slow + fast, factor)[20:-20] == pytest.approx(slow[::factor][20:-20], abs=3e-3)


def test_the_papers_growth_and_truncation(rng):
    starts = PaperStarts(bounds_of(*series(), new_roots="paper"), rng, 5)
    parent = Model.from_roots(np.array([*pair(0.1, 1.0), -0.03]), np.empty(0), 1.0, 0.0)
    by_real, by_pair = (np.sort_complex(s.ar_roots) for s in starts.incremental_starts(parent, (4, 0)))
    assert by_real[1:] == pytest.approx(np.sort_complex(parent.ar_roots))
    assert by_pair[2:] == pytest.approx(np.sort_complex(pair(0.1, 1.0)))
    assert all(-100 < root.real < -10 for root in (by_real[0], *by_pair[:2]))
    assert by_pair[0].imag

    source = Model.from_roots(by_real, np.empty(0), 1.0, 0.0)
    assert starts.slowest_roots([source], (3, 0)).parameters == pytest.approx(parent.parameters)
    replaced, kept = np.sort_complex(starts.slowest_roots([source], (2, 0)).ar_roots)
    assert kept == pytest.approx(-0.03)
    assert -100 < replaced.real < -10


def test_the_papers_ar_starts_are_driven_by_unit_noise(rng):
    starts = PaperStarts(bounds_of(*series(), new_roots="paper"), rng, 2)
    found = starts.autoregressive_initialisation((2, 0), 2)
    assert len(found) == 2
    for start in found:
        # y'' + a_2 y' + a_1 y = white noise of intensity 1 has the variance 1 / (2 a_1 a_2).
        assert start.variance == pytest.approx(0.5 / np.poly(start.ar_roots).real[1:].prod())
        assert start.ar_roots[0].imag == pytest.approx(2 * np.pi / 7, rel=0.25)


def test_the_papers_early_stop_is_what_keeps_it_from_overfitting(rng):
    t = np.cumsum(rng.exponential(size=200))
    y = rng.standard_normal(200)
    loose, strict = (
        SDEKernelFitter.paper(max_order=4, tolerance=tolerance).fit_many([(t, y)])[0]
        for tolerance in (1e-2, None)
    )
    assert loose.orders["p"].tolist() == list(range(5))
    assert strict.log_likelihood > loose.log_likelihood
