import io

import pytest

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.series import read_bands

ROWS = [(1, 7.5, 0.1, 3.5), (2, 9.5, 0.2, 1.5), (4, 6.5, 0.3, 4.5), (5, 8.5, 0.1, 2.5)]
LONG = "mjd,filter,mag,magerr\n1,g,5,.1\n1,r,6,.2\n2,g,7,.1\n3,r,8,.2\n4,g,9,.1\n5,u,,\n"


def table(header):
    width = header.count(",") + 1
    return header + "\n" + "".join(",".join(map(str, row[:width])) + "\n" for row in ROWS)


@pytest.mark.parametrize(
    ("header", "value", "error", "unit"),
    [
        ("x,level", 2, None, None),
        ("time_h,level,sd", 2, 3, "h"),
        ("HJD,Vmag,e_Vmag,airmass", 2, 3, "d"),
        ("Age (ka BP),d18O (per mil),Standard error (per mil)", 2, 3, "kyr"),
        ("age_calBP,d13C", 2, None, "yr"),
        ("Time [s],T", 2, None, "s"),
        ("t,airmass,airmass_err,flux", 4, None, None),
        ("t,other,time_err,y", 4, None, None),
        ("time,flux,time_err", 2, None, None),
        ("depth (m),gamma", 2, None, "m"),
        ("Age (1000 years),level", 2, None, "1000 years"),
    ],
)
def test_columns_and_units_follow_the_names(read, header, value, error, unit):
    series = read(table(header))
    assert (series.t.tolist(), series.time_unit) == ([1, 2, 4, 5], unit)
    assert series.y.tolist() == [row[value - 1] for row in ROWS]
    assert (
        (series.yerr is None) if error is None else series.yerr.tolist() == [row[error - 1] for row in ROWS]
    )


@pytest.mark.parametrize(
    ("text", "option"),
    [
        (table("depth,age,d18O"), "--time 1 or --time 2"),
        (table("time,rain,wind"), "--value"),
        (table("time,rain,2 sigma"), "--error"),
        (table("time,rain (mm),error (%)"), "--error"),
        (table("time,flux,flux_err_lower,flux_err_upper"), "--error"),
        ("1 2 3 4\n2 3 4 5\n3 4 5 6\n", "no names"),
        ("7.5 1\n9.5 2\n6.5 3\n8.5 4\n", "--time"),
        ("1 10.5 3\n2 20.5 1\n3 30.5 2\n", "--time"),
        ("1 0.5 300\n2 0.7 310\n3 0.4 305\n", "--error 3"),
        ("sample depth sample age\n1 5\n2 7\n3 6\n", "line 1 may be a header"),
        ("year,rain\n2001,\n2002,\n2003,\n", "no usable row"),
        ("year,season,y\n2001,1,5\n2001,2,6\n2002,1,7\n", "part of the time"),
        (LONG, "'g' .3 rows.*--band"),
        ("t,probe,y\n1,in,5\n1,out,6\n2,in,7\n2,out,8\n", "--band"),
        ("t,station,y\n1,11,5\n2,11,6\n3,12,7\n4,12,8\n", "--band"),
    ],
)
def test_no_choice_is_made_where_none_is_safe(read, text, option):
    with pytest.raises(InputError, match=option):
        read(text)


def test_columns_by_name_or_number(read):
    text = table("Depth (m),Age (ka),sd,d18O")
    for columns in ((2, 4, 3), ("2", "4", "3"), ("age", "D18O", "sd"), ("Age (ka)", 4, 3)):
        series = read(text, *columns)
        assert (series.t[0], series.y[0], series.yerr[0]) == (7.5, 3.5, 0.1)
    assert read(text, 2, 4, "none").yerr is None
    with pytest.raises(InputError, match="'year' is none of the columns: 1 'Depth"):
        read(text, "year")
    with pytest.raises(InputError, match="different columns"):
        read(text, 2, 2)


def test_one_band_or_all_rows(read):
    assert read(LONG, band="r").y.tolist() == [6, 8]
    assert read(LONG, band_column="none").y.tolist() == [5, 6, 7, 8, 9]
    with pytest.raises(InputError, match="'z' is none of"):
        read(LONG, band="z")


def test_flags_of_unknown_meaning_are_applied_only_on_request(read):
    text = "t,y,flag\n1,5,0\n2,6,1\n3,7,0\n"
    assert read(text).y.tolist() == [5, 6, 7]
    assert "--quality 3" in repr(read(text))
    assert read(text, quality="flag").y.tolist() == [5, 7]


def test_all_bands_of_a_long_table():
    bands = read_bands(io.StringIO(LONG))
    assert {band: series.y.tolist() for band, series in bands.items()} == {"g": [5, 7, 9], "r": [6, 8]}


def test_triples_of_a_wide_table_share_their_origin():
    text = (
        "date_a,a,date_b,b\n2020-01-05,1,2020-01-03,4\n2020-01-06,,2020-01-04,5\n2020-01-07,3,2020-01-09,6\n"
    )
    bands = read_bands(io.StringIO(text), time=[1, 3], value=["a", "b"])
    assert {band: series.t.tolist() for band, series in bands.items()} == {"a": [2, 4], "b": [0, 1, 6]}
    with pytest.raises(InputError, match="for each series"):
        read_bands(io.StringIO(text), time=[1, 3], value=2)


def test_a_leading_e_marks_the_error_of_a_velocity(read):
    assert read(table("jd,rv,erv")).yerr.tolist() == [0.1, 0.2, 0.3, 0.1]


@pytest.mark.parametrize(
    ("others", "named"), [("a", "column 3 'a';"), ("abcfg", "columns 3 'a', 4 'b', 5 'c' and 2 more;")]
)
def test_other_columns_of_numbers_are_named(read, others, named):
    rows = "".join(f"{t},{y}" + f",{x}" * len(others) + "\n" for t, y, _, x in ROWS)
    assert f"Passed over {named} --value" in repr(read(f"time,flux,{','.join(others)}\n{rows}"))
