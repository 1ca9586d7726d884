import pytest
import torch

from gpytorch_sde import engine
from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.engine.series import arrange
from gpytorch_sde.errors import InputError, PrecisionWarning
from tests.support.processes import PROCESSES
from tests.support.records import base_input

OU = PROCESSES["ou"]
T = torch.tensor([0.0, 1.0, 2.5], dtype=torch.float64)


def test_plain_data_are_not_copied():
    y = T.sin()
    series = arrange(OU, T, y, 0.1)
    assert series.t is T
    assert series.z is y
    assert series.noise.shape == (1,)
    assert series.observed is series.places is None


@pytest.mark.parametrize(
    ("t", "y", "noise", "message"),
    [
        (T, T[:2], 0.1, "3 times but 2 values"),
        (T, T, T[:2], "3 times but 2 noise"),
        (T.expand(2, 3), T.expand(4, 3), 0.1, "do not broadcast"),
        (T.new_tensor([0, torch.nan, 1]), T, 0.1, "times must be finite"),
        (T.new_tensor([0, 1, torch.inf]), T, 0.1, "times must be finite"),
        (T.new_tensor([torch.nan]), T[:1], 0.1, "times must be finite"),
        (T, T.new_tensor([0, torch.inf, 1]), 0.1, "values hold infinity"),
        (T, T, -0.1, "not negative; got -0.1"),
        (T, T, T.new_tensor([1, torch.nan, 1]), "not negative; got nan"),
        (T, T, T.new_tensor([1, torch.inf, 1]), "not negative; got inf"),
        (T, T + 0j, 0.1, "must be real"),
        (T[0], T[0], 0.1, "single number"),
        (T.new_tensor([1, 0, 1]), T, 0.0, "two values at time 1 .* Allow noise"),
        (T.new_tensor([2, 2, 2]), T, T.new_tensor([0, 1, 0]), "two values at time 2 .* Allow noise"),
    ],
)
def test_bad_input_is_named(t, y, noise, message):
    with pytest.raises(InputError, match=message):
        engine.log_likelihood(OU, t, y, noise)


def test_a_missing_value_may_share_its_time_with_a_noise_free_one():
    t, y = T.new_tensor([[0, 1, 1], [0.5, torch.nan, 0.2]])
    assert engine.log_likelihood(OU, t, y, 0.0) == pytest.approx(
        engine.log_likelihood(OU, t[::2], y[::2], 0.0)
    )


@pytest.mark.parametrize(
    ("probe", "message"),
    [(Probe(None, 1), "does not exist"), (Probe((1,)), "has 1 terms"), (Probe(None, -1), "whole number")],
)
def test_a_probe_must_exist(probe, message):
    with pytest.raises(InputError, match=message):
        engine.posterior_mean(OU, T, T, 0.1, T, probe)


def test_julian_dates_in_float32_warn_but_resolved_times_do_not():
    t, y, _ = map(torch.tensor, base_input())
    with pytest.warns(PrecisionWarning, match="float32 are rounded to steps of 0.25"):
        engine.log_likelihood(OU, (t + 2459000).float(), y, 0.01)
    for fine in (t.float(), t.float()[:100].repeat(3), 2459000 + torch.arange(300.0)):
        assert engine.log_likelihood(OU, fine, y, 0.01).isfinite()


def test_integer_times_beyond_float64_warn():
    steps = torch.tensor([0, 100, 250, 300, 900])
    engine.log_likelihood(OU, steps + 1_700_000_000, steps.double(), 0.01)
    with pytest.warns(PrecisionWarning, match="steps of 2.6e"):
        engine.log_likelihood(OU, steps + 1_700_000_000 * 10**9, steps.double(), 0.01)
