"""A multivariate normal that keeps to the exact path whatever GPyTorch's settings."""

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from gpytorch_sde.operators.base import PointOperator


def apply_nan_policy(y: Tensor) -> Tensor:
    """Follow GPyTorch's policy "mask", under which a NaN removes that point from every batch member."""
    if y.dim() == 1 or settings.observation_nan_policy.value() != "mask":
        return y
    return y.masked_fill(y.isnan().flatten(0, -2).any(0), torch.nan)


class StateSpaceNormal(MultivariateNormal):
    """A `MultivariateNormal` without the floor on variances, and with a `log_prob` that stays linear.

    GPyTorch raises variances to 1e-10, which spoils data in small units, and `import botorch` sends every
    `log_prob` to a dense factorisation.
    """

    @property
    def variance(self) -> Tensor:
        """The marginal variances, exactly as computed but never negative."""
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.clamp_min(0.0).expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density of ``value[..., N]``."""
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if not isinstance(covariance, PointOperator):
            return super().log_prob(value)
        return covariance.log_density(value - self.loc)
