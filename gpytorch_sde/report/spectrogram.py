"""A spectrogram in words, in tables and as a folder of files."""

from __future__ import annotations

from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpytorch_sde import __version__
from gpytorch_sde.fitting.many import FailedFit
from gpytorch_sde.report.cells import Listing, heading, positive, rounded, suffix
from gpytorch_sde.report.document import option_values
from gpytorch_sde.report.files import write_folder
from gpytorch_sde.report.output import as_csv, strict
from gpytorch_sde.report.page import fill
from gpytorch_sde.report.summary import describe_input
from gpytorch_sde.report.tables import time_table
from gpytorch_sde.results.text import POSSIBLE

if TYPE_CHECKING:
    from gpytorch_sde.fitting.spectrogram import Spectrogram
    from gpytorch_sde.options import FitOptions

FILES = ("spectrogram.html", "spectrogram.png", "spectrogram.csv", "windows.csv", "window_peaks.csv")
"""None is a file of a plain fit, so both can share a folder."""
# Peaks of neighbouring windows whose periods differ by less than this factor are the same peak.
_SAME_PEAK = 1.15
_MOST_SENTENCES = 6


def window_table(spectra: Spectrogram) -> pd.DataFrame:
    """Return a row for each window: its middle and its ends, and the summary of its fit."""
    table = spectra.fits.summary().rename_axis("window").reset_index()
    for place, (name, side) in enumerate({"time": 0, "start": -0.5, "end": 0.5}.items(), start=1):
        table.insert(place, name, _times(spectra, side * spectra.window))
    return table


def peak_table(spectra: Spectrogram) -> pd.DataFrame:
    """Return `Spectrogram.peaks`, with any dates as text."""
    return spectra.peaks.assign(time=_times(spectra)[spectra.peaks["window"].to_numpy()])


def spectrum_table(spectra: Spectrogram) -> pd.DataFrame:
    """Return a row for each window and each frequency that it resolves."""
    tables, times = [], _times(spectra)
    for place, (fit, psd) in enumerate(zip(spectra.fits, spectra.psd, strict=True)):
        if not isinstance(fit, FailedFit):
            f = spectra.frequencies[known := np.isfinite(psd)]
            lower, upper = fit.psd_interval(f)
            spectrum = {"frequency": f, "period": 1 / f, "psd": psd[known]}
            band = {"psd_lower": lower, "psd_upper": upper}
            tables.append(pd.DataFrame({"window": place, "time": times[place], **spectrum, **band}))
    return pd.concat(tables, ignore_index=True)


def findings(spectra: Spectrogram) -> list[str]:
    """Say which peaks last through which windows, and what has no fit or a poor one."""
    unit, table = suffix(spectra.data.time_unit), window_table(spectra)
    sentences, names = [], _names(spectra)
    for run in sorted(_runs(spectra), key=len, reverse=True)[:_MOST_SENTENCES]:
        first, last = names[run[0]["window"]], names[run[-1]["window"]]
        where = f"the window at {first}" if len(run) == 1 else f"the {len(run)} windows at {first} to {last}"
        sentences.append(
            f"A peak near a period of {rounded(float(np.median([peak['period'] for peak in run])), 3)}{unit} "
            f"stands in {where}, with probability up to {max(peak['probability'] for peak in run):.2f}."
        )
    sentences = sentences or ["No period stands out from the background in any window."]
    if blank := int(table["n"].isna().sum()):
        sentences.append(f"No fit was possible in {blank} of the {len(table)} windows.")
    if rejected := int((~table["passed"]).sum()):
        sentences.append(
            f"The residuals reject the model in {rejected} of the {len(table)} windows, whose probabilities "
            "may be too high."
        )
    return sentences


