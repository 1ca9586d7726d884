"""What peaks and time scales share: the roots of an ensemble, and how they are matched between models."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpytorch_sde.algebra.residues import residues
from gpytorch_sde.bayes.ensemble import Ensemble, quantiles
from gpytorch_sde.results.sensitivity import Sensitivity

MIN_PROBABILITY = 0.1
"""Features less probable than this are left out of the tables."""
# Averaging over many frequencies reveals a spectrum down to about this share of the white noise.
_VISIBLE = 0.25
# The most features that are tried as the centre of a group.
_CENTRES = 600


class Interval(NamedTuple):
    """A median, and the ends of the central 90%."""

    median: float
    lower: float
    upper: float

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Interval":
        """Summarise weighted draws."""
        return cls(*quantiles(values, weights, [0.5, 0.05, 0.95]).tolist())


def with_intervals(*names: str) -> list[str]:
    """Return the columns that hold an `Interval` of each name."""
    return [name + end for name in names for end in ("", "_lower", "_upper")]


@dataclass(frozen=True, eq=False)
class Roots:
    """The roots of B models, padded with NaN.

    Attributes:
        ensemble: The models.
        record: What the data can show.
        ar: Shape [B, P].
        ma: Shape [B, Q].
        at_zero: The one-sided PSD at frequency zero, shape [B].
        variance: What each AR root adds to the variance, with its conjugate if it has one; shape [B, P].
    """

    ensemble: Ensemble
    record: Sensitivity
    ar: np.ndarray
    ma: np.ndarray
    at_zero: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble, record: Sensitivity) -> "Roots":
        """Split each model into partial fractions."""
        ar, ma = ensemble.ar_roots(), ensemble.ma_roots()
        # Partial fractions need distinct roots. Those of a narrow line are, and must stay where they are.
        apart = ar + ar.real * 1e-4 * np.arange(ar.shape[1]) * (np.abs(ar.imag) < -30 * ar.real)
        parts = residues(apart, ma).real
        with np.errstate(invalid="ignore", divide="ignore"):
            gain = ensemble.variance / np.abs(parts.sum(axis=1))
            return cls(
                ensemble, record, ar, ma, 2 * gain, parts * gain[:, None] * np.where(ar.imag != 0, 2, 1)
            )

    def share(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the share of some roots in the variance of the process and its white noise."""
        total = self.ensemble.variance + self.ensemble.white_variance
        return np.clip(self.variance[rows, columns] / total[rows], 0, 1)

    def spectrum(self, rows: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """Return the PSD of the models ``rows`` [R], each at its own ``omega`` [R, M]."""
        psd = np.ones(omega.shape) * self.at_zero[rows, None]
        # A zero and a pole at a time, so that a high order stays in range.
        for place in range(max(self.ar.shape[1], self.ma.shape[1])):
            psd *= _gain(self.ma, rows, place, omega) / _gain(self.ar, rows, place, omega)
        return psd

    def floor(self, rows: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """Return the level under which noise hides `spectrum`."""
        return _VISIBLE * self.record.noise_psd(omega / (2 * np.pi), self.ensemble.white_variance[rows, None])


def _gain(roots: np.ndarray, rows: np.ndarray, place: int, omega: np.ndarray) -> np.ndarray | float:
    """Return ``|1 - i omega / root|^2`` for one column of roots; 1 for padding."""
    if place >= roots.shape[1]:
        return 1.0
    root = roots[rows, place, None]
    return np.where(np.isnan(root), 1.0, (root.real**2 + (root.imag - omega) ** 2) / np.abs(root) ** 2)


def groups(
    place: np.ndarray, width: np.ndarray, reach: float, rows: np.ndarray, weights: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """Gather features of different models; return each group's indices and weight, the heaviest first."""
    groups = [(g, min(float(weights[g].sum()), 1.0)) for g in _gather(place, width, reach, rows, weights)]
    return sorted((g for g in groups if g[1] >= MIN_PROBABILITY), key=lambda g: -round(g[1], 9))


def _gather(
    place: np.ndarray, width: np.ndarray, reach: float, rows: np.ndarray, weights: np.ndarray
) -> Iterator[np.ndarray]:
    """Find the densest spot, take from each model its nearest feature within ``reach`` widths; repeat."""
    centres = np.argsort(place)[:: 1 + len(place) // _CENTRES]
    distance = np.abs(place[centres, None] - place) / np.minimum(width[centres, None], width)
    overlap = np.maximum(1 - distance**2, 0)
    free = np.ones(len(place), dtype=bool)
    while free[centres].any():
        density = np.where(free[centres], overlap @ (weights * free), 0)
        if density.max() < MIN_PROBABILITY / 4:
            return
        core = free & (overlap[density.argmax()] > 0)
        offset = np.abs(place - np.median(place[core]))
        near = np.flatnonzero(core | (free & (offset < reach * np.sqrt(width * np.median(width[core])))))
        near = near[np.argsort(offset[near])]
        group = near[np.unique(rows[near], return_index=True)[1]]
        free[group] = False
        yield group
