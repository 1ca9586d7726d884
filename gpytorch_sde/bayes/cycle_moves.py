"""Moves of the cycles."""

import numpy as np

from gpytorch_sde.bayes.cycles import ABSENT, PLACE, SHAPE, WIDTHS
from gpytorch_sde.bayes.move_context import MoveContext
from gpytorch_sde.bayes.moves import jump
from gpytorch_sde.bayes.particles import State


def cycle_walk(context: MoveContext, state: State) -> np.ndarray:
    """Nudge some coordinates of one cycle."""
    rng = context.rng
    slot, count = context.pick(state.cycles != ABSENT)
    moving = context.target.cycles.active(state.cycles)[slot] & (rng.random((len(state), len(WIDTHS))) < 0.5)
    state.cycle_shapes[slot] += (
        moving * context.log_uniform(0.1, 2.5)[:, None] * WIDTHS * rng.standard_normal(moving.shape)
    )
    return np.where((count > 0) & moving.any(axis=1), 0.0, -np.inf)


def cycle_jump(context: MoveContext, state: State) -> np.ndarray:
    """Add a cycle, remove it, or give it another frequency or form. This weighs its aliases."""
    space, rng, count = context.target.cycles, context.rng, len(state)
    before, old = space.active(state.cycles), state.cycles.copy()
    chosen, log_ratio, shift = rng.integers(len(space), size=count), np.zeros(count), np.zeros(count)
    reforming, afresh = context.chance(0.25), context.chance(0.3)
    for place, slot in enumerate(space.slots):
        rows = np.flatnonzero(chosen == place)
        now, new = old[rows, place], slot.draw(len(rows), rng)
        candidate = slot.split(now)[0]
        forms = np.argmax(
            slot.chances[candidate] / rng.standard_exponential(slot.chances[candidate].shape), axis=1
        )
        new = np.where(
            reforming[rows], np.where(now == ABSENT, now, candidate * slot.chances.shape[1] + forms), new
        )
        state.cycles[rows, place] = new
        log_ratio[rows] = np.log(slot.start_probabilities[now] / slot.start_probabilities[new])
        left_now, left_new = (slot.left[slot.split(choice)[0]] * (choice != ABSENT) for choice in (now, new))
        shift[rows] = left_new - left_now
    changed, after = state.cycles != old, space.active(state.cycles)
    kept = before & after & ~(changed & afresh[:, None])[..., None]
    kept[..., PLACE] &= ~changed | reforming[:, None]
    drawn = SHAPE.draw(rng, before.shape)
    terms = np.where(before & ~kept, SHAPE.log_density(state.cycle_shapes), 0.0) - (
        after & ~kept
    ) * SHAPE.log_density(drawn)
    state.cycle_shapes[:] = np.where(after & ~kept, drawn, state.cycle_shapes)
    # The rest of the model often has to give up the variance that a cycle takes.
    shift *= context.chance(0.6)
    state.noise[:] += shift
    state.level[:] += shift * context.chance(0.6)
    return np.where(changed.any(axis=1), log_ratio + terms.sum(axis=(1, 2)), -np.inf)


def exchange(context: MoveContext, state: State) -> np.ndarray:
    """Change a section and a cycle at once, so that a line can pass from the one to the other."""
    before = np.count_nonzero(state.kinds, axis=1) + np.count_nonzero(state.cycles != ABSENT, axis=1)
    sections = np.count_nonzero(state.kinds, axis=1)
    log_ratio = jump(context, state) + cycle_jump(context, state)
    now = np.count_nonzero(state.kinds, axis=1)
    traded = (now != sections) & (now + np.count_nonzero(state.cycles != ABSENT, axis=1) == before)
    return np.where(traded, log_ratio, -np.inf)
