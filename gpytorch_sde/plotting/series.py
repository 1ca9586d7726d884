"""Plots against time: the data with the posterior, the residuals, and the residuals' correlation."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpytorch_sde.data.design import Points
from gpytorch_sde.errors import InputError
from gpytorch_sde.plotting import style
from gpytorch_sde.plotting.axes import shown, time_axis, value_axis
from gpytorch_sde.plotting.thinning import COLUMNS, envelope, thin_line, visible_points
from gpytorch_sde.results.points import channels, typical_covariates
from gpytorch_sde.results.residual_tests import autocorrelation
from gpytorch_sde.results.residuals import adjusted
from gpytorch_sde.results.tables import cycle_table
from gpytorch_sde.results.values import series_of

if TYPE_CHECKING:
    from gpytorch_sde.results.estimate import Estimate

_MOST_ERROR_BARS = 600
_MOST_SWINGS = 400
_MOST_NAMED_BANDS = 8
_MOST_VECTOR_POINTS = 3000
_MOST_GRID_POINTS = 50_000
_NORMAL_95 = NormalDist().inv_cdf(0.975)


def plot_data(
    fit: Estimate,
    ax: Axes | None = None,
    *,
    level: float = 0.9,
    window: tuple[Any, Any] | None = None,
    band: Any = None,
) -> Axes:
    """Draw the data, the chosen model's prediction, and the band of ``predict_interval`` without white noise.

    Groups are shown at the level of the first, and covariates at their means.

    Args:
        fit: The fit.
        ax: Where to draw; by default, a new figure.
        level: The probability within the band.
        window: The first and last time to show, which may lie outside the record.
        band: The band of a joint fit to show. By default, all are shown on the reference's clock and scale.
    """
    if band is not None and fit.data.bands is None:
        raise InputError("only a joint fit has bands")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}")
    points = adjusted(fit, channel := channels(fit, None if band is None else [band]).item())
    t, y = points.t, points.mean + points.signal
    own = (
        np.full(len(t), True)
        if band is None
        else fit.data.band_index[points.rows] == series_of(fit).observation.band_of[channel]
    )
    record = t if band is None else fit.t[fit.used]
    start, stop = (
        (record.min(), record.max()) if window is None else (float(fit.data.times(end)) for end in window)
    )
    if not start < stop:
        raise InputError(f"window must be (first, last), not {window!r}")
    rows = np.flatnonzero(own & (t >= start) & (t <= stop))
    grid, which = _time_grid(fit, start, stop, t[rows]), {"band": band, "covariates": typical_covariates(fit)}
    mean, interval = fit.predict(grid, **which)[0], fit.predict_interval(grid, level, **which)

    ax = style.prepare(ax, 7.5, 3.0)
    # Swings that are too many to tell apart are drawn as the range that they cover.
    swings = np.abs(np.diff(mean)).sum() / (np.ptp(mean) or 1.0)
    blurred = swings > _MOST_SWINGS
    columns = int(min(swings / 6, COLUMNS / 8)) if blurred else COLUMNS
    x, lower, upper = envelope(grid, *interval, columns)
    shade = ax.fill_between(shown(fit.data, x), lower, upper, color=style.BAND, linewidth=0, zorder=1)
    curve: Any
    entries: dict[str, Any]
    if blurred:
        x, lower, upper = envelope(grid, mean, mean, columns)
        curve = ax.fill_between(shown(fit.data, x), lower, upper, color=style.MODEL, alpha=0.3, linewidth=0)
        entries = {"range of the posterior mean": (shade, curve), f"{level:.0%} band": shade}
    else:
        x, mean = thin_line(grid, mean)
        width, zorder = (0.7, 4) if len(rows) > _MOST_ERROR_BARS else (1.0, 2)
        (curve,) = ax.plot(shown(fit.data, x), mean, color=style.MODEL, linewidth=width, zorder=zorder)
        entries = {f"posterior mean, {level:.0%} band": (shade, curve)}
    if fit.ages is not None:
        entries = {"estimate at the median ages": curve, f"{level:.0%} band, with dating error": shade}
    if fit.yerr is not None and 0 < len(rows) <= _MOST_ERROR_BARS:
        ends = y[rows] - points.yerr[rows], y[rows] + points.yerr[rows]
        ax.vlines(shown(fit.data, t[rows]), *ends, color=style.MUTED, linewidth=0.5, alpha=0.6)
    marks = _scatter_rows(ax, fit, points.rows[rows], t[rows], y[rows])

    time_axis(ax, fit.data, start, stop)
    value_axis(ax, fit.data)
    if fit.data.bands and band is None:
        ax.set_ylabel(f"{ax.get_ylabel()}, scaled")
        _mark_shift(ax, fit)
    elif fit.data.groups or fit.data.covariates:
        ax.set_ylabel(f"{ax.get_ylabel()}, adjusted")
    style.legend_above(ax, marks | entries)
    return ax


def plot_folded(fit: Estimate, ax: Axes | None = None, *, period: float | None = None) -> Axes:
    """Draw the data against phase, over two cycles, with the other changes of the mean taken out.

    Args:
        fit: The fit.
        ax: Where to draw; by default, a new figure.
        period: The period; by default, the first of the fit's known periods, or else that of the peak with
            the most variance to expect.
    """
    if period is None and fit.options.periods:
        period = fit.options.periods[0]
    if period is None:
        if not len(fit.peaks):
            raise InputError("the fit has no peak: give the period at which to fold")
        cycles = cycle_table(fit.peaks)
        period = float(cycles["period"].iloc[np.argmax(cycles["probability"] * cycles["variance_share"])])
    if not 0 < period < np.inf:
        raise InputError(f"period must be a positive number, not {period!r}")
    ax = style.prepare(ax, 7.5, 3.0)
    points = adjusted(fit)
    phase = (points.t - points.t.min()) / period % 1
    values = points.signal + points.mean.mean() + _cycles(fit, points.t, period)
    marks = _scatter_rows(
        ax, fit, np.tile(points.rows, 2), np.append(phase, phase + 1), np.tile(values, 2), timed=False
    )
    if len(marks) > 1:
        style.legend_above(ax, marks)
    ax.set_xlim(0, 2)
    unit = f" {style.literal(fit.data.time_unit)}" if fit.data.time_unit else ""
    ax.set_xlabel(f"Phase at a period of {period:.7g}{unit}", fontsize=style.LABEL_SIZE)
    value_axis(ax, fit.data)
    return ax


def plot_residuals(fit: Estimate, ax: Axes | None = None) -> Axes:
    """Draw the standardised one-step errors against time. Under the model, 95% lie in the shaded range."""
    ax = style.prepare(ax, 7.5, 2.4)
    points = adjusted(fit)
    t, residuals = points.t, fit.residuals()[points.rows]
    ax.axhspan(-_NORMAL_95, _NORMAL_95, color=style.BAND, alpha=0.5, linewidth=0)
    ax.axhline(0, color=style.MODEL, linewidth=0.6)
    _scatter_rows(ax, fit, points.rows, t, residuals)
    time_axis(ax, fit.data, t.min(), t.max())
    _mark_shift(ax, fit)
    ax.set_ylim(min(-3.5, 1.08 * residuals.min()), max(3.5, 1.08 * residuals.max()))
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 3, 5, 10]))
    ax.set_ylabel("Residual (sd)", fontsize=style.LABEL_SIZE)
    return ax


def plot_correlation(fit: Estimate, ax: Axes | None = None) -> Axes:
    """Draw the residuals' autocorrelation in time order. Under the model, 95% lie in the shaded range."""
    ax, points = style.prepare(ax, 4.0, 2.8), adjusted(fit)
    residuals = fit.residuals()[points.rows[np.argsort(points.t, kind="stable")]]
    correlation = autocorrelation(residuals, min(30, max(1, fit.n // 4)))
    lags, chance = np.arange(1, len(correlation) + 1), _NORMAL_95 / np.sqrt(fit.n)
    ax.axhspan(-chance, chance, color=style.BAND, alpha=0.5, linewidth=0)
    ax.axhline(0, color=style.MODEL, linewidth=0.6)
    ax.vlines(lags, 0, correlation, color=style.INK, linewidth=0.8)
    ax.plot(lags, correlation, "o", color=style.INK, markersize=2.5)
    reach = max(2 * chance, 1.15 * np.abs(correlation).max())
    ax.set(xlim=(0, lags[-1] + 1), ylim=(-reach, reach))
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("Lag (points)", fontsize=style.LABEL_SIZE)
    ax.set_ylabel("Residual correlation", fontsize=style.LABEL_SIZE)
    return ax


def _cycles(fit: Estimate, t: np.ndarray, period: float) -> np.ndarray:
    """The reference's known sinusoids that repeat with this period, less their mean."""
    terms = series_of(fit).design.effects.terms
    points = Points(t, np.zeros(len(t), int), np.empty((0, len(t))))
    total = np.zeros(len(t))
    for term, effect in zip(terms, fit.effects, strict=True):
        if (
            term.kind in ("cos", "sin")
            and not term.band
            and abs(math.remainder(period / term.argument, 1)) < 1e-6
        ):
            total += effect * term(points)
    return total - total.mean()


def _time_grid(fit: Estimate, start: float, stop: float, t: np.ndarray) -> np.ndarray:
    """Times that follow the model's oscillations, and include the data's, where the band is narrowest."""
    frequencies = np.append(np.abs(fit.ar_roots.imag) / (2 * np.pi), np.reciprocal(fit.options.periods))
    cycles = (stop - start) * frequencies.max(initial=0.0)
    count = int(np.clip(12 * cycles, 2 * COLUMNS, _MOST_GRID_POINTS))
    return np.union1d(np.linspace(start, stop, count), t[:: 1 + len(t) // _MOST_GRID_POINTS])


def _scatter_rows(
    ax: Axes, fit: Estimate, rows: np.ndarray, x: np.ndarray, values: np.ndarray, timed: bool = True
) -> dict[str, Any]:
    """Draw some rows, each band or group in its own style, outliers ringed; return a legend's entries."""
    axis, labels = fit if timed else None, fit.data.bands or fit.data.groups
    rings, far = {}, fit.outlier_probability[rows] > 0.5
    if far.any():
        rings["outlier"] = _scatter(ax, x[far], values[far], axis)
        rings["outlier"].set(color=style.ACCENT, markersize=7, markerfacecolor="none", markeredgewidth=0.9)
    if labels is None:
        return {"data": _scatter(ax, x, values, axis)} | rings
    entries, index = {}, labels.index[rows]
    for place in np.unique(index):
        points = _scatter(ax, x[index == place], values[index == place], axis)
        points.set(color=style.band_colour(place), marker=style.band_marker(place))
        entries[style.literal(str(labels.names[place]), 16)] = points
    return (entries if len(entries) <= _MOST_NAMED_BANDS else {}) | rings


def _scatter(ax: Axes, t: np.ndarray, values: np.ndarray, fit: Estimate | None = None) -> Any:
    """Draw points, smaller the more there are. With a fit, `t` holds times on its axis."""
    kept = visible_points(t, values)
    size = float(np.clip(3.2 * (200 / max(len(t), 1)) ** 0.25, 1.2, 3.5))
    (points,) = ax.plot(
        t[kept] if fit is None else shown(fit.data, t[kept]),
        values[kept],
        "o",
        color=style.INK if len(kept) == len(t) else style.CROWD,
        markersize=size,
        markeredgewidth=0,
        rasterized=len(kept) > _MOST_VECTOR_POINTS,
        zorder=3,
    )
    return points


def _mark_shift(ax: Axes, fit: Estimate) -> None:
    if fit.data.lag_range:
        ax.set_xlabel(f"{ax.get_xlabel()}, less each band's lag")
