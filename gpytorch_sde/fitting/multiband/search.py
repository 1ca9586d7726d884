"""The best amplitudes and noises by a local search, and the lags by a global one."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from gpytorch_sde.fitting.multiband.likelihood import JointLikelihood

# The steps tried in looking for the width of a maximum, and the share of that width in a finite difference.
_PROBES = 0.1 ** np.arange(8)
_DIFFERENCE = 1e-2
# The points of a scan: the least, enough to follow the cadence, and the most.
_FEWEST, _CUSTOMARY, _MOST = 65, 513, 4097
# A scan is refined where it may come this near to its top, in so many rounds of at most so many points.
_RELEVANT, _REFINEMENTS, _NEW_POINTS = 12.0, 8, 96
# From each scan, so many peaks are climbed, if they are no further below its top than this.
_PEAKS, _HOPELESS = 3, 30.0
# White variance, in standard units, that blurs the likelihood enough to forgive a wrong amplitude.
_BLUR = 0.1
# In durations: a lag at which a band has forgotten the others.
_FAR = 1e4


@dataclass(frozen=True, eq=False)
class Maximum:
    """A point [D] and its log-likelihood."""

    point: np.ndarray
    value: float


@dataclass(frozen=True, eq=False)
class Scan:
    """The log-likelihood along one band's lag, at the best of a few points for all else.

    Attributes:
        lags: Sorted, shape [G].
        values: Shape [G].
        best: Which of the points gave each value, shape [G].
    """

    lags: np.ndarray
    values: np.ndarray
    best: np.ndarray

    def masses(self, beta: float = 1.0) -> np.ndarray:
        """Return each cell's integral of ``exp(beta * (value - highest))``, shape [G - 1]."""
        heights = np.exp(beta * (self.values - self.values.max()))
        return 0.5 * (heights[1:] + heights[:-1]) * np.diff(self.lags)


