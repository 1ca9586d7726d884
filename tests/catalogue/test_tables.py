import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gpytorch_sde as sde
from gpytorch_sde.catalogue import buckets
from gpytorch_sde.catalogue.readers import RowReader, Rows
from gpytorch_sde.catalogue.sizes import Sizes
from gpytorch_sde.io.table import Column
from tests.support.catalogues import assert_solo_fits, fit_in, light_curves, long_table, quick_fitter

TEXT_IDS = ["007", "7", "7.0", "07", "1234567890123456789", "1234567890123456788", "NA", "=1+1", "é,x", "1e3"]
CURVES = light_curves([f"s{index}" for index in range(12)])


def csv(table, **options):
    return table.to_csv(index=False, **options)


@pytest.mark.parametrize("write", [csv, lambda table: table, lambda table: table.astype({"id": "category"})])
def test_scattered_rows_give_the_solo_fits_and_ids_keep_their_spelling(fit, write, tmp_path):
    curves = light_curves(TEXT_IDS)
    assert_solo_fits(fit(write(long_table(curves))), curves)
    assert len({path.name[:11] for path in (tmp_path / "out").glob("part-*")}) > 1


@pytest.mark.parametrize(("first", "dtype"), [(2**63 - 9, "Int64"), (2**64 - 9, "UInt64"), (-4, "Int64")])
def test_integer_ids_keep_all_digits_beside_rows_without_id(fit, first, dtype):
    curves = light_curves(range(first, first + 8))
    table = long_table(curves).astype({"id": dtype})
    found = fit(pd.concat([table, table[:2].assign(id=pd.array([None, None], dtype))], ignore_index=True))
    assert found.index.dtype == dtype
    assert found["reason"][found.index.isna()].tolist() == ["2 of the rows have no id"]
    assert_solo_fits(found[found.index.notna()], curves)


@pytest.mark.parametrize(
    "write",
    [
        lambda table: csv(table, sep=";", decimal=","),
        lambda table: csv(table, sep="\t", lineterminator="\r\n").encode("utf-16"),
        lambda table: csv(table, quoting=1).encode("utf-8-sig"),
        lambda table: gzip.compress(csv(table).encode()),
        lambda table: table.to_string(index=False, float_format="%.5f"),
        lambda table: "# A survey\nMade in 2020\n\n" + csv(table[:200]) + "# Part 2\n\n" + csv(table[200:]),
        lambda table: csv(table).replace("\n", ",\n").replace("magerr,", "magerr"),
        lambda table: csv(table).replace(",", ", ").rstrip(),
        lambda table: table.astype(str),
        lambda table: table.set_index("id"),
    ],
)
def test_dialects(fit, write):
    assert_solo_fits(fit(write(long_table(CURVES))), CURVES)


def test_columns_by_number_without_a_header(fit):
    text = csv(long_table(CURVES)[["mag", "magerr", "id", "mjd"]], header=False)
    assert_solo_fits(fit(text, id=3, time=4, value=1, error=2), CURVES)


@pytest.mark.parametrize("line", [1, 300])
@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("s3,58001.5,oops,0.1", "column 3 'mag': 'oops' is not a number"),
        ("s3,soon,19.0,0.1", "column 2 'mjd': 'soon' is not a number"),
        ("s3,58001.5,19.0", "has 3 fields in place of 4"),
        ("s3,58001.5,19.0,0.1,7", "has 5 fields in place of 4"),
        ("s3,58001.5,19.0,-0.1", "negative"),
    ],
)
def test_a_damaged_row_costs_only_its_own_series(fit, row, reason, line):
    lines = csv(long_table(CURVES)).splitlines()
    found = fit("\n".join([*lines[:line], row, *lines[line:]]))
    assert reason in found.loc["s3", "reason"]
    assert found.loc["s3", ["n", "variance"]].isna().all()
    assert_solo_fits(found.drop("s3"), {key: curve for key, curve in CURVES.items() if key != "s3"})


def test_bad_series_get_their_reasons(fit):
    t = np.arange(9.0)
    bad = {"short": (t[:1], t[:1], t[:1]), "flat": (t, 0 * t, t), "empty": (t, np.nan * t, t)}
    found = fit(csv(long_table(CURVES | bad)))
    for key, reason in {"short": "Too few", "flat": "constant", "empty": "Too few"}.items():
        assert reason in found.loc[key, "reason"]
    assert_solo_fits(found.drop(list(bad)), CURVES)


