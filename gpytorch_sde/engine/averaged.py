"""The primitives of `Backend` for points that are averages, on top of a backend that takes integrals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_sde.algebra.exposures import allot, layers, schedule
from gpytorch_sde.algebra.process import Process, batch_of
from gpytorch_sde.algebra.structure import MAX_STATES, Probe
from gpytorch_sde.engine.readings import Readings
from gpytorch_sde.engine.tensors import take
from gpytorch_sde.errors import InputError

_SLACK = 1e-11


class _Events(NamedTuple):
    """The arguments of a primitive, and the event [..., N] at which each point stands."""

    process: Process
    points: Readings
    z: Tensor
    noise: Tensor
    observed: Tensor
    places: Tensor

    def at_points(self, values: Tensor) -> Tensor:
        return _taken(values, self.places)


@dataclass(frozen=True)
class Averaged:
    """The primitives for `Readings` with widths. Results follow the order in which the exposures end.

    Attributes:
        inner: The backend that runs them.
    """

    inner: Any

    def inv_quad_logdet(
        self, process: Process, t: Any, z: Tensor, noise: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return ``y' C^-1 y`` and ``log|C|``; (0, +inf) with no gradient for an unstable model."""
        return self.inner.inv_quad_logdet(*_events(process, t, z, noise, observed)[:5])

    def log_likelihood(
        self, process: Process, t: Any, z: Tensor, noise: Tensor, observed: Tensor | None
    ) -> Tensor:
        """Return the log-density of the observed points."""
        return self.inner.log_likelihood(*_events(process, t, z, noise, observed)[:5])

    def smooth(
        self,
        process: Process,
        t: Any,
        z: Tensor,
        noise: Tensor,
        observed: Tensor | None,
        probe: Probe | None = None,
    ) -> Tensor:
        """Return the posterior mean at unobserved points, and ``C^-1 y`` at observed ones."""
        events = _events(process, t, z, noise, observed)
        return events.at_points(self.inner.smooth(*events[:5]))

    def smoothed_variance(
        self, process: Process, t: Any, noise: Tensor, observed: Tensor | None, probe: Probe | None = None
    ) -> Tensor:
        """Return the posterior variance at unobserved points, and the diagonal of ``C^-1`` at the others."""
        events = _events(process, t, noise.new_zeros(1), noise, observed)
        variance = self.inner.smoothed_variance(events.process, events.points, events.noise, events.observed)
        return events.at_points(variance)

    def colour(self, process: Process, t: Any, z: Tensor, noise: Tensor) -> Tensor:
        """Return ``L z``, where L is the Cholesky factor of C."""
        events = _events(process, t, z, noise, None)
        # Every event counts as observed here. A start reads nothing, so any noise will do.
        noise = torch.where(events.observed, events.noise, 1.0)
        return events.at_points(self.inner.colour(events.process, events.points, events.z, noise))

    def innovations(
        self, process: Process, t: Any, z: Tensor, noise: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the one-step means and variances of what the points read, with no gradient."""
        events = _events(process, t, z, noise, observed)
        mean, variance = self.inner.innovations(*events[:5])
        return events.at_points(mean), events.at_points(variance)

    def autocovariance(self, process: Process, lags: Tensor, probe: Probe | None = None) -> Tensor:
        """Return that of the process itself."""
        return self.inner.autocovariance(process, lags, probe)


def in_passes(predict: Callable[[Readings], Tensor], points: Readings) -> Tensor:
    """Predict at each new point, taking those that overlap deeply a few layers at a time."""
    t, readout, width = points
    if width is None or not t.numel() or not width.numel():
        return predict(points)
    # Any division is exact, and the members of a batch mostly share their points.
    first = (x[(0,) * (x.ndim - 1)].numpy(force=True) for x in (t, width))
    parts = [torch.from_numpy(rows).to(t.device) for rows in layers(*first)]
    if len(parts) == 1:
        return predict(points)
    found = [predict(Readings(t[..., rows], readout[..., rows], width[..., rows])) for rows in parts]
    return torch.cat(found, -1)[..., torch.cat(parts).argsort()]


def _taken(values: Tensor, index: Tensor) -> Tensor:
    """Index the last axis, unless all points share one value."""
    if values.shape[-1] == 1:
        return values.expand(*values.shape[:-1], index.shape[-1])
    return take(values, index)


def _sources(process: Process, readout: Tensor, width: Tensor) -> tuple[int, ...]:
    """Return the terms that need an integral in each slot; -1 if one of them all will do."""
    terms, wide = len(process.structure.terms), (width > 0).unsqueeze(-2)
    if (wide & (readout[..., terms:, :] != 0)).any():
        raise InputError("A derivative cannot be averaged over an exposure: give those points the width 0.")
    differ = terms > 1 and (
        (torch.is_grad_enabled() and readout.requires_grad)
        or bool((wide & (readout[..., 1:terms, :] != readout[..., :1, :])).any())
    )
    return tuple(range(terms)) if differ else (-1,)


def _events(process: Process, points: Readings, z: Tensor, noise: Tensor, observed: Tensor | None) -> _Events:
    (t, readout, width), terms = points, len(process.structure.terms)
    assert width is not None
    apart = torch.is_grad_enabled() and (t.requires_grad or width.requires_grad)
    rows = (x.numpy(force=True).reshape(-1, t.shape[-1]) for x in torch.broadcast_tensors(t, width))
    slots = allot(*rows, slack=_SLACK, apart=apart)
    sources, batch = _sources(process, readout, width), batch_of(t, width)
    if process.structure.states + 2 * slots.depth * len(sources) > MAX_STATES:
        raise InputError(
            f"Up to {slots.depth} exposures overlap, and each takes {2 * len(sources)} further states; the "
            f"limit is {MAX_STATES} in all. Check that the widths are in the unit of the times. For draws or "
            "covariances of a running mean, take those of bins that abut, and average them."
        )
    plan, count = schedule(slots, apart=apart), t.shape[-1]

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.reshape(*batch, *array.shape[1:])).to(t.device)

    point, is_point, times, length = map(tensor, (plan.edge % count, plan.is_point, plan.t, plan.length))
    if apart:
        # The values are those of the schedule, in which edges that differ by their rounding are one.
        moved, wider = (_taken(x - x.detach(), point) for x in (t, width))
        side = torch.where(is_point, 0.5, -0.5) * ~tensor(plan.is_instant)
        times, length = times + moved + side * wider, length + wider
    weights = _taken(readout, point if point.ndim == 1 else point.unsqueeze(-2))
    shares = (tensor(plan.reads) / length.unsqueeze(-2)).unsqueeze(-2)
    averages = (shares * weights[..., None, : len(sources), :]).flatten(-3, -2)
    instants = (weights * tensor(plan.is_instant).unsqueeze(-2)).split(terms, -2)
    gates = tensor(plan.gates).repeat_interleave(len(sources), -2).expand_as(averages)
    further = (pad(each, (0, 0, gates.shape[-2], 0)) for each in instants[1:])
    structure = replace(process.structure, integrals=sources * slots.depth)
    return _Events(
        Process(structure, process.parameters),
        Readings(times, torch.cat([averages, instants[0], *further, gates], -2)),
        _taken(z, point) * is_point,
        noise if noise.shape[-1] == 1 else _taken(noise, point),
        is_point if observed is None else _taken(observed, point) & is_point,
        tensor(plan.places),
    )
