import celerite2
import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import gpytorch_sde as sde
from gpytorch_sde import engine
from gpytorch_sde.engine import dense
from tests.support.precise import Precise
from tests.support.processes import pair, random_roots
from tests.support.records import base_input

T, Y, YERR = map(torch.tensor, base_input())
NOISE = YERR**2
from_roots = sde.CARMAKernel.from_roots


def raw_gradient(kernel, *data):
    value = sde.log_likelihood(kernel, *data)
    return value.item(), torch.cat(torch.autograd.grad(value, list(kernel.parameters())))


def celerite_term(ar, ma, variance):
    """The same covariance as a sum of celerite2's terms, by partial fractions."""
    ar = np.array(ar, complex)
    a, b = np.poly(ar), np.atleast_1d(np.poly(ma))
    weights = np.polyval(b, ar) * np.polyval(b, -ar) / (np.polyval(np.polyder(a), ar) * np.polyval(a, -ar))
    weights *= variance / weights.sum().real
    terms = [
        celerite2.terms.ComplexTerm(a=2 * w.real, b=-2 * w.imag, c=-r.real, d=r.imag)
        if r.imag
        else celerite2.terms.RealTerm(a=w.real, c=-r.real)
        for w, r in zip(weights, ar, strict=True)
        if r.imag >= 0
    ]
    return celerite2.terms.TermSum(*terms)


@pytest.mark.parametrize("p", [1, 2, 3, 4, 5, 6, 8])
def test_random_models_equal_the_dense_oracle_and_celerite2(p, rng):
    for _ in range(4):
        model = random_roots(rng, p), random_roots(rng, rng.integers(p)), rng.uniform(0.5, 3)
        kernel = from_roots(*model)
        t, noise = torch.tensor(np.sort(rng.uniform(0, 40, 50))), torch.tensor(rng.uniform(0.05, 0.3, 50))
        y = sde.simulate(kernel, t, noise, seed=p).detach()
        value = sde.log_likelihood(kernel, t, y, noise).item()
        peer = celerite2.GaussianProcess(celerite_term(*model), t=t.numpy(), diag=noise.numpy())
        assert value == pytest.approx(dense.log_likelihood(kernel.process(), t, y, noise).item(), rel=1e-9)
        assert value == pytest.approx(peer.log_likelihood(y.numpy()), rel=1e-9)


@pytest.mark.parametrize("roots", [[-0.1], [-0.02, -0.5], pair(0.1, 0.4), [-0.1, -0.1]], ids=str)
def test_gradients_equal_finite_differences(roots):
    kernel = from_roots(roots)
    _, gradient = raw_gradient(kernel, T, Y, NOISE)
    steps = 1e-5 * torch.eye(len(gradient), dtype=torch.float64)
    up, down = (
        sde.log_likelihood(
            sde.CARMAKernel.from_parameters(len(roots), 0, kernel.process().parameters * step.exp()),
            T,
            Y,
            NOISE,
        )
        for step in (steps, -steps)
    )
    assert_close(gradient, (up - down) / 2e-5, rtol=1e-6, atol=1e-6)


def test_a_negative_partial_fraction():
    kernel = from_roots([-0.2, *pair(0.02, 0.4)])
    expected = dense.log_likelihood(kernel.process(), T, Y, NOISE)
    assert_close(sde.log_likelihood(kernel, T, Y, NOISE), expected, rtol=1e-10, atol=0)


def test_a_triple_root_is_matern_and_splits_smoothly():
    rate = 5**0.5 / 20
    lag = rate * (T[:, None] - T).abs()
    covariance = (1 + lag + lag**2 / 3) * (-lag).exp() + NOISE.diag()
    matern = torch.distributions.MultivariateNormal(0 * Y, covariance).log_prob(Y).item()
    value, gradient = raw_gradient(from_roots([-rate] * 3), T, Y, NOISE)
    assert value == pytest.approx(matern, rel=1e-10)
    for split in 10.0 ** np.arange(-12, -1):
        moved_value, moved = raw_gradient(from_roots([-rate, -rate - split, -rate - 2 * split]), T, Y, NOISE)
        allowed = (5 * split / rate + 1e-8) * gradient.norm()
        assert abs(moved_value - value) < allowed
        assert (moved - gradient).norm() < allowed


