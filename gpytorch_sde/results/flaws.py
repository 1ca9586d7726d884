"""What a fit found wrong with the measurements: outliers, and the scale of the error bars."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.special import expit

from gpytorch_sde.bayes.outliers import left_out, log_odds, outlying_points
from gpytorch_sde.data.observation import NO_SUSPECTS, Alignment, Flaws, Suspects
from gpytorch_sde.results.members import thinned_shares
from gpytorch_sde.results.values import FitValues, series_of, typical_error_variances, white_variances

_FEWEST_DRAWS, _MOST_DRAWS, _POINTS_TIMES_DRAWS = 8, 128, 1 << 18
# The scale is reported if this share of the draws is on one side of 1, and its median this far from it.
_SURE, _NOTABLE = 0.99, 1.1

Aligned = TypeVar("Aligned", bound=Alignment)


def without_cleared_suspects(fit: FitValues) -> FitValues:
    """Forget the suspects that are outliers in no draw, and flaws that amount to nothing."""
    if fit.alignment.flaws is None:
        return replace(fit, suspects=NO_SUSPECTS)
    opinions = [fit.alignment.flaws.take(None)]
    if fit.sample and fit.sample.alignments.flaws:
        opinions.append(fit.sample.alignments.flaws)
    kept = np.vstack([flaws.outlying for flaws in opinions]).any(axis=0)
    needed = kept.any() or any((flaws.error_scale != 1).any() for flaws in opinions)

    def pruned(alignment: Aligned) -> Aligned:
        flaws = alignment.flaws
        return replace(
            alignment, flaws=Flaws(flaws.error_scale, flaws.outlying[..., kept]) if flaws and needed else None
        )

    return replace(
        fit,
        alignment=pruned(fit.alignment),
        sample=fit.sample and replace(fit.sample, alignments=pruned(fit.sample.alignments)),
        suspects=Suspects(fit.suspects.rows[kept], fit.suspects.deviations[kept]),
    )


def outlier_probability(fit: FitValues) -> np.ndarray:
    """Build `SDEFit.outlier_probability`: each suspect's, given the rest, averaged over the draws."""
    series, probability = series_of(fit), np.full(len(fit.data.t), np.nan)
    probability[series.rows] = 0.0
    if len(fit.suspects):
        count = int(np.clip(_POINTS_TIMES_DRAWS // fit.n, _FEWEST_DRAWS, _MOST_DRAWS))
        sums, draws = np.zeros((2, len(fit.data.t)))
        for share in thinned_shares(fit, count):
            errors, spread = left_out(share.series, share.models, share.alignments)
            odds = log_odds(np.nan_to_num(errors / spread), outlying_points(share.series, share.alignments))
            sums[share.series.rows] += expit(odds).sum(axis=0)
            draws[share.series.rows] += len(odds)
        probability[fit.suspects.rows] = (sums / np.maximum(draws, 1))[fit.suspects.rows]
    return probability


def error_scale(fit: FitValues) -> float:
    """Return the factor on the error bars under the chosen model."""
    return float(fit.alignment.flaws.error_scale) if fit.alignment.flaws else 1.0


def error_scale_notes(fit: FitValues) -> list[str]:
    """Return a message if the error bars clearly have another scale than 1."""
    flaws, scale = fit.sample and fit.sample.alignments.flaws, error_scale(fit)
    if (
        not flaws
        or max(scale, 1 / scale) < _NOTABLE
        or np.mean((flaws.error_scale - 1) * (scale - 1) > 0) < _SURE
    ):
        return []
    given = typical_error_variances(fit)
    # White noise can stand in for a part of equal error bars.
    whole = np.sqrt(scale**2 + (white_variances(fit) / np.maximum(given, 1e-300 + 1e-12 * given.max())).min())
    ratio = whole if whole < 1 / _NOTABLE else scale
    size = f"{ratio:.2g} times too small" if ratio > 1 else f"{1 / ratio:.2g} times too large"
    added = ", and added white noise" if ratio > 1.05 * scale else ""
    return [f"The error bars are {size}: the fit has multiplied them by {scale:.2g}{added}."]
