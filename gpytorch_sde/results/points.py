"""The new rows at which a fit is evaluated, and the fitted mean there."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpytorch_sde.data.covariates import at_new_rows
from gpytorch_sde.data.design import Points
from gpytorch_sde.data.exposure import as_widths
from gpytorch_sde.data.grids import as_times
from gpytorch_sde.data.labels import Labels
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import MAX_GRID
from gpytorch_sde.results.values import FitValues, series_of


def new_points(
    fit: FitValues, t_new: Any, *, covariates: Any, group: Any, band: Any, exposure: Any = None
) -> tuple[Points, tuple[int, ...]]:
    """Return the rows in one dimension, and the shape to which their arguments broadcast."""
    names = tuple(fit.data.covariates or ())
    columns = [as_times(t_new, fit.data), channels(fit, band, group), *at_new_rows(covariates, names)]
    if exposure is not None:
        names, columns = (*names, "exposure"), [*columns, _new_widths(exposure, fit)]
    try:
        t, channel, *others = np.broadcast_arrays(*columns)
    except ValueError:
        given = zip(["t_new", "group" if band is None else "band", *names], columns, strict=True)
        shapes = ", ".join(f"{name} has {column.shape}" for name, column in given if column.ndim)
        raise InputError(f"The shapes of the new rows do not match: {shapes}.") from None
    if t.size > MAX_GRID:
        raise InputError(f"There are {t.size:,} new rows; the limit is {MAX_GRID:,}. Evaluate them in parts.")
    width = None if exposure is None else others.pop().ravel()
    return Points(t.ravel(), channel.ravel(), np.reshape(others, (len(others), t.size)), width), t.shape


def _new_widths(exposure: Any, fit: FitValues) -> np.ndarray:
    if (
        isinstance(exposure, bool | np.bool_)
        or not np.isfinite(widths := as_widths(exposure, fit.data)).all()
    ):
        raise InputError("exposure must be one finite width, or one for each new row.")
    return widths


def as_measured(fit: FitValues, points: Points) -> Points:
    """Give new rows that name no exposure the median one of their channel, if the fit has any."""
    fitted = series_of(fit).points
    if points.width is not None or fitted.width is None:
        return points
    typical = [np.median(fitted.width[fitted.channel == own]) for own in range(fitted.channel.max() + 1)]
    return replace(points, width=np.take(typical, points.channel))


def channels(fit: FitValues, band: Any = None, group: Any = None) -> np.ndarray:
    """Return the channels of labels or arrays of them. None is the reference band, or its first group."""
    model = series_of(fit).observation
    bands = _places(fit.data.bands, band, "band")
    if group is None:
        return model.first_channels[bands]
    groups = _places(fit.data.groups, group, "group")
    table = np.full((model.bands, max(model.group_of.max(), groups.max(initial=0)) + 1), -1)
    table[model.band_of, model.group_of] = np.arange(len(model.band_of))
    try:
        found = table[bands, groups]
    except IndexError:
        raise InputError(f"band has the shape {bands.shape}, but group has {groups.shape}.") from None
    if (found < 0).any():
        label = np.broadcast_to(np.asarray(group, dtype=object), found.shape)[found < 0].flat[0]
        raise InputError(f"No row of group {label!r} was fitted{' in that band' * (model.bands > 1)}.")
    return found


def band_place(fit: FitValues, band: Any) -> int:
    """Return the place of one band's label; that of the reference for None."""
    if (channel := channels(fit, band)).ndim:
        raise InputError("A spectrum or an autocovariance is that of one band: pass a single label.")
    return int(series_of(fit).observation.band_of[channel])


def typical_covariates(fit: FitValues) -> dict[str, float] | None:
    """Return the mean of each covariate over the fitted rows, or None without covariates."""
    means = series_of(fit).points.covariates.mean(axis=1).tolist()
    return dict(zip(fit.data.covariates or (), means, strict=True)) or None


def fitted_mean(fit: FitValues, points: Points, derivative: int = 0) -> np.ndarray:
    """Return the mean under the chosen model, or a derivative in time at constant covariates; shape [M]."""
    return series_of(fit).design.mean(fit.trends, fit.effects, points, derivative)


def _places(labels: Labels | None, given: Any, kind: str) -> np.ndarray:
    if given is None:
        return np.array(0)
    if labels is None:
        raise InputError(f"This fit has no {kind}s: it was made without {kind}=.")
    return labels.find(given)
