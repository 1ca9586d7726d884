"""The tables and the printed forms of a fit."""

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_sde.data.inputs import Inputs, as_dates
from gpytorch_sde.fitting.selection import criterion_weights, score_orders

if TYPE_CHECKING:
    import pandas as pd

    from gpytorch_sde.fitting.result import SDEFit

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


def order_table(fit: "SDEFit") -> "pd.DataFrame":
    """Build `SDEFit.orders`."""
    import pandas as pd

    scores = score_orders({rung.order: rung for rung in fit.rungs}, fit.options, fit.n)
    if fit.posterior is None:
        probability = criterion_weights(scores, fit.options.selection)
    else:
        found = fit.posterior.order_probabilities()
        probability = np.array([found.get(score.order, 0.0) for score in scores])
    rows = [
        (*s.order, s.parameters, s.log_likelihood, s.aicc, s.bic, weight, s.truncated, s.order == fit.order)
        for s, weight in zip(scores, probability, strict=True)
    ]
    names = ["p", "q", "parameters", "log_likelihood", "aicc", "bic", "probability", "truncated", "chosen"]
    return pd.DataFrame(rows, columns=names)


def weigh_by_order(peaks: "pd.DataFrame", fit: "SDEFit") -> "pd.DataFrame":
    """Scale each peak's probability by the weight of the orders whose best model has a pair there.

    Draws around one maximum nearly all have its peaks, however little those add to the likelihood.
    """
    weights = fit.orders["probability"].to_numpy()
    rungs = sorted(fit.rungs, key=lambda rung: rung.order)
    pairs = [rung.ar_roots.imag[rung.ar_roots.imag > -rung.ar_roots.real] / (2 * np.pi) for rung in rungs]
    support = []
    widths = np.maximum(
        peaks["frequency"] / peaks["quality"], peaks["frequency_upper"] - peaks["frequency_lower"]
    )
    for frequency, reach in zip(peaks["frequency"], widths, strict=True):
        support.append(weights[[bool((np.abs(f - frequency) < reach).any()) for f in pairs]].sum())
    weighed = peaks.assign(probability=peaks["probability"] * np.minimum(support, 1.0))
    return weighed.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def with_dates(points: "pd.DataFrame", data: Inputs) -> "pd.DataFrame":
    """Add the ``date`` of each time ``t``, if the series was given with dates."""
    if data.origin is None:
        return points
    return points.assign(date=as_dates(points["t"].to_numpy(), data.origin, data.time_unit))


def deciding_rule(fit: "SDEFit") -> str:
    """Return the selection that chose the model: BIC stands in for the evidence of deterministic data."""
    return "bic" if fit.options.selection == "evidence" and fit.posterior is None else fit.options.selection


def summary_row(fit: "SDEFit") -> dict[str, Any]:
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
        "mean": fit.trend.level if fit.trend.knots is None else float(fit.trend(fit.t[fit.used]).mean()),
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


def as_text(fit: "SDEFit") -> str:
    """Describe a fit in a few aligned lines."""
    return "\n".join([type(fit).__name__, *(f"  {name:<15} {value}" for name, value in _facts(fit))])


def as_html(fit: "SDEFit") -> str:
    """Describe a fit as a table for notebooks."""
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{escape(value)}</td></tr>" for name, value in _facts(fit)
    )
    return f"<table><caption>{type(fit).__name__}</caption>{rows}</table>"


def _facts(fit: "SDEFit") -> list[tuple[str, str]]:
    time_unit, value_unit = (f" {unit}" if unit else "" for unit in (fit.data.time_unit, fit.data.value_unit))
    row = fit.summary()
    how = "fixed" if fit.options.order else f"chosen by {deciding_rule(fit)}"
    if fit.posterior is not None and not fit.options.order:
        how += f", probability {fit.posterior.order_probabilities().get(fit.order, 0.0):.2f}"
    slope = f", slope {fit.trend.slope:.4g} per{time_unit or ' unit of time'}" if fit.trend.slope else ""
    facts = [
        ("points", f"{fit.n}" + (f" ({fit.n_dropped} dropped)" if fit.n_dropped else "")),
        ("model", f"{f'CARMA{fit.order}' if fit.order[0] else 'white noise'}, {how}"),
        ("log-likelihood", f"{fit.log_likelihood:.2f}"),
        ("mean", f"{row['mean']:.6g}{value_unit}{slope}"),
        ("process sd", f"{fit.variance**0.5:.4g}{value_unit}"),
        ("white noise sd", f"{fit.noise_variance**0.5:.4g}{value_unit}"),
    ]
    if row["timescale"] is not None:
        facts.append(("slowest decay", f"{row['timescale']:.4g}{time_unit}"))
    if row["period"] is not None:
        facts += [
            (
                "peak",
                f"period {peak.period:.6g}{time_unit} ({peak.period_lower:.6g} to {peak.period_upper:.6g}), "
                f"Q {peak.quality:.3g}, probability {peak.probability:.2f}",
            )
            for peak in fit.peaks.head(5).itertuples()
        ]
    return facts + fit._further_facts() + [("warning", message) for message in fit.warnings]