def widths(likelihood: JointLikelihood, point: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return, for each free entry, about the step that changes the log-likelihood by a half; at most 1."""
    steps = np.eye(len(point))[free][:, None] * _PROBES[:, None]
    values = likelihood(np.vstack([point, *(point + steps), *(point - steps)]))
    change = np.abs(values[1:].reshape(2, len(steps), -1) - values[0]).mean(axis=0)
    gentle = np.where((change < 4).any(axis=1), (change < 4).argmax(axis=1), -1)
    fall = np.clip(change[np.arange(len(steps)), gentle], 5e-3, 4)
    return np.minimum(_PROBES[gentle] * np.sqrt(0.5 / fall), 1.0)


def climb(
    likelihood: JointLikelihood, point: np.ndarray, free: np.ndarray, tolerance: float = 1e-4
) -> Maximum:
    """Vary the free entries to the nearest maximum, until a step gains less than about ``tolerance``."""
    first = float(likelihood(point[None])[0])
    if not np.isfinite(first):
        return Maximum(point, -np.inf)
    # The frequency of a strict line is known a million times better than a noise, so entries are scaled.
    scale = widths(likelihood, point, free)
    axes = np.eye(len(point))[free] * scale[:, None]
    lower, upper = ((limit - point)[free] / scale for limit in (likelihood.lower, likelihood.upper))

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        ahead, behind = np.minimum(upper - z, _DIFFERENCE), np.minimum(z - lower, _DIFFERENCE)
        offsets = np.vstack([np.zeros(len(point)), ahead[:, None] * axes, -behind[:, None] * axes])
        values = np.maximum(likelihood(point + z @ axes + offsets) - first, -1e9)
        return -values[0], np.subtract(*np.split(values[1:], 2)[::-1]) / (ahead + behind)

    z, value = np.zeros(len(axes)), 0.0
    # The optimiser's tolerance is relative to the gain so far, so a long climb is finished by a second.
    for _ in range(2):
        found = minimize(
            lambda z, offset=value: _shifted(loss(z), offset),
            z,
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([lower, upper]),
            options={"ftol": tolerance, "maxfun": 80, "maxls": 8},
        )
        z, value = found.x, value - found.fun
        if found.fun > -10:
            break
    end = np.where(free, np.clip(point + z @ axes, likelihood.lower, likelihood.upper), point)
    return Maximum(end, float(likelihood(end[None])[0]))


def _shifted(loss: tuple[float, np.ndarray], offset: float) -> tuple[float, np.ndarray]:
    return loss[0] + offset, loss[1]


def lag_of(likelihood: JointLikelihood, points: np.ndarray, band: int) -> np.ndarray:
    """Return a band's lag. The reference moves by shifting all others, for which band 1 then stands."""
    return points[..., likelihood.at.lag.start + max(band, 1)]


def with_lag(likelihood: JointLikelihood, points: np.ndarray, band: int, lags: np.ndarray) -> np.ndarray:
    """Return points [M, D] whose `lag_of` this band is ``lags`` [M]."""
    at = likelihood.at.lag
    moved = np.array(np.broadcast_to(points, (len(lags), points.shape[-1])))
    if not band:
        moved[:, at.start + 2 : at.stop] += (lags - lag_of(likelihood, moved, band))[:, None]
    lag_of(likelihood, moved, band)[:] = lags
    return moved


def movable(likelihood: JointLikelihood) -> list[int]:
    """List the bands whose clocks are shifted in turn. With two bands, to shift one is to shift the other."""
    count = len(likelihood.bands.parts)
    return [*range(1, count), 0] if count > 2 else [1]


def lag_grid(likelihood: JointLikelihood) -> np.ndarray:
    """Return lags that follow the model's correlation and, if that is cheap, the cadence."""
    first, last = likelihood.lower[-1], likelihood.upper[-1]
    cadence = min(2 * (last - first) / likelihood.bands.cadence.median_step, _CUSTOMARY)
    count = np.clip(max(cadence, 2 * (last - first) / likelihood.memory()), _FEWEST, _MOST)
    return np.linspace(first, last, int(count))


def scan(likelihood: JointLikelihood, points: np.ndarray, band: int, refine: bool = True) -> Scan:
    """Scan one band's lag from each of a few points [K, D], more finely where a high peak may hide."""

    def evaluate(lags: np.ndarray) -> np.ndarray:
        trials = np.vstack([with_lag(likelihood, point, band, lags) for point in points])
        values = np.maximum(likelihood(trials), -1e100)
        if not band:
            others = trials[:, likelihood.at.lag][:, 1:]
            values[((others < likelihood.lower[-1]) | (others > likelihood.upper[-1])).any(axis=1)] = -1e100
        return values.reshape(len(points), -1).T

    lags = np.union1d(lag_grid(likelihood), lag_of(likelihood, points, band).clip(*_range(likelihood)))
    table = evaluate(lags)
    for _ in range(_REFINEMENTS if refine else 0):
        values = table.max(axis=1)
        rises = np.pad(np.where(np.minimum(values[1:], values[:-1]) > -1e100, np.abs(np.diff(values)), 0), 1)
        # Between two points, a cusp can rise above both by half of the change beside them.
        hidden = 0.5 * np.maximum(np.maximum(rises[:-2], rises[2:]), rises[1:-1])
        hope = np.where(hidden > 0.5, np.maximum(values[1:], values[:-1]) + hidden, -np.inf)
        cells = np.argsort(-hope, kind="stable")[: min(_NEW_POINTS, np.sum(hope > values.max() - _RELEVANT))]
        if not cells.size:
            break
        middles = 0.5 * (lags[cells] + lags[cells + 1])
        lags, order = np.unique(np.append(lags, middles), return_index=True)
        table = np.vstack([table, evaluate(middles)])[order]
    return Scan(lags, table.max(axis=1), table.argmax(axis=1))


def rivals(likelihood: JointLikelihood, point: np.ndarray, band: int, free: np.ndarray) -> list[Maximum]:
    """Climb from the highest peaks along one band's lag, and return the distinct maxima, the best first.

    Amplitudes and noises that suit one lag can hide another, so a second scan is made with more noise.
    """
    blurred = point.copy()
    blurred[likelihood.at.noise] = likelihood.noise_coordinates(likelihood.noise_variances(point) + _BLUR)
    apart = min(np.ptp(_range(likelihood)) / 30, 2 * likelihood.memory())
    starts: list[float] = []
    for trial in (point, blurred):
        found = scan(likelihood, trial[None], band, refine=trial is point)
        padded = np.pad(found.values, 1, constant_values=-np.inf)
        peak = (found.values >= np.maximum(padded[:-2], padded[2:])) & (
            found.values > padded.max() - _HOPELESS
        )
        limit = len(starts) + _PEAKS
        for lag in found.lags[peak][np.argsort(-found.values[peak], kind="stable")]:
            if len(starts) < limit and all(abs(lag - other) > apart for other in starts):
                starts.append(lag)
    trials = with_lag(likelihood, point, band, np.array(starts))
    return sorted((climb(likelihood, trial, free, 1e-2) for trial in trials), key=lambda found: -found.value)


def first_alignment(likelihood: JointLikelihood) -> np.ndarray:
    """Return a good point, given only a model of one band.

    With lags, the bands begin too far apart to know of each other, and are brought in one at a time.
    """
    at, point = likelihood.at, likelihood.start.copy()
    if likelihood.bands.options.lags is not None:
        free = _without_shape(likelihood)
        free[at.lag] = False
        point[at.lag] = _FAR * likelihood.bands.cadence.duration * np.arange(len(point[at.lag]))
        point = climb(likelihood, point, free, 1e-2).point
        for band in range(1, len(likelihood.bands.parts)):
            free[at.lag.start + band] = True
            point = rivals(likelihood, point, band, free)[0].point
    # A band that contradicts the others can capture the process, so each is also drowned in noise once.
    count = len(likelihood.bands.parts)
    starts = np.tile(likelihood.start, (count, 1))
    starts[:, at.noise] = likelihood.noise_coordinates(np.eye(count) + _BLUR)
    starts[:, at.lag] = point[at.lag]
    starts = starts.clip(likelihood.lower, likelihood.upper)
    found = [climb(likelihood, start, likelihood.free, 1e-2) for start in (point, *starts)]
    return climb(likelihood, max(found, key=lambda each: each.value).point, likelihood.free).point


def global_maximum(
    likelihood: JointLikelihood, point: np.ndarray
) -> tuple[Maximum, dict[int, list[Maximum]]]:
    """Search each band's lag in turn until none gains; return the best, and the maxima along each lag."""
    best = climb(likelihood, point, likelihood.free)
    found: dict[int, list[Maximum]] = {}
    for _ in range(3 if likelihood.bands.options.lags else 0):
        before = best.value
        for band in movable(likelihood):
            found[band] = rivals(likelihood, best.point, band, likelihood.free)
            if found[band][0].value > best.value:
                best = climb(likelihood, found[band][0].point, likelihood.free)
        if best.value < before + 1:
            break
    return best, found


def gain_by_sharing(likelihood: JointLikelihood, best: Maximum, band: int) -> float:
    """Return how much better a band fits with the others than as an independent draw of the process."""
    point, free = best.point.copy(), _without_shape(likelihood)
    free[likelihood.at.lag] = False
    point[likelihood.at.lag.start + band] += _FAR * likelihood.bands.cadence.duration
    return best.value - climb(likelihood, point, free, 1e-2).value


def _without_shape(likelihood: JointLikelihood) -> np.ndarray:
    """Return the free entries but for the roots, which could tune a strict line to any far lag."""
    free = likelihood.free
    free[1 : likelihood.at.process.stop] = False
    return free


def _range(likelihood: JointLikelihood) -> tuple[float, float]:
    return likelihood.lower[-1], likelihood.upper[-1]
