"""Whether times have lost digits that matter to their sampling. NumPy only."""

import math

import numpy as np
from numpy.typing import NDArray

# Rounding is coarse above this share of the median step between distinct times.
_COARSE = 1e-2
# Where most steps are ties, rounding may have made them, so far less of it is tolerated.
_COARSE_AMONG_TIES = 1e-4


def resolution_of(times: NDArray, epsilon: float) -> float:
    """Return the spacing, at the largest finite time, of numbers with this machine epsilon."""
    largest = np.abs(times).max(initial=0.0, where=np.isfinite(times))
    return epsilon * 2.0 ** math.floor(math.log2(largest)) if largest else 0.0


def is_coarse(times: NDArray, resolution: float, may_be_counts: bool = True) -> bool:
    """Return whether rounding shows in the steps of a series.

    Args:
        times: Shape [..., N], in any order; NaN is ignored.
        resolution: The spacing to which they were rounded.
        may_be_counts: Take whole numbers as exact, where the format could have held more or they are evenly
            spaced.
    """
    known = np.where(np.isfinite(times), times, np.nan)
    steps = np.diff(np.sort(known))
    steps = steps[~np.isnan(steps)]
    distinct = steps[steps > 0]
    if not len(distinct):
        return bool(len(steps)) and resolution > 1
    if may_be_counts and not (known % 1 > 0).any() and (resolution < 1 or steps.min() == steps.max()):
        return False
    share = _COARSE if 2 * len(distinct) >= len(steps) else _COARSE_AMONG_TIES
    return bool(resolution > share * np.median(distinct))
