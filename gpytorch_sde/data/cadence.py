"""The time scales that a set of sample times can resolve."""

from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.errors import InputError

# A grid that is this many times finer than the median step is only the rounding of the times.
_SPARSEST_GRID = 32
# Calendar months and clocks with drift are grids too: their aliases are as good as exact.
_JITTER = 0.1


@dataclass(frozen=True)
class Cadence:
    """A summary of sample times. Steps are those between distinct times.

    Attributes:
        count: The number of times, ties included.
        duration: The last time less the first.
        mean_step: The mean step.
        median_step: The median step.
        shortest_step: The shortest step.
        grid_step: The step of the grid on which the times lie, with or without gaps; None off any grid.
        max_frequency: The highest frequency at which to look for a peak, in cycles per unit of time.
        min_frequency: The lowest for a broad one: below it, the filter of ``detrend`` shapes the spectrum.
    """

    count: int
    duration: float
    mean_step: float
    median_step: float
    shortest_step: float
    grid_step: float | None
    max_frequency: float
    min_frequency: float = 0.0

    @classmethod
    def of(cls, t: np.ndarray, max_frequency: float | None = None) -> "Cadence":
        """Summarise sorted times, in O(N log N).

        Args:
            t: Sorted times, shape [N], at least two of them distinct.
            max_frequency: The default is the Nyquist frequency of the grid, because higher ones are
                aliases. Off any grid it is the Nyquist frequency of the step below which a tenth of all
                steps lie: about 4.5 cycles per mean step for Poisson times.
        """
        return replace(cls.of_steps(np.diff(t), max_frequency), duration=float(t[-1] - t[0]))

    @classmethod
    def of_steps(cls, steps: np.ndarray, max_frequency: float | None = None) -> "Cadence":
        """Summarise the steps between sorted times, as `of` does."""
        count, steps = len(steps) + 1, np.sort(steps[steps > 0])
        if not steps.size:
            raise InputError("All times are equal: at least two distinct times are needed.")
        duration = float(steps.sum())
        median = float(steps[steps.size // 2])
        grid = _grid_step(steps, median)
        if max_frequency is None:
            max_frequency = 0.5 / (grid or float(steps[steps.size // 10]))
        return cls(count, duration, duration / steps.size, median, float(steps[0]), grid, max_frequency)

    def rescaled(self, time_unit: float) -> "Cadence":
        """Return the sampling of the times multiplied by ``time_unit``."""
        return Cadence(
            self.count,
            self.duration * time_unit,
            self.mean_step * time_unit,
            self.median_step * time_unit,
            self.shortest_step * time_unit,
            self.grid_step and self.grid_step * time_unit,
            self.max_frequency / time_unit,
            self.min_frequency / time_unit,
        )


def _grid_step(steps: np.ndarray, median: float) -> float | None:
    """Return the coarsest step of which all the sorted ``steps`` are whole multiples."""
    shortest = float(np.mean(steps[steps < 1.4 * steps[0]]))
    # The shortest step need not be the grid's: steps of 2 and 5 lie on a grid of 1.
    for parts in range(1, 9):
        grid = shortest if parts == 1 else float(steps[0]) / parts
        if median > _SPARSEST_GRID * grid:
            break
        # Short steps pin the grid down well enough to count the cells in long gaps.
        for reach in (4.5 * parts, 50.0 * parts, np.inf):
            near = steps[steps < reach * grid]
            grid = float(near.sum() / np.rint(near / grid).sum())
        cells = steps / grid
        tolerance = _JITTER if parts == 1 and steps.size >= 10 else 2e-3
        if np.abs(cells - np.rint(cells)).max() < tolerance:
            return grid
    return None
