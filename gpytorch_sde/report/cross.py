"""A cross-spectrum in plain words, as one object for programs, and as a folder with a report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_sde import __version__
from gpytorch_sde.plotting import style
from gpytorch_sde.report.cells import Listing, heading, rounded, signed_in, suffix
from gpytorch_sde.report.files import write_folder
from gpytorch_sde.report.output import as_csv
from gpytorch_sde.report.page import fill
from gpytorch_sde.results.cross import RELATED
from gpytorch_sde.results.cross_text import POSSIBLE

if TYPE_CHECKING:
    import pandas as pd

    from gpytorch_sde.fitting.cross_spectrum import CrossSpectrum

FILES = ("cross.html", "cross.json", "cross.csv", "cross.png")
"""None is a file of a plain fit or of a spectrogram, so all can share a folder."""

_ROWS = 8

Periods = Sequence[float] | None


def findings(cross: CrossSpectrum) -> list[str]:
    """The result in a few sentences."""
    row, data, chance = cross.summary(), cross.series[0], f"probability {cross.probability:.2f}"
    unit = suffix(data.time_unit)
    aside = [f"Set aside as outliers: {cross.outliers[0]} of a and {cross.outliers[1]} of b."]
    aside *= any(cross.outliers)
    if cross.probability <= POSSIBLE:
        return [f"The two series are not shown to be related ({chance}, from even odds).", *aside]
    delay, phase = _with_interval(row, "delay", unit), _with_interval(row, "phase", " rad")
    sense = "moves against it" if row["correlation"] < 0 else "moves with it"
    ages = ["The times are ages, so a positive delay, phase or lag means that b came first."]
    return [
        f"The two series {'are' if cross.probability > RELATED else 'may be'} related, with {chance}.",
        f"At a delay of {delay} against a, b {sense}, with a correlation of {row['correlation']:.2f}.",
        f"They share most around a period of {rounded(row['period'], 3)}{unit}, where the squared coherence "
        f"is {_with_interval(row, 'coherence')} and the phase {phase}.",
        *(ages if data.holds_ages else ["A positive delay, phase or lag means that b follows a."]),
        *aside,
    ]


def listing(cross: CrossSpectrum, periods: Periods = None) -> Listing:
    """Coherence, phase and lag at some periods; by default, a few across the range."""
    unit, rows = cross.series[0].time_unit, []
    for row in _table(cross, periods).to_dict("records"):
        cells = [f"{row['period']:.6g}"]
        for name in ("coherence", "phase"):
            cells += [f"{row[name]:z.2f}", f"{row[f'{name}_lower']:z.2f} to {row[f'{name}_upper']:z.2f}"]
        rows.append([*cells, *signed_in(row, "lag")])
    names = ("coherence", "phase (rad)", heading("lag", unit))
    headings = [heading("period", unit), *(text for name in names for text in (name, "90% interval"))]
    return Listing("Squared coherence, phase and lag", headings, rows)


def as_document(cross: CrossSpectrum, periods: Periods = None) -> dict[str, Any]:
    """The summary and the rows of `listing`, as plain values."""
    return cross.summary() | {
        "warnings": list(cross.warnings),
        "time_unit": cross.series[0].time_unit,
        "times_are_ages": cross.series[0].holds_ages,
        "lag_range": cross.lag_range,
        "periods": _table(cross, periods).to_dict("records"),
        "version": __version__,
    }


def write_results(
    cross: CrossSpectrum, folder: Path, title: str, sources: Sequence[str], periods: Periods = None
) -> None:
    """Write all of `FILES` into a folder, replacing any that exist, or else leave it as it was."""
    image = style.render(cross.plot(), "png")
    values = {"cross": cross, "findings": findings(cross), "listing": listing(cross, periods)}
    page = fill("cross.html.jinja", title, {"pair": image}, cross.options, sources=sources, **values)
    a, b = cross.series
    table = as_csv(cross.table(), time_unit=a.time_unit, value_unit_a=a.value_unit, value_unit_b=b.value_unit)
    write_folder(folder, dict(zip(FILES, (page, cross.save, table, image), strict=True)))


def _table(cross: CrossSpectrum, periods: Periods) -> pd.DataFrame:
    if periods is None:
        spread = 1 / np.geomspace(cross.frequencies[0], cross.frequencies[-1], _ROWS + 2)[1:-1]
        chosen = {float(f"{period:.2g}") for period in spread}
        if cross.probability > POSSIBLE:
            chosen.add(float(f"{1 / cross.strongest_frequency:.4g}"))
        periods = sorted(chosen, reverse=True)
    return cross.table(1 / np.array(periods)).assign(period=periods)


def _with_interval(row: dict[str, Any], name: str, unit: str = "") -> str:
    value, interval = signed_in(row, name)
    return f"{value}{unit} (90% interval {interval})"
