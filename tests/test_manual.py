"""The code of the README and the manual runs, and the reference is complete."""

import ast
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import gpytorch
import pytest
import torch
from matplotlib import pyplot

import gpytorch_sde as sde
from gpytorch_sde.catalogue.schema import WITH_TABLES, column_names
from gpytorch_sde.cli.program import COMMANDS
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.options import FitOptions

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def text_of(name):
    return (DOCS / name).read_text("utf-8")


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL))


PAGES = [page for page in sorted(DOCS.rglob("*.md")) if code_of(page)]


# The pages share this process, since each would spend seconds on imports. Our warnings are errors here too.
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    try:
        with torch.random.fork_rng(devices=[]):
            exec(compile(code_of(page), page.name, "exec"), {"__name__": "page"})
    finally:
        pyplot.close("all")


def test_the_code_of_the_readme_runs_in_a_fresh_process(tmp_path):
    prelude = "import warnings, gpytorch_sde; warnings.simplefilter('error', gpytorch_sde.SDEWarning)\n"
    command = [sys.executable, "-c", prelude + code_of(ROOT / "README.md")]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_the_api_page_lists_the_public_names():
    listed = re.findall(r"^::: gpytorch_sde\.((?:nn\.|plotting\.)?\w+)$", text_of("api.md"), re.MULTILINE)
    modules = {"nn": sde.nn, "plotting": sde.plotting}
    inner = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert sorted(listed) == sorted({*sde.__all__, *inner} - set(modules))


@pytest.mark.parametrize("options", [FitOptions, ReadOptions, sde.Prior])
def test_the_api_page_explains_each_option(options):
    assert f".{options.__name__}\n" in text_of("api.md")
    explained = re.findall(r"^ +(\w+): ", options.__doc__, re.MULTILINE)
    assert {field.name for field in fields(options)} <= set(explained)


def test_each_kernel_has_a_formula():
    values = {name: getattr(sde, name) for name in sde.__all__}
    kernels = [n for n, v in values.items() if isinstance(v, type) and issubclass(v, gpytorch.kernels.Kernel)]
    assert kernels
    for name in kernels:
        section_or_row = rf"^## [^\n]*\b{name}\b[^#]*\$|^\| `{name}` [^\n]*\$"
        assert re.search(section_or_row, text_of("kernels.md"), re.MULTILINE), name


def test_each_command_is_listed():
    assert set(re.findall(r"^\| `([a-z]+)", text_of("command-line.md"), re.MULTILINE)) == set(COMMANDS)


def test_each_column_of_a_catalogue_is_explained():
    section = text_of("formats.md").partition("## Catalogues")[2].partition("\n## ")[0]
    assert set(column_names(WITH_TABLES)) <= set(re.findall(r"`(\w+)`", section))


def test_the_readme_links_every_page_and_no_other():
    linked = re.findall(r"\]\(docs/([\w/-]+\.md)", (ROOT / "README.md").read_text("utf-8"))
    assert set(linked) == {page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")}


def test_a_likelihood_loads_no_tables_or_plots():
    program = (
        "import sys, gpytorch, gpytorch_sde as sde\n"
        "before = set(sys.modules)\n"
        "sde.log_likelihood(sde.CARMAKernel(2), [0.0, 1.0], [1.0, 2.0])\n"
        "assert not {'pandas', 'matplotlib'} & (set(sys.modules) - before)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_scripts_import_only_names_that_exist():
    """Most are too slow to run here, or need a peer."""
    nodes = (
        node for path in ROOT.glob("examples/**/*.py") for node in ast.walk(ast.parse(path.read_bytes()))
    )
    imports = {ast.unparse(node) for node in nodes if isinstance(node, ast.ImportFrom)}
    ours = [line for line in imports if line.startswith("from gpytorch_sde")]
    assert len(ours) > 10
    for line in ours:
        exec(line, {})
