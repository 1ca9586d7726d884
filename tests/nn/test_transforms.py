"""Likelihoods, layers and predictions under torch.compile, export, jit.trace and torch.func."""

import io
from functools import partial

import gpytorch
import pytest
import torch
from gpytorch.kernels import CosineKernel, LinearKernel, RBFKernel, ScaleKernel
from torch.testing import assert_close

import gpytorch_sde as sde
from gpytorch_sde.nn import MonotoneWarp, SDELoss, SDESmoother
from tests.support.gp import Model, matern

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore:.*torch.jit:DeprecationWarning"
)
LOWEST_TORCH = torch.__version__ < "2.8"
# There, this is not yet the default.
export = partial(torch.export.export, strict=False)


def series(seed, count=3, points=9):
    """Times that are in order only for seed 0, and values that have gaps only for the others."""
    generator = torch.Generator().manual_seed(seed)
    t, y = torch.rand(2, count, points, dtype=torch.float64, generator=generator)
    return (5 * t, y.where(y > 0.2, torch.nan)) if seed else (t.cumsum(-1), y)


class Likelihood(torch.nn.Module):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, t, y):
        return sde.log_likelihood(self.kernel, t.unsqueeze(-1), y, 0.1)


class Columns(Likelihood):
    def forward(self, t, y):
        return sde.log_likelihood(self.kernel, torch.stack([t, (t > 2).double()], -1), y, 0.1)


