"""The folder version-1 was written by the first release from version-1.csv. Never write it again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

import gpytorch_sde as sde
from gpytorch_sde.results.text import SUMMARY_COLUMNS
from tests.support.catalogues import light_curves, long_table, quick_fitter, results

KEPT = Path(__file__).parent / "version-1"
SOURCE = KEPT.with_suffix(".csv")


def test_new_results_add_the_verdict_to_the_schema_and_the_values_of_version_1(tmp_path):
    sde.fit_catalogue(SOURCE, tmp_path, quick_fitter(), workers=1)
    old, new = (pyarrow.parquet.read_schema(next(folder.glob("part-*"))) for folder in (KEPT, tmp_path))
    assert list(new)[: len(old)] == list(old)
    assert new.names[len(old) :] == ["passed", "verdict", "n_outliers", "error_scale", "timescale_bounded"]
    assert [schema.metadata[b"gpytorch_sde.catalogue"] for schema in (old, new)] == [b"1", b"3"]
    old, new = (json.loads((folder / "_catalogue.json").read_text()) for folder in (KEPT, tmp_path))
    assert new.keys() == old.keys()
    old, new = results(KEPT), results(tmp_path)
    assert list(old.index) == ["007", "1234567890123456789", "7", "short"]
    assert old["reason"].notna().tolist() == new["reason"].notna().tolist() == [False, False, False, True]
    numbers = ["n", "log_likelihood", "mean", "variance", "timescale"]
    pd.testing.assert_frame_equal(new[numbers], old[numbers], rtol=1e-2)
    assert {name: str(new[name].dtype) for name in SUMMARY_COLUMNS} == SUMMARY_COLUMNS


def test_version_1_is_recognised_as_complete(tmp_path):
    out = shutil.copytree(KEPT, tmp_path / "out")
    done = sde.fit_catalogue(SOURCE, out, quick_fitter(), workers=1)
    assert (done.series, done.failed, done.resumed) == (4, 1, 4)


@pytest.mark.filterwarnings("ignore:.*was begun by")
def test_version_1_is_finished_in_version_1(tmp_path):
    out = shutil.copytree(KEPT, tmp_path / "out")
    next(out.glob("part-*")).unlink()
    assert sde.fit_catalogue(SOURCE, out, quick_fitter(), workers=1).series == 4
    assert list(results(out)) == list(results(KEPT))
    assert json.loads((out / "_catalogue.json").read_text())["version"] == 1


def test_a_row_holds_its_model(tmp_path):
    curves = light_curves("a")
    long_table(curves).to_csv(tmp_path / "a.csv", index=False)
    sde.fit_catalogue(tmp_path / "a.csv", tmp_path / "out", quick_fitter(order=(2, 1)), workers=1)
    row, (t, y, yerr) = results(tmp_path / "out").loc["a"], curves["a"]
    kernel = sde.CARMAKernel.from_parameters(row["p"], row["q"], row["parameters"])
    value = sde.log_likelihood(kernel, t, y - row["mean"], np.square(yerr) + row["noise_variance"])
    assert value.item() == pytest.approx(row["log_likelihood"], abs=1e-6)


def test_a_prior_of_the_first_release_is_recognised_although_its_defaults_have_changed(tmp_path):
    out = shutil.copytree(KEPT, tmp_path / "out")
    record = json.loads((out / "_catalogue.json").read_text())
    record["fit"]["prior"] = {"poles": 0.6, "pairs": 1.0, "zeros": 0.4, "coherent": 0.15, "noise": 0.9}
    (out / "_catalogue.json").write_text(json.dumps(record))
    for prior in sde.Prior(noise=0.9), sde.Prior(poles=0.6, noise=0.9):
        assert sde.fit_catalogue(SOURCE, out, quick_fitter(prior=prior), workers=1).resumed == 4
    for prior in sde.Prior(), sde.Prior(poles=2, noise=0.9), None:
        with pytest.raises(sde.InputError, match="prior was"):
            sde.fit_catalogue(SOURCE, out, quick_fitter(prior=prior), workers=1)
