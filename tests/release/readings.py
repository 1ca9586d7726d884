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
    if isinstance(module, gpytorch.kernels.Kernel):
        found |= _of_kernel(module)
    elif isinstance(module, gpytorch.models.ExactGP):
        found |= _of_model(module)
    else:
        found |= _of_layer(module)
    return plain(found)


def _times_around(fit):
    first, last = np.nanmin(fit.t), np.nanmax(fit.t)
    return first + (last - first) * np.array([-0.03, 0.21, 0.5, 0.77, 1.02])


def _of_band(fit, t, **band):
    p, q = fit.order
    return {
        "psd": fit.psd(FREQUENCIES, **band),
        "autocovariance": fit.autocovariance(LAGS, noise=True, **band),
        "mean": fit.mean(t, **band),
        "predict": fit.predict(t, **band),
        "derivative": fit.predict(t, derivative=1, **band) if p - q > 1 else None,
        "simulate": fit.simulate(t, seed=3, **band),
    }


def _digest(array):
    """Stand for a long array by its ends and a sum that depends on every row and its place."""
    return {"rows": len(array), "ends": array[[0, -1]], "sum": np.linspace(1, 2, len(array)) @ array}


def _prediction(model, t):
    if model.train_inputs[0].shape[-1] == 2:
        t = with_bands(t, model.covar_module.num_bands)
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