class Layers(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.warp, self.smoother, self.loss = MonotoneWarp(0, 5), SDESmoother(2, **options), SDELoss(2, 1)
        self.head = torch.nn.Linear(2, self.loss.num_outputs)

    def forward(self, t, y):
        values, lengths = torch.stack([y, y.flip(-1)], -1), (t[..., :5] > 1).sum(-1) + 3
        mean, variance = self.smoother(self.warp(t), values, (t != t[..., :1]).double(), t[..., :2] + 0.1)
        loss = self.loss(self.head((mean + variance).sum(-2)), t, y, lengths=lengths, noise=0.1)
        return loss + self.smoother.log_likelihood(t, values)


class Prediction(torch.nn.Module):
    def __init__(self, kind, kernel=None):
        super().__init__()
        t, y = series(5)
        likelihood, kernel = gpytorch.likelihoods.GaussianLikelihood(), kernel or sde.CARMAKernel(2, 1)
        kernel = ScaleKernel(kernel)
        self.model = kind(t[0], y[0].nan_to_num(0.3), likelihood, kernel).eval()

    def forward(self, t, y):
        with gpytorch.settings.detach_test_caches(False):
            posterior = self.model(t.unsqueeze(-1))
        return torch.stack([posterior.mean, posterior.variance])


class Counts(torch.nn.Module):
    def __init__(self):
        super().__init__()
        t, y = (each[0] for each in series(5))
        likelihood = sde.LogPoissonLikelihood()
        self.model = sde.VariationalStateSpaceGP(t, (5 * y).round(), likelihood, matern(), offset=t / 9)
        self.model.double().eval()(t)

    def forward(self, t, y):
        with gpytorch.settings.detach_test_caches(False):
            posterior = self.model(t.unsqueeze(-1), offset=t / 9)
        return torch.stack([posterior.mean, posterior.variance])


MODULES = {
    "sum": lambda: Likelihood(sde.OscillatorKernel(0.4) + sde.CARMAKernel(3, 1)),
    "stock tree": lambda: Likelihood(ScaleKernel(matern(2.5) * CosineKernel())),
    "layers": Layers,
    "shared processes": lambda: Layers(rank=1),
    "bands": lambda: Columns(sde.MultibandKernel(sde.CARMAKernel(2), 2, lags=True)),
    "trend": lambda: Likelihood(matern() + LinearKernel()),
    "prediction": lambda: Prediction(sde.StateSpaceGP),
    "prediction of counts": Counts,
}


@pytest.fixture(params=MODULES)
def module(request):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield MODULES[request.param]().double()
    torch.compiler.reset()


def outcome(function, parameters, data):
    t = data[0].clone().requires_grad_()
    value = function(t, data[1])
    return value, torch.autograd.grad(value.sum(), [t, *parameters], materialize_grads=True)


def assert_as_eager(function, module, data):
    assert_close(outcome(function, function.parameters(), data), outcome(module, module.parameters(), data))


def test_one_compiled_graph(module):
    if LOWEST_TORCH and isinstance(module, Prediction | Counts):
        pytest.skip("this torch cannot compile GPyTorch's settings")
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    assert_as_eager(compiled, module, series(0))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_as_eager(compiled, module, series(1))


def test_an_exported_program_takes_other_data_of_other_sizes(module):
    sizes = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
    program, stored = export(module, series(0), dynamic_shapes=(sizes, sizes)), io.BytesIO()
    # Torch 2.7 cannot save a graph that holds an infinity.
    if not LOWEST_TORCH:
        torch.export.save(program, stored)
        stored.seek(0)
        program = torch.export.load(stored)
    assert_close(program.module()(*series(1, 4, 12)), module(*series(1, 4, 12)))


def test_a_trace_at_unsorted_times_is_right_on_new_data(module):
    assert_as_eager(torch.jit.trace(module, series(1)), module, series(2))


def test_gradients_for_each_series(module):
    def value(parameters, t, y):
        return torch.func.functional_call(module, parameters, (t, y)).sum()

    parameters, (t, y) = dict(module.named_parameters()), series(1)
    found = torch.func.vmap(torch.func.grad(value), in_dims=(None, 0, 0))(parameters, t, y)
    for k in range(len(t)):
        _, (_, *expected) = outcome(module, module.parameters(), (t[k], y[k]))
        assert_close([each[k] for each in found.values()], expected)


def test_gradients_for_each_series_in_one_compiled_graph():
    kernel = sde.CARMAKernel(2).double()
    each = torch.func.vmap(torch.func.grad(lambda t, y: sde.log_likelihood(kernel, t, y, 0.1)))
    with torch.no_grad():
        assert_close(torch.compile(each, fullgraph=True, backend="aot_eager")(*series(1)), each(*series(1)))


def test_a_jacobian(module):
    t, y = series(1)
    expected = torch.autograd.functional.jacobian(lambda t: module(t, y), t)
    assert_close(torch.func.jacrev(module)(t, y), expected)


def test_a_prediction_with_a_trend_is_exported():
    module = Prediction(sde.StateSpaceGP, sde.CARMAKernel(2) + LinearKernel()).double()
    assert_close(export(module, series(0)).module()(*series(1)), module(*series(1)))


def test_a_prediction_of_observations_is_exported():
    class Observed(Prediction):
        def forward(self, t, y):
            return self.model.likelihood(self.model(t.unsqueeze(-1))).variance

    module = Observed(sde.StateSpaceGP).double()
    assert_close(export(module, series(0)).module()(*series(1)), module(*series(1)))


def test_a_graph_still_refuses_bad_input():
    loss, (t, y) = torch.compile(SDELoss(1), fullgraph=True, backend="aot_eager"), series(0)
    with pytest.raises(sde.InputError, match="outputs hold NaN"):
        loss(y[:, :3] * torch.nan, t, y)
    with pytest.raises(sde.InputError, match="times must be finite"):
        loss(y[:, :3], t / 0, y)


def test_a_stock_model_predicts_in_a_trace():
    model = Prediction(Model).double().requires_grad_(False)
    with gpytorch.settings.debug(False):
        model(*series(0))
        assert_close(torch.jit.trace(model, series(1))(*series(2)), model(*series(2)))


@pytest.mark.parametrize("record", [torch.jit.trace, export])
def test_a_model_whose_size_depends_on_values_is_not_frozen(record):
    approximate = Likelihood(sde.StateSpaceKernel(RBFKernel(), tolerance=1e-3))
    for module in (approximate, Columns(matern(active_dims=[0]) * RBFKernel(active_dims=[1]))):
        with pytest.raises(sde.InputError, match="depends on values"):
            record(module.double(), series(1))


def test_the_steps_of_sites_are_not_frozen():
    model = Counts().model.train().requires_grad_(False)
    elbo = sde.StateSpaceELBO(model.likelihood, model)
    with pytest.raises(sde.InputError, match="depends on values"):
        torch.jit.trace(lambda y: elbo(model(*model.train_inputs), y), model.train_targets)


def test_a_prediction_at_whole_times_is_not_rounded():
    t, parts = (
        torch.arange(9),
        (sde.exact_likelihood(white_variance=0.1), matern(), gpytorch.means.ZeroMean()),
    )
    whole, real = (sde.StateSpaceGP(x, t.double().sin(), *parts).eval() for x in (t, t.double()))
    assert_close(torch.func.vmap(lambda x: whole(x).mean)(t[:, None])[:, 0], real(t.double()).mean)


def test_such_a_model_compiles_with_breaks():
    module = Likelihood(sde.StateSpaceKernel(RBFKernel(), tolerance=1e-3)).double()
    assert_as_eager(torch.compile(module, backend="aot_eager"), module, series(1))
