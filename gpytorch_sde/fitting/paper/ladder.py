"""The ladder of orders, with the author's starts and optimiser."""

import numpy as np

from gpytorch_sde.algebra.batch import Model, Order
from gpytorch_sde.fitting.paper.climb import climb_as_paper
from gpytorch_sde.fitting.paper.starts import PaperStarts
from gpytorch_sde.maxima.bounds import Bounds
from gpytorch_sde.maxima.ladder import PAPER_RANDOM_STARTS, Ladder
from gpytorch_sde.maxima.optimisation import Stop, best_first


class PaperLadder(Ladder):
    """Fits pure SDEs from few starts, each of which runs once."""

    _starts: PaperStarts

    def __init__(self, bounds: Bounds, rng: np.random.Generator) -> None:
        super().__init__(bounds, rng)
        self._starts = PaperStarts(bounds, rng, self.orders[-1][0])
        # The best of each climb, even if its order has seen better: the paper truncates them all.
        self._results: list[Model] = []

    def growth_phase(self, order: Order) -> None:
        """Fit one order from the author's nine starts. With ``n_starts``, random ones make up the number."""
        if not order[0]:
            return super().growth_phase(order)
        draw, starts = self._starts, []
        if "incremental" in self._kinds:
            starts += draw.incremental_starts(self._maxima[order[0] - 1, 0][0], order)
        if "autoregressive" in self._kinds:
            starts += draw.autoregressive_initialisation(order, 2)
        total = self.bounds.options.n_starts or len(starts) + PAPER_RANDOM_STARTS
        wanted = total if "random" in self._kinds else 1
        return self.improve(
            starts[:total] + [draw.random_initialisation(order) for _ in range(wanted - len(starts))]
        )

    def truncation_phase(self, order: Order) -> None:
        """Fit one order from the slowest roots of the higher ones."""
        if higher := [model for model in self._results if model.order > order]:
            self.improve([self._starts.slowest_roots(higher, order)])

    def _maximise(self, starts: list[Model], stop: Stop) -> list[Model]:
        if not starts[0].order[0]:
            return super()._maximise(starts, stop)
        ends, converged = climb_as_paper(starts, self.bounds, stop.tolerance, stop.iterations)
        found = best_first(ends, self.bounds.series, converged)
        self._results.append(found[0])
        return found
