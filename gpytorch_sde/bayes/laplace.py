"""The uncertainty of one maximum-likelihood model, at its own order.

Draws start from a Laplace approximation. The likelihood of a high order has curved ridges, which a Gaussian
leaves, so Metropolis steps bring them back to the posterior of `FixedOrder`. With lags the chains go on, and
also jump between the modes, until those from different starts agree.
"""

from collections.abc import Sequence

import numpy as np

from gpytorch_sde.bayes.fixed_order import SPREAD, FixedOrder
from gpytorch_sde.bayes.lags import Scan, agree, lag_of, with_lag

_DRAWS = 512
_CORRECTIONS = 40
# Points times corrections: a long record needs few, because its likelihood is nearly Gaussian.
_CORRECTION_BUDGET = 50_000
_DIFFERENCE = 1e-4
# Over such a range of the logarithms, the likelihood of a long record is Gaussian.
_SMALL = 0.3
# With lags: the sweeps of a round, of which every other is kept; and the least and the most rounds.
_SWEEPS, _LEAST_ROUNDS, _MOST_ROUNDS = 8, 3, 10


def sample_near(problem: FixedOrder, rng: np.random.Generator) -> np.ndarray:
    """Return equally weighted points [S, D] around ``problem.start``, a maximum. Lags are held."""
    chains = _Chains(problem, _DRAWS, rng)
    count = len(problem.series)
    if chains.size and (count <= _CORRECTION_BUDGET or np.abs(chains.points - problem.start).max() >= _SMALL):
        chains.pull_in()
        stride = 2.0 / np.sqrt(chains.size)
        for _ in range(min(_CORRECTIONS, _CORRECTION_BUDGET // count)):
            stride *= np.exp(2 * (chains.step(chains.points + stride * chains.gaussian()) - 0.3))
    return problem.folded(chains.points)


def sample_with_lags(
    problem: FixedOrder, scans: Sequence[Scan], rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Return equally weighted points [S, D] over all lags, and whether the chains have converged.

    Half of the chains start near ``problem.start``, and half wherever the scans send them. They have
    converged when the lags of the two halves agree, and those of the last two rounds do too.
    """
    half = int(np.clip(128 * (1000 / len(problem.series)) ** 0.5, 48, 128))
    chains, at = _Chains(problem, 2 * half, rng), problem.at.lag
    chains.pull_in()
    for scan in scans:
        chains.step(chains.jumped(scan)[0], np.repeat([-np.inf, 1e100], half))
    strides = np.zeros(len(problem.start))
    strides[problem.free(at)] = problem.widths(problem.start, problem.free(at))
    rounds: list[np.ndarray] = []
    converged = False
    while not converged and len(rounds) < _MOST_ROUNDS:
        # At first only the chains near the maximum know the posterior's correlations.
        archive = problem.folded(chains.points[: None if len(rounds) > 1 else half])
        rounds.append(np.array([chains.sweep(archive, scans, strides[at]) for _ in range(_SWEEPS)])[1::2])
        if len(rounds) >= _LEAST_ROUNDS:
            lags = np.array(rounds[-2:])[..., at]
            converged = agree(lags[:, :, :half], lags[:, :, half:], half) and agree(lags[0], lags[1], half)
    return np.reshape(rounds[-2:], (-1, len(problem.start))), converged


class _Chains:
    """Metropolis chains side by side, which start from the Laplace approximation."""

    def __init__(self, problem: FixedOrder, count: int, rng: np.random.Generator) -> None:
        at = problem.at
        self.problem, self.count, self.rng = problem, count, rng
        self.smooth = problem.free(at.model, at.gain, at.noise)
        self.size = int(self.smooth.sum())
        self.factor = _covariance_factor(problem, self.smooth) if self.size else np.empty((0, 0))
        self.points = problem.start + self.gaussian()
        self.density = np.zeros(count)

    def gaussian(self) -> np.ndarray:
        """Draw offsets from the Laplace approximation."""
        offsets = np.zeros((self.count, len(self.smooth)))
        offsets[:, self.smooth] = self.rng.standard_normal((self.count, self.size)) @ self.factor.T
        return offsets

    def pull_in(self) -> None:
        """Move towards the maximum the draws that have left the ridge, as a Gaussian's would not."""
        problem, points = self.problem, self.points
        peak, density = problem.log_posterior(problem.start[None])[0], problem.log_posterior(points)
        for _ in range(12):
            # A Gaussian falls by a chi-square over 2.
            lost = ~(density > peak - 0.5 * self.size - 3 * np.sqrt(self.size) - 3)
            if not lost.any():
                break
            points[lost] = problem.start + 0.5 * (points[lost] - problem.start)
            density[lost] = problem.log_posterior(points[lost])
        points[~np.isfinite(density)] = problem.start
        self.density = np.where(np.isfinite(density), density, peak)

    def step(self, trials: np.ndarray, log_ratio: np.ndarray | float = 0.0) -> float:
        """Accept or reject a trial for each chain, and return the share that was accepted."""
        values = self.problem.log_posterior(trials)
        accept = values + log_ratio > self.density - self.rng.exponential(size=self.count)
        self.points[accept], self.density[accept] = trials[accept], values[accept]
        return float(accept.mean())

    def jumped(self, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
        """Propose a lag from a scan. All else moves by the difference between the two places' anchors."""
        trials, at = self.points.copy(), self.problem.at.lag
        log_ratio = scan.redraw(trials[:, at], self.rng)
        new, old = (scan.anchors[scan.best[scan.cells(x[:, at])]] for x in (trials, self.points))
        return trials + self.smooth * (new - old), log_ratio

    def sweep(self, archive: np.ndarray, scans: Sequence[Scan], strides: np.ndarray) -> np.ndarray:
        """Make every kind of move, and return the points."""
        problem, rng = self.problem, self.rng
        for scan in scans:
            self.step(*self.jumped(scan))
            stride = lag_of(strides, scan.band) * self._between(0.5, 20.0) * rng.standard_normal(self.count)
            self.step(
                with_lag(
                    problem,
                    self.points,
                    scan.band,
                    lag_of(self.points[:, problem.at.lag], scan.band) + stride,
                )
            )
        for _ in range(max(3, self.size // 2)):
            # Differences of earlier points have the posterior's correlations; the Gaussian lets them spread.
            first, second = archive[rng.integers(len(archive), size=(2, self.count))]
            direction = self.smooth * (first - second) + 0.3 * self.gaussian()
            self.step(
                self.points + direction * (self._between(0.5, 2.5) / np.sqrt(max(self.size, 1)))[:, None]
            )
        return problem.folded(self.points)

    def _between(self, low: float, high: float) -> np.ndarray:
        return low * (high / low) ** self.rng.random(self.count)


def _covariance_factor(problem: FixedOrder, free: np.ndarray) -> np.ndarray:
    """Return a square root of the inverse curvature in the free entries, from differences of the gradient."""
    axes, centre = np.eye(len(free))[free], problem.start
    steps = np.full(len(axes), _DIFFERENCE)
    for _ in range(3):
        ahead, behind = centre + steps[:, None] * axes, centre - steps[:, None] * axes
        # No noise is less than none, so there the difference is one-sided.
        behind[:, problem.at.noise] = behind[:, problem.at.noise].clip(0.0)
        slopes = [problem.with_gradient(points)[1][:, free] for points in (behind, ahead)]
        curvature = (slopes[0] - slopes[1]) / (ahead - behind).sum(axis=1, keepdims=True)
        # The frequency of a sharp line is known far better than the first step assumes.
        scale = 1 / np.sqrt(np.abs(np.diag(curvature)) + SPREAD**-2)
        steps = np.clip(0.03 * scale, 1e-13, _DIFFERENCE)
    values, vectors = np.linalg.eigh(0.5 * (curvature + curvature.T) * np.outer(scale, scale))
    precision = (vectors * np.maximum(values, 0.0)) @ vectors.T + np.diag((scale / SPREAD) ** 2)
    values, vectors = np.linalg.eigh(precision)
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-12))
