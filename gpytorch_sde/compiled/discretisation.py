"""The transition F and the noise covariance Q of a step of any length, each beside its adjoint.

A Taylor series gives E = F - I and Q on a step short enough for it, and the step is then doubled:
``E <- E + F E`` and ``Q <- Q + F Q F'``. Carrying E keeps the digits of slow modes beside fast ones. Q is a
sum of positive terms, so its entries keep their digits however small they are. Float64 is enough for both.

A transition is a grid of n columns: n rows of E, then n rows of Q.
"""

import math
from typing import NamedTuple

from gpytorch_sde.compiled.lanes import (
    Lanes,
    block,
    everywhere,
    inner,
    lanes_where,
    larger,
    select,
    zero_like,
)
from gpytorch_sde.compiled.layout import Floats
from gpytorch_sde.compiled.linking import inlined, routine
from gpytorch_sde.compiled.memory import Grid, below, clear, copy, floats, take
from gpytorch_sde.compiled.symmetric import mirror
from gpytorch_sde.compiled.triangular import (
    Profile,
    multiply,
    multiply_adjoint,
    sandwich,
    sandwich_adjoint,
)

MAX_DOUBLINGS = 200
# The series run on steps with |A| dt up to this. The corner entry of E starts at the power n - 1 and that of
# Q at 2 n - 1; the extra terms bring those to full relative accuracy too.
_SHORT_STEP = 0.5
_EXTRA_TERMS = (13, 16)


class Series(NamedTuple):
    """The Taylor series of eight models.

    Attributes:
        n: The number of states.
        first: The profile of A; see `triangular`.
        norm: One number: a bound on |A|. The series are in ``norm * dt``.
        terms: The coefficient of each power from 1 on, laid out as a transition.
        terms_bar: Their adjoints.
        levels: E, Q and F at each doubling.
        scratch: Three matrices.
    """

    n: int
    first: Profile
    norm: Grid
    terms: Grid
    terms_bar: Grid
    levels: Grid
    scratch: Grid


@inlined
def _term_count(n: int, part: int) -> int:
    """Return the length of the series of E (part 0) or Q (part 1)."""
    return (1 + part) * n + _EXTRA_TERMS[part]


@inlined
def allocate_series(n: int, work: Floats) -> Series:
    """Make room for the series of models of n states."""
    zero, rows = everywhere(0.0), 2 * n * (2 * n + _EXTRA_TERMS[1])
    first, norm, scratch = floats(take(work, zero, 1, n)), take(work, zero, 1, 1), take(work, zero, 3 * n, n)
    terms, terms_bar = take(work, zero, rows, n), take(work, zero, rows, n)
    return Series(n, first, norm, terms, terms_bar, take(work, zero, 3 * n * (MAX_DOUBLINGS + 1), n), scratch)


