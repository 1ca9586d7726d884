"""What a user can read from each kind of object, through public names, as plain JSON values.

write.py records these readings and the tests repeat them. Add keys freely, but never change what one asks:
the folders of earlier releases hold its answer.
"""

import math

import gpytorch
import numpy as np
import pandas as pd
import torch

import gpytorch_sde as sde

FREQUENCIES = np.array([0.003, 0.02, 0.07, 0.11, 0.3])
LAGS = np.array([0.0, 0.4, 3.0, 11.0])
OPTIONS = (
    *("max_order", "order", "ma", "noise", "mean", "selection", "parameterization", "max_frequency", "seed"),
    *("detrend", "starts", "n_starts", "tolerance", "timescale_bounds", "new_roots", "progress"),
)
SAMPLING = ("count", "duration", "mean_step", "median_step", "shortest_step", "grid_step", "max_frequency")
LABELS = ("time_unit", "value_unit", "origin", "time_name", "value_name")

T = torch.arange(12, dtype=torch.float64) ** 1.3
Y = torch.sin(0.7 * T) + 0.3 * torch.cos(2.9 * T)
COUNTS = (3 * Y.exp()).round()
T_NEW = torch.tensor([-2.0, 3.3, 10.1, 25.0], dtype=torch.float64)


def plain(value):
    if isinstance(value, pd.DataFrame):
        return {"index": plain(list(value.index)), **{name: plain(list(value[name])) for name in value}}
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, pd.Timestamp):
        return str(value.round("s"))
    return None if value is pd.NA or (isinstance(value, float) and math.isnan(value)) else value


def attributes(owner, *names):
    return {name: getattr(owner, name) for name in names}


def with_bands(t, count=3):
    return torch.stack([t, torch.arange(len(t)).to(t) % count], dim=-1)


def of_options(options):
    prior = options.prior and attributes(options.prior, "poles", "pairs", "zeros", "coherent", "noise")
    return plain(attributes(options, *OPTIONS) | {"prior": prior})


def of_fit(fit):
    return of_chosen_model(fit) | of_draws(fit)


def of_chosen_model(fit):
    """Read all that does not depend on the draws behind the intervals."""
    t = _times_around(fit)
    checks = fit.diagnostics()
    found = {
        **attributes(fit, "order", "n", "n_dropped", "log_likelihood", "aicc", "bic", "warnings", "orders"),
        **attributes(fit, "variance", "noise_variance", "noise_level", "ar_roots", "ma_roots"),
        "joint": isinstance(fit, sde.MultibandFit),
        "options": of_options(fit.options),
        "labels": attributes(fit.data, *LABELS),
        "rows": [column if column is None else column[:8] for column in (fit.t, fit.y, fit.yerr, fit.used)],
        "sampling": attributes(fit.sampling, *SAMPLING),
        "kernel": fit.kernel.autocovariance(LAGS),
        "residuals": fit.residuals(),
        "diagnostics": {
            **attributes(checks, "whiteness_p", "variance_p", "normality_p", "autocorrelation", "passed"),
            "leave_one_out": checks.leave_one_out[:8],
            "ranking": checks.ranking.head(5),
        },
        "to_gp": _prediction(fit.to_gp()[0], torch.tensor(t)),
        **_of_band(fit, t),
    }
    if fit.data.origin is not None:
        found["predict_at_dates"] = fit.predict(np.array(["2021-03-20T06", "2021-06-01"], "datetime64[s]"))
    if isinstance(fit, sde.MultibandFit):
        found |= attributes(fit, "band", "bands", "lags")
        found["each_band"] = {band: _of_band(fit, t, band=band) for band in fit.bands.index}
    return plain(found)


def of_draws(fit):
    draws = fit.ensemble
    # The padding of a row may be anything.
    live = np.arange(draws.parameters.shape[1]) <= draws.orders.sum(axis=1, keepdims=True)
    arrays = attributes(draws, "orders", "noise", "weights", "probabilities", "variance")
    arrays["parameters"] = np.where(live, draws.parameters, 0.0)
    found = {
        **attributes(fit, "peaks", "timescales"),
        "summary": fit.summary(),
        "has_posterior": fit.posterior is not None,
        "psd_interval": fit.psd_interval(FREQUENCIES),
        "narrow_psd_interval": fit.psd_interval(FREQUENCIES, level=0.5),
        "ensemble": {name: _digest(array) for name, array in arrays.items()},
        "ensemble_psd": draws.psd(FREQUENCIES),
        "order_probabilities": draws.order_probabilities(),
    }
    if isinstance(fit, sde.MultibandFit):
        found["band_intervals"] = {band: fit.psd_interval(FREQUENCIES, band=band) for band in fit.bands.index}
    return plain(found)


