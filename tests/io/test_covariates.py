import io

import pytest

from gpytorch_sde.data.arguments import gather
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.series import read_bands, read_new_rows

VELOCITIES = """time mnvel errvel tel svalue
1.5 10.5 1.1 k \\nodata
2.5 4.5 1.0 k 0.15
3.5 -3.5 0.9 j 0.16
4.5 2.5 1.2 -- 0.17
5.5 1.5 1.3 j 0.18
"""


def test_a_group_needs_no_other_option(read):
    series = read(VELOCITIES, group="tel")
    assert (series.y.tolist(), series.yerr.tolist()) == ([10.5, 4.5, -3.5, 1.5], [1.1, 1.0, 0.9, 1.3])
    assert series.groups.of_rows.tolist() == ["k", "k", "j", "j"]
    assert series.dropped == {"no group": 1}


def test_a_row_without_a_covariate_is_dropped_and_counted(read):
    series = read(VELOCITIES, group=4, covariates="svalue")
    assert series.covariates["svalue"].tolist() == [0.15, 0.16, 0.18]
    assert series.dropped == {"no 'svalue'": 1, "no group": 1}
    assert "covariates from column 5 'svalue'" in repr(series)


@pytest.mark.parametrize("keys", [["flux", "age"], "flux,age", ["2,3"], (2, 3)])
def test_covariates_are_candidates_for_nothing_else(read, keys):
    series = read("t,flux,age,level\n1,5,7,2.5\n2,6,9,3.5\n3,4,8,1.5\n", covariates=keys)
    assert series.y.tolist() == [2.5, 3.5, 1.5]
    assert {name: x.tolist() for name, x in series.covariates.items()} == {
        "flux": [5, 6, 4],
        "age": [7, 9, 8],
    }


def test_each_band_has_its_covariates():
    text = "t,band,y,x\n1,g,5,0.1\n2,r,6,0.2\n3,g,7,0.3\n4,r,8,0.4\n"
    assert gather(read_bands(io.StringIO(text), covariates=["x"])).covariates["x"].tolist() == [
        0.1,
        0.3,
        0.2,
        0.4,
    ]


@pytest.mark.parametrize("options", [{"covariates": "y,y"}, {"covariates": "y", "value": "y"}])
def test_a_column_has_one_role(read, options):
    with pytest.raises(InputError, match="different"):
        read("t,y,x\n1,5,1\n2,6,2\n", **options)


FITTED = gather([1, 2], [5, 6], covariates={"sun": [1, 2], "rain": [3, 4]}, group=[7, 8])


def test_new_rows_carry_the_covariates_and_groups_of_the_fit():
    text = "rain (mm),when,site,sun\n1,10,8,2\n3,,8,\n5,30,7,6\n"
    rows = read_new_rows(io.StringIO(text), FITTED, group="site")
    assert (rows.t.tolist(), rows.group.tolist()) == ([10, 30], [8, 7])
    assert {name: x.tolist() for name, x in rows.covariates.items()} == {"sun": [2, 6], "rain": [1, 5]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,site\n1,7\n2,8\n", r"\['sun', 'rain'\] are not among"),
        ("t,site,sun,rain\n1,7,1,2\n2,8,,3\n", "line 3, column 3 'sun': the covariate is missing"),
        ("t,site,sun,rain\n1,7,1,2\n2,9,2,3\n", "line 3.*'9' is none of the groups"),
    ],
)
def test_new_rows_that_lack_something_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read_new_rows(io.StringIO(text), FITTED, group="site")


def test_true_and_false_are_one_and_zero(read):
    text = "t,y,wet\n1,5,True\n2,6,false\n3,4,\n4,7,TRUE\n"
    series = read(text, covariates="wet")
    assert (series.covariates["wet"].tolist(), series.dropped) == ([1, 0, 1], {"no 'wet'": 1})
    assert read_new_rows(io.StringIO("t,wet\n8,no\n9,yes\n"), series).covariates["wet"].tolist() == [0, 1]


def test_labels_as_a_covariate_lead_to_the_group(read):
    with pytest.raises(InputError, match=r"'tel' holds labels.*--group 4"):
        read(VELOCITIES, covariates="tel")


def test_a_group_that_loses_all_its_rows_is_named(read):
    assert "All rows" not in repr(read(VELOCITIES, group="tel", covariates="svalue"))
    series = read(VELOCITIES.replace("k 0.15", "k nan"), group="tel", covariates="svalue")
    assert "All rows of group 'k' were dropped." in series.notes
