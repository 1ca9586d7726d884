"""L-BFGS with the line search of Hager and Zhang: the optimiser that de Waele (2020) uses.

With a loose tolerance, an estimate is wherever its optimiser happens to stop. So the paper's results need
this one in particular, and not the engine's, which gets much further on the same tolerance.

A search is a generator: it yields a point, and is sent the value and the gradient there. That lets `minimise`
evaluate one point of every search in a single call of the engine.
"""

from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from math import inf, isfinite, nan, ulp
from typing import TypeVar

import numpy as np

Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps the numbers of B searches and a point of each, [B, D], to values [B] and gradients [B, D]."""

_Result = TypeVar("_Result")
_Search = Generator[np.ndarray, tuple[float, np.ndarray], _Result]

_MEMORY = 10
# A gradient with no larger entry ends a search.
_FLAT = 1e-8
# A start this near a wall, relatively, is on it: rounding must not decide on which side it lies.
_ON_WALL = 1e-9
# The usual constants of the line search: delta, sigma, epsilon, rho and gamma of Hager and Zhang.
_DECREASE, _CURVATURE, _RISE, _EXPANSION, _NARROWING = 0.1, 0.9, 1e-6, 5.0, 2 / 3
# A first step to where the objective is not defined shrinks by this factor.
_RETREAT = 0.1
_MOST_TRIALS = 50


@dataclass(frozen=True)
class End:
    """Where a search ended, the value there, and whether the tolerance ended it."""

    x: np.ndarray
    value: float
    converged: bool


def minimise_in_box(
    objective: Objective,
    starts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    tolerance: float,
    iterations: int,
) -> list[End]:
    """As `minimise`, within positive limits of shape [S, D], onto which a logistic function maps the line.

    Its slope vanishes at the walls, so an entry that a long step takes there stays there. A start outside the
    box comes in, to a tenth from the wall.
    """

    def inside(rows: np.ndarray | int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tail, width = np.exp(-np.abs(x)), upper[rows] - lower[rows]
        return lower[rows] + width * np.where(x < 0, tail, 1) / (1 + tail), width * tail / (1 + tail) ** 2

    def unbounded(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, slopes = inside(rows, x)
        values, gradients = objective(rows, points)
        return values, gradients * slopes

    starts = np.where(starts < lower * (1 - _ON_WALL), lower / 0.9, starts)
    starts = np.where(starts > upper * (1 + _ON_WALL), upper * 0.9, starts)
    odds = np.maximum(starts - lower, _ON_WALL * lower) / np.maximum(upper - starts, _ON_WALL * upper)
    ends = minimise(unbounded, np.log(odds), tolerance, iterations)
    return [replace(end, x=inside(row, end.x)[0]) for row, end in enumerate(ends)]


def minimise(objective: Objective, starts: np.ndarray, tolerance: float, iterations: int) -> list[End]:
    """Run one search from each of the starts, shape [S, D], all in step.

    Args:
        objective: What to minimise. It may be infinite or NaN where it is not defined.
        starts: A start where the objective is not defined ends there, with an infinite value.
        tolerance: A search ends at the first iteration that gains less than this share of its value.
        iterations: A search gives up after so many.
    """
    searches = [_lbfgs(start, tolerance, iterations) for start in starts]
    trials = {index: next(search) for index, search in enumerate(searches)}
    ends: dict[int, End] = {}
    while trials:
        running = list(trials)
        values, gradients = objective(np.array(running), np.array(list(trials.values())))
        defined = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        values, gradients = np.where(defined, values, inf), np.where(defined[:, None], gradients, nan)
        for index, value, gradient in zip(running, values.tolist(), gradients, strict=True):
            try:
                trials[index] = searches[index].send((value, gradient))
            except StopIteration as finished:
                ends[index] = finished.value
                del trials[index]
    return [ends[index] for index in range(len(searches))]


def _lbfgs(x: np.ndarray, tolerance: float, iterations: int) -> _Search[End]:
    value, gradient = yield x
    if value == inf:
        return End(x, value, False)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    for _ in range(iterations):
        if np.abs(gradient).max() <= _FLAT:
            return End(x, value, True)
        direction = _direction(gradient, history)
        found = yield from _Line(x, direction, value, gradient).search()
        if found.value >= value:
            return End(x, value, True)
        step, gain = found.length * direction, value - found.value
        if step @ (found.gradient - gradient) > 0:
            history.append((step, found.gradient - gradient))
        x, value, gradient = x + step, found.value, found.gradient
        if gain <= tolerance * abs(value):
            return End(x, value, True)
    return End(x, value, False)


def _direction(gradient: np.ndarray, history: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Apply the two-loop recursion. Without a history, the step is the whole gradient, however long."""
    direction, shares = -gradient, []
    for step, change in reversed(history):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    if history:
        step, change = history[-1]
        direction = direction * (step @ change / (change @ change))
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return direction


