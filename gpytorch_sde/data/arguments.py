"""The arguments of a fit, gathered into one `Inputs` that shares no array with the caller."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from gpytorch_sde.data.arrays import ratio
from gpytorch_sde.data.covariates import as_covariates
from gpytorch_sde.data.exposure import of_rows
from gpytorch_sde.data.inputs import Inputs, as_arrays
from gpytorch_sde.data.labels import Labels, check_names, plain_labels
from gpytorch_sde.errors import InputError, SDEWarning

_ARGUMENTS = {"t", "y", "yerr", "covariates", "group", "band", "exposure", "lags", "reference"}


def gather(
    t: Any,
    y: Any = None,
    yerr: Any = None,
    *,
    covariates: Any = None,
    group: Any = None,
    band: Any = None,
    exposure: Any = None,
    lags: Any = False,
    reference: Any = None,
    doubts: list[SDEWarning] | None = None,
) -> Inputs:
    """Convert the arguments of `SDEKernelFitter.fit`. Warnings go to ``doubts``, if that is given."""
    if isinstance(t, Mapping):
        if any(given is not None for given in (y, yerr, covariates, group, band)):
            raise InputError(
                "A mapping holds the series of each band: leave out y, yerr, covariates, group and band."
            )
        data = _stacked(t, exposure, doubts)
    else:
        data = as_arrays(t, y, yerr, doubts)
        count, own = len(data.t), dict[str, Any](t=data.t.copy(), y=data.y.copy())
        if data.yerr is not None:
            own["yerr"] = data.yerr.copy()
        if covariates is not None or data.covariates:
            own["covariates"] = as_covariates(data.covariates if covariates is None else covariates, count)
        if group is not None:
            own["groups"] = Labels.of("group", group, count)
        if band is not None:
            own["bands"] = Labels.of("band", band, count)
        data = replace(data, **own, exposure=of_rows(exposure, data))
    has_lags = not (lags is None or (isinstance(lags, bool | np.bool_) and not lags))
    if data.bands is None:
        if has_lags or reference is not None:
            raise InputError("lags and reference belong to a joint fit: pass band, a label for each row.")
        return data
    if len(data.bands.names) < 2:
        raise InputError(f"A joint fit needs at least two bands, and got {list(data.bands.names)}.")
    if reference is not None:
        first = int(data.bands.find([reference])[0])
        others = (place for place in range(len(data.bands.names)) if place != first)
        data = replace(data, bands=data.bands.keeping([first, *others]))
    return replace(data, lag_range=_lag_range(lags, data)) if has_lags else data


def as_keywords(item: Any) -> dict[str, Any]:
    """Return the arguments of `gather` for one item of a collection of series.

    That is ``(t, y)``, ``(t, y, yerr)``, a mapping of arguments with the key "t", or what goes in alone.
    """
    if isinstance(item, Mapping) and "t" in item and not isinstance(item["t"], tuple):
        if unknown := set(item) - _ARGUMENTS:
            raise InputError(f"{sorted(map(str, unknown))} are no arguments of fit.")
        return dict(item)
    parts = item if isinstance(item, tuple | list) or getattr(item, "ndim", 0) == 2 else (item,)
    if not 1 <= len(parts) <= 3:
        raise InputError(f"A series is (t, y) or (t, y, yerr), but this one has {len(parts)} parts.")
    return dict(zip(("t", "y", "yerr"), parts, strict=False))


def _stacked(series: Mapping[Any, Any], exposure: Any, doubts: list[SDEWarning] | None) -> Inputs:
    """Put the series of each band one after another; ``exposure`` serves those without their own."""
    names, parts = plain_labels(series), list[Inputs]()
    check_names("band", names)
    for name, item in zip(names, series.values(), strict=True):
        try:
            parts.append(gather(**{"exposure": exposure} | as_keywords(item), doubts=doubts))
        except InputError as error:
            raise InputError(f"Band {name!r}: {error}") from None
    if not parts or any(part.bands for part in parts):
        raise InputError("A joint fit needs at least two bands, each of which is one series.")
    # The first band that knows its zero sets the clock, so that all others that know theirs agree. The unit
    # is still that of the very first: ages convert without a zero.
    first = next(
        (part for part in parts if part.origin or (part.clock and part.clock.day is not None)), parts[0]
    )
    try:
        for one, other in combinations(filter(None, (part.clock for part in parts)), 2):
            one.check_against(other)
        t, unit = np.concatenate([first.times_of(part) for part in parts]), parts[0].time_unit
        if unit and first.time_unit:
            t *= ratio(first.time_unit, unit, "the times")
    except InputError as error:
        raise InputError(
            f"The times of the bands differ in their kind, unit or time scale: {error}."
        ) from None
    if len({(frozenset(part.covariates or ()), part.groups is None) for part in parts}) > 1:
        raise InputError("The bands differ in their covariates, or only some have groups.")

    def shared(name: str) -> Any:
        return getattr(first, name) if len({getattr(part, name) for part in parts}) == 1 else None

    errors = [np.zeros(len(part.t)) if part.yerr is None else part.yerr for part in parts]
    return Inputs(
        t,
        np.concatenate([part.y for part in parts]),
        None if all(part.yerr is None for part in parts) else np.concatenate(errors),
        unit,
        shared("value_unit"),
        first.origin,
        shared("time_name"),
        shared("value_name"),
        covariates=_stacked_covariates([part.covariates for part in parts if part.covariates]),
        groups=_stacked_groups([part.groups for part in parts if part.groups]),
        bands=Labels("band", names, np.repeat(np.arange(len(parts)), [len(part.t) for part in parts])),
        parts=tuple(parts),
        clock=first.clock,
        exposure=_stacked_exposures(parts, unit),
    )


def _stacked_exposures(parts: Sequence[Inputs], unit: str | None) -> np.ndarray | None:
    if all(part.exposure is None for part in parts):
        return None
    factors = (ratio(part.time_unit, unit, "the times") if part.time_unit and unit else 1.0 for part in parts)
    widths = (np.zeros(len(part.t)) if part.exposure is None else part.exposure for part in parts)
    return np.concatenate([factor * own for factor, own in zip(factors, widths, strict=True)])


def _stacked_covariates(parts: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray] | None:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else None


def _stacked_groups(parts: Sequence[Labels]) -> Labels | None:
    labels = [label for part in parts for label in part.of_rows]
    return Labels.of("group", labels, len(labels)) if parts else None


def _lag_range(lags: Any, data: Inputs) -> tuple[float, float]:
    known = data.t[np.isfinite(data.t) & np.isfinite(data.y) & (data.band_index >= 0)]
    duration = float(np.ptp(known)) if known.size else 0.0
    if isinstance(lags, bool | np.bool_):
        return -duration / 4, duration / 4
    ends = (-lags, lags) if isinstance(lags, Real) else tuple(lags) if np.iterable(lags) else ()
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise InputError(
            "lags must be True, the longest lag, or a pair (lowest, highest) of plain numbers in the unit of "
            f"the times; got {lags!r}."
        )
    if max(-ends[0], ends[1]) > duration:
        raise InputError(f"lags={lags!r} reaches beyond the duration of the data, {duration:.6g}.")
    return float(ends[0]), float(ends[1])
