import gzip
import os

import numpy as np
import pandas as pd
import pytest

import gpytorch_sde as sde
from gpytorch_sde.catalogue import readers
from gpytorch_sde.catalogue.readers import FileReader
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.options import ReadOptions
from tests.support.catalogues import (
    SMALL_PIECES,
    assert_solo_fits,
    fit_in,
    light_curves,
    long_table,
    quick_fitter,
    results,
)


def as_text(curve, header="mjd,mag,magerr\n", separator=","):
    return header + "".join(separator.join(map(str, row)) + "\n" for row in np.transpose(curve))


def fit(folder, out, **options):
    fit_in(SMALL_PIECES, folder, out, **options)
    return results(out)


def test_each_file_gets_a_row_under_its_path(tmp_path):
    curves = light_curves(["007", "#7", "a.csv", "a.dat", "deep/er/a.csv", "b.csv.gz", "c.parquet", "_d.csv"])
    (tmp_path / "deep" / "er").mkdir(parents=True)
    for name, curve in curves.items():
        (tmp_path / name).write_text(as_text(curve))
    (tmp_path / "a.dat").write_text(as_text(curves["a.dat"], "", " "))
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(as_text(curves["b.csv.gz"]).encode()))
    pd.read_csv(tmp_path / "c.parquet").to_parquet(tmp_path / "c.parquet")
    bad = {"empty": b"", "README": b"Some stars.\n", "cut.parquet": b"PAR1...", "few": b"t,y\n1,2\n2,3\n"}
    for name, content in {**bad, ".hidden": b""}.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "dangling").symlink_to(tmp_path / "nothing")
    (tmp_path / "deep" / "loop").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "pipe")

    found = fit(tmp_path, tmp_path / "out")
    reasons = ["is empty", "no rows of numbers", "Parquet", "Too few", "cannot be read"]
    for name, reason in zip([*bad, "dangling"], reasons, strict=True):
        assert reason in found.loc[name, "reason"]
    assert_solo_fits(found.drop([*bad, "dangling"]), curves)
    # The results lie within the input, and do not count as a change to it.
    assert sde.fit_catalogue(tmp_path, tmp_path / "out", quick_fitter()).resumed == len(found)
    found = fit(tmp_path, tmp_path / "out", pattern="*.csv", force=True)
    assert set(found.index) == {"a.csv", "deep/er/a.csv", "_d.csv"}


def test_a_file_gives_a_row_for_each_band(tmp_path):
    curves = light_curves(["01", "02"])
    (tmp_path / "in").mkdir()
    for name in "ab":
        long_table(curves).rename(columns={"id": "band"}).to_csv(tmp_path / "in" / name, index=False)
    found = fit(tmp_path / "in", tmp_path / "out")
    for name in "ab":
        assert_solo_fits(found.loc[name].set_index("band"), curves)


@pytest.mark.parametrize(
    ("header", "separator"), [("# Survey\nmjd,mag,magerr\n", ","), ("", " "), ("", "\t")]
)
def test_a_file_reads_alike_whatever_came_before_it(header, separator, monkeypatch):
    curve = np.array(light_curves("a")["a"])
    plain = as_text(curve, header, separator)
    tails = ["", "\n\n", "59000,-99.99,0.1\n", "59000,19\n", "59000,19,-1\n", "59000,nan,1\n", "1e,1,1\n"]
    texts = [plain + tail.replace(",", separator) for tail in tails]
    texts += [plain.replace("\n", "\r\n"), as_text(curve[:2], header, separator), header + "\n"]
    texts += [as_text(curve[order], header, separator) for order in ([1, 0, 2], [0, 2, 1])]
    texts += [as_text(curve, header + separator.join("012") + "\n", separator), as_text(curve, header, ";")]

    def outcome(reader, text):
        try:
            (found,) = reader.read(text.encode())
        except sde.InputError as error:
            return str(error)
        if isinstance(found.data, str):
            return found.data
        return [str(found.data), np.c_[found.data.t, found.data.y].tolist(), found.dropped, found.notes]

    for text in texts:
        reader = readers.FileReader(ReadOptions())
        reader.read(plain.encode())
        assert outcome(reader, text) == outcome(readers.FileReader(ReadOptions()), text)
    reader.read(plain.encode())
    monkeypatch.setattr(readers, "read_table", lambda *_: pytest.fail("the layout was sought again"))
    np.testing.assert_array_equal(reader.read(plain.encode())[0].data.yerr, curve[2])


@pytest.mark.parametrize("change", ["edit", "add", "remove", "rename"])
def test_a_changed_folder_is_refused(tmp_path, change):
    (folder := tmp_path / "in").mkdir()
    for name, curve in light_curves("ab").items():
        (folder / name).write_text(as_text(curve))
    fit(folder, tmp_path / "out")
    {
        "edit": lambda: (folder / "a").write_text((folder / "b").read_text()),
        "add": (folder / "c").touch,
        "remove": (folder / "a").unlink,
        "rename": lambda: (folder / "a").rename(folder / "c"),
    }[change]()
    with pytest.raises(sde.InputError, match="input has changed"):
        fit(folder, tmp_path / "out")


def test_no_input_is_refused(tmp_path):
    with pytest.raises(sde.InputError, match="holds no files"):
        fit(tmp_path, tmp_path / "out")
    with pytest.raises(sde.InputError, match="neither a file nor a folder"):
        fit(tmp_path / "absent", tmp_path / "out")
    with pytest.raises(sde.InputError, match="other than that of the input"):
        fit(tmp_path, tmp_path)


def test_a_line_with_the_size_of_a_table_is_noticed_after_a_plain_file():
    body = "".join(f"{row}.5 {7 * row % 11}.25\n" for row in range(20)).encode()
    reader = FileReader(ReadOptions())
    assert len(reader.read(body)[0].data) == 20
    with pytest.raises(InputError, match="size of the table"):
        reader.read(b"20 2\n" + body)
