"""What a user should be told about a finished fit."""

from collections.abc import Iterator
from math import pi

from gpytorch_sde.errors import FitWarning, PrecisionWarning, SDEWarning
from gpytorch_sde.fitting.bounds import NOISE_FLOOR, PEAKLESS, Bounds
from gpytorch_sde.fitting.model import Model

_NEAR = 1.001


def is_on_noise_floor(model: Model, bounds: Bounds) -> bool:
    """Tell whether a model, in standard units, has about the least white noise that a fit allows."""
    return 0 < model.noise < 10 * NOISE_FLOOR * (1.0 if bounds.series.has_errors else model.variance)


def concerns(model: Model, bounds: Bounds) -> Iterator[SDEWarning]:
    """Yield a warning for each thing about the chosen model, in standard units, that needs a look."""
    series, (p, _) = bounds.series, model.order
    if series.repeats:
        yield FitWarning(f"{series.repeats} rows repeat the time and value of another, and were dropped.")
    if p and bounds.floor and is_on_noise_floor(model, bounds):
        yield PrecisionWarning(
            "The model predicts the data to seven digits, beyond which rounding would decide the fit. "
            f"White noise is held at {NOISE_FLOOR:g} of the variance; do not trust the spectrum's valleys."
        )
    elif not model.converged:
        yield FitWarning(
            f"The optimiser did not converge at order {model.order}. Lower the order or loosen tolerance."
        )
    values = model.parameters.tolist()
    omegas, zetas = values[1 : 1 + (p + 1) // 2], values[1 + (p + 1) // 2 : 1 + p]
    if p and min(omegas) < _NEAR * bounds.slowest:
        yield FitWarning(
            f"A root sits on the bound of the longest time scale, {series.time_unit / bounds.slowest:.4g}. "
            "The series may not be stationary: fit a mean or a trend, or widen timescale_bounds."
        )
    if any(
        z < PEAKLESS / _NEAR and w * _NEAR > bounds.highest_peak for w, z in zip(omegas, zetas, strict=False)
    ):
        grid = series.sampling.grid_step
        # On a grid, a pair at the Nyquist frequency is how a model says that neighbours anticorrelate.
        if grid is None or bounds.highest_peak * _NEAR < pi / grid:
            highest = bounds.highest_peak / (2 * pi * series.time_unit)
            yield FitWarning(f"A pair of roots sits on the bound max_frequency = {highest:.4g}. Raise it.")
    if bounds.options.timescale_bounds and any(1 / _NEAR < w / bounds.fastest < _NEAR for w in omegas):
        yield FitWarning("A root sits on the bound of the shortest time scale. Widen timescale_bounds.")
