"""The comparison of orders: truncation, AICc and BIC."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, log

import numpy as np

from gpytorch_sde.algebra.batch import Model, Order, contains
from gpytorch_sde.options import FitOptions

NO_GAIN = 1e-3
"""A higher order that gains less than this in log-likelihood is only creeping towards a lower one."""


@dataclass(frozen=True)
class Score:
    """One order's row in the comparison.

    Attributes:
        order: (p, q).
        parameters: The number of fitted parameters.
        log_likelihood: The highest found at this order or at one that it contains. The latter is a limit:
            it is approached as the spare roots move to infinity.
        aicc: Akaike's criterion with the small-sample correction.
        bic: The Bayesian information criterion.
        truncated: Whether this order gains nothing over one that it contains.
    """

    order: Order
    parameters: int
    log_likelihood: float
    aicc: float
    bic: float
    truncated: bool


def aicc(log_likelihood: float, parameters: int, count: int) -> float:
    """Return ``-2 L + 2 k N / (N - k - 1)``; infinity where that is not defined."""
    spare = count - parameters - 1
    return -2 * log_likelihood + 2 * parameters * count / spare if spare > 0 else inf


def bic(log_likelihood: float, parameters: int, count: int) -> float:
    """Return ``-2 L + k log N``."""
    return -2 * log_likelihood + parameters * log(count)


def model_truncation(rungs: Mapping[Order, Model], order: Order) -> Model:
    """Return the model that stands for an order: the simplest within it that reaches its likelihood."""
    within = [model for inner, model in rungs.items() if contains(order, inner)]
    return _simplest_of_the_best(within)


def score_orders(rungs: Mapping[Order, Model], options: FitOptions, count: int) -> list[Score]:
    """Score each order of a ladder that was fitted to ``count`` points."""
    scores = []
    for order in sorted(rungs):
        supremum = max(model.log_likelihood for inner, model in rungs.items() if contains(order, inner))
        k = options.parameter_count(order)
        truncated = model_truncation(rungs, order).order != order
        scores.append(Score(order, k, supremum, aicc(supremum, k, count), bic(supremum, k, count), truncated))
    return scores


def select(rungs: Mapping[Order, Model], options: FitOptions, count: int) -> Model:
    """Choose a model by likelihood or AICc if the options say so, and else by BIC."""
    if options.selection == "likelihood":
        return _simplest_of_the_best(list(rungs.values()))
    criterion = aicc if options.selection == "aicc" else bic
    return min(
        rungs.values(),
        key=lambda model: criterion(model.log_likelihood, options.parameter_count(model.order), count),
    )


def criterion_weights(scores: list[Score], selection: str) -> np.ndarray:
    """Return each order's share of ``exp(-criterion / 2)``, by AICc if that selects and else by BIC."""
    values = np.array([score.aicc if selection == "aicc" else score.bic for score in scores])
    if np.isinf(values).all():
        values = np.array([score.bic for score in scores])
    weights = np.exp(-0.5 * (values - values.min()))
    return weights / weights.sum()


def _simplest_of_the_best(models: list[Model]) -> Model:
    highest = max(model.log_likelihood for model in models)
    tied = [model for model in models if model.log_likelihood >= highest - NO_GAIN]
    return min(tied, key=lambda model: (sum(model.order), model.order))