def test_a_huge_gap_parts_the_halves_and_leaves_the_prior_between_them():
    kernel, t = from_roots([-0.05, *pair(0.02, 0.4)], [-0.1], 1.5), T + 1e7 * (torch.arange(300) >= 150)
    halves = sde.log_likelihood(kernel, t.view(2, 150), Y.view(2, 150), 0.01)
    value, gradient = raw_gradient(kernel, t, Y, 0.01)
    assert value == pytest.approx(halves.sum().item(), rel=1e-11)
    assert_close(gradient, torch.cat(torch.autograd.grad(halves.sum(), list(kernel.parameters()))))
    middle = T.new_tensor([5e6])
    assert engine.posterior_mean(kernel.process(), t, Y, 0.01, middle).item() == pytest.approx(0, abs=1e-12)
    assert engine.posterior_variance(kernel.process(), t, 0.01, middle).item() == pytest.approx(1.5)


@pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.PrecisionWarning")
@pytest.mark.parametrize(
    ("p", "q", "form"), [(2, 1, "roots"), (4, 0, "roots"), (5, 3, "roots"), (3, 1, "coefficients")]
)
def test_wild_raw_parameters_never_give_nan(p, q, form, rng):
    kernel = sde.CARMAKernel(p, q, parameterization=form, batch_shape=[1000], dtype=torch.float64)
    with torch.no_grad():
        for parameter in kernel.parameters():
            parameter.copy_(torch.tensor(rng.normal(0, 10, parameter.shape)))
        values = sde.log_likelihood(kernel, T[:30], Y[:30], 0.01)
    assert (values.isfinite() | values.isneginf()).all()
    assert values.isfinite().sum() > (300 if form == "coefficients" else 800)


def test_gradcheck_through_the_kernel_the_times_the_values_and_the_noise():
    kernel = sde.CARMAKernel(3, 2, timescale=10.0, dtype=torch.float64)
    inputs = [*(x[:12].clone().requires_grad_() for x in (T, Y, NOISE)), *kernel.parameters()]

    def likelihood(t, y, noise, *_):  # The checks perturb the kernel's parameters in place.
        return sde.log_likelihood(kernel, t, y, noise)

    def draw(t, y, noise, *_):
        return sde.simulate(kernel, t, noise, seed=1) + y

    for function in (likelihood, draw):
        assert gradcheck(function, inputs, atol=1e-6, rtol=1e-5, fast_mode=True)
        assert gradgradcheck(function, inputs, atol=1e-5, rtol=1e-4, fast_mode=True)