def of_extended_fit(fit):
    """Read a fit that uses extensions of the format, and all that can be asked of a fit since 0.3.0."""
    t = _times_around(fit)
    rows, period = _new_rows(fit, t), float(np.ptp(t)) / 9
    found = {
        **attributes(fit, "coefficients", "groups", "exposure", "error_scale", "outlier_probability"),
        "later_options": attributes(fit.options, "periods", "harmonics", "outliers"),
        "ages": fit.ages and {"times": _digest(np.nan_to_num(fit.ages.times.T))},
        "predict_interval": fit.predict_interval(t, **rows),
        "measurement_interval": fit.predict_interval(t, 0.5, noise=True, **rows),
        "predict_average": fit.predict(t, exposure=0.7, **rows),
        "psd_draws": _digest(fit.psd_draws(FREQUENCIES)),
        "band_power": of_quantity(fit.band_power(0.04, 0.12)),
        "test_periods": fit.test_periods(period),
    }
    if len(fit.groups):
        labels = fit.groups.index.get_level_values(-1).unique()
        found["each_group"] = {label: fit.predict(t, group=label, **rows) for label in labels}
    return of_fit(fit) | plain(found)


def of_quantity(quantity):
    return plain(attributes(quantity, "value", "lower", "upper") | {"draws": _digest(quantity.draws)})


def of_cross_spectrum(cross):
    found = {
        **attributes(cross, "probability", "delay", "correlation", "lag_range", "outliers", "warnings"),
        "options": of_options(cross.options),
        "series": [attributes(each, *LABELS) | {"rows": (each.t[:8], each.y[:8])} for each in cross.series],
        "frequencies": _digest(cross.frequencies),
        "delay_interval": cross.delay_interval(),
        "table": cross.table(FREQUENCIES),
        "summary": cross.summary(),
    }
    return plain(found)


def of_spectrogram(spectrogram):
    psd = spectrogram.psd
    found = {
        **attributes(spectrogram, "window", "step", "centres", "peaks"),
        "times": list(pd.Series(spectrogram.times)),
        "labels": attributes(spectrogram.data, *LABELS),
        "edges": spectrogram.edges[::100],
        "blank": np.isnan(psd).sum(axis=1),
        "cells": psd[:, 20::60],
        "fits": of_many(spectrogram.fits),
    }
    return plain(found)


def of_diagnostics(checks):
    names = "whiteness_p", "variance_p", "normality_p", "passed", "verdict", "leave_one_out", "outliers"
    return plain(attributes(checks, *names))


def of_series(series):
    return plain(attributes(series, *LABELS, "t", "y", "yerr", "exposure", "covariates"))


RESULTS = {
    "spectrogram": of_spectrogram,
    "quantity": of_quantity,
    "diagnostics": of_diagnostics,
    "series": of_series,
}
"""How to read each of the other results, which can only be pickled."""


def of_many(fits):
    found = {"ids": list(fits.ids), "fitted": [bool(fit) for fit in fits], "summary": fits.summary()}
    found["reasons"] = {name: fits[name].reason for name in fits.ids if not fits[name]}
    found["psd"] = {name: fits[name].psd(FREQUENCIES) for name in fits.ids if fits[name]}
    return plain(found)


def of_stream(stream):
    """Read a stream, carry it on, and read it again."""

    def state():
        ahead = stream.forecast(stream.time + np.array([0.1, 2.0, 30.0]))
        return attributes(stream, "n", "time", "log_likelihood") | {"forecast": ahead}

    before = state()
    surprises = stream.update(stream.time + 0.2 + T.numpy(), Y.numpy(), 0.2)
    return plain({"before": before, "surprises": surprises, "after": state()})


def of_module(module):
    found = {
        "dtypes": {name: str(value.dtype) for name, value in module.named_parameters()},
        "learnt": sorted(name for name, value in module.named_parameters() if value.requires_grad),
    }
    # What is computed in float32 differs between processors.
    if any(value.dtype is torch.float32 for value in module.parameters()):
        module.double()
    if isinstance(module, sde.DerivativeKernel | sde.ExposureKernel):
        found |= _of_readout(module)
    elif isinstance(module, gpytorch.kernels.Kernel):
        found |= _of_kernel(module)
    elif isinstance(module, sde.VariationalStateSpaceGP):
        found |= _of_variational_model(module)
    elif isinstance(module, gpytorch.likelihoods.Likelihood):
        found |= _of_likelihood(module)
    elif isinstance(module, gpytorch.models.ExactGP):
        found |= _of_model(module)
    else:
        found |= _of_layer(module)
    return plain(found)


def _times_around(fit):
    first, last = np.nanmin(fit.t), np.nanmax(fit.t)
    return first + (last - first) * np.array([-0.03, 0.21, 0.5, 0.77, 1.02])


def _new_rows(fit, t):
    """Return what a fit needs to know of new rows beside their times."""
    names = enumerate(fit.data.covariates or ())
    return {"covariates": covariates} if (covariates := {name: np.cos(t + k) for k, name in names}) else {}


