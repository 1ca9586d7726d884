"""The joint likelihood at one order, as a function of the process and of every band's parameters."""

from dataclasses import dataclass
from math import log

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.bayes.bounds import Bounds
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.compiled.carma import profile
from gpytorch_sde.fitting.multiband.standard import Alignment, StandardBands

# How far an amplitude may be from the ratio of the bands' scatters.
_LOG_GAIN = log(100.0)
# The standard deviation of the weak prior on the logarithms of the amplitudes and of the process.
_SPREAD = 2.0
# In standard units: the noise scale of a band without error bars, its least white variance, and the most.
_FINEST, _LEAST_NOISE, _MOST_NOISE = 1e-6, 1e-12, 100.0
# The numbers in the merged records of one batch.
_CHUNK = 1 << 18


@dataclass(frozen=True)
class Layout:
    """Where things are in a point. Each part but the first has an entry for every band.

    Attributes:
        process: The logarithms of the model's parameters, the variance first.
        gain: The logarithms of the amplitudes.
        noise: ``log(1 + white variance / typical squared error bar)``, which reaches zero noise with a
            finite slope. Its sign is ignored.
        lag: The lags.
    """

    process: slice
    gain: slice
    noise: slice
    lag: slice


class JointLikelihood:
    """Evaluates batches of points [M, D], in standard units and O(M N).

    Args:
        bands: The data.
        model: Sets the order, the centre of the prior and, with the alignment, `start`.
        alignment: See ``model``.

    Attributes:
        at: The layout of a point.
        start: The point of the model and the alignment, shape [D].
        lower: The limits of a point, shape [D]. Those of a fixed entry are equal.
        upper: See ``lower``.
    """

    def __init__(self, bands: StandardBands, model: Model, alignment: Alignment) -> None:
        self.bands, self.model = bands, model
        count, options = len(bands.parts), bands.options
        edges = [0, *(len(model.parameters) + count * np.arange(4)).tolist()]
        self.at = Layout(*map(slice, edges, edges[1:]))
        self._scales = np.array(
            [max(np.median(part.observations.error_variance), _FINEST) for part in bands.parts]
        )

        gain = bands.gains(alignment)
        noise = self.noise_coordinates(
            alignment.excess / bands.value_units**2 + model.white_variance * gain**2
        )
        x = model.batch.logs()
        box = Bounds(bands.series(alignment), options).box(model.order, x)
        process, (slowest, fastest) = x[0, :-1], (np.ravel(limit)[:-1] for limit in box)
        further = np.arange(count) > 0
        least = np.array([_LEAST_NOISE * (part.smallest_error < _LEAST_NOISE) for part in bands.parts])
        quietest, loudest = (self.noise_coordinates(v * options.noise) for v in (least, _MOST_NOISE))
        first, last = np.divide(options.lags or (0.0, 0.0), bands.time_unit)
        # The spare roots of a fixed order lie beyond the bounds.
        self.lower = np.r_[np.minimum(slowest, process), -_LOG_GAIN * further, quietest, first * further]
        self.upper = np.r_[np.maximum(fastest, process), _LOG_GAIN * further, loudest, last * further]
        start = np.r_[process, np.log(gain), noise, alignment.lag / bands.time_unit]
        self.start = np.clip(start, self.lower, self.upper)

    @property
    def free(self) -> np.ndarray:
        """Which entries of a point can vary, shape [D]."""
        return self.lower < self.upper

    def noise_coordinates(self, variances: np.ndarray | float) -> np.ndarray:
        """Return the entries of a point for the bands' white variances."""
        return np.log1p(variances / self._scales)

    def noise_variances(self, points: np.ndarray) -> np.ndarray:
        """Return the bands' white variances, shape [..., B]."""
        return self._scales * np.expm1(np.abs(points[..., self.at.noise]))

    def alignment(self, point: np.ndarray) -> Alignment:
        """Return what a point says of the bands, in the caller's units."""
        units, gain = self.bands.value_units, np.exp(point[self.at.gain])
        noise = self.noise_variances(point) / gain**2
        excess = (noise - noise.min()) * (gain * units) ** 2
        return Alignment(gain * units / units[0], point[self.at.lag] * self.bands.time_unit, excess)

    def model_at(self, point: np.ndarray) -> Model:
        """Return the model of a point, with the white noise that its `alignment` leaves to the model."""
        noise = self.noise_variances(point) / np.exp(2 * point[self.at.gain])
        return Model(self.model.order, np.exp(point[self.at.process]), float(noise.min()))

    def __call__(self, points: np.ndarray, integrated: bool = False) -> np.ndarray:
        """Return the log-likelihoods [M] at the best means or, if ``integrated``, over all means."""
        step = max(8, _CHUNK // self.bands.columns.size // 8 * 8)
        parts = [
            self._batch(points[first : first + step], integrated) for first in range(0, len(points), step)
        ]
        return np.concatenate([np.empty(0), *parts])

    def log_posterior(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density [M], up to a constant.

        The prior is flat in the means, the lags and the noise coordinates, and a wide Gaussian in the
        logarithms of the process, about the model, and of the amplitudes, about the ratios of the scatters.
        """
        at, folded = self.at, self.folded(points)
        inside = ((folded >= self.lower) & (folded <= self.upper)).all(axis=1)
        offsets = np.hstack([points[:, at.process] - self.start[at.process], points[:, at.gain]])
        density = np.where(inside, -0.5 * np.square(offsets / _SPREAD).sum(axis=1), -np.inf)
        density[inside] += self(points[inside], integrated=True)
        return density

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Return copies of the points without the signs of their noise coordinates."""
        points = points.copy()
        points[..., self.at.noise] = np.abs(points[..., self.at.noise])
        return points

    def memory(self) -> float:
        """Return the shift at which the model's correlation first falls below 0.7."""
        sampling, one = self.bands.cadence, self.model.batch
        shifts = np.geomspace(
            1e-3 * min(sampling.median_step, 1 / sampling.max_frequency), sampling.duration, 400
        )
        covariance = Ensemble(one.orders, one.parameters, one.white_variance, np.ones(1)).autocovariance(
            shifts
        )
        return float(shifts[covariance < 0.7 * self.model.variance].min(initial=sampling.duration))

    def _batch(self, points: np.ndarray, integrated: bool) -> np.ndarray:
        at, bands, count = self.at, self.bands, len(points)
        record, _ = bands.record(np.exp(points[:, at.gain]), points[:, at.lag], self.noise_variances(points))
        models = ModelBatch(
            np.tile(self.model.order, (count, 1)), np.exp(points[:, at.process]), np.zeros(count)
        )
        result = profile(models, record, tolerance=1e-7)
        # Dividing the values by the amplitudes has a Jacobian.
        values = result.log_likelihood - points[:, at.gain] @ bands.counts
        if integrated:
            with np.errstate(all="ignore"):
                values = values - 0.5 * np.linalg.slogdet(result.gram[:, 1:, 1:])[1]
        return np.where(np.isfinite(values), values, -np.inf)