@pytest.mark.parametrize("kernel_dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_results_keep_the_dtype_and_device_of_the_data(kernel_dtype, dtype):
    kernel, t, y = sde.CARMAKernel(2, 1, timescale=20.0, dtype=kernel_dtype), T.to(dtype), Y.to(dtype)
    value = sde.log_likelihood(kernel, t, y, 0.01)
    for result in (value, sde.simulate(kernel, t), kernel.psd(t), kernel.autocovariance(t)):
        assert (result.dtype, result.device) == (dtype, t.device)
    value.backward()
    assert kernel.raw_ar_rate.grad.dtype == kernel_dtype
    assert value.item() == pytest.approx(sde.log_likelihood(kernel, T, Y, 0.01).item(), rel=1e-4)


def test_noise_is_a_variance_on_the_diagonal_and_never_negative():
    kernel = from_roots([-0.05])
    expected = torch.distributions.Normal(0, T.new_tensor(1.01).sqrt()).log_prob(Y[0])
    assert_close(sde.log_likelihood(kernel, T[:1], Y[:1], 0.1**2), expected)
    for call in (lambda: sde.log_likelihood(kernel, T, Y, -0.01), lambda: sde.simulate(kernel, T, -NOISE)):
        with pytest.raises(sde.InputError, match="not negative"):
            call()


def test_every_spelling_of_the_data_gives_one_value():
    kernel, (t, y, noise) = from_roots([-0.05]), (x.numpy() for x in (T, Y, NOISE))
    expected = sde.log_likelihood(kernel, T, Y, NOISE)
    frozen = y.copy()
    frozen.flags.writeable = False
    for data in [
        (t.tolist(), y.tolist(), 0.01),
        (t[::-1], y[::-1], noise[::-1]),
        (t.astype(">f8"), frozen, np.float64(0.01)),
        (pd.Series(t), pd.Series(y), [0.01]),
        (T[:, None], Y, T.new_tensor(0.01)),
        (T[:, None], Y[:, None], NOISE[:, None]),
        (np.append(t, 5), np.ma.masked_equal(np.append(y, -99), -99), 0.01),
    ]:
        assert_close(sde.log_likelihood(kernel, *data), expected)
    wide = from_roots([-0.05], active_dims=[1])
    assert_close(sde.log_likelihood(wide, torch.stack([Y, T], -1), Y, NOISE), expected)
    assert_close(sde.log_likelihood(kernel, T.expand(2, -1)[..., None], Y, NOISE), expected.expand(2))


def test_a_stock_tree_is_translated():
    kernels = gpytorch.kernels
    tree = (kernels.ScaleKernel(kernels.MaternKernel(2.5)) + kernels.MaternKernel(0.5)).double()
    t, y = T[:40] / 10, Y[:40]
    exact = torch.distributions.MultivariateNormal(0 * y, tree(t).to_dense() + NOISE[:40].diag())
    assert_close(sde.log_likelihood(tree, t, y, 0.01), exact.log_prob(y))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((gpytorch.kernels.RBFKernel(), T, Y), "RBFKernel"),
        ((T, Y, Y), "Expected a kernel"),
        ((from_roots([-1]), np.arange(3).astype("datetime64[D]"), Y[:3]), "dates"),
        ((from_roots([-1]), [[1, 2], [3]], Y[:3]), "not an array"),
        ((from_roots([-1]), 1.0, 1.0), "single number"),
        ((from_roots([-1]), T, Y[:-1]), "300 times but 299 values"),
        ((from_roots([-1], active_dims=[2]), T[:, None], Y), "reads columns"),
        ((from_roots([-1]), [1, 1], [0.1, 0.2]), "Allow noise"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(sde.InputError, match=message):
        sde.log_likelihood(*arguments)


def test_draws_have_the_covariance_of_the_kernel():
    model, t = ([-0.3, *pair(0.1, 1.0)], [-0.5], 2.0), T.new_tensor([3.0, 0.0, 0.4, 7.0])
    draws = sde.simulate(from_roots(*model), t.expand(20_000, -1), noise=0.3, seed=0).detach()
    expected = Precise.from_roots(*model).autocovariance((t[:, None] - t).flatten()).reshape(4, 4)
    assert_allclose(draws.T.cov(), expected + 0.3 * np.eye(4), atol=0.1)  # Over four standard errors.


def test_seeds_repeat_draws_and_leave_the_global_state_alone():
    kernel, state = from_roots([-0.05]), torch.get_rng_state()
    first, again, other, *fresh = (sde.simulate(kernel, T, seed=seed) for seed in (1, 1, 2, None, None))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert not torch.equal(*fresh)
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(sde.InputError, match="seed"):
        sde.simulate(kernel, T, seed=1.5)


def test_dense_smooth_draws_are_finite_and_equal_at_equal_times(rng):
    kernel = from_roots(pair(0.3, 0.6) + pair(0.5, 1.5))
    distinct = torch.tensor(rng.uniform(0, 1, 4500))
    t_new = torch.cat([distinct, distinct[:500]])
    prior = sde.simulate(kernel, t_new, seed=0)
    assert torch.equal(prior[:500], prior[4500:])
    assert prior[t_new.argsort()].diff().abs().max() < 0.02

    t, y = T[:20] / 50, Y[:20]
    model = sde.StateSpaceGP(t[:, None], y, gpytorch.likelihoods.GaussianLikelihood(), kernel).double().eval()
    with torch.no_grad(), torch.random.fork_rng():
        posterior = model(t_new[:, None]).rsample(torch.Size([2]))
    assert posterior.isfinite().all()
    assert_close(posterior[:, :500], posterior[:, 4500:], rtol=0, atol=1e-9)


def test_a_column_of_noise_belongs_to_the_points_of_a_column_of_times():
    kernel, noise = from_roots([-0.05]), NOISE * (1 + Y**2)
    expected = sde.log_likelihood(kernel, T, Y, noise)
    for t, y in ((T[:, None], Y), (T, Y[:, None]), (T[:, None], Y[:, None])):
        assert_close(sde.log_likelihood(kernel, t, y, noise[:, None]), expected)
    assert_close(
        sde.simulate(kernel, T[:, None], noise[:, None], seed=0), sde.simulate(kernel, T, noise, seed=0)
    )
    each = torch.stack([sde.log_likelihood(kernel, T[:3], Y[:3], variance) for variance in noise[:3]])
    for t in (T[:3], T[:3].expand(3, 3)):
        assert_close(sde.log_likelihood(kernel, t, Y[:3], noise[:3, None]), each)


def test_inputs_of_two_dimensions_are_told_about_active_dims():
    with pytest.raises(sde.InputError, match="active_dims"):
        sde.log_likelihood(from_roots([-0.05]), torch.stack([T, Y], -1), Y, 0.01)


def test_order_zero_needs_noise():
    with pytest.raises(sde.InputError, match="positive noise"):
        sde.log_likelihood(sde.SDEKernel(0), T, Y)


def test_empty_batches_give_empty_results():
    kernel = from_roots([-0.05])
    values = sde.log_likelihood(kernel, T, Y.expand(0, -1), 0.01)
    assert values.shape == (0,)
    values.sum().backward()
    assert not kernel.raw_ar_rate.grad.any()
    assert sde.simulate(kernel, T.expand(0, -1)).shape == (0, len(T))
