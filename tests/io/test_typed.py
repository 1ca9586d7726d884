import io

import numpy as np
import pytest

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.series import read_bands

u = pytest.importorskip("astropy.units")
tables = pytest.importorskip("astropy.table")
time = pytest.importorskip("astropy.time")
pa = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")

pytestmark = pytest.mark.usefixtures("bundled_leap_seconds")


@pytest.mark.parametrize("form", ["isot", "mjd"])
@pytest.mark.parametrize("name", ["a.parquet", "a.fits", "a.ecsv"])
def test_masks_units_and_time_scales_of_an_astropy_table(read, tmp_path, name, form):
    times = time.Time(59000 + np.arange(4) / 4, format="mjd", scale="tdb").replicate(format=form)
    flux = tables.MaskedColumn([1.0, 2, 3, 4], mask=[0, 1, 0, 0], unit="Jy")
    tables.Table({"time": times, "flux": flux, "flux_err": [250.0] * 4 * u.mJy}).write(tmp_path / name)
    series = read((tmp_path / name).read_bytes())
    assert (series.y.tolist(), series.yerr.tolist(), series.value_unit) == ([1, 3, 4], [0.25] * 3, "Jy")
    assert np.diff(series.t).tolist() == [0.5, 0.25]
    assert series.times(times[[0, 2, 3]].utc) == pytest.approx(series.t, abs=1e-9, rel=0)


def test_errors_without_a_unit_beside_values_in_percent(read, tmp_path):
    tables.Table({"t": [1, 2, 3], "depth_change": [1, 2, 4] * u.percent, "err": [0.5] * 3}).write(
        tmp_path / "a.ecsv"
    )
    data = (tmp_path / "a.ecsv").read_bytes()
    with pytest.raises(InputError, match="--error-unit same"):
        read(data, 1, 2, 3)
    assert read(data, 1, 2, 3, error_unit="1").yerr.tolist() == [50] * 3


CURVES = [{"mjd": [1.0, 2.0, 3.0], "mag": [5.0, 6.0, 7.0]}, None, {"mjd": [4.0, 5.0], "mag": [8.0, 9.0]}]
NESTINGS = {
    "lists": {key: [curve and curve[key] for curve in CURVES] for key in ("mjd", "mag")},
    "a struct of lists": {"lc": CURVES},
    "a list of structs": {
        "lc": [
            curve and [{"mjd": t, "mag": y} for t, y in zip(*curve.values(), strict=True)] for curve in CURVES
        ]
    },
}


@pytest.mark.parametrize("nesting", NESTINGS)
def test_a_light_curve_in_each_row(written, nesting):
    other = {"ra": [0.1, 0.2, 0.3], "spectrum": [[1.5], [2.5], [3.5]]}
    table = pa.table({"objectid": [7, 8, 2**60 + 1], **other, **NESTINGS[nesting]})
    bands = read_bands(io.BytesIO(written(lambda stream: parquet.write_table(table, stream))))
    assert {label: (series.t.tolist(), series.y.tolist()) for label, series in bands.items()} == {
        "7": ([1, 2, 3], [5, 6, 7]),
        str(2**60 + 1): ([4, 5], [8, 9]),
    }


def test_lists_of_another_length_are_not_matched_to_the_times(read, written):
    table = pa.table({"mjd": [[1, 2, 3], [4, 5]], "mag": [[5.0, 6.0], [8.0, 9.0]]})
    series = read(written(lambda stream: parquet.write_table(table, stream)))
    assert (series.t.tolist(), series.y.tolist(), series.dropped) == ([4, 5], [8, 9], {"no value": 3})


def test_lists_beside_a_flat_series_are_passed_over(read, written):
    table = pa.table({"t": [1, 2], "flux": [5.0, 6.0], "pixels": [[1, 2], [3, 4]]})
    assert read(written(lambda stream: parquet.write_table(table, stream))).y.tolist() == [5, 6]


@pytest.mark.parametrize("exposure", ["lc.exptime", "lc.exptime:d"])
def test_a_nested_column_of_widths_is_named_with_its_struct(read, written, exposure):
    table = pa.table({"lc": [CURVES[0] | {"exptime": [0.1, 0.2, 0.3]}]})
    series = read(written(lambda stream: parquet.write_table(table, stream)), "lc.mjd", exposure=exposure)
    assert series.exposure.tolist() == [0.1, 0.2, 0.3]


def test_a_nested_column_of_flags_is_named_with_its_struct_and_its_bits(read, written):
    table = pa.table({"lc": [CURVES[0] | {"flags": [0, 1, 2]}]})
    series = read(written(lambda stream: parquet.write_table(table, stream)), quality="lc.flags:2")
    assert series.y.tolist() == [5, 6]
