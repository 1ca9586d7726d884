"""A joint fit as a GPyTorch model. A fit itself never imports this, which needs torch."""

from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor, nn

from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.fitting.multiband.standard import Alignment, StandardBands
from gpytorch_sde.fitting.prediction import TrendMean, kernel_of
from gpytorch_sde.kernels.multiband import MultibandKernel
from gpytorch_sde.models.exact import StateSpaceGP
from gpytorch_sde.models.likelihood import exact_likelihood


class BandMean(Mean):
    """A `TrendMean` for each band."""

    def __init__(self, trends: Sequence[Trend], learn_slope: bool) -> None:
        super().__init__()
        self.bands = nn.ModuleList(TrendMean(trend, learn_slope) for trend in trends)

    def forward(self, x: Tensor) -> Tensor:
        """Return the mean at inputs of shape [..., N, 2], the time and the band."""
        means = torch.stack([mean(x[..., :1]) for mean in self.bands], dim=-1)
        return means.gather(-1, x[..., 1:].long())[..., 0]


def as_gp(
    model: Model, alignment: Alignment, trends: Sequence[Trend], bands: StandardBands
) -> tuple[StateSpaceGP, Likelihood]:
    """Return a model of the fitted rows in the caller's order. The bands' white noise is fixed in it."""
    data, options, rows = bands.data, bands.options, np.sort(bands.rows)
    index = data.index[rows]
    kernel = MultibandKernel(kernel_of(model), len(trends), lags=options.lags is not None)
    kernel.amplitude = torch.tensor(alignment.amplitude[1:])
    if options.lags is not None:
        kernel.lag = torch.tensor(alignment.lag[1:])
    white = alignment.excess + model.white_variance * alignment.amplitude**2
    likelihood = exact_likelihood(
        torch.tensor(white[index] + (0 if data.yerr is None else data.yerr[rows] ** 2))
    )
    x, y = torch.tensor(np.column_stack([data.t[rows], index])), torch.tensor(data.y[rows])
    gp = StateSpaceGP(x, y, likelihood, kernel, BandMean(trends, options.mean == "linear"))
    return gp.eval(), likelihood.eval()
