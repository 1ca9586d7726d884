import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz

from gpytorch_sde.errors import InputError
from gpytorch_sde.results.discrepancy import kl_discrepancy

LAGS = 0.2 * np.arange(300)
COVARIANCES = [
    np.exp(-LAGS / 200),
    np.exp(-(LAGS**2) / 0.18) + 1e-4 * (LAGS == 0),
    2 * np.exp(-0.1 * LAGS) * np.cos(3 * LAGS),
]


@pytest.mark.parametrize("true", COVARIANCES)
@pytest.mark.parametrize("estimate", COVARIANCES)
def test_both_forms_equal_torch(true, estimate):
    matrices = [torch.tensor(toeplitz(lags)) for lags in (true, estimate)]
    normals = [torch.distributions.MultivariateNormal(0 * matrix[0], matrix) for matrix in matrices]
    expected = pytest.approx(float(torch.distributions.kl_divergence(*normals)), rel=1e-8, abs=1e-6)
    assert kl_discrepancy(*matrices) == expected
    assert kl_discrepancy(true, estimate) == expected


@pytest.mark.parametrize("singular", [np.ones(3), np.ones((3, 3))])
def test_a_singular_estimate_is_infinitely_far(singular):
    white = np.eye(3)[0] if singular.ndim == 1 else np.eye(3)
    assert kl_discrepancy(white, singular) == np.inf
    with pytest.raises(InputError, match="not positive definite"):
        kl_discrepancy(singular, white)


@pytest.mark.parametrize(
    ("estimate", "cause"),
    [
        (np.eye(3), "differ in shape"),
        (np.ones((2, 3)), "square"),
        (1.0, "square"),
        ([[1, np.nan], [0, 1]], "NaN"),
        ([[1, 0.5], [0, 1]], "symmetric"),
    ],
)
def test_bad_input_is_named(estimate, cause):
    with pytest.raises(InputError, match=cause):
        kl_discrepancy(np.eye(2), estimate)
