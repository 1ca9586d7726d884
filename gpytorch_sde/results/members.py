"""The draws of a fit, each with the series that it was drawn for: a pooled fit has one for each age model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.data.observation import Alignment, Suspects
from gpytorch_sde.data.rows import usable_rows
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.results.values import FitValues, sample_of, series_of


@dataclass(frozen=True, eq=False)
class Share:
    """Some draws, in the standard units of their series.

    Attributes:
        places: Where they stand among the draws that were asked for.
        series: The data under their age model.
        models: Their models.
        alignments: Their alignments.
    """

    places: np.ndarray
    series: StandardSeries
    models: ModelBatch
    alignments: Alignment


def shares(fit: FitValues, rows: np.ndarray) -> Iterator[Share]:
    """Divide the draws with these indices among their series. A fit that is not pooled has one share."""
    sample = sample_of(fit)
    if fit.ages is None:
        yield Share(
            np.arange(len(rows)), series_of(fit), *sample.in_standard_units(rows, series_of(fit).units)
        )
        return
    for member in np.unique(fit.ages.member[rows]):
        places = np.flatnonzero(fit.ages.member[rows] == member)
        data = replace(fit.data, t=fit.ages.times[member])
        used = np.isin(fit.suspects.rows, np.concatenate(usable_rows(data, fit.options.noise)[0]))
        series = standardise(
            data, fit.options, Suspects(fit.suspects.rows[used], fit.suspects.deviations[used])
        )
        models, alignments = sample.in_standard_units(rows[places], series.units)
        flaws = alignments.flaws and replace(alignments.flaws, outlying=alignments.flaws.outlying[:, used])
        yield Share(places, series, models, replace(alignments, flaws=flaws))


def thinned_shares(fit: FitValues, count: int) -> list[Share]:
    """Return the shares of at most ``count`` equally weighted draws."""
    if fit.ages is None:
        models, alignments = sample_of(fit).thinned(count, series_of(fit).units)
        return [Share(np.arange(len(models)), series_of(fit), models, alignments)]
    total = len(fit.ages.member)
    return list(shares(fit, np.arange(min(count, total)) * total // min(count, total)))
