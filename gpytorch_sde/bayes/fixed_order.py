"""The likelihood and a weak prior near one model, as functions of one vector: its order stays fixed."""

from dataclasses import dataclass
from functools import cached_property
from math import log

import numpy as np

from gpytorch_sde.algebra.batch import VARIANCE, Model, ModelBatch
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.bayes.likelihood import likelihood, likelihood_gradient
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.maxima.bounds import bounds_for

SPREAD = 2.0
"""The standard deviation, in the log of a parameter, that holds directions which the data leave free."""
MOST_GAIN = log(100.0)
"""How far the logarithm of an amplitude may be from that of the ratio of the bands' scatters."""
# In standard units: the noise scale of a channel without error bars, its least white variance, and the most.
_FINEST, _LEAST_NOISE, _MOST_NOISE = 1e-6, 1e-12, 1e4
# Far beyond any fit, but a long step of the optimiser cannot overflow.
_MOST_LOG_VARIANCE = 100.0
_TOLERANCE = 1e-7
_ON_BOUND = 1e-6
# The steps tried in looking for the width of a maximum.
_PROBES = 0.1 ** np.arange(8)


@dataclass(frozen=True)
class Layout:
    """Where things are in a point.

    Attributes:
        model: The logarithms of the model's parameters and, last, of its white variance.
        gain: The logarithm of each band's amplitude.
        noise: For each channel ``log(1 + white variance / typical squared error bar)``, which reaches zero
            noise with a finite slope. Its sign is ignored. Where these are free, they hold all white noise.
        lag: Each band's lag.
    """

    model: slice
    gain: slice
    noise: slice
    lag: slice


@dataclass(frozen=True, eq=False)
class Maximum:
    """A point [D] and its log-likelihood."""

    point: np.ndarray
    value: float


