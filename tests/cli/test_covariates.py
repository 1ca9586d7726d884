import io
import json

import numpy as np
import pandas as pd
import pytest

import gpytorch_sde as sde
from gpytorch_sde.cli import main
from tests.support.instruments import PERIOD, arguments, campaign, labels

FLAGS = [
    "--order",
    "1",
    "--selection",
    "bic",
    "--periods",
    str(PERIOD),
    "--group",
    "site",
    "--covariates",
    "heat",
    "wind",
]
HOSTILE = "=<script>"
TABLE = campaign().replace({"site": {"c": HOSTILE}})


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    TABLE.rename(columns={"t": "time", "y": "flux", "yerr": "flux_err"}).to_csv(
        folder / "in.csv", index=False
    )
    assert main(["fit", str(folder / "in.csv"), *FLAGS, "--out", str(folder / "results")]) == 0
    return folder / "results"


def test_the_flags_give_the_fit_of_the_library(results, run):
    expected = sde.SDEKernelFitter(order=1, selection="bic", periods=[PERIOD]).fit(**arguments(TABLE))
    document = json.loads(run("fit", results.parent / "in.csv", *FLAGS, "--json").out)
    found = pd.DataFrame(document["coefficients"]).set_index("name")
    pd.testing.assert_series_equal(found.estimate, expected.coefficients.estimate, rtol=1e-4)
    assert [row["group"] for row in document["groups"]] == [HOSTILE, "a", "b"]


def test_the_report_has_both_tables_and_labels_stay_text(results):
    assert pd.read_csv(results / "groups.csv").group.tolist() == ["'" + HOSTILE, "a", "b"]
    assert "heat" in pd.read_csv(results / "coefficients.csv").name.tolist()
    page = (results / "report.html").read_text()
    assert "The coefficient of heat is 1." in page
    assert "<script>" not in page


def test_predict_takes_the_new_rows_from_a_file_or_from_flags(results, run, tmp_path):
    fit, new = sde.load(results / "fit.json"), campaign(1, 8).replace({"site": {"c": "a"}}).sort_values("t")
    new.rename(columns={"t": "time"})[["time", "site", "heat", "wind"]].to_csv(
        tmp_path / "new.csv", index=False
    )
    out = run(
        "predict", results, "--times", tmp_path / "new.csv", "--group", "site", "--level", 0.8, "--noise"
    ).out
    expected = fit.predict_interval(new.t, 0.8, True, **labels(new))
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))[["lower", "upper"]].T, expected, rtol=1e-8)

    out = run("predict", results, "--at", 1200, "--group", "b", "--covariates", "heat=21", "wind=0").out
    expected = fit.predict(1200, covariates=[21, 0], group="b")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)).loc[0, ["mean", "sd"]].astype(float), expected)
    assert "heat" in run("predict", results, "--at", 1200, code=2).err


def test_predict_points_to_a_column_of_groups_that_it_does_not_read(results, run):
    flags = ("predict", results, "--times", results.parent / "in.csv")
    assert "taken as the first group" in run(*flags).err
    assert "taken as the first group" not in run(*flags, "--group", "a").err
