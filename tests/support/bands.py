"""Simulated bands, and their dense likelihood in plain NumPy."""

import numpy as np


def covariance(lags, ar_roots, ma_roots, variance):
    """The autocovariance of a CARMA process with distinct roots, by residues."""
    ar, ma = np.asarray(ar_roots, complex), np.asarray(ma_roots, complex)
    weights = [
        np.prod((root - ma) * (-root - ma)) / np.prod(np.delete(root - ar, k)) / np.prod(-root - ar)
        for k, root in enumerate(ar)
    ]
    return variance * (np.exp(np.abs(lags)[..., None] * ar) @ weights / np.sum(weights)).real


def echoes(seed, counts=(70, 50, 40), lags=(0.0, 12.0, -7.0), roots=(-0.05,), noise=(0.0, 0.3, 0.0)):
    """Shuffled rows (t, y, yerr, band) of bands a, b, c with amplitudes 1, 2, 0.5 and means 10, -5, 3."""
    rng = np.random.default_rng(seed)
    index = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    t = rng.uniform(0, 300, len(index))
    shifted = t - np.take(lags, index)
    values, vectors = np.linalg.eigh(covariance(shifted[:, None] - shifted, roots, (), 1.0))
    process = vectors @ (np.sqrt(values.clip(0)) * (vectors.T @ rng.standard_normal(len(t))))
    yerr = rng.uniform(0.05, 0.1, len(t))
    y = np.take((10, -5, 3), index) + np.take((1, 2, 0.5), index) * process
    return t, rng.normal(y, np.hypot(yerr, np.take(noise, index))), yerr, np.take(list("abc"), index)


def fitted_covariance(fit, t, band, t_other, band_other):
    """The covariance of the signal between two sets of points, from the public results of a joint fit."""
    one, other = fit.bands.loc[list(band)], fit.bands.loc[list(band_other)]
    shifts = (t - one["lag"].to_numpy())[:, None] - (t_other - other["lag"].to_numpy())
    shared = covariance(shifts, fit.ar_roots, fit.ma_roots, fit.variance)
    return np.outer(one["amplitude"], other["amplitude"]) * shared


def dense_fit(fit):
    """The covariance of the fitted rows, and their values less the mean."""
    t, band = fit.t[fit.used], fit.band[fit.used]
    noise = fit.bands["noise_variance"][list(band)].to_numpy()
    noise = noise + (0 if fit.yerr is None else fit.yerr[fit.used] ** 2)
    return fitted_covariance(fit, t, band, t, band) + np.diag(noise), fit.y[fit.used] - fit.mean(t, band)


def log_density(matrix, values):
    """That of a zero-mean Gaussian."""
    return -0.5 * (values @ np.linalg.solve(matrix, values) + np.linalg.slogdet(2 * np.pi * matrix)[1])