def test_a_first_row_with_only_an_id_is_not_taken_for_units(fit):
    found = fit(csv(long_table(CURVES)).replace("\n", "\nlone,,,\n", 1))
    assert "Too few" in found.loc["lone", "reason"]
    assert_solo_fits(found.drop("lone"), CURVES)


@pytest.mark.parametrize("others", [CURVES, {}], ids=["among others", "alone"])
@pytest.mark.parametrize(
    "write",
    [
        csv,
        lambda table: csv(table, quoting=1),
        lambda table: csv(table, sep="\t"),
        lambda table: table.to_string(index=False, float_format="%.5f"),
    ],
)
def test_ids_that_begin_like_comments_are_fitted(fit, write, others):
    marked = light_curves(["#7", "#", "%a", "!b", "//c", "#N/A"], seed=3)
    table = long_table(marked | others).sort_values("id", kind="stable")
    assert_solo_fits(fit(write(table)), marked | others)


def test_comments_are_told_from_rows(fit):
    table = long_table(CURVES)
    extra = "# s3,58001.5,25.0,0.1\n#id,mjd,mag,magerr\n#Second night\n#cut,58001.5\n#lone,,,\n"
    found = fit(csv(table) + extra)
    assert "2 fields" in found.loc["#cut", "reason"]
    assert "Too few" in found.loc["#lone", "reason"]
    assert_solo_fits(found.drop(["#cut", "#lone"]), CURVES)
    # No time begins with #.
    text = csv(table[["mjd", "id", "mag", "magerr"]]).replace("\n", "\n#58001.5,s3,25.0,0.1\n", 3)
    assert_solo_fits(fit(text), CURVES)


def test_missing_entries_codes_and_flags_are_dropped_and_counted(fit):
    text = csv(long_table(CURVES).assign(flag=0))
    text += "s1,58001.5,,0.1,0\ns1,58002.5,N/A,0.1,0\ns1,58003.5,-99.99,0.1,0\ns1,58004.5,25.5,0.1,4\n"
    text += "s1,58005.5,cloud,0.1,0\ns1,58006.5,-1,0.1,0\ns1,58007.5,19\n"
    found = fit(text, quality="flag", missing=["cloud", -1], pad_rows=True)
    assert found.loc["s1", "n_dropped"] == 7
    assert "-99.99" in found.loc["s1", "notes"]
    found.loc["s1", "n_dropped"] = 0
    assert_solo_fits(found, CURVES)


@pytest.mark.parametrize(
    "spell",
    [
        lambda dates: dates,
        lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda dates: dates.dt.strftime("%Y-%m-%d %H:%M:%S"),
        lambda dates: dates.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
        lambda dates: dates.dt.strftime("%d.%m.%Y %H:%M:%S"),
    ],
)
def test_dates(fit, spell):
    start = np.datetime64("2020-01-01")
    curves = {k: (start + ((t - 58000) * 86400).astype("m8[s]"), y, e) for k, (t, y, e) in CURVES.items()}
    table = long_table(curves).rename(columns={"mjd": "date"})
    table["date"] = spell(table["date"])
    found = fit(table)
    assert_solo_fits(found, curves)
    assert set(found["time_unit"]) == {"d"}
    if table["date"].dtype.kind != "M":
        found = fit(csv(table) + "s2,2020-13-45 10:00:00,19.1,0.1\n")
        assert "is not a date" in found.loc["s2", "reason"]
        assert_solo_fits(found.drop("s2"), {key: curve for key, curve in curves.items() if key != "s2"})


def test_each_band_is_a_series_unless_one_is_chosen(fit):
    red = light_curves(["s0", "s1", "only red"], seed=5)
    table = pd.concat([long_table(CURVES).assign(filter="g"), long_table(red).assign(filter="r")])
    table = table.sample(frac=1, random_state=0, ignore_index=True)
    found = fit(csv(table))
    assert_solo_fits(found[found["band"] == "g"], CURVES)
    assert_solo_fits(found[found["band"] != "g"], red)
    found = fit(table, band="g")
    assert found.loc["only red", "reason"] == "there are no rows of band 'g'"
    assert_solo_fits(found.drop("only red"), CURVES)
    with pytest.raises(sde.InputError, match="'z' is none of 'g', 'r'"):
        fit(table, band="z")


