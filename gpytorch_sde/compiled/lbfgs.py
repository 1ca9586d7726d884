"""Bounded L-BFGS as a state machine: the caller evaluates the objective, and `advance` names the next point.

That lets many searches share one sweep, a lane each. The search minimises. Entries on a bound that the
gradient pushes against are held, and steps are projected onto the box.
"""

import math
from typing import NamedTuple

import numpy as np

from gpytorch_sde.compiled.internals.linking import inlined, routine
from gpytorch_sde.compiled.layout import Floats

MEMORY = 16
# The rows of `Searches.vectors`; the steps and the changes of gradient that are remembered follow them.
TRIAL, TRIAL_GRADIENT, BEST, LOWER, UPPER, _GRADIENT, _DIRECTION, _FREE, _STEPS = range(9)
_CHANGES = _STEPS + MEMORY
# The columns of `Searches.scalars`; the two-loop recursion's numbers follow them.
VALUE, STATUS, _LENGTH, _PAIRS, _ITERATIONS, _STALLS, _INVERSES = range(7)
_SHARES = _INVERSES + MEMORY
FRESH, RUNNING, CONVERGED, GAVE_UP = range(4)

# The parameters are logarithms, so no step changes one by more than a factor of e^2.
_LONGEST_STEP = 2.0
_SHORTEST_STEP = 1e-13
_SUFFICIENT_DECREASE = 1e-4


class Searches(NamedTuple):
    """The state of S searches in D dimensions.

    Attributes:
        vectors: (S, rows, D).
        scalars: (S, columns).
        tolerance: A search ends when two iterations in a row gain less than this, relative to the objective.
        iterations: A search gives up after so many.
    """

    vectors: Floats
    scalars: Floats
    tolerance: float
    iterations: int


def start_searches(
    starts: Floats, lower: Floats, upper: Floats, tolerance: float, iterations: int
) -> Searches:
    """Return searches whose first trial points are the starts (S, D), moved into the box."""
    vectors = np.zeros((starts.shape[0], _CHANGES + MEMORY, starts.shape[1]))
    vectors[:, LOWER], vectors[:, UPPER] = lower, upper
    vectors[:, TRIAL] = np.minimum(np.maximum(starts, lower), upper)
    return Searches(vectors, np.zeros((starts.shape[0], _SHARES + MEMORY)), float(tolerance), int(iterations))


@inlined
def _dot(vectors: Floats, a: int, b: int) -> float:
    """Return the product of two rows over the free entries."""
    total = 0.0
    for i in range(vectors.shape[1]):
        total += vectors[a, i] * vectors[b, i] * vectors[_FREE, i]
    return total


@inlined
def _add_to_direction(vectors: Floats, factor: float, row: int) -> None:
    for i in range(vectors.shape[1]):
        vectors[_DIRECTION, i] += factor * vectors[row, i] * vectors[_FREE, i]


@routine
def _choose_direction(vectors: Floats, scalars: Floats) -> None:
    """Apply the two-loop recursion to the gradient, in the free entries, and choose the first step length."""
    for i in range(vectors.shape[1]):
        x, slope = vectors[BEST, i], vectors[_GRADIENT, i]
        held = (x <= vectors[LOWER, i] and slope >= 0.0) or (x >= vectors[UPPER, i] and slope <= 0.0)
        vectors[_FREE, i], vectors[_DIRECTION, i] = (0.0, 0.0) if held else (1.0, -slope)
    pairs, scale = int(scalars[_PAIRS]), 0.0
    for age in range(min(pairs, MEMORY)):
        slot = (pairs - 1 - age) % MEMORY
        curvature, change = (
            _dot(vectors, _STEPS + slot, _CHANGES + slot),
            _dot(vectors, _CHANGES + slot, _CHANGES + slot),
        )
        scalars[_INVERSES + slot] = 1.0 / curvature if curvature > 1e-14 * change else 0.0
        if scale == 0.0 and scalars[_INVERSES + slot] > 0.0:
            scale = curvature / change
        scalars[_SHARES + slot] = scalars[_INVERSES + slot] * _dot(vectors, _STEPS + slot, _DIRECTION)
        _add_to_direction(vectors, -scalars[_SHARES + slot], _CHANGES + slot)
    if scale == 0.0:
        scale = 0.5 / max(math.sqrt(_dot(vectors, _DIRECTION, _DIRECTION)), 1e-100)
    for i in range(vectors.shape[1]):
        vectors[_DIRECTION, i] *= scale
    for age in range(min(pairs, MEMORY) - 1, -1, -1):
        slot = (pairs - 1 - age) % MEMORY
        back = scalars[_INVERSES + slot] * _dot(vectors, _CHANGES + slot, _DIRECTION)
        _add_to_direction(vectors, scalars[_SHARES + slot] - back, _STEPS + slot)
    scalars[_LENGTH] = min(1.0, _LONGEST_STEP / max(_reach(vectors), 1e-300))


