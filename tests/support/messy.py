"""Times and signals for series with flaws, and a fit that keeps its warnings to itself."""

import warnings

import numpy as np

import gpytorch_sde as sde


def nightly(rng, count=120, nights=400):
    return np.sort(rng.choice(nights, count, replace=False)) + rng.uniform(-0.1, 0.1, count)


def scattered(rng, count=150):
    return np.sort(rng.uniform(0, count, count))


def sine(t, period):
    return np.sin(2 * np.pi * t / period)


def red_noise(rng, t, timescale):
    """Return an Ornstein-Uhlenbeck process of variance 1."""
    values = rng.standard_normal(len(t))
    for k, decay in enumerate(np.exp(-np.diff(t) / timescale), start=1):
        values[k] = decay * values[k - 1] + np.sqrt(1 - decay**2) * values[k]
    return values


def fitted(*data, keywords=None, **options):
    with warnings.catch_warnings(action="ignore", category=sde.FitWarning):
        return sde.SDEKernelFitter(**options).fit(*data, **keywords or {})


def sure_periods(fit, above=0.75):
    """Return the periods of the probable fundamentals."""
    return fit.peaks.query("probability > @above and harmonic_of.isna()")["period"].tolist()
