"""The prior over sets of sections, laid over the time scales of one record."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import gammaln, logit, logsumexp, softmax

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.bayes.measures import Laws, Measures, fill_measures
from gpytorch_sde.bayes.prior import WALL, Plateau
from gpytorch_sde.bayes.sections import (
    ACTIVE,
    AR_DEGREE,
    EMPTY,
    FREQUENCY,
    HEIGHT,
    KINDS,
    LINE,
    MA_DEGREE,
    OFFSET,
    OFFSET_UNIT,
    PAIR,
    POLE,
    QUALITY,
    StructureTable,
    coordinates,
    structure_table,
)
from gpytorch_sde.compiled.carma import spectrum
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.options import Prior

NOISE_RATIO = Plateau(np.log(1e-5), np.log(10), 1.5, 1.0)
"""The prior of the log of the white variance over the variance of the process."""
VARIANCE = Plateau(np.log(0.03), np.log(3), 1.5, 0.8)
"""The prior of the log of the variance of the process over that of the values, where there are error bars."""
BROAD_QUALITY = Plateau(np.log(0.5), np.log(10), 0.4, 0.5)
"""The prior of log Q of a pair that is not a narrow line."""
WHITE = 1 / 3
"""The probability of pure white noise, the null hypothesis, at the default rates and before resemblance."""
# The prior of log Q of a narrow line reaches at least this far, and so many times what a record resolves.
_NARROW_QUALITY, _BEYOND = Plateau(np.log(10), np.log(100), 0.5, 1.0), 30
# The probability that a section resembles its neighbour in frequency, and by how much their logs of omega
# and of Q then differ.
_RELATED, _FREQUENCY_GAP, _QUALITY_GAP = 2 / 3, 0.6, 0.8
# Two independent sections are that alike with this chance over `Space.band`: in Q about 0.4, times the area
# of the bell in frequency.
_ALIKE = 0.4 * np.sqrt(2 * np.pi) * _FREQUENCY_GAP


class Space:
    """The prior over models. Times are in units of the mean step.

    Unless there are none, the sections are a Poisson process, cut down to the allowed orders: a set of them
    has the density ``prod(rate[kind] * density(coordinates))``. The prior is that density times a factor for
    resemblance; see `measure`.

    Attributes:
        table: The allowed structures.
        prior: The adjustable numbers.
        count: The number of observations.
        duration: The length of the record.
        highest: The highest natural frequency of a pair, in radians.
        band: About how many e-folds of frequency the prior spans.
        rates: The Poisson rate of sections of each kind; zero for a kind that never occurs.
        kinds: The kinds that occur.
    """

    def __init__(self, table: StructureTable, prior: Prior, cadence: Cadence) -> None:
        self.table, self.prior, self.count = table, prior, cadence.count
        self.duration = cadence.duration / cadence.mean_step
        self.highest = 2 * np.pi * cadence.max_frequency * cadence.mean_step
        self.kinds = np.setdiff1d(table.kinds, [0])
        rates = _rates(prior)
        self.log_rates, self.rates = np.log(rates), rates * np.isin(KINDS, self.kinds)
        self._log_weights, usual = (_log_poisson(table, given) for given in (prior, Prior()))
        white = ~table.kinds.any(axis=1)
        self._log_white = 0.0 if white.all() else logsumexp(usual[~white]) + logit(WHITE)
        self._log_weights[white] = self._log_white
        odds = prior.coherent / (1 - prior.coherent) * np.where(np.array(KINDS) == LINE, 4, 1)
        self._coherent = odds / (1 + odds)

        slowest, top = -np.log(self.duration), np.log(self.highest)
        fastest = np.log(max(self.highest, np.pi * cadence.mean_step / cadence.median_step))
        limits = np.empty((4, len(KINDS), 4))
        limits[:, :, FREQUENCY] = [[slowest], [fastest], [0.5], [0.5]]
        limits[:, PAIR:, FREQUENCY] = [[min(slowest + np.log(2), top - 1)], [top], [0.5], [WALL]]
        limits[:, :, QUALITY] = np.array(list(vars(BROAD_QUALITY).values()))[:, None]
        limits[:, :, OFFSET] = [[-2.0], [2.0], [0.8], [0.8]]
        limits[:, LINE, OFFSET] = [-0.5, 0.5, 1.0, 1.0]
        limits[:, :, HEIGHT] = [[1.0], [6.0], [1.0], [1.5]]
        self._limits = limits
        self.band = max(top - slowest, 1.0) + 0.5

        narrow = replace(_NARROW_QUALITY, high=np.full((len(KINDS), 1), np.log(_BEYOND * self.duration)))
        self._laws = Laws(
            degrees=np.column_stack([AR_DEGREE, MA_DEGREE]),
            plateaus=np.ascontiguousarray(np.hstack([Plateau(*limits).numbers(), narrow.numbers()])),
            weights=np.column_stack([self.log_rates, self._coherent]),
            duration=float(self.duration),
            offset_unit=OFFSET_UNIT,
            pivot=float(cadence.mean_step / cadence.median_step),
            narrow_high=float(_NARROW_QUALITY.high),
            related=_RELATED,
            frequency_gap=_FREQUENCY_GAP,
            quality_gap=_QUALITY_GAP,
            alike=float(_ALIKE / self.band),
        )

    def log_densities(self, kinds: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the log-density of each coordinate [..., 4], given the kind and the frequency."""
        terms = Plateau(*self._limits.take(kinds, axis=1)).log_density(x)
        narrow = self.narrow_quality(x[..., FREQUENCY]).log_density(x[..., QUALITY])
        share = self._coherent[kinds]
        with np.errstate(divide="ignore"):
            terms[..., QUALITY] = np.log((1 - share) * np.exp(terms[..., QUALITY]) + share * np.exp(narrow))
        return np.where(ACTIVE.take(kinds, axis=0), terms, 0.0)

    def measure(self, kinds: np.ndarray, x: np.ndarray) -> Measures:
        """Describe B sets of sections, whose ``kinds`` [B, S] fall and are allowed.

        Smooth processes and chains of like elements have several roots at nearly one place, which would be
        a coincidence among independent sections. So each two neighbours in frequency add to the resemblance
        the density ratio of a mixture: related, or independent. At the default rates, and up to order 8, the
        product's mean is about 1/2 to 1. Lines on a continuum take no part: they have a source of their own.
        """
        table, count = self.table, len(kinds)
        structure, room = (
            table.find(kinds),
            (np.ones(4 * table.slots), np.ones((2, 2 * table.slots), complex)),
        )
        factors, result = np.empty((count, table.sources.shape[2])), np.empty((4, count))
        sources, x = table.sources.take(structure, axis=0), np.ascontiguousarray(x)
        fill_measures(np.ascontiguousarray(kinds), x, sources, self._laws, factors, result, *room)
        found = Measures(structure, factors, *result)
        found.density[kinds[:, 0] == EMPTY] = self._log_white
        if (rows := np.flatnonzero(np.isnan(found.at_zero) & np.isfinite(found.density))).size:
            ones = np.ones(rows.size)
            unit = ModelBatch.from_factors(table.orders[structure[rows]], factors[rows], ones, 0 * ones)
            found.at_zero[rows] = spectrum(unit, np.zeros(1))[:, 0]
        return found

    def narrow_quality(self, log_omega: np.ndarray) -> Plateau:
        """Return the prior of log Q of a narrow line: up to 30 times what the record can resolve."""
        high = np.maximum(log_omega + np.log(_BEYOND * self.duration), _NARROW_QUALITY.high)
        return replace(_NARROW_QUALITY, high=high)

    def draw_coordinates(
        self, kinds: np.ndarray, rng: np.random.Generator, log_omega: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw the coordinates of sections of these kinds, at the given frequencies if there are any."""
        x = Plateau(*self._limits.take(kinds, axis=1)).draw(rng, (*kinds.shape, 4))
        if log_omega is not None:
            x[..., FREQUENCY] = log_omega
        narrow = self.narrow_quality(x[..., FREQUENCY]).draw(rng, kinds.shape)
        x[..., QUALITY] = np.where(rng.random(kinds.shape) < self._coherent[kinds], narrow, x[..., QUALITY])
        return x * ACTIVE[kinds]

    def structure_probabilities(self) -> np.ndarray:
        """Return the prior probability of each structure in the table."""
        return softmax(self._log_weights)

    def bandwidths(self, kinds: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the radians that each section turns in the record, and its relative half-width."""
        zeta = np.where(kinds >= PAIR, np.minimum(0.5 * np.exp(-x[..., QUALITY]), 1), 1.0)
        return np.exp(x[..., FREQUENCY]) * self.duration, zeta

    def widths(self, kinds: np.ndarray, x: np.ndarray, beta: np.ndarray | float) -> np.ndarray:
        """Estimate the posterior standard deviations [..., 4] of sections that stand clear of the noise.

        They shrink as the root of the number of independent Fourier modes that the section covers. ``beta``
        is the power to which the likelihood is raised.
        """
        radians, zeta = self.bandwidths(kinds, x)
        shrink = 1 / np.sqrt(1 + 0.5 * beta * np.minimum(radians * zeta, self.count))
        widths = shrink[..., None] * np.array([1.0, 1.2, 0.8, 1.5])
        widths[..., FREQUENCY] *= np.minimum(zeta + 1 / radians, 1)
        offset = 1 / np.hypot(0.8, OFFSET_UNIT * np.cosh(x[..., OFFSET]) / widths[..., OFFSET])
        widths[..., OFFSET] = np.where(kinds == LINE, offset, widths[..., OFFSET])
        return widths

    def sections_of(self, ar_factors: np.ndarray, ma_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cut one model, given by its factors, into the sections that the prior likes best.

        Returns:
            The kinds [S] and the coordinates [S, 4], unsorted. Pairs above the highest frequency are moved
            down to it.
        """
        options = product(_factorisations(ar_factors), _factorisations(ma_factors))
        cuts = [self._match(*ar, *ma) for ar, ma in options if self._can_match(ar[0], ma[0])]
        _, kinds, x = min(cuts, key=lambda cut: cut[0])
        empty = self.table.slots - len(kinds)
        return np.pad(kinds, (0, empty)), np.pad(x, ((0, empty), (0, 0)))

    def allows(self, p: int, q: int) -> bool:
        """Say whether the table has the order (p, q)."""
        return bool((self.table.orders == (p, q)).all(axis=1).any())

    def _can_match(self, ar_degree: np.ndarray, ma_degree: np.ndarray) -> bool:
        enough = (ma_degree == 2).sum() <= (ar_degree == 2).sum()
        return enough and len(ma_degree) <= len(ar_degree) <= self.table.slots

    def _match(
        self, ar_degree: np.ndarray, ar: np.ndarray, ma_degree: np.ndarray, ma: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Give each MA factor to an AR factor; return minus the log prior, the kinds and the coordinates."""
        ar = np.minimum(ar, np.where(ar_degree[:, None] == 2, [np.log(self.highest), np.inf], np.inf))
        # Every AR factor (row) with every MA factor (column); the spare columns stand for no MA factor.
        spare = len(ar) - len(ma)
        ma_degree, ma = np.append(ma_degree, np.zeros(spare, np.int64)), np.vstack([ma, np.zeros((spare, 2))])
        possible = ma_degree <= ar_degree[:, None]
        kinds = np.where(ar_degree == 2, PAIR, POLE)[:, None] + ma_degree * possible
        x = coordinates(kinds, np.concatenate(np.broadcast_arrays(ar[:, None], ma[None]), -1), self.duration)
        cost = np.minimum(-self.log_densities(kinds, x).sum(axis=-1) - self.log_rates[kinds], 1e6)
        chosen = linear_sum_assignment(np.where(possible, cost, np.inf))
        return cost[chosen].sum(), kinds[chosen], x[chosen]


def _factorisations(factors: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a polynomial as it is given, then with its overdamped quadratics parted one after another.

    Each form is the degrees of the factors, and their logs of omega and zeta.
    """
    quadratics, odd = divmod(len(factors), 2)
    logs = np.log(np.append(factors, np.ones(odd)).clip(1e-13, 1e13)).reshape(2, -1).T
    degrees = np.array([2] * quadratics + [1] * odd, dtype=np.int64)
    yield degrees, logs
    while len(logs) and logs[:, 1].max() > 0:
        widest = logs[:, 1].argmax()
        centre, half = logs[widest, 0], np.arccosh(np.exp(logs[widest, 1]))
        logs = np.vstack([np.delete(logs, widest, axis=0), [[centre - half, 0], [centre + half, 0]]])
        degrees = np.append(np.delete(degrees, widest), [1, 1])
        yield degrees, logs


def _rates(prior: Prior) -> np.ndarray:
    """Return the Poisson rate of each kind of section, kept from underflow."""
    poles, pairs, zeros = prior.poles, prior.pairs, prior.zeros
    return np.maximum([1, poles, poles * zeros, pairs, pairs * zeros / 2, pairs * zeros], 1e-100)


def _log_poisson(table: StructureTable, prior: Prior) -> np.ndarray:
    """Return the log of the Poisson weight of each structure, up to a constant."""
    counts = (table.kinds[:, :, None] == KINDS[1:]).sum(axis=1)
    return counts @ np.log(_rates(prior))[1:] - gammaln(counts + 1).sum(axis=1)


def compile_measures() -> None:
    """Run the compiled loop of `Space.measure` once, so that it is in the cache."""
    space = Space(structure_table(1, None, True), Prior(), Cadence.of(np.arange(4.0)))
    space.measure(space.table.kinds, np.zeros((*space.table.kinds.shape, 4)))
