"""The code of the README and the manual runs, and the manual lists every public name."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import gpytorch_sde as sde

ROOT = Path(__file__).parents[1]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]
# Our own warnings are errors: an example must not show the reader one.
PRELUDE = "import warnings, gpytorch_sde; warnings.simplefilter('error', gpytorch_sde.SDEWarning)\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    command = [sys.executable, "-c", PRELUDE + code_of(page)]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_the_api_page_lists_the_public_names():
    listed = re.findall(r"^::: gpytorch_sde\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert set(listed) == set(sde.__all__)
    assert all(hasattr(sde, name) for name in listed)


def test_a_likelihood_loads_no_tables_or_plots():
    program = (
        "import sys, gpytorch, gpytorch_sde as sde\n"
        "before = set(sys.modules)\n"
        "sde.log_likelihood(sde.CARMAKernel(2), [0.0, 1.0], [1.0, 2.0])\n"
        "assert not {'pandas', 'matplotlib'} & (set(sys.modules) - before)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
