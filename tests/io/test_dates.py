from datetime import datetime, timedelta

import pytest

from gpytorch_sde.errors import InputError

STAMPS = [datetime(2023, 12, 31, 0, 30), datetime(2024, 2, 29, 12, 0), datetime(2024, 3, 1, 18, 45)]
DAYS = [0, 60, 61]
WITH_CLOCK = [0.5 / 24, 60.5, 61 + 18.75 / 24]


def table(cells, header="date,level", separator=","):
    return header + "\n" + "".join(f"{cell}{separator}{i % 2}.5\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%d-%b-%y"),
        *('"%B %d, %Y"', "%Y-%b-%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M", "%Y%m%d%H%M", "%Y%m%dT%H%M%S"),
        *("%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M UTC", '"%a, %d %b %Y %H:%M:%S GMT"'),
    ],
)
def test_spellings_of_dates(read, pattern):
    series = read(table(stamp.strftime(pattern) for stamp in STAMPS))
    assert (series.time_unit, series.origin) == ("d", "2023-12-31")
    assert series.t == pytest.approx(WITH_CLOCK if "%M" in pattern else DAYS, abs=1e-12)


@pytest.mark.parametrize(
    ("header", "pattern", "separator"),
    [
        ("date,time,level", "%Y-%m-%d,%H:%M", ","),
        ("date time level", "%d/%m/%Y %H:%M:%S", " "),
        ("timestamp level", "%Y-%m-%d %H:%M:%S", " "),
        ("", "%d %b %Y %I:%M %p", " "),
        ("year,month,day,hour,minute,level", "%Y,%m,%d,%H,%M", ","),
    ],
)
def test_a_time_spread_over_several_columns(read, header, pattern, separator):
    series = read(table((stamp.strftime(pattern) for stamp in STAMPS), header, separator))
    assert series.t == pytest.approx(WITH_CLOCK, abs=1e-12)
    assert series.y.tolist() == [0.5, 1.5, 0.5]


@pytest.mark.parametrize(
    ("cells", "header"),
    [
        (["2024-01", "2024-02", "2024-03"], "month,y"),
        (["Jan 2024", "Feb 2024", "Mar 2024"], "month,y"),
        ([202401, 202402, 202403], "date,y"),
        (["2024,1", "2024,2", "2024,3"], "Year,Month,y"),
    ],
)
def test_months(read, cells, header):
    assert read(table(cells, header)).t.tolist() == [0, 31, 60]


def test_years_with_months_after_a_point_or_with_days(read):
    assert read(table(["1871.1", "1871.12", "1872.01"])).t.tolist() == [0, 61, 92]
    assert read(table(["2023,365", "2024,60.5"], "Year,DOY,y")).t.tolist() == [0, 60.5]


def test_day_or_month_first_is_asked(read):
    text = table(["01/02/2024", "01/03/2024", "01/04/2024"])
    with pytest.raises(InputError, match=r"line 2.*--date-order dmy or --date-order mdy"):
        read(text)
    assert read(text, date_order="dmy").t.tolist() == [0, 29, 60]
    assert read(text, date_order="mdy").t.tolist() == [0, 1, 2]


def test_time_zones_across_a_change_of_the_clocks(read):
    local = ["2023-10-29 01:30", "2023-10-29 02:30", "2023-10-29 02:30", "2023-10-29 03:30"]
    offsets = [
        stamp + zone for stamp, zone in zip(local, ["+02:00", " CEST", " +0100", " UTC+1"], strict=True)
    ]
    for series in (
        read(table(offsets), time_unit="h"),
        read(table(local), timezone="Europe/Zurich", time_unit="h"),
    ):
        assert series.origin == "2023-10-28"
        assert series.t == pytest.approx([23.5, 24.5, 25.5, 26.5])


def test_numbers_that_resemble_dates_can_stay_numbers(read):
    assert read(table([20240131, 20240201]), date_format="none").t.tolist() == [20240131, 20240201]
    assert read(table([20240131, 20240201], "time (s),y")).t.tolist() == [20240131, 20240201]
    assert read(table([2459000, 2459001], "Julian date,y")).t.tolist() == [2459000, 2459001]
    assert read(table(["240131", "240201"]), date_format="%y%m%d").t.tolist() == [0, 1]


