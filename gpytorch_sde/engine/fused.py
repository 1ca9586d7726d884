"""The `Backend` for a GPU. Each member of a batch goes where it is exact, and the batch where it is fastest.

The kernels of `gpu` take batches and long series on the fast path. The CPU takes small problems, members that
lose digits, and models that the kernels do not cover.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpytorch_sde.algebra.process import Process, batch_of
from gpytorch_sde.algebra.structure import Probe, Structure
from gpytorch_sde.compiled.layout import state_bound
from gpytorch_sde.engine import fused_primitives as primitives
from gpytorch_sde.engine import native
from gpytorch_sde.engine.flat import tolerance_of
from gpytorch_sde.engine.hosted import hosted
from gpytorch_sde.engine.readings import Times, unpack
from gpytorch_sde.errors import FallbackWarning
from gpytorch_sde.gpu.lags import covariance_risk
from gpytorch_sde.gpu.models import find_modes
from gpytorch_sde.gpu.plans import MOST_MODES, Plan, plans_for
from gpytorch_sde.gpu.sweeps import Batch, filter_batch

# The CPU takes some tens of milliseconds for this many points.
_MANY_POINTS = 500_000
_LOSES_DIGITS = "Float64 has too few digits for nearly equal roots, or for a smooth process with little noise"


@dataclass(frozen=True)
class Fused:
    """The primitives of `Backend`, for tensors on a GPU.

    Attributes:
        plans: Gives the plans to try for so many members, points and modes; none leaves them to the CPU.
    """

    plans: Callable[[int, int, int], list[Plan]] = plans_for

    def inv_quad_logdet(
        self, process: Process, t: Times, z: Tensor, noise: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return ``y' C^-1 y`` and ``log|C|``; (0, +inf) with no gradient for an unstable model."""
        return self._run(primitives.INV_QUAD_LOGDET, process, t, z, noise, observed)

    def log_likelihood(
        self, process: Process, t: Times, z: Tensor, noise: Tensor, observed: Tensor | None
    ) -> Tensor:
        """Return the log-density of the observed points."""
        return self._run(primitives.LOG_LIKELIHOOD, process, t, z, noise, observed)

    def smooth(
        self,
        process: Process,
        t: Times,
        z: Tensor,
        noise: Tensor,
        observed: Tensor | None,
        probe: Probe | None = None,
    ) -> Tensor:
        """Return the posterior mean at unobserved points, and ``C^-1 y`` at observed ones."""
        return self._run(primitives.SMOOTH, process, t, z, noise, observed, probe)

    def smoothed_variance(
        self, process: Process, t: Times, noise: Tensor, observed: Tensor | None, probe: Probe | None = None
    ) -> Tensor:
        """Return the posterior variance at unobserved points, and the diagonal of ``C^-1`` at the others."""
        return self._run(primitives.SMOOTHED_VARIANCE, process, t, noise.new_zeros(1), noise, observed, probe)

    def colour(self, process: Process, t: Times, z: Tensor, noise: Tensor) -> Tensor:
        """Return ``L z``, where L is the Cholesky factor of C."""
        return self._run(primitives.COLOURED, process, t, z, noise, None)

    def innovations(
        self, process: Process, t: Times, z: Tensor, noise: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the one-step means and variances of the process, with no gradient."""
        return self._run(primitives.INNOVATIONS, process, t, z, noise, observed)

    def autocovariance(self, process: Process, lags: Tensor, probe: Probe | None = None) -> Tensor:
        """Return ``Cov(probe(t + lag), f(t))`` for lags >= 0."""
        structure, shape = process.structure, batch_of(process.parameters, lags)
        points = shape.numel() * lags.shape[-1]
        if self._plans(structure, lags, probe, points, 1):
            parameters = _rows(process.parameters, shape).contiguous()
            table = find_modes(structure, parameters.detach())
            if (covariance_risk(table) <= tolerance_of(structure)).all():
                values = primitives.autocovariance(parameters, _rows(lags, shape), structure, table)
                return values.reshape(*shape, -1)
            _warn_if_many(points, _LOSES_DIGITS)
        return hosted(native.autocovariance, process, lags, probe)

    def _plans(
        self, structure: Structure, t: Times, probe: Probe | None, members: int, points: int
    ) -> list[Plan]:
        """Return the plans for the kernels, if they cover this problem."""
        plans = (
            self.plans(members, points, state_bound(structure) // 2) if members and structure.terms else []
        )
        obstacle = _obstacle(structure, t, probe) if plans else None
        if obstacle:
            _warn_if_many(members * points, f"The GPU's kernels do not cover {obstacle}")
        return [] if obstacle else plans

    def _run(
        self,
        primitive: primitives.Primitive,
        process: Process,
        t: Times,
        z: Tensor,
        noise: Tensor,
        observed: Tensor | None,
        probe: Probe | None = None,
    ) -> Any:
        structure, times = process.structure, unpack(t)[0]
        tensors = (process.parameters, times, z, noise)
        shape = batch_of(*tensors, times if observed is None else observed)
        plans = self._plans(structure, t, probe, shape.numel(), times.shape[-1])
        if not plans:
            return hosted(primitive.on_cpu, process, t, z, noise, observed, probe)
        parameters, times, z, noise = (_rows(tensor, shape) for tensor in tensors)
        parameters, observed = parameters.contiguous(), None if observed is None else _rows(observed, shape)
        needs = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors)
        table = find_modes(structure, parameters.detach())
        filtered = filter_batch(
            Batch(shape.numel(), table, times.detach(), z.detach(), noise.detach(), observed),
            plans,
            mode=primitive.mode,
            wanted=primitive.wanted or primitives.wanted_for(needs, noise),
            predictions=primitive.predictions,
            tolerance=tolerance_of(structure),
        )
        results = primitive.finish(parameters, times, z, noise, structure, filtered)
        if not filtered.all_usable:
            index = (~filtered.usable).nonzero().squeeze(-1)
            chosen = (_chosen(rows, index) for rows in (times, z, noise, observed))
            exact = hosted(primitive.on_cpu, Process(structure, _chosen(parameters, index)), *chosen, None)
            results = _each(partial(_replaced, index), results, exact)
            # A long memory sends a few series there too, and then the CPU is the faster engine.
            if filtered.sweep.plan.pieces == 1:
                _warn_if_many(len(index) * times.shape[-1], _LOSES_DIGITS)
        return _each(lambda result: result.reshape((*shape, *result.shape[1:])), results)


def check(device: torch.device) -> None:
    """Raise an `ArithmeticError` unless the kernels agree with the CPU on a small likelihood and gradient."""

    def outcome(log_likelihood: Callable[..., Tensor], place: torch.device | str) -> Tensor:
        k = torch.arange(8, dtype=torch.float64, device=place)
        parameters = k.new_tensor([1.2, 2.1, 0.5, 0.3, 0.8]).requires_grad_()
        process = Process(Structure.carma(3, 1), parameters)
        value = log_likelihood(process, k + 0.4 * k.sin(), (k * k).cos(), k.new_full((1,), 0.1), None)
        return torch.cat([value.detach().view(1), *torch.autograd.grad(value, parameters)]).cpu()

    with torch.inference_mode(False), torch.enable_grad():
        found = outcome(Fused(lambda members, points, modes: [Plan(1, points)]).log_likelihood, device)
        expected = outcome(native.log_likelihood, "cpu")
    if not torch.allclose(found, expected, rtol=1e-9, atol=1e-9):
        raise ArithmeticError(f"they give {found.tolist()} where the CPU gives {expected.tolist()}")


def _obstacle(structure: Structure, t: Times, probe: Probe | None) -> str | None:
    if unpack(t)[1] is not None or probe is not None:
        return "components, derivatives, exposures or mixed outputs"
    if structure.has_chains or any(atom.coefficients for term in structure.terms for atom in term):
        return "repeated roots, as of Matern-5/2, or the parameterization by coefficients"
    return f"more than {2 * MOST_MODES} states" if state_bound(structure) > 2 * MOST_MODES else None


def _warn_if_many(points: int, cause: str) -> None:
    if points > _MANY_POINTS:
        warnings.warn(
            f"{cause}, so {points:,} points went to the CPU. The result is exact, but slower. A CARMAKernel "
            "with distinct roots and some noise stays on the GPU.",
            FallbackWarning,
            stacklevel=2,
        )


def _rows(tensor: Tensor, shape: torch.Size) -> Tensor:
    """Return [members, N]; or [1, N] of a tensor that has no batch."""
    if tensor.shape[:-1].numel() == 1:
        return tensor.reshape(1, -1)
    return tensor.expand(*shape, -1).reshape(-1, tensor.shape[-1])


def _chosen(rows: Any, index: Tensor) -> Any:
    return rows if rows is None or len(rows) == 1 else rows[index]


def _replaced(index: Tensor, rows: Tensor, exact: Tensor) -> Tensor:
    return rows.index_copy(0, index, exact.expand(len(index), *rows.shape[1:]))


def _each(function: Callable[..., Tensor], *results: Any) -> Any:
    """Apply a function to results that are tensors, or pairs of them."""
    return function(*results) if isinstance(results[0], Tensor) else tuple(map(function, *results))
