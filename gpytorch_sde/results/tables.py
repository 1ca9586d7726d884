"""The tables of a fit's orders, bands, lags and groups."""

from typing import TYPE_CHECKING

import numpy as np

from gpytorch_sde.bayes.ensemble import central
from gpytorch_sde.bayes.lags import modes_of
from gpytorch_sde.maxima.criteria import Criteria
from gpytorch_sde.results.values import AlignmentDraws, FitValues, sample_of, series_of, white_variances

if TYPE_CHECKING:
    import pandas as pd

_LEAST_MODE = 0.02
_ENDS = central(0.9)


def criteria_of(fit: FitValues) -> Criteria:
    """Return how the orders of a fit are compared."""
    return Criteria(fit.options, fit.n, fit.further_parameters)


def order_table(fit: FitValues) -> "pd.DataFrame":
    """Build `SDEFit.orders`."""
    import pandas as pd

    scores = criteria_of(fit).scores({rung.order: rung for rung in fit.rungs})
    if fit.posterior is None:
        probability = criteria_of(fit).weights(scores)
    else:
        found = fit.posterior.order_probabilities()
        probability = np.array([found.get(score.order, 0.0) for score in scores])
    rows = [
        (
            *s.order,
            s.parameters,
            s.log_likelihood,
            s.aicc,
            s.bic,
            weight,
            s.truncated,
            s.order == fit.model.order,
        )
        for s, weight in zip(scores, probability, strict=True)
    ]
    names = ["p", "q", "parameters", "log_likelihood", "aicc", "bic", "probability", "truncated", "chosen"]
    return pd.DataFrame(rows, columns=names)


def weigh_by_order(peaks: "pd.DataFrame", fit: FitValues) -> "pd.DataFrame":
    """Scale each peak's probability by the weight of the orders whose best model has a pair there.

    Draws around one maximum nearly all have its peaks, however little those add to the likelihood.
    """
    weights = order_table(fit)["probability"].to_numpy()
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


def cycle_table(peaks: "pd.DataFrame") -> "pd.DataFrame":
    """Return the fundamentals, each with the count of its ``harmonics``, and their variance in its share."""
    cycles, shares = peaks[peaks["harmonic_of"].isna()], peaks.groupby("harmonic_of")["variance_share"]
    count, added = (cycles["frequency"].map(each).fillna(0) for each in (shares.size(), shares.sum()))
    return cycles.assign(
        harmonics=count.astype(int), variance_share=(cycles["variance_share"] + added).clip(upper=1)
    )


def level_of(fit: FitValues, band: int | None = None) -> float:
    """Return a band's level at mid-record; with a moving average, the mean of that over its points.

    Without a band it is the reference's, over all points.
    """
    trend = fit.trends[band or 0]
    if trend.knots is None:
        return trend.level
    series = series_of(fit)
    return float(
        trend(series.points.t if band is None else series.points.t[series.observation.band == band]).mean()
    )


def band_table(fit: FitValues) -> "pd.DataFrame":
    """Build `MultibandFit.bands`. One series has no rows."""
    import pandas as pd

    observation, draws = series_of(fit).observation, sample_of(fit).alignments
    table = {
        "n": observation.band_counts,
        "mean": [level_of(fit, band) for band in range(observation.bands)],
        "slope": [trend.slope for trend in fit.trends],
    }
    for name in ("amplitude", "lag"):
        lower, upper = np.quantile(getattr(draws, name), _ENDS, axis=0)
        table |= {name: getattr(fit.alignment, name), f"{name}_lower": lower, f"{name}_upper": upper}
    labels = fit.data.bands.names if fit.data.bands else ()
    rows = pd.DataFrame(table | {"noise_variance": white_variances(fit)[observation.first_channels]})
    return rows.head(len(labels)).set_axis(pd.Index(labels, name="band"))


def group_table(fit: FitValues) -> "pd.DataFrame":
    """Build `SDEFit.groups`."""
    import pandas as pd

    names = ["n", "mean", "noise_variance", "noise_variance_lower", "noise_variance_upper"]
    if fit.data.groups is None:
        return pd.DataFrame(columns=names, index=pd.Index([], name="group"), dtype=float)
    series = series_of(fit)
    model, means = series.observation, np.array([level_of(fit, band) for band in series.observation.band_of])
    for term, effect in zip(series.design.effects.terms, fit.effects, strict=True):
        if term.kind == "offset":
            means[int(term.argument)] += effect
    models, alignments = sample_of(fit).thinned(len(sample_of(fit).ensemble), series.units)
    draws = model.white_variances(models.white_variance, alignments) * series.units.values[model.band_of] ** 2
    columns = np.bincount(model.channel), means, white_variances(fit), *np.quantile(draws, _ENDS, axis=0)
    index = pd.Index([fit.data.groups.names[place] for place in model.group_of], name="group")
    if fit.data.bands is not None:
        bands = pd.Index([fit.data.bands.names[place] for place in model.band_of], name="band")
        index = pd.MultiIndex.from_arrays([bands, index])
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index)


def lag_table(fit: FitValues) -> "pd.DataFrame":
    """Build `MultibandFit.lags`."""
    import pandas as pd

    labels = fit.data.bands.names if fit.data.bands and fit.data.lag_range else ()
    rows = [
        (labels[band], *mode)
        for band in range(1, len(labels))
        for mode in lag_modes(sample_of(fit).alignments, band)
    ]
    return pd.DataFrame(rows, columns=["band", "lag", "lag_lower", "lag_upper", "probability"])


def lag_modes(draws: AlignmentDraws, band: int) -> list[tuple[float, ...]]:
    """Return the median, central 90% and probability of each mode of a lag, the most probable first."""
    lags = draws.lag[:, band]
    modes = modes_of(lags, lags, draws.resolution)
    shares = np.bincount(modes) / len(lags)
    return [
        (*np.quantile(lags[modes == mode], [0.5, *_ENDS]).tolist(), float(shares[mode]))
        for mode in np.argsort(-shares, kind="stable")
        if shares[mode] >= min(_LEAST_MODE, shares.max())
    ]
