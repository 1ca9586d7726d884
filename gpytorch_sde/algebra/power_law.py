"""Power laws that bend, and the ones nearest to given spectra.

With slopes s_0..s_K and bends f_1..f_K, the PSD is proportional to ``f^s_0`` and, for each bend that steepens
it by ``d = s_(k-1) - s_k``, to ``1 / (1 + (f / f_k)^d)``. A bend that flattens it multiplies instead.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import expit

from gpytorch_sde.errors import InputError

MAX_BENDS, MAX_DECADES = 3, 20
SLOPE_SPREAD = 1 / math.sqrt(3)
"""How far a slope is from a CARMA model's where data cannot tell: those are even, so anywhere within 1."""

_PLACES = 6
_TRIAL_STEPS, _MOST_STEPS, _SETTLED = 6, 60, 1e-6
# The pull of neighbouring slopes towards each other. It only decides what a spectrum leaves open.
_RIDGE = 1e-7
# The least and the most that the floor can be, over the noise.
_FLOORS = (0.01, 2.0)
_SUM, _PSD, _NOISE = range(3)


@dataclass(frozen=True, eq=False)
class PowerLaws:
    """B power laws with K bends each, in the logarithms x of the frequency and y of the PSD.

    Attributes:
        level: The value of y at x = 0, shape [B].
        slopes: From low to high frequencies, shape [B, K + 1].
        bends: Rising values of x, shape [B, K].
        misfit: The root mean square of what each leaves of y, where that stands above the noise; shape [B].
        loss: About how much log-likelihood that costs, shape [B].
        resolution: How well the record alone tells the slopes, the bends and the level: their standard
            deviations by Whittle's likelihood, for the typical spectrum. Shape [2 K + 2].
    """

    level: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    misfit: np.ndarray
    loss: np.ndarray
    resolution: np.ndarray


def as_bend_count(bends: Any) -> int:
    """Return a number of bends, or raise an `InputError`."""
    if isinstance(bends, bool) or not isinstance(bends, Integral) or not 0 <= int(bends) <= MAX_BENDS:
        raise InputError(f"bends is the number of bends, from 0 to {MAX_BENDS}; got {bends!r}.")
    return int(bends)


def log_shape(x: Any, slopes: Any, bends: Any, xp: Any = np) -> Any:
    """Return y [..., M] at x [M], up to a constant, in NumPy or with ``xp=torch``.

    A bend adds ``d u / 2 + sign(d) log cosh(d u / 2)`` at ``u = x - bend``, which is smooth through d = 0.
    """
    change = (slopes[..., 1:] - slopes[..., :-1])[..., None]
    half = change * (x - bends[..., None]) / 2
    log_cosh = abs(half) + xp.log1p(xp.exp(-2 * abs(half))) - math.log(2)
    return slopes[..., :1] * x + (half + xp.sign(change) * log_cosh).sum(-2)


