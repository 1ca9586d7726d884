"""Trial frequencies of a steady cycle on a fixed background: nominated by periodograms, then scored."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.bayes.cycles import Forms, harmonic_shares
from gpytorch_sde.bayes.likelihood import without_mean
from gpytorch_sde.compiled.carma import Observations, profile, smooth
from gpytorch_sde.data.aliases import distinct_harmonics
from gpytorch_sde.data.periodogram import highest_maxima, periodogram
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.support.threads import in_threads

# The falls of the harmonics' variance that are tried; the last goes with a factor on the odd ones.
_FALLS, _ODD = np.array([0.5, 2.0, 4.0, 2.0]), np.array([1.0, 1.0, 1.0, 0.03])
# About what each number of a background, and those of a cycle's shape together, cost in log-evidence.
_OCCAM = 1.5
_SIZING_HARMONICS = 6
_NUMBERS = 1 << 21
_TOLERANCE = 1e-6


def attenuation(f: np.ndarray, harmonics: int, width: np.ndarray) -> np.ndarray:
    """Return what exposures [N] leave of the harmonics of frequencies [F], shape [F, harmonics, N]."""
    widths, places = np.unique(width, return_inverse=True)
    return np.sinc(np.multiply.outer(np.outer(f, np.arange(1, harmonics + 1)), widths))[..., places]


@dataclass(frozen=True, eq=False)
class WhitenedScan:
    """A periodogram that is whitened by a background, so that its mean is 1 wherever there is no line."""

    f: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, data: Observations, background: Model, highest: float) -> "WhitenedScan":
        """Transform ``C^-1 y``, which is the score of a faint line, and divide by its running level."""
        alone = without_mean(background.batch, data)
        pull = smooth(background.batch, alone, np.ones(len(data.t), bool), tolerance=_TOLERANCE)[0][0, 0]
        f, power = periodogram(data.t, np.nan_to_num(pull), highest)
        if background.order[0] and len(f) > 400:
            edges = np.unique(np.geomspace(200, len(f), 24).astype(int))
            levels = [
                np.median(block[:: 1 + len(block) // 2000]) / np.log(2)
                for block in np.split(power, edges[:-1])
            ]
            power = power / np.interp(
                np.arange(len(f)), (edges + np.append(0, edges[:-1])) / 2, np.maximum(levels, 1e-300)
            )
        return cls(f, power)

    def nominees(self, lowest: float, highest: float, harmonics: int, count: int) -> np.ndarray:
        """Return the fundamentals of the highest peaks, and of the highest sums over up to 16 harmonics."""
        found, power, index, terms = [], self.power.astype(np.float32), np.arange(len(self.f)), 1
        total = power.copy()
        # The prior is flat in the logarithm of the frequency.
        price = 0.5 * np.log1p(index, dtype=np.float32)
        while True:
            inside = (self.f >= terms * lowest) & (self.f <= terms * highest)
            curve = np.where(inside, total - price, -1e3)
            found.append(highest_maxima(self.f / terms, curve, count if terms == 1 else count // 4)[0])
            if (terms := 2 * terms) > min(harmonics, 16):
                return np.clip(np.concatenate(found), lowest, highest)
            for k in range(1, terms, 2):
                # The places repeat after so many frequencies, k further on.
                for start in range(terms):
                    part = total[start::terms]
                    part += power[(start * k + terms // 2) // terms :: k][: len(part)]


@dataclass(frozen=True, eq=False)
class Scores:
    """F trial frequencies.

    Attributes:
        f: In cycles, shape [F].
        evidence: The log-evidence of each form times its prior, given the frequency; shape [F, forms].
        left: The share of the background's misfit that the cycle leaves, shape [F].
        coefficients: Those of the cosine and the sine of each harmonic, shape [F, 2 K].
    """

    f: np.ndarray
    evidence: np.ndarray
    left: np.ndarray
    coefficients: np.ndarray


class Scorer:
    """The evidence of a series for harmonics with Gaussian coefficients, on a background of free scale.

    It is up to a constant that all backgrounds share.
    """

    def __init__(self, series: StandardSeries, background: Model) -> None:
        data = series.observations
        self._data, self._cadence, self.background = data, series.cadence, background
        self._regressors = len(data.columns) - 1
        self._freedom = len(data.t) - self._regressors
        alone = profile(background.batch, data, tolerance=_TOLERANCE)
        self._misfit = float(alone.misfit[0])
        fit = self._freedom * np.log(self._misfit) + alone.logdet[0] + alone.regressor_logdet[0]
        self.without = float(-0.5 * fit - _OCCAM * (sum(background.order) + (background.order[0] > 0)))

    def __call__(self, f: np.ndarray, forms: Forms) -> Scores:
        """Score frequencies [F], in O(F N (K + p)^2)."""
        first, rows = self._regressors, np.arange(len(f))
        evidence, counts, (gains, left, factors) = self._evidence(f, forms)
        counts = counts[rows, evidence.argmax(axis=1)]
        shape = gains[:, rows, counts - 1].argmax(axis=0)
        factor = factors[shape, rows]
        projections = factor[:, -1, :-1] * (np.arange(factor.shape[1] - 1) < first + 2 * counts[:, None])
        coefficients = np.linalg.solve(factor[:, :-1, :-1].swapaxes(1, 2), projections[..., None])
        return Scores(f, evidence, left[shape, rows, counts - 1], coefficients[:, first:, 0])

    def total(self, f: np.ndarray, forms: Forms) -> np.ndarray:
        """Return the log-evidence over all forms, shape [F]."""
        return np.logaddexp.reduce(self._evidence(f, forms)[0], axis=1)

    def refined(self, f: np.ndarray, forms: Forms, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Move frequencies to the vertex of a parabola through the misfit; return them and their widths."""
        totals = self.total(np.concatenate([f - step, f, f + step]), forms).reshape(3, -1)
        below, here, above = np.exp(np.minimum(2 * (totals.max(axis=0) - totals) / self._freedom, 50))
        curvature = np.maximum(below + above - 2 * here, 1e-9)
        shift = np.clip(0.5 * (below - above) / curvature, -1.5, 1.5)
        return f + step * shift, step * np.sqrt(2 / (self._freedom * curvature))

    def _evidence(self, f: np.ndarray, forms: Forms) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """Return `Scores.evidence`, the distinct harmonics of each form, and the result of `_solved`."""
        first, most = self._regressors, int(forms.counts.max())
        step = 8 * max(1, _NUMBERS // (len(self._data.t) * (2 * most + 2) * 8))
        parts = np.split(f, range(step, len(f), step))
        gram = np.concatenate(in_threads(lambda part: self._gram(part, most), parts))
        # The size of the coefficients follows from the share of the misfit that a very loose prior explains.
        weight = gram[:, first, first] + gram[:, first + 1, first + 1]
        few = np.r_[: first + 2 * min(most, _SIZING_HARMONICS), -1]
        loose = self._solved(gram[:, few[:, None], few], 30 * self._freedom / weight, _shares(most)[:1])[1]
        size = np.maximum((1 - loose[0, :, -1]) * self._freedom / loose[0, :, -1], 4.0) / weight
        gains = (solved := self._solved(gram, size, _shares(most)))[0]
        plain = np.logaddexp.reduce(gains[:-1]) - np.log(len(gains) - 1)
        counts = np.minimum(distinct_harmonics(f, self._cadence, most)[0][:, None], forms.counts)
        places = np.arange(len(f))[:, None], counts - 1
        evidence = np.nan_to_num(np.where(forms.alternating, gains[-1][places], plain[places]), nan=-1e3)
        return self.without - _OCCAM + forms.log_prior + evidence, counts, solved

    def _gram(self, f: np.ndarray, most: int) -> np.ndarray:
        """Return the Gram matrices of the regressors, the harmonics and, last, the values."""
        data, first = self._data, self._regressors
        columns = np.empty((len(f), first + 2 * most + 1, len(data.t)))
        columns[:, :first], columns[:, -1] = data.columns[1:], data.columns[0]
        harmonic = turns = np.exp(2j * np.pi * f[:, None] * data.t)
        for place in range(first, first + 2 * most, 2):
            columns[:, place], columns[:, place + 1], harmonic = (
                harmonic.real,
                harmonic.imag,
                harmonic * turns,
            )
        if data.width is not None:
            columns[:, first:-1] *= attenuation(f, most, data.width).repeat(2, axis=1)
        return profile(self.background.batch, replace(data, columns=columns), tolerance=_TOLERANCE).gram

    def _solved(self, gram: np.ndarray, size: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the gain in log-evidence and the share of the misfit left, [S, F, K], for each count.

        One Cholesky factor, which is also returned, holds all counts, since each adds columns to the last.
        """
        first, width = self._regressors, gram.shape[1]
        precision = np.zeros((len(shares), *gram.shape[:2]))
        precision[..., first:-1] = 1 / (size[:, None] * shares[:, None, : width - first - 1])
        matrices, diagonal = np.tile(gram, (len(shares), 1, 1, 1)), np.arange(width)
        # The last term keeps an exact fit, or harmonics that the times cannot tell apart, positive definite.
        matrices[..., diagonal, diagonal] += precision + 1e-10 * gram.diagonal(axis1=1, axis2=2)
        factors = np.linalg.cholesky(matrices)
        pivots = factors.diagonal(axis1=2, axis2=3)
        volume = (np.log(pivots[..., first:-1]) - 0.5 * np.log(precision[..., first:-1])).cumsum(axis=-1)[
            ..., 1::2
        ]
        unexplained = np.square(factors[..., -1, ::-1]).cumsum(axis=-1)[..., ::-1]
        left = unexplained[..., first + 2 :: 2] / self._misfit
        return -0.5 * self._freedom * np.log(left) - volume, left, factors


@cache
def _shares(most: int) -> np.ndarray:
    """Return the share of a cycle's variance in each cosine and sine, for each fall; shape [S, 2 K]."""
    return harmonic_shares(np.array(most), _FALLS, _ODD, most).repeat(2, axis=1)
