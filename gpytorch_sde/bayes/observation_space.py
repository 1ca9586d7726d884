"""The prior over alignments, in the coordinates in which the posterior over orders is explored."""

import numpy as np

from gpytorch_sde.bayes.prior import Plateau
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import StandardSeries

GAIN = Plateau(-1.0, 1.0, 0.7, 0.7)
"""The prior of the log of a band's amplitude over the ratio of its scatter to the reference's."""
NOISE_FACTOR = Plateau(-1.0, 1.0, 1.5, 1.0)
"""The prior of the log of a channel's white variance over a common level, in units of its band's scatter.

With a common level, equal noise in many channels is no coincidence, which a fast process would else win by.
"""
_WALL = 1e-12
# The least white variance with which a channel starts, as a share of the loudest channel's.
_FAINT = 1e-3


class ObservationSpace:
    """D coordinates: the logs of the further bands' amplitudes and of the noise factors, then the lags.

    A plain series has none.

    Attributes:
        size: D.
        gains: Where the amplitudes are.
        noises: Where the noise factors are.
        lags: Where the lags are.
        widths: The rough posterior standard deviation of each coordinate, shape [D].
    """

    def __init__(self, series: StandardSeries) -> None:
        self._observation = series.observation
        model, further = series.observation, series.observation.bands - 1
        sizes = [further, len(model.band_of) * model.fit_noise, further * (model.lag_range is not None)]
        edges = np.cumsum([0, *sizes]).tolist()
        self.size, (self.gains, self.noises, self.lags) = edges[-1], map(slice, edges, edges[1:])
        priors = GAIN, NOISE_FACTOR, Plateau(*(model.lag_range or (0.0, 1.0)), _WALL, _WALL)
        self._prior = Plateau(*np.repeat([list(vars(prior).values()) for prior in priors], sizes, axis=0).T)
        counts = model.band_counts[1:], np.bincount(model.channel)[: sizes[1]] / 9, np.full(sizes[2], 4.0)
        self.widths = np.minimum(np.concatenate(counts) ** -0.5, 1.0)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The walls of the prior, each of shape [D]."""
        walled = self._prior.left == _WALL
        return np.where(walled, self._prior.low, -np.inf), np.where(walled, self._prior.high, np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw coordinates [count, D] from the prior."""
        return self._prior.draw(rng, (count, self.size))

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """Return the log-density of each of the coordinates [M, D], which are independent."""
        return self._prior.log_density(x)

    def all_lags(self, x: np.ndarray) -> np.ndarray:
        """Return the lags [M, B] of coordinates [M, D], that of the reference included."""
        lags = np.zeros((len(x), self._observation.bands))
        lags[:, 1 : 1 + x[:, self.lags].shape[1]] = x[:, self.lags]
        return lags

    def alignments(self, x: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, Alignment]:
        """Return the models' white variances [M] and the alignments, given the common level of noise [M]."""
        amplitude = np.exp(np.column_stack([np.zeros(len(x)), x[:, self.gains]]))
        if not self._observation.fit_noise:
            return level, Alignment(
                amplitude, self.all_lags(x), np.zeros((len(x), len(self._observation.band_of)))
            )
        alignments = Alignment(amplitude, self.all_lags(x), level[:, None] * np.exp(x[:, self.noises]))
        return self._observation.pooled(np.zeros(len(x)), alignments)

    def coordinates(self, white: np.ndarray, alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
        """Invert `alignments`, for M models under one alignment; return the coordinates and the levels."""
        x, level = np.zeros((len(white), self.size)), white
        x[:, self.gains], x[:, self.lags] = (
            np.log(alignment.amplitude[1:]),
            alignment.lag[1:][: x[:, self.lags].shape[1]],
        )
        if self._observation.fit_noise:
            variances = self._observation.white_variances(white, alignment)
            logs = np.log(np.maximum(variances, 1e-14 + _FAINT * variances.max(axis=1, keepdims=True)))
            x[:, self.noises], level = logs - logs.mean(axis=1, keepdims=True), np.exp(logs.mean(axis=1))
        return x, level