def test_a_partitioned_folder_is_one_table(fit, tmp_path):
    red = light_curves(["s0", "s1"], seed=5)
    table = pd.concat([long_table(CURVES).assign(band="g"), long_table(red).assign(band="r")])
    table = table.reset_index(drop=True).assign(night=lambda rows: np.arange(len(rows)) % 3)
    table.to_parquet(tmp_path / "table", partition_cols=["band", "night"], index=False)
    (tmp_path / "table" / "_SUCCESS").touch()
    found = fit(None, id="id")
    assert_solo_fits(found[found["band"] == "g"], CURVES)
    assert_solo_fits(found[found["band"] != "g"], red)
    table[["id", "mag", "mjd", "magerr"]].to_parquet(tmp_path / "table" / "swapped.parquet")
    with pytest.raises(sde.InputError, match=r"swapped\.parquet: its columns differ"):
        fit(None, id="id")


def test_the_files_of_a_table_may_store_the_same_things_in_other_types(fit, tmp_path):
    start = np.datetime64("2020-01-01", "us")
    curves = light_curves(range(4)).items()
    curves = {
        k: (start + ((t - 58000) * 86400).astype("m8[s]"), np.round(99 * y), e) for k, (t, y, e) in curves
    }
    table = long_table(curves).rename(columns={"mjd": "date"}).assign(remark="none")
    (folder := tmp_path / "table").mkdir()
    table[:40].to_parquet(folder / "a", index=False)
    other = table[40:].astype({"id": "int16", "date": "M8[ns]", "mag": "int32"}).assign(remark=0)
    other.to_parquet(folder / "b", index=False)
    table[:1].assign(magerr=None).to_parquet(folder / "c", index=False)
    found = fit(None, id="id")
    assert found["n_dropped"].sum() == 1
    assert_solo_fits(found.assign(n_dropped=0 * found["n_dropped"]), curves)
    for change, message in [
        ({"date": table["date"].dt.tz_localize("Asia/Tokyo")}, "c: column 2 'date' holds timestamp"),
        ({"id": 1.0}, "c: ids must be text or integers"),
    ]:
        table.assign(**change).to_parquet(folder / "c", index=False)
        with pytest.raises(sde.InputError, match=message):
            fit(None, id="id")


@pytest.mark.parametrize("kind", ["parquet", "ascii.ecsv"])
def test_the_units_and_masks_of_an_astropy_table_are_heeded(fit, tmp_path, kind):
    table = pytest.importorskip("astropy.table").Table
    rows = table.from_pandas(long_table(CURVES), units={"mag": "Jy", "magerr": "mJy"})
    rows["magerr"] *= 1000
    rows.add_row(["s1", 58001.5, 25.0, 30.0], mask=[False, False, True, False])
    rows.write(tmp_path / "table", format=kind)
    found = fit(None)
    expected = quick_fitter().fit_many(CURVES).summary()
    np.testing.assert_allclose(
        found.loc[list(CURVES), "log_likelihood"], expected["log_likelihood"], rtol=1e-6
    )
    assert (found["n_dropped"].sum(), set(found["value_unit"])) == (1, {"Jy"})


def test_limits_quality_bits_and_logarithms(fit):
    text = csv(long_table(CURVES).assign(flag=2))
    text += "s1,58001.5,<13.4,0.1,0\ns1,58002.5,-3.0,0.1,0\ns1,58003.5,25.0,0.1,6\n"
    assert "--drop-limits" in fit(text).loc["s1", "reason"]
    found = fit(text, drop_limits=True, log=True, quality="flag:5")
    assert found.loc["s1", "n_dropped"] == 3
    found.loc["s1", "n_dropped"] = 0
    assert_solo_fits(found, {key: (t, np.log(y), yerr / y) for key, (t, y, yerr) in CURVES.items()})


@pytest.mark.parametrize("write", [csv, lambda table: table])
@pytest.mark.parametrize(
    ("name", "no", "yes"), [("is_ul", False, True), ("upper_limit", 0, 1), ("l_mag", None, "<")]
)
def test_a_column_marks_limits(fit, write, name, no, yes):
    limits = pd.DataFrame({"id": ["s1", "s2"], "mjd": 58001.5, "mag": 25.0, "magerr": [0.1, None], name: yes})
    table = write(pd.concat([long_table(CURVES).assign(**{name: no}), limits], ignore_index=True))
    reasons = fit(table)["reason"].dropna()
    assert reasons.index.tolist() == ["s1"]
    assert "is marked as a limit: pass --drop-limits" in reasons["s1"]
    found = fit(table, drop_limits=True)
    assert found.loc[["s1", "s2"], "n_dropped"].tolist() == [1, 1]
    found.loc[["s1", "s2"], "n_dropped"] = 0
    assert_solo_fits(found, CURVES)


