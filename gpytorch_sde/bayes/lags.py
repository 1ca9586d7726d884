"""What samplers need for lags, whose likelihood has many maxima: scans, proposals, modes and a check."""

from dataclasses import dataclass

import numpy as np

from gpytorch_sde.bayes.fixed_order import FixedOrder

# The points of a scan: the least, enough to follow the cadence, and the most.
_FEWEST, _CUSTOMARY, _MOST = 65, 513, 4097
# A scan is refined where it may come this near to its top, in so many rounds of at most so many points.
_RELEVANT, _REFINEMENTS, _NEW_POINTS = 12.0, 8, 96
_IMPOSSIBLE = -1e100
# The powers of the likelihood from which lags are proposed, with their shares.
_PROPOSALS = ((1.0, 0.6), (0.25, 0.35), (0.0, 0.05))
# Between two modes, the density falls below this share of the lower one's.
_VALLEY = 0.1
# Two samples of n independent draws differ by this over the root of n in one case of sixty.
_DISAGREEMENT = 2.2


def movable(bands: int) -> list[int]:
    """List the bands whose clocks are shifted in turn. With two bands, to shift one is to shift the other."""
    return [*range(1, bands), 0] if bands > 2 else [*range(1, bands)]


def lag_of(lags: np.ndarray, band: int) -> np.ndarray:
    """Return a band's entry of lags [..., B]. The reference moves by shifting all others, led by band 1."""
    return lags[..., max(band, 1)]


def shift(lags: np.ndarray, band: int, to: np.ndarray) -> None:
    """Change lags [M, B] in place, so that their `lag_of` this band is ``to`` [M]."""
    if not band:
        lags[:, 2:] += (to - lag_of(lags, band))[:, None]
    lag_of(lags, band)[:] = to


def with_lag(problem: FixedOrder, point: np.ndarray, band: int, to: np.ndarray) -> np.ndarray:
    """Return copies [M, D] of one point or of M, with this band's lag at ``to`` [M]."""
    moved = np.array(np.broadcast_to(point, (len(to), point.shape[-1])))
    shift(moved[:, problem.at.lag], band, to)
    return moved


