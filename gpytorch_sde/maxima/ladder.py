"""The ladder of orders: each is fitted from the ones below it, then from the ones above it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np

from gpytorch_sde.algebra.batch import Model, Order, contains
from gpytorch_sde.data.parts import LONG, part_of
from gpytorch_sde.maxima.bounds import Bounds
from gpytorch_sde.maxima.checks import is_too_sharp, leaves_nothing
from gpytorch_sde.maxima.criteria import Criteria, by_bic
from gpytorch_sde.maxima.first_order import first_order_maximum
from gpytorch_sde.maxima.optimisation import LANES, Stop, evaluate, maximise_likelihood
from gpytorch_sde.maxima.starts import Starts
from gpytorch_sde.options import FitOptions
from gpytorch_sde.support.threads import in_threads

# How many AR and MA roots one step up the ladder may add.
_STEPS = ((2, 2), (1, 0), (2, 0), (1, 1), (0, 1), (2, 1))
# The maxima kept at each order: the best parent of a higher order is often not the best model of its own.
_KEPT = 3
# Maxima whose log-likelihoods are nearer than this count as one.
_SAME = 0.02
# Above this AR order, only some MA orders are tried.
_EVERY_MA_ORDER = 8
# An order is surplus if its p is more than so much above the best; and the iterations that it gets.
_SPARE, _SKIM = 2, 20
# The share of a long record on which the light search screens its starts.
_PART = 1 / 16
# The iterations on all of it, and how far behind in log-likelihood a simpler model may be to get more.
_SKIM_WHEN_LONG, _CONTENDING = 6, 100.0

PAPER_RANDOM_STARTS = 5
"""How many random starts de Waele (2020) makes at each order."""


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes:
        starts: Starts for each order.
        stop: When a run ends.
        light: Whether a sampler goes on from the ladder, so that it needs less.
    """

    starts: int
    stop: Stop
    light: bool

    @classmethod
    def of(cls, options: FitOptions, count: int) -> "Effort":
        """Choose the effort for ``count`` points."""
        if light := options.selection == "evidence":
            starts, stop = 16, Stop(3e-3 / count, 60)
        else:
            starts, stop = 32 if options.order is None else 64, Stop(1e-4 / count, 150)
        if count >= LONG:
            starts = max(LANES, starts // 3)
        if options.tolerance is not None:
            stop = Stop(options.tolerance, 500)
        return cls(options.n_starts or starts, stop, light)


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
        self.exhausted, self._is_long = False, count >= LONG
        self._part = part_of(bounds.series, _PART) if self._is_long and self._effort.light else None
        self._maxima: dict[Order, list[Model]] = {}

    @property
    def rungs(self) -> dict[Order, Model]:
        """The best model of each order."""
        return {order: self._maxima[order][0] for order in sorted(self._maxima)}

    def climb(self, report: Callable[[float], None]) -> None:
        """Fit every order, calling ``report`` with the share of the work that is done."""
        if self._effort.light:
            return self._climb_lightly(report)
        down = [(self.truncation_phase, order) for order in self.orders[:1:-1]]
        up = [(self.growth_phase, order) for order in self.orders]
        steps = up
        if "truncation" in self._kinds:
            steps = up + (down + up[2:] if self.bounds.options.new_roots == "data" else down)
        done = np.cumsum([1 + order[0] for _, order in steps])
        for (phase, order), share in zip(steps, done / done[-1], strict=True):
            phase(order)
            if self._is_exhausted_at([order]):
                return None
            report(share)
        return None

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
        if starts := self._truncation_starts(order):
            self.improve(starts)

    def improve(self, starts: list[Model], skim: bool = True) -> None:
        """Climb from starts of one order, and keep what is better than before.

        With ``skim``, the climb is cut short at a surplus order.
        """
        self._keep(self._climbed(starts) if skim else self._maximise(starts, self._effort.stop))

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

    def _climb_lightly(self, report: Callable[[float], None]) -> None:
        """Go up once and down once. The orders of one p do not wait for each other, and share the cores."""
        top = self.orders[-1][0]
        # How far p may lie above the best. A long record cannot afford surplus orders.
        up, down = (_SPARE, 0) if self._is_long else (top, _SPARE)
        steps = [(self._grown, p, up) for p in range(top + 1)]
        steps += [(self._truncated, p, down) for p in range(top, 1, -1) if "truncation" in self._kinds]
        done = np.cumsum([1 + p * p for _, p, _ in steps])
        for (phase, p, spare), share in zip(steps, done / done[-1], strict=True):
            orders = [order for order in self.orders if order[0] == p]
            if orders and not self._is_surplus(orders[0], spare):
                for found in filter(None, phase(orders)):
                    self._keep(found)
                self.finish_contenders(orders)
                if self._is_exhausted_at(orders):
                    return
            report(share)

    def _grown(self, orders: list[Order]) -> list[list[Model]]:
        if (p := orders[0][0]) < 2:
            self.growth_phase(orders[0])
            return []
        if "periodogram" in self._kinds:
            self._starts.scan_residuals([model for order, model in self.rungs.items() if order[0] == p - 2])
        # The costliest go first, so that the threads end together.
        return in_threads(self._climbed, [self._growth_starts(order) for order in orders][::-1])

    def _truncated(self, orders: list[Order]) -> list[list[Model]]:
        return in_threads(lambda order: self._climbed(self._truncation_starts(order)), orders[::-1])

    def finish_contenders(self, orders: list[Order]) -> None:
        """After skimming a long record, climb on at those of some orders that lead by BIC, or nearly so."""
        if self._part is None:
            return
        best, *others = by_bic(self.rungs.values(), self.criteria)
        simpler = [model for model in others if contains(best.order, model.order) and model.order in orders]
        near = [model for model in simpler[:1] if best.log_likelihood - model.log_likelihood < _CONTENDING]
        chosen = [model for model in (best, *near) if model.order in orders and not model.converged]
        for found in in_threads(lambda model: self._maximise([model], self._effort.stop), chosen):
            self._keep(found)

    def _is_exhausted_at(self, orders: list[Order]) -> bool:
        best = (self._maxima[order][0] for order in orders if order in self._maxima)
        self.exhausted = any(leaves_nothing(m, self.bounds) or is_too_sharp(m, self.bounds) for m in best)
        return self.exhausted

    def _climbed(self, starts: list[Model]) -> list[Model]:
        return starts and self._maximise(starts, self._effort_at(starts[0].order).stop)

    def _maximise(self, starts: list[Model], stop: Stop) -> list[Model]:
        return maximise_likelihood(starts, self.bounds, stop, self._part)

    def _is_surplus(self, order: Order, spare: int = _SPARE) -> bool:
        """Say whether p lies more than ``spare`` above the best by BIC, in the light search by evidence."""
        if not self._effort.light or self.bounds.options.order or not self._maxima:
            return False
        return order[0] > self.criteria.select(self.rungs.values()).order[0] + spare

    def _effort_at(self, order: Order) -> Effort:
        """Return the effort for one order. Surplus ones are many, costly and rarely matter."""
        options, effort = self.bounds.options, self._effort
        if self._part is not None and order[0] and not (options.order or options.tolerance):
            return replace(effort, stop=replace(effort.stop, iterations=_SKIM_WHEN_LONG))
        if options.n_starts or options.tolerance or not self._is_surplus(order):
            return effort
        return Effort(LANES, replace(effort.stop, iterations=_SKIM), light=True)

    def _keep(self, found: list[Model]) -> None:
        order = found[0].order
        kept: list[Model] = []
        for model in sorted(found + self._maxima.get(order, []), key=lambda model: -model.log_likelihood):
            if not kept or kept[-1].log_likelihood - model.log_likelihood > _SAME:
                kept.append(model)
        self._maxima[order] = kept[:_KEPT]

    def _truncation_starts(self, order: Order) -> list[Model]:
        sources = [(order[0] + poles, order[1] + zeros) for poles, zeros in _STEPS]
        starts = [
            start
            for source in sources
            if source in self._maxima
            for start in self._starts.truncation_starts(self._maxima[source][0], order)
        ]
        if not starts or order not in self._maxima:
            return []
        ranked = sorted(evaluate(starts, self.bounds.series)[0], key=lambda start: -start.log_likelihood)
        # A light search bothers only where a higher order has found something that this one missed.
        missed = ranked[0].log_likelihood > self._maxima[order][0].log_likelihood + _SAME
        if missed or not self._effort.light:
            return ranked[: max(LANES, self._effort.starts // 3)]
        return []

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
        ranks = (0,) if self._effort.light else (0, 0, 1, 0, 2)
        return cycle([models[rank] for rank in ranks for models in below if rank < len(models)])
