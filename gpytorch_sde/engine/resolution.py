"""Detects times that were rounded before they reached us."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.errors import PrecisionWarning

_STEP_FRACTION = 1e-2
_TIME_SCALE_FRACTION = 1e-4


def check_resolution(t: Tensor, process: Process) -> None:
    """Warn if ``t[..., N]`` is rounded noticeably, beside both its steps and the process's time scales."""
    if t.dtype is torch.float64 or not t.is_floating_point() or t.numel() < 2:
        return
    times = t.detach().double().numpy(force=True)
    largest = np.abs(times).max()
    if not 0 < largest < math.inf:
        return
    resolution = torch.finfo(t.dtype).eps * 2.0 ** math.floor(math.log2(largest))
    if resolution * _fastest_rate(process) <= _TIME_SCALE_FRACTION:
        return
    if resolution <= 1 and (times == np.round(times)).all():
        return  # Counted times are exact.
    steps = np.diff(np.sort(times))
    steps = steps[steps > 0]
    if len(steps) and resolution > _STEP_FRACTION * np.median(steps):
        warnings.warn(
            f"Times near {largest:.3g} in {str(t.dtype).removeprefix('torch.')} are rounded to steps of "
            f"{resolution:.2g}, which is coarse for this sampling and this kernel. Create them as float64, "
            "or subtract a reference time before converting; converting back does not restore the digits.",
            PrecisionWarning,
            stacklevel=3,
        )


def _fastest_rate(process: Process) -> float:
    """Return roughly the largest modulus of any autoregressive root."""
    rate = 0.0
    for atom, values in (pair for term in process.terms() for pair in term):
        ar = values.detach()[..., 1 : 1 + atom.p].abs()
        if atom.coefficients:
            rates = ar ** (1 / torch.arange(atom.p, 0, -1, device=ar.device))
        else:
            rates = ar[..., : (atom.p + 1) // 2]
        rate = max(rate, float(rates.max()))
    return rate
