import datetime

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_sde.data.arguments import gather
from gpytorch_sde.data.clocks import Clock
from gpytorch_sde.data.inputs import Inputs, as_arrays
from gpytorch_sde.data.times import as_dates
from gpytorch_sde.errors import InputError, PrecisionWarning

Y = [1.0, 2.0, 4.0]
STAMPS = ["2021-03-15T06:00", "2021-03-14T12:00", "2021-03-20T00:00"]
DAYS = [1.25, 0.5, 6.0]


@pytest.mark.parametrize(
    "wrap",
    [list, tuple, np.array, pd.Series, torch.tensor, lambda x: np.array(x, ">f8")[:, None]],
)
def test_containers_give_float64_in_row_order(wrap):
    inputs = as_arrays(wrap([3, 1, 2]), wrap(Y), 0.5)
    assert inputs.t.dtype == inputs.y.dtype == np.float64
    assert (inputs.t.tolist(), inputs.y.tolist(), inputs.yerr.tolist()) == ([3, 1, 2], Y, [0.5] * 3)
    assert inputs.time_unit is inputs.origin is None


@pytest.mark.parametrize(
    "t",
    [
        STAMPS,
        np.array(STAMPS, "datetime64[m]"),
        np.array(STAMPS, "datetime64[ns]"),
        [datetime.datetime.fromisoformat(stamp) for stamp in STAMPS],
        pd.to_datetime(STAMPS, utc=True).tz_convert("America/New_York"),
        pd.Series(pd.to_datetime(STAMPS, utc=True).tz_convert("Asia/Tokyo")),
    ],
)
def test_dates_become_days_since_the_first_midnight(t):
    inputs = as_arrays(t, Y)
    assert (inputs.t.tolist(), inputs.time_unit, inputs.origin) == (DAYS, "d", "2021-03-14")
    assert inputs.times(["2021-03-13"]).tolist() == [-1]
    assert inputs.times(pd.Timestamp("2021-03-16")) == 2
    assert inputs.times([7.5]).tolist() == [7.5]
    assert (as_dates(inputs.t, inputs.origin) == np.array(STAMPS, "datetime64[m]")).all()


def test_a_span_of_centuries_in_nanoseconds_does_not_overflow():
    t = np.array(["1700-01-01", "2200-01-01"], "datetime64[ns]")
    assert as_arrays(t, [0, 1]).t[1] == (datetime.date(2200, 1, 1) - datetime.date(1700, 1, 1)).days


def test_a_series_alone_uses_its_index_and_names():
    inputs = as_arrays(pd.Series(Y, pd.to_datetime(STAMPS).rename("when"), name="level"))
    assert (inputs.t.tolist(), inputs.time_name, inputs.value_name) == (DAYS, "when", "level")
    assert as_arrays(inputs) is inputs
    assert as_arrays(pd.Series(Y, pd.period_range("2021-01", periods=3, freq="M"))).t.tolist() == [0, 31, 59]


def test_durations_are_days():
    assert as_arrays(np.array([6, 12, 48], "timedelta64[h]"), Y).t.tolist() == [0.25, 0.5, 2]
    assert as_arrays([datetime.timedelta(hours=h) for h in (6, 12, 48)], Y).t.tolist() == [0.25, 0.5, 2]


@pytest.mark.parametrize(
    "y", [np.ma.array([1, 2, 4], mask=[0, 1, 0]), [1, None, 4], pd.Series([1, pd.NA, 4], dtype="Int64")]
)
def test_missing_entries_become_nan(y):
    np.testing.assert_array_equal(as_arrays([0, 1, 2], y).y, [1, np.nan, 4])


@pytest.mark.usefixtures("bundled_leap_seconds")
def test_astropy_units_and_time_scales():
    u = pytest.importorskip("astropy.units")
    time = pytest.importorskip("astropy.time")
    inputs = as_arrays([1, 2, 3] * u.h, Y * u.Jy, 100 * u.mJy)
    assert (inputs.time_unit, inputs.value_unit) == ("h", "Jy")
    assert inputs.yerr == pytest.approx([0.1] * 3)
    assert inputs.times([1] * u.d).tolist() == [24]
    with pytest.raises(InputError, match="does not convert"):
        inputs.times([1] * u.m)

    t = time.Time(STAMPS, scale="tt")
    inputs = as_arrays(t, Y)
    assert (inputs.t.tolist(), inputs.origin) == (DAYS, "2021-03-14 TT")
    assert inputs.times(t.tai) == pytest.approx(DAYS, abs=1e-11)


