"""Conversions and checks of a caller's tensors, cheap enough for every call.

On the CPU the checks look at NumPy views, because a torch operation costs several times as much on a short
series. So do NumPy's ``all``, ``min`` and ``max``, beside ``count_nonzero``, ``argmin`` and ``argmax``.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_sde.algebra.process import batch_of
from gpytorch_sde.errors import InputError


def as_tensor(value: Any, dtype: torch.dtype | None = None, device: torch.device | None = None) -> Tensor:
    """Like `torch.as_tensor`, but also for arrays that are reversed, read-only or big-endian."""
    if isinstance(value, np.ndarray):
        value = np.array(value, dtype=value.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(value, dtype=dtype, device=device)


def as_double(values: Tensor, name: str) -> Tensor:
    """Return a real tensor of at least one dimension in float64."""
    if not isinstance(values, Tensor):
        raise InputError(f"The {name} must be a torch tensor; got {type(values).__name__}.")
    if values.ndim == 0:
        raise InputError(f"The {name} must have shape [..., N]; got a single number.")
    if values.dtype is torch.float64:
        return values
    if values.is_complex():
        raise InputError(f"The {name} must be real; got {values.dtype}.")
    return values.double()


def as_vector(values: Tensor, t: Tensor) -> Tensor:
    """Return in float64 a vector that multiplies a matrix, with one finite entry for each time."""
    values = as_double(values, "vector")
    require_length(values, t, "entries in the vector")
    require_finite(values, "entries of the vector")
    return values


def cast(values: Tensor, like: Tensor) -> Tensor:
    """Return the values in the dtype of ``like``, unless that is not a floating one."""
    return values if like.dtype is values.dtype or not like.is_floating_point() else values.to(like.dtype)


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return ``values[..., index]``, where the index has its own batch dimensions."""
    if index.ndim == 1 and values.is_cpu and not values.requires_grad:
        # On long series NumPy is several times as fast, and its large arrays cost fewer page faults.
        return torch.from_numpy(values.numpy().take(index.numpy(), axis=-1))
    if index.ndim == 1:
        return values.index_select(-1, index)
    batch = batch_of(values, index)
    return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def require_length(values: Tensor, t: Tensor, name: str) -> None:
    """Raise an `InputError` unless there is one value for each time."""
    if values.shape[-1] != t.shape[-1]:
        raise InputError(
            f"There are {t.shape[-1]} times but {values.shape[-1]} {name} (shapes {list(t.shape)} and "
            f"{list(values.shape)}). Time must be the last axis of both."
        )


def require_finite(values: Tensor, name: str) -> None:
    """Raise an `InputError` if the values hold NaN or infinity."""
    if not all_finite(values):
        count = int((~values.isfinite()).sum())
        raise InputError(f"The {name} must be finite, but {count} of them are NaN or infinite.")


def checked_minimum(values: Tensor, subject: str) -> float:
    """Return the least of the values, or raise an `InputError` if any is negative or not finite."""
    lowest, highest = _extremes(values)
    if not 0 <= lowest <= highest < math.inf:
        wrong = lowest if not lowest >= 0 else highest
        raise InputError(f"{subject} must be finite and not negative; got {wrong:g}.")
    return lowest


def quick_view(values: Tensor) -> Any:
    """Return what is quickest to inspect: an array on the CPU, and elsewhere the tensor where it is."""
    return values.numpy(force=True) if values.is_cpu else values.detach()


def all_true(flags: Any) -> bool:
    """Return whether all flags are set, in a tensor or in an array."""
    return np.count_nonzero(flags) == flags.size if isinstance(flags, np.ndarray) else bool(flags.all())


def all_finite(values: Tensor) -> bool:
    """Return whether the values hold neither NaN nor infinity."""
    if values.is_cpu:
        return all_true(np.isfinite(quick_view(values)))
    # One pass settles the usual case, where isfinite takes four.
    return math.isfinite(quick_view(values).sum()) or bool(values.isfinite().all())


def _extremes(values: Tensor) -> tuple[float, float]:
    if values.numel() <= 1:
        value = values.item() if values.numel() else 0.0
        return value, value
    array = quick_view(values)[..., :1] if values.stride(-1) == 0 else quick_view(values)
    if values.is_cpu:
        return array.item(array.argmin()), array.item(array.argmax())
    return tuple(torch.stack(array.aminmax()).tolist())