def listing(spectra: Spectrogram) -> Listing:
    """Return the windows, each with its most probable peak."""
    data, rows = spectra.data, []
    first = spectra.peaks.drop_duplicates("window").set_index("window").to_dict("index")
    for name, row in zip(_names(spectra), window_table(spectra).to_dict("records"), strict=True):
        if row["reason"] is not None:
            rows.append([name, "", "no fit", *[""] * 5])
            continue
        peak = first.get(row["window"])
        found = (*positive(peak, "period"), f"{peak['probability']:.2f}") if peak else ("", "", "")
        model = f"({row['p']}, {row['q']})", f"{row['variance'] ** 0.5:.3g}"
        rows.append([name, str(row["n"]), *model, *found, "passed" if row["passed"] else "rejected"])
    headings = [heading("time", None if data.origin else data.time_unit), "points", "order"]
    headings += [heading("process sd", data.value_unit), heading("period", data.time_unit), "90% interval"]
    return Listing("Windows", [*headings, "probability", "residuals"], rows)


def as_document(spectra: Spectrogram, options: FitOptions) -> dict[str, Any]:
    """Everything but the spectra, ready for strict JSON."""
    return strict(
        {
            "version": __version__,
            "window": spectra.window,
            "step": spectra.step,
            **{name: getattr(spectra.data, name) for name in ("time_unit", "value_unit", "origin")},
            "windows": window_table(spectra).to_dict("records"),
            "peaks": peak_table(spectra).to_dict("records"),
            "options": option_values(options),
        }
    )


def write_results(spectra: Spectrogram, options: FitOptions, folder: Path, title: str) -> None:
    """Write all of `FILES` into a folder, replacing any that exist, or else leave it as it was."""
    from gpytorch_sde.plotting.style import render

    image, windows, data = render(spectra.plot(), "png"), window_table(spectra), spectra.data
    page = fill(
        "spectrogram.html.jinja",
        title,
        {"spectrogram": image},
        options,
        spectra=spectra,
        findings=findings(spectra),
        cautions=_cautions(spectra, windows),
        listing=listing(spectra),
        sources=describe_input(data),
    )
    tables = spectrum_table(spectra), windows, peak_table(spectra)
    texts = [as_csv(table, time_unit=data.time_unit, value_unit=data.value_unit) for table in tables]
    write_folder(folder, dict(zip(FILES, (page, image, *texts), strict=True)))


def _times(spectra: Spectrogram, shift: float = 0.0) -> np.ndarray:
    return time_table(spectra.data, spectra.centres + shift)["time"].to_numpy()


def _names(spectra: Spectrogram) -> list[str]:
    """The middle of each window, with digits enough to tell it from the next."""
    if spectra.data.origin is None:
        decimals = max(0, 1 - int(np.floor(np.log10(spectra.step))))
        return [f"{time:z.{decimals}f}" for time in spectra.centres]
    times = spectra.times
    days_apart = len(times) == 1 or times[1] - times[0] >= np.timedelta64(10, "D")
    return np.datetime_as_string(times, "D").tolist() if days_apart else _times(spectra).tolist()


def _runs(spectra: Spectrogram) -> list[list[dict[Any, Any]]]:
    """Follow each likely fundamental through the windows, for as long as every one of them has it."""
    peaks, runs = spectra.peaks, list[list[dict[Any, Any]]]()
    for peak in peaks[(peaks["probability"] >= POSSIBLE) & peaks["harmonic_of"].isna()].to_dict("records"):
        for run in runs:
            ratio = peak["period"] / run[-1]["period"]
            if run[-1]["window"] == peak["window"] - 1 and 1 / _SAME_PEAK < ratio < _SAME_PEAK:
                run.append(peak)
                break
        else:
            runs.append([peak])
    return runs


def _cautions(spectra: Spectrogram, windows: pd.DataFrame) -> list[str]:
    """The first few warnings and reasons for failure, once for neighbours that share one."""
    notes, cautions = windows["warnings"].fillna(windows["reason"]).fillna(""), []
    for note, group in groupby(zip(_names(spectra), notes, strict=True), key=lambda pair: pair[1]):
        first, *rest = (name for name, _ in group)
        cautions += [f"At {first}{f' to {rest[-1]}' if rest else ''}: {note}"] * bool(note)
    more = ["windows.csv has the rest."] * (len(cautions) > _MOST_SENTENCES)
    return cautions[:_MOST_SENTENCES] + more
