"""The test processes of de Waele (2020), arXiv:2007.01073, and the score of an estimate of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpytorch_sde import kl_discrepancy

COUNT = 200
GRID = 0.2 * np.arange(1001)
# The paper's model class and band, for comparing like with like.
LIKE_FOR_LIKE = {"ma": False, "mean": "zero", "max_frequency": 2.5}

ROOTS_C = np.array([-0.1 + 0.5j * np.pi, -0.1 - 0.5j * np.pi, -0.5 + 3j * np.pi, -0.5 - 3j * np.pi])


@dataclass(frozen=True)
class Case:
    """A zero-mean process of unit variance.

    Attributes:
        name: The paper's letter, or W for white noise.
        covariance: The autocovariance at lags of any shape, white part included.
        psd: The one-sided spectrum, without the white part.
        published: The paper's mean score for the roots form, read from its figures.
    """

    name: str
    covariance: Callable[[np.ndarray], np.ndarray]
    psd: Callable[[np.ndarray], np.ndarray]
    published: float

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and values of one series, by a dense Cholesky factor."""
        rng = np.random.default_rng([ord(self.name), seed])
        t = np.cumsum(0.01 + rng.exponential(0.99, COUNT))
        return t, np.linalg.cholesky(self.covariance(np.abs(t[:, None] - t))) @ rng.standard_normal(COUNT)

    def score(self, estimate: Callable[[np.ndarray], np.ndarray], t: np.ndarray) -> float:
        """Return KL(true || estimate) on a grid of step 0.2 or, for white noise, at the sample times.

        Args:
            estimate: The estimated autocovariance as a function of lags, white part included.
            t: The sample times.
        """
        lags = np.abs(t[:, None] - t) if self.name == "W" else GRID
        return kl_discrepancy(self.covariance(lags), estimate(lags))


def _residues(roots: np.ndarray) -> np.ndarray:
    """Return the weights of exp(root * lag) in the covariance of an SDE driven by unit white noise."""
    others = np.where(np.eye(len(roots), dtype=bool), 1, roots[:, None] - roots)
    return 1 / (others.prod(axis=1) * (-roots[:, None] - roots).prod(axis=1))


def _covariance_c(lags: np.ndarray) -> np.ndarray:
    weights = _residues(ROOTS_C)
    return (np.exp(lags[..., None] * ROOTS_C) @ weights).real / weights.sum().real


def _psd_c(f: np.ndarray) -> np.ndarray:
    return 2 / np.abs(np.polyval(np.poly(ROOTS_C), 2j * np.pi * f)) ** 2 / _residues(ROOTS_C).sum().real


CASES = {
    "A": Case("A", lambda lags: np.exp(-lags / 200), lambda f: 800 / (1 + (400 * np.pi * f) ** 2), 13),
    "B": Case(
        "B",
        lambda lags: np.exp(-0.5 * (lags / 0.3) ** 2) + 0.01**2 * (lags == 0),
        lambda f: 0.6 * np.sqrt(2 * np.pi) * np.exp(-2 * (0.3 * np.pi * f) ** 2),
        684,
    ),
    "C": Case("C", _covariance_c, _psd_c, 106),
    "W": Case("W", lambda lags: 1.0 * (lags == 0), np.zeros_like, 1.5),
}
