"""Folders of results that a release wrote are recognised, and finished where parts are missing."""

import shutil
import warnings

import pandas as pd
import pytest

import gpytorch_sde as sde
from tests.release import readings, recipes
from tests.release.kept import assert_kept, each_release, expected

# A new fit need only reach the same maximum, and may word its messages anew.
REFITTED = ("id", "band", "n", "n_dropped", "p", "q", "log_likelihood", "aicc", "bic")


def copied(release, folder, tmp_path):
    source = shutil.copy(release / "catalogue" / "survey.csv", tmp_path / "moved.csv")
    return source, shutil.copytree(release / "catalogue" / folder, tmp_path / "out")


def parts(out):
    return {path.name: path.read_bytes() for path in sorted(out.glob("part-*.parquet"))}


@each_release()
def test_a_complete_catalogue_is_left_as_it_is(release, tmp_path):
    source, out = copied(release, "complete", tmp_path)
    before, then = parts(out), expected(release)["catalogue"]
    run = sde.fit_catalogue(source, out, recipes.catalogue_fitter(), workers=1)
    assert (run.series, run.failed, run.resumed) == (then["series"], then["failed"], then["series"])
    assert parts(out) == before
    assert_kept(readings.plain(pd.read_parquet(out)), then["rows"])


@each_release()
@pytest.mark.parametrize("folder", ["interrupted", "complete"])
def test_missing_parts_are_added(release, folder, tmp_path):
    source, out = copied(release, folder, tmp_path)
    if folder == "complete":
        (out / list(parts(out))[1]).unlink()
    before, done, then = parts(out), len(pd.read_parquet(out)), expected(release)["catalogue"]
    assert 0 < done < then["series"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{release.name}", sde.FitWarning)
        run = sde.fit_catalogue(source, out, recipes.catalogue_fitter(), workers=1)
    assert (run.series, run.failed, run.resumed) == (then["series"], then["failed"], done)
    assert before.items() < parts(out).items()
    rows = readings.plain(pd.read_parquet(out))
    assert rows.keys() >= then["rows"].keys()
    assert_kept(rows, {name: then["rows"][name] for name in REFITTED}, tolerance=1e-3)


@each_release()
def test_other_options_and_other_input_are_refused(release, tmp_path):
    source, out = copied(release, "complete", tmp_path)
    with pytest.raises(sde.InputError, match="selection"):
        sde.fit_catalogue(source, out, sde.SDEKernelFitter(max_order=2, selection="aicc"), workers=1)
    source.write_bytes(source.read_bytes().replace(b",0.1\n", b",0.2\n", 1))
    with pytest.raises(sde.InputError, match="input"):
        sde.fit_catalogue(source, out, recipes.catalogue_fitter(), workers=1)
