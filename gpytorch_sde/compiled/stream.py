"""Filtering that stops and goes on. It uses the exact path, because later points may need it."""

import numpy as np
from numpy.typing import ArrayLike

from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.compiled.internals.arithmetic import WIDTH
from gpytorch_sde.compiled.layout import RESUME, RISK, WHITEN, Batch, FilterOutput, Floats, plain, table_of
from gpytorch_sde.compiled.sweeps import EXACT, NO_GRADIENT, ZERO, plan_for
from gpytorch_sde.errors import InputError


def advance(
    structure: Structure,
    parameters: ArrayLike,
    state: Floats | None,
    t: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike,
) -> tuple[Floats, Floats, Floats]:
    """Filter further points, in O(n states^3).

    Users save the state, so its layout is fixed: the last time, then for each number its float64 value and
    rounding error: the covariance, a row that is not read, and the mean, all in the basis of `realisation`.

    Args:
        structure: The process.
        parameters: Its numbers.
        state: What the last call returned; None starts from the stationary process.
        t: At least one time, sorted and not before the state's.
        y: Values; NaN only asks for a prediction.
        noise: Their variances.

    Returns:
        The one-step means and variances of the process, noise not included, and the new state.
    """
    times, values, variances = np.broadcast_arrays(plain(t, 1), plain(y, 1), plain(noise, 1))
    # An unobserved point in front carries the time of the state.
    points = np.column_stack(
        [(times[0] if state is None else state[0], np.nan, 0.0), [times, values, variances]]
    )
    observed = ~np.isnan(points[1:2])
    z = np.where(observed, points[1:2], 0.0)[None]
    batch = Batch(
        table_of(structure),
        plain(parameters, 2),
        plain(points[0], 2),
        z,
        plain(points[2], 2),
        ZERO[0],
        observed,
        ZERO,
    )
    n, length = max(structure.states + structure.states % 2, 2), points.shape[1]
    plan = plan_for(np.arange(1), length, WHITEN if state is None else RESUME)
    checkpoints = EXACT.checkpoints(batch, n, plan)
    if state is not None:
        checkpoints[0, 0] = np.repeat(state[1:], WIDTH)
    output = FilterOutput(np.empty((1, 1, 1)), np.empty((1, 4)), np.zeros((1, length)), np.zeros((1, length)))
    EXACT.sweep(batch, plan, output, NO_GRADIENT, checkpoints, EXACT.work(batch, n, plan.span))
    if output.summary[0, RISK] == np.inf:
        raise InputError("The model is unstable, or its parameters are not finite.")
    return output.mean[0, 1:], output.variance[0, 1:], np.append(times[-1], checkpoints[0, -1, ::WIDTH])
