import io
import sys

import numpy as np
import pandas as pd
import pytest

from gpytorch_sde.errors import InputError, MissingExtraError, PrecisionWarning
from gpytorch_sde.io.series import read_series

fits = pytest.importorskip("astropy.io.fits")
tables = pytest.importorskip("astropy.table")
openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

FRAME = pd.DataFrame(
    {
        "date": pd.to_datetime(["2024-02-28 06:00", "2024-02-29 00:00", "2024-03-02 12:00"]),
        "y": [1.125, None, 3.375],
    }
)


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def light_curve():
    columns = [
        fits.Column("TIME", "D", "BJD - 2457000, days", array=[1, np.nan, 3, 4, 5, 6]),
        fits.Column("SAP_FLUX", "E", "e-/s", array=[9, 8, 7, 6, 5, 4]),
        fits.Column("PDCSAP_FLUX", "E", "e-/s", array=[1, 2, np.nan, 4, 5, 6]),
        fits.Column("PDCSAP_FLUX_ERR", "E", "e-/s", array=[0.5] * 6),
        fits.Column("QUALITY", "J", array=[0, 0, 0, 128, 0, 0]),
        fits.Column("PIXELS", "4E", array=np.ones((6, 4))),
    ]
    return written(fits.BinTableHDU.from_columns(columns, name="LIGHTCURVE").writeto)


def test_a_fits_light_curve(read):
    series = read(light_curve())
    assert (series.t.tolist(), series.y.tolist(), series.yerr.tolist()) == ([1, 5, 6], [1, 5, 6], [0.5] * 3)
    assert (series.time_unit, series.value_unit, series.y.dtype.isnative) == ("d", "e-/s", True)
    assert read(light_curve(), value="sap_flux", quality="none").y.tolist() == [9, 7, 6, 5, 4]


@pytest.mark.parametrize("kind", ["ecsv", "ipac"])
def test_astronomical_text_with_masks_and_units(read, kind):
    flux = tables.MaskedColumn([4e-12, 5e-12, 6e-12], mask=[0, 1, 0], unit="Jy")
    stream = io.StringIO()
    tables.Table({"time": tables.Column([1.0, 2, 3], unit="h"), "flux": flux}).write(
        stream, format=f"ascii.{kind}"
    )
    series = read(stream.getvalue())
    assert (series.y.tolist(), series.time_unit, series.value_unit) == ([4e-12, 6e-12], "h", "Jy")


@pytest.mark.parametrize(
    "write",
    [
        FRAME.to_parquet,
        FRAME.set_index("date").tz_localize("UTC").tz_convert("Asia/Tokyo").to_parquet,
        FRAME.to_excel,
        lambda stream: FRAME.to_excel(stream, startrow=3, startcol=2, index=False),
    ],
)
def test_tables_written_by_pandas(read, write):
    series = read(written(write))
    assert (series.t.tolist(), series.y.tolist(), series.origin) == (
        [0.25, 3.5],
        [1.125, 3.375],
        "2024-02-28",
    )


def test_single_precision_julian_dates_warn(read):
    frame = pd.DataFrame({"jd": np.float32(2459000 + np.arange(50) * 0.3), "y": np.arange(50.0)})
    with pytest.warns(PrecisionWarning):
        read(written(frame.to_parquet))


def test_the_worksheet_is_found_or_asked_for(read):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    for title, offset in (("North", 0), ("South", 10)):
        sheet = book.create_sheet(title)
        for row in [
            ("Site", title),
            (),
            ("time", "level"),
            (1, offset + 1),
            (2, offset + 2),
            (3, offset + 3),
        ]:
            sheet.append(row)
        if title == "North":
            assert read(written(book.save)).y.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="--sheet, from 2 'North', 3 'South'"):
        read(written(book.save))
    assert read(written(book.save), sheet="south").y.tolist() == read(written(book.save), sheet=3).y.tolist()


@pytest.mark.parametrize(
    "data",
    [light_curve()[:5800], written(FRAME.to_parquet)[:-9], written(FRAME.to_excel)[:900]],
    ids=["fits", "parquet", "xlsx"],
)
def test_a_file_that_was_cut_short_is_refused(read, data):
    with pytest.raises(InputError, match="not a readable"):
        read(data)


def test_a_missing_library_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingExtraError, match=r"gpytorch-sde\[files\]"):
        read(b"PAR1....")


@pytest.mark.parametrize(
    ("name", "options", "count", "unit", "first"),
    [
        ("sahiya_d18o.csv", {}, 1848, None, (2006.29, -8.51)),
        ("epica_domec_noaa.txt", {"time": "Age", "value": "Deuterium"}, 5785, "yr", (38.37379, -390.9)),
        ("epica_domec_noaa.txt", {"time": 3, "value": 5}, 5788, "yr", (38.37379, 0.88)),
        ("lr04_stack.csv", {}, 2115, "kyr", (0, 3.23)),
        (
            "sdss_s82_quasar_1627677.dat",
            {"time": 1, "value": 2, "error": 3},
            66,
            None,
            (51075.394157, 20.178),
        ),
        ("sdss_s82_quasar_1627677.dat", {"time": 7, "value": 8, "error": 9}, 68, None, (51075.39249, 19.753)),
        ("kepler_zw229_q7.fits", {}, 4226, "d", None),
        ("kepler_zw229_q7.fits", {"quality": "hardest"}, 3751, "d", None),
        ("kepler_zw229_q7.fits", {"value": "SAP_FLUX", "quality": "none"}, 4227, "d", None),
        ("sdss_rrlyrae_1640797.txt", {"band": "g"}, 124, None, (51075.391708, 17.73)),
        ("ogle_lmc_lpv_00007.dat", {}, 437, None, (2171.86025, 15.487)),
        ("hess_ls5039.ecsv", {}, 160, "d", (53148.0841, 1.7125e-12)),
        ("cts_asthma.csv", {}, 209, "h", (8, 520)),
        ("mauna_loa_co2_weekly.csv", {}, 2225, "d", (0, 316.1)),
    ],
)
def test_real_records(reference_folder, name, options, count, unit, first):
    series = read_series(reference_folder / "data" / name, **options)
    assert (len(series), series.time_unit) == (count, unit)
    if first is not None:
        assert (series.t[0], series.y[0]) == pytest.approx(first, rel=1e-12, abs=0)
    if options.get("value") == "Deuterium":
        assert series.y.max() < -300