def test_only_times_that_lost_resolution_warn(rng):
    t = np.sort(rng.uniform(0, 1000, 300))
    as_arrays(t.astype(np.float32), t)
    as_arrays(np.arange(10**6, dtype=np.float32), np.zeros(10**6))
    with pytest.warns(PrecisionWarning, match="float32"):
        as_arrays(torch.tensor(t + 2459000, dtype=torch.float32), t)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], Y), "differ in length"),
        (([1, 2, 3], Y, [1, 2]), "differ in length"),
        (([1, 2, 3],), "y is missing"),
        ((np.ones((3, 2)), Y), "one-dimensional"),
        (([1, 2, 3], [1j, 2, 3]), "real numbers"),
        (([1, 2, 3], ["a", "b", "c"]), "real numbers"),
        ((["01/02/2021", "02/02/2021", "03/02/2021"], Y), "ISO 8601"),
        (([[1], [2, 3]], Y), "not an array"),
    ],
)
def test_refusals_name_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        as_arrays(*arguments)


def test_dates_cannot_be_placed_on_a_numeric_axis():
    with pytest.raises(InputError, match="dates"):
        as_arrays([1, 2, 3], Y).times(STAMPS)


@pytest.mark.usefixtures("bundled_leap_seconds")
def test_dates_in_utc_are_the_same_instants_on_an_axis_in_tdb():
    t = pytest.importorskip("astropy.time").Time(STAMPS, scale="tdb")
    inputs, utc = as_arrays(t, Y), t.utc.datetime64
    for asked in (utc, pd.DatetimeIndex(utc, tz="UTC").tz_convert("Asia/Tokyo"), list(t.utc)):
        assert inputs.times(asked) == pytest.approx(DAYS, abs=1e-10)
    assert abs(as_dates(inputs.t, inputs.origin) - utc).max() <= np.timedelta64(1, "us")
    assert inputs.times_of(as_arrays(utc, Y)) == pytest.approx(DAYS, abs=1e-10)
    assert as_arrays(list(t), Y).origin == "2021-03-14 TDB"


def test_the_calendar_of_a_model_keeps_its_year():
    cftime = pytest.importorskip("cftime")
    inputs = as_arrays([cftime.Datetime360Day(year, 2, 30, 12) for year in (2000, 2001, 2003)], Y)
    assert (np.diff(inputs.t).tolist(), inputs.time_unit) == ([360, 720], "d")
    assert inputs.times(cftime.Datetime360Day(2000, 3, 1)) == inputs.t[0] + 0.5
    for axis, asked in ((inputs, STAMPS), (as_arrays(STAMPS, Y), [cftime.DatetimeNoLeap(2021, 3, 14)])):
        with pytest.raises(InputError, match="different calendars"):
            axis.times(asked)
    real = as_arrays([cftime.DatetimeJulian(2021, 3, day, 6) for day in (1, 2, 4)], Y)
    assert (real.t.tolist(), real.origin) == ([0.25, 1.25, 3.25], "2021-03-14")


def test_text_of_digits_is_a_date_only_if_it_is_one():
    inputs = as_arrays(["20200131", "20200201", "20200301"], Y)
    assert (inputs.t.tolist(), inputs.origin) == ([0, 1, 30], "2020-01-31")
    assert as_arrays(["2459000", "2459001", "2459002"], Y).t[0] == 2459000
    with pytest.raises(InputError, match="20200132 is no date"):
        as_arrays(["20200131", "20200132", "20200201"], Y)


def test_fractions_beside_values_in_percent_are_converted():
    u = pytest.importorskip("astropy.units")
    assert as_arrays([1, 2, 3], Y * u.percent, 0.01 * u.one).yerr.tolist() == [1, 1, 1]


def test_ages_are_known_by_their_name():
    assert as_arrays(pd.Series([1, 2, 3], name="age_yrBP"), Y).holds_ages
    assert not as_arrays(pd.Series([1, 2, 3], name="time"), Y).holds_ages


def test_bands_keep_the_time_unit_of_the_first_though_another_knows_the_zero():
    ages = np.array([1.0, 2.0, 4.0])
    a = Inputs(ages, np.array(Y), time_unit="kyr", clock=Clock(backwards=True))
    b = Inputs(1000 * ages, np.array(Y), time_unit="yr", clock=Clock(2433282.5, backwards=True))
    both = gather({"a": a, "b": {"t": b, "exposure": 100.0}})
    assert (both.time_unit, both.clock) == ("kyr", b.clock)
    assert both.t == pytest.approx([*ages, *ages])
    assert both.exposure == pytest.approx([0, 0, 0, 0.1, 0.1, 0.1])
