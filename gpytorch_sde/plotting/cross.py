"""The plot of a cross-spectrum."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpytorch_sde.plotting import style
from gpytorch_sde.plotting.axes import shown, time_axis, value_axis
from gpytorch_sde.plotting.spectrum import frequency_grid, period_axis
from gpytorch_sde.plotting.thinning import visible_points

if TYPE_CHECKING:
    import pandas as pd

    from gpytorch_sde.results.cross import CrossEstimate

_COLOURS = (style.INK, style.ACCENT)
# Under this coherence, phase and lag describe too little of the series to be drawn in full.
_FAINT = 0.1


def plot_cross(
    cross: CrossEstimate,
    *,
    path: str | os.PathLike[str] | None = None,
    show: bool = False,
    title: str | None = None,
    level: float = 0.9,
    frequencies: tuple[float, float] | None = None,
) -> Figure:
    """Draw the two series and, against frequency, their spectra, the coherence, the phase and the lag.

    Phase and lag are grey where the coherence is under 0.1. The phase is left out where its interval is
    wider than half a turn.

    Args:
        cross: The result of `SDEKernelFitter.cross_spectrum`.
        path: Also write the figure to this file: .png, .pdf, .svg or .jpg.
        show: Also open it with pyplot.
        title: Stands before the probability of a relation.
        level: The probability within the bands.
        frequencies: The lowest and highest frequency to show; by default, what both series resolve.
    """
    table, data = cross.table(frequency_grid(cross.frequencies, frequencies), level), cross.series[0]
    with style.page(10.0, 8.5, path, show) as figure:
        above, below = figure.subfigures(2, height_ratios=(1, 1.9), squeeze=False).flat
        _series(cross, *above.subplots(2, sharex=True))
        panels = below.subplots(2, 2, sharex=True)
        (spectra, phase), (coherence, lag) = ([style.prepare(ax, 0, 0) for ax in row] for row in panels)
        spectra.set(xscale="log", xlim=table["frequency"].iloc[[0, -1]])
        _spectra(spectra, cross, table)
        _band(coherence, table, "coherence", np.ones(len(table), bool))
        coherence.set_ylim(0, 1)
        strong = table["coherence"].to_numpy() >= _FAINT
        _phase(phase, table, strong)
        _lag(lag, table, strong)
        lag_name = "Lead of b" if data.holds_ages else "Lag of b"
        names = ("Frequency · PSD / variance", "Phase (rad)", f"Squared coherence, {level:.0%} band")
        for ax, name in zip(panels.flat, (*names, style.label(lag_name, data.time_unit)), strict=True):
            ax.set_ylabel(name, fontsize=style.LABEL_SIZE)
        for top, bottom in panels.T:
            period_axis(top, data.time_unit)
            bottom.set_xlabel(style.label("Frequency", style.frequency_unit(data)), fontsize=style.LABEL_SIZE)
        heading = f"{style.literal(title, 70)}: related" if title else "Related"
        figure.suptitle(f"{heading} with probability {cross.probability:.2f}", fontsize=style.LABEL_SIZE + 1)
    return figure


def _series(cross: CrossEstimate, *axes: Axes) -> None:
    for ax, data, name, colour in zip(axes, cross.series, "ab", _COLOURS, strict=True):
        rows = visible_points(data.t, data.y)
        look: dict[str, Any] = {"color": colour, "markersize": 2.5, "markeredgewidth": 0, "rasterized": True}
        style.prepare(ax, 0, 0).plot(shown(data, data.t[rows]), data.y[rows], "o", **look)
        value_axis(ax, data)
        label = f"{name}: {style.literal(data.value_name, 16)}" if data.value_name else name
        ax.set_ylabel(label + style.label("", data.value_unit).replace(" ", "\n", 1))
    ends = [data.t[end] for data in cross.series for end in (0, -1)]
    time_axis(axes[-1], cross.series[0], min(ends), max(ends))


def _spectra(ax: Axes, cross: CrossEstimate, table: pd.DataFrame) -> None:
    """Show where each series has its variance, in a form that does not depend on its unit."""
    f = table["frequency"].to_numpy()
    for data, name, colour in zip(cross.series, "ab", _COLOURS, strict=True):
        share = f * table[f"psd_{name}"].to_numpy() / data.y.var()
        ax.plot(f, np.where(share > 0, share, np.nan), color=colour, linewidth=1.3, label=name)
    top = max(ax.get_ylim()[1], 1.0)
    ax.set_ylim(max(1e-5 * top, min(ax.dataLim.ymin / 2, top / 100)), 1.5 * top)
    ax.set_yscale("log")
    ax.legend(frameon=False, fontsize=style.SMALL_SIZE, loc="lower left")


def _band(ax: Axes, table: pd.DataFrame, name: str, strong: np.ndarray) -> None:
    f, value, lower, upper = table[["frequency", name, f"{name}_lower", f"{name}_upper"]].to_numpy().T
    ax.fill_between(f, lower, upper, color=style.BACKDROP, alpha=0.5, linewidth=0)
    ax.plot(f, value, color=style.CROWD, linewidth=0.8)
    ax.fill_between(f, lower, upper, where=strong.tolist(), color=style.BAND, linewidth=0)
    ax.plot(f, np.where(strong, value, np.nan), color=style.MODEL, linewidth=1.5)


def _phase(ax: Axes, table: pd.DataFrame, strong: np.ndarray) -> None:
    """Draw the unwound phase once for each turn, so that it leaves at one edge and enters at the other."""
    columns, phase = ["phase", "phase_lower", "phase_upper"], table["phase"].to_numpy()
    turns = np.rint((np.unwrap(phase) - phase) / (2 * np.pi))
    known = (table["phase_upper"] - table["phase_lower"]).to_numpy() < np.pi
    for turn in np.unique(turns[known, None] + [-1, 0, 1]):
        shifts = np.where(known & (np.abs(turns - turn) <= 1), 2 * np.pi * (turns - turn), np.nan)
        _band(ax, table.assign(**{name: table[name] + shifts for name in columns}), "phase", strong)
    ax.axhline(0, color=style.MUTED, linewidth=0.6, ls=":")
    ax.set_yticks(np.pi * np.linspace(-1, 1, 5), ["\N{MINUS SIGN}π", "\N{MINUS SIGN}π/2", "0", "π/2", "π"])
    ax.set_ylim(-1.1 * np.pi, 1.1 * np.pi)


def _lag(ax: Axes, table: pd.DataFrame, strong: np.ndarray) -> None:
    _band(ax, table, "lag", strong)
    ax.axhline(0, color=style.MUTED, linewidth=0.6, ls=":")
    # Towards long periods any doubt about the phase is a huge lag, which would squeeze the rest.
    rows = table[strong] if strong.any() else table
    lowest = np.quantile(rows["lag_lower"], 0.15).clip(max=0)
    highest = np.quantile(rows["lag_upper"], 0.85).clip(0)
    if margin := 0.25 * (highest - lowest):
        ax.set_ylim(lowest - margin, highest + margin)