@routine
def expand(series: Series, drift: Grid, diffusion: Grid) -> None:
    """Find the profile of A, and the coefficients of the series."""
    n, size, first, terms = series.n, series.n // 2, series.first, series.terms
    norm = everywhere(1e-300)
    for i in range(size):
        first[i] = i
    for row in range(n):
        total = everywhere(0.0)
        for column in range(n):
            total += abs(drift[row, column])
            if lanes_where(abs(drift[row, column]) > 0.0) != 0:
                for i in range(column // 2, row // 2 + 1):
                    first[i] = min(first[i], first[column // 2])
        norm = larger(norm, total)
    series.norm[0] = norm
    clear(terms, 2 * n * n * _term_count(n, 1))
    clear(series.terms_bar, 2 * n * n * _term_count(n, 1))
    for k in range(n * n):
        terms[k], terms[n * n + k] = drift[k] / norm, diffusion[k] / norm
    product = series.scratch
    for power in range(2, _term_count(n, 1) + 1):
        previous, term = below(terms, 2 * n * (power - 2)), below(terms, 2 * n * (power - 1))
        multiply(term, terms, previous, first, size, True)
        for i in range(n):
            for j in range(n):
                term[i, j] *= 1.0 / power
                total = everywhere(0.0)
                for k in range(2 * int(first[i // 2]), n):
                    total += terms[i, k] * previous[n + k, j]
                product[i, j] = total * (1.0 / power)
        for i in range(size):
            for j in range(size):
                term.blocks[size + i, j] = product.blocks[i, j] + product.blocks[j, i].T


@routine
def expand_adjoint(series: Series, drift_bar: Grid, diffusion_bar: Grid) -> None:
    """Pull the adjoints of the coefficients back to A and W."""
    n, size, terms, terms_bar = series.n, series.n // 2, series.terms, series.terms_bar
    for power in range(_term_count(n, 1), 1, -1):
        previous, previous_bar = below(terms, 2 * n * (power - 2)), below(terms_bar, 2 * n * (power - 2))
        term_bar = below(terms_bar, 2 * n * (power - 1))
        mirror(below(term_bar, n), size)
        for k in range(2 * n * n):
            term_bar[k] *= 1.0 / power
        multiply_adjoint(term_bar, terms, previous, terms_bar, previous_bar, series.first, size)
        for i in range(n):
            for j in range(n):
                to_drift = to_previous = everywhere(0.0)
                for k in range(n):
                    to_drift += term_bar[n + i, k] * previous[n + k, j]
                    to_previous += terms[k, i] * term_bar[n + k, j] + term_bar[n + i, k] * terms[k, j]
                terms_bar[i, j] += 2.0 * to_drift
                previous_bar[n + i, j] += to_previous
    mirror(below(terms_bar, n), size)
    for k in range(n * n):
        drift_bar[k] += terms_bar[k] / series.norm[0]
        diffusion_bar[k] += terms_bar[n * n + k] / series.norm[0]


@inlined
def _shorten(series: Series, dt: Lanes) -> tuple[Lanes, int, float]:
    """Return the argument of the series, the number of doublings, and one over two to that power."""
    x, doublings, fraction = series.norm[0] * dt, 0, 1.0
    x = select(x < _SHORT_STEP * 2.0**MAX_DOUBLINGS, x, math.nan)
    while lanes_where(x * fraction > _SHORT_STEP) != 0:
        doublings, fraction = doublings + 1, 0.5 * fraction
    return x * fraction, doublings, fraction


@routine
def discretise(series: Series, dt: Lanes, result: Grid, keep: int) -> None:
    """Write the transition over dt. With `keep` = 1, each level stays in ``series.levels``."""
    n, size, first, level = series.n, series.n // 2, series.first, series.levels
    x, doublings, _ = _shorten(series, dt)
    for part in range(2):
        for i in range(size):
            for j in range(i if part else int(first[i]), size):
                total = zero_like(level.blocks[0])
                for power in range(_term_count(n, part) - 1, -1, -1):
                    total = total * x + series.terms.blocks[n * power + part * size + i, j]
                level.blocks[part * size + i, j] = total * x
    for _ in range(doublings):
        noise, forward, doubled = below(level, n), below(level, 2 * n), below(level, 3 * n * keep)
        for i in range(size):
            for j in range(int(first[i]), size):
                forward.blocks[i, j] = level.blocks[i, j]
            forward.blocks[i, i] += block(1.0, 0.0, 0.0, 1.0)
        sandwich(below(doubled, n), forward, noise, noise, first, size, series.scratch)
        multiply(series.scratch, forward, level, first, size, True)
        for i in range(size):
            for j in range(int(first[i]), size):
                doubled.blocks[i, j] = level.blocks[i, j] + series.scratch.blocks[i, j]
        level = doubled
    copy(result, level, 2 * n * n)


@routine
def discretise_adjoint(series: Series, dt: Lanes, bar: Grid) -> Lanes:
    """Pull `bar`, the adjoint of a transition, back to the coefficients; return the adjoint of dt."""
    n, size, first = series.n, series.n // 2, series.first
    half, through = series.scratch, below(series.scratch, n)
    discretise(series, dt, through, 1)
    x, doublings, fraction = _shorten(series, dt)
    noise_bar, noise_through = below(bar, n), below(through, n)
    for step in range(doublings - 1, -1, -1):
        level = below(series.levels, 3 * n * step)
        forward = below(level, 2 * n)
        clear(through, n * n)
        copy(noise_through, noise_bar, n * n)
        sandwich_adjoint(noise_through, forward, below(level, n), through, first, size, half)
        multiply_adjoint(bar, forward, level, through, through, first, size)
        for k in range(2 * n * n):
            bar[k] += through[k]
    x_bar = everywhere(0.0)
    for part in range(2):
        for i in range(size):
            for j in range(i if part else int(first[i]), size):
                entry_bar = bar.blocks[part * size + i, j]
                slope, x_power = zero_like(entry_bar), everywhere(1.0)
                for power in range(_term_count(n, part)):
                    row = n * power + part * size + i
                    slope += series.terms.blocks[row, j] * (x_power * (power + 1.0))
                    x_power *= x
                    series.terms_bar.blocks[row, j] += entry_bar * x_power
                x_bar += inner(slope, entry_bar) * (2.0 if part and j > i else 1.0)
    return x_bar * series.norm[0] * fraction
