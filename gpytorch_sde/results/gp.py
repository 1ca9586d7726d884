"""The parts of a result that need torch: its kernel, its GPyTorch model, simulations and NUTS."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean, Mean, ZeroMean

from gpytorch_sde import engine
from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.bayes.hamiltonian import Problem
from gpytorch_sde.data.design import TREND_KINDS, Points
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.kernels.base import ProcessKernel
from gpytorch_sde.kernels.carma import CARMAKernel
from gpytorch_sde.kernels.exposure import ExposureKernel
from gpytorch_sde.kernels.multiband import MultibandKernel
from gpytorch_sde.models.exact import StateSpaceGP
from gpytorch_sde.models.likelihood import exact_likelihood
from gpytorch_sde.results.coefficients import estimates
from gpytorch_sde.results.means import BandMean, Effect, EffectsMean, TrendMean, as_tensor
from gpytorch_sde.results.points import fitted_mean
from gpytorch_sde.results.residuals import less_mean
from gpytorch_sde.results.values import FitValues, error_variances, series_of, standard_model, white_variances


def kernel_of(model: Model, **options: Any) -> CARMAKernel:
    """Return a new float64 kernel."""
    return CARMAKernel.from_parameters(*model.order, _process(model).parameters, **options)


def as_gp(fit: FitValues) -> tuple[StateSpaceGP, Likelihood]:
    """Build `SDEFit.to_gp`."""
    data, series = fit.data, series_of(fit)
    order = np.argsort(series.rows)
    rows, points = series.rows[order], series.points.take(order)
    labels = [labels.index[rows] for labels in (data.bands, data.groups) if labels]
    x = np.column_stack(
        [points.t, *labels, *points.covariates, *([] if points.width is None else [points.width])]
    )
    errors = error_variances(fit)[order]
    white = fit.model.white_variance
    if len(fit.alignment.excess) > 1:
        errors, white = errors + white_variances(fit)[points.channel], 0.0
    likelihood = exact_likelihood(as_tensor(errors) if errors.any() else None, white)
    gp = StateSpaceGP(as_tensor(x), as_tensor(data.y[rows]), likelihood, _kernel(fit, x.shape[1]), _mean(fit))
    return gp.eval(), likelihood.eval()


def simulate(fit: FitValues, points: Points, noise: bool, rng: np.random.Generator) -> np.ndarray:
    """Return one draw [M] of the chosen model at new rows, not conditioned on the data."""
    series, (model, alignment) = series_of(fit), standard_model(fit)
    units, band = series.units, series.observation.band_of[points.channel]
    t: Any = as_tensor((points.t - units.origin) / units.time - alignment.lag[band])
    # Noise that all rows share is drawn with the process, and that of several channels after it.
    alone = len(alignment.excess) == 1
    z = (rng if alone else np.random.default_rng(int(rng.integers(2**63)))).standard_normal(len(t))
    if points.width is not None and model.order[0]:
        t = engine.Readings(t, t.new_ones(1, len(t)), as_tensor(points.width / units.time))
    process = engine.colour(
        _process(model), t, as_tensor(z), model.white_variance * (noise and alone)
    ).numpy()
    draw = fitted_mean(fit, points) + units.value * fit.alignment.amplitude[band] * process
    return rng.normal(draw, np.sqrt(white_variances(fit)[points.channel])) if noise and not alone else draw


def nuts_problem(fit: FitValues) -> Problem:
    """Return the fit as one series on the reference's clock and scale, with its alignment held."""
    series = less_mean(fit).aligned(standard_model(fit)[1])
    units, data, band = series.units, series.observations, series.observation.band
    t = series.points.t - fit.alignment.lag[band]
    columns = series.design(series.points) / fit.alignment.amplitude[band]
    regressors = []
    for term, column, estimate in zip(series.design.terms, columns, estimates(fit), strict=True):
        if term.kind not in TREND_KINDS:
            regressors.append((term.name, column, estimate))
        elif not term.band:
            # The other bands' levels and slopes move with the reference's.
            regressors.append((term.kind, term(replace(series.points, t=t)), estimate))
    has_noise = fit.options.noise or not fit.model.order[0]
    return Problem(
        t=t,
        residuals=units.value * data.columns[0],
        errors=units.value**2 * data.error_variance,
        regressors=tuple(regressors),
        cadence=series.cadence.rescaled(units.time),
        model=fit.model,
        fit_noise=has_noise,
        width=series.points.width,
    )


def _kernel(fit: FitValues, columns: int) -> ProcessKernel:
    """Return the kernel, which reads the time and any band from the first of so many columns."""
    own = tuple(range(1 if fit.data.bands is None else 2))
    if series_of(fit).points.width is None or not fit.model.order[0]:
        return _instant_kernel(fit, **{"active_dims": own} if columns > len(own) else {})
    return ExposureKernel(_instant_kernel(fit), active_dims=(*own, columns - 1))


def _instant_kernel(fit: FitValues, **options: Any) -> ProcessKernel:
    if fit.data.bands is None:
        return kernel_of(fit.model, **options)
    kernel = MultibandKernel(kernel_of(fit.model), len(fit.trends), lags=bool(fit.data.lag_range), **options)
    kernel.amplitude = as_tensor(fit.alignment.amplitude[1:])
    if fit.data.lag_range:
        kernel.lag = as_tensor(fit.alignment.lag[1:])
    return kernel


def _mean(fit: FitValues) -> Mean:
    series, trends, effects = series_of(fit), list(fit.trends), []
    first_covariate = 1 + (fit.data.bands is not None) + (fit.data.groups is not None)
    for term, value in zip(series.design.effects.terms, fit.effects, strict=True):
        column, argument = 0, term.argument
        if term.kind == "covariate":
            column = first_covariate + int(argument)
        elif term.kind == "offset":
            column, argument = first_covariate - 1, series.observation.group_of[int(argument)]
        band = term.band if fit.data.bands else None
        effects.append(Effect(term.kind, column, float(argument), band, series.points.width is not None))
        if (slow := term.slow) is not None:
            own = trends[term.band]
            trends[term.band] = replace(
                own, level=own.level - value * slow.level, values=own.values - value * slow.values
            )
    base = _trend_mean(trends, fit.options.mean)
    return EffectsMean(base, effects, as_tensor(fit.effects)) if effects else base


def _trend_mean(trends: Sequence[Trend], mean: str) -> Mean:
    if len(trends) > 1:
        return BandMean(trends, learn_slope=mean == "linear")
    if trends[0].knots is not None or mean == "linear":
        return TrendMean(trends[0], learn_slope=mean == "linear")
    if mean == "zero":
        return ZeroMean()
    constant = ConstantMean().double()
    constant.constant = as_tensor(trends[0].level)
    return constant


def _process(model: Model) -> Process:
    return Process(Structure.carma(*model.order), as_tensor(model.process_parameters))
