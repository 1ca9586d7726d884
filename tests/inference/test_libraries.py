"""The examples, and other libraries on top of GPyTorch."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from examples import deep_kernel, million_points

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _keep_random_state():
    with torch.random.fork_rng():
        yield


def run(*arguments):
    result = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_regression_example_recovers_the_process():
    results = million_points.main(["--size", "5000"])
    assert results["period"] == pytest.approx(million_points.PERIOD, rel=0.05)
    assert results["quality"] == pytest.approx(million_points.QUALITY, rel=0.35)
    assert results["noise"] == pytest.approx(million_points.NOISE, rel=0.05)
    assert results["coverage"] == pytest.approx(0.95, abs=0.02)


def test_deep_kernel_example_learns_the_coordinate():
    results = deep_kernel.main(["--size", "1000", "--steps", "150"])
    assert results["after"] < min(deep_kernel.NOISE, results["before"] / 3)


@pytest.mark.skipif(not find_spec("pyro"), reason="needs pyro-ppl")
def test_nuts_example_covers_the_truth():
    from examples import pyro_nuts

    results = pyro_nuts.main(["--size", "1000", "--draws", "30"])
    for name, truth in pyro_nuts.TRUTH.items():
        mean, deviation = results["parameters"][name]
        assert abs(mean - truth) < 4 * deviation < 1.5 * truth
    assert results["spread"] == sorted(results["spread"])


@pytest.mark.skipif(not find_spec("botorch"), reason="needs botorch")
def test_botorch():
    assert "best input" in run("-m", "tests.inference.botorch_checks")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak resident size from /proc")
def test_variance_at_100000_points_takes_under_a_gigabyte():
    script = """
import pathlib, re, torch, gpytorch, gpytorch_sde as sde
t = torch.arange(100_000, dtype=torch.float64)
model = sde.StateSpaceGP(t, t.sin(), gpytorch.likelihoods.GaussianLikelihood(), sde.CARMAKernel(2)).double()
assert (model.eval()(t + 0.5).variance > 0).all()
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
    assert int(run("-c", script).split()[-1]) * 1024 < 1e9
