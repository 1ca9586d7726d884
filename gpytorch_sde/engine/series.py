"""Checks a series and sorts it for the primitives. Sorted float64 data without gaps pass untouched."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gpytorch_sde.algebra.process import Process, batch_of, join
from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.engine.readings import Times, pack, require_readout, unpack, width_of
from gpytorch_sde.engine.resolution import check_resolution
from gpytorch_sde.engine.tensors import (
    all_finite,
    all_true,
    as_double,
    as_vector,
    cast,
    checked_minimum,
    quick_view,
    require_finite,
    require_length,
    take,
)
from gpytorch_sde.engine.torch_scan import repeats
from gpytorch_sde.errors import InputError


@dataclass(frozen=True)
class SortedSeries:
    """The arguments of a primitive, all float64 and of shape [..., N].

    Attributes:
        process: The process.
        t: Times.
        z: Data at observed points; tilts (or zero) at the others.
        noise: Variances; shape [..., 1] if all points share one.
        observed: Which points are observed; None if all are.
        places: Where each of the caller's points of interest now stands; None if nothing has moved.
        readout: See `Readings`; None if every point reads the process itself.
        width: See `Readings`; None if every point is an instant.
    """

    process: Process
    t: Tensor
    z: Tensor
    noise: Tensor
    observed: Tensor | None
    places: Tensor | None = None
    readout: Tensor | None = None
    width: Tensor | None = None

    @property
    def points(self) -> Times:
        """The times, with any readout and widths."""
        return pack(self.t, self.readout, self.width)

    def restore(self, values: Tensor, like: Tensor) -> Tensor:
        """Return a primitive's result for each point in the caller's order, in the dtype of ``like``."""
        return cast(values if self.places is None else take(values, self.places), like)

    def observed_only(self, values: Tensor) -> Tensor:
        """Return the values with zeros at the unobserved points."""
        return values if self.observed is None else torch.where(self.observed, values, 0.0)


def arrange(
    process: Process,
    points: Times,
    y: Tensor | None,
    noise: Tensor | float,
    observed: Tensor | None = None,
    singular: bool = False,
) -> SortedSeries:
    """Check observations and sort them by time.

    Args:
        process: The process.
        points: Times, or readings.
        y: Values, NaN where missing; None stands for zeros.
        noise: Variances, ignored at unobserved points.
        observed: Which points to use; None takes all.
        singular: Allow several noise-free points at one time.
    """
    t, readout = unpack(points)
    series, noise_free = _checked(process, t, y, noise, observed)
    if readout is not None:
        # Points at one time may read different things.
        series, singular = replace(series, readout=_checked_readout(series, series.t, readout)), True
        series = replace(series, width=_checked_width(series, series.t, width_of(points)))
    count = series.t.shape[-1]
    if count == 0:
        reads = None if readout is None else series.t.new_zeros(readout.shape[-2], 1)
        padded = _merged(series, series.t.new_zeros(1), None, reads, None)
        return replace(padded, places=torch.arange(0, device=t.device))
    if noise_free and not singular and not process.structure.terms:
        raise InputError("A kernel of order 0 is always zero, so its observations need a positive noise.")
    times = quick_view(series.t)
    check_resolution(t, process)
    ends = times[-1] - times[0] if times.ndim == 1 else (times[..., -1] - times[..., 0]).sum()
    if all_true(times[..., 1:] > times[..., :-1]) and math.isfinite(ends):
        return series
    require_finite(series.t, "times")
    if (times[..., 1:] < times[..., :-1]).any():
        series = _sorted(series, 0)
    if noise_free and not singular:
        _require_no_repeats(series)
    return series


def arrange_with(series: SortedSeries, points: Times, tilts: Tensor | None = None) -> SortedSeries:
    """Add unobserved points to arranged observations; they become the points of interest."""
    t_new, readout = unpack(points)
    t_new = as_double(t_new, "new times")
    if (readout is None) != (series.readout is None):
        raise InputError("Either both sets of points have a readout, or neither.")
    if readout is not None:
        readout = _checked_readout(series, t_new, readout)
    require_finite(t_new, "new times")
    if tilts is not None:
        tilts = as_vector(tilts, t_new)
    batch_of(
        series.process.parameters, series.t, series.z, series.noise, t_new, t_new if tilts is None else tilts
    )
    width = _checked_width(series, t_new, width_of(points))
    return _sorted(_merged(series, t_new, tilts, readout, width), series.t.shape[-1])


def arrange_tilts(process: Process, points: Times, tilts: Tensor) -> SortedSeries:
    """Arrange points that are all unobserved, so that smoothing multiplies the tilts by the covariance."""
    t = as_double(unpack(points)[0], "times")
    series = arrange(process, points, as_vector(tilts, t), 0.0, singular=True)
    return replace(series, observed=t.new_zeros((), dtype=torch.bool).expand(series.t.shape[-1]))


def require_probe(process: Process, probe: Probe | None, sides: int = 1) -> None:
    """Raise an `InputError` unless the probe's terms and derivative exist.

    A covariance has two sides, so it can be differentiated twice as often as the process.
    """
    if probe is None:
        return
    if probe.terms is not None:
        count = len(process.structure.terms)
        if not all(0 <= index < count for index in probe.terms):
            raise InputError(f"The process has {count} terms, numbered from 0; got {list(probe.terms)}.")
        process = process.select(probe.terms)
    if not isinstance(probe.derivative, int | np.integer) or probe.derivative < 0:
        raise InputError(f"The derivative must be a whole number from 0; got {probe.derivative!r}.")
    if probe.derivative and probe.derivative > sides * process.smoothness:
        raise InputError(
            f"Derivative {probe.derivative} does not exist: this process can be differentiated "
            f"{process.smoothness} times. CARMA(p, q) has p - q - 1 derivatives."
        )


def _checked(
    process: Process, t: Tensor, y: Tensor | None, noise: Tensor | float, observed: Tensor | None
) -> tuple[SortedSeries, bool]:
    """Return the series in the caller's order, and whether any of its noise is zero."""
    t = as_double(t, "times")
    if observed is not None:
        require_length(observed, t, "entries in the mask")
    valued = y is not None
    if y is None:
        y = _constant(0.0, t)
    else:
        y = as_double(y, "values")
        require_length(y, t, "values")
        if not all_finite(y):
            if (abs(quick_view(y)) == math.inf).any():
                raise InputError("The values hold infinity. Mark missing ones with NaN.")
            observed = ~y.isnan() if observed is None else observed & ~y.isnan()
    if not isinstance(noise, Tensor):
        noise = torch.full((1,), noise, dtype=torch.float64, device=t.device)
    elif noise.dtype is not torch.float64:
        noise = noise.double()
    scalar = noise.ndim == 0 or noise.shape[-1] == 1
    if not scalar:
        require_length(noise, t, "noise variances")
    if t.ndim > 1 or y.ndim > 1 or noise.ndim > 1:
        batch_of(process.parameters, t, y, noise, t if observed is None else observed)
    if observed is not None:
        y = torch.where(observed, y, 0.0) if valued else y
        noise = noise if scalar else torch.where(observed, noise, 1.0)
    lowest = checked_minimum(noise, "The noise is a variance, so it")
    if noise.ndim == 0:
        noise = noise.unsqueeze(0)
    return SortedSeries(process.double(), t, y, noise, observed), lowest == 0