@dataclass(frozen=True)
class _Trial:
    """A point of a line. Where the objective is not defined, the value is infinite and the slope NaN."""

    length: float
    value: float
    slope: float
    gradient: np.ndarray


class _Line:
    """One line search. It holds a bracket: ``low`` is no worse than the origin and falls, ``high`` rises."""

    def __init__(self, x: np.ndarray, direction: np.ndarray, value: float, gradient: np.ndarray) -> None:
        self._x, self._direction = x, direction
        self._origin = self._low = self._high = _Trial(0.0, value, float(gradient @ direction), gradient)
        self._ceiling = value + _RISE * abs(value)
        self._trials = 0

    def search(self) -> _Search[_Trial]:
        """Return a secant step that meets the Wolfe conditions or, failing that, the bracket's low end."""
        yield from self._bracket()
        while self._is_open():
            before = (self._low, self._high)
            length = _secant(*before)
            for _ in range(2):
                if not self._low.length <= length <= self._high.length:
                    break
                trial = yield from self._at(length)
                if self._meets_wolfe(trial):
                    return trial
                yield from self._narrow(trial)
                # A second secant, through the old and the new place of the end that moved.
                length = nan
                if trial is self._low or trial is self._high:
                    length = _secant(before[trial is self._high], trial)
            if self._width() >= _NARROWING * (before[1].length - before[0].length):
                yield from self._narrow((yield from self._at(self._low.length + self._width() / 2)))
        return self._low

    def _bracket(self) -> _Search[None]:
        """Try the whole step, and lengthen it for as long as the objective falls."""
        trial = yield from self._at(1.0)
        while trial.value == inf and self._trials < _MOST_TRIALS:
            trial = yield from self._at(_RETREAT * trial.length)
        while self._falls(trial) and self._trials < _MOST_TRIALS:
            self._low = trial
            trial = yield from self._at(_EXPANSION * trial.length)
        yield from self._narrow(trial)

    def _narrow(self, trial: _Trial) -> _Search[None]:
        """Make a trial an end of the bracket. If it lies beyond a crest, bisect back to the near side."""
        beyond = None
        while not trial.slope >= 0:
            if self._falls(trial):
                self._low = trial
            else:
                beyond = trial
            if beyond is None or self._trials >= _MOST_TRIALS:
                return
            trial = yield from self._at((self._low.length + beyond.length) / 2)
        self._high = trial

    def _at(self, length: float) -> _Search[_Trial]:
        self._trials += 1
        value, gradient = yield self._x + length * self._direction
        return _Trial(length, value, float(gradient @ self._direction), gradient)

    def _falls(self, trial: _Trial) -> bool:
        return trial.slope < 0 and trial.value <= self._ceiling

    def _meets_wolfe(self, trial: _Trial) -> bool:
        """Test the Wolfe conditions, or their approximate form, in which slopes stand in for the decrease."""
        slope = self._origin.slope
        decreases = trial.value - self._origin.value <= _DECREASE * trial.length * slope
        seems_to = trial.slope <= (2 * _DECREASE - 1) * slope and trial.value <= self._ceiling
        return trial.slope >= _CURVATURE * slope and (decreases or seems_to)

    def _width(self) -> float:
        return self._high.length - self._low.length

    def _is_open(self) -> bool:
        return self._trials < _MOST_TRIALS and self._width() > ulp(self._high.length)


def _secant(a: _Trial, b: _Trial) -> float:
    """Return where the slope vanishes if it is linear; NaN if it is constant."""
    rise = b.slope - a.slope
    return (a.length * b.slope - b.length * a.slope) / rise if rise and isfinite(rise) else nan
