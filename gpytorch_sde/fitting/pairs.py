"""Two series from the caller's arguments to draws of their joint posterior."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpytorch_sde.bayes.outliers import outlying_points
from gpytorch_sde.bayes.pairs.likelihood import Pair, Side
from gpytorch_sde.bayes.pairs.posterior import explore_pair
from gpytorch_sde.bayes.population import NOT_CONVERGED
from gpytorch_sde.data.arguments import as_keywords, gather
from gpytorch_sde.data.error_bars import without_zero_errors
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.errors import FitWarning, InputError, SDEWarning
from gpytorch_sde.fitting.cross_spectrum import CrossSpectrum
from gpytorch_sde.fitting.screening import Screening, screen
from gpytorch_sde.options import FitOptions
from gpytorch_sde.results.cross import RELATED
from gpytorch_sde.support.progress import progress_bar

# Series that overlap for less than this share of the longer may be in different units.
_LEAST_OVERLAP = 0.05


def fit_pair(a: Any, b: Any, options: FitOptions, lags: Any) -> tuple[CrossSpectrum, list[SDEWarning]]:
    """Do as `SDEKernelFitter.cross_spectrum`, and return the warnings for the caller to raise."""
    if not options.highest_order:
        raise InputError("Two series can only share a process: a cross-spectrum needs an order of 1 or more.")
    doubts: list[SDEWarning] = []
    given, lag_range = _on_one_clock([_gathered(a, "a", doubts), _gathered(b, "b", doubts)], lags)
    screenings = [_screened(data, name, options, doubts) for data, name in zip(given, "ab", strict=True)]
    first, second = (_used(data, each.series) for data, each in zip(given, screenings, strict=True))
    lag_range = lag_range or _customary(first, second)
    doubts += map(FitWarning, _overlap_concerns(first, second, lag_range))

    pair = Pair(*(Side.of(each.series, each.start.alignment.flaws) for each in screenings))
    with progress_bar(options.progress) as report:
        draws, converged = explore_pair(pair, options, lag_range, report=report)
        report(1.0)
    outliers = [int(outlying_points(each.series, each.start.alignment).sum()) for each in screenings]
    cross = CrossSpectrum((first, second), options, lag_range, draws, (outliers[0], outliers[1]), ())
    if not converged:
        doubts.append(FitWarning(NOT_CONVERGED))
    if cross.probability > RELATED and _reaches_an_end(draws.delay[draws.related], lag_range):
        doubts.append(FitWarning("The delay reaches the end of its range. Widen the range of lags."))
    return replace(cross, warnings=tuple(map(str, doubts))), doubts


def _gathered(item: Any, name: str, doubts: list[SDEWarning]) -> Inputs:
    try:
        data = gather(**as_keywords(item), doubts=doubts)
    except InputError as error:
        raise InputError(f"Series {name}: {error}") from None
    if data.bands is not None:
        raise InputError(f"Series {name} holds several bands: pass one of them.")
    if data.exposure is not None and (data.exposure > 0).any():
        raise InputError(
            f"Series {name} has exposures, but a cross-spectrum takes values at instants: leave them out."
        )
    return data


def _on_one_clock(given: Sequence[Inputs], lags: Any) -> tuple[list[Inputs], tuple[float, float] | None]:
    """Treat the times and the lags as those of two bands, in the unit of a. An open range of lags is None."""
    bare = {name: replace(data, covariates=None, groups=None) for name, data in zip("ab", given, strict=True)}
    try:
        both = gather(bare, lags=lags)
    except InputError as error:
        raise InputError(str(error).replace("the bands", "the two series")) from None
    clock = {name: getattr(both, name) for name in ("time_unit", "origin", "clock")}
    moved = [replace(data, t=both.t[both.band_index == k], **clock) for k, data in enumerate(given)]
    is_open = isinstance(lags, bool | np.bool_) and lags
    return moved, None if is_open else both.lag_range or (0.0, 0.0)


def _screened(data: Inputs, name: str, options: FitOptions, doubts: list[SDEWarning]) -> Screening:
    try:
        if options.noise:
            data, notes = without_zero_errors(data)
            doubts += (FitWarning(f"Series {name}: {note}") for note in notes)
        return screen(data, standardise(data, options))
    except InputError as error:
        raise InputError(f"Series {name}: {error}") from None


def _used(data: Inputs, series: StandardSeries) -> Inputs:
    t, y, yerr = (
        data.t[series.rows],
        data.y[series.rows],
        None if data.yerr is None else data.yerr[series.rows],
    )
    labels = data.time_unit, data.value_unit, data.origin, data.time_name, data.value_name
    return Inputs(t, y, yerr, *labels, clock=data.clock)


def _customary(first: Inputs, second: Inputs) -> tuple[float, float]:
    longest = float(min(np.ptp(first.t), np.ptp(second.t))) / 4
    return -longest, longest


def _overlap_concerns(first: Inputs, second: Inputs, lag_range: tuple[float, float]) -> Iterator[str]:
    (start, end), (other_start, other_end) = first.t[[0, -1]], second.t[[0, -1]]
    lag = np.clip((other_start + other_end - start - end) / 2, *lag_range)
    overlap = min(end, other_end - lag) - max(start, other_start - lag)
    spans = (
        f"a runs from {start:.6g} to {end:.6g}, and b from {other_start:.6g} to {other_end:.6g}. Check that "
        "their times have one unit and one zero."
    )
    if overlap <= 0:
        raise InputError(f"The two series do not overlap at any allowed lag: {spans}")
    if overlap < _LEAST_OVERLAP * max(end - start, other_end - other_start):
        yield f"The two series hardly overlap: {spans}"


def _reaches_an_end(delays: np.ndarray, lag_range: tuple[float, float]) -> bool:
    (lower, upper), (first, last) = np.quantile(delays, [0.05, 0.95]), lag_range
    # No delay at all is a hypothesis of its own, which may well be an end of the range.
    gaps = [gap for gap, end in ((lower - first, first), (last - upper, last)) if end]
    return bool(min(gaps, default=np.inf) < 0.1 * (upper - lower) < 0.05 * (last - first))
