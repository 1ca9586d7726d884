"""What a caller passes for a joint fit: labelled rows, or a series for each label, and a range of lags."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from gpytorch_sde.algebra.batch import Order
from gpytorch_sde.data.inputs import Inputs, as_arrays
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import CHOICES, FitOptions

MAX_BANDS = 32
"""The most bands in a joint fit. Each has regressors of its own, so the cost grows with their square."""

Label = str | int | float


@dataclass(frozen=True, eq=False)
class BandInputs(Inputs):
    """The rows of all bands.

    Attributes:
        labels: The label of each band, the reference first.
        index: For each row, the place of its band in ``labels``, or -1 if it has no label; shape [N].
        parts: The series as they were given, if they were given one by one.
    """

    labels: tuple[Label, ...] = ()
    index: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def find(self, band: Any) -> np.ndarray:
        """Return the places of one label or an array of them. None is the reference."""
        if band is None:
            return np.array(0)
        given = np.asarray(band, dtype=object)
        places = {label: place for place, label in enumerate(self.labels)}
        try:
            return np.array([places[_plain(label)] for label in given.flat], np.int64).reshape(given.shape)
        except KeyError as error:
            raise InputError(f"There is no band {error}. The bands are {list(self.labels)}.") from None


@dataclass(frozen=True)
class BandOptions(FitOptions):
    """The fitter's options, with the number of bands and the range of their lags, or None without lags."""

    bands: int = 2
    lags: tuple[float, float] | None = None

    @classmethod
    def of(cls, options: FitOptions, data: BandInputs, lags: Any) -> "BandOptions":
        """Add what belongs to these data; ``lags`` is as in `SDEKernelFitter.fit`."""
        if not (options.order or (options.max_order,))[0]:
            raise InputError("Bands can only share a process: a joint fit needs an order of 1 or more.")
        own = {option.name: getattr(options, option.name) for option in fields(FitOptions)}
        return cls(**own, bands=len(data.labels), lags=_lag_range(lags, data))

    def parameter_count(self, order: Order) -> int:
        """Count the mean, amplitude, noise and lag of each further band too."""
        each = CHOICES["mean"].index(self.mean) + 1 + self.noise + (self.lags is not None)
        return super().parameter_count(order) + (self.bands - 1) * each


def as_bands(t: Any, y: Any, yerr: Any, band: Any, reference: Any) -> BandInputs:
    """Convert the arguments of `SDEKernelFitter.fit` to arrays that the caller does not share."""
    if isinstance(t, Mapping):
        if not (y is None and yerr is None and band is None):
            raise InputError("A mapping holds the series of each band: leave out y, yerr and band.")
        data = _stacked(t)
    else:
        data = _labelled(as_arrays(t, y, yerr), band)
    if reference is not None:
        first = int(data.find([reference])[0])
        order = [first, *(place for place in range(len(data.labels)) if place != first)]
        places = np.append(np.argsort(order), -1)
        data = replace(data, labels=tuple(data.labels[place] for place in order), index=places[data.index])
    return data


def check_labels(labels: tuple[Label, ...]) -> None:
    """Refuse too few bands, too many, and two with one label."""
    if len(labels) < 2:
        raise InputError(f"A joint fit needs at least two bands, and got {list(labels)}.")
    if len(labels) > MAX_BANDS:
        raise InputError(
            f"There are {len(labels):,} bands; the limit is {MAX_BANDS}. For unrelated series, use fit_many."
        )
    if len(set(map(str, labels))) < len(labels):
        raise InputError(f"Two bands have labels that read alike: {list(labels)}.")


def _labelled(data: Inputs, band: Any) -> BandInputs:
    import pandas as pd

    if not isinstance(getattr(band, "dtype", None), pd.CategoricalDtype):
        masked = np.ma.getmask(band)
        band = band.tolist() if hasattr(band, "detach") else band
        band = np.where(masked, np.array(None), np.asarray(band, dtype=object))
    if band.shape != data.t.shape:
        raise InputError(
            f"band needs one label for each of the {len(data.t)} rows; its shape is {band.shape}."
        )
    try:
        index, found = pd.factorize(band, sort=True)
    except TypeError:
        raise InputError("The labels in band must be text or numbers.") from None
    labels = tuple(map(_plain, found))
    check_labels(labels)
    own = {name.name: copy(getattr(data, name.name)) for name in fields(Inputs)}
    return BandInputs(**own, labels=labels, index=index.astype(np.int64))


def _stacked(series: Mapping[Any, Any]) -> BandInputs:
    labels = tuple(map(_plain, series))
    check_labels(labels)
    parts = []
    for label, item in zip(labels, series.values(), strict=True):
        try:
            parts.append(
                as_arrays(*item) if isinstance(item, tuple) and len(item) in (2, 3) else as_arrays(item)
            )
        except InputError as error:
            raise InputError(f"Band {label!r}: {error}") from None
    first = parts[0]
    if (
        len({(part.time_unit, part.origin is None, (part.origin or "").partition(" ")[2]) for part in parts})
        > 1
    ):
        raise InputError("The times of the bands differ in their kind, unit or time scale.")

    def shared(name: str) -> Any:
        return getattr(first, name) if len({getattr(part, name) for part in parts}) == 1 else None

    def start(part: Inputs) -> Any:
        return 0.0 if part.origin is None else first.times(np.datetime64(part.origin.split()[0]))

    errors = [np.zeros(len(part.t)) if part.yerr is None else part.yerr for part in parts]
    return BandInputs(
        np.concatenate([part.t + start(part) for part in parts]),
        np.concatenate([part.y for part in parts]),
        None if all(part.yerr is None for part in parts) else np.concatenate(errors),
        first.time_unit,
        shared("value_unit"),
        first.origin,
        shared("time_name"),
        shared("value_name"),
        labels,
        np.repeat(np.arange(len(parts)), [len(part.t) for part in parts]),
        parts=tuple(parts),
    )


def _plain(label: Any) -> Label:
    """Return a label as JSON can hold it."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return (
        label if isinstance(label, int) or (isinstance(label, float) and np.isfinite(label)) else str(label)
    )


def _lag_range(lags: Any, data: BandInputs) -> tuple[float, float] | None:
    known = data.t[np.isfinite(data.t) & np.isfinite(data.y) & (data.index >= 0)]
    duration = float(np.ptp(known)) if known.size else 0.0
    if lags is None or isinstance(lags, bool | np.bool_):
        return (-duration / 4, duration / 4) if lags else None
    ends = (-lags, lags) if isinstance(lags, Real) else tuple(lags) if np.iterable(lags) else ()
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise InputError(
            "lags must be True, the longest lag, or a pair (lowest, highest) of plain numbers in the unit of "
            f"the times; got {lags!r}."
        )
    if max(-ends[0], ends[1]) > duration:
        raise InputError(f"lags={lags!r} reaches beyond the duration of the data, {duration:.6g}.")
    return float(ends[0]), float(ends[1])