@dataclass(frozen=True, eq=False)
class Scan:
    """The log-likelihood along one band's lag, at the best of a few points for all else.

    Attributes:
        band: Which band.
        anchors: The points, shape [K, D].
        lags: Sorted, shape [G].
        values: Shape [G].
        best: Which of the points gave each value, shape [G].
    """

    band: int
    anchors: np.ndarray
    lags: np.ndarray
    values: np.ndarray
    best: np.ndarray

    def masses(self, beta: float = 1.0) -> np.ndarray:
        """Return each cell's integral of ``exp(beta * (value - highest))``, shape [G - 1]."""
        heights = np.exp(beta * (self.values - self.values.max()))
        return 0.5 * (heights[1:] + heights[:-1]) * np.diff(self.lags)

    def cells(self, lags: np.ndarray) -> np.ndarray:
        """Return the cell that holds this band's entry of lags [M, B]."""
        return (np.searchsorted(self.lags, lag_of(lags, self.band)) - 1).clip(0, len(self.lags) - 2)

    def redraw(self, lags: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw this band's entry of lags [M, B] afresh, in place, from anywhere in its range.

        Returns:
            The log of the ratio of the proposal's densities, backward over forward. So the scan affects only
            how often a move is accepted, and never the posterior.
        """
        masses, sizes = [(self.masses(beta), share) for beta, share in _PROPOSALS], np.diff(self.lags)
        chances = sum(share * mass / mass.sum() for mass, share in masses)
        old, new = self.cells(lags), rng.choice(len(sizes), len(lags), p=chances)
        shift(lags, self.band, self.lags[new] + sizes[new] * rng.random(len(lags)))
        density = chances / sizes
        return np.log(density[old] / density[new])


def lag_grid(problem: FixedOrder) -> np.ndarray:
    """Return lags that follow the model's correlation and, if that is cheap, the cadence."""
    first, last = problem.lower[-1], problem.upper[-1]
    cadence = min(2 * (last - first) / problem.series.cadence.median_step, _CUSTOMARY)
    return np.linspace(
        first, last, int(np.clip(max(cadence, 2 * (last - first) / problem.memory), _FEWEST, _MOST))
    )


def scan(problem: FixedOrder, anchors: np.ndarray, band: int, refine: bool = True) -> Scan:
    """Scan one band's lag from each of a few points [K, D], more finely where a high peak may hide."""
    at, first, last = problem.at.lag, problem.lower[-1], problem.upper[-1]

    def evaluate(lags: np.ndarray) -> np.ndarray:
        trials = np.vstack([with_lag(problem, point, band, lags) for point in anchors])
        values = np.maximum(problem(trials), _IMPOSSIBLE)
        if not band:
            others = trials[:, at][:, 1:]
            values[((others < first) | (others > last)).any(axis=1)] = _IMPOSSIBLE
        return values.reshape(len(anchors), -1).T

    lags = np.union1d(lag_grid(problem), lag_of(anchors[:, at], band).clip(first, last))
    table = evaluate(lags)
    for _ in range(_REFINEMENTS if refine else 0):
        values = table.max(axis=1)
        rises = np.pad(
            np.where(np.minimum(values[1:], values[:-1]) > _IMPOSSIBLE, np.abs(np.diff(values)), 0), 1
        )
        # Between two points, a cusp can rise above both by half of the change beside them.
        hidden = 0.5 * np.maximum(np.maximum(rises[:-2], rises[2:]), rises[1:-1])
        hope = np.where(hidden > 0.5, np.maximum(values[1:], values[:-1]) + hidden, -np.inf)
        cells = np.argsort(-hope, kind="stable")[: min(_NEW_POINTS, np.sum(hope > values.max() - _RELEVANT))]
        if not cells.size:
            break
        middles = 0.5 * (lags[cells] + lags[cells + 1])
        lags, order = np.unique(np.append(lags, middles), return_index=True)
        table = np.vstack([table, evaluate(middles)])[order]
    return Scan(band, anchors, lags, table.max(axis=1), table.argmax(axis=1))


def modes_of(lags: np.ndarray, draws: np.ndarray, resolution: float) -> np.ndarray:
    """Return the number of the mode in which each of some lags lies, among those of the draws [S].

    Modes are parted by valleys: stretches, wider than ``resolution``, that hold only a hundredth of the draws
    and are ten times thinner than somewhere on either side.
    """
    edges = np.quantile(draws, np.linspace(0, 1, 101))
    sizes = np.diff(edges)
    left, right = np.minimum.accumulate(sizes), np.minimum.accumulate(sizes[::-1])[::-1]
    valleys = np.flatnonzero((sizes > resolution) & (_VALLEY * sizes > np.maximum(left, right)))
    cuts = []
    for run in np.split(valleys, 1 + np.flatnonzero(np.diff(valleys) > 1)) if valleys.size else ():
        ends = edges[[run[0], run[-1] + 1]]
        inside = np.union1d(ends, draws[(draws > ends[0]) & (draws < ends[1])])
        widest = np.diff(inside).argmax()
        cuts.append(inside[widest : widest + 2].mean())
    return np.searchsorted(cuts, lags)


def in_probable_modes(lags: np.ndarray, draws: np.ndarray, resolution: float) -> np.ndarray:
    """Say which lags [M, B] lie in modes at least half as probable as the best of the draws [S, B]."""
    both = np.vstack([lags, draws])
    support = np.zeros(len(both))
    for band in range(1, both.shape[1]):
        modes = modes_of(both[:, band], draws[:, band], resolution)
        support += np.log(np.bincount(modes)[modes])
    return support[: len(lags)] > support.max() - np.log(2)


def agree(one: np.ndarray, other: np.ndarray, chains: int) -> bool:
    """Say whether two samples of lags [..., B], each from so many chains, could have one distribution.

    The measure is Kolmogorov's: the largest difference between the two distribution functions of any band.
    """
    for band in range(one.shape[-1]):
        first, second = np.sort(one[..., band], axis=None), np.sort(other[..., band], axis=None)
        below = [
            np.searchsorted(each, np.append(first, second), "right") / len(each) for each in (first, second)
        ]
        if np.abs(below[0] - below[1]).max() > _DISAGREEMENT / np.sqrt(chains):
            return False
    return True
