"""Files in the layouts of archives and loggers. All are made up."""

import io
import json
from pathlib import Path

import pytest

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.series import read_bands, read_series

pytest.importorskip("astropy")

FILES = Path(__file__).parent / "files"
EXPECTED = json.loads((FILES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_each_file_gives_its_expected_reading(name):
    expected = EXPECTED[name]
    series = read_series(FILES / name, **expected["options"])
    found = {
        "rows": len(series),
        "first_time": series.t[0],
        "first_value": series.y[0],
        "first_error": None if series.yerr is None else series.yerr[0],
        "time_unit": series.time_unit,
    } | {key: getattr(series, key) for key in ("value_unit", "origin") if key in expected}
    assert found == {key: expected[key] for key in found}


def test_a_pixel_position_is_not_taken_for_the_flux():
    with pytest.raises(InputError, match="more than one column could hold the values"):
        read_series(FILES / "atlas.txt")


@pytest.mark.parametrize(("name", "value", "column"), [("radvel.txt", "mnvel", 4), ("atlas.txt", "uJy", 6)])
def test_instruments_and_filters_are_not_merged_in_silence(name, value, column):
    assert f"--group {column} " in repr(read_series(FILES / name, value=value))
    assert "--group" not in repr(read_series(FILES / name, value=value, group=column))


def test_a_flag_called_err_is_not_offered_as_error_bars():
    assert "'err'" not in repr(read_series(FILES / "atlas.txt", value="Sky", band="o"))


def test_a_vector_of_bands_gives_a_series_for_each():
    bands = read_bands(FILES / "erosita.fits")
    assert {label: round(series.y[0], 2) for label, series in bands.items()} == {
        "1": 2.26,
        "2": 1.13,
        "3": 1.13,
    }
    with pytest.raises(InputError, match=r"'3' \(30 rows\).*--band"):
        read_series(FILES / "erosita.fits")


def test_joined_logger_files(read):
    lines = (FILES / "toa5.dat").read_text().splitlines()
    lines[5] = lines[5].replace("13.33", '"NAN"')
    lines[6] = lines[6].replace("15.66", "-7999")
    series = read("\r\n".join(lines[:20] + lines[:4] + lines[20:]), value="Air_Avg")
    assert (len(series), series.value_unit) == (28, "Deg C")


def test_limits_in_a_machine_readable_table(read):
    lines = (FILES / "mrt.txt").read_text().splitlines()
    lines.insert(10, "  18- 18 A1     ---   l_Flux     Limit flag")
    lines[-30] = lines[-30][:17] + "<" + lines[-30][18:]
    with pytest.raises(InputError, match=r"row 1, .* marked as a limit: pass --drop-limits"):
        read("\n".join(lines), band="V")
    assert read("\n".join(lines), band="V", drop_limits=True).dropped == {"a limit in place of a value": 1}


GAUGE = """# Made-up data
#            TS   parameter     Description
#         12345       00060     Discharge, cubic feet per second
#
agency_cd	site_no	datetime	tz_cd	12345_00060	12345_00060_cd
5s	15s	20d	6s	14n	10s
USGS	01234567	2023-11-05 00:30	CDT	310	A
USGS	01234567	2023-11-05 01:30	CDT	320	A
USGS	01234567	2023-11-05 01:30	CST	315	A
USGS	01234567	2023-11-05 02:30	CST	Ice	A
USGS	01234567	2023-11-05 03:30	CST	305	A
"""


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_stream_gauge_across_a_change_of_the_clocks(read, end):
    series = read(GAUGE.replace("\n", end), time_unit="h")
    assert series.t == pytest.approx([5.5, 6.5, 7.5, 9.5])
    assert (series.y.tolist(), series.value_unit) == ([310, 320, 315, 305], "cubic feet per second")


def test_each_site_of_a_gauge_file_has_its_own_columns(read):
    same = GAUGE.replace("01234567", "02").replace("12345", "222")
    other = GAUGE.replace("01234567", "03").replace("00060", "00010")
    other = other.replace("Discharge, cubic feet per second", "Temperature, water, degrees Celsius, upstream")
    text = GAUGE + same + GAUGE[: GAUGE.index("USGS")] + other
    assert list(read_bands(io.StringIO(text), value="any_00060")) == ["01234567", "02"]
    assert read(text, value="any_00010", band="03").value_unit == "degrees Celsius"
    with pytest.raises(InputError, match="--value"):
        read(text, band="03")


def test_the_time_of_a_maximum_is_no_rival_of_a_loggers_timestamp(read):
    head = '"TOA5","a"\n"TIMESTAMP","Wind_Max","Wind_TMx"\n"TS","m/s",""\n"","Max","TMx"\n'
    rows = "".join(f'"2024-01-01 {hour}:00:00",5.5,"2024-01-01 {hour - 1}:17:00"\n' for hour in (11, 12, 13))
    assert read(head + rows, time_unit="h").t == pytest.approx([11, 12, 13])


@pytest.mark.parametrize(("start", "count"), [("#", ""), ('"#",', "{},")])
def test_a_commented_header_below_a_title(read, start, count):
    rows = "".join(f"{count.format(day)}2024-01-1{day},{day + 0.5}\n" for day in (1, 2, 4))
    series = read(f'"Plot Title: pond"\n{start}Date,Level (m)\n{rows}')
    assert (series.y.tolist(), series.value_unit) == ([1.5, 2.5, 4.5], "m")


def test_the_types_of_an_rdb_table_are_no_units(read):
    series = read(
        "# A remark\nrjd\tvrad\tsvrad\tins\nN\tN\tN\tS\n1.5\t7.5\t0.5\ta\n2.5\t\t0.5\ta\n3.5\t9.5\t0.25\ta\n"
    )
    assert (series.y.tolist(), series.yerr.tolist()) == ([7.5, 9.5], [0.5, 0.25])
    assert (series.time_unit, series.value_unit) == ("d", None)


@pytest.mark.parametrize("types", ["", "|    d|    r|\n"])
def test_ipac_with_short_types_or_none(read, types):
    assert read(f"\\made = up\n|  mjd| flux|\n{types}   1.5   7.5\n   2.5   8.5\n").y.tolist() == [7.5, 8.5]