def test_bins_and_elapsed_times(read):
    assert read(table(["1,2", "2,5"], "time_min,time_max,y")).t.tolist() == [1.5, 3.5]
    assert read(table(["1,2", "2,5"], "a,b,y"), time="a,b").t.tolist() == [1.5, 3.5]
    assert read(table(["0:00:30", "25:01:00.5"], "time,y")).t.tolist() == [30, 90060.5]
    assert read(table(["1:30", "2:45"], "time,y"), time_unit="min").t.tolist() == [1.5, 2.75]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["2024-01-31", "2024-02-30", "2024-03-01"], "line 3.*'2024-02-30'"),
        (["13/01/2024", "01/14/2024", "15/01/2024"], "not a date like the others"),
        (["01/02/03", "01/02/04", "01/02/05"], "--date-order ymd"),
        ([20240131, 20240132, 20240201], "line 3.*YYYYMMDD"),
        ([31012024, 1022024, 2022024], "--date-format"),
        (["2024-01-01T10:00Z", "2024-01-01T11:00", "2024-01-01T12:00Z"], "line 3.*no time zone"),
        (["2024-01-01 10:00 IST", "2024-01-01 11:00 IST"], "not a date"),
        (["22:00:00", "23:00:00", "00:00:00"], "start again"),
        (["1:30", "2:45"], "--time-unit"),
    ],
)
def test_doubtful_dates_are_refused(read, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(table(cells))


@pytest.mark.parametrize("pattern", ["%y%m%d", "%Y%j", "%d%m%Y", "%m%d%Y", "%y%m%d%H%M", "%Y%m%d.%H%M"])
def test_rarer_numeric_dates_are_asked_about_whatever_the_heading(read, pattern):
    days = range(0, 90, 3)
    text = table([f"{datetime(2020, 11, 20, 6, 30) + timedelta(day):{pattern}}" for day in days], "t,level")
    with pytest.raises(InputError, match=f"such as {pattern},"):
        read(text)
    t = read(text, date_format=pattern).t
    assert t - t[0] == pytest.approx(days)


@pytest.mark.parametrize(
    ("first", "step"), [(201101, 1), (2459000, 7), (1601010000, 60), (1601010000, 86400)]
)
def test_counters_julian_dates_and_unix_times_stay_numbers(read, first, step):
    times = [first + step * row for row in range(25)]
    assert read(table(times, "t,level")).t.tolist() == times


@pytest.mark.parametrize(
    ("header", "cells", "origin", "days"),
    [
        ("year,quarter", ["2001,1", "2001,4", "2002,2"], "2001-01-01", [0, 273, 455]),
        ("Year,Qtr", ["2001,Q1", "2001,Q4", "2002,Q2"], "2001-01-01", [0, 273, 455]),
        ("period", ["2001Q1", "2001-Q4", "2002Q2"], "2001-01-01", [0, 273, 455]),
        ("year,month", ["2023,December", "2024,Jan", "2024,Mar"], "2023-12-01", [0, 31, 91]),
        ("year,month,day", ["2023,Dec,31", "2024,Jan,2", "2024,Feb,1"], "2023-12-31", [0, 2, 32]),
        ("year,week", ["2020,52", "2020,53", "2021,1"], "2020-12-21", [0, 7, 14]),
        ("year,week", ["2014,52", "2014,53", "2015,1"], "2014-12-21", [0, 7, 14]),
        ("week", ["2020-W52", "2020-W53", "2021-W01"], "2020-12-21", [0, 7, 14]),
        ("date,hour", ["2024-01-31,6", "2024-01-31,24", "2024-02-01,12"], "2024-01-31", [0.25, 1, 1.5]),
        (
            "date,hr,minute",
            ["20240131,6,0", "20240131,7,30", "20240201,0,0"],
            "2024-01-31",
            [0.25, 0.3125, 1],
        ),
        (
            "date,time",
            ["2024-01-31,060000", "2024-01-31,073000", "2024-02-01,000000"],
            "2024-01-31",
            [0.25, 0.3125, 1],
        ),
        ("year,doy,hour", ["2024,31,600", "2024,31,730", "2024,31,2400"], "2024-01-31", [0.25, 0.3125, 1]),
    ],
)
def test_quarters_weeks_month_names_and_hours(read, header, cells, origin, days):
    series = read(table(cells, header + ",level"))
    assert (series.origin, series.t.tolist(), series.y.tolist()) == (origin, days, [0.5, 1.5, 0.5])


def test_a_second_field_that_may_not_be_months_is_asked_about(read):
    text = table(["2001,3", "2001,4", "2002,1"], "year,part,level")
    with pytest.raises(InputError, match="may not hold months"):
        read(text, time="1,2")
    assert read(text, time="1,2", date_format="%Y %m").t.tolist() == [0, 31, 306]


def test_a_heart_rate_is_no_hour(read):
    assert read("date,hr,y\n2024-01-31,62,5\n2024-01-31,71,6\n", "date", "y").t.tolist() == [0, 0]


@pytest.mark.parametrize("pattern", ["{:%H%M%S}", "{0.hour}{0:%M%S}"])
def test_clock_times_without_colons_are_asked_about(read, pattern):
    seconds = range(0, 700, 47)
    text = table(
        [pattern.format(datetime(2024, 1, 1, 9, 50, 47) + timedelta(0, s)) for s in seconds], "time,y"
    )
    with pytest.raises(InputError, match="--date-format %H%M%S"):
        read(text)
    t = read(text, date_format="%H%M%S", time_unit="s").t
    assert t - t[0] == pytest.approx(seconds)


@pytest.mark.parametrize("options", [{}, {"date_format": "%d-%b-%y"}])
@pytest.mark.parametrize(
    "years",
    [range(1955, 1976), range(1975, 1954, -1), range(1995, 2006), [1970, 1971, 2024], range(1960, 2021)],
)
def test_years_of_two_digits_do_not_tear_a_record_apart(read, years, options):
    series = read(table(f"15-Mar-{year % 100:02}" for year in years), **options)
    assert series.t.tolist() == [(datetime(year, 3, 15) - datetime(min(years), 3, 15)).days for year in years]
    assert series.origin == f"{min(years)}-03-15"


def test_unsorted_years_of_two_digits_in_two_centuries_are_refused(read):
    with pytest.raises(InputError, match="century is not clear"):
        read(table(f"15-Mar-{year}" for year in (55, 75, 60, 70)))


@pytest.mark.parametrize(
    "line", ["{:%d.%m.%Y %H:%M};{},5", '"{:%d/%m/%Y %H:%M}",{}.5', "{:%d.%m.%Y %H:%M} {}.5"]
)
@pytest.mark.parametrize("intruder", [None, "# A remark", "header"])
def test_a_long_table_of_dates_is_read_like_a_short_one(read, line, intruder):
    header = "time;level" if ";" in line else "time,level" if '"' in line else "time level"
    rows = [line.format(datetime(2024, 1, 1) + timedelta(hours=row), row % 5) for row in range(11_000)]
    rows[7000:7000] = [header if intruder == "header" else intruder] if intruder else []
    series = read("\n".join([header, *rows, "Source: our own"]), time_unit="h")
    assert abs(series.t - range(11_000)).max() < 1e-9
    assert series.y.tolist() == [row % 5 + 0.5 for row in range(11_000)]


def test_the_serial_dates_of_a_spreadsheet_stay_numbers_with_a_note(read):
    text = "Date,level\n45294.25,5.5\n45297.5,6.5\n"
    assert read(text).t.tolist() == [45294.25, 45297.5]
    assert "--time-unit d" in read(text).notes[0]
    assert not read(text, time_unit="d").notes


def test_bins_keep_the_notes_on_their_dates(read):
    rows = ["31/01/55,31/03/55", "30/04/55,30/06/55"]
    plain, bins = (read(table(rows, "a,b,y"), time=time).notes for time in ("a", "a,b"))
    assert any("two digits" in note for note in plain)
    assert any("two digits" in note for note in bins)
