"""Many CARMA models on one record, in NumPy: what the fitter and the samplers call."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpytorch_sde.algebra.polynomials import factors_from_roots, roots_from_coefficients
from gpytorch_sde.compiled import lbfgs
from gpytorch_sde.compiled.arithmetic import WIDTH
from gpytorch_sde.compiled.jit import address_of
from gpytorch_sde.compiled.layout import (
    AR_ORDER,
    COEFFICIENTS,
    LOGDET,
    MA_ORDER,
    NEW_TERM,
    RISK,
    WHITEN,
    Batch,
    Floats,
    Gradient,
    Integers,
    Tally,
    plain,
)
from gpytorch_sde.compiled.profiling import climb, next_trials, profile_members
from gpytorch_sde.compiled.spectra import fill_spectra
from gpytorch_sde.compiled.sweeps import (
    ALL_OBSERVED,
    FAST,
    NO_MATRIX,
    SHORTEST_SPLIT,
    TOLERANCE,
    ZERO,
    covariance_batch,
    filter_batch,
    plan_for,
)

# A search needs fewer digits than a reported value; its result is evaluated again in full.
_SEARCH_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Record:
    """A sorted series without missing values. Each array may have a leading axis, one row a candidate.

    Attributes:
        t: Times, (n,).
        columns: The values, then the regressors of the mean, (c, n).
        noise: Known noise variances, (n,).
    """

    t: Floats
    columns: Floats
    noise: Floats


@dataclass(frozen=True)
class Candidates:
    """B models. Neighbours share vector lanes, so rows sorted by p are fastest.

    Attributes:
        orders: (p, q) of each, (B, 2); p may be 0.
        parameters: (B, K); the first 1 + p + q of a row are laid out as in `Atom`, and the rest is ignored.
        noise: White-noise variance on top of the record's, (B,).
        coefficients: The AR polynomials are given by their coefficients.
    """

    orders: Integers
    parameters: Floats
    noise: Floats
    coefficients: bool = False

    def take(self, rows: Integers) -> "Candidates":
        """Return copies of the models with these indices."""
        return Candidates(self.orders[rows], self.parameters[rows], self.noise[rows], self.coefficients)


@dataclass(frozen=True)
class Profile:
    """The log-likelihoods of B models, each at its best mean and, if asked, its best scale.

    Attributes:
        log_likelihood: (B,); -inf for an unstable model.
        gram: ``columns C^-1 columns'`` before any rescaling, (B, c, c).
        logdet: log|C| before any rescaling, (B,).
        coefficients: Those of the regressors, (B, c - 1).
        scale: The factor on the variance and the noise, (B,).
        parameter_gradient: (B, K), or empty.
        noise_gradient: (B,), or empty.
    """

    log_likelihood: Floats
    gram: Floats
    logdet: Floats
    coefficients: Floats
    scale: Floats
    parameter_gradient: Floats
    noise_gradient: Floats


@dataclass(frozen=True)
class Maxima:
    """Where S searches ended: the points (S, D), their log-likelihoods, and whether they converged."""

    x: Floats
    log_likelihood: Floats
    converged: NDArray[np.bool_]


def _batch(candidates: Candidates, record: Record) -> tuple[Batch, int, int]:
    """Return the batch, its number of members, and the bound on its states."""
    orders = np.asarray(candidates.orders).reshape(-1, 2)
    parameters, white = plain(candidates.parameters, 2), plain(candidates.noise, 1)
    table = np.zeros((len(orders), 1, 5), dtype=np.int64)
    table[:, 0, AR_ORDER : MA_ORDER + 1] = orders
    table[:, 0, COEFFICIENTS], table[:, 0, NEW_TERM] = candidates.coefficients, 1
    t, z, noise = plain(record.t, 2), plain(record.columns, 3), plain(record.noise, 2)
    count = max(len(array) for array in (table, parameters, white, t, z, noise)) if len(orders) else 0
    p = max(orders[:, 0].tolist(), default=0)
    if p and parameters.shape[1] <= orders.sum(axis=1).max():
        raise ValueError("a candidate has fewer parameters than its order needs")
    return Batch(table, parameters, t, z, noise, white, ALL_OBSERVED, ZERO), count, max(p + p % 2, 2)


def _gradient(batch: Batch, count: int, wanted: bool) -> Gradient:
    rows = count if wanted else 0
    weights, parameters = np.empty((count, 2 + batch.z.shape[1])), np.zeros((rows, batch.parameters.shape[1]))
    return Gradient(weights, parameters, np.zeros(rows), NO_MATRIX, NO_MATRIX, NO_MATRIX)


def _profile(
    batch: Batch, count: int, states: int, rescale: bool, gradient: bool, tolerance: float, exact: bool = True
) -> Profile:
    filtered = filter_batch(batch, count, states, reversible=gradient, tolerance=tolerance, exact=exact)
    tally, slopes, values = filtered.tally, _gradient(batch, count, gradient), np.empty(count)
    profile_members(
        np.arange(count), tally, bool(rescale), slopes.weights, values, np.empty(tally.gram.shape[1:])
    )
    if gradient:
        filtered.reverse(slopes)
    coefficients, scale = -slopes.weights[:, 3:], 1.0 / slopes.weights[:, 0]
    return Profile(
        values, tally.gram, tally.summary[:, LOGDET], coefficients, scale, slopes.parameters, slopes.white
    )


def profile(
    candidates: Candidates,
    record: Record,
    rescale: bool = False,
    gradient: bool = False,
    tolerance: float = TOLERANCE,
    exact: bool = True,
) -> Profile:
    """Evaluate the candidates, in O(B n p^2).

    Args:
        candidates: The models.
        record: The data.
        rescale: Multiply each covariance by the factor that fits best. The record must have no noise.
        gradient: Differentiate the log-likelihoods too.
        tolerance: The relative error above which the exact path takes over.
        exact: If False, a model that needs the exact path gets a log-likelihood of -inf.
    """
    return _profile(*_batch(candidates, record), rescale, gradient, tolerance, exact)


def _rows(batch: Batch, members: Integers) -> Batch:
    return Batch._make(array if len(array) == 1 else array[members] for array in batch)


def maximise(
    order: tuple[int, int],
    starts: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    record: Record,
    rescale: bool = False,
    coefficients: bool = False,
    tolerance: float = 1e-10,
    iterations: int = 500,
) -> Maxima:
    """Maximise the profiled log-likelihood from several starts at once, by bounded L-BFGS.

    Args:
        order: (p, q).
        starts: (S, 2 + p + q): logarithms of the parameters and, last, of the white-noise variance.
        lower: Bounds of the same, (D,) or (S, D). Equal bounds fix an entry; -inf means no white noise.
        upper: See `lower`.
        record: The data.
        rescale: As in `profile`; the variance should then be fixed.
        coefficients: The AR polynomial is given by its coefficients.
        tolerance: A search ends when it gains less than this, relative to the log-likelihood.
        iterations: A search gives up after so many.
    """
    searches = lbfgs.start_searches(
        plain(starts, 2), np.asarray(lower), np.asarray(upper), tolerance, iterations
    )
    trials = np.exp(searches.vectors[:, lbfgs.TRIAL])
    batch, count, states = _batch(
        Candidates(np.array(order), trials[:, :-1], trials[:, -1], coefficients), record
    )
    (_, columns, _), length = batch.z.shape, batch.t.shape[1]
    gradient, values, members = _gradient(batch, count, True), np.empty(count), np.arange(count)
    tally = Tally(np.empty((count, columns, columns)), np.empty((count, 4)), NO_MATRIX, NO_MATRIX)
    used_exact = False
    while len(members):
        # On a long record Python costs nothing beside a sweep, and `filter_batch` can split it over spare
        # lanes.
        if length < SHORTEST_SPLIT and not coefficients:
            plan = plan_for(members, length, WHITEN)
            room = (
                FAST.checkpoints(batch, states, plan),
                np.empty((columns, columns)),
                FAST.work(batch, states, plan.span),
            )
            sweep = address_of(FAST.sweep, batch, plan, tally, gradient, room[0], room[2])
            waiting = climb(
                sweep, searches, batch, plan, bool(rescale), _SEARCH_TOLERANCE, tally, gradient, values, *room
            )
            members = members[len(members) - waiting :]
        if len(members):
            used_exact = True
            found = _profile(_rows(batch, members), len(members), states, rescale, True, _SEARCH_TOLERANCE)
            gradient.parameters[members], gradient.white[members] = (
                found.parameter_gradient,
                found.noise_gradient,
            )
            values[members] = found.log_likelihood
            members = members[: next_trials(searches, members, values, batch, gradient)]
    x, best = searches.vectors[:, lbfgs.BEST].copy(), -searches.scalars[:, lbfgs.VALUE]
    if used_exact or tally.summary[:, RISK].max(initial=0.0) > TOLERANCE:
        batch = batch._replace(parameters=np.exp(x[:, :-1]), white=np.exp(x[:, -1]))
        best = _profile(batch, count, states, rescale, False, TOLERANCE).log_likelihood
    return Maxima(x, best, searches.scalars[:, lbfgs.STATUS] == lbfgs.CONVERGED)


def _at(candidates: Candidates, points: Any) -> tuple[Batch, int, int]:
    return _batch(candidates, Record(np.ravel(points), ZERO, ZERO))


def spectrum(candidates: Candidates, f: ArrayLike) -> Floats:
    """Return the one-sided spectra (B, M), white noise apart, at frequencies in cycles per unit of time."""
    batch, count, states = _at(candidates, f)
    table, parameters = np.resize(batch.table, (count, 1, 5)), batch.parameters.copy()
    for row, p in zip(parameters, table[:, 0, AR_ORDER], strict=True) if candidates.coefficients else ():
        row[1 : 1 + p] = factors_from_roots(roots_from_coefficients(row[1 : 1 + p]))
    result = np.empty((count, batch.t.shape[1]))
    fill_spectra(
        table, parameters, 2.0 * np.pi * batch.t[0], result, np.empty(32 * WIDTH * (states + 4) ** 2)
    )
    return result


def autocovariance(candidates: Candidates, lags: ArrayLike) -> Floats:
    """Return the autocovariances (B, M), white noise apart."""
    return covariance_batch(*_at(candidates, np.abs(lags)))


def innovations(candidates: Candidates, record: Record) -> tuple[Floats, Floats]:
    """Return the one-step predictions (B, n) of the first column, and their variances with all noise."""
    batch, count, states = _batch(candidates, record)
    tally = filter_batch(batch, count, states, predictions=True).tally
    return tally.mean, tally.variance + batch.noise + batch.white[:, None]
