"""The power spectral density of a process."""

import math

import torch
from torch import Tensor

from gpytorch_sde.algebra.process import Process, Term, batch_of
from gpytorch_sde.algebra.realisation import realise_atom, realise_term, split_factors
from gpytorch_sde.algebra.structure import Atom
from gpytorch_sde.errors import InputError

_CHUNK_ENTRIES = 2**22


def psd(process: Process, f: Tensor) -> Tensor:
    """Return the one-sided power spectral density, whose integral over f > 0 is the variance.

    For a CARMA process it is proportional to ``|MA(2 pi i f) / AR(2 pi i f)|^2``. An undamped term (a cosine
    or a constant) is a line, with no density away from its own frequency.

    Args:
        process: The process, with batch shape [...].
        f: Frequencies in cycles per unit of time, shape [..., M] or a scalar.

    Returns:
        The density, shape [..., M], computed in float64 and given the dtype of ``f``; differentiable.
        Cost: O(M p) for a CARMA term and O(M n^3) for a product with n states.
    """
    if f.ndim == 0:
        return psd(process, f.unsqueeze(0)).squeeze(-1)
    if not f.isfinite().all():
        raise InputError("The frequencies must be finite; they hold NaN or infinity.")
    w = 2 * math.pi * f.double()
    total = w.new_zeros(*batch_of(process.parameters, w), w.shape[-1])
    for term in process.double().terms():
        total = total + (_atom_psd(*term[0], w) if len(term) == 1 else _product_psd(term, w))
    return total.to(f.dtype) if f.is_floating_point() else total


def _atom_psd(atom: Atom, values: Tensor, w: Tensor) -> Tensor:
    system, log_norm = realise_atom(atom, values)
    system.require_stable()
    variance, ar, ma = values.split([1, atom.p, atom.q], -1)
    log_ar = _log_modulus_of_coefficients(ar, w) if atom.coefficients else _log_modulus_of_factors(ar, w)
    return 2 * variance * torch.exp(2 * (_log_modulus_of_factors(ma, w) - log_ar - log_norm.unsqueeze(-1)))


def _log_modulus_of_factors(factors: Tensor, w: Tensor) -> Tensor:
    """Return the log of |polynomial(i w)|; a sum of logs stays in range in any unit of time."""
    omega, zeta, linear = (part.unsqueeze(-2) for part in split_factors(factors))
    w = w.unsqueeze(-1)
    quadratics = torch.hypot((omega - w) * (omega + w), 2 * zeta * omega * w)
    return quadratics.log().sum(-1) + torch.hypot(linear, w).log().sum(-1)


def _log_modulus_of_coefficients(coefficients: Tensor, w: Tensor) -> Tensor:
    real, imaginary = torch.ones_like(w), torch.zeros_like(w)
    for coefficient in reversed(coefficients.split(1, -1)):
        real, imaginary = coefficient - w * imaginary, w * real
    return torch.hypot(real, imaginary).log()


def _product_psd(term: Term, w: Tensor) -> Tensor:
    """Return ``2 |h' (i w - A)^-1 B|^2``: a sum of squares, which keeps its digits far into the tails."""
    system = realise_term(term).require_stable()
    n = system.drift.shape[-1]
    identity = torch.eye(n, dtype=w.dtype, device=w.device)
    size = max(1, _CHUNK_ENTRIES // (n * n * max(1, batch_of(system.readout, w).numel())))
    pieces = []
    for chunk in w.split(size, -1):
        shifted = 1j * chunk[..., None, None] * identity - system.drift.mT.unsqueeze(-3)
        readout = (system.readout + 0j)[..., None, :, None].expand(*shifted.shape[:-1], 1)
        response, singular = torch.linalg.solve_ex(shifted, readout)
        gains = response.squeeze(-1) @ (system.diffusion + 0j)
        pieces.append(torch.where(singular > 0, math.inf, 2 * (gains.real**2 + gains.imag**2).sum(-1)))
    return torch.cat(pieces, -1)
