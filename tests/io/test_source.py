import gzip
import io
import os
import threading
import tracemalloc
import zipfile

import fsspec
import numpy as np
import pytest

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.series import read_series
from gpytorch_sde.io.source import source_name

CSV, Y = "time,flux\n1,5.5\n2,6.5\n4,4.5\n", [5.5, 6.5, 4.5]


def zipped(*names):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, CSV)
    return stream.getvalue()


def test_paths_streams_and_standard_input(tmp_path, monkeypatch):
    (tmp_path / "a[1].fits").write_text(CSV)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CSV.encode())))
    for origin in (tmp_path / "a[1].fits", io.StringIO(CSV), "-"):
        assert read_series(origin).y.tolist() == Y
    for path in (tmp_path / "absent.csv", tmp_path, "memory://absent.csv", "unknown://a.csv"):
        with pytest.raises(InputError, match="cannot be read"):
            read_series(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[CSV], daemon=True).start()
    assert read_series(tmp_path / "pipe").y.tolist() == Y


def test_a_compressed_file_in_a_store(tmp_path):
    url = f"memory://{tmp_path.name}/star.dat"
    with fsspec.open(url, "wt", compression="xz") as file:
        file.write(CSV)
    assert read_series(url).y.tolist() == Y


def test_reports_do_not_repeat_the_secrets_in_a_url():
    assert source_name("sftp://me:secret@store/a.csv?token=secret") == "sftp://store/a.csv"


def test_a_zip_archive_is_read_if_it_is_clear_which_file(read, tmp_path):
    assert read(zipped("a.csv", "__MACOSX/._a.csv")).y.tolist() == Y
    (tmp_path / "two.zip").write_bytes(zipped("a.csv", "b.csv"))
    with pytest.raises(InputError, match="zip://FILE::ARCHIVE"):
        read_series(tmp_path / "two.zip")
    assert read_series(f"zip://b.csv::{tmp_path / 'two.zip'}").y.tolist() == Y


@pytest.mark.parametrize("rows", [12, 3000])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_documented_encoding_keeps_the_symbols(read, encoding, rows):
    text = "Zeit\tHöhe (µm)\n" + "".join(f"{row}\t{row % 7}.5\n" for row in range(rows))
    series = read(text.encode(encoding))
    assert (len(series), series.value_name, series.value_unit) == (rows, "Höhe", "µm")


def test_a_title_in_another_encoding_does_not_stop_the_numbers(read):
    assert read(("# 気温、東京\n" + CSV).encode("shift_jis")).y.tolist() == Y


def test_a_file_that_unpacks_past_the_limit_is_refused_in_little_memory(read):
    packed = gzip.compress(b"1,2\n" * 2**20, 1) * 1000
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit of 268,435,456 bytes of text"):
            read(packed)
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def test_a_large_compressed_file_is_read_whole(read):
    comments = gzip.compress((b"#" + b" " * (2**16 - 2) + b"\n") * 64, 1)
    assert read(comments * 9 + gzip.compress(CSV.encode())).y.tolist() == Y


@pytest.mark.parametrize("source", [None, [1.0, 2.0], np.ones((3, 2))])
def test_what_is_no_file_is_named(source):
    with pytest.raises(InputError, match="a path or an open file"):
        read_series(source)
