"""The primitives of `Backend` on the compiled sweeps, for tensors on the CPU.

Smoothing is the gradient of the log-likelihood in the data and the noise, so its own backward pass is a
directional derivative of that gradient. A backward pass that must itself be differentiated runs in plain
torch.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import MANY_STATES, Probe, Structure
from gpytorch_sde.compiled.layout import COLOUR, COUNT, LOGDET, PUSH_DATA, PUSH_NOISE, RISK, WHITEN, Floats
from gpytorch_sde.compiled.sweeps import Filtered, covariance_batch, filter_batch
from gpytorch_sde.engine import torch_scan
from gpytorch_sde.engine.flat import Flat
from gpytorch_sde.engine.readings import Times, pack, unpack
from gpytorch_sde.engine.second_order import Gradients, in_torch
from gpytorch_sde.errors import FallbackWarning, InputError, PrecisionWarning

_LOG_TWO_PI = math.log(2 * math.pi)
# The estimated relative error above which even the exact path is in doubt.
_LARGEST_RISK = 1e-7
_UNSTABLE = "The model is unstable, or its parameters are negative or not finite."


def _filter(flat: Flat, *, reversible: bool, predictions: bool = False, mode: int = WHITEN) -> Filtered:
    filtered = filter_batch(
        flat.batch,
        flat.members,
        flat.states,
        mode=mode,
        reversible=reversible,
        predictions=predictions,
        tolerance=flat.tolerance,
        threads=torch.get_num_threads(),
    )
    if not filtered.used_exact:
        return filtered
    if flat.states > MANY_STATES:
        warnings.warn(
            f"This model of {flat.states} states needs the exact path, where a step costs their cube. Use "
            "fewer states, as by a larger tolerance or by exposures that overlap less. Except for a "
            "component, more noise may help.",
            FallbackWarning,
            stacklevel=2,
        )
    if mode == WHITEN:
        risk = filtered.output.summary[:, RISK]
        if ((risk > _LARGEST_RISK) & (risk < math.inf)).any():
            warnings.warn(
                "This model predicts some observations so closely that the rounding of float64 shows in the "
                "result. Allow some noise.",
                PrecisionWarning,
                stacklevel=2,
            )
    return filtered


def _filter_stable(flat: Flat, **options: Any) -> Filtered:
    filtered = _filter(flat, **options)
    if (filtered.output.summary[:, LOGDET] == math.inf).any():
        raise InputError(_UNSTABLE)
    return filtered


def _in_torch(ctx: Any, primitive: Callable[..., Any], cotangents: tuple[Tensor, ...]) -> list[Tensor | None]:
    points = ctx.flat.members * ctx.flat.batch.t.shape[1]
    return in_torch(primitive, ctx.saved_tensors, ctx.needs_input_grad, cotangents, points=points)


class _Sweep(torch.autograd.Function):
    """What the primitives on (parameters, t, z, noise, [readout,] structure, observed, probe) share."""

    @staticmethod
    def start(ctx: Any, *arguments: Any) -> Flat:
        *tensors, ctx.structure, ctx.observed, ctx.probe = arguments
        ctx.save_for_backward(*tensors)
        ctx.flat = Flat.of(ctx.structure, ctx.probe, ctx.observed, *tensors)
        return ctx.flat

    @staticmethod
    def finish(
        ctx: Any,
        reference: Callable[..., Any],
        cotangents: tuple[Tensor, ...],
        weights: tuple[float | Floats, float | Floats],
        sweep: Callable[..., None],
    ) -> Gradients:
        """Return the gradients, from `sweep` or, if they must be differentiable, from `reference`."""

        def primitive(parameters: Tensor, t: Tensor, z: Tensor, noise: Tensor, readout: Any = None) -> Any:
            return reference(Process(ctx.structure, parameters), pack(t, readout), z, noise)

        if torch.is_grad_enabled():
            gradients = _in_torch(ctx, primitive, cotangents)
        else:
            # Reading them lets torch notice a change in place.
            _ = ctx.saved_tensors
            needs = ctx.needs_input_grad[:-3]
            room = ctx.flat.room_for_inputs(*weights, needs)
            sweep(room)
            gradients = ctx.flat.input_gradients(room, needs)
        return (*gradients, None, None, None)


class _InvQuadLogdet(_Sweep):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        flat = _Sweep.start(ctx, *arguments)
        ctx.filtered = _filter(flat, reversible=any(ctx.needs_input_grad))
        output = ctx.filtered.output
        return flat.tensor(output.gram[:, 0, 0].copy()), flat.tensor(output.summary[:, LOGDET].copy())

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Gradients:
        quad, logdet = (-2.0 * cotangent.numpy(force=True).ravel() for cotangent in cotangents)
        return _Sweep.finish(
            ctx,
            partial(torch_scan.inv_quad_logdet, observed=ctx.observed),
            cotangents,
            (quad, logdet),
            ctx.filtered.reverse,
        )


class _LogLikelihood(_Sweep):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        flat = _Sweep.start(ctx, *arguments)
        ctx.filtered = _filter(flat, reversible=any(ctx.needs_input_grad))
        gram, summary = ctx.filtered.output[:2]
        # For one series, arithmetic on numbers takes a fraction of the time of that on arrays.
        rows = slice(None) if flat.shape else 0
        value = -0.5 * (gram[rows, 0, 0] + summary[rows, LOGDET] + _LOG_TWO_PI * summary[rows, COUNT])
        return torch.from_numpy(np.asarray(value).reshape(flat.shape))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Gradients:
        weight = cotangents[0].numpy(force=True).ravel()
        return _Sweep.finish(
            ctx,
            partial(torch_scan.log_likelihood, observed=ctx.observed),
            cotangents,
            (weight, weight),
            ctx.filtered.reverse,
        )


class _Smooth(_Sweep):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        flat = _Sweep.start(ctx, *arguments)
        filtered, room = (
            _filter_stable(flat, reversible=True),
            flat.gradient(1.0, 0.0, (False, False, True, False, False)),
        )
        filtered.reverse(room)
        ctx.filtered = filtered.without_checkpoints()
        return flat.tensor(np.negative(room.z, out=room.z, where=flat.batch.observed))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Gradients:
        push = ctx.flat.rows(cotangents[0])
        return _Sweep.finish(
            ctx,
            partial(torch_scan.smooth, observed=ctx.observed, probe=ctx.probe),
            cotangents,
            (1.0, 0.0),
            lambda room: ctx.filtered.reverse_tangent(
                room, np.where(ctx.flat.batch.observed, -push, push), PUSH_DATA
            ),
        )


class _SmoothedVariance(_Sweep):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        flat = _Sweep.start(ctx, *arguments)
        filtered, room = (
            _filter_stable(flat, reversible=True),
            flat.gradient(0.0, -2.0, (False, False, False, True, False)),
        )
        filtered.reverse(room)
        ctx.filtered = filtered.without_checkpoints()
        return flat.tensor(np.maximum(room.noise, 0.0, out=room.noise))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Gradients:
        return _Sweep.finish(
            ctx,
            lambda process, t, _, noise: torch_scan.smoothed_variance(
                process, t, noise, ctx.observed, ctx.probe
            ),
            cotangents,
            (0.0, -2.0),
            lambda room: ctx.filtered.reverse_tangent(room, ctx.flat.rows(cotangents[0]), PUSH_NOISE),
        )


class _Colour(_Sweep):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        flat = _Sweep.start(ctx, *arguments)
        ctx.filtered = _filter_stable(
            flat, reversible=any(ctx.needs_input_grad), predictions=True, mode=COLOUR
        )
        return flat.tensor(ctx.filtered.output.mean)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Gradients:
        push = ctx.flat.rows(cotangents[0])
        return _Sweep.finish(
            ctx, torch_scan.colour, cotangents, (0.0, 0.0), lambda room: ctx.filtered.reverse(room, push)
        )


class _Autocovariance(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, parameters: Tensor, lags: Tensor, structure: Structure, probe: Probe | None
    ) -> Tensor:
        ctx.save_for_backward(parameters, lags)
        ctx.structure, ctx.probe = structure, probe
        flat = ctx.flat = Flat.of(structure, probe, None, parameters, lags)
        values = covariance_batch(flat.batch, flat.members, flat.states)
        if np.isnan(values[:, :1]).any():
            raise InputError(_UNSTABLE)
        return flat.tensor(values)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Gradients:
        def reference(parameters: Tensor, lags: Tensor) -> Tensor:
            return torch_scan.autocovariance(Process(ctx.structure, parameters), lags, ctx.probe)

        if torch.is_grad_enabled():
            return (*_in_torch(ctx, reference, cotangents), None, None)
        flat, needs = ctx.flat, ctx.needs_input_grad[:2]
        room = flat.gradient(0.0, 0.0, (*needs, False, False, False))
        covariance_batch(flat.batch._replace(push=flat.rows(cotangents[0])), flat.members, flat.states, room)
        found = zip((room.parameters, room.steps), ctx.saved_tensors, needs, strict=True)
        return (
            *(flat.reduced(array, tensor.shape) if need else None for array, tensor, need in found),
            None,
            None,
        )


def _tensors(process: Process, t: Times, z: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    times, readout = unpack(t)
    return process.parameters, times, z, noise, *(() if readout is None else (readout,))


def inv_quad_logdet(
    process: Process, t: Times, z: Tensor, noise: Tensor, observed: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return ``y' C^-1 y`` and ``log|C|``; (0, +inf) with no gradient for an unstable model."""
    return _InvQuadLogdet.apply(*_tensors(process, t, z, noise), process.structure, observed, None)


