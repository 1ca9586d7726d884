"""Multivariate normals that keep to the exact path whatever GPyTorch's settings."""

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from gpytorch_sde.errors import InputError
from gpytorch_sde.operators.base import PointOperator
from gpytorch_sde.operators.correlated import CorrelatedNoiseOperator
from gpytorch_sde.operators.independent import IndependentOperator, LazyIndependentTensor
from gpytorch_sde.operators.lazy import without_scales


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
        return diagonal.clamp_min(0.0).expand(*self.batch_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density of ``value[..., N]``."""
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if not isinstance(covariance, PointOperator | IndependentOperator | CorrelatedNoiseOperator):
            return super().log_prob(value)
        return covariance.log_density(value - self.loc)


class StateSpaceMultitaskNormal(MultitaskMultivariateNormal, StateSpaceNormal):
    """A `StateSpaceNormal` of several outputs."""


def normal_class(*, multitask: bool) -> type[StateSpaceNormal]:
    """Return our distribution for several outputs, or for one."""
    return StateSpaceMultitaskNormal if multitask else StateSpaceNormal


def flattened(values: Tensor, distribution: MultivariateNormal) -> Tensor:
    """Return values ``[..., *event_shape]`` in the order of the distribution's covariance."""
    shape = distribution.event_shape
    if values.shape[-len(shape) :] != shape:
        what = (
            "They run along the last axis."
            if len(shape) == 1
            else f"They need the shape [..., {shape[0]}, {shape[1]}]."
        )
        raise InputError(
            f"The targets have shape {tuple(values.shape)}, but the model has {shape[0]} points. {what}"
        )
    if len(shape) == 1:
        return values
    return (values if distribution._interleaved else values.mT).flatten(-2)


def unflattened(values: Tensor, distribution: MultivariateNormal) -> Tensor:
    """Undo `flattened`."""
    shape = distribution.event_shape
    if len(shape) == 1 or distribution._interleaved:
        return values.unflatten(-1, shape)
    return values.unflatten(-1, shape[::-1]).mT


def from_batch_mvn(batch_mvn: MultivariateNormal, task_dim: int = -1) -> MultitaskMultivariateNormal:
    """A drop-in for ``MultitaskMultivariateNormal.from_batch_mvn`` that trains and predicts in linear time.

    GPyTorch's own hides the kernel from the likelihood and from prediction. The cost is also linear in the
    number of tasks.

    Args:
        batch_mvn: A batch of distributions, whose covariance is the output of a state-space kernel.
        task_dim: The dimension of the batch that holds the independent tasks.
    """
    batch, covariance = batch_mvn.batch_shape, batch_mvn.lazy_covariance_matrix
    if not -len(batch) <= task_dim < len(batch):
        raise InputError(f"task_dim={task_dim} is no dimension of the batch shape {tuple(batch)}.")
    kernel = without_scales(covariance.kernel) if isinstance(covariance, LazyEvaluatedKernelTensor) else None
    if getattr(kernel, "_outputs", None) != 1:
        # Not one of our kernels with one output. Any of ours inside it warns of large data by itself.
        return MultitaskMultivariateNormal.from_batch_mvn(batch_mvn, task_dim)
    dim = task_dim % len(batch)
    return StateSpaceMultitaskNormal(
        batch_mvn.mean.movedim(dim, -1), LazyIndependentTensor.of(covariance, batch, dim)
    )