def nearest_power_laws(
    x: np.ndarray, psd: np.ndarray, noise: np.ndarray, counts: np.ndarray, limits: np.ndarray
) -> PowerLaws:
    """Fit a power law on a floor to each of B spectra with its noise, by least squares in the logarithm.

    Data show only the sum of the two, and a model may have taken the tail of a power law for noise. So the
    floor is a multiple of the noise that is fitted too.

    Args:
        x: Rising, shape [M]. Bends stay within its range.
        psd: Positive, shape [B, M].
        noise: The spectrum of the noise beside each, shape [B, M].
        counts: How many Fourier frequencies each point stands for, shape [M].
        limits: The lowest and the highest value of each slope, shape [K + 1, 2].
    """
    problem, bends = _Problem(x, counts, limits), len(limits) - 1
    spectra = np.log(np.maximum([psd + noise, psd, noise], 1e-300)).swapaxes(0, 1)
    places = np.array(list(combinations(np.linspace(x[0], x[-1], 2 * _PLACES + 1)[1::2], bends)))
    slopes = np.linspace(-0.5, -2.5, bends + 1).clip(*limits.T)
    starts = np.hstack([np.tile(slopes, (len(places), 1)), places, np.ones((len(places), 2))])
    # The typical spectrum tries every start in full, and each spectrum a few steps from the best of those.
    typical = np.tile(np.median(spectra, axis=0), (len(starts), 1, 1))
    ends, costs = problem.descend(problem.levelled(starts, typical), typical, _MOST_STEPS)
    starts = np.vstack([ends[costs.argmin()], starts[np.unique([0, len(starts) // 2, len(starts) - 1])]])
    copies = np.tile(spectra, (len(starts), 1, 1))
    tried, costs = problem.descend(
        problem.levelled(starts.repeat(len(psd), axis=0), copies), copies, _TRIAL_STEPS
    )
    best = costs.reshape(len(starts), -1).argmin(axis=0) * len(psd) + np.arange(len(psd))
    points, _ = problem.descend(tried[best], spectra, _MOST_STEPS)
    slopes, places, level, _ = problem.split(points)
    squares = problem.errors(points, spectra) ** 2 @ counts
    misfit = np.sqrt(squares / (_visible(spectra) @ counts + 1e-6))
    resolution = np.median(problem.deviations(points, spectra, counts), axis=0)[:-1]
    return PowerLaws(level[:, 0], slopes, places, misfit, squares / 2, resolution)


def _visible(spectra: np.ndarray) -> np.ndarray:
    """Return what a Fourier frequency tells of the log of the PSD: 1 without noise. Shape [B, M]."""
    return np.exp(np.maximum(2 * (spectra[:, _PSD] - spectra[:, _SUM]), -600))


class _Problem:
    """Least squares in points [B, 2 K + 3]: the slopes, the bends, y at x = 0, and the floor."""

    def __init__(self, x: np.ndarray, counts: np.ndarray, limits: np.ndarray) -> None:
        bends = len(limits) - 1
        self.x, self.weights, self.bends = x, counts / counts.sum(), bends
        self.lower, self.upper = np.array([*limits, *[(x[0], x[-1])] * bends, (-np.inf, np.inf), _FLOORS]).T
        changes = np.diff(np.eye(2 * bends + 3)[: bends + 1], axis=0)
        self.ridge = _RIDGE * changes.T @ changes

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """Return views of the four parts of the points."""
        return np.split(points, [self.bends + 1, -2, -1], axis=1)

    def levelled(self, points: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """Return the points with the levels that suit the spectra where those stand above their noise."""
        points, weights = points.copy(), self.weights * _visible(spectra)
        points[:, -2] += np.average(spectra[:, _PSD] - self._laws(points), axis=1, weights=weights)
        return points

    def errors(self, points: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """Return what the power laws and their floors leave of the logarithms, shape [B, M]."""
        return spectra[:, _SUM] - np.logaddexp(
            self._laws(points), spectra[:, _NOISE] + np.log(points[:, -1:])
        )

    def descend(self, points: np.ndarray, spectra: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Take Levenberg-Marquardt steps within the limits, and return the points and their costs."""
        points, errors = points.copy(), self.errors(points, spectra)
        costs, damping, rows = self._cost(points, errors), np.full(len(points), 1e-3), np.arange(len(points))
        for _ in range(steps):
            step = self._step(points[rows], spectra[rows], errors[rows], damping[rows])
            trials = (points[rows] + step).clip(self.lower, self.upper)
            self.split(trials)[1].sort(axis=1)
            left = self.errors(trials, spectra[rows])
            gain = costs[rows] - self._cost(trials, left)
            better = rows[gain > 0]
            points[better], errors[better] = trials[gain > 0], left[gain > 0]
            costs[better] -= gain[gain > 0]
            damping[rows] *= np.where(gain > 0, 0.2, 8.0)
            if not len(rows := rows[np.abs(gain) > _SETTLED * costs[rows] + 1e-14]):
                break
        return points, costs

    def deviations(self, points: np.ndarray, spectra: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the standard deviations of the points by Fisher's information. A weak prior bounds them."""
        spreads = np.where(np.arange(points.shape[1]) <= self.bends, SLOPE_SPREAD, 1.0) * (
            self.lower < self.upper
        )
        jacobian = self._jacobian(points, spectra, self.errors(points, spectra)) * spreads[:, None]
        covariance = np.linalg.inv(jacobian * counts @ jacobian.swapaxes(1, 2) + np.eye(len(spreads)))
        return spreads * np.sqrt(covariance.diagonal(axis1=1, axis2=2))

    def _laws(self, points: np.ndarray) -> np.ndarray:
        slopes, places, level, _ = self.split(points)
        y = log_shape(np.append(0.0, self.x), slopes, places)
        return level + y[:, 1:] - y[:, :1]

    def _jacobian(self, points: np.ndarray, spectra: np.ndarray, errors: np.ndarray) -> np.ndarray:
        (slopes, places, _, floor), x = self.split(points), np.append(0.0, self.x)
        change, u = np.diff(slopes)[..., None], x - places[..., None]
        passed = expit(np.abs(change) * u)
        ramps = np.concatenate([np.tile(x, (len(points), 1, 1)), u * passed], axis=1)
        shape = np.hstack([-np.diff(ramps, axis=1, append=0.0), -change * passed])
        sunk = np.exp(spectra[:, _NOISE] + np.log(floor) - spectra[:, _SUM] + errors)[:, None]
        return np.hstack([(shape[..., 1:] - shape[..., :1]) * (1 - sunk), 1 - sunk, sunk / floor[..., None]])

    def _step(
        self, points: np.ndarray, spectra: np.ndarray, errors: np.ndarray, damping: np.ndarray
    ) -> np.ndarray:
        jacobian = self._jacobian(points, spectra, errors)
        weighted = jacobian * self.weights
        pull = (weighted @ errors[..., None])[..., 0] - points @ self.ridge
        free = np.where(pull > 0, points < self.upper, points > self.lower)
        curvature = (weighted @ jacobian.swapaxes(1, 2) + self.ridge) * free[:, None] * free[..., None]
        curvature += (damping[:, None, None] + 1e-12) * np.eye(points.shape[1])
        return np.linalg.solve(curvature, (pull * free)[..., None])[..., 0]

    def _cost(self, points: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return errors**2 @ self.weights + (points @ self.ridge * points).sum(axis=1)