@inlined
def _reach(vectors: Floats) -> float:
    """Return the largest entry of the direction."""
    reach = 0.0
    for i in range(vectors.shape[1]):
        reach = max(reach, abs(vectors[_DIRECTION, i]))
    return reach


@inlined
def _step(vectors: Floats, i: int) -> float:
    """Return how far the trial is from the best point; a fixed entry may be infinite."""
    return vectors[TRIAL, i] - vectors[BEST, i] if vectors[_FREE, i] else 0.0


@routine
def _accept(vectors: Floats, scalars: Floats, value: float) -> None:
    """Move to the trial point, and remember the step if the objective curved upwards along it."""
    curvature = 0.0
    for i in range(vectors.shape[1]):
        curvature += _step(vectors, i) * (vectors[TRIAL_GRADIENT, i] - vectors[_GRADIENT, i])
    slot = int(scalars[_PAIRS]) % MEMORY
    for i in range(vectors.shape[1]):
        if curvature > 0.0:
            vectors[_STEPS + slot, i] = _step(vectors, i)
            vectors[_CHANGES + slot, i] = vectors[TRIAL_GRADIENT, i] - vectors[_GRADIENT, i]
        vectors[BEST, i], vectors[_GRADIENT, i] = vectors[TRIAL, i], vectors[TRIAL_GRADIENT, i]
    scalars[_PAIRS] += curvature > 0.0
    scalars[VALUE] = value


@routine
def advance(searches: Searches, index: int, value: float) -> None:
    """Take the objective at a search's TRIAL, with its TRIAL_GRADIENT, and write the next trial."""
    vectors, scalars = searches.vectors[index], searches.scalars[index]
    promised = remaining = 0.0
    for i in range(vectors.shape[1]):
        if not math.isfinite(vectors[TRIAL_GRADIENT, i]):
            value, vectors[TRIAL_GRADIENT, i] = math.inf, 0.0
        promised -= vectors[_GRADIENT, i] * _step(vectors, i)
        remaining -= vectors[TRIAL_GRADIENT, i] * _step(vectors, i)
    gain, small = scalars[VALUE] - value, searches.tolerance * max(1.0, abs(scalars[VALUE]))
    if scalars[STATUS] == FRESH:
        _accept(vectors, scalars, value if value < math.inf else math.inf)
        scalars[STATUS] = RUNNING if value < math.inf else GAVE_UP
        _choose_direction(vectors, scalars)
    elif gain > 0.0 and gain >= _SUFFICIENT_DECREASE * promised:
        longer = 3.0 * scalars[_LENGTH]
        _accept(vectors, scalars, value)
        scalars[_ITERATIONS] += 1
        if remaining > 0.9 * promised > 0.0 and longer * _reach(vectors) <= _LONGEST_STEP:
            # The slope has hardly flattened: go on along the same line, with a longer step.
            scalars[_LENGTH] = longer
        else:
            scalars[_STALLS] = scalars[_STALLS] + 1 if gain < small else 0
            _choose_direction(vectors, scalars)
    elif (promised > 0.01 * small or promised < 0.0) and scalars[_LENGTH] * _reach(vectors) > _SHORTEST_STEP:
        # The minimum of the parabola through what is known, kept from collapsing.
        shrink = 0.5 * promised / (promised - gain) if gain > -math.inf and promised > 0.0 else 0.2
        scalars[_LENGTH] *= min(max(shrink, 0.05), 0.5)
    else:
        # Nothing is left along this line. Unless it was the steepest one, try that.
        scalars[_STALLS] += 1 if scalars[_PAIRS] else 2
        scalars[_PAIRS] = 0
        _choose_direction(vectors, scalars)
    if scalars[STATUS] == RUNNING and (scalars[_STALLS] >= 2 or _reach(vectors) == 0.0):
        scalars[STATUS] = CONVERGED
    elif scalars[_ITERATIONS] >= searches.iterations:
        scalars[STATUS] = GAVE_UP
    for i in range(vectors.shape[1]):
        moved = vectors[BEST, i] + scalars[_LENGTH] * vectors[_DIRECTION, i]
        vectors[TRIAL, i] = min(max(moved, vectors[LOWER, i]), vectors[UPPER, i])
