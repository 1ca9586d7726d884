import json
import socket
import subprocess
import sys

import pytest

from gpytorch_sde.cli import main
from tests.support.catalogues import (
    QUICK_FLAGS,
    assert_solo_fits,
    light_curves,
    long_table,
    quick_fitter,
    results,
)

CURVES = light_curves(["007", "08", "9"])


@pytest.fixture
def command(tmp_path):
    text = long_table(CURVES).rename(columns={"id": "who"}).to_csv(index=False)
    (tmp_path / "survey.csv").write_text(text + "lone,58000.5,19.5,0.1\n")
    return [
        "batch",
        str(tmp_path / "survey.csv"),
        "--id",
        "who",
        "--out",
        str(tmp_path / "out"),
        *QUICK_FLAGS,
    ]


def test_flags_reach_the_reader_and_the_fitter(command, tmp_path, capsys):
    assert main([*command, "--workers", "1", "--error", "none", "--mean", "linear"]) == 0
    out, err = capsys.readouterr()
    assert "Fitted 3 of 4 series" in out
    assert err.startswith("Took id from column 1 'who'; time from column 2 'mjd'; value from column 3 'mag'.")
    assert "%" not in err
    bare = {key: curve[:2] for key, curve in CURVES.items()}
    assert_solo_fits(results(tmp_path / "out").drop("lone"), bare, quick_fitter(mean="linear"))
    assert main(command) == 2
    assert "mean was 'linear' and is now 'constant'" in capsys.readouterr().err
    assert main([*command, "--workers", "1", "--force", "--json"]) == 0
    counts = {"out": str(tmp_path / "out"), "series": 4, "failed": 1, "resumed": 0}
    assert json.loads(capsys.readouterr().out) == counts


def test_a_terminal_shows_progress(command, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main([*command, "--workers", "1"]) == 0
    err = capsys.readouterr().err
    assert "Sorting: 100%" in err
    assert "Fitting: 100%" in err
    assert "4 series, 1 failed" in err


def test_a_run_without_one_fit_is_an_error(command, capsys):
    assert main([*command, "--workers", "1", "--quality", "magerr", "--error", "none"]) == 2
    assert "007: Too few points" in capsys.readouterr().err


def test_without_an_address_it_needs_no_dask_and_no_socket(command, tmp_path):
    program = (
        "import sys; sys.modules.update(dask=None, distributed=None)\n"
        "sys.addaudithook(lambda event, _: event in ('socket.bind', 'socket.connect') and sys.exit(event))\n"
        "from gpytorch_sde.cli import main; sys.exit(main(sys.argv[1:]))"
    )
    subprocess.run([sys.executable, "-c", program, *command, "--workers", "2"], check=True)
    assert_solo_fits(results(tmp_path / "out").drop("lone"), CURVES)


def test_a_scheduler_that_cannot_be_used_is_named(command, capsys, monkeypatch):
    dask = pytest.importorskip("dask")
    assert main([*command, "--scheduler", ""]) == 2
    # The port is ours, and nothing listens on it.
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert main([*command, "--scheduler", address]) == 1
        assert f"no scheduler answers at {address}" in capsys.readouterr().err
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert main([*command, "--scheduler", address]) == 1
        assert "gpytorch-sde[catalogues]" in capsys.readouterr().err
