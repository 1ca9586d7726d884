"""Series to fit, and dense answers for a fitted model."""

import numpy as np
import torch
from scipy.stats import multivariate_normal

from gpytorch_sde.engine import dense
from tests.support.processes import carma, pair

OSCILLATOR = pair(0.05, 2 * np.pi / 7)


def series(ar_roots=OSCILLATOR, ma_roots=(), n=200, noise=0.1, seed=0):
    """Return (t, y) of a unit-variance CARMA process plus white noise, at Poisson times of rate 1."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.exponential(size=n))
    matrix = dense.noisy_covariance(carma(ar_roots, ma_roots), torch.tensor(t), noise**2).numpy()
    return t, np.linalg.cholesky(matrix) @ rng.standard_normal(n)


def covariance(fit, rows, columns):
    if not fit.order[0]:
        return np.zeros((len(rows), len(columns)))
    process = carma(fit.ar_roots, fit.ma_roots, fit.variance)
    return dense.covariance(process, torch.tensor(rows), torch.tensor(columns)).numpy()


def observed(fit):
    """Return the fitted rows' times, their values less the mean, and their dense covariance."""
    t, y = fit.t[fit.used], fit.y[fit.used]
    noise = fit.noise_variance + (np.zeros(fit.n) if fit.yerr is None else fit.yerr[fit.used] ** 2)
    return t, y - fit.mean(t), covariance(fit, t, t) + np.diag(noise)


def dense_log_likelihood(fit):
    _, y, matrix = observed(fit)
    return multivariate_normal.logpdf(y, cov=matrix)
