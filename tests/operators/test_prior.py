import pytest
import torch
from linear_operator.operators import DiagLinearOperator

import gpytorch_sde as sde
from gpytorch_sde.errors import FallbackWarning, InputError
from gpytorch_sde.operators.prior import ColourOperator, ProcessOperator
from tests.support.gp import ScaledPoints, assert_close, data, matern

X, Y, _ = data(12)
NOISE = torch.linspace(0.1, 0.5, 12, dtype=torch.float64)


def operator(x=X, **options):
    return sde.StateSpaceKernel(matern(**options))(x).evaluate_kernel()


def test_sums_and_products_on_the_same_points_stay_one_operator():
    x = 0.5 + data(12, columns=2)[0] / 10
    first, second = (ScaledPoints(matern(nu))(x).evaluate_kernel() for nu in (0.5, 1.5))
    noisy = first + DiagLinearOperator(NOISE)
    for actual, expected in [
        (noisy + second.add_jitter(0.3), noisy.to_dense() + second.add_jitter(0.3).to_dense()),
        (noisy * 3.0, 3 * noisy.to_dense()),
    ]:
        assert isinstance(actual, ProcessOperator)
        assert_close(actual.to_dense(), expected)
    assert isinstance(first * second, ProcessOperator)
    assert_close((first * second).to_dense(), first.to_dense() * second.to_dense())
    assert_close((noisy * second).to_dense(), noisy.to_dense() * second.to_dense())


def test_warps_that_agree_only_by_chance_keep_their_own_gradients():
    gradients = []
    for leaf in (sde.StateSpaceKernel, lambda kernel: kernel):
        speeds = torch.ones(2, dtype=torch.float64, requires_grad=True)
        total = leaf(matern())(X * speeds[0]) + leaf(matern(2.5, 7.0))(X * speeds[1])
        gradients.append(torch.autograd.grad(total.add_jitter(0.1).inv_quad(Y[:, None]), speeds))
    assert_close(*gradients)


def test_negative_constants_and_diagonals_are_not_folded_in():
    prior = operator()
    factors = torch.tensor([2.0, -1.0], dtype=torch.float64)[:, None, None]
    assert_close(prior.mul(factors).to_dense(), factors * prior.to_dense())
    assert_close((prior - DiagLinearOperator(NOISE)).to_dense(), prior.to_dense() - NOISE.diag())


def test_a_square_cross_block_is_not_taken_for_a_covariance():
    cross = sde.StateSpaceKernel(matern())(X, X + 1.0)
    expected = matern()(X, X + 1.0).to_dense()
    assert_close(cross.diagonal(), expected.diagonal())
    assert_close(cross.add_diagonal(NOISE).to_dense(), expected + NOISE.diag())


def test_nan_is_not_skipped_by_the_linear_algebra():
    y = Y.clone()
    y[3] = torch.nan
    noisy = operator().add_diagonal(NOISE)
    assert noisy.inv_quad(y[:, None]).isnan()
    assert noisy.solve(y).isnan().all()


def test_a_vector_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match="5 values for a covariance of 12"):
        operator().add_diagonal(NOISE).solve(Y[:5])


def test_repeating_a_batch():
    prior = operator(torch.stack([X, 2 * X]))
    assert_close(prior.repeat(3, 2, 1, 1).to_dense(), prior.to_dense().repeat(3, 2, 1, 1))


def test_the_square_root_and_its_transpose():
    noisy = operator().add_diagonal(NOISE)
    root = ColourOperator(noisy)
    matrix = root.to_dense()
    assert_close(matrix @ matrix.T, noisy.to_dense())
    assert_close(root.mT.to_dense(), matrix.T)


def test_draws_have_the_covariance():
    noisy = operator().add_diagonal(NOISE)
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        draws = noisy.zero_mean_mvn_samples(4000)
        assert (draws.T @ draws / 4000 - noisy.to_dense()).abs().max() < 0.12


def test_a_callers_own_products_never_warn_but_a_large_dense_matrix_does():
    x, y, _ = data()
    prior = operator(x)
    products = [prior @ y for _ in range(8)]
    assert_close(products[-1], matern()(x).to_dense() @ y)
    with pytest.raises(FallbackWarning, match="dense 900 x 900"):
        prior.to_dense()
