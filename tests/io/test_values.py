"""Error bars and their units, limits, logarithms, and labels that split the rows."""

import io

import numpy as np
import pytest

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.series import read_bands

Y, E = np.array([7.5, 9.5, 6.5, 8.5]), np.array([0.1, 0.2, 0.3, 0.1])


def table(header, *columns):
    rows = zip(range(len(columns[0])), *columns, strict=True)
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "names",
    [
        *("vrad,svrad", "uJy,duJy", "rv,sig_rv", "magpsf,sigmapsf", "mag,merr", "FWHM,eFWHM"),
        *("w2mpro,w2sigmpro", "CO2,CO2_sd", "flux (erg/cm2/s),flux_err (erg/cm2/s)"),
    ],
)
def test_short_names_of_error_bars(read, names):
    series = read(table(f"time,{names},fwhm2", Y, E, Y))
    assert (series.y.tolist(), series.yerr.tolist()) == (Y.tolist(), E.tolist())


@pytest.mark.parametrize(
    ("header", "third"), [("t,T,dT", E - 0.2), ("t,count,t_err", E), ("t,flow,sflow", 100 * Y)]
)
def test_names_that_only_resemble_them(read, header, third):
    assert read(table(header, Y, third), time=1, value=2).yerr is None


@pytest.mark.parametrize(("name", "cells"), [("flux_ivar", E**-2), ("spread", E), ("Flux_Std_1h", 100 * E)])
def test_a_column_that_could_be_the_error_bars_is_used_or_named(read, name, cells):
    series = read(table(f"time,flux,{name},other", Y, cells, Y))
    assert series.yerr is not None or f"--error can take them from 3 '{name}'" in repr(series)


@pytest.mark.parametrize("name", ["rms", "flux_lo", "ci_upper"])
def test_a_measure_of_spread_far_from_the_values_is_named(read, name):
    series = read(table(f"time,flux,other,{name}", Y, 100 * Y, Y - E))
    assert f"--error can take them from 4 '{name}'" in repr(series)


def test_two_sigma_errors_of_a_name_with_a_digit_are_asked_about(read):
    with pytest.raises(InputError, match="one standard deviation"):
        read(table("t,CO2,CO2_err (2 sigma)", Y, E))


@pytest.mark.parametrize("header", ["time,x,y", "time,counts,y,sky", "time,y,a,b,c"])
def test_y_alone_does_not_decide_among_several(read, header):
    with pytest.raises(InputError, match="--value"):
        read(table(header, *[Y] * header.count(",")))


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        ("flux (Jy),other (mJy)", {"error": 3}, E / 1000),
        ("rv [km/s],rv_err [m/s]", {}, E / 1000),
        ("mag,err (mmag)", {}, E / 1000),
        ("flux (%),err (ppm)", {}, E / 1e4),
        ("temp (°C),sd (K)", {}, E),
        ("d18O (per mil),error (1 sigma)", {}, E),
        ("flux (e-/s),other (electrons per s)", {"error": 3}, E),
        ("rain (mm),error (%)", {"error": 3}, E * Y / 100),
        ("rain,error (%)", {"error_unit": "%"}, E * Y / 100),
        ("humidity,error (%)", {"error_unit": "same"}, E),
        ("humidity (%),error", {}, E),
        ("flux (Jy),error", {"error_unit": "mJy"}, E / 1000),
    ],
)
def test_errors_come_in_the_unit_of_the_values(read, names, options, expected):
    pytest.importorskip("astropy")
    assert read(table(f"t,{names}", Y, E), **options).yerr == pytest.approx(expected)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("flux (Jy),err (mag)", "do not convert"),
        ("flux (%),err", "fractions"),
        ("rain,err (%)", "percentages"),
    ],
)
def test_errors_whose_unit_is_in_doubt_are_refused(read, names, cause):
    pytest.importorskip("astropy")
    with pytest.raises(InputError, match=f"{cause}"):
        read(table(f"t,{names}", Y, E / 100), error=3)


