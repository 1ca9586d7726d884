"""The process at new times, given observations; O(N + M) in time and memory."""

from collections.abc import Callable

from torch import Tensor

from gpytorch_sde.algebra.process import Process, batch_of
from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.engine.averaged import in_passes
from gpytorch_sde.engine.backend import backend
from gpytorch_sde.engine.operators import operator
from gpytorch_sde.engine.readings import Readings, Times, pack, unpack, width_of
from gpytorch_sde.engine.series import SortedSeries, arrange, arrange_with, require_probe
from gpytorch_sde.engine.tensors import as_double, require_finite, require_length
from gpytorch_sde.errors import InputError


@operator(like="y", along="t_new")
def posterior_mean(
    process: Process, t: Times, y: Tensor, noise: Tensor | float, t_new: Times, probe: Probe | None = None
) -> Tensor:
    """Return the posterior mean of the process, or of a probe of it, at ``t_new``; shape [..., M]."""
    _require_probe(process, t, probe)

    def mean(s: SortedSeries) -> Tensor:
        return s.restore(backend(s.points).smooth(s.process, s.points, s.z, s.noise, s.observed, probe), y)

    return _pointwise(mean, arrange(process, t, y, noise), t_new)


@operator(like="t_new", along="t_new")
def posterior_variance(
    process: Process,
    t: Times,
    noise: Tensor | float,
    t_new: Times,
    observed: Tensor | None = None,
    probe: Probe | None = None,
) -> Tensor:
    """Return the posterior variance of the process, or of a probe of it, at ``t_new``; shape [..., M]."""
    _require_probe(process, t, probe)

    def variance(s: SortedSeries) -> Tensor:
        values = backend(s.points).smoothed_variance(s.process, s.points, s.noise, s.observed, probe)
        return s.restore(values, unpack(t_new)[0])

    return _pointwise(variance, arrange(process, t, None, noise, observed), t_new)


@operator(like="v", along="t_new")
def posterior_matmul(
    process: Process,
    t: Times,
    noise: Tensor | float,
    t_new: Times,
    v: Tensor,
    observed: Tensor | None = None,
) -> Tensor:
    """Return the posterior covariance at ``t_new`` times ``v``; both vectors have shape [..., M]."""
    s = arrange_with(arrange(process, t, None, noise, observed), t_new, v)
    return s.restore(backend(s.points).smooth(s.process, s.points, s.z, s.noise, s.observed), v)


def _require_probe(process: Process, t: Times, probe: Probe | None) -> None:
    if probe is not None and isinstance(t, Readings):
        raise InputError("Readings take no probe: put what is wanted into the readout of the new points.")
    require_probe(process, probe)


def _pointwise(predict: Callable[[SortedSeries], Tensor], data: SortedSeries, points: Times) -> Tensor:
    """Predict at new points; a batch of them shares one pass over data that has no batch of its own."""
    (t_new, readout), width = unpack(points), width_of(points)
    t_new = as_double(t_new, "new times")
    known = [data.process.parameters, data.t, data.z, data.noise]
    further = (data.observed, data.width, None if data.readout is None else data.readout[..., 0, :])
    known += [x for x in further if x is not None]

    def at(new: Times) -> Tensor:
        return predict(arrange_with(data, new))

    def at_any(new: Times) -> Tensor:
        if not isinstance(new, Readings) or new.width is None:
            return at(new)
        require_finite(new.t + new.width, "new times and widths")
        return in_passes(at, new)

    if width is not None:
        require_length(width := as_double(width, "widths"), t_new, "widths")
    if readout is not None and batch_of(*known).numel() == 1:
        t_new = t_new.expand(*batch_of(t_new, readout[..., 0, :], t_new if width is None else width), -1)
    if t_new.ndim == 1 or batch_of(*known).numel() != 1:
        return at_any(points if width is None else pack(t_new, readout, width))
    if readout is not None:
        readout = readout.expand(*t_new.shape[:-1], -1, -1).movedim(-2, 0).flatten(1)
    flat = at_any(pack(t_new.flatten(), readout, None if width is None else width.expand_as(t_new).flatten()))
    return flat.reshape(*batch_of(flat, t_new), t_new.shape[-1])
