"""Families of random test processes, built without the package, for judging estimates of spectra."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gamma, kv

COUNT = 200
Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Series:
    """One simulated series, with a mean step of about 1, and the truth about it.

    Attributes:
        t: The times.
        y: The values.
        sigma: The standard deviation of the white noise in them.
        covariance: The autocovariance of the process, without that noise.
        psd: The one-sided spectrum of the process, without the noise and without any sine.
        line: The frequency of the sine, or None.
    """

    t: np.ndarray
    y: np.ndarray
    sigma: float
    covariance: Curve
    psd: Curve
    line: float | None = None


def carma(ar: np.ndarray, ma: np.ndarray, variance: float) -> tuple[Curve, Curve]:
    """Return the autocovariance and the spectrum of a CARMA process with distinct AR roots."""
    a, b = np.poly(ar), np.atleast_1d(np.poly(ma))
    weights = np.polyval(b, ar) * np.polyval(b, -ar) / (np.polyval(np.polyder(a), ar) * np.polyval(a, -ar))
    gain = variance / weights.sum().real
    return (
        lambda lags: gain * (np.exp(np.abs(lags)[..., None] * ar) @ weights).real,
        lambda f: 2 * gain * np.abs(np.polyval(b, 2j * np.pi * f) / np.polyval(a, 2j * np.pi * f)) ** 2,
    )


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def pair(frequency: float, quality: float) -> np.ndarray:
    return np.roots([1, 2 * np.pi * frequency / quality, (2 * np.pi * frequency) ** 2])


def random_roots(rng: np.random.Generator, degree: int) -> np.ndarray:
    """Return roots at 0.005 to 0.5 cycles; two times in three a pair, with a quality from 0.6 to 30."""
    roots: list[complex] = []
    while len(roots) < degree:
        frequency = log_uniform(rng, 0.005, 0.5)
        if degree - len(roots) > 1 and rng.random() < 2 / 3:
            roots += list(pair(frequency, log_uniform(rng, 0.6, 30)))
        else:
            roots.append(-2 * np.pi * frequency)
    return np.array(roots, dtype=complex)


def red(rng: np.random.Generator, variance: float = 1.0) -> tuple[Curve, Curve]:
    return carma(np.array([-1 / log_uniform(rng, 1, 100)]), np.empty(0), variance)


def observe(rng: np.random.Generator, covariance: Curve, psd: Curve, t: np.ndarray | None = None) -> Series:
    """Sample a process, by default at Poisson times, with noise of standard deviation 0.03 to 0.5."""
    t = np.cumsum(rng.exponential(1.0, COUNT)) if t is None else t
    sigma = log_uniform(rng, 0.03, 0.5)
    matrix = covariance(np.abs(t[:, None] - t)) + sigma**2 * np.eye(len(t))
    return Series(t, np.linalg.cholesky(matrix) @ rng.standard_normal(len(t)), sigma, covariance, psd)


def random_carma(rng: np.random.Generator) -> Series:
    """CARMA(p, q) with p from 1 to 6 and any q < p."""
    p = int(rng.integers(1, 7))
    return observe(rng, *carma(random_roots(rng, p), random_roots(rng, int(rng.integers(p))), 1.0))


def power_law(rng: np.random.Generator) -> Series:
    """A spectrum with a slope from -1.3 to -3.5, which flattens only at the length of the record."""
    nu, rate = (rng.uniform(1.3, 3.5) - 1) / 2, 1 / 60

    def covariance(lags: np.ndarray) -> np.ndarray:
        x = np.maximum(rate * np.abs(lags), 1e-60)
        return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)

    height = 4 * np.sqrt(np.pi) * gamma(nu + 0.5) / gamma(nu) / rate
    return observe(rng, covariance, lambda f: height * (1 + (2 * np.pi * f / rate) ** 2) ** (-nu - 0.5))


def sine_in_red_noise(rng: np.random.Generator) -> Series:
    """A sine of fixed amplitude, 0.3 to 1.5, in an Ornstein-Uhlenbeck process of unit variance."""
    base = observe(rng, *red(rng))
    line, amplitude = log_uniform(rng, 0.05, 0.45), log_uniform(rng, 0.3, 1.5)
    y = base.y + amplitude * np.cos(2 * np.pi * (line * base.t + rng.random()))

    def covariance(lags: np.ndarray) -> np.ndarray:
        return base.covariance(lags) + amplitude**2 / 2 * np.cos(2 * np.pi * line * lags)

    return Series(base.t, y, base.sigma, covariance, base.psd, line)


def seasonal_gaps(rng: np.random.Generator) -> Series:
    """Red noise plus a quasi-periodic oscillation, seen in six seasons that cover 40% of the time."""
    share = rng.uniform(0.2, 0.8)
    oscillation = carma(pair(log_uniform(rng, 0.04, 0.4), log_uniform(rng, 2, 50)), np.empty(0), share)
    background = red(rng, 1 - share)
    t = np.sort(37.0 * (rng.integers(6, size=COUNT) + 0.4 * rng.random(COUNT)))
    return observe(
        rng,
        lambda lags: oscillation[0](lags) + background[0](lags),
        lambda f: oscillation[1](f) + background[1](f),
        t,
    )


def red_noise(rng: np.random.Generator) -> Series:
    """An Ornstein-Uhlenbeck process with a time scale from 1 to 100."""
    return observe(rng, *red(rng))


FAMILIES = {
    "random CARMA": random_carma,
    "power law": power_law,
    "sine in red noise": sine_in_red_noise,
    "seasonal gaps": seasonal_gaps,
    "red noise": red_noise,
}


def draw(family: str, seed: int) -> Series:
    return FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed]))
