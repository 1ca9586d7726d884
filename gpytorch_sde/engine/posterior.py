"""The process at new times, given observations; O(N + M) in time and memory."""

from collections.abc import Callable

from torch import Tensor

from gpytorch_sde.algebra.process import Process, batch_of
from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.engine.backend import backend
from gpytorch_sde.engine.series import SortedSeries, arrange, arrange_with, as_double, require_probe


def posterior_mean(
    process: Process, t: Tensor, y: Tensor, noise: Tensor | float, t_new: Tensor, probe: Probe | None = None
) -> Tensor:
    """Return the posterior mean of the process, or of a probe of it, at ``t_new``; shape [..., M]."""
    require_probe(process, probe)

    def mean(s: SortedSeries) -> Tensor:
        return s.restore(backend(t).smooth(s.process, s.t, s.z, s.noise, s.observed, probe), y)

    return _pointwise(mean, arrange(process, t, y, noise), t_new)


def posterior_variance(
    process: Process,
    t: Tensor,
    noise: Tensor | float,
    t_new: Tensor,
    observed: Tensor | None = None,
    probe: Probe | None = None,
) -> Tensor:
    """Return the posterior variance of the process, or of a probe of it, at ``t_new``; shape [..., M]."""
    require_probe(process, probe)

    def variance(s: SortedSeries) -> Tensor:
        return s.restore(backend(t).smoothed_variance(s.process, s.t, s.noise, s.observed, probe), t_new)

    return _pointwise(variance, arrange(process, t, None, noise, observed), t_new)


def posterior_matmul(
    process: Process,
    t: Tensor,
    noise: Tensor | float,
    t_new: Tensor,
    v: Tensor,
    observed: Tensor | None = None,
) -> Tensor:
    """Return the posterior covariance at ``t_new`` times ``v``; both vectors have shape [..., M]."""
    s = arrange_with(arrange(process, t, None, noise, observed), t_new, v)
    return s.restore(backend(t).smooth(s.process, s.t, s.z, s.noise, s.observed), v)


def _pointwise(predict: Callable[[SortedSeries], Tensor], data: SortedSeries, t_new: Tensor) -> Tensor:
    """Predict at new times; a batch of them shares one pass over data that has no batch of its own."""
    mask = data.t if data.observed is None else data.observed
    t_new = as_double(t_new, "new times")
    if t_new.ndim == 1 or batch_of(data.process.parameters, data.t, data.z, data.noise, mask).numel() != 1:
        return predict(arrange_with(data, t_new))
    flat = predict(arrange_with(data, t_new.flatten()))
    return flat.reshape(*batch_of(flat, t_new), t_new.shape[-1])
