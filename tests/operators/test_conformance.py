"""linear_operator's own test cases, against closed-form covariances."""

import unittest

import pytest
import torch
from linear_operator.test import linear_operator_test_case as cases

from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.operators.memo import Memo
from gpytorch_sde.operators.posterior import PosteriorOperator
from gpytorch_sde.operators.prior import ProcessOperator

# Some of these cases ask for Lanczos or contour integrals by name.
pytestmark = pytest.mark.filterwarnings("ignore:GPyTorch is running:gpytorch_sde.errors.FallbackWarning")

STRUCTURE = Structure.carma(2)


def oscillator(rows, columns, parameters):
    """The covariance of an underdamped oscillator."""
    variance, omega, zeta = parameters[..., None, None, :].unbind(-1)
    lag = omega * (rows[..., :1] - columns[..., :1].mT).abs()
    root = (1 - zeta**2).sqrt()
    matrix = variance * torch.exp(-zeta * lag) * (torch.cos(root * lag) + zeta / root * torch.sin(root * lag))
    return matrix if rows.shape[-1] == 1 else rows[..., 1:] * matrix * columns[..., 1:].mT


def points(*shape, width=1):
    return torch.cat([6 * torch.rand(*shape, 1), 0.5 + torch.rand(*shape, 1)], -1)[..., :width].clone()


def parameters(*batch):
    return torch.tensor([1.0, 1.0, 0.2]) + 0.5 * torch.rand(*batch, 3)


class Common:
    seed = 0
    should_call_cg = False
    should_call_lanczos = False

    def setUp(self):
        self.addCleanup(torch.set_default_dtype, torch.get_default_dtype())
        self.addCleanup(torch.set_rng_state, torch.get_rng_state())
        torch.set_default_dtype(torch.float64)
        torch.manual_seed(self.seed)

    def tearDown(self):
        pass

    def evaluate_linear_op(self, op):
        rows, columns = op.rows, op.columns
        if isinstance(op, PosteriorOperator) and op.symmetric:
            rows = columns = (rows + columns) / 2  # It shares the gradient equally between them.
        matrix = oscillator(rows, columns, op.parameters)
        if isinstance(op, PosteriorOperator):
            x = op.data_points
            data = oscillator(x, x, op.parameters) + torch.diag_embed(op.data_noise)
            solved = torch.linalg.solve(data, oscillator(x, columns, op.parameters))
            matrix = matrix - oscillator(rows, x, op.parameters) @ solved
        return (matrix + torch.diag_embed(op.noise) if op.noisy else matrix).expand(op.shape).contiguous()


class TestNoisyPrior(Common, cases.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        x = points(5)
        return ProcessOperator(x, x, 0.5 + torch.rand(5), parameters(), structure=STRUCTURE)


class TestBatchedScaledPrior(Common, cases.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        x = points(3, 5, width=2)
        return ProcessOperator(x, x, 0.5 + torch.rand(5), parameters(2, 1), structure=STRUCTURE)


class TestCrossBlock(Common, cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        rows, columns = points(2, 4, width=2), points(6, width=2)
        return ProcessOperator(rows, columns, torch.empty(0), parameters(), structure=STRUCTURE)


def posterior(rows, columns, noise):
    data = points(7, width=2), 0.1 + torch.rand(7), torch.randn(7)
    return PosteriorOperator(rows, columns, noise, parameters(), *data, memo=Memo(), structure=STRUCTURE)


class TestPosterior(Common, cases.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        x = points(2, 5, width=2)
        return posterior(x, x, 0.5 + torch.rand(5))


class TestPosteriorCrossBlock(Common, cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return posterior(points(4, width=2), points(6, width=2), torch.empty(0))
