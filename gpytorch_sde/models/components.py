"""Predictions of the parts of a sum, and of derivatives."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.engine.series import require_probe
from gpytorch_sde.errors import InputError
from gpytorch_sde.inference.distribution import unflattened
from gpytorch_sde.kernels import mixing
from gpytorch_sde.kernels.translation import Budget, summands
from gpytorch_sde.operators.independent import IndependentOperator
from gpytorch_sde.operators.lazy import without_scales
from gpytorch_sde.operators.points import has_readout, join_points
from gpytorch_sde.operators.posterior import PosteriorOperator


def _term_counts(kernel: Kernel, total: int) -> list[int]:
    """Return how many terms each summand of the outermost sum has; a product of sums has several."""
    tolerance = None
    while hasattr(kernel, "base_kernel"):  # Scaling, translation and bands all keep the terms.
        kernel, tolerance = kernel.base_kernel, getattr(kernel, "tolerance", tolerance)
    if not isinstance(kernel, AdditiveKernel):
        return [total]
    counts = [
        len(part.structure.terms)
        for part in summands(dict(enumerate(kernel.kernels)), Budget(tolerance)).values()
    ]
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


def _kernel_inputs(model: ExactGP, inputs: Sequence[Tensor]) -> tuple[Kernel, Tensor]:
    """Return our outermost kernel, and what it receives for the training inputs followed by the new ones."""
    joined = [
        join_points(old, new.unsqueeze(-1) if new.dim() == 1 else new)
        for old, new in zip(model.train_inputs, inputs, strict=True)
    ]
    with settings.prior_mode(True):
        lazy = model(*joined).lazy_covariance_matrix
    return without_scales(lazy.kernel), lazy.x1


def _reading(
    posterior: PosteriorOperator,
    kernel: Kernel,
    x: Tensor,
    component: int | Sequence[int] | None,
    derivative: int,
) -> PosteriorOperator:
    """Return the posterior of points whose readouts take only a component, or its derivative."""
    require_probe(posterior.process.select(()), Probe(derivative=derivative))
    mixture = mixing.differentiated(kernel, x, derivative)
    terms = (
        range(mixture.terms)
        if component is None
        else _terms(list(mixture.parts or [mixture.terms]), component)
    )
    chosen = mixture.weights.new_tensor([term in terms for term in range(mixture.terms)])
    weights = mixture.weights * chosen[:, None, None]
    rows = mixing.points_of(replace(mixture, weights=weights), x)[..., posterior.data.shape[-1] :, :]
    for channel in (
        rows[..., 2 + posterior.structure.averaged :].flatten(0, -2).any(0).nonzero().flatten().tolist()
    ):
        require_probe(posterior.process, Probe((channel % mixture.terms,), channel // mixture.terms))
    known = pad(posterior.data_points, (0, rows.shape[-1] - posterior.data_points.shape[-1]))
    return posterior._replace(rows=rows, columns=rows, data_points=known)


def predict_component(
    model: ExactGP,
    x: Tensor | Sequence[Tensor],
    component: int | Sequence[int] | None = None,
    derivative: int = 0,
) -> tuple[Tensor, Tensor]:
    """Predict one part of a sum of kernels, or a derivative, given all the data. The cost is O(N + M).

    The model's mean function is no part of any component: the means of all components add up to
    ``model(x).mean`` less the mean function. A derivative is taken in the time that the kernel receives,
    which is after the network in a deep kernel.

    Args:
        model: Any `ExactGP` with a state-space kernel, in eval mode.
        x: Test inputs, as for ``model(x)``; or a tuple, as for ``model(*x)``.
        component: The position of a summand in the outermost sum, or several to add up. None takes all.
        derivative: How many times to differentiate. The chosen components must be that smooth.

    Returns:
        The posterior mean and variance, each in the shape of ``model(x).mean``.
    """
    if model.training:
        raise InputError("The model is in train mode: call model.eval() before predicting.")
    inputs = (x,) if isinstance(x, Tensor) else x
    with settings.skip_posterior_variances(False):
        output = model(*inputs)
    covariance = output.lazy_covariance_matrix
    posterior = covariance.base_linear_op if isinstance(covariance, IndependentOperator) else covariance
    if not isinstance(posterior, PosteriorOperator):
        raise InputError(
            "Components need a model with training data whose outermost kernel is a state-space kernel. "
            "Wrap a tree of stock kernels in gpytorch_sde.StateSpaceKernel(...)."
        )
    probe: Probe | None = Probe(derivative=derivative)
    if has_readout(posterior.rows):
        posterior, probe = _reading(posterior, *_kernel_inputs(model, inputs), component, derivative), None
    elif component is not None:
        kernel = model.prediction_strategy.train_prior_dist.lazy_covariance_matrix.kernel
        probe = Probe(_terms(_term_counts(kernel, len(posterior.structure.terms)), component), derivative)

    def shaped(values: Tensor) -> Tensor:
        values = values.to(posterior.dtype).expand(posterior.shape[:-1])
        return unflattened(
            covariance.interleave(values) if isinstance(covariance, IndependentOperator) else values, output
        )

    return shaped(posterior.mean(probe)), shaped(posterior.variance(probe).clamp_min(0.0))
