"""A weighted set of CARMA models, and averages over it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpytorch_sde.algebra.polynomials import roots_from_factors
from gpytorch_sde.compiled.carma import Candidates, autocovariance, spectrum
from gpytorch_sde.errors import InputError

# Models times frequencies held at once.
_CHUNK = 1 << 21


@dataclass(frozen=True, eq=False)
class Ensemble:
    """B weighted CARMA models of any orders: draws from a posterior.

    Attributes:
        orders: (p, q) of each model, shape [B, 2].
        parameters: Shape [B, K]; the first 1 + p + q of a row are in the layout of `Atom`.
        noise: The variance of each model's white noise, shape [B].
        weights: Shape [B]; only their ratios matter.
    """

    orders: np.ndarray
    parameters: np.ndarray
    noise: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        for name, kind in (("orders", np.int64), ("parameters", float), ("noise", float), ("weights", float)):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), dtype=kind))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def probabilities(self) -> np.ndarray:
        """The weights, scaled to sum to one."""
        return self.weights / self.weights.sum()

    @property
    def variance(self) -> np.ndarray:
        """The variance of each model's process, without its white noise; shape [B]."""
        return np.where(self.orders[:, 0] > 0, self.parameters[:, :1].sum(axis=1), 0.0)

    def rescaled(self, time_unit: float, value_unit: float) -> "Ensemble":
        """Return the same models for times multiplied by ``time_unit`` and values by ``value_unit``."""
        p, q = self.orders[:, :1], self.orders[:, 1:]
        k = np.arange(self.parameters.shape[1]) - 1
        is_frequency = (k < (p + 1) // 2) | ((k >= p) & (k < p + (q + 1) // 2))
        factor = np.where(k < 0, value_unit**2, np.where(is_frequency, 1 / time_unit, 1.0))
        return Ensemble(self.orders, self.parameters * factor, self.noise * value_unit**2, self.weights)

    def psd(self, f: ArrayLike) -> np.ndarray:
        """Return the mean one-sided PSD, without white noise, at ``f`` cycles per unit of time."""
        return self._reduce(spectrum, "frequencies", f, lambda values: self.probabilities @ values)

    def psd_interval(self, f: ArrayLike, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the central interval of the PSD at each frequency."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.9; got {level}.")
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = self._reduce(spectrum, "frequencies", f, lambda x: quantiles(x, self.weights, tails))
        return lower, upper

    def autocovariance(self, lags: ArrayLike, noise: bool = False) -> np.ndarray:
        """Return the mean autocovariance; with ``noise``, the mean white variance is added at lag 0."""
        lags = np.abs(np.asarray(lags, dtype=float))
        mean = self._reduce(autocovariance, "lags", lags, lambda values: self.probabilities @ values)
        return mean + (lags == 0) * (self.probabilities @ self.noise) if noise else mean

    def order_probabilities(self) -> dict[tuple[int, int], float]:
        """Return the total weight of each order (p, q) that occurs."""
        return {(p, q): float(self.probabilities[rows].sum()) for p, q, rows in self._groups()}

    def ar_roots(self) -> np.ndarray:
        """Return the AR roots in radians per unit of time: complex, shape [B, max p], padded with NaN."""
        return self._roots(moving_average=False)

    def ma_roots(self) -> np.ndarray:
        """Return the MA roots, as `ar_roots` does."""
        return self._roots(moving_average=True)

    def _groups(self) -> Iterator[tuple[int, int, np.ndarray]]:
        for p, q in np.unique(self.orders, axis=0).tolist():
            yield p, q, np.flatnonzero((self.orders == (p, q)).all(axis=1))

    def _roots(self, moving_average: bool) -> np.ndarray:
        roots = np.full((len(self), self.orders[:, int(moving_average)].max()), np.nan, dtype=complex)
        for p, q, rows in self._groups():
            first, degree = (1 + p, q) if moving_average else (1, p)
            if degree:
                roots[rows, :degree] = roots_from_factors(self.parameters[rows, first : first + degree])
        return roots

    def _reduce(self, evaluate: Callable, name: str, points: ArrayLike, reduce: Callable) -> np.ndarray:
        """Evaluate every model at ``points``, a chunk at a time, and reduce over the models."""
        points = np.asarray(points, dtype=float)
        if not np.isfinite(points).all():
            raise InputError(f"The {name} must be finite.")
        models = Candidates(self.orders, self.parameters, self.noise)
        chunks = np.array_split(np.abs(points).ravel(), 1 + points.size * len(self) // _CHUNK)
        reduced = np.concatenate([reduce(evaluate(models, chunk)) for chunk in chunks], axis=-1)
        return reduced.reshape(reduced.shape[:-1] + points.shape)


def quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """Return weighted quantiles over the first axis of ``values``, stacked along a new first axis."""
    if np.ptp(weights) == 0:
        return np.quantile(values, levels, axis=0)
    order = np.argsort(values, axis=0)
    below = np.cumsum(weights[order], axis=0)
    ranks = np.stack([(below < level * below[-1]).sum(axis=0) for level in levels])
    return np.take_along_axis(values, np.take_along_axis(order, ranks, axis=0), axis=0)
