"""Moves of what differs between rows: amplitudes, noises, lags, the scale of the errors, and outliers."""

import numpy as np

from gpytorch_sde.bayes.move_context import MoveContext
from gpytorch_sde.bayes.particles import State


def alignment_move(context: MoveContext, state: State) -> np.ndarray:
    """Move a few amplitudes, noise factors or lags along the difference of two earlier particles."""
    rng, earlier, space = context.rng, context.guide.archive.observation, context.target.observation
    first, second = earlier[rng.integers(len(earlier), size=(2, len(state)))]
    order = rng.random(first.shape)
    moving = order <= np.maximum(order.min(axis=1), context.log_uniform(0.05, 1.0))[:, None]
    size = context.log_uniform(0.2, 2.5) * np.sqrt(context.guide.beta / context.beta / moving.sum(axis=1))
    # The Gaussian part lets a population spread that has come from one particle.
    jitter = context.log_uniform(0.01, 1.0)[:, None] * space.widths * rng.standard_normal(first.shape)
    state.observation[:] += moving * (size[:, None] * (first - second) + jitter)
    return np.zeros(len(state))


def lag_move(context: MoveContext, state: State) -> np.ndarray:
    """Draw one band's lag afresh from its scan, which weighs the modes of a lag against each other."""
    space, scans = context.target.observation, context.guide.scans
    chosen, log_ratio = context.rng.integers(len(scans), size=len(state)), np.zeros(len(state))
    for place, scan in enumerate(scans):
        rows = np.flatnonzero(chosen == place)
        lags = space.all_lags(state.observation[rows])
        log_ratio[rows] = scan.redraw(lags, context.rng)
        state.observation[rows, space.lags] = lags[:, 1:]
    return log_ratio


def outlier_move(context: MoveContext, state: State) -> np.ndarray:
    """Switch one suspect, and by chance a few more; the more doubtful, the more often."""
    chances, rng = context.target.observation.doubts.chances, context.rng
    weights = np.minimum(chances, 1 - chances)
    weights /= weights.sum()
    switched = rng.random(state.outlying.shape) < context.log_uniform(0.1, 2.0)[:, None] * weights
    switched[np.arange(len(state)), rng.choice(len(weights), len(state), p=weights)] = True
    state.outlying[:] ^= switched
    return np.zeros(len(state))
