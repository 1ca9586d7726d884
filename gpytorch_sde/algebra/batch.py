"""CARMA models as plain numbers. Only this file knows where a number stands in a vector of parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import inf, log
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gpytorch_sde.algebra.polynomials import factors_from_roots, roots_from_factors

Order = tuple[int, int]

VARIANCE = 0
"""The place of the variance at every order."""


@dataclass(frozen=True)
class Slots:
    """The places of the numbers of one order, in the layout of `Atom`.

    Attributes:
        size: How many there are: 1 + p + q.
        factors: All but the variance.
        ar: The AR factors.
        ar_omega: Their natural frequencies, the linear factor's last.
        pair_omega: Those of the quadratics alone.
        ar_zeta: The damping ratios of the quadratics.
        ma: The MA factors.
        ma_omega: Their natural frequencies.
        ma_zeta: Their damping ratios.
    """

    size: int
    factors: slice
    ar: slice
    ar_omega: slice
    pair_omega: slice
    ar_zeta: slice
    ma: slice
    ma_omega: slice
    ma_zeta: slice

    def filled(self, variance: Any, omega: Any, zeta: Any) -> list[Any]:
        """Return a list with the given entry at each place of that kind."""
        entries = [variance] + [omega] * (self.size - 1)
        for places in (self.ar_zeta, self.ma_zeta):
            entries[places] = [zeta] * (places.stop - places.start)
        return entries


@cache
def slots(order: Order) -> Slots:
    """Return the places of the numbers of a CARMA(p, q) model."""
    p, q = order
    ar_zeta, ma, ma_zeta, end = 1 + (p + 1) // 2, 1 + p, 1 + p + (q + 1) // 2, 1 + p + q
    return Slots(
        size=end,
        factors=slice(1, end),
        ar=slice(1, ma),
        ar_omega=slice(1, ar_zeta),
        pair_omega=slice(1, 1 + p // 2),
        ar_zeta=slice(ar_zeta, ma),
        ma=slice(ma, end),
        ma_omega=slice(ma, ma_zeta),
        ma_zeta=slice(ma_zeta, end),
    )


def contains(outer: Order, inner: Order) -> bool:
    """Tell whether models of order ``inner`` are among those of order ``outer``, or limits of them."""
    return inner[0] <= outer[0] and inner[1] <= outer[1]


class _FormerNoise:
    """Keeps the public name of the white variance, under which 0.2.0 also pickled it."""

    white_variance: Any

    @property
    def noise(self) -> Any:
        """The variance of the white noise."""
        return self.white_variance

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"white_variance" if key == "noise" else key: x for key, x in state.items()})


@dataclass(frozen=True, eq=False)
class Model(_FormerNoise):
    """A CARMA(p, q) process plus white noise: one row of a `ModelBatch`, with how well it fits.

    Attributes:
        order: (p, q).
        parameters: Shape [1 + p + q]; see `Slots`. At order 0 the variance is zero.
        white_variance: That of the white noise, beyond the error bars.
        log_likelihood: At the best mean; minus infinity for a start that has not been evaluated.
        converged: Whether the optimiser stopped by its tolerance.
    """

    order: Order
    parameters: np.ndarray
    white_variance: float
    log_likelihood: float = -inf
    converged: bool = True

    @classmethod
    def from_factors(cls, ar: np.ndarray, ma: np.ndarray, variance: float, white_variance: float) -> Self:
        """Build a model from the factors of both polynomials."""
        return cls((len(ar), len(ma)), np.concatenate([[variance], ar, ma]), white_variance)

    @classmethod
    def from_roots(cls, ar: ArrayLike, ma: ArrayLike, variance: float, white_variance: float) -> Self:
        """Build a model from all zeros of both polynomials, conjugates included."""
        return cls.from_factors(factors_from_roots(ar), factors_from_roots(ma), variance, white_variance)

    @property
    def variance(self) -> float:
        """The variance of the process."""
        return float(self.parameters[VARIANCE])

    @property
    def process_parameters(self) -> np.ndarray:
        """The parameters as a `Process` takes them: at order 0, none."""
        return self.parameters if self.order[0] else self.parameters[:0]

    @property
    def ar_omega(self) -> np.ndarray:
        """The natural frequencies of the AR factors, the linear factor's last."""
        return self.parameters[slots(self.order).ar_omega]

    @property
    def ar_zeta(self) -> np.ndarray:
        """The damping ratios of the AR quadratics."""
        return self.parameters[slots(self.order).ar_zeta]

    @cached_property
    def ar_roots(self) -> np.ndarray:
        """The zeros of the AR polynomial, shape [p]."""
        return roots_from_factors(self.parameters[slots(self.order).ar])

    @cached_property
    def ma_roots(self) -> np.ndarray:
        """The zeros of the MA polynomial, shape [q]."""
        return roots_from_factors(self.parameters[slots(self.order).ma])

    @property
    def batch(self) -> "ModelBatch":
        """This model alone, as a batch."""
        return ModelBatch(np.array([self.order]), self.parameters[None], np.array([self.white_variance]))

    def scaled(self, factor: float) -> "Model":
        """Return the model with both variances multiplied by a factor, and no likelihood."""
        parameters = _in_units(self.parameters, self.order, 1.0, factor)
        return Model(self.order, parameters, self.white_variance * factor)

    def rescaled(self, time_unit: float, value_unit: float, count: int) -> "Model":
        """Return the model of ``count`` points whose times and values are multiplied by these units."""
        parameters = _in_units(self.parameters, self.order, time_unit, value_unit**2)
        log_likelihood = self.log_likelihood - count * log(value_unit)
        return Model(
            self.order, parameters, self.white_variance * value_unit**2, log_likelihood, self.converged
        )


