"""A ready `ExactGP` for state-space kernels."""

from typing import Any

from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_sde.algebra.recording import is_recorded
from gpytorch_sde.inference.distribution import apply_nan_policy, normal_class
from gpytorch_sde.inference.stateless import noise_of, stateless_posterior
from gpytorch_sde.models.parts import constant_mean, require_targets, wrapped


class StateSpaceGP(ExactGP):
    """An exact Gaussian process that trains and predicts in O(N + M).

    Beyond a hand-written `ExactGP`, its variances have no floor, NaN targets count as missing, and the stock
    marginal likelihood stays linear after ``import botorch``.

    Args:
        train_x: Times ``[N]``, or inputs ``[..., N, D]`` from which the kernel takes its time.
        train_y: Values ``[..., N]``, or ``[..., N, tasks]`` for a kernel with several outputs.
        likelihood: A Gaussian, fixed-noise or multitask Gaussian likelihood; see also `exact_likelihood`.
        kernel: A kernel of this package, or a stock tree that `StateSpaceKernel` can translate.
        mean: A GPyTorch mean function. The default is a learned constant for each output, from zero.
    """

    def __init__(
        self,
        train_x: Tensor | None,
        train_y: Tensor | None,
        likelihood: Likelihood,
        kernel: Kernel,
        mean: Mean | None = None,
    ) -> None:
        super().__init__(train_x, train_y, likelihood)
        kernel = wrapped(kernel)
        outputs = kernel.num_outputs_per_input(train_x, train_x)
        if train_y is not None and train_x is not None:
            require_targets(train_y, self.train_inputs[0].shape[-2], outputs)
        if mean is None:
            mean = constant_mean(kernel, outputs)
            if train_y is not None and train_y.is_floating_point():
                mean = mean.to(train_y)
        self.mean_module = mean
        self.covar_module = kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        """Return the prior at ``x``."""
        if x.dim() == 1:
            x = x.unsqueeze(-1)
        normal = normal_class(multitask=self.covar_module.num_outputs_per_input(x, x) > 1)
        return normal(self.mean_module(x), self.covar_module(x))

    def __call__(self, *args: Tensor, **kwargs: Any) -> MultivariateNormal:
        """Return the prior in train mode, and the posterior in eval mode."""
        if is_recorded() and self._is_plain_posterior() and len(args) == 1 and not kwargs:
            posterior = stateless_posterior(self, args[0], self._observations)
            if posterior is not None:
                return posterior
        strategy = self.prediction_strategy
        if strategy is not None and self.train_targets is not None:
            # Either may have been assigned anew, of which `ExactGP` does not tell its strategy.
            strategy.likelihood = self.likelihood
            strategy.train_labels = self.train_targets.flatten(-len(strategy.train_shape))
        return super().__call__(*args, **kwargs)

    def _is_plain_posterior(self) -> bool:
        prior = self.training or settings.prior_mode.on() or self.train_targets is None
        plain = isinstance(self.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)
        own = type(self).forward is StateSpaceGP.forward
        return not prior and plain and own and self.train_inputs is not None

    def _observations(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        return apply_nan_policy(self.train_targets) - mean, noise_of(self.likelihood, mean)
