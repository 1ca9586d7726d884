"""One sweep of Metropolis-Hastings moves, each made by all particles at once."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from gpytorch_sde.bayes.cycle_moves import cycle_jump, cycle_walk, exchange
from gpytorch_sde.bayes.move_context import Move, MoveContext
from gpytorch_sde.bayes.moves import (
    alias,
    convert,
    differential_move,
    jump,
    regroup,
    scale_move,
    walk,
)
from gpytorch_sde.bayes.observation_moves import alignment_move, lag_move, outlier_move
from gpytorch_sde.bayes.particles import Particles
from gpytorch_sde.bayes.population import accept
from gpytorch_sde.bayes.target import Target

PROCESS_MOVES: tuple[Move, ...] = (jump, differential_move, scale_move, alias, jump, convert, walk, regroup)
_WITHOUT_NEW_SECTIONS = (differential_move, alignment_move, lag_move, outlier_move, cycle_walk, cycle_jump)
# On a long record, most proposals of these lose hundreds in log-likelihood.
_BOLD = (jump, convert, scale_move, alias, cycle_jump, exchange)
# A glance counts only as far as its log-likelihood changes by more than this, which chance could not do.
_PLAIN_LOSS = 6.0
# To how many particles each whole new model is offered.
_OFFERS = 4
# Suspects whose doubts add up to less than this are not worth a move.
_SURE = 1e-3


def sweep(context: MoveContext) -> None:
    """Make every move of the process, and as many of the others as the size of their parts calls for."""
    target = context.target
    moves = PROCESS_MOVES if target.space.kinds.size else (scale_move, differential_move)
    moves += (alignment_move,) * ceil(target.observation.size / 4) + (lag_move,) * ceil(
        len(context.guide.scans) / 2
    )
    chances = target.observation.doubts.chances
    moves += (outlier_move,) * min(ceil(np.minimum(chances, 1 - chances).sum() - _SURE), 3)
    if target.cycles:
        moves += (cycle_jump, cycle_walk) * (1 + len(target.cycles) // 2) + (exchange, cycle_jump)
    # Where a glance spares most likelihoods of the other moves, those of whole new models weigh more.
    pools = 3 if target.glance is None else 2
    for first in range(pools):
        independence_step(context)
        for move in moves[len(moves) * first // pools : len(moves) * (first + 1) // pools]:
            step(context, move)


def step(context: MoveContext, move: Move) -> None:
    """Propose by ``move``, and overwrite the particles that accept."""
    old, target = context.particles, context.target
    state = old.state()
    log_ratio = move(context, state)
    rows = np.flatnonzero((log_ratio > -np.inf) & (target.space.table.find(state.kinds) >= 0))
    if not rows.size:
        return
    # A new section should leave the continuum alone in some cases, and the total variance in others.
    keep_variance = context.chance(0.0 if move in _WITHOUT_NEW_SECTIONS else 0.35)
    new = target.describe(state.take(rows).canonical(), np.where(keep_variance, old.shape, np.nan)[rows])
    if move in _BOLD and target.glance is not None:
        power = context.beta[rows] * len(target.glance.part) / len(target.part)
        first = _first_impression(target.glance, old.take(rows), new, power)
        passed = np.flatnonzero(first > -context.rng.standard_exponential(rows.size))
        rows, new = rows[passed], new.take(passed)
        log_ratio[rows] -= first[passed]
    new = target.weighed(new)
    before, after = context.log_densities, context.log_density(new, context.beta[rows])
    accepted = accept(old, rows, new, after - before[rows] + log_ratio[rows], context.rng)
    before[rows[accepted]] = after[accepted]


def independence_step(context: MoveContext) -> None:
    """Propose whole new models from the `ModeMixture`, which weighs separate modes against each other.

    Such a model does not depend on the particle that it would replace, so one likelihood serves for offers to
    several. Each chain still sees independent draws. A particle keeps its outliers, and a scout its mode.
    """
    old, rng, family = context.particles, context.rng, np.broadcast_to(context.family, context.beta.shape)
    parts = []
    for index, modes in enumerate(context.guide.modes):
        if (rows := np.flatnonzero(family == index)).size:
            state, keys = modes.draw(rows.size, rng)
            density = modes.log_density(
                np.vstack([old.flat()[rows], state.flat()]), np.append(old.key[rows], keys)
            )
            parts.append((state, rows, *density.reshape(2, -1)))
    if not parts:
        return
    states, *arrays = zip(*parts, strict=True)
    state, (rows, old_density, new_density) = states[0].join(*states[1:]), map(np.concatenate, arrays)
    state.outlying[:] = old.outlying[rows]
    drawn = np.flatnonzero(state.is_canonical())
    new = context.target.evaluate(state.take(drawn))
    before, after = context.log_densities, context.log_density(new, context.beta[rows[drawn]])
    # The log of the posterior over the mixture, of each particle and of each offer.
    held, offered = before[rows] - old_density, np.full(rows.size, -np.inf)
    offered[drawn] = after - new_density[drawn]
    chosen = np.full(rows.size, -1)
    for takers, offers in _pairings(family[rows], state.outlying):
        taken = offered[offers] > held[takers] - rng.standard_exponential(takers.size)
        held[takers[taken]], chosen[takers[taken]] = offered[offers[taken]], offers[taken]
    moved, accepted = rows[chosen >= 0], np.searchsorted(drawn, chosen[chosen >= 0])
    old.put(moved, new.take(accepted))
    before[moved] = after[accepted]


def _pairings(groups: np.ndarray, outlying: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield in turns some rows, and for each a row of its group and outliers that it has not had before."""
    doubtful = outlying[:, (outlying != outlying[0]).any(axis=0)]
    if doubtful.size:
        groups = np.unique(np.column_stack([groups, doubtful]), axis=0, return_inverse=True)[1].ravel()
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    size, first = counts.repeat(counts), (counts.cumsum() - counts).repeat(counts)
    for turn in range(_OFFERS):
        yield order[size > turn], order[first + (np.arange(len(order)) - first + turn) % size][size > turn]


def _first_impression(glance: Target, old: Particles, new: Particles, power: np.ndarray) -> np.ndarray:
    """Return the log-ratio of the first test of a delayed acceptance; the second gets the rest of the whole.

    It is the change in the log-likelihood of a few points, as far as that is beyond chance. It changes sign
    with the direction of the move, so the two tests leave the posterior invariant. NaN passes in neither.
    """
    before, after = glance.weighed(old.join(new)).log_likelihood.reshape(2, -1)
    with np.errstate(invalid="ignore"):
        change = power * (after - before)
        return np.where(np.isfinite(change), change - change.clip(-_PLAIN_LOSS, _PLAIN_LOSS), np.nan)
