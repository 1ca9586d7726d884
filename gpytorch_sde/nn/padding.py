"""Padded batches. Whatever stands in the padding, NaN included, reaches no result and no gradient."""

import torch
from torch import Tensor

from gpytorch_sde.algebra.recording import is_recorded, unless
from gpytorch_sde.engine.tensors import as_tensor
from gpytorch_sde.errors import InputError


def present(mask: Tensor | None, lengths: Tensor | None, shape: torch.Size, device: torch.device) -> Tensor:
    """Return which entries of series of shape [..., N] are not padding, as booleans of that shape."""
    keep = torch.ones((), dtype=torch.bool, device=device).expand(shape)
    if lengths is not None:
        lengths = as_tensor(lengths, device=device)
        if lengths.shape != shape[:-1]:
            raise InputError(f"lengths must have shape {list(shape[:-1])}; got {list(lengths.shape)}.")
        wrong = (lengths < 0) | (lengths > shape[-1]) | (lengths != lengths.long())
        lengths = unless(wrong, "lengths must be whole numbers from 0 to the padded length.", lengths)
        keep = torch.arange(shape[-1], device=device) < lengths.unsqueeze(-1)
    if mask is not None:
        if mask.shape != shape:
            raise InputError(f"The mask must have shape {list(shape)}; got {list(mask.shape)}.")
        keep = keep & as_flags(mask)
    return keep


def as_flags(mask: Tensor) -> Tensor:
    """Return a mask of booleans, or of zeros and ones, as booleans."""
    if mask.dtype is torch.bool:
        return mask
    message = "The mask must hold True or 1 at observed points, and False or 0 elsewhere."
    return unless((mask != 0) & (mask != 1), message, mask.bool())


def tidy_times(t: Tensor, keep: Tensor) -> Tensor:
    """Give padding the latest real time before it, so that series that were in order need no sorting."""
    if not is_recorded() and keep.all():
        return t
    known = t.detach() if t.is_floating_point() else t.double()
    earliest = torch.where(keep, known, torch.inf).amin(-1, keepdim=True).nan_to_num(0.0, 0.0, 0.0)
    return torch.where(keep, t, torch.where(keep, known, earliest).cummax(-1).values)