def _checked_readout(series: SortedSeries, t: Tensor, readout: Tensor) -> Tensor:
    readout = as_double(readout, "readout")
    require_readout(series.process, t, readout)
    batch_of(series.process.parameters, t, series.z, series.noise, readout[..., 0, :])
    return readout


def _checked_width(series: SortedSeries, t: Tensor, width: Tensor | None) -> Tensor | None:
    if width is None:
        return None
    width = as_double(width, "widths")
    require_length(width, t, "widths")
    batch_of(series.process.parameters, t, series.z, series.noise, width)
    checked_minimum(width, "The width of an exposure")
    return width


def _constant(value: float | bool, like: Tensor) -> Tensor:
    dtype = torch.bool if isinstance(value, bool) else torch.float64
    return torch.scalar_tensor(value, dtype=dtype, device=like.device).expand(like.shape[-1])


def _merged(
    series: SortedSeries, t_new: Tensor, tilts: Tensor | None, readout: Tensor | None, width: Tensor | None
) -> SortedSeries:
    """Append unobserved points, leaving a scalar noise scalar and absent values unstored."""
    noise, zeros = series.noise, _constant(0.0, t_new)
    t = join([series.t, t_new])
    z = series.z
    if tilts is None and z.ndim == 1 and z.stride(0) == 0 and not z.requires_grad and not z[:1].any():
        z = _constant(0.0, t)
    else:
        z = join([z, zeros if tilts is None else tilts])
    noise = noise if noise.shape[-1] == 1 else join([noise, zeros])
    observed = _constant(True, series.t) if series.observed is None else series.observed
    if series.readout is not None and readout is not None:
        readout = join([series.readout, readout])
    if series.width is not None or width is not None:
        known = _constant(0.0, series.t) if series.width is None else series.width
        width = join([known, zeros if width is None else width])
    observed = join([observed, _constant(False, t_new)])
    return SortedSeries(series.process, t, z, noise, observed, None, readout, width)


def _sorted(series: SortedSeries, first_of_interest: int) -> SortedSeries:
    """Sort by time, keeping the order of ties."""
    t = series.t.detach()
    # NumPy's stable sort merges sorted runs in linear time, which torch's does not.
    order = torch.from_numpy(t.numpy().argsort(kind="stable")) if t.is_cpu else t.argsort(stable=True)
    ranks = torch.arange(t.shape[-1], device=t.device).expand_as(order)
    places = torch.empty_like(order).scatter_(-1, order, ranks)[..., first_of_interest:]

    def moved(values: Tensor) -> Tensor:
        uniform = values.shape[-1] == 1 or (values.stride(-1) == 0 and not values.requires_grad)
        return values if uniform else take(values, order)

    observed = None if series.observed is None else moved(series.observed)
    readout = series.readout
    if readout is not None:
        readout = take(readout, order if order.ndim == 1 else order.unsqueeze(-2))
    t, width = take(series.t, order), None if series.width is None else moved(series.width)
    return SortedSeries(
        series.process, t, moved(series.z), moved(series.noise), observed, places, readout, width
    )


def _require_no_repeats(series: SortedSeries) -> None:
    repeat, _ = repeats(series.t, series.noise, series.observed)
    if repeat.any():
        time = series.t.expand_as(repeat)[repeat][0].item()
        raise InputError(
            f"There are two values at time {time:.15g} and neither has any noise, so their covariance is "
            "singular. Allow noise (a positive noise variance or error bars), or keep only one of them."
        )
