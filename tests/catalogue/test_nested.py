"""Parquet with a row for each object, and its observations in lists."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gpytorch_sde as sde
from tests.support.catalogues import assert_solo_fits, light_curves, long_table, quick_fitter

CURVES = light_curves(range(2**60, 2**60 + 8))
FIELDS = ("mjd", "mag", "magerr")


def lists(curves=CURVES, kind=pa.list_, fields=FIELDS):
    columns = zip(fields, zip(*curves.values(), strict=True), strict=True)
    return {name: pa.array(cells, kind(pa.float64())) for name, cells in columns}


def struct_of_lists(curves=CURVES, **options):
    columns = lists(curves, **options)
    return pa.StructArray.from_arrays(list(columns.values()), list(columns))


def list_of_structs(curves=CURVES):
    points = (zip(*curve, strict=True) for curve in curves.values())
    return pa.array([[dict(zip(FIELDS, point, strict=True)) for point in each] for each in points])


def objects(curves=CURVES, **columns):
    """Beside the lists stand numbers of the whole object, which are named like times and values."""
    return pa.table(
        {"objectid": list(curves), "ra": np.arange(len(curves)) / 2, "epoch": [2e3] * len(curves), **columns}
    )


@pytest.mark.parametrize(
    "table",
    [
        objects(**lists()),
        objects(**lists(kind=pa.large_list), features=[[1.0, 2.0]] * 8),
        objects(lc=struct_of_lists()),
        objects(lc=list_of_structs(), colours=[{"wavelength": [1.0]}] * 8),
        objects(lc=struct_of_lists(), mag=[19.0] * 8).drop_columns("epoch"),
    ],
    ids=["lists", "an unrelated list", "struct of lists", "list of structs", "a mean beside them"],
)
def test_each_row_is_fitted(fit, table):
    assert_solo_fits(fit(table), CURVES)


def test_an_object_with_no_lists_or_unequal_ones_gets_a_reason(fit):
    t = np.arange(9.0)
    bad = dict.fromkeys(range(6), (None,) * 3) | {6: ([], [], []), 7: (t, t[1:], t), 8: (t, t, None)}
    found = fit(objects(bad | CURVES, lc=struct_of_lists(bad | CURVES)))
    assert found.loc[[0, 6, 7, 8], "reason"].tolist() == [
        *["there are no observations"] * 2,
        "the lists differ in length: 9 in 'mjd', but 8 in 'mag'",
        "the lists differ in length: 9 in 'mjd', but 0 in 'magerr'",
    ]
    assert_solo_fits(found.drop(list(bad)), CURVES)


@pytest.mark.parametrize("band_is_listed", [False, True])
def test_bands(fit, band_is_listed):
    red = light_curves(list(CURVES)[:2], seed=5)
    table = pd.concat([long_table(CURVES).assign(band="g"), long_table(red).assign(band="r")])
    found = fit(table.groupby("id" if band_is_listed else ["id", "band"]).agg(list).reset_index())
    assert_solo_fits(found[found["band"] == "g"], CURVES)
    assert_solo_fits(found[found["band"] == "r"], red)


def test_of_two_nests_one_is_chosen(fit):
    forced = light_curves(CURVES, seed=5)
    table = objects(detected=struct_of_lists(), forced=struct_of_lists(forced))
    with pytest.raises(sde.InputError, match=r"--time detected\.mjd or forced\.mjd"):
        fit(table)
    assert_solo_fits(fit(table, time="forced.mjd"), forced)
    assert_solo_fits(fit(table, time="mjd", value="detected.mag"), CURVES)


def test_lists_with_other_names_are_taken_by_name_or_number(fit):
    table = objects(**lists(fields="abc"))
    assert_solo_fits(fit(table, time="a", value="b", error="c"), CURVES)
    assert_solo_fits(fit(table, time=4, value=5, error=6), CURVES)


def test_a_long_table_stays_one_although_its_rows_list_their_history(fit):
    history = [[{"mjd": 1.0, "mag": 2.0}]] * len(table := long_table(CURVES))
    assert_solo_fits(fit(table.assign(earlier=history, forced=history)), CURVES)


@pytest.mark.parametrize("prefix", ["", "lc."])
def test_a_dask_frame(prefix):
    dd = pytest.importorskip("dask.dataframe")
    table = objects(lc=struct_of_lists()) if prefix else objects(**lists())
    frame = dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), npartitions=2)
    columns = {role: prefix + name for role, name in zip(("time", "value", "error"), FIELDS, strict=True)}
    lazy = sde.fit_dask_frame(frame, quick_fitter(), id="objectid", **columns)
    assert_solo_fits(lazy.compute(scheduler="synchronous").set_index("id"), CURVES)
