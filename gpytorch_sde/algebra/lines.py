"""CARMA models with oscillators added to them, and the same sums as single CARMA models."""

from dataclasses import dataclass

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.algebra.polynomials import factors_from_roots, roots_from_factors
from gpytorch_sde.algebra.residues import residues

_SWEEPS, _SETTLED = 200, 1e-14
# A root of the numerator whose imaginary part is this small a share of it is real.
_REAL = 1e-7


@dataclass(frozen=True, eq=False)
class LinedBatch(ModelBatch):
    """Models, to each of which independent CARMA(2, 0) processes are added.

    The engine filters the sum. Only `ar_orders` and `terms` describe it: all else that this class inherits
    describes the background, without the lines.

    Attributes:
        lines: The variance, omega and zeta of each, shape [B, L, 3]. A row's unused lines have a variance of
            zero, and come last.
    """

    lines: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """The number of lines of each model, shape [B]."""
        return np.count_nonzero(self.lines[..., 0], axis=1)

    @property
    def ar_orders(self) -> np.ndarray:
        """The AR order of each whole sum, shape [B]."""
        return self.orders[:, 0] + 2 * self.counts

    def take(self, rows: np.ndarray) -> "LinedBatch":
        """Return copies of the models with these indices."""
        return LinedBatch(**vars(super().take(rows)), lines=self.lines[rows])

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms with the lines first, since the backgrounds differ in length."""
        counts, size = self.counts, self.parameters.shape[1]
        most = counts.max(initial=0)
        orders = np.zeros((len(self), most + 1, 2), np.int64)
        orders[:, :-1, 0], orders[:, -1] = 2 * (np.arange(most) < counts[:, None]), self.orders
        numbers = np.hstack([self.lines[:, :most].reshape(len(self), 3 * most), self.parameters])
        np.put_along_axis(numbers, 3 * counts[:, None] + np.arange(size), self.parameters, axis=1)
        return orders, numbers


def as_carma(models: ModelBatch) -> ModelBatch:
    """Return each sum as one CARMA model, which has all the AR factors and MA roots of its own."""
    if not isinstance(models, LinedBatch):
        return models
    merged, counts = [models.model(row) for row in range(len(models))], models.counts
    for p, q, count in np.unique(np.column_stack([models.orders, counts])[counts > 0], axis=0).tolist():
        rows = np.flatnonzero((models.orders == (p, q)).all(axis=1) & (counts == count))
        lines = models.lines[rows, :count]
        for row, own, zeros in zip(rows.tolist(), lines, _ma_roots(models.take(rows), lines), strict=True):
            (variance, omega, zeta), ar = own.T, models.factors(row)[0]
            factors = np.r_[omega, ar[: (p + 1) // 2], zeta, ar[(p + 1) // 2 :]]
            total = merged[row].variance + variance.sum()
            merged[row] = Model.from_factors(
                factors, factors_from_roots(zeros), total, merged[row].white_variance
            )
    return ModelBatch.of(merged)


def _ma_roots(backgrounds: ModelBatch, lines: np.ndarray) -> list[np.ndarray]:
    """Return the zeros of the sum of the spectra, for backgrounds of one order and lines [B, L, 3].

    In u = s^2 each spectrum is a ratio of polynomials. Aberth's iteration finds all zeros of their sum at
    once, and never multiplies the factors out, which would lose the widths of the lines.
    """
    ar, ma = backgrounds.ar_roots(), backgrounds.ma_roots()
    variance, omega, zeta = np.moveaxis(lines, -1, 0)
    own = roots_from_factors(lines[..., 1:]) ** 2
    weights, gain = 4 * variance * zeta * omega**3, backgrounds.variance
    gain = gain / residues(ar, ma).sum(axis=1).real if ar.size else gain
    poles, zeros, (p, q) = ar**2, ma**2, backgrounds.orders[0]
    all_poles = np.hstack([own.reshape(len(own), -1), poles])
    # A weak line has its zeros next to its poles. The nudge breaks the symmetry between conjugates.
    degree = all_poles.shape[1] - (1 if p - q == 1 else 2)
    u = all_poles[:, :degree] * (1 + 0.03 * np.exp(1j * (1 + np.arange(degree))))
    rows = np.arange(len(u) if degree else 0)
    for _ in range(_SWEEPS):
        if not rows.size:
            break
        x = u[rows, :, None]
        with np.errstate(all="ignore"):
            upper, lower = 1 / (x - own[rows, None, :, 0]), 1 / (x - own[rows, None, :, 1])
            parts = weights[rows, None] * upper * lower
            below, above = poles[rows, None] - x, zeros[rows, None] - x
            rest = (
                gain[rows, None]
                * (above / zeros[rows, None]).prod(axis=2)
                / (below / poles[rows, None]).prod(axis=2)
            )
            slope = rest * ((1 / below).sum(axis=2) - (1 / above).sum(axis=2)) - (
                parts * (upper + lower)
            ).sum(axis=2)
            logarithmic = (
                slope / (rest + parts.sum(axis=2)) + (upper + lower).sum(axis=2) - (1 / below).sum(axis=2)
            )
            others = np.where(np.eye(degree, dtype=bool), 0, 1 / (x - u[rows, None]))
            step = np.nan_to_num(1 / (logarithmic - others.sum(axis=2)), posinf=0.0, neginf=0.0)
        u[rows] -= step
        rows = rows[(np.abs(step) > _SETTLED * np.abs(u[rows])).any(axis=1)]
    return [_paired(-np.sqrt(row)) for row in u]


def _paired(roots: np.ndarray) -> np.ndarray:
    """Make roots that are conjugates to within rounding exactly so."""
    sine = roots.imag / np.abs(roots)
    pairs = min(np.count_nonzero(sine > _REAL), np.count_nonzero(sine < -_REAL))
    ranked = roots[np.argsort(-sine)]
    return np.r_[ranked[:pairs], ranked[:pairs].conj(), ranked[pairs : len(roots) - pairs].real]
