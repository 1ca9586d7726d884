"""The parts of a fit's result that need torch. A fit itself never imports this."""

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean, Mean, ZeroMean
from torch import Tensor, nn

from gpytorch_sde import engine
from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Probe, Structure
from gpytorch_sde.compiled.carma import Observations
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.kernels.carma import CARMAKernel
from gpytorch_sde.models.exact import StateSpaceGP
from gpytorch_sde.models.likelihood import exact_likelihood


class TrendMean(Mean):
    """A `Trend` as a GPyTorch mean: the level and slope can be trained, the moving average is fixed."""

    knots: Tensor | None
    values: Tensor | None

    def __init__(self, trend: Trend, learn_slope: bool) -> None:
        super().__init__()
        self.level = nn.Parameter(_tensor(trend.level))
        self.slope = nn.Parameter(_tensor(trend.slope), requires_grad=learn_slope)
        self.register_buffer("centre", _tensor(trend.centre))
        for name, array in (("knots", trend.knots), ("values", trend.values)):
            self.register_buffer(name, None if array is None else _tensor(array))

    def forward(self, x: Tensor) -> Tensor:
        """Return the mean at times of shape [..., N, 1]."""
        t = x[..., 0].to(self.level.dtype)
        line = self.level + self.slope * (t - self.centre)
        if self.knots is None or self.values is None:
            return line
        right = torch.searchsorted(self.knots, t.contiguous()).clamp(1, len(self.knots) - 1)
        share = (t - self.knots[right - 1]) / (self.knots[right] - self.knots[right - 1])
        return line + torch.lerp(self.values[right - 1], self.values[right], share.clamp(0, 1))


def kernel_of(model: Model) -> CARMAKernel:
    """Return a new float64 kernel."""
    return CARMAKernel.from_parameters(*model.order, _process(model).parameters)


def as_gp(model: Model, trend: Trend, data: Inputs, mean: str) -> tuple[StateSpaceGP, Likelihood]:
    """Return a GPyTorch model of rows with nothing missing, and its likelihood."""
    function: Mean
    if trend.knots is not None or mean == "linear":
        function = TrendMean(trend, learn_slope=mean == "linear")
    elif mean == "zero":
        function = ZeroMean()
    else:
        function = ConstantMean().double()
        function.constant = _tensor(trend.level)
    likelihood = exact_likelihood(None if data.yerr is None else _tensor(data.yerr**2), model.white_variance)
    gp = StateSpaceGP(_tensor(data.t), _tensor(data.y), likelihood, kernel_of(model), function)
    return gp.eval(), likelihood.eval()


def posterior(
    model: Model, record: Observations, t_new: np.ndarray, derivative: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation at ``t_new`` [M], given a zero-mean record."""
    process, probe = _process(model), Probe(derivative=derivative)
    t, y, noise = _observations(model, record)
    mean = engine.posterior_mean(process, t, y, noise, _tensor(t_new), probe=probe)
    variance = engine.posterior_variance(process, t, noise, _tensor(t_new), probe=probe)
    return mean.numpy(), variance.clamp(min=0).sqrt().numpy()


def leave_one_out(model: Model, record: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return each value less its prediction from all others, and the standard deviation of that.

    They are ``(C^-1 y)_n / (C^-1)_nn`` and ``(C^-1)_nn ** -0.5``.
    """
    process = _process(model)
    t, y, noise = _observations(model, record)
    precision = engine.precision_diagonal(process, t, noise)
    return (engine.solve(process, t, y, noise) / precision).numpy(), precision.rsqrt().numpy()


def prior_draw(model: Model, t: np.ndarray, noise: bool, rng: np.random.Generator) -> np.ndarray:
    """Return one zero-mean draw at times of shape [M]."""
    z = _tensor(rng.standard_normal(len(t)))
    return engine.colour(_process(model), _tensor(t), z, model.white_variance if noise else 0.0).numpy()


def _process(model: Model) -> Process:
    structure = Structure.carma(*model.order)
    return Process(structure, _tensor(model.parameters[: structure.size]))


def _observations(model: Model, record: Observations) -> tuple[Tensor, Tensor, Tensor]:
    return (
        _tensor(record.t),
        _tensor(record.columns[0]),
        _tensor(record.error_variance + model.white_variance),
    )


def _tensor(values: np.ndarray | float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
