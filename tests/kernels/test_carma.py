import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import LogNormalPrior
from numpy.testing import assert_allclose
from torch.testing import assert_close

import gpytorch_sde as sde
from tests.support.precise import Precise
from tests.support.processes import pair, random_roots
from tests.support.records import hard_cases


def same_roots(actual, expected, rtol):
    assert_allclose(np.sort_complex(actual.numpy()), np.sort_complex(np.array(expected, complex)), rtol=rtol)


@pytest.mark.parametrize("p", range(9))
@pytest.mark.parametrize("unit", [1.0, 1 / 86400])
def test_roots_and_coefficients_round_trip(p, unit, rng):
    ar, ma = unit * np.array(random_roots(rng, p)), unit * np.array(random_roots(rng, p // 2))
    kernel = sde.CARMAKernel.from_roots(ar, ma, variance=2.5)
    assert (kernel.p, kernel.q, kernel.dtype) == (p, p // 2, torch.float64)
    assert kernel.variance.item() == pytest.approx(2.5 if p else 0.0, rel=1e-15)
    same_roots(kernel.ar_roots, ar, 1e-12)
    same_roots(kernel.ma_roots, ma, 1e-12)
    a, b = kernel.ar_coefficients.detach(), kernel.ma_coefficients.detach()
    assert_allclose(a, np.atleast_1d(np.poly(ar)).real[:0:-1], rtol=2e-14)
    assert_allclose(b, np.atleast_1d(np.poly(1 / ma)).real[1:] * np.ones(len(ma)), rtol=2e-14)
    for form in ("roots", "coefficients"):
        again = sde.CARMAKernel.from_coefficients(a, b, 2.5, parameterization=form)
        assert_close(again.ar_coefficients, a, rtol=3e-14, atol=0)
        assert_close(again.ma_coefficients, b, rtol=3e-14, atol=0)
        same_roots(again.ar_roots, ar, 1e-8)
        f, lags = unit * np.array([0.0, 0.1, 2.0]), np.array([0.0, -1.5, 4.0]) / unit
        assert_close(again.psd(f), kernel.psd(f), rtol=1e-11, atol=0)
        assert_close(again.autocovariance(lags), kernel.autocovariance(lags), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "roots", [pair(5e-7, 1.0) + pair(1e-6, 2.3), [-0.7] * 6, [-1e-3, -0.1, -10, -1e3], pair(0.1, 1) * 2]
)
def test_hard_coefficients_survive_the_trip_through_roots(roots):
    a = sde.CARMAKernel.from_roots(roots).ar_coefficients.detach()
    assert_close(sde.CARMAKernel.from_coefficients(a).ar_coefficients, a, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    "ma", [[0.0], [0.0, 0.0], [0.0, -2.0], [0.7], [0.7, -2.0], pair(-0.2, 1), pair(0, 1)]
)
def test_ma_roots_may_lie_anywhere(ma):
    ar, f, lags = [-0.3, *pair(0.2, 1.5)], [1e-4, 0.1, 3.0], [0.0, 0.4, 5.0]
    kernel, precise = sde.CARMAKernel.from_roots(ar, ma, 2.0), Precise.from_roots(ar, ma, 2.0)
    assert all(parameter.isfinite().all() for parameter in kernel.parameters())
    assert_allclose(kernel.psd(f).detach(), precise.psd(f), rtol=1e-12)
    assert_allclose(kernel.autocovariance(lags).detach(), precise.autocovariance(lags), atol=1e-12)
    t, y = [0.0, 0.5, 0.7, 2.0], [0.3, -1.0, 0.2, 0.9]
    assert sde.log_likelihood(kernel, t, y, 0.1).item() == pytest.approx(
        precise.log_likelihood(t, y, 0.1), 1e-10
    )


def test_ma_coefficients_may_be_negative_or_end_in_zero():
    plain = sde.CARMAKernel.from_roots([-1, -2, -3], [-0.5])
    for ma in ([2.0], [-2.0], [2.0, 0.0]):
        kernel = sde.CARMAKernel.from_coefficients([6, 11, 6], ma)
        assert_close(kernel.psd([0.0, 0.3]), plain.psd([0.0, 0.3]))


def test_covariance_with_the_derivative_is_odd_and_is_the_slope():
    kernel = sde.CARMAKernel.from_roots([-0.2, *pair(0.1, 0.8)], [-0.6])
    lags = torch.tensor([0.0, 0.3, 2.0, 9.0], dtype=torch.float64)
    slope = (kernel.autocovariance(lags + 1e-6) - kernel.autocovariance(lags - 1e-6)) / 2e-6
    assert_close(kernel.autocovariance(lags, derivative=1), slope, rtol=0, atol=1e-8)
    assert_close(kernel.autocovariance(-lags, derivative=1), -slope, rtol=0, atol=1e-8)


def test_hard_models_in_the_matrix_the_spectrum_and_the_autocovariance():
    for case in hard_cases():
        model = case.ar_roots, case.ma_roots, case.variance
        kernel, precise = sde.CARMAKernel.from_roots(*model), Precise.from_roots(*model)
        t, rates = torch.tensor(case.t[:12]), np.abs(case.ar_roots)
        f = np.geomspace(rates.min() / 50, rates.max() * 5, 7)
        expected = precise.autocovariance(t - t[3])
        with torch.no_grad():
            assert_allclose(kernel(t).to_dense()[3], expected, atol=1e-9 * case.variance, err_msg=case.name)
            assert_allclose(kernel.autocovariance(t - t[3]), expected, atol=1e-9 * case.variance)
            assert_allclose(kernel.psd(f), precise.psd(f), rtol=1e-9, err_msg=case.name)


@pytest.mark.parametrize(("p", "q"), [(1, 0), (2, 1), (5, 4), (8, 7), (16, 3)])
def test_initial_roots_are_distinct_and_follow_the_timescale(p, q):
    kernel = sde.CARMAKernel(p, q, timescale=50.0)
    roots = torch.cat([kernel.ar_roots, kernel.ma_roots])
    distances = (roots[:, None] - roots).abs() / roots.abs() + torch.eye(p + q)
    assert distances.min() > 0.1
    assert kernel.ar_rate.log().mean().exp().item() == pytest.approx(1 / 50, rel=1e-5)
    other = sde.CARMAKernel(p, q, timescale=50.0, parameterization="coefficients")
    assert_close(other.psd([0.001, 0.01]), kernel.psd([0.001, 0.01]), rtol=1e-3, atol=0)


def test_setters_on_a_batch():
    kernel = sde.CARMAKernel(3, 1, batch_shape=[2]).double()
    roots = [[-1.0, *pair(0.1, 2.0)], [-0.5, -2.0, -3.0]]
    kernel.initialize(variance=torch.tensor([0.5, 2.0]), ar_roots=roots, ma_coefficients=[0.1])
    for member, variance in enumerate([0.5, 2.0]):
        alone = sde.CARMAKernel.from_roots(roots[member], [-10.0], variance)
        assert_close(kernel.psd([0.1, 1.0])[member], alone.psd([0.1, 1.0]))
        assert_close(kernel[member].ar_coefficients, alone.ar_coefficients)
    again = sde.CARMAKernel.from_parameters(3, 1, kernel.process().parameters)
    assert_close(again.ar_roots, kernel.ar_roots)


def test_constraints_hold_and_priors_count():
    prior = LogNormalPrior(1.0, 0.5)
    kernel = sde.CARMAKernel(4, 1, ar_rate_constraint=Interval(5.0, 9.0), ar_rate_prior=prior).double()
    assert 5 < kernel.ar_rate[0] < kernel.ar_rate[1] < 9
    kernel.ar_rate = [6.0, 7.0]
    assert_allclose(kernel.process().parameters[1:3].detach(), [6.0, 7.0])
    with pytest.raises(sde.InputError, match="outside its constraint"):
        kernel.ar_rate = [6.0, 17.0]
    for clone in (kernel, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        ((name, module, _, closure, _),) = clone.named_priors()
        assert (name, module) == ("ar_rate_prior", clone)
        assert_close(closure(clone), kernel.ar_rate)
    kernel = sde.CARMAKernel(2, variance_prior=prior)
    with torch.random.fork_rng():
        kernel.sample_from_prior("variance_prior")
    assert kernel.variance != 1


def test_pyro_samples_load_as_a_batch():
    kernel = sde.CARMAKernel(
        3, 1, variance_prior=LogNormalPrior(0.0, 1.0), ar_rate_prior=LogNormalPrior(0.0, 1.0)
    )
    variances, rates = torch.tensor([1.0, 2.0, 3.0]), torch.arange(1.0, 7.0).view(3, 2)
    kernel.pyro_load_from_samples({"variance_prior": variances, "ar_rate_prior": rates})
    assert_close(kernel.ar_rate, rates)
    assert_close(kernel(torch.zeros(1, 1)).to_dense().flatten(), variances)


def test_order_one_is_the_stock_exponential_kernel_on_the_chosen_column(rng):
    x = torch.tensor(rng.uniform(0, 5, (6, 3)))
    kernel = sde.SDEKernel.from_roots([-0.5], active_dims=[1])
    stock = gpytorch.kernels.MaternKernel(0.5, active_dims=[1]).double()
    stock.lengthscale = 2.0
    assert kernel.order == 1
    assert_close(kernel(x).to_dense(), stock(x).to_dense())


def test_unstable_coefficients_give_minus_infinity():
    kernel = sde.SDEKernel(3, parameterization="coefficients")
    kernel.ar_coefficients = [5.0, 1.0, 1.0]
    assert sde.log_likelihood(kernel, [0.0, 1.0], [0.1, 0.2], 0.1) == -torch.inf
    assert kernel.ar_roots.real.max() > 0
    for method in (kernel.psd, kernel.autocovariance):
        with pytest.raises(sde.InputError, match="unstable"):
            method([1.0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sde.CARMAKernel(2, 2), "MA order"),
        (lambda: sde.CARMAKernel(-1), "AR order"),
        (lambda: sde.CARMAKernel(10**9), "AR order"),
        (lambda: sde.CARMAKernel(2.0), "whole numbers"),
        (lambda: sde.CARMAKernel(2, parameterization="poles"), "parameterization"),
        (lambda: sde.CARMAKernel(2, timescale=0), "timescale"),
        (lambda: sde.CARMAKernel(2, ar_coefficients_prior=LogNormalPrior(0.0, 1.0)), "need parameterization"),
        (lambda: sde.CARMAKernel.from_roots([0.1]), "unstable"),
        (lambda: sde.CARMAKernel.from_roots([1j, -1j]), "unstable"),
        (lambda: sde.CARMAKernel.from_roots([-1 + 1j]), "conjugate"),
        (lambda: sde.CARMAKernel.from_roots([np.nan]), "finite"),
        (lambda: sde.CARMAKernel.from_roots(["a"]), "list of numbers"),
        (lambda: sde.CARMAKernel.from_roots([-1], [-2]), "MA order"),
        (lambda: sde.CARMAKernel.from_roots([-1], variance=-1), "positive"),
        (lambda: sde.CARMAKernel.from_coefficients([5, 1, 1]), "unstable"),
        (lambda: sde.CARMAKernel.from_coefficients([1j]), "real numbers"),
        (lambda: sde.CARMAKernel.from_parameters(2, 1, [1, 1, 1]), "has 4 parameters"),
        (lambda: sde.SDEKernel.from_roots([-1, -2], [-3]), "no moving-average"),
        (lambda: sde.CARMAKernel(2).initialize(ar_roots=[-1.0]), "degree 2"),
        (lambda: sde.CARMAKernel(4).initialize(ar_rate=[1.0, 2.0, 3.0]), "2 values"),
        (lambda: sde.CARMAKernel(0).initialize(variance=1.0), "order 0"),
    ],
)
def test_bad_models_are_named(build, message):
    with pytest.raises(sde.InputError, match=message):
        build()


@pytest.mark.parametrize("parameterization", ["roots", "coefficients"])
def test_coefficients_may_be_a_reversed_view(parameterization):
    rising = np.poly([-0.5, -1.0, -2.0])[:0:-1]
    kernel = sde.CARMAKernel.from_coefficients(rising, parameterization=parameterization)
    assert kernel.ar_coefficients.tolist() == pytest.approx([1.0, 3.5, 3.5])


@pytest.mark.parametrize("parameterization", ["roots", "coefficients"])
def test_setting_the_timescale_stretches_time(parameterization):
    kernel = sde.CARMAKernel(3, 2, parameterization=parameterization, dtype=torch.float64)
    lags = torch.linspace(0, 5, 9, dtype=torch.float64) * kernel.timescale.item()
    before, stretch = kernel.autocovariance(lags), 50 / kernel.timescale.item()
    kernel.timescale = 50
    assert kernel.timescale.item() == pytest.approx(50)
    torch.testing.assert_close(kernel.autocovariance(stretch * lags), before)
