"""The search for maxima: climb the ladder of orders, align the channels, and repeat while that gains.

Under an alignment all channels are one ordinary series. A plain series has nothing to align, and is done
after one climb.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.bayes.fixed_order import FixedOrder
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.observation import Alignment, Flaws
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.fitting.alignment import Realignment, first_alignment, realign
from gpytorch_sde.fitting.paper.ladder import PaperLadder
from gpytorch_sde.maxima.bounds import NOISE_FLOORS, PaperBounds, bounds_for
from gpytorch_sde.maxima.ladder import Ladder
from gpytorch_sde.options import FitOptions

Report = Callable[[float], None]

_ROUNDS = 3
_HANDED_ON = 6
# The gain in log-likelihood for which the ladder is climbed again: if a sampler or a stricter ladder
# follows, and if none does.
_WORTH_A_LIGHT_LADDER, _WORTH_A_LAST_LADDER = 5.0, 0.1
# The groups of one band differ only in their noise, which a simple process already tells.
_PILOT_ORDER = 2


@dataclass(frozen=True, eq=False)
class Start:
    """An alignment, and models that are known to suit it, in standard units."""

    alignment: Alignment
    models: Sequence[Model] = ()


@dataclass(frozen=True, eq=False)
class Search:
    """Where a search ended.

    Attributes:
        ladder: The maxima of each order.
        alignment: Under which they were found.
        review: What the leading process says of that alignment; None if there is nothing to align.
    """

    ladder: Ladder
    alignment: Alignment
    review: Realignment | None = None


def first_start(data: Inputs, series: StandardSeries, flaws: Flaws | None) -> Start:
    """Align the channels roughly, under a model of the best band.

    One band shows a weak line better than all together do if they were observed at once, since most
    innovations are then only noise between them.
    """
    options, observation = series.options, series.observation
    identity = replace(observation.identity(), flaws=flaws)
    if not observation.parameter_count:
        return Start(identity)
    top = options.highest_order
    light = replace(
        _light(options),
        order=None,
        harmonics=None,
        max_order=top if observation.bands > 1 else min(top, _PILOT_ORDER),
    )
    band = np.bincount(observation.band, 1 / (1 + series.observations.error_variance)).argmax()
    alone = replace(data, y=np.where(data.band_index == band, data.y, np.nan), bands=None, lag_range=None)
    alone.y[series.callers_suspects.rows] = np.nan
    pilot = standardise(alone, light)
    ladder = climbed(pilot, Start(pilot.observation.identity()), np.random.default_rng(options.seed))
    known = [
        model.rescaled(pilot.units.time / series.units.time, 1.0, 0) for model in _leading(ladder, series)
    ]
    problem = FixedOrder(series, known[0], identity)
    model, alignment = problem.unpack_one(first_alignment(problem))
    start = Start(alignment, [model, *known[1:]])
    if options.selection == "evidence" or observation.bands == 1:
        return start
    found = search(replace(series, options=_light(options)), start, np.random.default_rng(options.seed))
    return start if found.review is None else _next_start(found.ladder, found.review)


def search(
    series: StandardSeries,
    start: Start,
    rng: np.random.Generator,
    *,
    least_noise: float = NOISE_FLOORS[0],
    report: Report = lambda share: None,
) -> Search:
    """Find the maxima of every order, and the alignment that suits the leading one."""
    worthwhile = _WORTH_A_LIGHT_LADDER if series.options.selection == "evidence" else _WORTH_A_LAST_LADDER
    for rounds_left in reversed(range(_ROUNDS)):
        found = Search(climbed(series, start, rng, least_noise=least_noise, report=report), start.alignment)
        if not series.observation.parameter_count:
            break
        review = realign(FixedOrder(series, _leading(found.ladder, series)[0], start.alignment))
        found = replace(found, review=review)
        if review.gain < worthwhile or not rounds_left:
            break
        start = _next_start(found.ladder, review)
    return found


def climbed(
    series: StandardSeries,
    start: Start,
    rng: np.random.Generator,
    *,
    least_noise: float = NOISE_FLOORS[0],
    report: Report = lambda share: None,
) -> Ladder:
    """Return the ladder of a series under one alignment, with every order fitted."""
    bounds = bounds_for(series.aligned(start.alignment), series.options, least_noise)
    ladder = (PaperLadder if isinstance(bounds, PaperBounds) else Ladder)(bounds, rng)
    ladder.adopt(start.models)
    ladder.climb(report)
    return ladder


def _light(options: FitOptions) -> FitOptions:
    """Return options for the light ladder that would precede the evidence."""
    return replace(options, selection="evidence", n_starts=None)


def _next_start(ladder: Ladder, review: Realignment) -> Start:
    model, alignment = review.problem.unpack_one(review.best.point)
    return Start(alignment, [model, *_leading(ladder, review.problem.series)[1:]])


def _leading(ladder: Ladder, series: StandardSeries) -> list[Model]:
    """Return the best few models: that of a fixed order, and then by the criterion.

    White noise has neither amplitudes nor lags, so for bands the best process stands in for it.
    """
    needs_process, fixed = series.observation.bands > 1, ladder.bounds.options.order
    if needs_process and max(ladder.rungs) == (0, 0):
        ladder.growth_phase((1, 0))
    rest = {order: model for order, model in ladder.rungs.items() if order[0] or not needs_process}
    chosen = [rest.pop(fixed)] if fixed in rest else []
    while rest and len(chosen) < _HANDED_ON:
        chosen.append(rest.pop(ladder.criteria.select(rest.values()).order))
    return chosen
