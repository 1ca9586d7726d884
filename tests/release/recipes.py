"""How the kept objects are built. Add recipes freely, but never change one: old state must load into it."""

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import ConstantKernel, CosineKernel, MaternKernel, ScaleKernel
from gpytorch.priors import GammaPrior, NormalPrior

import gpytorch_sde as sde
from tests.release.readings import T, Y


def _stock_tree():
    return ScaleKernel(MaternKernel(1.5) * CosineKernel()) + MaternKernel(0.5) + ConstantKernel()


def _gp(likelihood, kernel):
    return sde.StateSpaceGP(T, Y, likelihood, kernel).double().eval()


MODULES = {
    "carma-roots": lambda: sde.CARMAKernel(
        3,
        2,
        timescale=3.0,
        variance_prior=GammaPrior(2.0, 1.0),
        ar_rate_prior=GammaPrior(2.0, 3.0),
        ar_damping_prior=GammaPrior(3.0, 4.0),
        ar_damping_constraint=Interval(0.125, 2.0),
        ma_rate_prior=GammaPrior(2.0, 2.0),
        ma_damping_prior=GammaPrior(3.0, 3.0),
    ).double(),
    "carma-coefficients": lambda: sde.CARMAKernel(
        3, 1, parameterization="coefficients", ar_coefficients_prior=GammaPrior(2.0, 1.0)
    ).double(),
    "carma-float32-batch": lambda: sde.CARMAKernel(2, 1, batch_shape=[2]),
    "sde": lambda: sde.SDEKernel(3, timescale=2.0, active_dims=[1], dtype=torch.float64),
    "oscillator": lambda: sde.OscillatorKernel(
        0.1, 4.0, 2.0, frequency_prior=GammaPrior(2.0, 8.0), quality_constraint=Interval(1.0, 16.0)
    ).double(),
    "state-space": lambda: sde.StateSpaceKernel(_stock_tree()).double(),
    "multiband": lambda: sde.MultibandKernel(sde.SDEKernel(1), 3).double(),
    "multiband-lags": lambda: sde.MultibandKernel(
        sde.CARMAKernel(2, 1),
        3,
        lags=True,
        amplitude_prior=GammaPrior(2.0, 2.0),
        lag_prior=NormalPrior(0.0, 2.0),
        lag_constraint=Interval(-4.0, 8.0),
    ).double(),
    "sum": lambda: (sde.OscillatorKernel(0.1, 4.0) + sde.SDEKernel(1) + MaternKernel(1.5)).double(),
    "product": lambda: (sde.OscillatorKernel(0.1, 4.0) * sde.SDEKernel(1, timescale=5.0)).double(),
    "gp-white-noise": lambda: _gp(sde.exact_likelihood(white_variance=0.05), _stock_tree()),
    "gp-error-bars": lambda: _gp(sde.exact_likelihood(0.01 + T / 500, 0.05), sde.CARMAKernel(2, 1)),
    "loss": lambda: sde.nn.SDELoss(3, 1, timescale=2.0, reduction="sum"),
    "smoother": lambda: sde.nn.SDESmoother(2, timescale=2.0),
    "warp": lambda: sde.nn.MonotoneWarp(1.0, 20.0, knots=5),
}

GP_OF_FIT = {"gp-of-linear-bic": "linear-bic", "gp-of-lags": "lags-evidence", "gp-of-bands": "bands-bic"}
"""The saved fit whose ``to_gp()`` gives each of these models."""


def fresh_module(name, load):
    """Build a module as a user would before loading its state; ``load`` gives a saved fit by its name."""
    return load(GP_OF_FIT[name]).to_gp()[0] if name in GP_OF_FIT else MODULES[name]()


def fitter_with_prior():
    return sde.SDEKernelFitter(max_order=1, mean="linear", seed=5, prior=sde.Prior(poles=1.2, noise=0.7))


def catalogue_fitter():
    return sde.SDEKernelFitter(max_order=2, selection="bic")
