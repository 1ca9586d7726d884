"""A Gaussian process for any one-dimensional likelihood, in linear time."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from gpytorch.models import GP
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpytorch_sde.algebra.recording import is_recorded, is_transformed, refuse_to_freeze, unless
from gpytorch_sde.engine.tensors import as_tensor
from gpytorch_sde.errors import InputError
from gpytorch_sde.inference.ascent import Ascent, differentiable
from gpytorch_sde.inference.distribution import apply_nan_policy, flattened, normal_class
from gpytorch_sde.inference.expectation import Expectation
from gpytorch_sde.inference.sites import Bound, Sites
from gpytorch_sde.inference.stateless import stateless_posterior
from gpytorch_sde.inference.strategy import without_copies
from gpytorch_sde.models.parts import constant_mean, require_targets, wrapped
from gpytorch_sde.operators.independent import IndependentOperator
from gpytorch_sde.operators.memo import Memo
from gpytorch_sde.operators.points import join_points
from gpytorch_sde.operators.posterior import PosteriorOperator
from gpytorch_sde.operators.prior import ProcessOperator

Inputs = Tensor | Sequence[Tensor]


class VariationalStateSpaceGP(GP):
    """A Gaussian process for counts, labels or heavy tails, without inducing points, in O(N + M).

    The posterior is the prior times a Gaussian site at each training point, which `StateSpaceELBO` keeps at
    its optimum. Like an `ExactGP`, the model gives its prior at the training inputs in train mode, and the
    posterior at any inputs in eval mode. For a deep kernel, override `forward`.

    A prediction first brings the sites up to date with the parameters and the data. It takes them as they are
    in a recorded graph, with keywords for `forward`, and if the objective was last given other targets or
    arguments for the likelihood.

    Args:
        train_x: Times ``[N]``, or inputs ``[..., N, D]``; a tuple if `forward` takes several.
        train_y: Targets ``[..., N]``, or ``[..., N, outputs]`` for a kernel with several; NaN is missing.
        likelihood: Any whose density at a point depends on the function's value at that point alone.
        kernel: A kernel of this package, or a stock tree that `StateSpaceKernel` can translate.
        mean: A GPyTorch mean function. The default is a learned constant for each output, from zero.
        offset: A known term of the function at the training points, which broadcasts against the targets.
            Under `LogPoissonLikelihood` it is the logarithm of the exposure.

    Attributes:
        site_shift: A buffer with the sites' precisions times their means, ``[..., N * outputs]``.
        site_precision: A buffer with their precisions. Both are empty until the first fit.
        sites_follow: A buffer that tells whether the model's own data are all that the sites depend on.
    """

    def __init__(
        self,
        train_x: Inputs,
        train_y: Tensor,
        likelihood: Likelihood,
        kernel: Kernel,
        mean: Mean | None = None,
        *,
        offset: Tensor | float | None = None,
    ) -> None:
        if not isinstance(likelihood, Likelihood):
            raise InputError(f"Expected a GPyTorch likelihood as the third argument; got {likelihood!r}.")
        super().__init__()
        self.likelihood = likelihood
        self.covar_module = wrapped(kernel)
        self.register_buffer("site_shift", None)
        self.register_buffer("site_precision", None)
        self.register_buffer("sites_follow", None)
        self.set_train_data(train_x, train_y, offset=offset)
        if mean is None:
            mean = constant_mean(self.covar_module, self._outputs)
            x = self.train_inputs[0]
            mean = mean.to(x) if x.is_floating_point() else mean.to(x.device)
        self.mean_module = mean

    @property
    def _outputs(self) -> int:
        return self.covar_module.num_outputs_per_input(self.train_inputs[0], self.train_inputs[0])

    def set_train_data(
        self, inputs: Inputs, targets: Tensor, *, offset: Tensor | float | None = None
    ) -> None:
        """Replace the data, of any size, and forget the sites. The arguments are as in the constructor."""
        columns = _as_columns(tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,))
        if not isinstance(targets, Tensor):
            raise InputError(f"The targets must be a torch tensor; got {type(targets).__name__}.")
        count, outputs = columns[0].shape[-2], self.covar_module.num_outputs_per_input(columns[0], columns[0])
        if type(self).forward is VariationalStateSpaceGP.forward:
            require_targets(targets, count, outputs)
        if not targets.numel():
            raise InputError("The model needs at least one training point.")
        self.train_offset = None if offset is None else _checked_offset(offset, targets)
        self.train_inputs, self.train_targets = columns, targets
        self.site_shift, self.site_precision = (targets.new_zeros(0, dtype=torch.float64) for _ in range(2))
        self.sites_follow = targets.new_ones((), dtype=torch.bool)
        self._ascent, self._memo, self._refreshed = Ascent(), Memo(), Memo()

    def forward(self, x: Tensor) -> MultivariateNormal:
        """Return the prior at ``x``, without any offset."""
        return normal_class(multitask=self._outputs > 1)(self.mean_module(x), self.covar_module(x))

    def __call__(
        self, *inputs: Tensor, offset: Tensor | float | None = None, **kwargs: Any
    ) -> MultivariateNormal:
        """Return the prior in train mode, and the posterior in eval mode.

        Args:
            *inputs: The training inputs in train mode, or else any.
            offset: In eval mode, a known term to add at these inputs. Train mode adds the constructor's.
            **kwargs: Passed to `forward`.
        """
        inputs = _as_columns(inputs)
        if settings.prior_mode.on():
            return _shifted(self.forward(*inputs, **kwargs), offset)
        if not self.training:
            return _shifted(self._posterior(inputs, kwargs), offset)
        if offset is not None:
            raise InputError("The offset of the training points is an argument of the constructor.")
        if len(inputs) != len(self.train_inputs) or not all(map(_same, inputs, self.train_inputs)):
            raise InputError(
                "In train mode the model takes all of its training inputs, in their order: each has a site. "
                "Call model.eval() to predict, or set_train_data to change the data."
            )
        return _shifted(self.forward(*inputs, **kwargs), self.train_offset)

    def _settle(
        self, likelihood: Likelihood, prior: MultivariateNormal, target: Tensor, *args: Any, **kwargs: Any
    ) -> Tensor:
        """Bring the sites to their optimum, and return the bound [...] in float64."""
        refuse_to_freeze("The number of steps that the sites take")
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._settle)(likelihood, prior, target, *args, **kwargs)
        if is_transformed():
            raise InputError(
                "The sites cannot be fitted under torch.func. To predict there, predict once before."
            )
        follow = not args and not kwargs and _same(target, self.train_targets)
        covariance, dims = _filtered(prior.lazy_covariance_matrix), len(prior.event_shape)
        target = apply_nan_policy(flattened(target, prior).double()).unflatten(-1, prior.event_shape)
        shapes = prior.loc.shape[:-1], covariance.batch_shape, target.shape[:-dims]
        target = target.expand(*_broadcast(*shapes), *prior.event_shape)
        training = torch.is_grad_enabled()
        # The sites' steps are derivatives, whatever the caller's mode.
        with torch.inference_mode(False), torch.enable_grad():
            expectation = Expectation(likelihood, target, dims, args, kwargs)
            bound = Bound(prior.loc, covariance, expectation)
            evaluation = self._ascent(bound, self._sites, fully=expectation.gaussian or not training)
        if evaluation.value.isfinite().any():
            dtype = self.site_shift.dtype
            self.site_shift = evaluation.sites.shift.to(dtype)
            self.site_precision = evaluation.sites.precision.to(dtype)
            self.sites_follow = torch.full_like(self.sites_follow, follow)
        return differentiable(bound, evaluation)

    def _refresh(self, kwargs: dict[str, Any]) -> None:
        """Settle the sites on the model's own data, unless nothing has changed since that was last done."""
        if self.site_precision.numel() and (is_recorded() or kwargs or not self.sites_follow):
            return

        def settle() -> Tensor:
            self._ascent = Ascent()  # So that a copy predicts the same.
            prior = _shifted(self.forward(*self.train_inputs, **kwargs), self.train_offset)
            value = self._settle(self.likelihood, prior, self.train_targets)
            if not value.isfinite().any():
                raise InputError("The targets have no finite likelihood under the model's parameters.")
            return value

        given = [*self.parameters(), *self.train_inputs, self.train_targets, self.train_offset]
        with torch.no_grad():
            self._refreshed.get("bound", [x for x in given if x is not None], settle)

    def _clear_cache(self) -> None:
        self._refreshed = Memo()

    def _observations(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sites as data less their prior mean ``[..., N * outputs]``, and their noise."""
        if mean.shape[-1] != self.site_shift.shape[-1]:
            raise InputError(
                f"The model has {self.site_shift.shape[-1]} sites for {mean.shape[-1]} training values. Call "
                "the objective once, to fit new ones."
            )
        mean, offset, count = mean.double(), self.train_offset, self.train_inputs[0].shape[-2]
        if offset is not None:
            shape = (count,) if mean.shape[-1] == count else (count, mean.shape[-1] // count)
            mean = mean + (offset + offset.new_zeros(shape)).flatten(-len(shape))
        return self._sites.observations(mean)

    @property
    def _sites(self) -> Sites:
        return Sites(self.site_shift.double(), self.site_precision.double())

    def _posterior(self, inputs: tuple[Tensor, ...], kwargs: dict[str, Any]) -> MultivariateNormal:
        widths = [[x.shape[-1] for x in each] for each in (self.train_inputs, inputs)]
        if widths[0] != widths[1]:
            raise InputError(f"The training inputs have {widths[0]} columns, but these have {widths[1]}.")
        self._refresh(kwargs)
        if is_recorded() and type(self).forward is VariationalStateSpaceGP.forward and not kwargs:
            stateless = stateless_posterior(self, inputs[0], self._observations)
            if stateless is not None:
                return stateless
        # One call for both sets of inputs, since a kernel's stations and a network's scaling depend on all.
        joint = self.forward(*map(join_points, self.train_inputs, inputs), **kwargs)
        covariance = _filtered(joint.lazy_covariance_matrix)
        outputs = covariance if isinstance(covariance, IndependentOperator) else None
        prior = covariance if outputs is None else outputs.base_linear_op
        count, batch = self.train_inputs[0].shape[-2], self.site_shift.shape[:-1]
        size = count * joint.event_shape[1:].numel()
        data, noise = self._observations(without_copies(joint.loc[..., :size], batch, 1))
        if outputs is not None:
            data, noise = outputs.split(data), outputs.split(noise)
            size, batch = count, torch.Size((*batch, outputs.num_blocks))
        if prior.noisy:
            noise = noise + without_copies(prior.noise[..., :size], batch, 1)
        known = [prior.parameters, without_copies(prior.rows[..., :size, :], batch, 2), noise, data]
        if settings.detach_test_caches.on():
            known = [x.detach() for x in known]
        rows = prior.rows[..., size:, :]
        options: dict[str, Any] = {"structure": prior.structure, "batch": tuple(prior.batch_shape)}
        posterior = PosteriorOperator(rows, rows, prior.noise[..., size:], *known, memo=self._memo, **options)
        mean = posterior.mean().to(posterior.dtype).expand(posterior.shape[:-1])
        result: LinearOperator = posterior
        if outputs is not None:
            mean, result = outputs.interleave(mean), IndependentOperator(posterior)
        mean = joint.loc[..., self.site_shift.shape[-1] :] + mean
        normal = normal_class(multitask=len(joint.event_shape) > 1)
        return normal(mean.unflatten(-1, (-1, *joint.event_shape[1:])), result)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self.train_inputs, self.train_targets = tuple(map(fn, self.train_inputs)), fn(self.train_targets)
        if self.train_offset is not None and not isinstance(self.train_offset, torch.nn.Parameter):
            self.train_offset = fn(self.train_offset)
        self._ascent = Ascent()
        return super()._apply(fn, *args, **kwargs)

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in ("site_shift", "site_precision"):
            if prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_empty(state_dict[prefix + name].shape))
        self._ascent = Ascent()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _as_columns(inputs: tuple[Any, ...]) -> tuple[Tensor, ...]:
    if not inputs or not all(isinstance(x, Tensor) and x.ndim for x in inputs):
        raise InputError("The inputs must be torch tensors of shape [N] or [..., N, D].")
    return tuple(x.unsqueeze(-1) if x.ndim == 1 else x for x in inputs)


def _same(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape or first.device != second.device:
        return False
    return first.is_set_to(second) or bool(((first == second) | (first.isnan() & second.isnan())).all())


def _broadcast(*shapes: Sequence[int]) -> tuple[int, ...]:
    if is_recorded():
        return torch.broadcast_shapes(*shapes)
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"The shapes {[list(shape) for shape in shapes]} of the model, the targets or the offset do not "
            "broadcast against each other."
        ) from None


def _checked_offset(offset: Tensor | float, targets: Tensor) -> Tensor:
    if not isinstance(offset, Tensor):
        offset = as_tensor(offset, torch.float64, targets.device)
    if _broadcast(offset.shape, targets.shape) != targets.shape:
        raise InputError(f"An offset of shape {[*offset.shape]} does not fit targets of {[*targets.shape]}.")
    finite = offset.isfinite()
    if not (finite | targets.isnan()).all():
        raise InputError("The offset must be finite. Where the exposure is zero, set the target to NaN.")
    return offset if finite.all() else offset.masked_fill(~finite, 0.0)


def _shifted(normal: MultivariateNormal, offset: Tensor | float | None) -> MultivariateNormal:
    if offset is None:
        return normal
    offset = as_tensor(offset, normal.lazy_covariance_matrix.dtype, normal.loc.device)
    event = normal.event_shape
    column = normal.mean.ndim == 1 and offset.shape == (*event, 1)
    if (column and event[0] > 1) or _broadcast(offset.shape, normal.mean.shape)[-len(event) :] != event:
        raise InputError(f"An offset of shape {[*offset.shape]} does not fit {[*normal.mean.shape]} values.")
    offset = unless(offset.isnan(), "The offset holds NaN.", offset)
    return type(normal)(normal.mean + offset, normal.lazy_covariance_matrix)


def _filtered(covariance: LinearOperator) -> ProcessOperator | IndependentOperator:
    covariance = covariance if isinstance(covariance, IndependentOperator) else covariance.evaluate_kernel()
    base = covariance.base_linear_op if isinstance(covariance, IndependentOperator) else covariance
    if not isinstance(base, ProcessOperator):
        raise InputError(
            "Sites need the output of a model in train mode whose covariance is one state-space process. "
            "Call model.train(), and wrap stock kernels in gpytorch_sde.StateSpaceKernel(...)."
        )
    return covariance
