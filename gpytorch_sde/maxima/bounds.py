"""The box in which the optimiser moves, from the scales of the data.

The optimiser's coordinates are ``x = log([variance, AR factors, MA factors, white noise])``, in standard
units. Where the variance has a closed form, its entry is fixed at 0 and the noise is a ratio to it.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf, log, pi, sqrt

import numpy as np

from gpytorch_sde.algebra.batch import Model, Order, slots
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.options import FitOptions

NOISE_FLOORS = (1e-14, 1e-11, 1e-8, 1e-5)
"""Floors under the white variance, as a share of the signal's. A fit takes the first that is enough.

On noise-free data a high order can reach innovations so small that rounding decides the likelihood.
"""

PEAKLESS = sqrt(0.5)
"""From this damping ratio on, a quadratic factor makes no peak."""

_REACH = 100.0
_LOG_VARIANCE = (log(1e-12), log(1e12))
_ON_BOUND = 1e-6
# The limits of de Waele (2020) on rates and on imaginary parts. The mean step of its experiments is 1.
_PAPER_RATES = (1e-3, 1e3)
_PAPER_HIGHEST_PEAK = 100.0


@dataclass(frozen=True, eq=False)
class Bounds:
    """Limits on the parameters of any order, for one series."""

    series: StandardSeries
    options: FitOptions
    least_noise: float = NOISE_FLOORS[0]

    @property
    def slowest(self) -> float:
        """The lowest omega of a factor."""
        given = self.options.timescale_bounds
        return self.series.units.time / given[1] if given else self.default_rates[0]

    @property
    def fastest(self) -> float:
        """The highest omega of a factor without a peak."""
        given = self.options.timescale_bounds
        return self.series.units.time / given[0] if given else self.default_rates[1]

    @cached_property
    def highest_peak(self) -> float:
        """The highest omega of an AR factor with a peak."""
        return min(max(self.default_peak, self.slowest), self.fastest)

    @property
    def default_rates(self) -> tuple[float, float]:
        """The lowest and highest omega where the options give none."""
        return 1 / (_REACH * self.series.duration), _REACH / self.series.shortest_step

    @property
    def default_peak(self) -> float:
        """The highest omega of a peak, before the limits on all factors."""
        return 2 * pi * self.series.cadence.max_frequency

    @property
    def least_damping(self) -> float:
        """The lowest damping ratio.

        By default there is as good as none: held above its true width, a strict line draws in further pairs.
        """
        return min(self.slowest / self.highest_peak, 0.1) if self.options.timescale_bounds else 1e-18

    @property
    def floor(self) -> float:
        """The least white noise: none where the error bars are enough."""
        return self.least_noise if self.series.smallest_error < self.least_noise else 0.0

    def floor_of(self, model: Model) -> float:
        """Return the least white variance of a model. It scales with a profiled variance."""
        return self.floor * (model.variance if self.series.profiled else 1.0)

    def box(self, order: Order, x: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper limits of the coordinates.

        Args:
            order: (p, q).
            x: Starts, shape [S, 2 + p + q]; needed from p = 2 on. "No peak above the highest frequency" is
                an L-shaped region in omega and zeta, so each start gets the arm of it in which it lies.
        """
        p, at, profiled = order[0], slots(order), self.series.profiled
        variance = (0.0, 0.0) if profiled or not p else _LOG_VARIANCE
        if not p and profiled:
            noise = (0.0, 0.0)
        elif self.options.noise or not p:
            noise = (log(self.floor or NOISE_FLOORS[0]), _LOG_VARIANCE[1])
        else:
            noise = (log(self.floor), log(self.floor)) if self.floor else (-inf, -inf)
        omega = (log(self.slowest), log(self.fastest))
        zeta = (log(self.least_damping), max(0.5 * (omega[1] - omega[0]), 1.0)) if p > 1 else omega
        lower, upper = np.array([*at.filled(variance, omega, zeta), noise]).T.copy()
        if x is None or p < 2:
            return lower, upper
        lower, upper = np.tile(lower, (len(x), 1)), np.tile(upper, (len(x), 1))
        omegas, zetas = at.pair_omega, at.ar_zeta
        peak, flat = log(self.highest_peak), log(PEAKLESS)
        damped = (x[:, omegas] > peak - _ON_BOUND) & (x[:, zetas] > flat - _ON_BOUND)
        upper[:, omegas] = np.where(damped, omega[1], peak)
        lower[:, zetas] = np.where(damped, flat, zeta[0])
        return lower, upper

    def coefficient_box(self, order: Order) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits with the AR polynomial as coefficients, each a sum of products of roots."""
        p, ar = order[0], slots(order).ar
        lower, upper = self.box(order)
        degrees = np.arange(p, 0, -1)
        lower[ar], upper[ar] = degrees * log(self.slowest), degrees * log(p * self.fastest)
        return lower, upper


class PaperBounds(Bounds):
    """The limits of de Waele (2020), widened if the record's scales lie beyond them."""

    @property
    def default_rates(self) -> tuple[float, float]:
        """The limits on rates, and on coefficients."""
        lowest, highest = _PAPER_RATES
        return min(lowest, 1 / self.series.duration), max(highest, 1 / self.series.shortest_step)

    @property
    def default_peak(self) -> float:
        """The limit on imaginary parts, unless the caller or a grid sets one."""
        limited = self.options.max_frequency or self.series.cadence.grid_step is not None
        return super().default_peak if limited else _PAPER_HIGHEST_PEAK


def bounds_for(series: StandardSeries, options: FitOptions, least_noise: float = NOISE_FLOORS[0]) -> Bounds:
    """Return the limits of a fit. The paper's own search, and so its limits, know no error bars."""
    return (PaperBounds if options.asks_for_paper and series.profiled else Bounds)(
        series, options, least_noise
    )