def test_quality_may_be_true_or_false_and_a_void_limit_needs_no_option(fit):
    text = csv(long_table(CURVES).assign(bad=False))
    text += (
        "s1,58001.5,25.0,0.1,TRUE\ns1,58002.5,<13.4,0.1,yes\ns1,58003.5,<13.4,,no\ns2,58001.5,9,0.1,maybe\n"
    )
    found = fit(text, quality="bad")
    assert found.loc["s1", ["n", "n_dropped"]].tolist() == [len(CURVES["s1"][0]), 3]
    assert found["reason"].dropna().str.contains("'maybe'").to_dict() == {"s2": True}


def test_coarse_times_leave_a_warning_in_the_row(fit):
    table = long_table(CURVES)
    found = fit(table.assign(mjd=(table["mjd"] + 2.4e6).astype("float32")))
    assert found["warnings"].str.contains("float32").all()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("", {}, "empty"),
        ("id,mjd,mag\n", {}, "no rows"),
        (long_table(CURVES)[:0], {}, "no rows"),
        (b"PAR1 and no more", {}, "not a readable Parquet"),
        (gzip.compress(csv(long_table(CURVES)).encode())[:-200], {}, "cannot be read"),
        (csv(long_table(CURVES)).replace("s1", "é").encode("latin-1"), {}, "--encoding"),
        (csv(long_table(CURVES)).replace("\ns4,", '\n"s4,', 2), {}, "quote"),
        (long_table(CURVES).rename(columns={"id": "who"}), {}, "--id"),
        (long_table(CURVES), {"id": "who"}, "none of the columns"),
        (long_table(CURVES), {"value": 1}, "holds the ids"),
        (long_table(light_curves([1.0, 2.0])), {}, "text or integers"),
        (long_table(CURVES), {"pattern": "*.csv"}, "is a file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_an_unusable_table_is_refused_and_leaves_no_results(fit, tmp_path, table, options, message):
    with pytest.raises(sde.InputError, match=message):
        fit(table, **options)
    assert {path.name for path in tmp_path.glob("out/*")} <= {"_catalogue.lock"}


@pytest.mark.parametrize("ids", [np.arange(4000) << 40, np.arange(4000) * 16, np.arange(4000).astype(str)])
def test_regular_ids_spread_evenly_over_buckets(tmp_path, ids):
    buckets.deal([pa.table({"id": ids})], tmp_path, 16, 1000)
    assert all(150 < len(buckets.read_bucket(tmp_path, bucket)) < 350 for bucket in range(16))


def test_memory_does_not_grow_with_the_table(tmp_path):
    sizes = Sizes(block_rows=4000, buffer_rows=4000, bucket_rows=4000)

    def peak(count):
        path = tmp_path / f"{count}.parquet"
        long_table(light_curves(range(count), length=2000)).to_parquet(path, row_group_size=4000)
        default = pa.default_memory_pool()
        pa.set_memory_pool(pool := pa.proxy_memory_pool(default))
        _POOLS.append(pool)
        tracemalloc.start()
        try:
            fit_in(sizes, path, tmp_path / f"{count}")
            return tracemalloc.get_traced_memory()[1] + pool.max_memory()
        finally:
            tracemalloc.stop()
            pa.set_memory_pool(default)

    peak(2)
    assert peak(48) < 2 * peak(6)


# A pool must outlive every buffer that was taken from it.
_POOLS = []


def test_a_value_that_recurs_far_out_is_noted_in_a_long_table():
    y = np.append(np.linspace(9, 11, 20), [-8888, np.nan, -8888])
    reader = RowReader((Column(1, "t", ()), Column(2, "y", ()), None), None, None, np.dtype(float), True)
    (found,) = reader.read(Rows(None, np.arange(23.0), y, None, None))
    assert "-8888 stands in 2 rows" in found.notes[0]


def test_a_covariate_may_be_true_or_false(fit):
    table = long_table({"s1": CURVES["s1"]}).assign(wet=lambda rows: rows["mjd"] % 2 > 1)
    words, digits = (fit(csv(table.astype({"wet": kind})), covariates=["wet"]) for kind in (bool, int))
    assert words["reason"].isna().all()
    assert words.loc["s1", "log_likelihood"] == digits.loc["s1", "log_likelihood"]
