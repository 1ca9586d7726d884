"""What a user should be told about the bands of a fit and their lags."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpytorch_sde.bayes.lags import Scan, lag_grid, movable
from gpytorch_sde.fitting.alignment import Realignment, gain_by_sharing
from gpytorch_sde.results.tables import lag_modes
from gpytorch_sde.results.values import Sample

# The log of the odds, 20 to 1, under which a band is not shown to follow the others.
_UNCONVINCING = 3.0


def band_concerns(
    review: Realignment, scans: Sequence[Scan], sample: Sample | None, cyclic: bool
) -> Iterator[str]:
    """Yield a message for each band that may not follow the others, or whose lag is in doubt.

    The review knows the process without its cycles, so it cannot tell whether bands share a ``cyclic`` one.
    """
    problem, series = review.problem, review.problem.series
    labels, limits = series.band_names, series.observation.lag_range
    # The mean over a lag's range, where that was searched, pays for the search.
    prices = {scan.band: np.log(scan.masses().sum() / np.ptp(scan.lags)) for scan in scans}
    strangers = []
    for band in () if cyclic else movable(series.observation.bands):
        if gain_by_sharing(problem, review.best, band) + prices.get(band, 0.0) < _UNCONVINCING:
            strangers.append(band)
            cause = "its lag may put it in their gaps" if limits else "it may be delayed: fit lags"
            yield (
                f"Band {labels[band]!r} fits about as well by itself as with the rest, so it is not shown to "
                f"follow them. It may be unrelated, or move against them (then negate it), or {cause}."
            )
    if limits is None or sample is None:
        return
    if (step := np.diff(lag_grid(problem))[0]) > 2 * problem.memory:
        yield (
            f"Lags were scanned in steps of {step * series.units.time:.3g}, within which the "
            "process changes, so the best may have been missed. Narrow the range of lags."
        )
    first, last = np.multiply(limits, series.units.time)
    for band in (band for band in range(1, len(labels)) if band not in strangers):
        modes = lag_modes(sample.alignments, band)
        if len(modes) > 1 and modes[0][-1] < 0.9:
            listed = ", ".join(f"{mode[0]:.4g} ({mode[-1]:.0%})" for mode in modes[:3])
            yield f"The lag of band {labels[band]!r} is ambiguous: {listed}{', ...' * (len(modes) > 3)}."
        lower, upper = np.quantile(sample.alignments.lag[:, band], [0.05, 0.95])
        if min(lower - first, last - upper) < 0.1 * (upper - lower) < 0.05 * (last - first):
            yield f"The lag of band {labels[band]!r} reaches the end of its range. Widen the range of lags."
