"""The best amplitudes and noises at one order by a local search, and the lags by a global one."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from gpytorch_sde.algebra.batch import VARIANCE
from gpytorch_sde.bayes.fixed_order import FixedOrder, Maximum
from gpytorch_sde.bayes.lags import Scan, movable, scan, with_lag

# From each scan, so many peaks are climbed, if they are no further below its top than this.
_PEAKS, _HOPELESS = 3, 30.0
# Maxima further than this below the best have no mass.
_NEGLIGIBLE = 12.0
# White variance, in standard units, that blurs the likelihood enough to forgive a wrong amplitude.
_BLUR = 0.1
# From this white variance on, a band counts as drowned.
_DROWNED = 0.5
# In durations: a lag at which a band has forgotten the others.
_FAR = 1e4
_ROUGH = 1e-2


@dataclass(frozen=True, eq=False)
class Realignment:
    """The alignment, looked at afresh under one model.

    Attributes:
        problem: The likelihood at the model's order.
        best: Its highest maximum.
        rivals: The maxima along each band's lag, the best first.
        gain: What the alignment in use loses against the best.
    """

    problem: FixedOrder
    best: Maximum
    rivals: dict[int, list[Maximum]]
    gain: float

    @property
    def resolution(self) -> float:
        """The least distance between modes of a lag."""
        return 2 * min(self.problem.series.cadence.median_step, self.problem.memory)

    def scans(self) -> list[Scan]:
        """Scan each lag, from the best maximum and from its serious rivals."""
        best = self.best
        near = {
            band: [m.point for m in found if _NEGLIGIBLE > best.value - m.value > 0.1]
            for band, found in self.rivals.items()
        }
        return [
            scan(self.problem, np.array([best.point, *others[:3]]), band) for band, others in near.items()
        ]


def realign(problem: FixedOrder) -> Realignment:
    """Climb from the start, and search each band's lag in turn until none gains."""
    observation = problem.series.observation
    # The model may fall short of its own maximum, which says nothing against the alignment.
    held = climb(problem, problem.start, problem.free(problem.at.model))
    best, found = climb(problem, held.point, problem.free()), dict[int, list[Maximum]]()
    for _ in range(3 if observation.lag_range else 0):
        before = best.value
        for band in movable(observation.bands):
            found[band] = _rivals(problem, best.point, band, problem.free())
            if found[band][0].value > best.value:
                best = climb(problem, found[band][0].point, problem.free())
        if best.value < before + 1:
            break
    return Realignment(problem, best, found, best.value - held.value)


def first_alignment(problem: FixedOrder) -> np.ndarray:
    """Return a good point, given only a model of one band.

    With lags, the bands begin too far apart to know of each other, and are brought in one at a time.
    """
    at, point, observation = problem.at, problem.start.copy(), problem.series.observation
    if observation.lag_range is not None:
        free = _without_roots_and_lags(problem)
        point[at.lag] = _FAR * problem.series.span * np.arange(observation.bands)
        point = climb(problem, point, free, _ROUGH).point
        for band in range(1, observation.bands):
            free[at.lag.start + band] = True
            point = _rivals(problem, point, band, free)[0].point
    # A band that contradicts the others can capture the process, so each is also drowned in noise once.
    starts = np.tile(problem.start, (observation.bands, 1))
    drowned = np.arange(observation.bands)[:, None] == observation.band_of
    starts[:, at.noise], starts[:, at.lag] = problem.noise_coordinates(drowned + _BLUR), point[at.lag]
    found = [
        climb(problem, start, problem.free(), _ROUGH)
        for start in (point, *starts.clip(problem.lower, problem.upper))
    ]
    return climb(problem, max(found, key=lambda each: each.value).point, problem.free()).point


def gain_by_sharing(problem: FixedOrder, best: Maximum, band: int) -> float:
    """Return how much better a band fits with the others than as an independent draw of the process."""
    point = best.point.copy()
    point[problem.at.lag.start + band] += _FAR * problem.series.span
    return best.value - climb(problem, point, _without_roots_and_lags(problem), _ROUGH).value


