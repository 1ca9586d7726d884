"""Orthonormal state-space realisations, in plain torch.

A process is ``f = h'x`` with ``dx = A x dt + B dW``. Here ``A + A' + B B' = 0``, so the stationary covariance
of the state is the identity and ``k(lag) = h' exp(A lag) h``. Nothing is divided by a difference of roots,
so values and derivatives are smooth where roots coincide, and ``exp(A lag)`` never has a norm above one.
"""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from gpytorch_sde.algebra.process import Process, Term
from gpytorch_sde.algebra.structure import Atom, Probe
from gpytorch_sde.errors import InputError

# Added under square roots: at zero their derivative is infinite, though that of the covariance is not.
_TINY = 1e-200
# Beyond this damping ratio a quadratic is treated as its two real roots, which may be decades apart.
_OVERDAMPED = 2.0
_TAYLOR_TERMS = 16
_TAYLOR_RADIUS = 0.5


@dataclass(frozen=True)
class StateSpace:
    """A realisation with n states whose stationary covariance is the identity.

    Attributes:
        drift: A, shape [..., n, n].
        diffusion: B, shape [..., n, m].
        readout: h, shape [..., n].
        stable: Shape [...]; where it is False, the other fields mean nothing.
    """

    drift: Tensor
    diffusion: Tensor
    readout: Tensor
    stable: Tensor

    def require_stable(self) -> "StateSpace":
        """Return this realisation, or raise an `InputError` if any of the batch is unstable."""
        if not self.stable.all():
            raise InputError(
                "The model is unstable, so it has no covariance: a root lies in the right half-plane, or a "
                "parameter is negative or not finite."
            )
        return self

    def transition(self, steps: Tensor) -> Tensor:
        """Return ``exp(A step)``, shape [..., N, n, n], for steps >= 0 of shape [..., N].

        It sums a Taylor series on a short step and doubles that. The doubling acts on ``exp(A step) - I``,
        so slow decays keep their digits beside fast ones. Cost: O(N n^3 log(|A| step)).
        """
        n = self.drift.shape[-1]
        rate = self.drift.detach().abs().sum(-1).amax(-1, keepdim=True).clamp_min(_TINY)
        steps = steps * rate
        doublings = (steps.detach() / _TAYLOR_RADIUS).log2().ceil().nan_to_num(0, 0, 0).clamp_min(0)
        powers = (steps * torch.exp2(-doublings)).unsqueeze(-1)
        matrices = (self.drift / rate.unsqueeze(-1)).unsqueeze(-3)
        while powers.shape[-1] < _TAYLOR_TERMS:
            powers = torch.cat([powers, powers * powers[..., -1:]], -1)
            matrices = torch.cat([matrices, matrices @ matrices[..., -1:, :, :]], -3)
        factorials = steps.new_tensor([math.factorial(k + 1) for k in range(_TAYLOR_TERMS)])
        change = (powers @ (matrices.flatten(-2) / factorials[:, None])).unflatten(-1, (n, n))
        for done in range(int(doublings.max()) if doublings.numel() else 0):
            doubled = torch.add(change @ change, change, alpha=2)
            change = torch.where((doublings > done)[..., None, None], doubled, change)
        return change + _identity(self.drift)


def realise(process: Process) -> StateSpace:
    """Return the realisation of a process: a direct sum over terms of Kronecker sums over atoms.

    The process that is always zero gets one state that is never read.
    """
    parts = [realise_term(term) for term in process.terms()]
    if not parts:
        zero = process.parameters.sum(-1)[..., None, None]
        return StateSpace(zero, zero, zero[..., 0], zero[..., 0, 0] == 0)
    return reduce(_add, parts)


def realise_term(term: Term) -> StateSpace:
    """Return the realisation of one product of atoms."""
    return reduce(_multiply, (realise_atom(atom, values)[0] for atom, values in term))


