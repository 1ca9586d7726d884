"""Input and output behind fsspec URLs, all in memory."""

import gzip
import zipfile
from pathlib import Path

import fsspec
import pytest
from fsspec.registry import known_implementations

import gpytorch_sde as sde
from tests.support.catalogues import assert_solo_fits, begin, light_curves, long_table, quick_fitter, results

CURVES = light_curves(["007", "08", "9"])
TABLE = long_table(CURVES)


@pytest.fixture(autouse=True)
def memory(tmp_path, monkeypatch):
    """The store, under memory://s. Nothing may appear in the working folder."""
    monkeypatch.chdir(tmp_path)
    system = fsspec.filesystem("memory")
    system.makedirs("/s")
    yield system
    system.rm("/s", recursive=True)
    assert not list(tmp_path.glob("*:*"))


def fit(source, out="memory://s/out", **options):
    return sde.fit_catalogue(source, out, quick_fitter(), workers=1, **options)


def text_of(key):
    return TABLE[TABLE["id"] == key].drop(columns="id").to_csv(index=False).encode()


@pytest.mark.parametrize(
    ("files", "options"),
    [
        ({"": gzip.compress(TABLE.to_csv(index=False).encode())}, {}),
        ({"": TABLE.to_parquet()}, {}),
        ({"/_SUCCESS": b""} | {f"/id={key}/part[0].csv": text_of(key) for key in CURVES}, {"id": "id"}),
        ({"/.hidden/a": b""} | {f"/{key}": text_of(key) for key in CURVES}, {}),
    ],
    ids=["text", "parquet", "partitions", "files"],
)
def test_from_a_store_to_a_store(memory, files, options):
    for name, content in files.items():
        memory.pipe_file(f"/s/in{name}", content)
    out = "memory://s/in/out" if len(files) > 1 else "memory://s/out"
    done = fit("memory://s/in", out, **options)
    assert (done.out, done.series, done.failed) == (out, 3, 0)
    assert_solo_fits(results(done.out), CURVES)
    assert [Path(name).name for name in memory.find(out)] == ["_catalogue.json", "part-000000-000000.parquet"]
    assert fit("memory://s/in", out, **options).resumed == 3
    memory.pipe_file(f"/s/in{name}", text_of("9")[:-2] + b"\n" if name else TABLE[1:].to_parquet())
    with pytest.raises(sde.InputError, match="input has changed"):
        fit("memory://s/in", out, **options)


def test_a_run_on_a_store_is_resumed_and_mended_to_the_bytes_of_one_on_disk(memory, survey, undisturbed):
    begin(survey, "memory://s/out", parts=3)
    memory.pipe_file("/s/out/part-000000-000001.parquet", b"PAR1")
    memory.pipe_file("/s/out/.0123456789abcdef.part", b"PAR1")
    assert fit(survey).resumed == 20
    assert {Path(name).name: memory.cat_file(name) for name in memory.find("/s/out")} == undisturbed


def test_the_lock_of_a_killed_run_is_named(memory):
    TABLE.to_parquet("table")
    memory.pipe_file("/s/out/_catalogue.lock", b"")
    with pytest.raises(sde.InputError, match=r"delete memory://s/out/_catalogue\.lock$"):
        fit("table")
    memory.rm_file("/s/out/_catalogue.lock")
    assert fit("table").series == 3


def test_an_archive_is_a_folder_that_cannot_take_results(tmp_path):
    with zipfile.ZipFile("curves.zip", "w") as archive:
        for key in CURVES:
            archive.writestr(key, text_of(key))
    done = fit("zip://::curves.zip", (tmp_path / "out").as_uri())
    assert done.out == tmp_path / "out"
    assert_solo_fits(results(done.out), CURVES)
    with pytest.raises(sde.InputError, match=r"zip://fits::curves\.zip cannot be used"):
        fit("zip://::curves.zip", "zip://fits::curves.zip")


def test_a_url_that_cannot_serve_is_refused_before_any_work(monkeypatch):
    absent = {"class": "absent_package.FileSystem", "err": "Install absent_package"}
    monkeypatch.setitem(known_implementations, "needy", absent)
    with pytest.raises(ImportError, match="Install absent_package"):
        fit("unread.csv", "needy://bucket/fits")
    TABLE.to_parquet("table")
    for source, out, message in [
        ("table", "memory://s/fits[1]", "for a pattern"),
        ("unread.csv", "unheard-of://bucket/fits", "Protocol not known"),
        ("unread.csv", Path("memory://s/out"), "not as a Path"),
        ("memory://s/absent", "out", "neither a file nor a folder"),
        ("memory://s", "memory:///s/", "other than that of the input"),
    ]:
        with pytest.raises(sde.InputError, match=message):
            fit(source, out)
