"""Covariates, groups, known periods and joint bands: a row holds the fit of its series alone."""

import json

import numpy as np
import pandas as pd
import pytest

import gpytorch_sde as sde
from gpytorch_sde.cli import main
from tests.support.bands import echoes
from tests.support.catalogues import QUICK_FLAGS, contents, quick_fitter, results

TABLES = ["coefficients", "groups", "bands", "lags"]
NUMBERS = ["n", "n_dropped", "p", "q", "log_likelihood", "bic", "mean", "variance", "timescale"]


def star(seed, counts=(24, 18), lags=(0.0, 0.0)):
    """Bands a, b, ... with a slope of 2 in the airmass. The telescope "south" reads 3 higher."""
    t, y, yerr, band = echoes(seed, counts, lags)
    rng = np.random.default_rng(seed + 100)
    airmass, tel = rng.uniform(1, 2, len(t)), rng.choice(["north", "south"], len(t))
    y = y + 2 * airmass + 3 * (tel == "south")
    return pd.DataFrame({"mjd": t, "mag": y, "magerr": yerr, "band": band, "airmass": airmass, "tel": tel})


def survey(**stars):
    """The stars' rows in turn."""
    table = pd.concat([rows.assign(id=key) for key, rows in stars.items()])
    return table.sort_index(kind="stable").reset_index(drop=True).round(5)


def solo(rows, fitter=None, *, covariates=(), group=None, joint=None, lags=False):
    def arguments(own):
        given = {"t": own["mjd"], "y": own["mag"], "yerr": own["magerr"]}
        return given | {"covariates": own[covariates] if covariates else None, "group": group and own[group]}

    series = {band: arguments(rows[rows["band"] == band]) for band in joint} if joint else arguments(rows)
    (fit,) = (fitter or quick_fitter()).fit_many([series], workers=1, lags=lags)
    assert fit, fit.reason
    return fit


def table_of(row, name):
    return pd.DataFrame(list(row[name]))


def assert_holds(row, fit):
    assert pd.isna(row["reason"]), row["reason"]
    assert row[NUMBERS].tolist() == [fit.summary()[name] for name in NUMBERS]
    assert row["parameters"].tolist() == fit.model.parameters.tolist()
    for name in TABLES:
        expected = getattr(fit, name, pd.DataFrame())
        expected = expected if name == "lags" else expected.reset_index()
        assert len(row[name]) == len(expected)
        for column in expected if len(expected) else ():
            assert table_of(row, name)[column].tolist() == expected[column].tolist()


def test_covariates_groups_and_periods(fit):
    table = survey(x=star(0, [40]), y=star(1, [30]), still=star(2, [30]).assign(airmass=1.0))
    table.loc[0, "airmass"], table.loc[3, "tel"] = np.nan, None
    fitter, terms = quick_fitter(periods=[50]), {"covariates": ["airmass"], "group": "tel"}
    found = fit(table.drop(columns="band").to_csv(index=False), fitter, **terms)
    for key in "xy":
        assert_holds(found.loc[key], solo(table[table["id"] == key], fitter, **terms))
    assert found.loc["x", "n_dropped"] == 2
    assert "airmass" in found.loc["still", "reason"]
    coefficients = table_of(found.loc["x"], "coefficients").set_index("name")
    assert coefficients.loc["airmass", "lower"] < 2 < coefficients.loc["airmass", "upper"]
    assert np.diff(table_of(found.loc["x"], "groups")["mean"]) == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("kind", ["table", "nested", "folder", "frame"])
def test_joint_bands_with_covariates_and_groups(fit, tmp_path, kind):
    table, options = survey(x=star(0)), {"covariates": ["airmass"], "group": "tel", "joint": ["b", "a"]}
    if kind == "folder":
        (tmp_path / "table").mkdir()
        table.drop(columns="id").to_csv(tmp_path / "table" / "x", index=False)
    if kind == "frame":
        frame = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=1)
        columns = {"id": "id", "time": "mjd", "value": "mag", "error": "magerr", "band_column": "band"}
        lazy = sde.fit_dask_frame(frame, quick_fitter(), **columns, **options)
        lazy.to_parquet(tmp_path / "out", compute_kwargs={"scheduler": "synchronous"})
    else:
        fit({"table": table, "nested": table.groupby("id").agg(list).reset_index()}.get(kind), **options)
    row = results(tmp_path / "out").loc["x"]
    assert_holds(row, solo(table, **options))
    assert row["band"] == "b"
    assert table_of(row, "groups")["group"].tolist() == ["north", "south"] * 2


def test_objects_that_lack_bands(fit):
    table = survey(
        thin=star(1, (24, 18, 2), (0, 0, 0)),
        single=star(2, [24]),
        later=star(3).replace({"band": {"a": "c"}}),
        other=star(4, [24]).assign(band="z"),
        bare=star(5, [24]).assign(band=None),
    )
    found = fit(table, joint=["a", "b", "c"])
    for key, bands, note in [
        ("single", None, "Band 'a' was fitted alone"),
        ("later", "bc", "The reference is band 'b'"),
    ]:
        assert_holds(found.loc[key], solo(table[table["id"] == key], joint=bands))
        assert note in found.loc[key, "notes"]
    assert found.loc["thin", ["n", "n_dropped"]].tolist() == [42, 2]
    assert "Left out band 'c': it has 2 usable points" in found.loc["thin", "notes"]
    assert found.loc["other", "reason"].startswith("No band can be fitted")
    assert found.loc["bare", "reason"] == "no row has the label of a band"


