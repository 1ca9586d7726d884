import io
import json

import numpy as np
import pandas as pd
import pytest

import gpytorch_sde as sde
from gpytorch_sde import plotting
from gpytorch_sde.cli import main
from gpytorch_sde.report.folder import FILES
from tests.support.bands import echoes

QUICK = ["--order", "1", "--selection", "bic"]
HOSTILE = "=<script>$\\bad$"


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    t, y, yerr, band = echoes(3)
    path = tmp_path_factory.mktemp("bands") / "long.csv"
    labels = np.where(band == "c", HOSTILE, band)
    pd.DataFrame({"time": t, "band": labels, "flux": y, "flux_err": yerr}).sort_values("band")[::-1].to_csv(
        path, index=False
    )
    return path


@pytest.fixture(scope="module")
def results(table):
    folder = table.parent / "results"
    assert main(["fit", str(table), *QUICK, "--joint", "--lags", "-30", "30", "--out", str(folder)]) == 0
    return folder


def test_the_folder_holds_the_bands_and_their_labels_stay_text(results):
    assert sorted(path.name for path in results.iterdir()) == sorted(
        [*FILES, "bands.csv", "lags.csv", "bands.png"]
    )
    bands = pd.read_csv(results / "bands.csv")
    assert bands["band"].tolist() == ["b", "a", "'" + HOSTILE]
    assert bands["lag"].tolist() == pytest.approx([0, -12, -19], abs=1.5)
    assert pd.read_csv(results / "residuals.csv")["band"].value_counts()["'" + HOSTILE] == 40
    page = (results / "report.html").read_text()
    assert "<script>" not in page
    assert "The lag of band a behind band b is -1" in page


def test_named_bands_in_long_and_wide_tables_equal_the_fitter(table, run, tmp_path):
    rows = pd.read_csv(table)
    series = {
        name: tuple(rows[rows["band"] == name][c] for c in ("time", "flux", "flux_err")) for name in "ab"
    }
    expected = sde.SDEKernelFitter(order=1, selection="bic").fit(series, lags=30)
    rows.pivot(index="time", columns="band")[[(c, b) for b in "ab" for c in ("flux", "flux_err")]].to_csv(
        wide := tmp_path / "wide.csv", header=["a", "a_err", "b", "b_err"]
    )
    for path, names in ((table, ["a", "b"]), (wide, ["a=1,2,3", "b=,b,b_err"])):
        document = json.loads(run("fit", path, *QUICK, "--json", "--lags", 30, "--joint", *names).out)
        assert document["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-3)
        assert [band["band"] for band in document["bands"]] == ["a", "b"]
        assert len(document["inputs"]) == 2
        assert document["lags"][0]["lag"] == pytest.approx(12, abs=1.5)
    assert "amplitude" in run("fit", table, *QUICK, "--joint", "a", "b").out


def test_predict_and_simulate_know_the_bands(results, run):
    fit = sde.load(results / "fit.json")
    every = pd.read_csv(io.StringIO(run("predict", results, "--at", 10, 20).out))
    assert every["mean"][every["band"] == "a"].tolist() == pytest.approx(fit.predict([10, 20], band="a")[0])
    assert len(every) == 6
    drawn = pd.read_csv(io.StringIO(run("simulate", results, "--draws", 2, "--seed", 0).out))
    assert len(drawn) == 320
    assert drawn.groupby("band")["value"].mean()["b"] < 0
    assert json.loads(run("simulate", results, "--band", "a", "--json").out)["band"] == ["a"] * 70
    assert "no band 'q'" in run("predict", results, "--band", "q", code=2).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--lags"], "add --joint"),
        (["--joint", "a", "q"], "none of the bands"),
        (["--joint", "a", "a"], "twice"),
        (["--joint", "a"], "at least two"),
        (["--joint", "--band", "a"], "one band alone"),
        (["--joint", "--band-column", "none"], "only one series"),
        (["--joint", "a=1,3,4", "b"], "LABEL=TIME,VALUE"),
        (["--joint", "--lags", "1", "2", "3"], "lags must be"),
        ([], "--joint"),
    ],
)
def test_wrong_flags_are_explained(table, run, flags, message):
    assert message in run("fit", table, *flags, code=2).err


def test_plots_show_the_bands_aligned_or_as_observed(results):
    fit = sde.load(results / "fit.json")
    rows, band = fit.band == "a", fit.bands.loc["a"]

    def points(ax):
        return next(line for line in ax.lines if len(line.get_xdata()) == 70).get_xydata().T

    assert points(plotting.plot_data(fit, band="a")) == pytest.approx(np.stack([fit.t[rows], fit.y[rows]]))
    t, y = points(plotting.plot_data(fit))
    assert t == pytest.approx(fit.t[rows] - band.lag)
    assert y == pytest.approx(fit.bands["mean"]["b"] + (fit.y[rows] - band["mean"]) / band.amplitude)
    assert plotting.plot_lags(fit).lines[0].get_xdata() == pytest.approx([band.lag_lower, band.lag_upper])
    assert plotting.plot_folded(fit, period=20).get_legend()
    assert fit.plot()._repr_png_()


def test_on_an_axis_of_ages_the_report_says_which_band_came_first(table, run, tmp_path):
    rows = pd.read_csv(table).rename(columns={"time": "age_yrBP"})
    rows.to_csv(path := tmp_path / "cores.csv", index=False)
    said = " ".join(run("fit", path, *QUICK, "--joint", "a", "b", "--lags", 30).out.split())
    # Band b shows at a greater age what band a shows.
    assert "The times are ages, so band b came first." in said
