"""Simple models, fitted in a few milliseconds, that tell a search where to look."""

from dataclasses import replace

import numpy as np

from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.maxima.bounds import bounds_for
from gpytorch_sde.maxima.criteria import by_bic
from gpytorch_sde.maxima.ladder import Ladder
from gpytorch_sde.maxima.optimisation import LANES
from gpytorch_sde.options import FitOptions

_ORDER = 2


def pilot_models(series: StandardSeries) -> list[Model]:
    """Return the maxima of the lowest orders of one ordinary series, the best by BIC first."""
    given = series.options
    options = FitOptions(
        max_order=min(_ORDER, given.highest_order),
        ma=given.ma,
        mean=given.mean,
        periods=given.periods,
        n_starts=LANES,
    )
    ladder = Ladder(bounds_for(replace(series, profiled=False), options), np.random.default_rng(given.seed))
    for order in ladder.orders:
        ladder.growth_phase(order)
    ladder.finish_contenders(ladder.orders)
    return by_bic(ladder.rungs.values(), ladder.criteria)
