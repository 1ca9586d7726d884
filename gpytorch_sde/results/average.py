"""The posterior mean spectrum, free of the spikes that single draws would leave in it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.compiled.carma import spectrum
from gpytorch_sde.results.peaks import Peak

# Lines times frequencies held at once.
_CHUNK = 1 << 21
# The spread of a real line, as a share of its 90% interval: a third of a standard deviation.
_OF_INTERVAL = 0.1


@dataclass(frozen=True, eq=False)
class MeanSpectrum:
    """The mean PSD of an ensemble, with each thin line spread over the doubt about its place.

    The posterior allows an improbable thin line almost anywhere, which adds up to a smooth trace in the true
    mean. A thousand draws hold a few such lines, and each would show as a spike: they are spread over one
    Fourier bin. Likewise the draws of a real line may each be far thinner than they are apart, and are spread
    over a small part of that peak's interval. The integral is unchanged.

    Attributes:
        blunted: The models with their thin lines damped.
        centres: The frequency of each such line.
        areas: The weighted variance that damping took from it.
        deviations: The standard deviation of the Gaussian bump that gives it back.
    """

    blunted: Ensemble
    centres: np.ndarray
    areas: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble, duration: float, peaks: Sequence[Peak] = ()) -> "MeanSpectrum":
        """Find the thin lines of models of a record. Those that belong to none of ``peaks`` are strays."""
        fourier_bin = 1 / duration
        omegas, zetas = ensemble.pairs()
        rows, pair = np.nonzero(~np.isnan(omegas))
        frequency, zeta = omegas[rows, pair] / (2 * np.pi), zetas[rows, pair]
        spread = np.full(len(rows), fourier_bin / 2)
        for _, lower, upper in (peak.frequency for fundamental in peaks for peak in fundamental.family):
            near = (frequency >= lower - fourier_bin) & (frequency <= upper + fourier_bin)
            spread[near] = np.minimum(spread[near], _OF_INTERVAL * (upper - lower))
        resolved = np.minimum(spread / frequency, 0.5)
        thin = zeta < resolved
        rows, pair, frequency = rows[thin], pair[thin], frequency[thin]
        spread, resolved = spread[thin], resolved[thin]

        # One line of each model at a time, so that each gets back the variance that it lost.
        blunted, areas = ensemble, np.zeros(len(rows))
        for k in np.unique(pair):
            lines = np.flatnonzero(pair == k)
            owners, variance = rows[lines], blunted.variance
            before = spectrum(blunted.take(owners), [0.0])[:, 0]
            blunted = blunted.with_damping(owners, k, resolved[lines])
            # Damping leaves the transfer function at zero frequency alone, so the PSD there must stay.
            kept = np.minimum(before / spectrum(blunted.take(owners), [0.0])[:, 0], 1.0)
            areas[lines] = (1 - kept) * variance[owners] * ensemble.probabilities[owners]
            variance[owners] *= kept
            blunted = blunted.with_variance(variance)
        return cls(blunted, frequency, areas, spread)

    def __call__(self, f: ArrayLike) -> np.ndarray:
        """Return the one-sided PSD at frequencies of any shape."""
        smooth, f = self.blunted.psd(f), np.asarray(f, dtype=float)
        bumps, heights = [], self.areas / (np.sqrt(2 * np.pi) * self.deviations)
        for chunk in np.array_split(f.ravel(), 1 + f.size * len(self.centres) // _CHUNK):
            sides = ((chunk[:, None] + sign * self.centres) / self.deviations for sign in (-1, 1))
            bumps.append(sum(np.exp(-0.5 * np.minimum(np.abs(z), 40) ** 2) for z in sides) @ heights)
        return smooth + np.concatenate(bumps).reshape(f.shape)
