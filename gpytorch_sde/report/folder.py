"""The folder of results: a self-contained HTML report, plots, CSV tables and the saved fit."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterable, Mapping
from dataclasses import fields
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpytorch_sde import __version__, plotting
from gpytorch_sde.fitting.multiband.result import MultibandFit
from gpytorch_sde.options import FitOptions
from gpytorch_sde.plotting import style
from gpytorch_sde.report import summary
from gpytorch_sde.report.output import as_csv, printable, staging

if TYPE_CHECKING:
    from gpytorch_sde.data.inputs import Inputs
    from gpytorch_sde.fitting.result import SDEFit
    from gpytorch_sde.results.diagnostics import Diagnostics

_CAPTIONS = {
    "spectrum": "The one-sided power spectral density of the process, with its 90% band. Triangles mark "
    "peaks, with their periods. The periodogram also holds the noise, and power that the sampling has leaked "
    "from other frequencies, so it may lie above the estimate.",
    "data": "The data, and the chosen model's estimate of the process behind them.",
    "residuals": "Each point's error of prediction from all earlier points, in standard deviations, and the "
    "correlation of these errors. If the model is right, 95% of each lie in the shaded range.",
    "orders": "How well each order fits. A higher order never fits worse, so it is probable only if it gains "
    "enough to pay for its parameters.",
    "folded": "The data, folded at the period of the strongest narrow peak.",
    "bands": "Each band as it was observed, and its estimate from the data of all bands. The other plots "
    "show every band on the clock and the scale of the first.",
    "lags": "The posterior of each lag, with its central 90% interval and the value that the fit uses.",
}
_PLOT_FILES = ("spectrum", "data", "residuals", "orders")
FILES = (
    "report.html",
    "fit.json",
    *(f"{name}.csv" for name in ("spectrum", "peaks", "timescales", "orders", "residuals")),
    *(f"{name}.png" for name in _PLOT_FILES),
)
JOINT_FILES = ("bands.csv", "lags.csv", "bands.png")
"""The further files of a joint fit."""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 56rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: 0.2rem; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0.6rem; border-bottom: 1px solid #ddd; }
.lead, figcaption, footer { color: #555; font-size: 0.9rem; }
.findings, .caution { padding: 0.3rem 1.1rem; margin: 1rem 0; border-left: 4px solid #0b62a4;
  background: #f1f6fb; }
.caution { border-color: #c8500a; background: #fdf4ec; }
.findings p, .caution p { margin: 0.6rem 0; }
figure { margin: 1rem 0; break-inside: avoid; }
img { display: block; max-width: 100%; margin: 0 auto 0.4rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.92rem; }
th, td { padding: 0.2rem 0.8rem; text-align: right; white-space: nowrap; }
th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f6f6f6; }
tr.chosen { font-weight: 700; color: #0b62a4; }
summary { cursor: pointer; margin: 0.8rem 0; }
footer { margin: 2.5rem 0 1rem; }
"""


def file_names(data: Inputs) -> tuple[str, ...]:
    """Return the files that `write_results` writes for a fit of these data."""
    return FILES + JOINT_FILES * bool(data.bands)


def write_results(fit: SDEFit, diagnostics: Diagnostics, folder: Path, title: str) -> None:
    """Write all of `FILES` into a folder, replacing any that exist. An interruption leaves it as it was."""
    images = _images(fit)
    texts = {"report.html": _page(fit, diagnostics, title, images), **_tables(fit, diagnostics)}
    with staging(folder) as scratch:
        fit.save(scratch / "fit.json")
        for name in images.keys() & {*_PLOT_FILES, "bands"}:
            (scratch / f"{name}.png").write_bytes(images[name])
        for name, text in texts.items():
            (scratch / name).write_bytes(text.encode(errors="replace"))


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
    if isinstance(fit, MultibandFit):
        labels = fit.data.labels
        figures["bands"] = style.new_figure(8.5, 0.6 + 1.7 * len(labels))
        for label, ax in zip(labels, figures["bands"].subplots(len(labels), sharex=True), strict=True):
            plotting.plot_data(fit, ax, band=label).label_outer()
        if fit.options.lags:
            figures["lags"] = style.new_figure(8.5, 1.4 + 0.5 * len(labels))
            plotting.plot_lags(fit, figures["lags"].add_subplot())
    return {name: style.render(figure, "png") for name, figure in figures.items()}


def _coherent_period(fit: SDEFit) -> float | None:
    """The period of a clear and strong peak that keeps its phase through the record, if there is one."""
    peaks = fit.peaks
    coherent = peaks["quality"] * peaks["period"] > fit.sampling.duration
    found = peaks[coherent & (peaks["probability"] >= 0.9) & (peaks["variance_share"] >= 0.2)]
    return float(found["period"].iloc[np.argmax(found["variance_share"])]) if len(found) else None


