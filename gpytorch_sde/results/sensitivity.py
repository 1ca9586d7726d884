"""What a record can show: its range of frequencies, and the level of its noise at each."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from gpytorch_sde.data.cadence import Cadence

# The shortest window in which neighbours are counted, in median steps; the half keeps it off a grid.
_SHORTEST = 10.5
_WINDOWS, _PROBES, _WIDTHS = 16, 4096, 8
# Less crowding than this is chance.
_CLUSTERED = 1.5
# The 5% point of the Dickey-Fuller statistic with a free mean: a record shorter than so many fitted time
# scales cannot tell the process from a random walk.
_UNIT_ROOT = 14.1


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The sampling and the error bars of a record.

    White noise adds ``2 variance step`` to the PSD. Where times cluster, the step that counts at a frequency
    is that within one period of a typical point, and not the mean over all gaps. Exposures weaken the
    process, which is as if they raised the noise.

    Attributes:
        sampling: The scales of the times.
        error_variance: The typical squared error bar.
        windows: Rising spans of time.
        crowding: How many times more neighbours a point has within each than at even steps.
        widths: Evenly spaced quantiles of the exposures, or None.
    """

    sampling: Cadence
    error_variance: float = 0.0
    windows: np.ndarray = field(default_factory=lambda: np.ones(1))
    crowding: np.ndarray = field(default_factory=lambda: np.ones(1))
    widths: np.ndarray | None = None

    @classmethod
    def of(
        cls, t: np.ndarray, sampling: Cadence, error_variance: float, width: np.ndarray | None = None
    ) -> "Sensitivity":
        """Count the neighbours among sorted times."""
        span, probes = t[-1] - t[0], t[:: 1 + len(t) // _PROBES]
        windows = np.geomspace(min(_SHORTEST * sampling.median_step, span), span, _WINDOWS)
        first, last = (np.searchsorted(t, probes + sign * windows[:, None]) for sign in (-1, 1))
        even = (len(t) - 1) * (1 - (1 - windows / span) ** 2)
        crowding = np.maximum((last - first - 1).mean(axis=1) / even, 1.0)
        widths = None if width is None else np.quantile(width, (np.arange(_WIDTHS) + 0.5) / _WIDTHS)
        return cls(sampling, error_variance, windows, crowding ** int(crowding.max() > _CLUSTERED), widths)

    def noise_psd(self, f: ArrayLike, white_variance: np.ndarray | float) -> np.ndarray:
        """Return the one-sided PSD that white noise and a typical error bar add at positive frequencies."""
        crowding = np.exp(np.interp(-np.log(f), np.log(self.windows), np.log(self.crowding)))
        step = self.sampling.duration / (self.sampling.count - 1)
        return 2 * (white_variance + self.error_variance) * step / (crowding * self._response(f))

    def _response(self, f: ArrayLike) -> np.ndarray | float:
        """Return the share of the power that the exposures pass, with its zeros filled in."""
        if self.widths is None:
            return 1.0
        cycles = np.multiply.outer(f, self.widths)
        return np.maximum(np.sinc(cycles) ** 2, 1 / (1 + 2 * (np.pi * cycles) ** 2)).mean(axis=-1)


def is_bounded(timescale: float, duration: float, min_frequency: float) -> bool:
    """Tell whether a fitted time scale is limited neither by the duration nor by ``detrend``."""
    return bool(_UNIT_ROOT * timescale < duration and 2 * np.pi * min_frequency * timescale < 1)
