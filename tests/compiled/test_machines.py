"""Other machines: older processors, no compiler, and a cache that is shared, read-only, damaged or full."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import gpytorch_sde

# The second model has a repeated pair, which brings in the exact path.
BOTH_PATHS = """
import numpy as np
from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.compiled.carma import Observations, profile

t = np.cumsum(0.1 + np.sin(np.arange(1500.0)) ** 2)
parameters = np.array([[1.0, 0.9, 2.0, 0.5, 1.5, 0.7], [1.0, 0.9, 0.9, 0.5, 0.5, 0.7]])
candidates = ModelBatch(np.array([[4, 1]]), parameters, np.full(2, 0.01))
found = profile(candidates, Observations(t, np.sin(t), 0 * t), gradient=True)
printed = [*found.log_likelihood, *found.gradient.parameters.ravel()]
print(*printed)
"""
TINY = """
from gpytorch_sde.compiled.internals.jit import entry

@entry
def double(x):
    return 2 * x
"""
# Two signatures, so two files.
CALL = "import tiny; print(tiny.double(1.5), tiny.double(2))"
# Root may write anywhere. It leaves its rights once Python's own files, which may be private, are loaded.
AS_USER = """
import os, tiny
from numba.core.registry import cpu_target
cpu_target.target_context.refresh()
if os.getuid() == 0:
    os.setuid(65534)
"""
FULL_DISK = """
import resource, signal, tiny
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""
OLDEST = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="sets the user's rights and cache folder")


def start(program, folder=None, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "GPYTORCH_SDE_QUIET"}
    # With an empty PATH there is no compiler.
    own = {"PATH": "", "PYTHONPATH": str(Path(gpytorch_sde.__file__).parents[1])}
    if folder is not None:
        own |= {"XDG_CACHE_HOME": str(folder / "user"), "NUMBA_CACHE_DIR": ""}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", program],
        env=inherited | own | environment,
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    output, messages = process.communicate()
    assert process.returncode == 0, messages
    return np.array(output.split(), dtype=float), messages


def messages_of(process):
    values, messages = finish(process)
    assert values.tolist() == [3, 4]
    return messages


def entries(folder):
    return sorted(folder.rglob("*.nbc"))


@pytest.fixture
def install():
    """A folder with a module of compiled code. Unlike tmp_path, it is open to other users."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        Path(name, "tiny.py").write_text(TINY)
        yield Path(name)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compiled")
    (folder / "tiny.py").write_text(TINY)
    assert "compiling" in messages_of(start(CALL, folder))
    assert len(entries(folder)) == 2
    return folder / "__pycache__"


@pytest.fixture
def filled(install, compiled):
    return shutil.copytree(compiled, install / "__pycache__")


@on_x86
def test_the_narrowest_vectors_and_no_fused_multiply_add():
    narrow = start(BOTH_PATHS, **OLDEST)
    exec(BOTH_PATHS, here := {})
    np.testing.assert_allclose(finish(narrow)[0], here["printed"], rtol=1e-9)


@on_x86
def test_processors_that_compile_at_once_keep_separate_entries(install):
    for process in [start(CALL, install, **processor) for processor in (OLDEST, {}, {})]:
        assert "Warning" not in messages_of(process)
    assert len(list((install / "__pycache__").iterdir())) == 4
    assert messages_of(start(CALL, install, **OLDEST)) == ""


@on_linux
def test_a_read_only_cache_is_used_even_beside_a_writable_one(install, filled):
    (install / "own").mkdir()
    (install / "own").chmod(0o777)
    filled.chmod(0o555)
    assert messages_of(start(AS_USER + CALL, install, NUMBA_CACHE_DIR=str(install / "own"))) == ""
    assert not entries(install / "own")


@on_linux
def test_a_read_only_install_caches_for_the_user(install):
    (install / "__pycache__").touch()
    assert "compiling" in messages_of(start(CALL, install))
    assert len(entries(install / "user")) == 2
    assert messages_of(start(CALL, install)) == ""


def test_an_empty_and_a_misplaced_file_give_one_warning_and_are_replaced(install, filled):
    first, second = entries(filled)
    second.write_bytes(first.read_bytes())
    first.write_bytes(b"")
    messages = messages_of(start(CALL, install))
    assert messages.count("FallbackWarning:") == messages.count("is damaged") == 1
    assert messages_of(start(CALL, install)) == ""


def test_changed_code_is_compiled_again(install, filled):
    (install / "tiny.py").write_text(TINY.replace("2 * x", "3 * x"))
    assert finish(start(CALL, install))[0].tolist() == [4.5, 6]


@on_linux
@pytest.mark.parametrize(
    ("prelude", "cause"), [("", "no folder"), (FULL_DISK, "too large")], ids=["none", "full"]
)
def test_without_room_it_warns_once_and_works(install, prelude, cause):
    for name in () if prelude else ("__pycache__", "user"):
        (install / name).touch()
    messages = messages_of(start(prelude + CALL, install))
    assert messages.count("FallbackWarning:") == 1
    assert cause in messages
    assert "NUMBA_CACHE_DIR" in messages
    assert not list(install.glob("*/*"))