class FixedOrder:
    """Evaluates batches of points [M, D], in standard units and O(M N).

    Args:
        series: The data.
        model: Sets the order, the centre of the prior and, with the alignment, `start`.
        alignment: See ``model``. Its flaws are held.

    Attributes:
        at: The layout of a point.
        start: The point of the model and the alignment, shape [D].
        lower: The limits of a point, shape [D]. Those of a fixed entry are equal.
        upper: See ``lower``.
    """

    def __init__(self, series: StandardSeries, model: Model, alignment: Alignment) -> None:
        self.series, self.model, self._flaws = series, model, alignment.flaws
        observation, x = series.observation, model.batch.logs()[0]
        edges = np.cumsum(
            [0, len(x), observation.bands, len(observation.band_of), observation.bands]
        ).tolist()
        self.at = Layout(*map(slice, edges, edges[1:]))
        self._scales = np.maximum(series.typical_error_variances, _FINEST)

        lower, upper = (
            np.ravel(limit).copy() for limit in bounds_for(series, series.options).box(model.order, x[None])
        )
        lower[[VARIANCE, -1]], upper[[VARIANCE, -1]] = -np.inf, _MOST_LOG_VARIANCE
        # The spare roots of a fixed order lie beyond the limits, and the data say nothing about them.
        free = (x >= lower - _ON_BOUND) & (x <= upper + _ON_BOUND) & (model.order[0] > 0)
        self._has_white = model.white_variance > 0 and not observation.fit_noise
        free[-1] = self._has_white and (series.options.noise or not model.order[0])
        lower, upper = np.where(free, np.minimum(lower, x), x), np.where(free, np.maximum(upper, x), x)

        further, own_noise = np.arange(observation.bands) > 0, observation.fit_noise
        least = _LEAST_NOISE * (
            np.bincount(observation.channel, series.observations.error_variance < _LEAST_NOISE) > 0
        )
        quietest, loudest = (self.noise_coordinates(own_noise * limit) for limit in (least, _MOST_NOISE))
        first, last = observation.lag_range or (0.0, 0.0)
        self.lower = np.r_[lower, -MOST_GAIN * further, quietest, first * further]
        self.upper = np.r_[upper, MOST_GAIN * further, loudest, last * further]
        noise = self.noise_coordinates(observation.white_variances(model.white_variance, alignment))
        self.start = np.clip(
            np.r_[x, np.log(alignment.amplitude), noise, alignment.lag], self.lower, self.upper
        )

    def free(self, *parts: slice) -> np.ndarray:
        """Return which entries of a point can vary, shape [D]: of these parts alone, if any are given."""
        chosen = np.full(len(self.start), not parts)
        for part in parts:
            chosen[part] = True
        return chosen & (self.lower < self.upper)

    def noise_coordinates(self, variances: np.ndarray | float) -> np.ndarray:
        """Return the entries of a point for the channels' white variances."""
        return np.log1p(variances / self._scales)

    def noise_variances(self, points: np.ndarray) -> np.ndarray:
        """Invert `noise_coordinates`, for points [..., D]."""
        return self._scales * np.expm1(np.abs(points[..., self.at.noise]))

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Return copies of the points without the signs of their noise coordinates."""
        points = points.copy()
        points[..., self.at.noise] = np.abs(points[..., self.at.noise])
        return points

    def unpack(self, points: np.ndarray) -> tuple[ModelBatch, Alignment]:
        """Return the models and the alignments of points [M, D]."""
        models = ModelBatch.from_logs(self.model.order, points[:, self.at.model])
        alignments = self._alignments(points)
        own = models.white_variance * self._has_white
        models.white_variance[:], alignments = self.series.observation.pooled(own, alignments)
        return models, alignments

    def unpack_one(self, point: np.ndarray) -> tuple[Model, Alignment]:
        """Return the model and the alignment of one point [D]."""
        models, alignments = self.unpack(point[None])
        return models.model(0), alignments.take(0)

    def __call__(self, points: np.ndarray, integrated: bool = False) -> np.ndarray:
        """Return the log-likelihoods [M] at the best means or, if ``integrated``, over all means."""
        if not len(points):
            return np.empty(0)
        found = likelihood(self.series, *self.unpack(points), tolerance=_TOLERANCE)
        with np.errstate(invalid="ignore"):
            values = (
                found.log_likelihood - 0.5 * found.regressor_logdet if integrated else found.log_likelihood
            )
        return np.where(np.isfinite(values), values, -np.inf)

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihoods [M] at the best means, and their gradients [M, D], at folded points."""
        models = ModelBatch.from_logs(self.model.order, points[:, self.at.model])
        models.white_variance[:] *= self._has_white
        alignments = self._alignments(points)
        values, in_model, in_alignment = likelihood_gradient(
            self.series, models, alignments, tolerance=_TOLERANCE
        )
        gradient = np.column_stack(
            [
                in_model.parameters * models.parameters,
                in_model.white * models.white_variance,
                in_alignment.amplitude * alignments.amplitude,
                in_alignment.excess * (alignments.excess + self._scales),
                in_alignment.lag,
            ]
        )
        return values, np.nan_to_num(gradient, nan=0.0, posinf=0.0, neginf=0.0)

    def log_posterior(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density [M], up to a constant.

        The prior is flat in the means, the lags and the noise coordinates, and a wide Gaussian in the
        logarithms of the model, about its start, and of the amplitudes, about the ratios of the scatters.
        """
        at, folded = self.at, self.folded(points)
        inside = ((folded >= self.lower) & (folded <= self.upper)).all(axis=1)
        offsets = np.hstack([points[:, at.model] - self.start[at.model], points[:, at.gain]])
        density = np.where(inside, -0.5 * np.square(offsets / SPREAD).sum(axis=1), -np.inf)
        density[inside] += self(points[inside], integrated=True)
        return density

    def widths(self, point: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return for each free entry about the step that moves the log-likelihood by a half; at most 1."""
        steps = np.eye(len(point))[free][:, None] * _PROBES[:, None]
        values = self(np.vstack([point, *(point + steps), *(point - steps)]))
        change = np.abs(values[1:].reshape(2, len(steps), -1) - values[0]).mean(axis=0)
        gentle = np.where((change < 4).any(axis=1), (change < 4).argmax(axis=1), -1)
        fall = np.clip(change[np.arange(len(steps)), gentle], 5e-3, 4)
        return np.minimum(_PROBES[gentle] * np.sqrt(0.5 / fall), 1.0)

    def _alignments(self, points: np.ndarray) -> Alignment:
        flaws, at = self._flaws and self._flaws.repeated(len(points)), self.at
        return Alignment(
            np.exp(points[:, at.gain]), points[:, at.lag], self.noise_variances(points), flaws=flaws
        )

    @cached_property
    def memory(self) -> float:
        """The shift at which the model's correlation first falls below 0.7."""
        cadence = self.series.cadence
        shifts = np.geomspace(
            1e-3 * min(cadence.median_step, 1 / cadence.max_frequency), cadence.duration, 400
        )
        covariance = Ensemble.equally_weighted(self.model.batch).autocovariance(shifts)
        return float(shifts[covariance < 0.7 * self.model.variance].min(initial=cadence.duration))
