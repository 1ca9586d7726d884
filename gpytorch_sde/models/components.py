"""Predictions of the parts of a sum, and of derivatives."""

from collections.abc import Sequence
from itertools import accumulate

from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels.translation import summands
from gpytorch_sde.operators.posterior import PosteriorOperator


def _term_counts(kernel: Kernel, total: int) -> list[int]:
    """Return how many terms each summand of the outermost sum has; a product of sums has several."""
    tolerance = None
    while hasattr(kernel, "base_kernel"):  # Scaling, translation and bands all keep the terms.
        kernel, tolerance = kernel.base_kernel, getattr(kernel, "tolerance", tolerance)
    if not isinstance(kernel, AdditiveKernel):
        return [total]
    counts = [len(part.structure.terms) for part in summands(kernel, tolerance)]
    return counts if sum(counts) == total else [total]


def _terms(counts: list[int], component: int | Sequence[int]) -> tuple[int, ...]:
    starts = [0, *accumulate(counts)]
    chosen = list(component) if isinstance(component, Sequence) else [component]
    if not chosen or any(i not in range(-len(counts), len(counts)) for i in chosen):
        raise InputError(
            f"The kernel is a sum of {len(counts)} components, numbered from 0; got component={component!r}."
        )
    indices = sorted({int(i) % len(counts) for i in chosen})
    return tuple(term for i in indices for term in range(starts[i], starts[i + 1]))


def predict_component(
    model: ExactGP, x: Tensor, component: int | Sequence[int] | None = None, derivative: int = 0
) -> tuple[Tensor, Tensor]:
    """Predict one part of a sum of kernels, or a derivative, given all the data. The cost is O(N + M).

    The model's mean function is no part of any component: the means of all components add up to
    ``model(x).mean`` less the mean function. A derivative is taken in the time that the kernel receives,
    which is after the network in a deep kernel.

    Args:
        model: Any `ExactGP` with a state-space kernel, in eval mode.
        x: Test inputs, as for ``model(x)``.
        component: The position of a summand in the outermost sum, or several to add up. None takes all.
        derivative: How many times to differentiate. The chosen components must be that smooth.

    Returns:
        The posterior mean and variance, each ``[..., M]``.
    """
    if model.training:
        raise InputError("The model is in train mode: call model.eval() before predicting.")
    with settings.skip_posterior_variances(False):
        posterior = model(x).lazy_covariance_matrix
    if not isinstance(posterior, PosteriorOperator):
        raise InputError(
            "Components need a model with training data whose outermost kernel is a state-space kernel. "
            "Wrap a tree of stock kernels in gpytorch_sde.StateSpaceKernel(...)."
        )
    terms = None
    if component is not None:
        kernel = model.prediction_strategy.train_prior_dist.lazy_covariance_matrix.kernel
        terms = _terms(_term_counts(kernel, len(posterior.structure.terms)), component)
    probe = Probe(terms, derivative)
    mean, variance = posterior.mean(probe), posterior.variance(probe).clamp_min(0.0)
    shape = posterior.shape[:-1]
    return mean.to(posterior.dtype).expand(shape), variance.to(posterior.dtype).expand(shape)