def _of_band(fit, t, **band):
    (p, q), rows = fit.order, band | _new_rows(fit, t)
    return {
        "psd": fit.psd(FREQUENCIES, **band),
        "autocovariance": fit.autocovariance(LAGS, noise=True, **band),
        "mean": fit.mean(t, **rows),
        "predict": fit.predict(t, **rows),
        "derivative": fit.predict(t, derivative=1, **rows) if p - q > 1 else None,
        "simulate": fit.simulate(t, seed=3, **rows),
    }


def _digest(array):
    """Stand for a long array by its ends and a sum that depends on every row and its place."""
    return {"rows": len(array), "ends": array[[0, -1]], "sum": np.linspace(1, 2, len(array)) @ array}


def _prediction(model, t):
    x = model.train_inputs[0]
    if x.shape[-1] == 2 and isinstance(model.covar_module, sde.MultibandKernel):
        t = with_bands(t, model.covar_module.num_bands)
    elif x.shape[-1] > 1:
        t = torch.column_stack([t, x[: len(t), 1:]])
    posterior = model(t)
    return {"mean": posterior.mean, "variance": posterior.variance}


def _gradient(value, module):
    """Return the gradient as one vector, in the order of the parameters' names."""
    learnt = [each for _, each in sorted(module.named_parameters()) if each.requires_grad]
    return torch.cat([part.flatten() for part in torch.autograd.grad(value.sum(), learnt)])


def _of_kernel(kernel):
    x = with_bands(T) if isinstance(kernel, sde.MultibandKernel) else T.unsqueeze(-1)
    if kernel.active_dims is not None:
        x = torch.stack([Y, T], dim=-1)
    value = sde.log_likelihood(kernel, x, Y, 0.05)
    names = "p", "q", "order", "parameterization", "variance", "frequency", "quality", "amplitude", "lag"
    names += "ar_rate", "ar_damping", "ar_coefficients", "ar_roots", "ma_coefficients", "ma_roots"
    names += "bends", "low", "high", "slopes", "bend_frequencies", "tolerance"
    found = {
        **attributes(kernel, *(name for name in names if hasattr(kernel, name))),
        "covariance": kernel(x[:4]).to_dense(),
        "psd": kernel.psd(FREQUENCIES),
        "autocovariance": kernel.autocovariance(LAGS),
        "log_likelihood": value,
        "gradient": _gradient(value, kernel),
        "simulate": sde.simulate(kernel, x[:4], noise=0.05, seed=3),
        "priors": {},
    }
    for name, owner, prior, get, put in kernel.named_priors():
        density = prior.log_prob(get(owner))
        put(owner, 1.01 * get(owner).detach())
        found["priors"][name] = {"log_density": density, "after_setting": get(owner).clone()}
    return found


def _of_readout(kernel):
    """Read a kernel whose second column is the number of a series, or the width of an exposure."""
    x = with_bands(T, 2)
    value = sde.log_likelihood(kernel, x, Y, 0.05)
    return {
        "covariance": kernel(x[:4]).to_dense(),
        "log_likelihood": value,
        "gradient": _gradient(value, kernel),
        "simulate": sde.simulate(kernel, x[:4], noise=0.05, seed=3),
    }


def _of_likelihood(likelihood):
    function = gpytorch.distributions.MultivariateNormal(Y, torch.diag(0.1 + T / 50))
    return {
        name: getattr(likelihood, name)(COUNTS, function) for name in ("expected_log_prob", "log_marginal")
    }


def _of_variational_model(model):
    # The sites first, since a prediction would find them again if they had been lost.
    found = {"training": model.training, "sites": [model.site_shift.clone(), model.site_precision.clone()]}
    settled = {"prediction": _prediction(model, T_NEW)}
    model.train()
    with torch.no_grad():
        objective = sde.StateSpaceELBO(model.likelihood, model)
        settled["objective"] = objective(model(*model.train_inputs), model.train_targets)
    return found | {"settled": settled}


def _of_model(model):
    t = model.train_inputs[0][:, 0]
    t = t.min() + T_NEW
    # First, since a pickled model answers from the caches that it came with.
    found = {"training": model.training, "prediction": _prediction(model, t)}
    model.train()
    objective = sde.StateSpaceMarginalLogLikelihood(model.likelihood, model)
    value = objective(model(*model.train_inputs), model.train_targets)
    found |= {"objective": value, "gradient": _gradient(value, model)}
    return found | {"prediction_anew": _prediction(model.eval(), t)}


def _of_layer(layer):
    if isinstance(layer, sde.nn.MonotoneWarp):
        return {"warped": layer(T), "speed": layer.speed(T)}
    if isinstance(layer, sde.nn.SDESmoother):
        y = torch.stack([Y, Y.flip(0)], dim=-1)
        found = {"output": layer(T, y, None, T_NEW), "log_likelihood": layer.log_likelihood(T, y)}
        return found | attributes(layer, "mean", "noise") | {"variance": layer.kernel.variance}
    outputs = torch.linspace(-0.5, 0.5, layer.num_outputs, dtype=torch.float64)
    kernel, white = layer.decode(outputs)
    return {"loss": layer(outputs, T, Y, noise=0.01), "psd": kernel.psd(FREQUENCIES), "white": white}
