import errno
import fcntl
import json
import os
import shutil
import signal
import sys
from contextlib import closing, suppress

import psutil
import pyarrow.parquet
import pytest

import gpytorch_sde as sde
from gpytorch_sde.catalogue import buckets, processes, store
from gpytorch_sde.catalogue.tasks import Task
from tests.support.catalogues import (
    PATIENCE,
    assert_solo_fits,
    begin,
    contents,
    let_write,
    quick_fitter,
    results,
    stepped_batch,
    wait_for,
)
from tests.support.fatal import FatalReader


def fit(source, out, fitter=None, **options):
    return sde.fit_catalogue(source, out, fitter or quick_fitter(), **{"workers": 1} | options)


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.fixture
def begun(survey, tmp_path):
    return begin(survey, tmp_path / "out", parts=3)


def test_a_killed_worker_and_a_killed_driver_leave_no_trace(survey, curves, undisturbed, tmp_path):
    with stepped_batch(survey, tmp_path, "--workers", 2) as run:
        let_write(run, 2, held=False)
        with pytest.raises(sde.InputError, match="another run is writing"):
            fit(survey, tmp_path, force=True)
        psutil.Process(run.pid).children()[0].kill()
        let_write(run, 8)
        workers = psutil.Process(run.pid).children()
        run.kill()
    assert workers
    wait_for(lambda: all(map(has_ended, workers)))
    assert len(results(tmp_path)) == 100
    (tmp_path / ".0123456789abcdef.part").write_bytes(b"PAR1, and then the kill")
    done = fit(survey, tmp_path)
    assert (done.series, done.failed, done.resumed) == (200, 0, 100)
    assert contents(tmp_path) == undisturbed
    assert_solo_fits(results(tmp_path), curves)


def test_ctrl_c_stops_the_workers_and_leaves_only_whole_files(survey, undisturbed, tmp_path):
    with stepped_batch(survey, tmp_path, "--workers", 2) as run:
        let_write(run, 1, held=False)
        workers = psutil.Process(run.pid).children()
        run.send_signal(signal.SIGINT)
        assert run.wait(PATIENCE) == 130
        assert run.stderr.read().endswith("The same command goes on from here.\ninterrupted\n")
    assert workers
    assert all(map(has_ended, workers))
    (part,) = [path for path in tmp_path.iterdir() if not path.name.startswith("_")]
    assert part.read_bytes() == undisturbed[part.name]


def test_an_interruption_within_a_write_or_the_sorting_leaves_nothing(survey, tmp_path, monkeypatch):
    for stage, module, name in [("sorting", buckets.os, "fsync"), ("writing", os, "replace")]:
        real = getattr(module, name)

        def interrupt(*arguments, real=real):
            if len(arguments) == 1 or str(arguments[1]).endswith(".parquet"):
                raise KeyboardInterrupt
            return real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(module, name, interrupt)
            with pytest.raises(KeyboardInterrupt):
                fit(survey, tmp_path / stage)
        kept = {"_catalogue.json", "_catalogue.scratch"} if stage == "writing" else set()
        assert set(os.listdir(tmp_path / stage)) - {"_catalogue.lock"} == kept


def test_only_a_series_that_kills_every_worker_is_given_up(tmp_path):
    items = [("a", "fine"), ("b", tmp_path / "met"), ("c", "always"), ("d", "fine")]
    with closing(processes.Processes(1)) as pool:
        once, always = (pool.submit(Task(part, FatalReader(), None)) for part in (items[:2], items[2:3]))
        rows = once.result() + always.result() + pool.submit(Task(items[3:], FatalReader(), None)).result()
    assert (tmp_path / "met").exists()
    died = "its worker died 3 times, at last with exit code -9"
    assert [(row["id"], row["reason"]) for row in rows] == [
        ("a", "was read"),
        ("b", "was read"),
        ("c", died),
        ("d", "was read"),
    ]


def test_workers_that_cannot_start_stop_the_run_and_fail_no_series(survey, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with pytest.raises(sde.SDEError, match="do not start"):
        fit(survey, tmp_path, workers=2)
    assert not list(tmp_path.glob("part-*"))


@pytest.mark.parametrize("loss", ["nothing", "scratch", "bucket", "part"])
def test_resuming_makes_only_what_is_missing(survey, begun, undisturbed, loss, monkeypatch):
    if loss == "nothing":
        monkeypatch.setattr(buckets, "deal", lambda *_: pytest.fail("the rows were sorted again"))
    elif loss == "scratch":
        shutil.rmtree(begun / "_catalogue.scratch")
    else:
        os.truncate(next(begun.rglob(f"{loss}-*")), 100)
    moved = shutil.copy(survey, begun.parent / "moved.csv")
    assert fit(moved, begun, quick_fitter(progress=False)).resumed == (20 if loss == "part" else 30)
    assert contents(begun) == undisturbed


def test_a_complete_run_is_left_alone_unless_it_has_lost_a_part(survey, begun, undisturbed):
    fit(survey, begun)
    stamps = {path: path.stat().st_mtime_ns for path in begun.glob("part-*")}
    assert fit(survey, begun).resumed == 200
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}
    next(begun.glob("part-*")).unlink()
    assert fit(survey, begun).resumed == 190
    assert contents(begun) == undisturbed


