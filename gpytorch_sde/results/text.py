"""A fit in one row of a table, and in a few printed lines."""

from collections.abc import Iterator
from html import escape
from typing import Any

from gpytorch_sde.results.estimate import Estimate
from gpytorch_sde.results.tables import band_table, level_of
from gpytorch_sde.results.values import FitValues, series_of

SUMMARY_COLUMNS = {
    "n": "Int64",
    "n_dropped": "Int64",
    "p": "Int64",
    "q": "Int64",
    **dict.fromkeys(["log_likelihood", "aicc", "bic", "mean", "slope", "variance"], "float64"),
    **dict.fromkeys(["noise_variance", "timescale", "period", "quality", "peak_probability"], "float64"),
    "warnings": "string",
    "reason": "string",
}
"""The keys of a summary, and their types in a table."""

_MOST_COEFFICIENTS = 12


def deciding_rule(fit: FitValues) -> str:
    """Return the selection that chose the model: BIC stands in for the evidence of deterministic data."""
    return "bic" if fit.options.selection == "evidence" and fit.posterior is None else fit.options.selection


def summary_row(fit: Estimate) -> dict[str, Any]:
    """Build `SDEFit.summary`."""
    p, q = fit.order
    may_peak = p > 1 or (fit.posterior is not None and fit.posterior.orders[:, 0].max() > 1)
    peak = fit.peaks.iloc[0] if may_peak and len(fit.peaks) else None
    slowest_rate = fit.model.ar_omega[0] if p == 1 else -fit.ar_roots.real.max() if p else None
    return {
        "n": fit.n,
        "n_dropped": fit.n_dropped,
        "p": p,
        "q": q,
        "log_likelihood": fit.log_likelihood,
        "aicc": fit.aicc,
        "bic": fit.bic,
        "mean": level_of(fit),
        "slope": fit.trend.slope,
        "variance": fit.variance,
        "noise_variance": fit.noise_variance,
        "timescale": None if slowest_rate is None else 1 / float(slowest_rate),
        "period": None if peak is None else float(peak["period"]),
        "quality": None if peak is None else float(peak["quality"]),
        "peak_probability": None if peak is None else float(peak["probability"]),
        "warnings": " ".join(fit.warnings) or None,
        "reason": None,
    }


def as_text(fit: Estimate) -> str:
    """Describe a fit in a few aligned lines."""
    return "\n".join([type(fit).__name__, *(f"  {name:<15} {value}" for name, value in _facts(fit))])


def as_html(fit: Estimate) -> str:
    """Describe a fit as a table for notebooks."""
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in _facts(fit)
    )
    return f"<table><caption>{type(fit).__name__}</caption>{rows}</table>"


def _facts(fit: Estimate) -> Iterator[tuple[str, str]]:
    time_unit, value_unit = (f" {unit}" if unit else "" for unit in (fit.data.time_unit, fit.data.value_unit))
    row = summary_row(fit)
    how = "fixed" if fit.options.order else f"chosen by {deciding_rule(fit)}"
    if fit.posterior is not None and not fit.options.order:
        how += f", probability {fit.posterior.order_probabilities().get(fit.order, 0.0):.2f}"
    slope = f", slope {fit.trend.slope:.4g} per{time_unit or ' unit of time'}" if fit.trend.slope else ""
    yield "points", f"{fit.n}" + (f" ({fit.n_dropped} dropped)" if fit.n_dropped else "")
    yield "model", f"{f'CARMA{fit.order}' if fit.order[0] else 'white noise'}, {how}"
    yield "log-likelihood", f"{fit.log_likelihood:.2f}"
    yield "mean", f"{row['mean']:.6g}{value_unit}{slope}"
    yield from _effects(fit)
    yield "process sd", f"{fit.variance**0.5:.4g}{value_unit}"
    noises = [
        f"{variance**0.5:.4g}{value_unit} ({label})"
        for label, variance in fit.groups["noise_variance"].items()
    ]
    yield "white noise sd", ", ".join(noises) or f"{fit.noise_variance**0.5:.4g}{value_unit}"
    if row["timescale"] is not None:
        yield "slowest decay", f"{row['timescale']:.4g}{time_unit}"
    for peak in fit.peaks.head(5).itertuples() if row["period"] is not None else ():
        period = f"{peak.period:.6g}{time_unit} ({peak.period_lower:.6g} to {peak.period_upper:.6g})"
        yield "peak", f"period {period}, Q {peak.quality:.3g}, probability {peak.probability:.2f}"
    if fit.data.bands:
        yield from _bands(fit, time_unit)
    yield from (("warning", message) for message in fit.warnings)


def _effects(fit: Estimate) -> Iterator[tuple[str, str]]:
    effects = fit.coefficients[series_of(fit).design.is_effect].to_dict("index") if fit.effects.size else {}
    for name, row in list(effects.items())[:_MOST_COEFFICIENTS]:
        yield str(name), f"{row['estimate']:.4g} ({row['lower']:.4g} to {row['upper']:.4g})"
    if len(effects) > _MOST_COEFFICIENTS:
        yield "...", f"{len(effects) - _MOST_COEFFICIENTS} more in coefficients"


def _bands(fit: Estimate, time_unit: str) -> Iterator[tuple[str, str]]:
    bands = band_table(fit)
    yield "reference band", str(bands.index[0])
    for label, band in bands.iloc[1:].iterrows():
        text = f"amplitude {band.amplitude:.3g} ({band.amplitude_lower:.3g} to {band.amplitude_upper:.3g})"
        lag = f", lag {band.lag:.4g}{time_unit} ({band.lag_lower:.4g} to {band.lag_upper:.4g})"
        yield f"band {label}", text + (lag if fit.data.lag_range else "")