def realise_atom(atom: Atom, values: Tensor) -> tuple[StateSpace, Tensor]:
    """Return the realisation of an atom, and the log of the norm of its transfer function.

    With monic polynomials, the squared norm is the integral of ``|MA(i w) / AR(i w)|^2 dw / (2 pi)``.
    """
    variance, ar, ma = values.split([1, atom.p, atom.q], -1)
    stable = ((values >= 0) & values.isfinite()).all(-1)
    if atom.coefficients:
        damping, couplings = _routh(ar)
        stable = stable & (damping > 0).all(-1) & (couplings > 0).all(-1)
        drift, inlet, readout, log_norm = _ladder(damping, couplings, ma)
    elif atom.p <= 2:
        damping = ar if atom.p == 1 else 2 * ar[..., :1] * ar[..., 1:]
        drift, inlet, readout, log_norm = _ladder(damping, ar[..., : atom.p - 1], ma)
    else:
        drift, inlet, readout, log_norm = _cascade(ar, ma)
    stable = stable & readout.isfinite().all(-1) & drift.isfinite().all(-1).all(-1)
    return StateSpace(drift, inlet.unsqueeze(-1), readout * (variance + _TINY).sqrt(), stable), log_norm


def probe_readout(process: Process, system: StateSpace, probe: Probe | None) -> Tensor:
    """Return g, shape [..., n], such that ``g'x`` is what the probe asks for."""
    readout = system.readout
    if probe is None or not process.structure.terms:
        return readout
    if probe.terms is not None:
        sizes = [math.prod(atom.p for atom in term) for term in process.structure.terms]
        chosen = [index in probe.terms for index, size in enumerate(sizes) for _ in range(size)]
        readout = readout * readout.new_tensor(chosen)
    for _ in range(probe.derivative):
        readout = (readout.unsqueeze(-2) @ system.drift).squeeze(-2)
    return readout


