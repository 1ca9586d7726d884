"""A weighted set of CARMA models, and averages over it."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.compiled.carma import autocovariance, spectrum
from gpytorch_sde.errors import InputError

# Models times frequencies held at once.
_CHUNK = 1 << 21


@dataclass(frozen=True, eq=False)
class Ensemble(ModelBatch):
    """B weighted CARMA models of any orders: draws from a posterior.

    Attributes:
        weights: Shape [B]; only their ratios matter.
    """

    weights: np.ndarray

    def __post_init__(self) -> None:
        for name, values in list(vars(self).items()):
            object.__setattr__(
                self, name, np.ascontiguousarray(values, np.int64 if name == "orders" else float)
            )

    @classmethod
    def equally_weighted(cls, models: ModelBatch) -> "Ensemble":
        """Give each of the models the weight 1."""
        return cls(models.orders, models.parameters, models.white_variance, np.ones(len(models)))

    @property
    def probabilities(self) -> np.ndarray:
        """The weights, scaled to sum to one."""
        return self.weights / self.weights.sum()

    def psd(self, f: ArrayLike) -> np.ndarray:
        """Return the mean one-sided PSD, without white noise, at ``f`` cycles per unit of time."""
        return self._reduce(spectrum, "frequencies", f, self._mean)

    def psd_interval(self, f: ArrayLike, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the central interval of the PSD at each frequency."""
        tails = central(level)
        lower, upper = self._reduce(spectrum, "frequencies", f, lambda x: quantiles(x, self.weights, tails))
        return lower, upper

    def autocovariance(self, lags: ArrayLike, noise: bool = False) -> np.ndarray:
        """Return the mean autocovariance; with ``noise``, the mean white variance is added at lag 0."""
        lags = np.abs(np.asarray(lags, dtype=float))
        mean = self._reduce(autocovariance, "lags", lags, self._mean)
        return mean + (lags == 0) * (self.probabilities @ self.white_variance) if noise else mean

    def order_probabilities(self) -> dict[tuple[int, int], float]:
        """Return the total weight of each order (p, q) that occurs."""
        return {order: float(self.probabilities[rows].sum()) for order, rows in self.by_order().items()}

    def _mean(self, values: np.ndarray) -> np.ndarray:
        # The rounding of a matrix product depends on the number of cores.
        return np.einsum("b,bm->m", self.probabilities, values)

    def _reduce(self, evaluate: Callable, name: str, points: ArrayLike, reduce: Callable) -> np.ndarray:
        """Evaluate every model at ``points``, a chunk at a time, and reduce over the models."""
        points = np.asarray(points, dtype=float)
        if not np.isfinite(points).all():
            raise InputError(f"The {name} must be finite.")
        chunks = np.array_split(np.abs(points).ravel(), 1 + points.size * len(self) // _CHUNK)
        reduced = np.concatenate([reduce(evaluate(self, chunk)) for chunk in chunks], axis=-1)
        return reduced.reshape(reduced.shape[:-1] + points.shape)


def central(level: float) -> list[float]:
    """Return the probabilities below the two ends of a central interval."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.9; got {level}.")
    return [(1 - level) / 2, (1 + level) / 2]


def quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """Return weighted quantiles over the first axis of ``values``, stacked along a new first axis."""
    if np.ptp(weights) == 0:
        return np.quantile(values, levels, axis=0)
    order = np.argsort(values, axis=0)
    below = np.cumsum(weights[order], axis=0)
    ranks = np.stack([(below < level * below[-1]).sum(axis=0) for level in levels])
    return np.take_along_axis(values, np.take_along_axis(order, ranks, axis=0), axis=0)