def flip_a_bit(part, other):
    content = bytearray(part.read_bytes())
    chunk = pyarrow.parquet.read_metadata(part).row_group(0).column(6)
    assert chunk.path_in_schema == "log_likelihood"
    content[chunk.data_page_offset + chunk.total_compressed_size - 10] ^= 1
    part.write_bytes(content)


def drop_a_row(part, other):
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(part)[1:], part)


@pytest.mark.parametrize(
    "damage",
    [
        lambda part, other: os.truncate(part, 0),
        lambda part, other: os.truncate(part, part.stat().st_size // 2),
        lambda part, other: shutil.copy(other, part),
        flip_a_bit,
        drop_a_row,
    ],
)
def test_a_damaged_part_of_a_complete_run_is_made_again(survey, undisturbed, tmp_path, damage):
    out = shutil.copytree(survey.parent / "out", tmp_path / "out")
    damage(*sorted(out.glob("part-*"))[3:5])
    done = fit(survey, out)
    assert (done.series, done.resumed) == (200, 190)
    assert contents(out) == undisturbed


def test_a_part_that_is_damaged_during_the_run_keeps_it_from_being_complete(
    survey, undisturbed, tmp_path, monkeypatch
):
    out = shutil.copytree(survey.parent / "out", tmp_path / "out")
    max(out.glob("part-*")).unlink()
    with monkeypatch.context() as patch:
        write = store.Store.write_part
        patch.setattr(
            store.Store, "write_part", lambda *given: (write(*given), os.truncate(min(out.glob("part-*")), 9))
        )
        with pytest.raises(sde.SDEError, match="damaged or removed while the run lasted"):
            fit(survey, out)
    assert json.loads((out / "_catalogue.json").read_text())["complete"] is False
    assert fit(survey, out).resumed == 190
    assert contents(out) == undisturbed


def test_a_part_of_other_results_is_named_and_kept(survey, undisturbed, tmp_path):
    out = shutil.copytree(survey.parent / "out", tmp_path / "out")
    stray = shutil.copy(min(out.glob("part-*")), out / "part-000007-000000.parquet")
    with pytest.raises(sde.InputError, match=f"{stray.name} is no part of these results"):
        fit(survey, out)
    stray.unlink()
    assert fit(survey, out).resumed == 200


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_without_flock_the_lock_of_a_killed_run_is_named(survey, undisturbed, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    out = shutil.copytree(survey.parent / "out", tmp_path / "out")
    (lock := out / "_catalogue.lock").write_text("4711\nanother-node\n")
    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.raises(sde.InputError, match=f"delete {lock}$"):
        fit(survey, out)
    lock.unlink()
    assert fit(survey, out).resumed == 200


def test_a_later_release_finishes_a_run_and_says_so(survey, begun, undisturbed, monkeypatch):
    monkeypatch.setattr(store, "__version__", "99.0")
    with pytest.warns(sde.FitWarning, match=f"was begun by gpytorch-sde {sde.__version__}"):
        assert fit(survey, begun).resumed == 30
    assert contents(begun) == undisturbed


def test_other_options_input_or_schemas_are_refused_until_forced(survey, begun):
    before = results(begun)
    with pytest.raises(sde.InputError, match="noise was True and is now False"):
        fit(survey, begun, quick_fitter(noise=False))
    with pytest.raises(sde.InputError, match="error was None and is now 'none'"):
        fit(survey, begun, error="none")
    changed = begun.parent / survey.name
    changed.write_text(survey.read_text().replace(",19.", ",18.", 1))
    shutil.copystat(survey, changed)
    with pytest.raises(sde.InputError, match="input has changed"):
        fit(changed, begun)
    record = begun / "_catalogue.json"
    for text, message in [
        (json.dumps(json.loads(record.read_text()) | {"version": 9}), "version 9"),
        ("[", "damaged"),
    ]:
        record.write_text(text)
        with pytest.raises(sde.InputError, match=message):
            fit(survey, begun)
    record.unlink()
    with pytest.raises(sde.InputError, match=r"no _catalogue\.json"):
        fit(survey, begun)
    assert results(begun).equals(before)
    assert fit(survey, begun, quick_fitter(noise=False), force=True).resumed == 0
    assert (results(begun)["noise_variance"] == 0).all()


def test_other_files_are_never_touched(survey, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for out in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(sde.InputError, match="need a folder"):
            fit(survey, out, force=True)
    assert contents(tmp_path) == {"thesis.tex": b"mine"}


def test_a_missing_extra_is_named(survey, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"gpytorch-sde\[files\]"):
        fit(survey, tmp_path)
