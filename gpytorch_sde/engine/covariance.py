"""The prior covariance K: its entries, its product with a vector, and its Cholesky factor's."""

import torch
from torch import Tensor

from gpytorch_sde.algebra.process import Process, batch_of, join
from gpytorch_sde.algebra.structure import Probe, Structure
from gpytorch_sde.engine.backend import backend
from gpytorch_sde.engine.operators import operator
from gpytorch_sde.engine.readings import Readings, Times, unpack
from gpytorch_sde.engine.series import arrange, arrange_tilts, arrange_with, require_probe
from gpytorch_sde.engine.tensors import as_double, as_vector, cast, require_finite, take
from gpytorch_sde.engine.torch_scan import repeats


def autocovariance(process: Process, lags: Tensor, probe: Probe | None = None) -> Tensor:
    """Return ``Cov(probe(t + lag), f(t))``, shape [..., M], for lags of either sign (or for one lag)."""
    if isinstance(lags, Tensor) and lags.ndim == 0:
        return autocovariance(process, lags.unsqueeze(0), probe).squeeze(-1)
    return covariance_at(process, lags, probe)


@operator(like="lags", along="lags")
def covariance_at(process: Process, lags: Tensor, probe: Probe | None) -> Tensor:
    """Return `autocovariance` at lags of shape [..., M]."""
    require_probe(process, probe, sides=2)
    signed = as_double(lags, "lags")
    require_finite(signed, "lags")
    batch = batch_of(process.parameters, signed)
    if signed.numel() == 0:
        return cast(signed.expand(*batch, -1), lags)
    process = process.double()
    if probe is None or probe.derivative % 2 == 0:
        return cast(backend(lags).autocovariance(process, signed.abs(), probe), lags)
    # Unlike abs, this keeps the slope with which an odd function crosses zero.
    sign = torch.ones_like(signed).copysign(signed.detach())
    return cast(sign * backend(lags).autocovariance(process, sign * signed, probe), lags)


def paired_covariance(process: Process, rows: Readings, columns: Readings) -> Tensor:
    """Return the covariance of each row with the column at the same place, shape [..., N]."""
    if rows.width is not None or columns.width is not None:
        return _paired_averages(process, rows, columns)
    terms, lags = process.terms(), rows.t - columns.t
    # A lag that all points share is worked out once.
    lags = lags[..., :1] if rows.t is columns.t else lags
    total = lags.new_zeros(())
    for index, term in enumerate(terms):
        own = Process(Structure((tuple(atom for atom, _ in term),)), join([values for _, values in term]))
        left, right = (side.readout[..., index :: len(terms), :].unbind(-2) for side in (rows, columns))
        for order in range(int(min(len(left) + len(right) - 2, 2 * own.smoothness)) + 1):
            pairs = [(d, order - d) for d in range(len(left)) if order - d in range(len(right))]
            weight = sum((-1) ** e * left[d] * right[e] for d, e in pairs)
            total = total + weight * autocovariance(own, lags, Probe(derivative=order) if order else None)
    return total


def _paired_averages(process: Process, rows: Readings, columns: Readings) -> Tensor:
    """Take each pair for a series of its own."""

    def alone(points: Readings) -> Readings:
        width = None if points.width is None else points.width.unsqueeze(-1)
        return Readings((points.t - columns.t.detach()).unsqueeze(-1), points.readout.mT.unsqueeze(-1), width)

    each, first = Process(process.structure, process.parameters.unsqueeze(-2)), alone(columns)
    return matmul(each, first if rows is columns else alone(rows), first, first.t.new_ones(1)).squeeze(-1)


@operator(like="v", along="t_rows")
def matmul(process: Process, t_rows: Times, t_columns: Times, v: Tensor) -> Tensor:
    """Return ``K(t_rows, t_columns) v``, shape [..., N], for ``v`` of shape [..., M]; cost O(N + M)."""
    s = arrange_tilts(process, t_columns, v)
    if t_rows is not t_columns:
        s = arrange_with(s, t_rows)
    return s.restore(backend(s.points).smooth(s.process, s.points, s.z, s.noise, s.observed), v)


@operator(like="z", along="t")
def colour(process: Process, t: Times, z: Tensor, noise: Tensor | float) -> Tensor:
    """Return ``L z``, shape [..., N], where ``L L' = C`` and L is lower triangular in time order.

    For standard normal ``z`` this is a draw of the observations. The noise may be zero, also at tied times,
    which then get exactly equal values.
    """
    s = arrange(process, t, as_vector(z, as_double(unpack(t)[0], "times")), noise, singular=True)
    draw = backend(s.points).colour(s.process, s.points, s.z, s.noise)
    if s.readout is None and (s.t[..., 1:] == s.t[..., :-1]).any():
        draw = take(draw, repeats(s.t, s.noise)[1])
    return s.restore(draw, z)