def test_the_logarithm_with_its_errors(read):
    series = read(table("t,flux (Jy),err", [*Y, -1.5, 0, -999], [*E, 1, 1, 1]), log=True, missing=-999)
    assert series.y == pytest.approx(np.log(Y))
    assert series.yerr == pytest.approx(E / Y)
    assert (series.value_name, series.value_unit) == ("ln(flux / Jy)", None)
    assert list(series.dropped.values()) == [1, 2]


def test_one_option_drops_all_limits_and_counts_them(read):
    text = table("t,y", ["<13.4", 5, "> 7", "≤0.1", 6, "<LOD"])
    with pytest.raises(InputError, match=r"line 2.*'<13\.4'.*--drop-limits"):
        read(text)
    series = read(text, drop_limits=True)
    assert (series.y.tolist(), series.dropped) == ([5, 6], {"a limit in place of a value": 4})


@pytest.mark.parametrize("spoilt", ["2,r,<13", "2,r,cloudy", "soon,r,6"])
def test_rows_are_selected_by_band_before_their_cells_are_judged(read, spoilt):
    text = f"t,band,y\n1,g,5\n{spoilt}\n3,g,7\n4,r,8\n5,i,9\n"
    assert read(text, band="g").y.tolist() == [5, 7]
    assert list(read_bands(io.StringIO(text), band=["i", "g"])) == ["i", "g"]
    with pytest.raises(InputError, match="line 3"):
        read(text, band="r")
    with pytest.raises(InputError, match=r"--band.*--group 2"):
        read(text)


@pytest.mark.parametrize(
    ("name", "cells"), [("type", ["quake", "blast"]), ("source2", [1, 2]), ("where", ["1m", "2m"])]
)
def test_labels_that_split_the_rows_are_named(read, name, cells):
    text = table(f"t,flux,{name}", np.tile(Y, 2), cells * 4)
    assert f"column 3 '{name}' were read as one series: '{cells[0]}' (4 rows)" in repr(read(text))
    assert "--group" not in repr(read(text, band_column="none"))


def test_a_remark_here_and_there_splits_nothing(read):
    assert not read(table("t,flux,remark", Y, ["", "cloudy", "", ""])).notes


def test_every_column_that_splits_the_rows_is_named_and_kinds_of_event_come_first(read):
    text = table("t,flux,a,b,c,type", np.tile(Y, 2), *[["p", "q"] * 4] * 4)
    first, *_, last = read(text).notes
    assert "column 6 'type'" in first
    assert last == "The labels also differ in 5 'c'."


def test_many_objects_in_one_band_are_named(read):
    text = table("t,flux,band,oid", np.resize(Y, 60), ["g"] * 60, np.arange(60) // 3)
    assert "--group 4" in repr(read(text, band_column="band"))


def test_a_band_that_implies_its_object_needs_no_band_column(read):
    text = table("t,flux,oid,filter", np.tile(Y, 2), [71, 72, 71, 73] * 2, ["g", "r"] * 4)
    assert read(text, band="g").t.tolist() == read(text, band=71).t.tolist() == [0, 2, 4, 6]
    with pytest.raises(InputError, match="--band-column"):
        read(text, band="r")


@pytest.mark.parametrize("flags", [["False", "True", "False", "False"], [0, 1, 0, 0]])
def test_limits_that_a_column_marks(read, flags):
    text = table("t,flux,is_ul", Y, flags)
    with pytest.raises(InputError, match=r"line 3.*--drop-limits"):
        read(text)
    assert read(text, drop_limits=True).dropped == {"a limit in place of a value": 1}
    assert read(text, quality="is_ul").t.tolist() == [0, 2, 3]


def test_a_band_without_errors_names_the_cure(read):
    with pytest.raises(InputError, match="--error none"):
        read("t,band,mag,err\n1,V,5.5,0.1\n2,Vis,6,\n3,V,5.25,0.1\n4,Vis,7,\n", band="Vis")