@pytest.mark.parametrize("kind", ["table", "folder"])
def test_a_flawed_band_costs_only_itself_and_dates_share_one_clock(fit, tmp_path, kind):
    rows = star(0, (24, 18), (0, 0)).round(5)
    # Band b begins on a later day than band a.
    rows["mjd"] = np.datetime64("2020-01-01") + (86400 * rows["mjd"]).to_numpy().astype("m8[s]")
    rows = rows[(rows["band"] == "a") | (rows["mjd"] > "2020-02-01")]
    few = rows[:4].astype({"mag": object})
    flawed = {
        "band 'flat': its values are constant": few.assign(band="flat", mag=1.5),
        "band 'once': its times are all equal": few.assign(band="once", mjd=rows["mjd"].min()),
        "band 'torn': ": few.assign(band="torn", mag=[1.5, "oops", 2.5, 3.5]),
        "the rows without a band": few.assign(band=None),
    }
    table = (
        pd.concat([rows, *flawed.values()]).drop(columns=["airmass", "tel"]).rename(columns={"mjd": "date"})
    )
    if kind == "folder":
        (tmp_path / "table").mkdir()
        table.to_csv(tmp_path / "table" / "x", index=False)
    row = fit(table.assign(id="x").to_csv(index=False) if kind == "table" else None, joint=True).loc["x"]
    expected = solo(rows, joint="ab")
    assert (row["n"], row["time_unit"]) == (len(rows), "d")
    assert row["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-5)
    assert all(f"Left out {what}" in row["notes"] for what in flawed), row["notes"]


def test_the_command_line_fits_all_terms_and_lags_and_python_resumes_it(tmp_path, capsys):
    table = survey(x=star(0, (50, 40), (0.0, 12.0)), brief=star(1).assign(mjd=lambda rows: rows["mjd"] / 99))
    table.to_csv(source := tmp_path / "survey.csv", index=False)
    flags = ["--covariates", "airmass", "--group", "tel", "--periods", "50", "--joint", "--lags", "30"]
    command = ["batch", str(source), "--out", str(out := tmp_path / "out"), "--workers", "2", *QUICK_FLAGS]
    assert main([*command, *flags]) == 0
    fitter, terms = quick_fitter(periods=[50]), {"covariates": ["airmass"], "group": "tel"}
    found = results(out)
    assert_holds(found.loc["x"], solo(table[table["id"] == "x"], fitter, **terms, joint="ab", lags=30))
    assert table_of(found.loc["x"], "lags").loc[0, "lag"] == pytest.approx(12, abs=2)
    assert "beyond the duration" in found.loc["brief", "reason"]
    before = contents(out)
    assert sde.fit_catalogue(source, out, fitter, **terms, joint=True, lags=(-30, 30), workers=1).resumed == 2
    assert main([*command, *flags[:-2]]) == 2
    assert "lags was [-30.0, 30.0] and is now False" in capsys.readouterr().err
    assert contents(out) == before


def test_the_tables_are_columns_only_where_an_option_asks_for_them(fit, tmp_path):
    def written(fitter=None, **options):
        found = fit(survey(x=star(0, [20])), fitter, **options)
        return list(found), json.loads((tmp_path / "out" / "_catalogue.json").read_text())["version"]

    plain, version = written()
    assert (set(plain) & set(TABLES), version) == (set(), 3)
    for options in {"covariates": "airmass"}, {"group": "tel"}, {"fitter": quick_fitter(periods=[50])}:
        assert written(**options) == ([*plain, *TABLES], 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": True}, "add joint=True"),
        ({"joint": "ab"}, "a list of two or more"),
        ({"joint": ["a", "q"]}, "'q' is none of 'a', 'b'"),
        ({"joint": True, "band": "a"}, "one band alone"),
        ({"joint": True, "group": "band"}, "needs a column of bands"),
        ({"joint": True, "lags": (3, 1)}, "lags must be"),
        ({"covariates": ["seeing"]}, "none of the columns"),
        ({"group": "id"}, "holds the ids"),
    ],
)
def test_misuse_is_refused_before_any_fit(fit, tmp_path, options, message):
    with pytest.raises(sde.InputError, match=message):
        fit(survey(x=star(0)), **options)
    assert not list(tmp_path.glob("out/part-*"))


def test_a_frame_takes_a_mask_of_bad_bits():
    table = survey(x=star(0)).assign(flags=np.resize([0, 1, 2], 42))
    frame = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=1)
    lazy = sde.fit_dask_frame(frame, quick_fitter(), id="id", time="mjd", value="mag", quality="flags:2")
    assert lazy.compute(scheduler="synchronous")["n"].tolist() == [28]
