"""The covariance of CARMA models as a sum over their AR roots, accurate at any order."""

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch

# A sum of residues that cancels by more than this factor is not trusted.
_CANCELLATION = 1e6


def residues(ar: np.ndarray, ma: np.ndarray) -> np.ndarray:
    """Return the weight [B, P] of each ``exp(root * lag)`` in the covariance, for a two-sided PSD of 1 at 0.

    Args:
        ar: Distinct AR roots, shape [B, P], padded with NaN; those places get a weight of zero.
        ma: MA roots, shape [B, Q], likewise.
    """
    with np.errstate(all="ignore"):
        weights = -0.5 * ar
        for place in range(ar.shape[1]):
            below = _factor(ar, ar[:, place, None])
            below[:, place] = 1.0
            weights = weights * (_factor(ar, ma[:, place, None]) if place < ma.shape[1] else 1.0) / below
    return np.where(np.isnan(ar), 0.0, weights)


def spectra_at_zero(models: ModelBatch) -> np.ndarray:
    """Return each one-sided PSD at frequency zero, shape [B]; NaN where roots are too near each other."""
    weights = residues(models.ar_roots(), models.ma_roots())
    with np.errstate(all="ignore"):
        total = weights.sum(axis=1).real
        return np.where(
            _CANCELLATION * total > np.abs(weights).sum(axis=1), 2 * models.variance / total, np.nan
        )


def _factor(s: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return ``1 - (s / root)^2``, without losing a small distance between the two; 1 for padding."""
    return np.where(np.isnan(root), 1.0, (root - s) * (root + s) / root**2)
