import itertools
import pickle
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import multivariate_normal
from torch.testing import assert_close

import gpytorch_sde as sde

BAND = {"low": 2e-3, "high": 2.0, "dtype": torch.float64}
SHAPES = [
    (lambda f: f**-1.0, [-1.0], [], 0.01),
    (lambda f: f**-3.5, [-3.5], [], 0.01),
    (lambda f: 1 / (1 + (f / 0.03) ** 3), [0.0, -3.0], [0.03], 0.04),
    (lambda f: f**-1.1 / (1 + (f / 0.1) ** 1.3), [-1.1, -2.4], [0.1], 0.025),
    (lambda f: f**-2 * (1 + (f / 0.01) ** 2) / (1 + (f / 0.2) ** 2), [-2.0, 0.0, -2.0], [0.01, 0.2], 0.025),
]


def bending(**options):
    return sde.PowerLawKernel(slopes=[-0.8, -2.7], bend_frequencies=0.04, variance=2.0, **BAND, **options)


@pytest.fixture(scope="module")
def series():
    """A sum of sines with the spectrum of `bending`, made without the package."""
    rng, edges = np.random.default_rng(0), np.geomspace(7e-4, 6, 2001)
    f, t = np.sqrt(edges[1:] * edges[:-1]), np.cumsum(rng.exponential(size=600))
    variances = f**-0.8 / (1 + (f / 0.04) ** 1.9) * np.diff(edges)
    y = np.cos(2 * np.pi * (t[:, None] * f + rng.random(len(f)))) @ np.sqrt(4 * variances / variances.sum())
    return torch.tensor(t), torch.tensor(rng.normal(y, 0.05))


@pytest.mark.parametrize(("shape", "slopes", "bends", "error"), SHAPES)
def test_the_spectrum_has_the_shape_within_the_band(shape, slopes, bends, error):
    kernel = sde.PowerLawKernel(len(bends), slopes=slopes, bend_frequencies=bends, **BAND)
    f = np.geomspace(BAND["low"], BAND["high"], 400)
    assert np.ptp(np.log(kernel.psd(f).detach().numpy() / shape(f))) < 2 * error
    assert kernel.process().structure.states <= 30


def test_the_covariance_is_the_quadrature_of_the_spectrum():
    kernel, f = bending(), np.geomspace(1e-7, 1e3, 20001)
    with torch.no_grad():
        log_psd, lags = kernel.psd(f).log().numpy(), [0.0, 0.3, 4.0, 50.0]
        found = kernel.autocovariance(lags).numpy()

    def density(x):
        return np.exp(np.interp(x, f, log_psd))

    edges = [0, *np.geomspace(1e-4, 1e3, 8)]
    expected = [
        sum(
            quad(density, *ends, weight="cos", wvar=2 * np.pi * lag, epsabs=1e-5, epsrel=1e-5)[0]
            for ends in itertools.pairwise(edges)
        )
        for lag in lags
    ]
    np.testing.assert_allclose(found, expected, atol=2e-5)
    assert found[0] == pytest.approx(2.0)


def test_the_likelihood_and_its_gradient(series):
    (t, y), kernel = (each[:60] for each in series), bending()
    value = sde.log_likelihood(kernel, t, y, 0.01)
    dense = kernel.autocovariance(t[:, None] - t).detach().numpy() + 0.01 * np.eye(60)
    assert value.item() == pytest.approx(multivariate_normal.logpdf(y, cov=dense), rel=1e-9)
    for raw, gradient in zip(
        kernel.parameters(), torch.autograd.grad(value, kernel.parameters()), strict=True
    ):
        for place in range(len(raw)):
            values = []
            for step in (1e-5, -2e-5, 1e-5):
                raw.data[place] += step
                values.append(sde.log_likelihood(kernel, t, y, 0.01).item())
            assert gradient[place].item() == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-4)


def test_a_gp_starts_from_the_data_and_finds_the_shape(series):
    t, y = series
    kernel = sde.PowerLawKernel(**BAND).initialize_from_data(t, y)
    truth = sde.log_likelihood(bending(), t, y, 0.05**2)
    assert sde.log_likelihood(kernel, t, y, 0.05**2) > truth - 10
    optimiser = torch.optim.LBFGS(kernel.parameters(), max_iter=12, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := -sde.log_likelihood(kernel, t, y, 0.05**2)).backward()
        return value

    optimiser.step(loss)
    assert -loss() > truth
    # The record holds too few slow cycles to tell the first slope.
    assert kernel.slopes[1].item() == pytest.approx(-2.7, abs=0.3)
    assert 0.01 < kernel.bend_frequencies.item() < 0.1


def test_it_starts_beside_a_line_and_in_other_units(series):
    t, y = series
    power_law, line = sde.PowerLawKernel(low=2e-6, high=2e-3), sde.OscillatorKernel()
    (power_law + line).double().initialize_from_data(1e3 * t, 50 * (y + torch.sin(2 * t)))
    assert line.frequency.item() == pytest.approx(1e-3 / np.pi, rel=0.01)
    assert 0.3 < power_law.psd(4e-5).item() / (1e3 * 50**2 * bending().psd(0.04).item()) < 3


def test_batches_priors_and_pickles():
    prior = gpytorch.priors.UniformPrior(-3.0, -0.5)
    batch = bending(batch_shape=[2], slopes_prior=prior)
    batch.slopes = [[-1.5, -1.0], [-0.8, -2.7]]
    assert_close(pickle.loads(pickle.dumps(batch)).psd([0.01, 0.3])[1], bending().psd([0.01, 0.3]))
    assert_close(batch[1].psd(0.3), bending().psd(0.3))
    batch.sample_from_prior("slopes_prior")
    assert batch.slopes.shape == (2, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"low": 0}, "0 < low < high"),
        ({"low": 1e-30}, "decades"),
        ({"bends": 4}, "number of bends"),
        ({"slopes": [1.1, 2.2]}, "negative slope"),
        ({"slopes": [-1.0]}, "has 2 slopes"),
        ({"slopes": "steep"}, "must be numbers"),
        ({"bend_frequencies": [0.1, 0.2]}, "has 1 bend_frequencies"),
        ({"slopes_constraint": gpytorch.constraints.Interval(-6, 0)}, "from -4 to 0"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(sde.InputError, match=cause):
        sde.PowerLawKernel(**BAND | options)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("record", [torch.jit.trace, partial(torch.export.export, strict=False)])
def test_a_graph_that_would_freeze_the_choice_of_terms_is_refused(record):
    class Likelihood(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.kernel = sde.PowerLawKernel(**BAND)

        def forward(self, t):
            return sde.log_likelihood(self.kernel, t, t.sin(), 0.01)

    with pytest.raises(sde.InputError, match=r"PowerLawKernel .* would freeze"):
        record(Likelihood(), (torch.arange(10.0, dtype=torch.float64),))
