"""All that is found before a model is chosen: maxima, cycles, and the flaws that the best of them reveal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.bayes.evidence import CycleSeeds, target_for
from gpytorch_sde.bayes.outliers import outlying_points
from gpytorch_sde.compiled.carma import profile
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.fitting.cycle_search import CycleSearch, has_narrow_line
from gpytorch_sde.fitting.screening import Screening, reviewed
from gpytorch_sde.fitting.search import Report, Search, search
from gpytorch_sde.maxima.checks import is_deterministic
from gpytorch_sde.maxima.criteria import by_bic
from gpytorch_sde.maxima.ladder import Ladder
from gpytorch_sde.maxima.pilot import pilot_models

_ROUNDS = 3
# What a further number of a background must gain in log-likelihood.
_PER_NUMBER = 2.0
# A clear lead in BIC.
_CLEARLY = 20.0


@dataclass(frozen=True, eq=False)
class Survey:
    """Where the searches ended.

    Attributes:
        screening: The flaws. With the evidence they may be newer than those under which the maxima were
            found.
        search: The maxima of each order.
        cycles: None if no search for cycles was called for.
        cycle_seeds: What the sampler gets of that.
        deterministic: Whether a model predicts the data all but exactly.
    """

    screening: Screening
    search: Search
    cycles: CycleSearch | None
    cycle_seeds: CycleSeeds | None
    deterministic: bool

    def alias_concerns(self) -> Iterator[str]:
        """Yield a message if the limit on the frequencies shuts out a far better explanation."""
        if self.cycles is not None and (better := self.cycles.better_beyond_limit()):
            series = self.cycles.series
            frequency, limit = better[0] / series.units.time, series.cadence.max_frequency / series.units.time
            yield (
                f"A period of {1 / frequency:.6g} explains the data far better, by {better[1]:.0f} in "
                f"log-odds, but its frequency of {frequency:.6g} lies above max_frequency = {limit:.4g}. Any "
                "peak that is listed may be its alias: raise max_frequency."
            )


def survey(screening: Screening, rng: np.random.Generator, least_noise: float, report: Report) -> Survey:
    """Search, review the measurements under the best model, and repeat while that changes much."""
    options = screening.series.options
    for remaining in reversed(range(_ROUNDS)):
        series = screening.series
        found = search(series, screening.start, rng, least_noise=least_noise, report=report)
        ladder, aligned = found.ladder, found.ladder.bounds.series
        alignment = found.alignment
        screening = replace(screening, start=replace(screening.start, alignment=alignment), changed=False)
        likeliest = max(ladder.rungs.values(), key=lambda model: model.log_likelihood)
        if options.selection == "evidence" and (ladder.exhausted or is_deterministic(likeliest, aligned)):
            return Survey(screening, found, None, None, deterministic=True)

        models, cycles, seeds = by_bic(ladder.rungs.values(), ladder.criteria), None, None
        if options.seeks_cycles and series.observation.bands > 1 and not _bands_agree(ladder):
            # Amplitudes that were fitted to no process would only hide a cycle.
            plain = series.observation.identity()
            alignment = replace(alignment, amplitude=plain.amplitude, excess=plain.excess)
            models = pilot_models(aligned := series.aligned(alignment))
        # Whoever fixes the order and maximises the likelihood, as for a catalogue, cannot afford the scan.
        is_quick = options.order and options.selection != "evidence" and not options.max_frequency
        limited = not (options.asks_for_paper or is_quick)
        if options.seeks_cycles or (limited and has_narrow_line(models[0])):
            cycles = CycleSearch(aligned, models, screening.repeats)
            seeds = cycles.seeds() if options.seeks_cycles else None
        if not (options.seeks_outliers or options.doubts_errors):
            break
        best, fold = models[0].batch, None
        if cycles and seeds and (fold := cycles.fold(series.aligned_order(alignment))):
            best = _best_with_cycles(aligned, seeds)
        newer = reviewed(screening, best, alignment, fold)
        if options.selection == "evidence":
            screening = newer
            if not newer.changed:
                break
        # Without a sampler the flaws must be those under which the maxima were found.
        elif remaining and not np.array_equal(_outliers(newer), _outliers(screening)):
            screening = newer
        else:
            break
    return Survey(screening, found, cycles, seeds, deterministic=False)


def _outliers(screening: Screening) -> np.ndarray:
    return outlying_points(screening.series, screening.start.alignment)


def _bands_agree(ladder: Ladder) -> bool:
    """Tell whether some process is clearly better than white noise."""
    scores = {
        order: ladder.criteria.bic(order, model.log_likelihood) for order, model in ladder.rungs.items()
    }
    return min(scores.values()) < scores[0, 0] - _CLEARLY


def _best_with_cycles(series: StandardSeries, seeds: CycleSeeds) -> ModelBatch:
    """Return the seed that fits best."""
    models = target_for(series, None, seeds.slots).cycles.added_to(
        seeds.backgrounds, seeds.choices, seeds.shapes
    )
    found = profile(models, series.observations, tolerance=1e-6).log_likelihood
    return models.take(np.argsort(found - _PER_NUMBER * models.orders.sum(axis=1))[-1:])
