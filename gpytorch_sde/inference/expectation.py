"""The expected log-likelihood of targets under Gaussian marginals, with its gradient."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import (
    BernoulliLikelihood,
    BetaLikelihood,
    Likelihood,
    NegativeBinomialLikelihood,
    PoissonLikelihood,
    SoftmaxLikelihood,
    _GaussianLikelihoodBase,
    _MultitaskGaussianLikelihoodBase,
    _OneDimensionalLikelihood,
)
from gpytorch.utils.quadrature import GaussHermiteQuadrature1D
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpytorch_sde.errors import InputError
from gpytorch_sde.inference.densities import DENSITIES
from gpytorch_sde.inference.distribution import normal_class

# A piece of this many numbers (points times nodes) and its intermediate results stay in a CPU's cache.
_PIECE, _PIECE_ON_DEVICE = 2**16, 2**22
# From this many points on, it pays to ask a sample of them how few nodes will do.
_MANY_POINTS, _SAMPLE, _SHORT_RULES = 4096, 96, (3, 4, 5, 7, 10, 14)
_RULE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Expected:
    """The sum over the observed points of ``E log p(y | f)``, for f of mean m and variance v.

    Attributes:
        value: The sum, [...].
        slope: Its derivative in m, [..., P].
        curvature: -2 times its derivative in v, which is the mean of ``-d2 log p / df2``; [..., P].
        gradients: Its derivatives in `Expectation.inputs`.
    """

    value: Tensor
    slope: Tensor
    curvature: Tensor
    gradients: tuple[Tensor, ...]


class Expectation:
    """A likelihood with its targets. It is evaluated in pieces, so that memory does not grow with the nodes.

    Args:
        likelihood: One whose density at a point depends on the function's value at that point alone.
        target: Values [..., N] or [..., N, outputs], with the whole batch shape; NaN where missing.
        dims: The number of dimensions after the batch.
        args: Further arguments of the likelihood. Tensors with N entries on the points' axis are cut up too.
        kwargs: The same, by name.

    Attributes:
        inputs: The parameters, targets and arguments that need a gradient.
        gaussian: Whether the likelihood is Gaussian, so that one step makes the sites exact.
    """

    def __init__(
        self, likelihood: Likelihood, target: Tensor, dims: int, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> None:
        self.likelihood, self.dims, self.count = likelihood, dims, target.shape[-dims]
        given, self.observed = [target.double(), *args, *kwargs.values()], None
        if not target.sum().isfinite():
            if target.isinf().any():
                raise InputError("The targets hold infinity. Mark missing ones with NaN.")
            self.observed = ~target.isnan()
            if not self.observed.any():
                raise InputError("All targets are NaN, so there is nothing to fit.")
            shapes = (target.shape, target.shape[-dims:])
            given = [
                _filled(x, target, dims) if isinstance(x, Tensor) and x.shape in shapes else x for x in given
            ]
        own = [detached(x).requires_grad_(x.requires_grad) if isinstance(x, Tensor) else x for x in given]
        self.target, *rest = own
        self.args, self.kwargs = rest[: len(args)], dict(zip(kwargs, rest[len(args) :], strict=True))
        self.inputs, self._leaves = (
            [x for x in (*likelihood.parameters(), *each) if _needs_gradient(x)] for each in (given, own)
        )
        _require_suitable(likelihood, self.target)
        method = type(likelihood).expected_log_prob
        self.gaussian = isinstance(likelihood, _GaussianLikelihoodBase) and method.__module__.startswith(
            "gpytorch."
        )
        self._density = DENSITIES.get(type(likelihood)) if self.count >= _MANY_POINTS else None
        # GPyTorch's default draws samples, whose noise would keep the sites from settling.
        self._method = _OneDimensionalLikelihood.expected_log_prob if _samples(method) else method
        rule = getattr(likelihood, "quadrature", GaussHermiteQuadrature1D() if _samples(method) else None)
        self._nodes = rule.num_locs if isinstance(rule, GaussHermiteQuadrature1D) else 0
        self._whole = self.gaussian or any(map(self._by_point, likelihood.buffers()))

    def __call__(self, mean: Tensor, variance: Tensor, weights: Tensor | None = None) -> Expected:
        """Evaluate at marginals [..., P]. With weights [...], derivatives are those of the weighted sum.

        Raises:
            InputError: The likelihood refuses a target.
            FloatingPointError: It refuses what follows from the marginals, as after an overflow.
        """
        mean, variance = mean.reshape(self.target.shape), variance.reshape(self.target.shape)
        while True:
            try:
                return self._in_pieces(mean, variance, weights)
            except InputError:
                raise
            except (RuntimeError, ValueError) as error:
                if isinstance(error, ValueError) and "within the support" in str(error):
                    reason = str(error).split(" of the distribution")[0].split("within the support")[-1]
                    reason = "" if "tensor(" in reason else reason
                    raise InputError(
                        f"Some targets are outside the support of {type(self.likelihood).__name__}{reason}."
                    ) from error
                if isinstance(error, ValueError) and "to satisfy the constraint" in str(error):
                    raise FloatingPointError(str(error).split(", but found")[0]) from error
                if self._whole:
                    raise
                # The likelihood may keep a number for each point where we cannot cut it up.
                self._whole = True

    def _in_pieces(self, mean: Tensor, variance: Tensor, weights: Tensor | None) -> Expected:
        nodes = self._nodes if self._whole else self._fewest_nodes(mean, variance)
        numbers = (_PIECE if mean.is_cpu else _PIECE_ON_DEVICE) * self.count
        length = self.count if self._whole else math.ceil(numbers / max(nodes, 1) / mean.numel())
        value = mean.new_zeros(mean.shape[: -self.dims])
        slope, curvature = torch.empty_like(mean), torch.empty_like(mean)
        gradients = [torch.zeros_like(x) for x in self._leaves]
        for start in range(0, self.count, length):
            index = self._index(slice(start, start + length))
            m, v = mean[index].requires_grad_(), variance[index].requires_grad_()
            total = self._terms(index, m, v, nodes).flatten(-self.dims).sum(-1)
            weighted = (total if weights is None else total * weights).sum()
            slope[index], by_variance, *others = torch.autograd.grad(
                weighted, [m, v, *self._leaves], materialize_grads=True
            )
            value, curvature[index] = value + total.detach(), -2 * by_variance
            gradients = [so_far + more for so_far, more in zip(gradients, others, strict=True)]
        return Expected(value, slope.flatten(-self.dims), curvature.flatten(-self.dims), tuple(gradients))

    def _fewest_nodes(self, mean: Tensor, variance: Tensor) -> int:
        """Return the size of a rule that agrees with the likelihood's own on a sample of the points."""
        if not self._nodes or self.count < _MANY_POINTS:
            return self._nodes
        # The widest marginal of each stretch is its hardest; the first stands for the rest.
        widths = variance.movedim(-self.dims, 0).reshape(self.count, -1)
        widths = widths[:, 0] if widths.shape[1] == 1 else widths.amax(1)
        length = self.count // _SAMPLE
        firsts = torch.arange(_SAMPLE, device=mean.device) * length
        widest = firsts + widths[: _SAMPLE * length].view(_SAMPLE, length).argmax(1)
        index = self._index(torch.cat([firsts, widest, firsts.new_full((1,), self.count - 1)]))
        with torch.no_grad():
            sample = index, mean[index], variance[index]
            reference = self._terms(*sample, self._nodes)
            for nodes in _SHORT_RULES:
                if (
                    nodes < self._nodes
                    and (self._terms(*sample, nodes) - reference).abs().mean() < _RULE_TOLERANCE
                ):
                    return nodes
        return self._nodes

    def _terms(self, index: tuple[Any, ...], mean: Tensor, variance: Tensor, nodes: int) -> Tensor:
        """Return the expectation at each of some points; zero at the missing ones."""
        args = [x[index] if self._by_point(x) else x for x in self.args]
        kwargs = {name: x[index] if self._by_point(x) else x for name, x in self.kwargs.items()}
        target, likelihood = self.target[index], self.likelihood
        if self.gaussian:
            noise = likelihood._shaped_noise_covar(mean.shape, *args, **kwargs).diagonal(dim1=-1, dim2=-2)
            noise = (
                noise.double().unflatten(-1, mean.shape[-2:])
                if isinstance(likelihood, _MultitaskGaussianLikelihoodBase)
                else noise.double()
            )
            noise = noise if self.observed is None else torch.where(self.observed, noise, 1.0)
            if (noise == 0).any():
                raise InputError("Sites need a positive noise variance. For exact values, use StateSpaceGP.")
            terms = -0.5 * (((target - mean).square() + variance) / noise + (2 * math.pi * noise).log())
        elif self._density is not None:
            rule = _gauss_hermite(nodes, mean.device)
            f = torch.addcmul(mean, (2 * variance).sqrt(), rule.locations.view(-1, *[1] * mean.ndim))
            varying, constant = self._density(likelihood, target, f)
            terms = torch.tensordot(rule.weights / math.sqrt(math.pi), varying, 1) + constant
        else:
            normal = normal_class(multitask=self.dims > 1)
            marginals = normal(mean, DiagLinearOperator(variance.flatten(-self.dims)), validate_args=False)
            likelihood = _with_rule(likelihood, nodes, mean.device) if nodes else likelihood
            terms = self._method(likelihood, target, marginals, *args, **kwargs)
        if terms.shape != mean.shape:
            raise InputError(
                f"Sites need one log-density for each value of the function, but {type(likelihood).__name__} "
                f"gave the shape {list(terms.shape)} for {list(mean.shape)}."
            )
        return terms if self.observed is None else torch.where(self.observed[index], terms, 0.0)

    def _index(self, points: slice | Tensor) -> tuple[Any, ...]:
        return (..., points, *(slice(None),) * (self.dims - 1))

    def _by_point(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.ndim >= self.dims and value.shape[-self.dims] == self.count


def detached(values: Tensor) -> Tensor:
    """Return the values outside any graph, in a tensor that can enter a new one."""
    return values.detach().clone() if values.is_inference() else values.detach()


def _needs_gradient(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _samples(method: Any) -> bool:
    return method is Likelihood.expected_log_prob


def _require_suitable(likelihood: Likelihood, target: Tensor) -> None:
    """Refuse what GPyTorch's likelihoods would take in silence, or blame on something else."""
    if isinstance(likelihood, SoftmaxLikelihood):
        raise InputError("A SoftmaxLikelihood mixes several functions, and a site belongs to one.")
    if isinstance(likelihood, _MultitaskGaussianLikelihoodBase) and likelihood.rank:
        raise InputError("Sites cannot hold noise that is correlated between tasks: use StateSpaceGP.")
    kind = type(likelihood)
    if kind is BernoulliLikelihood and (target * (1 - target)).any():
        rule = "0 or 1"
    elif kind in (PoissonLikelihood, NegativeBinomialLikelihood) and (
        target.min() < 0 or target.frac().max()
    ):
        rule = "whole numbers from 0"
    elif kind is BetaLikelihood and not 0 < target.min() <= target.max() < 1:
        rule = "strictly between 0 and 1"
    else:
        return
    raise InputError(f"The targets of a {kind.__name__} must be {rule}, or NaN where missing.")


def _filled(values: Tensor, target: Tensor, dims: int) -> Tensor:
    """Give missing points what the likelihood will accept: the values at their series' least target."""
    ranks, known = detached(target).nan_to_num(math.inf), values.detach().expand_as(target)
    least, place = ranks.min(-dims, keepdim=True)
    stand_in = torch.where(least.isinf(), known.take(ranks.argmin()), known.gather(-dims, place))
    return torch.where(target.isnan(), stand_in, values)


@cache
def _gauss_hermite(nodes: int, device: torch.device) -> GaussHermiteQuadrature1D:
    rule = GaussHermiteQuadrature1D(nodes)
    # GPyTorch rounds both to float32.
    rule.locations, rule.weights = (
        torch.tensor(each, device=device) for each in np.polynomial.hermite.hermgauss(nodes)
    )
    return rule


def _with_rule(likelihood: Likelihood, nodes: int, device: torch.device) -> Likelihood:
    """Return a shallow copy, with the same parameters, that integrates by this many nodes."""
    other = copy.copy(likelihood)
    other._modules = {**likelihood._modules, "quadrature": _gauss_hermite(nodes, device)}
    return other
