"""The ladder of orders: each is fitted from the ones below it, then from the ones above it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np

from gpytorch_sde.algebra.batch import Model, Order
from gpytorch_sde.maxima.bounds import Bounds
from gpytorch_sde.maxima.checks import is_too_sharp, leaves_nothing
from gpytorch_sde.maxima.criteria import Criteria
from gpytorch_sde.maxima.first_order import first_order_maximum
from gpytorch_sde.maxima.optimisation import LANES, LONG, Stop, evaluate, maximise_likelihood
from gpytorch_sde.maxima.starts import Starts
from gpytorch_sde.options import FitOptions

# How many AR and MA roots one step up the ladder may add.
_STEPS = ((2, 2), (1, 0), (2, 0), (1, 1), (0, 1), (2, 1))
# The maxima kept at each order: the best parent of a higher order is often not the best model of its own.
_KEPT = 3
# Maxima whose log-likelihoods are nearer than this count as one.
_SAME = 0.02
# Above this AR order, only some MA orders are tried.
_EVERY_MA_ORDER = 8
# The iterations at a surplus order.
_SKIM = 30

PAPER_RANDOM_STARTS = 5
"""How many random starts de Waele (2020) makes at each order."""


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes:
        starts: Starts for each order.
        stop: When a run ends.
        rounds: How many times to go down the ladder and up again.
    """

    starts: int
    stop: Stop
    rounds: int

    @classmethod
    def of(cls, options: FitOptions, count: int) -> "Effort":
        """Choose the effort for ``count`` points. The sampler goes on from the ladder, so it needs less."""
        if options.selection == "evidence":
            starts, stop, rounds = 16, Stop(3e-3 / count, 60), 0
        elif options.order is None:
            starts, stop, rounds = 32, Stop(1e-4 / count, 150), 1
        else:
            starts, stop, rounds = 64, Stop(1e-4 / count, 150), 1
        if count >= LONG:
            starts, rounds = max(LANES, starts // 3), min(rounds, 1)
        if options.tolerance is not None:
            stop = Stop(options.tolerance, 500)
        return cls(options.n_starts or starts, stop, rounds)


def orders_to_try(criteria: Criteria) -> list[Order]:
    """List the orders of the ladder, each after all that it contains.

    A fixed order is reached through the orders that it contains. Orders that would leave fewer than two of
    the points to spare are left out.
    """
    options = criteria.options
    top_p, top_q = options.order or (options.max_order, options.max_order if options.ma else 0)
    orders = [(0, 0)]
    for p in range(1, top_p + 1):
        highest = min(p - 1, top_q)
        if p <= _EVERY_MA_ORDER:
            chosen = set(range(highest + 1))
        elif options.order:
            chosen = {max(0, min(highest, top_q - (top_p - p))), highest}
        else:
            chosen = {0, highest // 2, max(0, highest - 1), highest}
        orders += [(p, q) for q in sorted(chosen)]
    spare = [
        order for order in orders[1:] if options.order or criteria.parameters(order) <= criteria.count - 2
    ]
    return [(0, 0), *spare]


class Ladder:
    """The best models found so far at each order, in standard units.

    Attributes:
        bounds: The series and the limits.
        criteria: How its orders are compared.
        orders: The orders to try.
        exhausted: Whether the climb ended early, at a model that predicts the data almost exactly.
    """

    def __init__(self, bounds: Bounds, rng: np.random.Generator) -> None:
        options, count = bounds.options, len(bounds.series.rows)
        self.criteria = Criteria.of(bounds.series, options)
        self.orders = orders_to_try(self.criteria)
        self.bounds, self._kinds, self._effort = bounds, options.starts, Effort.of(options, count)
        self._starts = Starts(bounds, rng, self.orders[-1][0])
        self.exhausted = False
        self._maxima: dict[Order, list[Model]] = {}

    @property
    def rungs(self) -> dict[Order, Model]:
        """The best model of each order."""
        return {order: self._maxima[order][0] for order in sorted(self._maxima)}

    def climb(self, report: Callable[[float], None]) -> None:
        """Fit every order, calling ``report`` with the share of the work that is done."""
        down = [(self.truncation_phase, order) for order in self.orders[:1:-1]]
        up = [(self.growth_phase, order) for order in self.orders]
        steps = up
        if "truncation" in self._kinds:
            regrow = self.bounds.options.new_roots == "data"
            steps = up + ((down + up[2:]) * self._effort.rounds if regrow and self._effort.rounds else down)
        done = np.cumsum([1 + order[0] for _, order in steps])
        for (phase, order), share in zip(steps, done / done[-1], strict=True):
            if len(self.bounds.series.rows) >= LONG and self._is_surplus(order):
                continue
            phase(order)
            best = self._maxima[order][0]
            if leaves_nothing(best, self.bounds) or is_too_sharp(best, self.bounds):
                self.exhausted = True
                return
            report(share)

    def growth_phase(self, order: Order) -> None:
        """Fit one order from the lower ones, from AR models, from a periodogram and from random starts."""
        if order == (0, 0):
            self.improve([Model(order, np.zeros(1), noise) for noise in (1.0, 0.03)])
        elif order == (1, 0):
            self._keep(evaluate([first_order_maximum(self.bounds)], self.bounds.series)[0])
        else:
            self.improve(self._growth_starts(order))

    def truncation_phase(self, order: Order) -> None:
        """Fit one order from the most significant roots of the higher ones."""
        sources = [(order[0] + poles, order[1] + zeros) for poles, zeros in _STEPS]
        starts = [
            start
            for source in sources
            if source in self._maxima
            for start in self._starts.truncation_starts(self._maxima[source][0], order)
        ]
        if not starts or order not in self._maxima:
            return
        ranked = sorted(evaluate(starts, self.bounds.series)[0], key=lambda start: -start.log_likelihood)
        # A light search bothers only where a higher order has found something that this one missed.
        if self._effort.rounds or ranked[0].log_likelihood > self._maxima[order][0].log_likelihood + _SAME:
            self.improve(ranked[: max(LANES, self._effort.starts // 3)])

    def improve(self, starts: list[Model], skim: bool = True) -> None:
        """Climb from starts of one order, and keep what is better than before.

        With ``skim``, the climb is cut short at a surplus order.
        """
        effort = self._effort_at(starts[0].order) if skim else self._effort
        self._keep(self._maximise(starts, effort.stop))

    def adopt(self, models: Iterable[Model]) -> None:
        """Climb from models that were found elsewhere, if their orders are on the ladder."""
        for model in models:
            if model.order in self.orders:
                self.improve([model])

    def note(self, models: list[Model]) -> None:
        """Keep models of one order as they are, even beyond the bounds, if they are better than before."""
        self._keep(evaluate(models, self.bounds.series)[0])

    def polish(self, order: Order, stop: Stop) -> None:
        """Run the maxima of one order on, to a stricter end."""
        self._keep(maximise_likelihood(self._maxima.pop(order), self.bounds, stop))

    def _maximise(self, starts: list[Model], stop: Stop) -> list[Model]:
        return maximise_likelihood(starts, self.bounds, stop)

    def _is_surplus(self, order: Order) -> bool:
        """Say whether an order lies more than two above the best by BIC, in the light search by evidence."""
        if self._effort.rounds or self.bounds.options.order or not self._maxima:
            return False
        return order[0] > self.criteria.select(self.rungs.values()).order[0] + 2

    def _effort_at(self, order: Order) -> Effort:
        """Return the effort for one order. Surplus ones with MA terms are many, costly and rarely matter."""
        options, effort = self.bounds.options, self._effort
        if options.n_starts or options.tolerance or not order[1] or not self._is_surplus(order):
            return effort
        return Effort(LANES, replace(effort.stop, iterations=_SKIM), 0)

    def _keep(self, found: list[Model]) -> None:
        order = found[0].order
        kept: list[Model] = []
        for model in sorted(found + self._maxima.get(order, []), key=lambda model: -model.log_likelihood):
            if not kept or kept[-1].log_likelihood - model.log_likelihood > _SAME:
                kept.append(model)
        self._maxima[order] = kept[:_KEPT]

    def _growth_starts(self, order: Order) -> list[Model]:
        draw, total = self._starts, self._effort_at(order).starts
        if self.bounds.options.new_roots == "paper" and self.bounds.options.n_starts is None:
            counts = {"autoregressive": 12, "incremental": 2, "random": PAPER_RANDOM_STARTS}
        else:
            counts = self._shares(order, total)
        counts = {kind: count for kind, count in counts.items() if kind in self._kinds}
        starts = draw.autoregressive_initialisation(order, counts.get("autoregressive", 0))
        for parent in islice(self._parents(order, _STEPS), counts.get("incremental", 0)):
            starts.append(draw.incremental_estimation(parent, order))
        ranks: dict[Model, int] = {}
        for parent in islice(self._parents(order, ((2, 2), (2, 0), (2, 1))), counts.get("periodogram", 0)):
            ranks[parent] = ranks.get(parent, -1) + 1
            starts.append(draw.periodogram_initialisation(parent, order, ranks[parent]))
        wanted = sum(counts.values()) if "random" in counts else 1
        return starts + [draw.random_initialisation(order) for _ in range(wanted - len(starts))]

    def _shares(self, order: Order, total: int) -> dict[str, int]:
        """Divide the starts among the kinds in use. Burg's method knows no MA terms."""
        weights = {"incremental": 6, "periodogram": 6, "autoregressive": 1 if order[1] else 5, "random": 2}
        kinds = [kind for kind in weights if kind in self._kinds]
        edges = np.cumsum([0, *(weights[kind] for kind in kinds)])
        return dict(zip(kinds, np.diff(np.ceil(total * edges / edges[-1])).astype(int).tolist(), strict=True))

    def _parents(self, order: Order, steps: tuple[Order, ...]) -> Iterator[Model]:
        """Cycle through the models one step below: the best of each order twice as often as its rivals."""
        below = [self._maxima.get((order[0] - poles, order[1] - zeros), []) for poles, zeros in steps]
        ranks = (0, 0, 1, 0, 2) if self._effort.rounds else (0,)
        return cycle([models[rank] for rank in ranks for models in below if rank < len(models)])
