"""The folder of results: a self-contained HTML report, plots, CSV tables and the saved fit."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpytorch_sde import plotting
from gpytorch_sde.plotting import style
from gpytorch_sde.report import listings, summary
from gpytorch_sde.report.files import write_folder
from gpytorch_sde.report.measures import Measures, Request
from gpytorch_sde.report.page import fill
from gpytorch_sde.report.tables import csv_files
from gpytorch_sde.results.tables import cycle_table
from gpytorch_sde.results.text import CLEAR

if TYPE_CHECKING:
    from gpytorch_sde.data.inputs import Inputs
    from gpytorch_sde.fitting.result import SDEFit
    from gpytorch_sde.results.diagnostics import Diagnostics

_PLOT_FILES = ("spectrum", "data", "residuals", "orders")
FILES = (
    "report.html",
    "fit.json",
    *(f"{name}.csv" for name in ("spectrum", "peaks", "timescales", "orders", "coefficients", "residuals")),
    "quantities.csv",
    "periods.csv",
    *(f"{name}.png" for name in _PLOT_FILES),
)
"""The files of every fit."""


def file_names(data: Inputs, pooled: bool = False) -> tuple[str, ...]:
    """Return the files that `write_results` writes for a fit of these data, pooled over ages or not."""
    return (
        FILES
        + ("bands.csv", "lags.csv", "bands.png") * bool(data.bands)
        + ("groups.csv",) * bool(data.groups)
        + ("ages.csv", "ages.png") * pooled
    )


def write_results(
    fit: SDEFit, diagnostics: Diagnostics, folder: Path, title: str, measures: Measures | None = None
) -> None:
    """Write all of `file_names` into a folder, replacing any that exist, or else leave it as it was.

    Without ``measures``, the one derived quantity is that which needs no band: the integral time scale.
    """
    images, measures = _images(fit), measures or Measures.of(fit, Request(timescale=True))
    results = {"fit": fit, "diagnostics": diagnostics, "measures": measures}
    page = fill(
        "report.html.jinja", title, images, fit.options, summary=summary, listings=listings, **results
    )
    plots = {f"{name}.png": images[name] for name in images.keys() & {*_PLOT_FILES, "bands", "ages"}}
    write_folder(
        folder, {"report.html": page, "fit.json": fit.save, **plots, **csv_files(fit, diagnostics, measures)}
    )


def _images(fit: SDEFit) -> dict[str, bytes]:
    figures = {
        name: style.new_figure(8.5, height)
        for name, height in zip(_PLOT_FILES, (4.8, 3.3, 2.7, 3.2), strict=True)
    }
    figures["orders"].set_figwidth(5.5)
    plotting.plot_psd(fit, figures["spectrum"].add_subplot())
    plotting.plot_data(fit, figures["data"].add_subplot())
    left, right = figures["residuals"].subplots(1, 2, width_ratios=(2, 1))
    plotting.plot_residuals(fit, left)
    plotting.plot_correlation(fit, right)
    plotting.plot_orders(fit, figures["orders"].add_subplot())
    if (period := _coherent_period(fit)) is not None:
        figures["folded"] = style.new_figure(8.5, 3.0)
        plotting.plot_folded(fit, figures["folded"].add_subplot(), period=period)
    if fit.data.bands is not None:
        labels = fit.data.bands.names
        figures["bands"] = style.new_figure(8.5, 0.6 + 1.7 * len(labels))
        for label, ax in zip(labels, figures["bands"].subplots(len(labels), sharex=True), strict=True):
            plotting.plot_data(fit, ax, band=label).label_outer()
        if fit.data.lag_range:
            figures["lags"] = style.new_figure(8.5, 1.4 + 0.5 * len(labels))
            plotting.plot_lags(fit, figures["lags"].add_subplot())
    if fit.ages is not None:
        figures["ages"] = style.new_figure(8.5, 3.0)
        plotting.plot_ages(fit, figures["ages"].add_subplot())
    return {name: style.render(figure, "png") for name, figure in figures.items()}


def _coherent_period(fit: SDEFit) -> float | None:
    """A known period, or else that of a clear and strong peak that keeps its phase through the record."""
    if fit.options.periods:
        return fit.options.periods[0]
    peaks = cycle_table(fit.peaks)
    coherent = peaks["quality"] * peaks["period"] > fit.sampling.duration
    found = peaks[coherent & (peaks["probability"] >= CLEAR) & (peaks["variance_share"] >= 0.2)]
    return float(found["period"].iloc[np.argmax(found["variance_share"])]) if len(found) else None
