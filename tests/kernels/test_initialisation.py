import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import (
    ConstantKernel,
    CosineKernel,
    MaternKernel,
    PeriodicKernel,
    RBFKernel,
    ScaleKernel,
    SpectralMixtureKernel,
)

import gpytorch_sde as sde
from gpytorch_sde.errors import InputError
from tests.support.messy import red_noise, sine

RNG = np.random.default_rng(3)
TIMES = np.sort(RNG.uniform(0, 5000, 400))
T = torch.tensor(TIMES)
RED = torch.tensor(30 * red_noise(RNG, TIMES, 400))
NOISE = torch.tensor(RNG.standard_normal(400))
Y = RED + torch.tensor(20 * sine(TIMES, 70) + 10 * sine(TIMES, 23)) + NOISE


def wrapped(tree):
    return sde.StateSpaceKernel(tree, tolerance=1e-2).double()


def test_oscillators_take_the_lines_and_a_carma_kernel_the_rest():
    """The line at 23 is the weaker, but stands higher above the red noise."""
    second, rest, first = sde.OscillatorKernel(), sde.CARMAKernel(1), sde.OscillatorKernel()
    state = torch.random.get_rng_state()
    (second + rest + first).double().initialize_from_data(T, Y)
    assert torch.equal(state, torch.random.get_rng_state())
    assert [1 / first.frequency.item(), 1 / second.frequency.item()] == pytest.approx([70, 23], rel=0.003)
    assert [first.variance.item(), second.variance.item()] == pytest.approx([200, 50], rel=0.2)
    assert rest.timescale.item() == pytest.approx(400, rel=0.7)


def test_stock_kernels_take_lines_in_their_own_conventions():
    cosine, periodic, mixture = CosineKernel(), PeriodicKernel(), SpectralMixtureKernel(2)
    wrapped(
        ScaleKernel(MaternKernel(1.5) * cosine) + ScaleKernel(periodic) + ScaleKernel(RBFKernel())
    ).initialize_from_data(T, Y)
    assert [cosine.period_length.item(), periodic.period_length.item()] == pytest.approx(
        [11.5, 70], rel=0.003
    )
    wrapped(mixture + ScaleKernel(MaternKernel(0.5))).initialize_from_data(T, Y)
    assert mixture.mixture_means.flatten().tolist() == pytest.approx([1 / 23, 1 / 70], rel=0.003)
    assert mixture.mixture_weights.tolist() == pytest.approx([50, 200], rel=0.2)


@pytest.mark.parametrize("options", [{}, {"parameterization": "coefficients"}])
def test_a_carma_kernel_starts_near_the_maximum_of_its_likelihood(options):
    y = Y - Y.mean()
    best = sde.SDEKernelFitter(order=(3, 2), selection="likelihood").fit(T, y)
    kernel = sde.CARMAKernel(3, 2, **options).double().initialize_from_data(T, y)
    assert sde.log_likelihood(kernel, T, y, best.noise_variance) > best.log_likelihood - 5


def test_smooth_parts_keep_their_ranks_and_share_the_variance():
    fast, slow = ScaleKernel(RBFKernel()), ScaleKernel(RBFKernel().initialize(lengthscale=9.0))
    kernel = wrapped(ScaleKernel(fast + slow)).initialize_from_data(T, RED)
    assert slow.base_kernel.lengthscale > 10 * fast.base_kernel.lengthscale
    assert kernel.variance.item() == pytest.approx(RED.var().item(), rel=0.2)


def test_the_start_follows_the_units():
    kernels = [
        wrapped(ScaleKernel(MaternKernel(1.5))).initialize_from_data(a * T + 1e6, b * RED)
        for a, b in ((1, 1), (1e-5, 1e4))
    ]
    np.testing.assert_allclose(
        kernels[1].autocovariance(1e-5 * T[:50]).detach(),
        1e8 * kernels[0].autocovariance(T[:50]).detach(),
        rtol=1e-3,
    )


def test_frozen_parameters_and_constraints_are_kept():
    free, known = sde.OscillatorKernel(quality_constraint=Interval(2, 5)), sde.OscillatorKernel(1 / 70)
    known.raw_frequency.requires_grad_(False)
    (free + known + ConstantKernel()).initialize_from_data(T, Y)
    assert [1 / known.frequency.item(), 1 / free.frequency.item()] == pytest.approx([70, 23], rel=0.003)
    assert 4.5 < free.quality.item() < 5


def test_each_member_of_a_batch_starts_from_its_own_series():
    y = torch.stack([torch.tensor(sine(TIMES, period)) + 0.3 * NOISE for period in (40, 90)])
    y[0, ::3] = torch.nan
    kernel = sde.OscillatorKernel(batch_shape=[2], active_dims=[1]).initialize_from_data(
        torch.stack([NOISE, T], -1), y
    )
    assert (1 / kernel.frequency).tolist() == pytest.approx([40, 90], rel=0.003)


def test_bands_start_at_the_ratios_of_their_scatters():
    band = torch.arange(400) % 2
    kernel = sde.MultibandKernel(sde.CARMAKernel(1), 2).double()
    kernel.initialize_from_data(torch.stack([T, band], -1), RED * (1 + 2 * band) + 1000 * band)
    assert kernel.amplitude.item() == pytest.approx(3, rel=0.1)
    assert kernel.base_kernel.timescale.item() == pytest.approx(400, rel=0.7)


def test_a_long_series_is_thinned_and_keeps_its_line(rng):
    t = np.arange(50_000.0)
    kernel = sde.OscillatorKernel().initialize_from_data(
        torch.tensor(t), torch.tensor(sine(t, 5.3) + rng.standard_normal(len(t)))
    )
    assert 1 / kernel.frequency.item() == pytest.approx(5.3, rel=1e-4)


@pytest.mark.parametrize(
    ("t", "y", "message"),
    [(T, Y[:7], "needs train_y of shape"), (T, 0 * Y, "constant"), (T[:2], Y[:2], "too few|at least")],
)
def test_data_that_tell_nothing_are_refused(t, y, message):
    with pytest.raises(InputError, match=message):
        sde.CARMAKernel(2).initialize_from_data(t, y)


def test_mauna_loa_is_forecast_from_the_start_that_its_data_give(reference_folder):
    table = pd.read_csv(reference_folder / "data" / "mauna_loa_co2_weekly.csv").dropna()
    days = (pd.to_datetime(table["date"].astype(str)) - pd.Timestamp("1958")).dt.days
    t, y = torch.tensor(days.to_numpy() / 365.25), torch.tensor(table["co2"].to_numpy())
    past = t < t[-1] - 10
    unit = y[past].std()
    y = (y - y[past].mean()) / unit
    kernel = sde.CARMAKernel(6, 5).initialize_from_data(t[past], y[past])
    model = sde.StateSpaceGP(t[past], y[past], gpytorch.likelihoods.GaussianLikelihood(), kernel).double()
    objective, optimiser = (
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
        torch.optim.Adam(model.parameters(), 0.01),
    )
    for _ in range(200):
        optimiser.zero_grad()
        (-objective(model(t[past]), y[past])).backward()
        optimiser.step()
    assert unit * (model.eval()(t[~past]).mean - y[~past]).square().mean().sqrt() < 2
