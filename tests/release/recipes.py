"""How the kept objects are built. Add recipes freely, but never change one: old state must load into it."""

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import (
    ConstantKernel,
    CosineKernel,
    LinearKernel,
    MaternKernel,
    MultitaskKernel,
    PeriodicKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.likelihoods import BernoulliLikelihood, MultitaskGaussianLikelihood
from gpytorch.priors import GammaPrior, NormalPrior

import gpytorch_sde as sde
from tests.release.readings import COUNTS, T, Y


def _stock_tree():
    return ScaleKernel(MaternKernel(1.5) * CosineKernel()) + MaternKernel(0.5) + ConstantKernel()


def _gp(likelihood, kernel):
    return sde.StateSpaceGP(T, Y, likelihood, kernel).double().eval()


def _gp_of_tasks():
    kernel, y = MultitaskKernel(sde.SDEKernel(2), 2), torch.stack([Y, Y.flip(0)], dim=-1)
    # GPyTorch starts these at random.
    kernel.task_covar_module.initialize(covar_factor=torch.tensor([[1.0], [-0.5]]), raw_var=torch.zeros(2))
    return sde.StateSpaceGP(T, y, MultitaskGaussianLikelihood(2), kernel).double().eval()


def _variational_gp(y, likelihood, **options):
    return sde.VariationalStateSpaceGP(T, y, likelihood, sde.CARMAKernel(2, 1), **options).double().eval()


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
    # Since 0.3.0.
    "power-law": lambda: sde.PowerLawKernel(
        low=0.03,
        high=0.5,
        slopes=[-1.0, -3.0],
        dtype=torch.float64,
        slopes_prior=NormalPrior(-2.0, 1.0),
        slopes_constraint=Interval(-3.75, -0.25),
        bend_frequencies_prior=GammaPrior(2.0, 8.0),
    ),
    "derivative": lambda: sde.DerivativeKernel(sde.SDEKernel(3), [[1, 0], [0.5, 2]], learn=True).double(),
    "exposure": lambda: sde.ExposureKernel(sde.CARMAKernel(2, 1) + MaternKernel(0.5)).double(),
    "approximate": lambda: sde.StateSpaceKernel(ScaleKernel(RBFKernel()) + PeriodicKernel(), 1e-3).double(),
    "gp-trend": lambda: _gp(sde.exact_likelihood(white_variance=0.05), MaternKernel(1.5) + LinearKernel()),
    "gp-tasks": _gp_of_tasks,
    "log-poisson": lambda: sde.LogPoissonLikelihood(),
    "variational-counts": lambda: _variational_gp(COUNTS, sde.LogPoissonLikelihood(), offset=T / 20),
    "variational-labels": lambda: _variational_gp((Y > 0).double(), BernoulliLikelihood()),
    "smoother-shared": lambda: sde.nn.SDESmoother(2, rank=1, timescale=2.0),
}

GP_OF_FIT = {"gp-of-linear-bic": "linear-bic", "gp-of-lags": "lags-evidence", "gp-of-bands": "bands-bic"}
GP_OF_FIT |= {"gp-of-groups": "groups-covariates", "gp-of-exposures": "bands-exposures"}
"""The saved fit whose ``to_gp()`` gives each of these models."""


def fresh_module(name, load):
    """Build a module as a user would before loading its state; ``load`` gives a saved fit by its name."""
    return load(GP_OF_FIT[name]).to_gp()[0] if name in GP_OF_FIT else MODULES[name]()


def fitter_with_prior():
    return sde.SDEKernelFitter(max_order=1, mean="linear", seed=5, prior=sde.Prior(poles=1.2, noise=0.7))


def catalogue_fitter():
    return sde.SDEKernelFitter(max_order=2, selection="bic")


CATALOGUES = {
    "catalogue": {},
    "catalogue-tables": {"joint": True, "lags": 2.0, "covariates": "airmass", "group": "site"},
}
"""The further arguments of `fit_catalogue` for each folder. The second gives the schema with tables."""


def run_catalogue(name, source, out, fitter=None):
    return sde.fit_catalogue(source, out, fitter or catalogue_fitter(), workers=1, **CATALOGUES[name])
