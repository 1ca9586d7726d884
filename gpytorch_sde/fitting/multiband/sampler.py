"""The posterior of the amplitudes and lags at one order, by many Metropolis chains side by side.

A chain changes its mode by drawing a lag afresh from a scan of the whole range. Its other parameters move
with it, by the difference between the two modes' best values. That shift has unit Jacobian, so the scan
affects only how often a jump is accepted and never the posterior.
"""

from dataclasses import dataclass

import numpy as np

from gpytorch_sde.fitting.multiband.likelihood import JointLikelihood
from gpytorch_sde.fitting.multiband.search import Maximum, Scan, lag_of, scan, widths, with_lag

# Sweeps that adapt the steps, and sweeps whose points are kept.
_WARMUP, _KEPT = 24, 16
# Maxima further than this below the best have no mass.
_NEGLIGIBLE = 12.0
# The powers of the likelihood from which lags are proposed, with their shares.
_PROPOSALS = ((1.0, 0.6), (0.25, 0.35), (0.0, 0.05))
# Between two modes, the density falls below this share of the lower one's.
_VALLEY = 0.1


@dataclass(frozen=True, eq=False)
class Draws:
    """Equally weighted points [S, D], their log-densities [S], and the scan along each band's lag."""

    points: np.ndarray
    density: np.ndarray
    scans: dict[int, Scan]


class _Jump:
    """Proposes one band's lag anywhere in its range."""

    def __init__(self, likelihood: JointLikelihood, band: int, anchors: np.ndarray) -> None:
        self.likelihood, self.band = likelihood, band
        self.scan = scan(likelihood, anchors, band)
        masses = [(self.scan.masses(beta), share) for beta, share in _PROPOSALS]
        self.chances = sum(share * mass / mass.sum() for mass, share in masses)
        self.shifts = anchors[self.scan.best[:-1]]
        self.shifts[:, likelihood.at.lag] = 0.0

    def propose(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return new points, and the log of the ratio of the proposal's densities, backward over forward."""
        edges, sizes = self.scan.lags, np.diff(self.scan.lags)
        old = (np.searchsorted(edges, lag_of(self.likelihood, points, self.band)) - 1).clip(0, len(sizes) - 1)
        new = rng.choice(len(sizes), len(points), p=self.chances)
        lags = edges[new] + sizes[new] * rng.random(len(points))
        moved = with_lag(self.likelihood, points + (self.shifts[new] - self.shifts[old]), self.band, lags)
        density = self.chances / sizes
        return moved, np.log(density[old] / density[new])


def sample(
    likelihood: JointLikelihood, best: Maximum, maxima: dict[int, list[Maximum]], rng: np.random.Generator
) -> Draws:
    """Sample the posterior, starting from the results of `global_maximum`."""
    at, free = likelihood.at, likelihood.free
    chains = int(np.clip(128 * (1000 / len(likelihood.bands.rows)) ** 0.5, 32, 128))
    scale = np.zeros(len(free))
    scale[free] = widths(likelihood, best.point, free)
    jumps = [_Jump(likelihood, band, _anchors(best, found)) for band, found in maxima.items()]
    smooth = free.copy()
    smooth[at.lag] = False
    points = np.tile(best.point, (chains, 1))
    density = likelihood.log_posterior(points)

    def step(trials: np.ndarray, bias: np.ndarray | float = 0.0) -> None:
        values = likelihood.log_posterior(trials)
        accept = values + bias > density - rng.exponential(size=chains)
        points[accept], density[accept] = trials[accept], values[accept]

    def between(low: float, high: float) -> np.ndarray:
        return low * (high / low) ** rng.random(chains)

    size = int(smooth.sum())
    archive = best.point + scale * rng.standard_normal(points.shape)
    kept, densities = [], []
    for sweep in range(_WARMUP + _KEPT):
        for _ in range(max(2 if jumps else 4, size // 2)):
            # Differences of earlier points have the posterior's correlations; the rest lets them spread.
            first, second = archive[rng.integers(chains, size=(2, chains))]
            direction = first - second + 0.3 * scale * rng.standard_normal(points.shape)
            step(points + smooth * direction * (between(0.7, 3.0) / np.sqrt(size))[:, None])
        for jump in jumps:
            step(*jump.propose(points, rng))
            stride = lag_of(likelihood, scale, jump.band) * between(0.5, 20.0) * rng.standard_normal(chains)
            step(with_lag(likelihood, points, jump.band, lag_of(likelihood, points, jump.band) + stride))
        if sweep >= _WARMUP:
            kept.append(likelihood.folded(points))
            densities.append(density.copy())
        elif sweep >= 3:
            archive = likelihood.folded(points)
    return Draws(np.vstack(kept), np.concatenate(densities), {jump.band: jump.scan for jump in jumps})


def split_into_modes(lags: np.ndarray, resolution: float) -> np.ndarray:
    """Return the sorted lags that separate the modes of some draws [S].

    A valley is a stretch, wider than ``resolution``, that holds only a hundredth of the draws and is ten
    times thinner than somewhere on either side of it.
    """
    edges = np.quantile(lags, np.linspace(0, 1, 101))
    sizes = np.diff(edges)
    left, right = np.minimum.accumulate(sizes), np.minimum.accumulate(sizes[::-1])[::-1]
    valleys = np.flatnonzero((sizes > resolution) & (_VALLEY * sizes > np.maximum(left, right)))
    cuts = []
    for run in np.split(valleys, 1 + np.flatnonzero(np.diff(valleys) > 1)) if valleys.size else ():
        inside = np.union1d(
            edges[[run[0], run[-1] + 1]], lags[(lags > edges[run[0]]) & (lags < edges[run[-1] + 1])]
        )
        widest = np.diff(inside).argmax()
        cuts.append(inside[widest : widest + 2].mean())
    return np.array(cuts)


def _anchors(best: Maximum, found: list[Maximum]) -> np.ndarray:
    others = [each.point for each in found if _NEGLIGIBLE > best.value - each.value > 0.1]
    return np.array([best.point, *others[:3]])
