"""Gaussian likelihoods without GPyTorch's floors on the noise.

GPyTorch keeps a learned noise variance above 1e-4 and raises a fixed one to 1e-6, to protect its dense
factorisations. The filter needs neither, and data in small units would be swamped by them.
"""

import math
from copy import deepcopy
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Size, Tensor

from gpytorch_sde.algebra.process import join
from gpytorch_sde.engine.tensors import as_tensor
from gpytorch_sde.errors import InputError
from gpytorch_sde.operators.posterior import PosteriorOperator


def _white_noise(variance: float, like: Tensor) -> HomoskedasticNoise:
    """Return a noise model that learns the logarithm of its variance, or stays at exactly zero."""
    model = HomoskedasticNoise(noise_constraint=Positive(torch.exp, torch.log)).to(like)
    model.raw_noise.data.fill_(math.log(variance) if variance else -math.inf)
    model.raw_noise.requires_grad_(variance > 0)
    return model


class ErrorBarLikelihood(FixedNoiseGaussianLikelihood):
    """Known noise variances, however small, plus optional learned white noise.

    Error bars belong to the training points. A prediction gets only the white noise, plus any variances
    passed as ``noise=``, even if it happens to have as many points as the training data.
    """

    def __init__(self, known: Tensor, white: float) -> None:
        super().__init__(torch.ones_like(known))
        self.noise_covar.noise = known
        if white:
            self.second_noise_covar = _white_noise(white, known)

    def _shaped_noise_covar(
        self, base_shape: Size, *params: Any, noise: Tensor | None = None, **kwargs: Any
    ) -> LinearOperator:
        known = self.noise_covar.noise if noise is None else noise
        if known.dim() and known.shape[-1] not in (1, base_shape[-1]):
            raise InputError(
                f"There are {known.shape[-1]} noise variances for {base_shape[-1]} points. Pass noise=... "
                "for points other than the training data."
            )
        total = known + self.second_noise
        return DiagLinearOperator(total.expand(*total.shape[:-1], base_shape[-1]))

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> MultivariateNormal:
        """Return the distribution of the observations."""
        if isinstance(function_dist.lazy_covariance_matrix, PosteriorOperator):
            kwargs.setdefault("noise", function_dist.loc.new_zeros(1))
        return super().marginal(function_dist, *args, **kwargs)

    def get_fantasy_likelihood(self, **kwargs: Any) -> "ErrorBarLikelihood":
        """Return a copy with the variances ``noise=`` of the new points appended."""
        if "noise" not in kwargs:
            raise InputError("The model has error bars, so new points need theirs: pass noise=variances.")
        known = self.noise_covar.noise
        copy = deepcopy(self, {id(known): known})
        copy.noise_covar.noise = join([known, kwargs["noise"]])
        return copy


def exact_likelihood(
    known_variance: Tensor | None = None, white_variance: float = 0.0
) -> GaussianLikelihood | FixedNoiseGaussianLikelihood:
    """Return a Gaussian likelihood whose noise is exactly what is given, down to zero.

    Args:
        known_variance: The squared error bars of the training points, ``[..., N]``.
        white_variance: The starting value of a learned variance that is added at every point. Zero stays
            zero.

    Returns:
        A likelihood in the dtype of ``known_variance``, or in float64.
    """
    white = float(white_variance)
    if not 0 <= white < math.inf:
        raise InputError(f"white_variance must be finite and not negative, but it is {white}.")
    if known_variance is None:
        likelihood = GaussianLikelihood()
        likelihood.noise_covar = _white_noise(white, torch.empty(0, dtype=torch.float64))
        return likelihood
    # torch would round a list of floats to its default dtype.
    known = as_tensor(known_variance, None if hasattr(known_variance, "dtype") else torch.float64)
    if not known.is_floating_point():
        known = known.double()
    if known.dim() == 0 or not bool(((known >= 0) & known.isfinite()).all()):
        raise InputError("known_variance must hold a finite, non-negative variance for each training point.")
    return ErrorBarLikelihood(known, white)