def climb(problem: FixedOrder, point: np.ndarray, free: np.ndarray, tolerance: float = 1e-4) -> Maximum:
    """Vary the free entries to the nearest maximum, until a step gains less than about ``tolerance``."""
    value = float(problem(point[None])[0])
    if not (np.isfinite(value) and free.any()):
        return Maximum(point, value)
    # The frequency of a strict line is known a million times better than a noise, so entries are scaled.
    axes = np.eye(len(point))[free] * (scale := problem.widths(point, free))[:, None]
    bounds = np.column_stack([problem.lower - point, problem.upper - point])[free] / scale[:, None]

    def loss(z: np.ndarray, level: float) -> tuple[float, np.ndarray]:
        (found,), (gradient,) = problem.with_gradient((point + z @ axes)[None])
        return min(level - found, 1e9), -axes @ gradient

    z, options = np.zeros(len(axes)), {"ftol": tolerance, "maxfun": 80, "maxls": 8, "maxcor": 30}
    # The optimiser's tolerance is relative to the gain so far, so a long climb is finished by a second.
    for _ in range(2):
        found = minimize(loss, z, args=(value,), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        z, value = found.x, value - found.fun
        if found.fun > -10:
            break
    end = np.where(free, np.clip(point + z @ axes, problem.lower, problem.upper), point)
    return Maximum(end, float(problem(end[None])[0]))


def _rivals(problem: FixedOrder, point: np.ndarray, band: int, free: np.ndarray) -> list[Maximum]:
    """Climb from the highest peaks along one band's lag, and return the distinct maxima, the best first.

    Amplitudes and noises that suit one lag can hide another, so a second scan is made with more noise. A band
    that is drowned in its noise would hide every lag, so it is also tried afresh.
    """
    at, observation = problem.at, problem.series.observation
    noise, blurred, fresh = problem.noise_variances(point), point.copy(), point.copy()
    blurred[at.noise] = problem.noise_coordinates(noise + _BLUR)
    drowned = np.bincount(observation.band_of, noise > _DROWNED) > 0
    fresh[at.gain] *= ~(drowned | drowned[0])
    fresh[at.noise] = np.where(
        drowned[observation.band_of], problem.noise_coordinates(_BLUR), point[at.noise]
    )
    apart = min((problem.upper[-1] - problem.lower[-1]) / 30, 2 * problem.memory)
    lags = _peaks(scan(problem, point[None], band), apart, [])
    lags += _peaks(scan(problem, blurred[None], band, refine=False), apart, lags)
    trials = list(with_lag(problem, point, band, np.array(lags)))
    if drowned.any():
        trials += list(
            with_lag(
                problem,
                fresh,
                band,
                np.array(_peaks(scan(problem, fresh[None], band, refine=False), apart, [])),
            )
        )
    return sorted((climb(problem, trial, free, _ROUGH) for trial in trials), key=lambda found: -found.value)


def _peaks(found: Scan, apart: float, known: list[float]) -> list[float]:
    """Return the lags of the highest peaks of a scan that are so far apart, also from those known."""
    padded = np.pad(found.values, 1, constant_values=-np.inf)
    peak = (found.values >= np.maximum(padded[:-2], padded[2:])) & (found.values > padded.max() - _HOPELESS)
    lags: list[float] = []
    for lag in found.lags[peak][np.argsort(-found.values[peak], kind="stable")]:
        if len(lags) < _PEAKS and all(abs(lag - other) > apart for other in known + lags):
            lags.append(lag)
    return lags


def _without_roots_and_lags(problem: FixedOrder) -> np.ndarray:
    """Return the other free entries. Roots could tune a strict line to any far lag."""
    return problem.free(slice(VARIANCE, VARIANCE + 1), problem.at.gain, problem.at.noise)