def _tables(fit: SDEFit, diagnostics: Diagnostics) -> dict[str, str]:
    f, data = fit.frequencies, fit.data
    lower, upper = fit.psd_interval(f)
    spectrum = pd.DataFrame(
        {"frequency": f, "period": 1 / f, "psd": fit.psd(f), "psd_lower": lower, "psd_upper": upper}
    )
    residuals = summary.time_table(
        data, fit.t, value=fit.y, residual=fit.residuals(), leave_one_out=diagnostics.leave_one_out
    )
    joint = {}
    if isinstance(fit, MultibandFit):
        residuals["band"] = fit.band
        joint["bands.csv"] = as_csv(
            fit.bands.reset_index(), time_unit=data.time_unit, value_unit=data.value_unit
        )
        joint["lags.csv"] = as_csv(fit.lags, time_unit=data.time_unit)
    return joint | {
        "spectrum.csv": as_csv(spectrum, time_unit=data.time_unit, value_unit=data.value_unit),
        "peaks.csv": as_csv(fit.peaks, time_unit=data.time_unit),
        "timescales.csv": as_csv(fit.timescales, time_unit=data.time_unit),
        "orders.csv": as_csv(fit.orders),
        "residuals.csv": as_csv(residuals, **summary.table_units(data)),
    }


def _page(fit: SDEFit, diagnostics: Diagnostics, title: str, images: Mapping[str, bytes]) -> str:
    def figure(name: str, width: int = 100) -> str:
        source = f"data:image/png;base64,{b64encode(images[name]).decode()}"
        image = f'<img src="{source}" alt="Plot of the {name}" style="width: max({width}%, 22rem)">'
        return f"<figure>{image}<figcaption>{_CAPTIONS[name]}</figcaption></figure>"

    sampling, unit = fit.sampling, f" {fit.data.time_unit}" if fit.data.time_unit else " units of time"
    lead = (
        f"{fit.n:,} points over {sampling.duration:,.6g}{unit}, with a median step of "
        f"{sampling.median_step:.3g}. Periods down to {1 / sampling.max_frequency:.3g}{unit} were searched."
    )
    verdict = [diagnostics.verdict]
    findings = summary.findings(fit) + (verdict if diagnostics.passed else [])
    cautions = [*([] if diagnostics.passed else verdict), *fit.warnings]
    tests = (
        f"Tests of the residuals, where a small p speaks against the model: whiteness p = "
        f"{diagnostics.whiteness_p:.2g}, constant variance p = {diagnostics.variance_p:.2g}, "
        f"normality p = {diagnostics.normality_p:.2g}. Outliers: {len(diagnostics.outliers)}."
    )
    options = ", ".join(
        f"{option.name}={getattr(fit.options, option.name)!r}"
        for option in fields(FitOptions)
        if option.name != "progress" and getattr(fit.options, option.name) != option.default
    )
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>Spectrum of {_text(title)}</title><style>{_STYLE}</style></head><body>",
        f'<h1>Spectrum of {_text(title)}</h1><p class="lead">{_text(lead)}</p>',
        f'<div class="findings">{_paragraphs(findings)}</div>',
        f'<div class="caution">{_paragraphs(cautions)}</div>' if cautions else "",
        figure("spectrum"),
        "<h2>Peaks</h2>",
        _table(
            summary.peak_listing(fit),
            "Quality is a peak's frequency over its width. Probability is the chance that the peak is real, "
            "and not an accident of red noise. Rivals, such as aliases, exclude each other.",
        ),
        figure("folded") if "folded" in images else "",
        "<h2>Time scales</h2>",
        _table(summary.timescale_listing(fit), "The spectrum bends at the frequency 1 / (2π · time scale)."),
        *(f"<h2>{listing.title}</h2>{_table(listing)}" for listing in summary.band_listings(fit)),
        *(figure(name) for name in ("lags", "bands") if name in images),
        "<h2>Data</h2>" + figure("data") + _paragraphs(summary.describe_input(fit.data)),
        "<h2>Residuals</h2>" + figure("residuals") + _paragraphs([tests]),
        "<h2>Orders</h2>" + figure("orders", 65),
        f"<details><summary>All {len(fit.orders)} orders</summary>",
        _table(summary.order_listing(fit)) + "</details>",
        f"<footer>gpytorch-sde {__version__}, with {_text(options) or 'default options'}.</footer>",
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _text(text: str) -> str:
    return escape(printable(text))


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{_text(text)}</p>" for text in texts if text)


def _table(listing: summary.Listing, note: str = "") -> str:
    if not listing.rows:
        return "<p>None were found.</p>"
    head = "".join(f"<th>{_text(heading)}</th>" for heading in listing.headings)
    body = "".join(
        ('<tr class="chosen">' if index == listing.chosen else "<tr>")
        + "".join(f"<td>{_text(cell)}</td>" for cell in row)
        + "</tr>"
        for index, row in enumerate(listing.rows)
    )
    table = f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    return table + (f'<p class="lead">{_text(note)}</p>' if note else "")
