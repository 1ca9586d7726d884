"""The choice of one maximum of the likelihood."""

from dataclasses import replace

from gpytorch_sde.algebra.batch import Model, Order
from gpytorch_sde.errors import FitWarning, SDEWarning
from gpytorch_sde.maxima.criteria import model_truncation
from gpytorch_sde.maxima.ladder import Ladder
from gpytorch_sde.maxima.optimisation import Stop, evaluate
from gpytorch_sde.maxima.starts import limiting_start

_POLISH = Stop(1e-12, 2000)


def by_criterion(ladder: Ladder) -> tuple[Model, list[SDEWarning]]:
    """Choose a model, and run it to the end unless the caller set the tolerance."""
    bounds, options = ladder.bounds, ladder.bounds.options

    def choose() -> Model:
        rungs = ladder.rungs
        return (
            model_truncation(rungs, options.order)
            if options.order
            else ladder.criteria.select(rungs.values())
        )

    polished: set[Order] = set()
    while options.tolerance is None and (order := choose().order) not in polished:
        polished.add(order)
        ladder.polish(order, _POLISH)
    model = choose()
    if options.order is None or model.order == options.order:
        return model, []
    message = (
        f"Order {options.order} fits no better than {model.order}, so its spare roots cancel or sit on "
        "their bound, far beyond the sampling. Use the lower order."
    )
    limit = evaluate([limiting_start(model, options.order, bounds)], bounds.series)[0][0]
    own = ladder.rungs.get(options.order, limit)
    best = limit if limit.log_likelihood > own.log_likelihood - 1e-6 else own
    return replace(best, converged=model.converged), [FitWarning(message)]