def log_likelihood(process: Process, t: Times, z: Tensor, noise: Tensor, observed: Tensor | None) -> Tensor:
    """Return the log-density of the observed points."""
    return _LogLikelihood.apply(*_tensors(process, t, z, noise), process.structure, observed, None)


def smooth(
    process: Process, t: Times, z: Tensor, noise: Tensor, observed: Tensor | None, probe: Probe | None = None
) -> Tensor:
    """Return the posterior mean at unobserved points, and ``C^-1 y`` at observed ones."""
    return _Smooth.apply(*_tensors(process, t, z, noise), process.structure, observed, probe)


def smoothed_variance(
    process: Process, t: Times, noise: Tensor, observed: Tensor | None, probe: Probe | None = None
) -> Tensor:
    """Return the posterior variance at unobserved points, and the diagonal of ``C^-1`` at observed ones."""
    return _SmoothedVariance.apply(
        *_tensors(process, t, noise.new_zeros(1), noise), process.structure, observed, probe
    )


def colour(process: Process, t: Times, z: Tensor, noise: Tensor) -> Tensor:
    """Return ``L z``, where L is the Cholesky factor of C."""
    return _Colour.apply(*_tensors(process, t, z, noise), process.structure, None, None)


def innovations(
    process: Process, t: Times, z: Tensor, noise: Tensor, observed: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the one-step means and variances of the process, with no gradient."""
    flat = Flat.of(process.structure, None, observed, *_tensors(process, t, z, noise))
    output = _filter_stable(flat, reversible=False, predictions=True).output
    return flat.tensor(output.mean), flat.tensor(np.maximum(output.variance, 0.0))


def autocovariance(process: Process, lags: Tensor, probe: Probe | None = None) -> Tensor:
    """Return ``Cov(probe(t + lag), f(t))`` for lags >= 0."""
    return _Autocovariance.apply(process.parameters, lags, process.structure, probe)
