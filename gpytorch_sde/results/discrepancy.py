"""The Kullback-Leibler discrepancy between two zero-mean Gaussian vectors."""

from typing import Any

import numpy as np
from scipy import linalg

from gpytorch_sde.errors import InputError


def kl_discrepancy(true_covariance: Any, estimated_covariance: Any) -> float:
    """Return KL(true || estimate) in nats, the score of a spectral estimate.

    With true covariance S and estimate E, both n by n, it is
    ``(tr(E^-1 S) - n - log|S| + log|E|) / 2``.

    Args:
        true_covariance: A matrix, shape [n, n], at a cost of O(n^3). For a stationary process on a regular
            grid, give instead the autocovariance at lags of 0, 1, ..., n - 1 steps, shape [n]: that costs
            O(n^2) time and O(n) memory.
        estimated_covariance: The estimate, in the same form.

    Returns:
        The discrepancy; infinity if the estimate is not positive definite in float64.

    Raises:
        InputError: The shapes differ, or the true covariance is not positive definite.
    """
    true = _as_covariance(true_covariance, "true_covariance")
    estimate = _as_covariance(estimated_covariance, "estimated_covariance")
    if true.shape != estimate.shape:
        raise InputError(f"The covariances differ in shape: {true.shape} and {estimate.shape}.")
    factorise, compare = (_levinson, _on_grid) if true.ndim == 1 else (_cholesky, _dense)
    try:
        true_factor, true_logdet = factorise(true)
    except linalg.LinAlgError:
        raise InputError("true_covariance is not positive definite: add white noise to it.") from None
    try:
        factor, logdet = factorise(estimate)
    except linalg.LinAlgError:
        return float("inf")
    trace = compare(true if true.ndim == 1 else true_factor, factor)
    return max(0.0, 0.5 * (trace - len(true) - true_logdet + logdet))


def _as_covariance(value: Any, name: str) -> np.ndarray:
    if hasattr(value, "to_dense"):  # A tensor or a LinearOperator.
        value = value.to_dense().detach().cpu().numpy()
    array = np.asarray(value, dtype=float)
    if not array.size or array.shape not in (array.shape[:1], array.shape[:1] * 2) or not array.ndim:
        raise InputError(f"{name} must be a square matrix or a vector of lags, not of shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    if array.ndim == 2 and np.abs(array - array.T).max() > 1e-5 * np.abs(array).max():
        raise InputError(f"{name} is not symmetric.")
    return array


def _cholesky(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    return factor, 2.0 * float(np.log(np.diag(factor)).sum())


def _dense(true_factor: np.ndarray, factor: np.ndarray) -> float:
    """Return tr(E^-1 S) from the Cholesky factors of S and E."""
    return float(np.square(linalg.solve_triangular(factor, true_factor, lower=True)).sum())


def _levinson(lags: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the longest prediction-error filter, scaled to unit output, and the log-determinant."""
    taps = np.zeros(len(lags))
    taps[0] = 1.0
    variance, logdet = lags[0], 0.0
    for k in range(len(lags)):
        if k:
            reflection = -(taps[:k] @ lags[k:0:-1]) / variance
            taps[: k + 1] += reflection * taps[k::-1]
            variance *= (1.0 - reflection) * (1.0 + reflection)
        if not variance > 0:
            raise linalg.LinAlgError
        logdet += np.log(variance)
    return taps / np.sqrt(variance), float(logdet)


def _on_grid(true_lags: np.ndarray, taps: np.ndarray) -> float:
    """Return tr(E^-1 S) for Toeplitz matrices.

    By the Gohberg-Semencul formula, diagonal k of E^-1 sums to ``sum_j (n - k - 2 j) a_j a_(j+k)``, where
    a is the scaled prediction-error filter of E.
    """
    n = len(taps)
    index = np.arange(n)
    plain = np.correlate(taps, taps, "full")[n - 1 :]
    weighted = np.correlate(taps, index * taps, "full")[n - 1 :]
    diagonals = (n - index) * plain - 2.0 * weighted
    return float(2.0 * diagonals @ true_lags - diagonals[0] * true_lags[0])
