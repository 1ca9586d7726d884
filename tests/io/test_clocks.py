import io

import pytest

from gpytorch_sde.data.arguments import gather
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.series import read_new_rows


def two_rows(heading, first, second):
    return f"{heading},level\n{first},5.5\n{second},6.5\n"


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (("MJD", 59000, 59001), ("JD", 2459000.5, 2459001.5)),
        (("BTJD", 2000.5, 2001.5), ("Time (BJD - 2454833)", 4167.5, 4168.5)),
        (("date", "2020-05-31", "2020-06-01"), ("mjd", 59000, 59001)),
        (("age_yrBP", 1000, 2000), ("Age (ka BP)", 1, 2)),
        (("age_yrBP", 1000, 2000), ("age_b2k", 1050, 2050)),
        (("age_yrBP", 1000, 2000), ("year_CE", 950, -50)),
    ],
)
def test_files_that_name_their_zero_are_put_on_one_clock(read, one, other):
    first, second = read(two_rows(*one)), read(two_rows(*other))
    assert gather({"a": first, "b": second}).t == pytest.approx([*first.t, *first.t], abs=1e-9, rel=0)
    assert read_new_rows(io.StringIO(two_rows(*other)), first).t == pytest.approx(first.t, abs=1e-9, rel=0)


def test_a_shortened_julian_date_has_no_known_zero(read):
    bands = {"a": read(two_rows("bjd", 59000, 59001)), "b": read(two_rows("mjd", 59000, 59001))}
    assert gather(bands).t.tolist() == [59000, 59001] * 2


@pytest.mark.parametrize(("heading", "cause"), [("year", "ages and others run forwards"), ("time_h", "in h")])
def test_times_that_cannot_be_put_on_one_clock_are_refused(read, heading, cause):
    with pytest.raises(InputError, match=cause):
        gather({"a": read(two_rows("age_yrBP", 1000, 2000)), "b": read(two_rows(heading, 950, 960))})


@pytest.mark.parametrize(
    ("heading", "unit", "ages"),
    [
        ("age_yrBP", "yr", True),
        ("Ice age (GT4)", None, True),
        ("age_ka (AICC2012)", "kyr", True),
        ("Time (ka)", "kyr", True),
        ("Age (Gyr)", "Gyr", True),
        ("Age (yr CE)", "yr", False),
        ("Time (UTC)", None, False),
        ("time_average", None, False),
    ],
)
def test_ages_are_known_as_such_and_a_remark_is_no_unit(read, heading, unit, ages):
    series = read(two_rows(heading, 10, 20))
    assert (series.time_unit, series.holds_ages) == (unit, ages)
    assert gather({"a": series, "b": series}).holds_ages == ages
