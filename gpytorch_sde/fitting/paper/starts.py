"""The starts of the author's program."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch, Order
from gpytorch_sde.compiled.carma import profile, spectrum
from gpytorch_sde.maxima.autoregressive import burg, continuous_roots, decimate, resample
from gpytorch_sde.maxima.starts import Starts

# The author interpolates to a tenth of the mean step, and thins that by these factors.
_PAPER_INTERVAL, _PAPER_FACTORS = 0.1, (1, 2, 4, 5, 10, 20)


class PaperStarts(Starts):
    """Draws starts for a pure SDE as the author's program does: few, and chosen before any is optimised."""

    def incremental_starts(self, parent: Model, order: Order) -> list[Model]:
        """Grow a model by a real root; and grow its complex roots alone, by as many pairs as fit."""
        pairs = parent.ar_roots[parent.ar_roots.imag != 0]
        return [self._filled(roots, order) for roots in (parent.ar_roots, pairs)]

    def autoregressive_initialisation(self, order: Order, count: int) -> list[Model]:
        """Return the likeliest of six Burg estimates for each way to interpolate, up to ``count`` starts.

        As in the author's program, they are compared with driving noise of the variance of the data, and
        not at their best scale. That favours the long intervals, whose roots are slow.
        """
        p, starts = order[0], []
        for estimates in self._thinned_estimates[:count]:
            usable = [continuous_roots(fits[p], step) for step, fits in estimates if p < len(fits)]
            if usable:
                models = [self._filled(roots, order) for roots in usable]
                starts.append(self._likeliest(_driven_by_unit_noise(models)))
        return starts

    def slowest_roots(self, sources: Sequence[Model], order: Order) -> Model:
        """Cut each model of a higher order down to the roots that decay slowest; return the likeliest."""
        models = []
        for source in sources:
            roots = source.ar_roots
            kept = roots[np.argsort(-roots.real, kind="stable")[: order[0]]]
            # Half a pair gives way to a random real root.
            models.append(self._filled(kept[:-1] if kept[-1].imag > 0 else kept, order))
        return self._likeliest(models)

    @cached_property
    def _thinned_estimates(self) -> list[list[tuple[float, list[np.ndarray]]]]:
        t, y = self._series.observations.t, self._series.observations.columns[0]
        return [
            [
                (factor * _PAPER_INTERVAL, burg(decimate(fine, factor), self._highest))
                for factor in _PAPER_FACTORS
            ]
            for fine in (resample(t, y, _PAPER_INTERVAL, method) for method in ("linear", "nearest"))
        ]

    def _filled(self, roots: np.ndarray, order: Order) -> Model:
        """Return a model of the data's variance with these roots, and random ones up to the order."""
        filled = np.array([*roots, *self._roots(order[0] - len(roots))], complex)
        return Model.from_roots(filled, np.empty(0), 1.0, self._bounds.floor)

    def _likeliest(self, models: list[Model]) -> Model:
        scores = profile(ModelBatch.of(models), self._series.observations).log_likelihood
        return models[int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))]


def _driven_by_unit_noise(models: list[Model]) -> list[Model]:
    """Rescale pure SDEs to driving noise of intensity 1, at which the spectrum starts at ``2 / a_1^2``."""
    scaled = []
    for model, level in zip(models, spectrum(ModelBatch.of(models), [0.0])[:, 0], strict=True):
        gain = 2 / (np.prod(np.abs(model.ar_roots)) ** 2 * level)
        scaled.append(model.scaled(gain))
    return scaled
