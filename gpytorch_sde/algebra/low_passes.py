"""A power law that bends, as a sum of processes of two states each.

A CARMA(2, 0) process with a damping ratio of 1 / sqrt(2) has the spectrum ``1 / (1 + (f / corner)^4)``. Any
smooth spectrum that falls more slowly than that is a sum of these, with corners even in the logarithm.
"""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from gpytorch_sde.algebra.power_law import log_shape
from gpytorch_sde.algebra.process import Process, join
from gpytorch_sde.algebra.recording import refuse_to_freeze
from gpytorch_sde.algebra.structure import Atom, Structure

STEEPEST = -4.0
"""The slope of one term beyond its corner."""

_PER_DECADE, _MARGIN, _PROBES_PER_TERM = 3, 3.0, 4
# No term is switched off altogether: the engine differentiates in the logarithm of a variance.
_FAINTEST = 1e-10


def _corners(low: float, high: float) -> np.ndarray:
    """Return the corner frequencies that serve a band. They reach a little beyond both of its ends."""
    first, last = low / _MARGIN, high * _MARGIN
    return np.geomspace(first, last, 1 + math.ceil(_PER_DECADE * math.log10(last / first) - 1e-9))


def power_law_process(variance: Tensor, slopes: Tensor, bends: Tensor, low: float, high: float) -> Process:
    """Return the sum whose spectrum has the least relative error from ``low`` to ``high``.

    Args:
        variance: That of the whole sum, shape [...].
        slopes: From -4 to 0, shape [..., K + 1].
        bends: Rising frequencies, shape [..., K].
        low: The lowest frequency at which the shape holds.
        high: The highest.
    """
    # A sharp bend needs a corner of its own.
    corners = join([slopes.new_tensor(_corners(low, high)), bends.clamp(low, high)])
    count = corners.shape[-1]
    f = slopes.new_tensor(np.geomspace(low, high, _PROBES_PER_TERM * count))
    shape = log_shape((f / low).log(), slopes, (bends / low).log(), torch)
    shares = -torch.log1p((f[:, None] / corners[..., None, :]) ** -STEEPEST) - shape[..., None]
    largest = shares.amax(-2, keepdim=True)
    heights = _weights((shares - largest).exp()).clamp_min(_FAINTEST).log() - largest.squeeze(-2)
    variances = variance[..., None] * (heights + corners.log()).softmax(-1)
    rows = torch.broadcast_tensors(variances, 2 * math.pi * corners, corners.new_tensor(math.sqrt(0.5)))
    return Process(Structure(((Atom(2),),) * count), torch.stack(rows, -1).flatten(-2))


def _weights(columns: Tensor) -> Tensor:
    """Return the weights [..., J], none negative, with which columns [..., M, J] add up nearest to one.

    SciPy finds the columns that take part. Least squares on those alone is the same, and has a gradient.
    """
    refuse_to_freeze("Which terms make up a PowerLawKernel")
    members = np.nan_to_num(columns.numpy(force=True)).reshape(-1, *columns.shape[-2:])
    taken = np.array([nnls(member, np.ones(len(member)))[0] > 0 for member in members])
    mask = columns.new_tensor(taken).reshape(*columns.shape[:-2], -1)
    kept = columns * mask.unsqueeze(-2)
    return torch.linalg.solve_ex(kept.mT @ kept + torch.diag_embed(1 - mask), kept.sum(-2)).result
