"""CARMA kernels, exact linear-time Gaussian processes and automatic spectra for irregular time series."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that the command line can print its help without importing torch.
_HOMES = {
    "StreamingFilter": "fitting.streaming",
    "SDEFit": "fitting.result",
    "MultibandFit": "fitting.multiband.result",
    "SDEKernelFitter": "fitting.fitter",
    "load": "fitting.storage",
    "CARMAKernel": "kernels.carma",
    "SDEKernel": "kernels.carma",
    "OscillatorKernel": "kernels.oscillator",
    "MultibandKernel": "kernels.multiband",
    "log_likelihood": "kernels.functional",
    "simulate": "kernels.functional",
    "fit_catalogue": "catalogue.api",
    "fit_dask_frame": "catalogue.api",
    "read_series": "io.series",
    "StateSpaceKernel": "kernels.wrapper",
    "StateSpaceMarginalLogLikelihood": "inference.objectives",
    "StateSpaceLeaveOneOut": "inference.objectives",
    "StateSpaceGP": "models.exact",
    "exact_likelihood": "models.likelihood",
    "predict_component": "models.components",
    "Prior": "bayes.prior",
    "kl_discrepancy": "analysis.discrepancy",
    "InputError": "errors",
    "SDEError": "errors",
    "SDEWarning": "errors",
    "PrecisionWarning": "errors",
    "FallbackWarning": "errors",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "nn":
        return import_module(f"{__name__}.nn")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
