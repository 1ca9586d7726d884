"""The plot of the lags of a joint fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from gpytorch_sde.errors import InputError
from gpytorch_sde.plotting import style
from gpytorch_sde.results.tables import band_table, lag_table
from gpytorch_sde.results.values import sample_of

if TYPE_CHECKING:
    from gpytorch_sde.results.estimate import Estimate

_HEIGHT = 0.7


def plot_lags(fit: Estimate, ax: Axes | None = None) -> Axes:
    """Draw the posterior of each band's lag, over a bar for its 90% interval and a dot for the best value."""
    if fit.data.lag_range is None:
        raise InputError("the fit has no lags: fit several bands with lags=True")
    bands, modes, draws = band_table(fit), lag_table(fit), sample_of(fit).alignments.lag[:, 1:]
    table = bands.iloc[1:]
    ax = style.prepare(ax, 7.5, 1.6 + 0.5 * len(table))
    shown = np.append(np.quantile(draws, [0.005, 0.995], axis=0), table["lag"])
    margin = 0.08 * np.ptp(shown) or 0.01 * np.ptp(fit.data.lag_range)
    first, last = shown.min() - margin, shown.max() + margin
    # Bins follow the narrowest mode, so that one among several still shows.
    narrowest = max((modes["lag_upper"] - modes["lag_lower"]).min(), 1e-3 * (last - first))
    edges = np.linspace(first, last, int(np.clip(10 * (last - first) / narrowest, 40, 250)))
    for row, band in enumerate(table.to_dict("records")):
        counts, colour = np.histogram(draws[:, row], edges)[0], style.band_colour(row + 1)
        heights = -row + _HEIGHT * counts / counts.max()
        ax.stairs(heights, edges, baseline=-row, fill=True, color=colour, alpha=0.7, linewidth=0)
        ax.plot([band["lag_lower"], band["lag_upper"]], [-row - 0.08] * 2, color=style.INK, linewidth=1.2)
        ax.plot(band["lag"], -row - 0.08, "o", color=style.INK, markersize=4)
    ax.axvline(0, color=style.MUTED, linewidth=0.6, ls=":")
    ax.set(xlim=(first, last), ylim=(0.75 - len(table), _HEIGHT + 0.05))
    ax.set_yticks(0.3 - np.arange(len(table)), [style.literal(str(label), 12) for label in table.index])
    ax.tick_params(axis="y", length=0)
    ax.set_xlabel(style.label(f"Lag behind {bands.index[0]}", fit.data.time_unit), fontsize=style.LABEL_SIZE)
    return ax
