"""Random series with the flaws of real records, built without the package."""

from dataclasses import dataclass, field

import numpy as np

SAMPLINGS = ("poisson", "nightly", "grid")
SIGNALS = ("none", "sine", "sawtooth", "none", "eclipse", "drifting", "two sines")
FLAWS = ("outliers", "large errors", "small errors", "zero errors", "rounded", "counts", "detrend", "flares")
# Each flaw alone, no flaw, and two or three at once.
CONDITIONS = (*FLAWS, "clean", "combined", "combined")
CLEAR = 100.0
"""A cycle is clear if, with the background known, it lowers chi-squared by this much."""


@dataclass(frozen=True)
class Cycle:
    """A true cycle: its frequency, the half width of its line, and its worth in chi-squared."""

    frequency: float
    width: float
    has_harmonics: bool
    strength: float


@dataclass(frozen=True)
class Flawed:
    """One series, what to tell the fitter, and the truth."""

    t: np.ndarray
    y: np.ndarray
    yerr: np.ndarray | None
    cycles: list[Cycle]
    outliers: np.ndarray
    labels: dict[str, str]
    options: dict = field(default_factory=dict)

    def is_real(self, frequency: float) -> bool:
        """Tell whether a frequency is that of a cycle or of one of its harmonics."""
        return any(self.matches(frequency, cycle, harmonics=cycle.has_harmonics) for cycle in self.cycles)

    def matches(self, frequency: float, cycle: Cycle, harmonics: bool = False) -> bool:
        """Tell whether a frequency keeps step with a cycle over the record, to within one turn."""
        number = max(round(frequency / cycle.frequency), 1) if harmonics else 1
        return abs(frequency / number - cycle.frequency) < 1 / np.ptp(self.t) + cycle.width


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def times(sampling: str, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Return 100 to 300 times, and the shortest period that a cycle is given."""
    count = int(log_uniform(rng, 100, 300))
    if sampling == "poisson":
        return np.cumsum(rng.exponential(size=count)), 0.3
    if sampling == "grid":
        return np.sort(rng.choice(int(count * rng.uniform(1, 1.6)), count, replace=False)).astype(float), 4.0
    nights = np.flatnonzero(np.arange(int(count * rng.uniform(2, 6))) % 365 < 240)
    return np.sort(rng.choice(nights, count, replace=False)) + rng.uniform(-0.12, 0.12, count), 0.25


def background(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the covariance of no, rough or smooth red noise, in units of the white noise."""
    lags = np.abs(t[:, None] - t) / log_uniform(rng, 3, 300)
    shape = [0 * lags, np.exp(-lags), np.exp(-lags), (1 + lags) * np.exp(-lags)][rng.integers(4)]
    return log_uniform(rng, 1, 10) ** 2 * shape


def wave(signal: str, t: np.ndarray, frequency: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Return a cycle's values, and the half width of its line."""
    phase = (frequency * t + rng.random()) % 1
    if signal == "sawtooth":
        return np.interp(phase, [0, rng.uniform(0.1, 0.3), 1], [-1, 1, -1]), 0.0
    if signal == "eclipse":
        half = rng.uniform(0.04, 0.08)
        dips = [np.maximum(1 - ((phase - centre) / half) ** 2, 0) for centre in (0.25, 0.75)]
        return -dips[0] - rng.uniform(0, 0.5) * dips[1], 0.0
    if signal == "drifting":
        # The phase and the size of the first overtone wander by about a radian, and by half, over the record.
        walks = np.cumsum(
            np.sqrt(np.diff(t, prepend=t[0]) / np.ptp(t)) * rng.standard_normal((3, len(t))), axis=1
        )
        angle = 2 * np.pi * phase + walks[0]
        return np.sin(angle) + 0.5 * (1 + 0.5 * walks[1]) * np.sin(2 * angle + walks[2]), 0.5 / np.ptp(t)
    return np.sin(2 * np.pi * phase), 0.0


def draw(seed: int) -> Flawed:
    """Return a series. Any 231 seeds in a row hold each mix of sampling, signal and condition once."""
    rng = np.random.default_rng(seed)
    sampling, signal, condition = (kinds[seed % len(kinds)] for kinds in (SAMPLINGS, SIGNALS, CONDITIONS))
    flaws = (
        set(rng.choice(FLAWS, rng.integers(2, 4), replace=False)) if condition == "combined" else {condition}
    )
    t, shortest = times(sampling, rng)
    sigma = np.exp(0.2 * rng.standard_normal(len(t)))
    red = background(t, rng)
    y = np.linalg.cholesky(red + 1e-9 * np.eye(len(t))) @ rng.standard_normal(len(t))
    window, cycles = np.ptp(t) / rng.uniform(5, 15), []
    precision = np.linalg.inv(red + np.diag(sigma**2) + 1e4)
    for _ in range({"none": 0, "two sines": 2}.get(signal, 1)):
        longest = window / 2.5 if "detrend" in flaws else np.ptp(t) / 8
        frequency = 1 / log_uniform(rng, shortest, max(longest, 1.2 * shortest))
        values, width = wave(signal, t, frequency, rng)
        strength = log_uniform(rng, 15, 60) if rng.random() < 0.35 else log_uniform(rng, CLEAR, 30 * CLEAR)
        y += values * np.sqrt(strength / (values @ precision @ values))
        cycles.append(Cycle(frequency, width, "sine" not in signal, strength))

    if "flares" in flaws:
        for start in rng.choice(t, 2):
            since = (t - start) / (rng.uniform(1.5, 4) * np.median(np.diff(t)))
            y += rng.uniform(8, 20) * np.exp(-np.abs(since)) * (since >= 0)
    if "counts" in flaws:
        # The mean count is as low as lets the rate stay positive, and its root is the white noise.
        unit = max(1.0, -1.2 * y.min())
        y = rng.poisson(unit * (unit + y)).astype(float)
        sigma, y = np.sqrt(y) / unit, y / unit
    else:
        y += sigma * rng.standard_normal(len(t))
    outliers = np.zeros(len(t), bool)
    if "outliers" in flaws:
        outliers[rng.choice(len(t), round(0.03 * len(t)), replace=False)] = True
        y += outliers * rng.choice([-1, 1], len(t)) * rng.uniform(8, 30, len(t))
    yerr = sigma * 3.0 ** (("large errors" in flaws) - ("small errors" in flaws))
    if "zero errors" in flaws:
        yerr[rng.random(len(t)) < 0.1] = 0.0
    if "rounded" in flaws:
        y = 2.0 * np.round(y / 2.0)
    given = (
        yerr
        if flaws & {"large errors", "small errors", "zero errors", "counts"} or rng.random() < 0.6
        else None
    )
    labels = {"sampling": sampling, "signal": signal, "condition": condition}
    return Flawed(t, y, given, cycles, outliers, labels, {"detrend": window} if "detrend" in flaws else {})
