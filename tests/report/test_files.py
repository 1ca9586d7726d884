"""Results that are written by one run at a time, and all together or not at all."""

import os
from itertools import count

import numpy as np
import pytest

import gpytorch_sde as sde
from gpytorch_sde.cli import main
from gpytorch_sde.report.files import reserved, staging


def listing(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_text() for path in folder.rglob("*")}


@pytest.mark.parametrize("before", [{}, {"a": "old", "c": "old", "thesis": "mine"}])
@pytest.mark.parametrize("has_moved", [False, True])
def test_an_interruption_at_any_move_leaves_the_folder_as_it_was(tmp_path, monkeypatch, before, has_moved):
    folder, replace = tmp_path / "deep" / "out", os.replace
    for name, text in before.items():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    then = listing(tmp_path)

    def write(fatal):
        calls = count()

        def interrupted(source, target):
            is_fatal = os.path.exists(source) and next(calls) == fatal
            if has_moved or not is_fatal:
                replace(source, target)
            if is_fatal:
                raise KeyboardInterrupt

        monkeypatch.setattr(os, "replace", interrupted)
        with reserved([folder / "a"], overwrite=True), staging(folder) as scratch:
            for name in "abc":
                (scratch / name).write_text("new")

    for move in range(5 if before else 3):
        with pytest.raises(KeyboardInterrupt):
            write(move)
        assert listing(tmp_path) == then
    write(None)
    assert listing(folder) == before | dict.fromkeys("abc", "new")


@pytest.mark.parametrize(("flag", "name"), [("--out", "results"), ("--plot", "all.png")])
def test_a_second_fit_into_the_same_place_is_refused(tmp_path, monkeypatch, capsys, flag, name):
    np.savetxt(tmp_path / "series.txt", np.c_[np.arange(30.0), np.sin(np.arange(30.0))])
    command, codes = ["fit", str(tmp_path / "series.txt"), flag, str(tmp_path / name)], []

    def start_another(*_, **__):
        monkeypatch.setattr(
            sde.SDEKernelFitter, "fit", lambda *_: pytest.fail("the second run began its fit")
        )
        codes.extend(main([*command, *force]) for force in ([], ["--force"]))
        raise KeyboardInterrupt

    monkeypatch.setattr(sde.SDEKernelFitter, "fit", start_another)
    assert main(command) == 130
    assert codes == [2, 2]
    assert capsys.readouterr().err.count("another run is writing") == 2
    assert os.listdir(tmp_path) == ["series.txt"]
