"""The compiled sweeps that Python calls: each path, in each kind of number. Each compiles on first use."""

import numpy as np
from numpy.typing import NDArray

from gpytorch_sde.compiled.covariance import covariance_group
from gpytorch_sde.compiled.forward import filter_group
from gpytorch_sde.compiled.internals.jit import entry
from gpytorch_sde.compiled.internals.lanes import with_tangent
from gpytorch_sde.compiled.layout import Batch, FilterOutput, Floats, Gradient, Plan
from gpytorch_sde.compiled.loading import exact_model, fast_model
from gpytorch_sde.compiled.reverse import has_writer, reverse_group
from gpytorch_sde.compiled.staging import group_count

# How closely the means of two stretches must agree: each path's own rounding noise.
_FAST_SPLICE, _EXACT_SPLICE = 1e-12, 1e-15


@entry
def fast_sweep(
    batch: Batch, plan: Plan, output: FilterOutput, gradient: Gradient, checkpoints: Floats, work: Floats
) -> None:
    """Filter on the fast path or, given the weights of a gradient, reverse that."""
    for group in range(group_count(plan)):
        model = fast_model(batch, plan, group, work)
        if gradient.weights.size == 0:
            filter_group(model, model.zero, _FAST_SPLICE, batch, plan, group, output, checkpoints, work)
        elif has_writer(plan, group):
            reverse_group(model, model.zero, batch, plan, group, gradient, checkpoints, work)


@entry
def exact_sweep(
    batch: Batch, plan: Plan, output: FilterOutput, gradient: Gradient, checkpoints: Floats, work: Floats
) -> None:
    """Filter on the exact path or, given the weights of a gradient, reverse that."""
    for group in range(group_count(plan)):
        model = exact_model(batch, plan, group, work)
        if gradient.weights.size == 0:
            filter_group(model, model.zero, _EXACT_SPLICE, batch, plan, group, output, checkpoints, work)
        elif has_writer(plan, group):
            reverse_group(model, model.zero, batch, plan, group, gradient, checkpoints, work)


@entry
def fast_tangent(
    batch: Batch, plan: Plan, output: FilterOutput, gradient: Gradient, checkpoints: Floats, work: Floats
) -> None:
    """Differentiate the gradient of `fast_sweep` in the direction ``batch.push``."""
    for group in range(group_count(plan)):
        if has_writer(plan, group):
            model = fast_model(batch, plan, group, work)
            zero = with_tangent(model.zero, model.zero)
            filter_group(model, zero, _FAST_SPLICE, batch, plan, group, output, checkpoints, work)
            reverse_group(model, zero, batch, plan, group, gradient, checkpoints, work)


@entry
def exact_tangent(
    batch: Batch, plan: Plan, output: FilterOutput, gradient: Gradient, checkpoints: Floats, work: Floats
) -> None:
    """Differentiate the gradient of `exact_sweep` in the direction ``batch.push``."""
    for group in range(group_count(plan)):
        if has_writer(plan, group):
            model = exact_model(batch, plan, group, work)
            zero = with_tangent(model.zero, model.zero)
            filter_group(model, zero, _EXACT_SPLICE, batch, plan, group, output, checkpoints, work)
            reverse_group(model, zero, batch, plan, group, gradient, checkpoints, work)


@entry
def fast_covariance(
    batch: Batch, plan: Plan, values: Floats, gradient: Gradient, done: NDArray[np.bool_], work: Floats
) -> None:
    """Compute or reverse the autocovariance on the fast path."""
    for group in range(group_count(plan)):
        model = fast_model(batch, plan, group, work)
        done[group] = covariance_group(model, batch, plan, group, values, gradient, work)


@entry
def exact_covariance(
    batch: Batch, plan: Plan, values: Floats, gradient: Gradient, done: NDArray[np.bool_], work: Floats
) -> None:
    """Compute or reverse the autocovariance on the exact path."""
    for group in range(group_count(plan)):
        model = exact_model(batch, plan, group, work)
        done[group] = covariance_group(model, batch, plan, group, values, gradient, work)
