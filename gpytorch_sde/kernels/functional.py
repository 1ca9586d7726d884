"""The likelihood and random draws of a kernel's process, without a GPyTorch model."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy.typing import ArrayLike
from torch import Tensor

from gpytorch_sde import engine
from gpytorch_sde.algebra.process import Process, batch_of
from gpytorch_sde.algebra.recording import is_recorded
from gpytorch_sde.engine.narrow import in_float64
from gpytorch_sde.engine.readings import Readings, Times, unpack
from gpytorch_sde.engine.resolution import check_resolution
from gpytorch_sde.engine.tensors import cast, require_length
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels import mixing, translation
from gpytorch_sde.kernels.base import ProcessKernel, check_one_column


@in_float64
def log_likelihood(
    kernel: Kernel, t: ArrayLike | Tensor, y: ArrayLike | Tensor, noise: ArrayLike | Tensor = 0.0
) -> Tensor:
    """Return the exact log-density of y under a zero-mean Gaussian process, in O(N).

    It is ``-(y' C^-1 y + log|C| + N log(2 pi)) / 2`` with ``C = K(t, t) + diag(noise)``: not divided by N,
    without priors, and -inf for an unstable model. It is differentiable in the kernel's parameters and in
    every tensor. Leading dimensions are a batch, and broadcast against each other and the kernel's.

    Args:
        kernel: One of our kernels, or a stock tree with a state-space form.
        t: Times, [..., N] or [..., N, 1], in any order, ties allowed. For a kernel with ``active_dims`` or
            with bands, its usual inputs [..., N, D].
        y: Values, [..., N], or [..., N, outputs] for a kernel with several; NaN marks a missing one.
        noise: The variance of the white noise (``yerr ** 2``): a number, [..., N], [..., 1] for one a
            series, or [..., N, 1] if t or y is a column too. With several outputs, it broadcasts against y.

    Returns:
        Shape [...], in the dtype of y. Arithmetic is in float64.
    """
    process, points, scale, x = _read(kernel, t)
    times = unpack(points)[0]
    values = _tensor(y, "y", times)
    variances = noise if type(noise) is float else _tensor(noise, "noise", times)
    if isinstance(points, Readings) and (outputs := kernel.num_outputs_per_input(x, x)) > 1:
        values, variances = _by_point(values, "y", x, outputs), _by_point(variances, "noise", x, outputs)
    if isinstance(variances, Tensor):
        variances = _without_column(variances, times, x, values)
    values = _without_column(values, times, values)
    if points is times and x.ndim > 1 and values.shape[-1:] == x.shape[-2:-1] != times.shape[-1:]:
        check_one_column(x)
    if scale is None:
        return engine.log_likelihood(process, points, values, variances)
    require_length(torch.atleast_1d(values), times, "values")
    missing = values.isnan()
    # A NaN must not meet the scale in a product, whose gradient it would spoil.
    scaled = torch.where(missing, torch.nan, values.double().masked_fill(missing, 0.0) / scale)
    value = engine.log_likelihood(process, times, scaled, _scaled_noise(variances, scale, missing))
    return cast(value - torch.where(missing, 0.0, scale.log()).sum(-1), values)


@in_float64
def simulate(
    kernel: Kernel,
    t: ArrayLike | Tensor,
    noise: ArrayLike | Tensor = 0.0,
    seed: int | torch.Generator | None = None,
) -> Tensor:
    """Draw the process exactly at the given times, in O(N), and add white noise.

    For a fixed seed the draw is differentiable in the kernel's parameters, the times and the noise; call
    ``.detach()`` to use it as data. Without noise, equal times get equal values.

    Args:
        kernel: One of our kernels, or a stock tree with a state-space form.
        t: Times, as in `log_likelihood`. Each member of a batch gets its own draw, so
            ``t.expand(100, -1)`` gives a hundred.
        noise: The variance of the white noise, as in `log_likelihood`.
        seed: A whole number, a generator to draw from, or None for fresh entropy. torch's global random
            state is neither read nor changed.

    Returns:
        Shape [..., N] or [..., N, outputs], in the dtype of t.
    """
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(simulate)(kernel, t, noise, seed)
    process, points, scale, x = _read(kernel, t)
    times, readout = unpack(points)
    variances = _tensor(noise, "noise", times)
    outputs = 1 if readout is None else kernel.num_outputs_per_input(x, x)
    if outputs > 1:
        variances = _by_point(variances, "noise", x, outputs)
    variances = _without_column(torch.atleast_1d(variances), times, x)
    if scale is not None:
        variances = _scaled_noise(variances, scale, scale.new_zeros((), dtype=torch.bool))
    generator = _generator(seed)
    weights = times if readout is None else readout[..., 0, :]
    shape = (*batch_of(process.parameters, times, variances, weights), times.shape[-1])
    z = torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)
    draw = engine.colour(process, points, z.to(times.device), variances)
    draw = draw if outputs == 1 else draw.unflatten(-1, (x.shape[-2], outputs))
    return cast(draw if scale is None else draw * scale, x)


def process_of(kernel: Kernel) -> Process:
    """Return the process of a kernel that is a function of time alone."""
    _require_kernel(kernel)
    translation.time_columns(kernel)
    return translation.translate(kernel)


def _require_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise InputError(f"Expected a kernel, such as CARMAKernel(2, 1); got {type(kernel).__name__}.")


def _read(kernel: Kernel, inputs: Any) -> tuple[Process, Times, Tensor | None, Tensor]:
    """Return the kernel's process, its points, the scale of each, and the columns that it reads."""
    if isinstance(kernel, ProcessKernel):
        if kernel._has_readout:
            return _read_mixed(kernel, inputs)
        process, columns, plain = kernel.process(), kernel.active_dims, kernel.reads_time_only
    else:
        _require_kernel(kernel)
        try:
            columns, plain = translation.time_columns(kernel), True
        except InputError:
            columns = plain = None
        if plain is None:
            return _read_mixed(kernel, inputs)
        process = translation.translate(kernel)
    x = _columns(inputs, columns, process.parameters)
    if plain and (x.ndim == 1 or columns is None or x.shape[-1] == 1):
        return process, x.squeeze(-1) if x.ndim > 1 else x, None, x
    check_resolution(x[..., 0], process)
    t, scale = kernel.coordinates(x.double())
    return process, t, None if scale is None else scale.double(), x


def _read_mixed(kernel: Kernel, inputs: Any) -> tuple[Process, Times, None, Tensor]:
    # In torch 2.7 the compiler cannot follow next() with a default.
    x = _columns(inputs, kernel.active_dims, [*kernel.parameters(), torch.empty(0)][0])
    x = x.unsqueeze(-1) if x.ndim == 1 else x
    mixture = mixing.read(kernel, x)
    t, readout = mixture.flattened(x.shape[-2])
    t = t.double().expand(*batch_of(t, x[..., 0]), -1)
    return mixture.explicit(), Readings(t, readout, mixture.widths()) if mixture.terms else t, None, x


def _columns(inputs: Any, columns: Any, like: Tensor) -> Tensor:
    x = _tensor(inputs, "t", like)
    if x.ndim == 0:
        raise InputError("t must be a list of times; got a single number.")
    if x.ndim == 1 or columns is None:
        return x
    wanted = torch.as_tensor(columns, device=x.device).reshape(-1)
    if not is_recorded() and wanted.max() >= x.shape[-1]:
        raise InputError(f"The kernel reads columns {wanted.tolist()}, but t has shape {list(x.shape)}.")
    return x[..., wanted]


def _by_point(values: Any, name: str, x: Tensor, outputs: int) -> Any:
    """Return a number for each output of each input, in the order of the points."""
    if name == "noise" and not (isinstance(values, Tensor) and values.ndim):
        return values
    shape = (x.shape[-2], outputs)
    given = (1, 1, *values.shape)[-2:]
    if given != shape and (name == "y" or given[0] not in (1, shape[0]) or given[1] not in (1, outputs)):
        raise InputError(
            f"This kernel has {outputs} outputs, so {name} has the shape [..., {shape[0]}, {outputs}]; got "
            f"{list(values.shape)}."
        )
    return values.expand(*values.shape[:-2], *shape).flatten(-2)


def _without_column(values: Tensor, times: Tensor, *others: Tensor) -> Tensor:
    """Read [..., N, 1] as one number a point if one of the others has its points on that axis too.

    Otherwise it is one number for each of N series, and broadcasts.
    """
    count = times.shape[-1]
    if values.ndim < 2 or count == 1 or values.shape[-2:] != (count, 1):
        return values
    columnar = any(other.shape[-2:-1] == (count,) and other.shape[-1] != count for other in others)
    return values.squeeze(-1) if columnar else values


def _scaled_noise(noise: Tensor | float, scale: Tensor, missing: Tensor) -> Tensor:
    variances = torch.as_tensor(noise, dtype=scale.dtype, device=scale.device)
    if variances.ndim and variances.shape[-1] != 1:
        require_length(variances, scale, "noise variances")
    return torch.where(missing, 1.0, variances) / scale**2


def _tensor(values: Any, name: str, like: Tensor) -> Tensor:
    """Return a tensor as it is, and anything else as one on the device of ``like``."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asanyarray(values)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        raise InputError(
            f"{name} must hold real numbers; got {array.dtype}. Express dates as, say, days since the first."
        )
    dtype = np.float32 if array.dtype.kind == "f" and array.itemsize == 4 else np.float64
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(dtype), np.nan)
    tensor = torch.from_numpy(np.require(array, dtype, ["C", "W", "E"]))
    return tensor if like.is_cpu else tensor.to(like.device)


def _generator(seed: int | torch.Generator | None) -> torch.Generator:
    if isinstance(seed, torch.Generator):
        return seed
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"seed must be a whole number from 0, a torch.Generator or None; got {seed!r}.")
    # Hashing the seed keeps the draw independent of times drawn after torch.manual_seed with the same one.
    return torch.Generator().manual_seed(int(np.random.SeedSequence(seed).generate_state(1)[0]))