def split_factors(factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return omega and zeta of the quadratics, each [..., d // 2], and the linear factor's [..., d % 2]."""
    pairs, odd = divmod(factors.shape[-1], 2)
    omega, linear, zeta = factors.split([pairs, odd, pairs], -1)
    return omega, zeta, linear


def coefficients_from_factors(factors: Tensor) -> Tensor:
    """Multiply factors [..., d] out to a_1..a_d [..., d], differentiably and without cancellation."""
    omega, zeta, linear = split_factors(factors)
    rising = torch.cat([linear, factors.new_ones(*factors.shape[:-1], 1)], -1)
    for k in range(omega.shape[-1]):
        w, z = omega[..., k : k + 1], zeta[..., k : k + 1]
        rising = w * w * _pad(rising, 0, 2) + 2 * z * w * _pad(rising, 1, 1) + _pad(rising, 2, 0)
    return rising[..., :-1]


def _routh(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Return the damping [..., 1] and couplings [..., p - 1] of a ladder; all are positive if stable."""
    falling = torch.cat([torch.ones_like(coefficients[..., :1]), coefficients.flip(-1)], -1)
    above, below = falling[..., 0::2], falling[..., 1::2]
    column = [above[..., :1], below[..., :1]]
    for _ in range(coefficients.shape[-1] - 1):
        rest = _pad(below[..., 1:], 0, above.shape[-1] - below.shape[-1])
        above, below = below, above[..., 1:] - above[..., :1] / below[..., :1] * rest
        column.append(below[..., :1])
    first = torch.cat(column, -1)
    return column[1], (first[..., 2:] / first[..., :-2]).sqrt()


def _ladder(damping: Tensor, couplings: Tensor, ma: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Realise an atom in Schwarz's tridiagonal form: noise enters the first state, the last is 1 / AR."""
    p = couplings.shape[-1] + 1
    skew = torch.diag_embed(couplings, -1)
    drift = skew - skew.mT - torch.diag_embed(_pad(damping, 0, p - 1))
    inlet = (2 * damping + _TINY).sqrt()
    readout = _pad(torch.ones_like(damping), p - 1, 0)
    log_norm = -inlet[..., 0].log() - couplings.log().sum(-1)
    for factor in _evaluate(ma, drift.mT):
        readout, log_norm = _normalise(factor @ readout.unsqueeze(-1), log_norm)
    return drift, _pad(inlet, 0, p - 1), readout, log_norm


def _cascade(ar: Tensor, ma: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Realise an atom as a chain of all-pass sections, with ``h = AR(-A)^-1 MA(-A) b``.

    The noise passes the slowest section first, and that section is stored last. A is then block upper
    triangular, so pivoting never mixes sections, and rounding in a fast one cannot reach a slow one.
    """
    omega, zeta, linear = split_factors(ar)
    apart = zeta > _OVERDAMPED
    large = zeta.clamp_min(_OVERDAMPED)
    ratio = torch.where(apart, large + (large - 1).sqrt() * (large + 1).sqrt(), 1.0)
    first = torch.where(apart, (2 * omega / ratio).sqrt(), 0.0)
    second = (omega * torch.where(apart, 2 * ratio, 4 * zeta)).sqrt()
    inlet = torch.cat([_interleave(first, second), (2 * linear).sqrt()], -1)
    speed = torch.cat([_interleave(omega / ratio, omega * ratio), linear], -1)
    couplings = _interleave(torch.where(apart, 0.0, omega), torch.zeros_like(omega))
    skew = torch.diag_embed(couplings[..., : ar.shape[-1] - 1], 1)

    order = speed.argsort(dim=-1, descending=True, stable=True)
    inlet = inlet.gather(-1, order)
    skew = skew.take_along_dim(order.unsqueeze(-1), -2).take_along_dim(order.unsqueeze(-2), -1)
    outer = inlet.unsqueeze(-1) * inlet.unsqueeze(-2)
    drift = skew - skew.mT - (outer.triu() + outer.triu(1)) / 2

    readout, log_norm = _normalise(inlet.unsqueeze(-1), ar.new_zeros(()))
    for factor in _evaluate(ma, -drift):
        readout, log_norm = _normalise(factor @ readout.unsqueeze(-1), log_norm)
    for factor in _evaluate(ar, -drift):
        # Given rows in order, older releases of torch factorise the transpose, whose pivots do mix sections.
        solved = torch.linalg.solve_ex(factor.mT.contiguous().mT, readout.unsqueeze(-1))[0]
        readout, log_norm = _normalise(solved, log_norm)
    return drift, inlet, readout, log_norm


def _evaluate(factors: Tensor, matrix: Tensor) -> list[Tensor]:
    """Return each factor of a polynomial, evaluated at a matrix."""
    if not factors.shape[-1]:
        return []
    omega, zeta, linear = (part[..., None, None] for part in split_factors(factors))
    identity, matrix = _identity(matrix), matrix.unsqueeze(-3)
    quadratics = (matrix @ matrix + omega * omega * identity) + 2 * zeta * omega * matrix
    return [*quadratics.unbind(-3), *(matrix + linear * identity).unbind(-3)]


def _normalise(column: Tensor, log_norm: Tensor) -> tuple[Tensor, Tensor]:
    """Scale a column [..., n, 1] to a unit vector [..., n], so that long products stay in range."""
    peak = column.detach().abs().amax(-2)
    vector = column.squeeze(-1) / peak
    norm = vector.square().sum(-1, keepdim=True).sqrt()
    return vector / norm, log_norm + (norm * peak).log().squeeze(-1)


def _add(left: StateSpace, right: StateSpace) -> StateSpace:
    def diagonal(a: Tensor, b: Tensor) -> Tensor:
        return torch.cat([_pad(a, 0, b.shape[-1]), _pad(b, a.shape[-1], 0)], -2)

    return StateSpace(
        diagonal(left.drift, right.drift),
        diagonal(left.diffusion, right.diffusion),
        torch.cat([left.readout, right.readout], -1),
        left.stable & right.stable,
    )


def _multiply(left: StateSpace, right: StateSpace) -> StateSpace:
    def kron(a: Tensor, b: Tensor) -> Tensor:
        return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-4, -3).flatten(-2)

    one, two = _identity(left.drift), _identity(right.drift)
    return StateSpace(
        kron(left.drift, two) + kron(one, right.drift),
        torch.cat([kron(left.diffusion, two), kron(one, right.diffusion)], -1),
        (left.readout.unsqueeze(-1) * right.readout.unsqueeze(-2)).flatten(-2),
        left.stable & right.stable,
    )


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack([even, odd], -1).flatten(-2)


def _pad(values: Tensor, before: int, after: int) -> Tensor:
    batch = values.shape[:-1]
    return torch.cat([values.new_zeros(*batch, before), values, values.new_zeros(*batch, after)], -1)
