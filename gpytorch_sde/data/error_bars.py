"""Noise that the error bars leave out: that of points with an error of zero, and that of rounding."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.standard import StandardSeries

# The errors of counts are averaged over bins that hold about so many counts together.
_POOLED_COUNTS = 200
# Rounding noise under this share of the roughness cannot mislead a fit.
_SLIGHT = 0.01
_LEAST_POINTS = 10


def without_zero_errors(data: Inputs) -> tuple[Inputs, list[str]]:
    """Replace the error bars of zero that stand beside positive ones in a band, and say so."""
    if data.yerr is None or data.yerr.all():
        return data, []
    yerr, notes = data.yerr.copy(), []
    for band in np.unique(data.band_index[data.band_index >= 0]):
        rows = np.flatnonzero((data.band_index == band) & np.isfinite(data.t + data.y + yerr) & (yerr >= 0))
        rows = rows[np.lexsort((data.y[rows], data.t[rows]))]
        zero = yerr[rows] == 0
        if zero.all() or not zero.any():
            continue
        which = f"{np.count_nonzero(zero)} error bars" + (
            f" of band {data.bands.names[band]!r}" if data.bands else ""
        )
        if _are_counts(data.y[rows], yerr[rows]):
            yerr[rows] = _pooled(data.y[rows], yerr[rows])
            notes.append(
                f"{which} are zero where the value is zero, as with the square root of counts. Such errors "
                "give low counts too much weight, so each was replaced by the average of those around it."
            )
        else:
            yerr[rows[zero]] = typical = np.median(yerr[rows[~zero]])
            notes.append(
                f"{which} are zero. They were given the median of the others, {typical:.3g}; pass "
                "noise=False if those values are exact."
            )
    return (replace(data, yerr=yerr) if notes else data), notes


def _are_counts(y: np.ndarray, yerr: np.ndarray) -> bool:
    """Tell whether the error bars are the roots of counts, in any unit or over any exposures."""
    if y.min() < 0 or not np.array_equal(yerr == 0, y == 0):
        return False
    y, yerr = y[y > 0], yerr[y > 0]
    counts = np.square(y / yerr)
    return bool(
        np.std(np.log(counts / y)) < 0.1 or np.mean(np.abs(counts - np.rint(counts).clip(1)) < 0.1) > 0.9
    )


def _pooled(y: np.ndarray, yerr: np.ndarray) -> np.ndarray:
    """Return the running root mean square of the errors of counts, but at least a third of the whole's."""
    counts = np.square(y[yerr > 0] / yerr[yerr > 0]).sum()
    window = int(np.clip(_POOLED_COUNTS * len(y) / counts, 1, 2 * len(y)))
    return np.sqrt(np.maximum(uniform_filter1d(yerr**2, window, mode="reflect"), np.mean(yerr**2) / 9))


def rounding_variances(data: Inputs, series: StandardSeries) -> np.ndarray:
    """Return ``step^2 / 12`` of each channel whose values lie on a coarse lattice, else 0; standard units."""
    model = series.observation
    variances = np.zeros(len(model.band_of))
    for channel, band in enumerate(model.band_of):
        values = data.y[series.rows[model.channel == channel]]
        gaps = np.diff(np.unique(values)) / series.units.values[band]
        if _LEAST_POINTS <= len(values) > len(gaps) + 1 > 1:
            cells, variance = gaps / gaps.min(), gaps.min() ** 2 / 12
            # The step is known too roughly to count the cells of a wide gap.
            on_lattice = (np.abs(cells - np.rint(cells)) < 0.01 * cells).all()
            if on_lattice and variance > _SLIGHT * series.baselines[band].roughness:
                variances[channel] = min(variance, 0.5)
    return variances
