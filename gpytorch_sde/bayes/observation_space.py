"""The prior over alignments, in the coordinates in which the posterior over orders is explored."""

from dataclasses import dataclass, field

import numpy as np

from gpytorch_sde.bayes.outliers import log_prior_at_best_widths
from gpytorch_sde.bayes.prior import WALL, Plateau
from gpytorch_sde.data.observation import Alignment, Flaws
from gpytorch_sde.data.standard import StandardSeries

GAIN = Plateau(-1.0, 1.0, 0.7, 0.7)
"""The prior of the log of a band's amplitude over the ratio of its scatter to the reference's."""
NOISE_FACTOR = Plateau(-1.0, 1.0, 1.5, 1.0)
"""The prior of the log of a channel's white variance over a common level, in units of its band's scatter.

With a common level, equal noise in many channels is no coincidence, which a fast process would else win by.
"""
ERROR_SCALE = Plateau(-0.1, 0.1, 0.9, 0.6)
"""The prior of the log of the factor on the error bars, where that is in doubt."""
# The least white variance with which a channel starts, as a share of the loudest channel's.
_FAINT = 1e-3


@dataclass(frozen=True, eq=False)
class Doubts:
    """What a screening has found to doubt in the measurements.

    Attributes:
        chances: About how probable it is that each suspect is an outlier, shape [M]. A sampler starts from
            these, and makes up the difference from the prior as it tempers the likelihood in.
        error_scale: Whether the error bars may need a factor.
        rounding: The variance that rounding gives each channel, shape [C] or [].
    """

    chances: np.ndarray = field(default_factory=lambda: np.empty(0))
    error_scale: bool = False
    rounding: np.ndarray = field(default_factory=lambda: np.zeros(()))

    def __bool__(self) -> bool:
        return bool(self.chances.size or self.error_scale or self.rounding.any())


class ObservationSpace:
    """D coordinates, and which suspects are outliers. A plain series has neither.

    They are the logs of the further bands' amplitudes and of the noise factors, the lags, and the log of the
    scale of the error bars.

    Attributes:
        size: D.
        gains: Where the amplitudes are.
        noises: Where the noise factors are.
        lags: Where the lags are.
        scale: Where the scale of the error bars is.
        doubts: What is in doubt.
        widths: The rough posterior standard deviation of each coordinate, shape [D].
    """

    def __init__(self, series: StandardSeries, doubts: Doubts) -> None:
        self._series, self._observation, self.doubts = series, series.observation, doubts
        model, further = series.observation, series.observation.bands - 1
        sizes = [further, len(model.band_of) * model.fit_noise, further * (model.lag_range is not None)]
        sizes.append(int(doubts.error_scale))
        edges = np.cumsum([0, *sizes]).tolist()
        self.size, (self.gains, self.noises, self.lags, self.scale) = edges[-1], map(slice, edges, edges[1:])
        priors = GAIN, NOISE_FACTOR, Plateau(*(model.lag_range or (0.0, 1.0)), WALL, WALL), ERROR_SCALE
        self._prior = Plateau(*np.repeat([list(vars(prior).values()) for prior in priors], sizes, axis=0).T)
        counts = model.band_counts[1:], np.bincount(model.channel)[: sizes[1]] / 9, np.full(sizes[2], 4.0)
        self.widths = np.minimum(np.concatenate([*counts, [len(series) / 4] * sizes[3]]) ** -0.5, 1.0)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The walls of the prior, each of shape [D]."""
        walled = self._prior.left == WALL
        return np.where(walled, self._prior.low, -np.inf), np.where(walled, self._prior.high, np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw coordinates [count, D] from the prior."""
        return self._prior.draw(rng, (count, self.size))

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """Return the log-density of each of the coordinates [M, D], which are independent."""
        return self._prior.log_density(x)

    def draw_outliers(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the states [count, M] of the suspects for a first population."""
        return rng.random((count, len(self.doubts.chances))) < self.doubts.chances

    def log_start(self, outlying: np.ndarray) -> np.ndarray:
        """Return the log-probability of states under `draw_outliers`."""
        return np.log(np.where(outlying, self.doubts.chances, 1 - self.doubts.chances)).sum(axis=1)

    def log_price(self, outlying: np.ndarray) -> np.ndarray:
        """Return the log of their prior over that probability."""
        return log_prior_at_best_widths(outlying.sum(axis=1), len(self._series)) - self.log_start(outlying)

    def all_lags(self, x: np.ndarray) -> np.ndarray:
        """Return the lags [M, B] of coordinates [M, D], that of the reference included."""
        lags = np.zeros((len(x), self._observation.bands))
        lags[:, 1 : 1 + x[:, self.lags].shape[1]] = x[:, self.lags]
        return lags

    def alignments(
        self, x: np.ndarray, outlying: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, Alignment]:
        """Return the models' white variances [B] and the alignments, given the common level of noise [B]."""
        model, scale = self._observation, np.exp(x[:, self.scale].sum(axis=1))
        amplitude = np.exp(np.column_stack([np.zeros(len(x)), x[:, self.gains]]))
        excess = np.zeros((len(x), len(model.band_of)))
        if self.doubts.rounding.any():
            excess += np.maximum(
                self.doubts.rounding - scale[:, None] ** 2 * self._series.typical_error_variances, 0
            )
        if model.fit_noise:
            level, excess = np.zeros(len(x)), excess + level[:, None] * np.exp(x[:, self.noises])
        flaws = Flaws(scale, outlying) if self.doubts.error_scale or outlying.shape[1] else None
        alignments = Alignment(amplitude, self.all_lags(x), excess, flaws=flaws)
        return model.pooled(level, alignments) if excess.any() else (level, alignments)

    def coordinates(self, white: np.ndarray, alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
        """Invert `alignments`, for M models under one alignment; return the coordinates and the levels."""
        x, level = np.zeros((len(white), self.size)), white
        x[:, self.gains], x[:, self.lags] = (
            np.log(alignment.amplitude[1:]),
            alignment.lag[1:][: x[:, self.lags].shape[1]],
        )
        x[:, self.scale] = np.log(alignment.flaws.error_scale) if alignment.flaws else 0.0
        if self._observation.fit_noise:
            variances = self._observation.white_variances(white, alignment)
            logs = np.log(np.maximum(variances, 1e-14 + _FAINT * variances.max(axis=1, keepdims=True)))
            x[:, self.noises], level = logs - logs.mean(axis=1, keepdims=True), np.exp(logs.mean(axis=1))
        return x, level
