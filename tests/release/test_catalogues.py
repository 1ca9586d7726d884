"""Folders of results that a release wrote are recognised, and finished where parts are missing."""

import json
import shutil
import warnings

import pandas as pd
import pytest

import gpytorch_sde as sde
from tests.release import readings, recipes
from tests.release.kept import RELEASES, assert_kept, each_catalogue, expected

# A new fit need only reach the same maximum, and may word its messages anew.
REFITTED = ("id", "band", "n", "n_dropped", "p", "q", "log_likelihood", "aicc", "bic")


def copied(release, name, folder, tmp_path):
    source = shutil.copy(release / name / "survey.csv", tmp_path / "moved.csv")
    return source, shutil.copytree(release / name / folder, tmp_path / "out")


def parts(out):
    return {path.name: path.read_bytes() for path in sorted(out.glob("part-*.parquet"))}


@each_catalogue()
def test_a_complete_catalogue_is_left_as_it_is(release, name, tmp_path):
    source, out = copied(release, name, "complete", tmp_path)
    before, then = parts(out), expected(release)[name]
    run = recipes.run_catalogue(name, source, out)
    assert (run.series, run.failed, run.resumed) == (then["series"], then["failed"], then["series"])
    assert parts(out) == before
    assert_kept(readings.plain(pd.read_parquet(out)), then["rows"])


@each_catalogue()
@pytest.mark.parametrize("folder", ["interrupted", "complete"])
def test_missing_parts_are_added(release, name, folder, tmp_path):
    source, out = copied(release, name, folder, tmp_path)
    if folder == "complete":
        (out / list(parts(out))[1]).unlink()
    before, done, then = parts(out), len(pd.read_parquet(out)), expected(release)[name]
    assert 0 < done < then["series"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{release.name}", sde.FitWarning)
        run = recipes.run_catalogue(name, source, out)
    assert (run.series, run.failed, run.resumed) == (then["series"], then["failed"], done)
    assert before.items() < parts(out).items()
    rows = readings.plain(pd.read_parquet(out))
    assert rows.keys() >= then["rows"].keys()
    assert_kept(rows, {key: then["rows"][key] for key in REFITTED}, tolerance=1e-3)


@each_catalogue()
def test_other_options_and_other_input_are_refused(release, name, tmp_path):
    source, out = copied(release, name, "complete", tmp_path)
    with pytest.raises(sde.InputError, match="selection"):
        recipes.run_catalogue(name, source, out, sde.SDEKernelFitter(max_order=2, selection="aicc"))
    source.write_bytes(source.read_bytes().replace(b",0.1\n", b",0.2\n", 1))
    with pytest.raises(sde.InputError, match="input"):
        recipes.run_catalogue(name, source, out)


def test_each_schema_that_a_release_began_runs_in_is_kept():
    records = [path for release in RELEASES for path in release.glob("*/complete/_catalogue.json")]
    assert {json.loads(path.read_text())["version"] for path in records} >= {1, 3, 4}
