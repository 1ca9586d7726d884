"""Other machines: no AVX-512, no compiler, nowhere to write, and processes that compile at once."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpytorch_sde

PROGRAM = """
import numpy as np
from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.compiled.carma import Observations, profile

t = np.cumsum(0.1 + np.sin(np.arange(1500.0)) ** 2)
parameters = np.array([[1.0, 0.9, 2.0, 0.5, 1.5, 0.7], [1.0, 0.9, {second}, 0.5, 0.5, 0.7]])
candidates = ModelBatch(np.array([[4, 1]]), parameters, np.full(2, 0.01))
found = profile(candidates, Observations(t, np.sin(t), 0 * t), gradient={full})
print(*found.log_likelihood, *found.gradient.parameters.ravel())
"""
# A repeated pair brings in the exact path.
BOTH_PATHS, FAST_PATH = PROGRAM.format(second=0.9, full=True), PROGRAM.format(second=3.0, full=False)


def start(program, folder=None, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "GPYTORCH_SDE_QUIET"}
    return subprocess.Popen(
        [sys.executable, "-c", program],
        env=inherited | environment,
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    output, messages = process.communicate()
    assert process.returncode == 0, messages
    return np.array(output.split(), dtype=float), messages


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")
@pytest.mark.parametrize("cpu", ["haswell", "x86-64"])
def test_narrower_vectors_and_no_fused_multiply_add(cpu, tmp_path):
    narrow = start(BOTH_PATHS, NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES="", NUMBA_CACHE_DIR=str(tmp_path))
    np.testing.assert_allclose(finish(narrow)[0], finish(start(BOTH_PATHS))[0], rtol=1e-9)


@pytest.fixture
def installed(tmp_path):
    """A copy of the package in which nothing can be cached, even by root."""
    copy = tmp_path / "gpytorch_sde"
    shutil.copytree(Path(gpytorch_sde.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "compiled" / "__pycache__").touch()
    return tmp_path


@pytest.mark.skipif(sys.platform != "linux", reason="sets the user's cache folder")
def test_a_read_only_install_with_no_compiler_caches_for_the_user(installed):
    environment = {"PATH": "", "XDG_CACHE_HOME": str(installed / "cache"), "NUMBA_CACHE_DIR": ""}
    together = [finish(each) for each in [start(FAST_PATH, installed, **environment) for _ in range(2)]]
    later, messages = finish(start(FAST_PATH, installed, **environment))
    assert any("compiling" in each for _, each in together)
    assert messages == ""
    assert list((installed / "cache").rglob("*.nbc"))
    for values, _ in together:
        np.testing.assert_array_equal(values, later)


@pytest.mark.skipif(sys.platform != "linux", reason="sets the user's cache folder")
def test_with_nowhere_to_cache_it_warns_and_works(installed):
    blocked = str(installed / "gpytorch_sde" / "py.typed")
    values, messages = finish(start(FAST_PATH, installed, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR=""))
    assert "NUMBA_CACHE_DIR" in messages
    assert np.isfinite(values).all()