@dataclass(frozen=True, eq=False)
class ModelBatch(_FormerNoise):
    """B models of any orders. Neighbours share vector lanes, so rows sorted by p are fastest.

    Attributes:
        orders: (p, q) of each, shape [B, 2]; p may be 0.
        parameters: Shape [B, K]; a row starts with the `Slots` of its order, and the rest is ignored.
        white_variance: That of each model's white noise, beyond the error bars; shape [B].
    """

    orders: np.ndarray
    parameters: np.ndarray
    white_variance: np.ndarray

    @staticmethod
    def of(models: Sequence[Model]) -> "ModelBatch":
        """Stack models."""
        parameters = np.ones((len(models), max(len(model.parameters) for model in models)))
        for row, model in zip(parameters, models, strict=True):
            row[: len(model.parameters)] = model.parameters
        orders = np.array([model.order for model in models], dtype=np.int64)
        return ModelBatch(orders, parameters, np.array([model.white_variance for model in models]))

    @staticmethod
    def from_factors(
        orders: np.ndarray, factors: np.ndarray, variance: np.ndarray, white_variance: np.ndarray
    ) -> "ModelBatch":
        """Build models from their AR and MA factors side by side, shape [B, K - 1]."""
        return ModelBatch(orders, np.column_stack([variance, factors]), white_variance)

    @staticmethod
    def from_logs(order: Order, x: np.ndarray) -> "ModelBatch":
        """Build models of one order from the logarithms of their parameters and, last, of the noise."""
        values = np.exp(x)
        return ModelBatch(np.tile(order, (len(x), 1)), values[:, :-1].copy(), values[:, -1].copy())

    def __len__(self) -> int:
        return len(self.orders)

    @property
    def variance(self) -> np.ndarray:
        """The variance of each process, without its white noise; shape [B]."""
        return np.where(self.orders[:, 0] > 0, self.parameters[:, VARIANCE], 0.0)

    @property
    def ar_orders(self) -> np.ndarray:
        """The AR order of each model's whole sum of terms, shape [B]."""
        return self.orders[:, 0]

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the orders [B, A, 2] of the terms of each model's sum, and their numbers end to end."""
        return np.asarray(self.orders).reshape(-1, 1, 2), self.parameters

    def factors(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the AR and the MA factors of one model."""
        at = slots(tuple(self.orders[row].tolist()))
        return self.parameters[row, at.ar], self.parameters[row, at.ma]

    def model(self, row: int) -> Model:
        """Return a copy of one model."""
        p, q = self.orders[row].tolist()
        parameters = self.parameters[row, : slots((p, q)).size].copy() if p else np.zeros(1)
        return Model((p, q), parameters, float(self.white_variance[row]))

    def take(self, rows: np.ndarray) -> "ModelBatch":
        """Return copies of the models with these indices."""
        return ModelBatch(self.orders[rows], self.parameters[rows], self.white_variance[rows])

    def logs(self, relative: bool = False) -> np.ndarray:
        """Invert `from_logs` for models of one order; ``relative`` divides both variances by the first."""
        values = np.column_stack([self.parameters, self.white_variance])
        if not self.orders[0, 0]:
            values[:, VARIANCE] = 1.0
        if relative:
            values[:, -1] /= values[:, VARIANCE]
            values[:, VARIANCE] = 1.0
        return np.log(np.maximum(values, 1e-300))

    def rescaled(self, time_unit: float, value_unit: float) -> Self:
        """Return the same models for times multiplied by ``time_unit`` and values by ``value_unit``."""
        parameters = self.parameters.copy()
        for order, rows in self.by_order().items():
            parameters[rows] = _in_units(parameters[rows], order, time_unit, value_unit**2)
        return replace(self, parameters=parameters, white_variance=self.white_variance * value_unit**2)

    def by_order(self) -> dict[Order, np.ndarray]:
        """Return the rows of each order that occurs."""
        base = int(self.orders.max(initial=0)) + 1
        codes = base * self.orders[:, 0] + self.orders[:, 1]
        return {divmod(code, base): np.flatnonzero(codes == code) for code in np.unique(codes).tolist()}

    def ar_roots(self) -> np.ndarray:
        """Return the AR roots in radians per unit of time: complex, shape [B, max p], padded with NaN."""
        return self._roots(moving_average=False)

    def ma_roots(self) -> np.ndarray:
        """Return the MA roots, as `ar_roots` does."""
        return self._roots(moving_average=True)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return omega and zeta of the AR quadratics, each of shape [B, max p // 2], padded with NaN."""
        omega, zeta = np.full((2, len(self), self.orders[:, 0].max() // 2), np.nan)
        for (p, q), rows in self.by_order().items():
            at, own = slots((p, q)), self.parameters[rows]
            omega[rows, : p // 2], zeta[rows, : p // 2] = own[:, at.pair_omega], own[:, at.ar_zeta]
        return omega, zeta

    def with_damping(self, rows: np.ndarray, pair: int, zeta: np.ndarray) -> Self:
        """Return the models with another damping ratio in one AR quadratic of some of them."""
        parameters = self.parameters.copy()
        first = [slots((p, q)).ar_zeta.start for p, q in self.orders[rows].tolist()]
        parameters[rows, np.array(first, np.int64) + pair] = zeta
        return replace(self, parameters=parameters)

    def with_variance(self, variance: np.ndarray) -> Self:
        """Return the models with other variances of the process."""
        parameters = self.parameters.copy()
        parameters[:, VARIANCE] = variance
        return replace(self, parameters=parameters)

    def are_positive(self) -> bool:
        """Tell whether the numbers in use are finite and positive; a white variance may be zero."""
        size = np.where(self.orders[:, 0] > 0, 1 + self.orders.sum(axis=1), 0)
        live = self.parameters[np.arange(self.parameters.shape[1]) < size[:, None]]
        return bool(((live > 0) & (live < inf)).all() and (self.white_variance >= 0).all())

    def _roots(self, moving_average: bool) -> np.ndarray:
        roots = np.full((len(self), self.orders[:, int(moving_average)].max()), np.nan, dtype=complex)
        for order, rows in self.by_order().items():
            factors = self.parameters[rows, slots(order).ma if moving_average else slots(order).ar]
            roots[rows, : factors.shape[1]] = roots_from_factors(factors)
        return roots


def _in_units(parameters: np.ndarray, order: Order, time_unit: float, variance_unit: float) -> np.ndarray:
    at, converted = slots(order), parameters.copy()
    converted[..., VARIANCE] *= variance_unit
    converted[..., at.ar_omega] /= time_unit
    converted[..., at.ma_omega] /= time_unit
    return converted
