"""Checks the caller's tensors and arranges them as the primitives need them.

Sorted float64 data without gaps pass through untouched. On the CPU the checks look at NumPy views, because
a torch operation costs several times as much on a short series. So do NumPy's ``all``, ``min`` and ``max``,
beside ``count_nonzero``, ``argmin`` and ``argmax``.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_sde.algebra.process import Process, batch_of, join
from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.engine.readings import Times, pack, require_readout, unpack, width_of
from gpytorch_sde.engine.resolution import check_resolution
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
        """The times, with any readout."""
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
    times = _view(series.t)
    check_resolution(t, process)
    ends = times[-1] - times[0] if times.ndim == 1 else (times[..., -1] - times[..., 0]).sum()
    if _all(times[..., 1:] > times[..., :-1]) and math.isfinite(ends):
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


def as_tensor(value: Any, dtype: torch.dtype | None = None, device: torch.device | None = None) -> Tensor:
    """Like `torch.as_tensor`, but also for arrays that are reversed, read-only or big-endian."""
    if isinstance(value, np.ndarray):
        value = np.array(value, dtype=value.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(value, dtype=dtype, device=device)


def as_double(values: Tensor, name: str) -> Tensor:
    """Return a real tensor of at least one dimension in float64."""
    if not isinstance(values, Tensor):
        raise InputError(f"The {name} must be a torch tensor; got {type(values).__name__}.")
    if values.ndim == 0:
        raise InputError(f"The {name} must have shape [..., N]; got a single number.")
    if values.dtype is torch.float64:
        return values
    if values.is_complex():
        raise InputError(f"The {name} must be real; got {values.dtype}.")
    return values.double()


def as_vector(values: Tensor, t: Tensor) -> Tensor:
    """Return in float64 a vector that multiplies a matrix, with one finite entry for each time."""
    values = as_double(values, "vector")
    require_length(values, t, "entries in the vector")
    require_finite(values, "entries of the vector")
    return values


def cast(values: Tensor, like: Tensor) -> Tensor:
    """Return the values in the dtype of ``like``, unless that is not a floating one."""
    return values if like.dtype is values.dtype or not like.is_floating_point() else values.to(like.dtype)


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return ``values[..., index]``, where the index has its own batch dimensions."""
    if index.ndim == 1 and values.is_cpu and not values.requires_grad:
        # On long series NumPy is several times as fast, and its large arrays cost fewer page faults.
        return torch.from_numpy(values.numpy().take(index.numpy(), axis=-1))
    if index.ndim == 1:
        return values.index_select(-1, index)
    batch = batch_of(values, index)
    return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def require_finite(values: Tensor, name: str) -> None:
    """Raise an `InputError` if the values hold NaN or infinity."""
    if not _all_finite(values):
        count = int((~values.isfinite()).sum())
        raise InputError(f"The {name} must be finite, but {count} of them are NaN or infinite.")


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
        if not _all_finite(y):
            if (abs(_view(y)) == math.inf).any():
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
    lowest, highest = _extremes(noise)
    if not 0 <= lowest <= highest < math.inf:
        wrong = lowest if not lowest >= 0 else highest
        raise InputError(f"The noise is a variance, so it must be finite and not negative; got {wrong:g}.")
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
    lowest, highest = _extremes(width)
    if not 0 <= lowest <= highest < math.inf:
        wrong = lowest if not lowest >= 0 else highest
        raise InputError(f"The width of an exposure must be finite and not negative; got {wrong:g}.")
    return width


def _extremes(values: Tensor) -> tuple[float, float]:
    if values.numel() <= 1:
        value = values.item() if values.numel() else 0.0
        return value, value
    array = _view(values)[..., :1] if values.stride(-1) == 0 else _view(values)
    if values.is_cpu:
        return array.item(array.argmin()), array.item(array.argmax())
    return tuple(torch.stack(array.aminmax()).tolist())


def _view(values: Tensor) -> Any:
    """Return what is quickest to inspect: an array on the CPU, and elsewhere the tensor where it is."""
    return values.numpy(force=True) if values.is_cpu else values.detach()


def _all(flags: Any) -> bool:
    return np.count_nonzero(flags) == flags.size if isinstance(flags, np.ndarray) else bool(flags.all())


def _all_finite(values: Tensor) -> bool:
    if values.is_cpu:
        return _all(np.isfinite(_view(values)))
    # One pass settles the usual case, where isfinite takes four.
    return math.isfinite(_view(values).sum()) or bool(values.isfinite().all())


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


def require_length(values: Tensor, t: Tensor, name: str) -> None:
    """Raise an `InputError` unless there is one value for each time."""
    if values.shape[-1] != t.shape[-1]:
        raise InputError(
            f"There are {t.shape[-1]} times but {values.shape[-1]} {name} (shapes {list(t.shape)} and "
            f"{list(values.shape)}). Time must be the last axis of both."
        )


def _require_no_repeats(series: SortedSeries) -> None:
    repeat, _ = repeats(series.t, series.noise, series.observed)
    if repeat.any():
        time = series.t.expand_as(repeat)[repeat][0].item()
        raise InputError(
            f"There are two values at time {time:.15g} and neither has any noise, so their covariance is "
            "singular. Allow noise (a positive noise variance or error bars), or keep only one of them."
        )
