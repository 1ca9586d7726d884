"""Every compiled sweep and its adjoint against plain torch: both paths, whole and split series."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from gpytorch_sde import engine
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import MAX_ATOM, Probe, Structure
from gpytorch_sde.engine import dense, native
from gpytorch_sde.engine import torch_scan as reference
from gpytorch_sde.errors import PrecisionWarning
from tests.support.processes import PROCESSES, carma, learnable, pair

MODELS = {
    **PROCESSES,
    "beats": carma([-0.3, *pair(0.1, 0.9)]) * carma([-0.2, *pair(0.05, 0.4)], [-1.0]) + carma([-1.0]),
    "triple_pair": carma([-0.5] * 3) * carma(pair(0.1, 1.0)),
}
PRIMITIVES = {
    "evidence": lambda m, p, t, z, noise, seen: torch.stack(m.inv_quad_logdet(p, t, z * seen, noise, seen)),
    "log_likelihood": lambda m, p, t, z, noise, seen: m.log_likelihood(p, t, z * seen, noise, seen),
    "smooth": lambda m, p, t, z, noise, seen: m.smooth(p, t, z, noise, seen),
    "spread": lambda m, p, t, z, noise, seen: m.smoothed_variance(p, t, noise, seen),
    "component": lambda m, p, t, z, noise, seen: m.smoothed_variance(p, t, noise, seen, Probe((0,))),
    "colour": lambda m, p, t, z, noise, seen: m.colour(p, t, z, noise),
    "autocovariance": lambda m, p, t, z, noise, seen: m.autocovariance(p, t / t.shape[-1]),
}


def points(rng, *shape):
    t, noise = np.cumsum(rng.exponential(size=shape), axis=-1), rng.uniform(0.05, 0.2, shape)
    arrays = (t, rng.normal(size=shape), noise)
    return *(torch.tensor(each, requires_grad=True) for each in arrays), torch.tensor(rng.random(shape) > 0.3)


def agree(primitive, process, data, rng):
    inputs = (process.parameters, *data[:3])
    values = [primitive(module, process, *data) for module in (native, reference)]
    cotangent = torch.tensor(rng.normal(size=values[0].shape))
    gradients = [torch.autograd.grad(each, inputs, cotangent, materialize_grads=True) for each in values]
    # An undamped atom has no derivative in its damping from below.
    free = process.parameters != 0
    gradients = [(each[0] * free, *each[1:]) for each in gradients]
    for mine, theirs in zip((values[0], *gradients[0]), (values[1], *gradients[1]), strict=True):
        assert_close(mine, theirs, rtol=0, atol=2e-9 * max(theirs.abs().max().item(), 1e-3))


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("name", MODELS)
def test_values_and_gradients(name, rng):
    for primitive in PRIMITIVES.values():
        agree(primitive, learnable(MODELS[name]), points(rng, 70), rng)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("name", [name for name in PRIMITIVES if name != "autocovariance"])
def test_a_long_series_is_split_over_the_lanes(name, routes, rng):
    agree(PRIMITIVES[name], learnable(carma([-0.7, *pair(0.6, 1.0)], [-2.0])), points(rng, 1501), rng)
    assert [split for _, split in routes] == [True]


@pytest.mark.usefixtures("either_path")
def test_a_long_memory_keeps_the_series_whole_even_if_the_data_do_not_show_it(routes, rng):
    process, t = carma([-1e-3]), points(rng, 5000)[0].detach()
    last = torch.zeros_like(t).index_fill_(0, torch.tensor(4999), 1.0)
    assert_close(engine.matmul(process, t, t, last), torch.exp(-1e-3 * (t[-1] - t)), rtol=1e-11, atol=0)
    assert [split for _, split in routes] == [False]


@pytest.mark.parametrize("name", PRIMITIVES)
def test_members_of_one_batch_take_different_paths(name, routes, rng):
    models = [carma(pair(0.2, 1.0) + pair(0.2, 1.0 + 0.3 * (k % 3))) for k in range(11)]
    process = learnable(Process(models[0].structure, torch.stack([each.parameters for each in models])))
    agree(PRIMITIVES[name], process, points(rng, 11, 40), rng)
    if name not in ("autocovariance", "component"):
        assert [exact for exact, _ in routes] == [False, True]


@pytest.mark.usefixtures("either_path")
def test_a_regular_grid_with_gaps(rng):
    _, z, noise, seen = points(rng, 90)
    t = torch.tensor(np.cumsum(rng.choice([0.5, 0.5, 0.5, 2.0], 90)), requires_grad=True)
    agree(PRIMITIVES["evidence"], learnable(PROCESSES["carma54"]), (t, z, noise, seen), rng)


def test_an_unstable_member_leaves_the_others_alone(rng):
    good = carma([-0.4, *pair(0.3, 1.5)], coefficients=True)
    rows = torch.stack([good.parameters, torch.tensor([1.0, 9.0, 0.1, 0.1]), good.parameters * torch.nan])
    process, (t, y, noise, _) = learnable(Process(good.structure, rows)), points(rng, 30)
    values = engine.log_likelihood(process, t, y, noise)
    values.sum().backward()
    assert_close(values[0], dense.log_likelihood(good, t, y, noise))
    assert values[1:].tolist() == [-np.inf] * 2
    assert not process.parameters.grad[1:].any()
    assert t.grad.isfinite().all()


@pytest.mark.usefixtures("either_path")
def test_many_states(rng):
    terms = [carma(pair(0.3, 0.2 * k + 0.1)) for k in range(MAX_ATOM // 2)]
    for name in ("log_likelihood", "spread"):
        agree(PRIMITIVES[name], learnable(sum(terms[1:], terms[0])), points(rng, 6), rng)


def test_data_that_are_predictable_to_rounding_warn():
    t = torch.linspace(0, 0.05, 50, dtype=torch.float64)
    with pytest.warns(PrecisionWarning, match="Allow some noise"):
        assert engine.log_likelihood(carma([-1.0] * 8), t, torch.sin(t), 0.0).isfinite()


def test_the_zero_process(rng):
    nothing, (t, y, noise, _) = Process(Structure(()), torch.zeros(0, dtype=torch.float64)), points(rng, 20)
    expected = torch.distributions.Normal(0.0, noise.sqrt()).log_prob(y).sum()
    assert_close(engine.log_likelihood(nothing, t, y, noise), expected)
    assert engine.colour(nothing, t, y, 0.0).abs().max() < 1e-100


@pytest.mark.parametrize("name", ["log_likelihood", "spread"])
def test_threads_share_a_large_batch_without_changing_a_digit(name, monkeypatch, rng):
    process, data, results, pools = learnable(PROCESSES["carma54"]), points(rng, 45, 4000), [], []
    monkeypatch.setattr(
        "gpytorch_sde.support.threads.ThreadPoolExecutor",
        lambda helpers: pools.append(1 + helpers) or ThreadPoolExecutor(helpers),
    )
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        value = PRIMITIVES[name](native, process, *data)
        results.append((value, *torch.autograd.grad(value.sum(), (process.parameters, data[0], data[2]))))
    assert set(pools) == {3}
    assert_close(*results, rtol=0, atol=0)
