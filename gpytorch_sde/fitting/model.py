"""One CARMA model with white noise, as the steps of a fit pass it around."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, log

import numpy as np

from gpytorch_sde.algebra.polynomials import factors_from_roots, roots_from_factors
from gpytorch_sde.compiled.carma import Candidates
from gpytorch_sde.fitting.options import Order


@dataclass(frozen=True, eq=False)
class Model:
    """A CARMA(p, q) process plus white noise.

    Attributes:
        order: (p, q).
        parameters: The variance and the factors of both polynomials, as `Atom` lays them out, shape
            [1 + p + q]. At order 0 the variance is zero.
        noise: The variance of the white noise, beyond the error bars.
        log_likelihood: At the best mean; minus infinity for a start that has not been evaluated.
        converged: Whether the optimiser stopped by its tolerance.
    """

    order: Order
    parameters: np.ndarray
    noise: float
    log_likelihood: float = -inf
    converged: bool = True

    @classmethod
    def from_roots(cls, ar: np.ndarray, ma: np.ndarray, variance: float, noise: float) -> "Model":
        """Build a model from all zeros of both polynomials, conjugates included."""
        parameters = np.concatenate([[variance], factors_from_roots(ar), factors_from_roots(ma)])
        return cls((len(ar), len(ma)), parameters, noise)

    @property
    def variance(self) -> float:
        """The variance of the process."""
        return float(self.parameters[0])

    @cached_property
    def ar_roots(self) -> np.ndarray:
        """The zeros of the AR polynomial, shape [p]."""
        return roots_from_factors(self.parameters[1 : 1 + self.order[0]])

    @cached_property
    def ma_roots(self) -> np.ndarray:
        """The zeros of the MA polynomial, shape [q]."""
        return roots_from_factors(self.parameters[1 + self.order[0] :])

    def rescaled(self, time_unit: float, value_unit: float, count: int) -> "Model":
        """Return the model of ``count`` points whose times and values are multiplied by these units."""
        p, q = self.order
        parameters = self.parameters.copy()
        parameters[0] *= value_unit**2
        parameters[1 : 1 + (p + 1) // 2] /= time_unit
        if q:
            parameters[1 + p : 1 + p + (q + 1) // 2] /= time_unit
        log_likelihood = self.log_likelihood - count * log(value_unit)
        return Model(self.order, parameters, self.noise * value_unit**2, log_likelihood, self.converged)


def contains(outer: Order, inner: Order) -> bool:
    """Tell whether models of order ``inner`` are among those of order ``outer``, or limits of them."""
    return inner[0] <= outer[0] and inner[1] <= outer[1]


def as_candidates(models: Sequence[Model]) -> Candidates:
    """Stack models for the engine."""
    parameters = np.ones((len(models), max(len(model.parameters) for model in models)))
    for row, model in zip(parameters, models, strict=True):
        row[: len(model.parameters)] = model.parameters
    orders = np.array([model.order for model in models], dtype=np.int64)
    return Candidates(orders, parameters, np.array([model.noise for model in models]))


def model_at(orders: np.ndarray, parameters: np.ndarray, noise: np.ndarray, row: int) -> Model:
    """Take one row of stacked models."""
    p, q = orders[row].tolist()
    return Model((p, q), parameters[row, : 1 + p + q].copy() if p else np.zeros(1), float(noise[row]))
