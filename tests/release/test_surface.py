"""Code and commands that were written for a release still run. Additions are free."""

import inspect
import json
import shutil

import pytest

import gpytorch_sde as sde
from tests.release import recipes, surface
from tests.release.kept import RELEASES, each_release, loaded, unpickled

# The signature of the reader shows these only as **options.
READER_OPTIONS = (
    *("band", "band_column", "quality", "missing", "time_unit", "date_order", "date_format", "timezone"),
    *("separator", "decimal", "encoding", "skip_rows", "sheet"),
)


def promised(release, section):
    return json.loads((release / "surface.json").read_text())[section]


def faults(value, then):
    found = surface.breaks(then["call"], surface.parameters(value)) if "call" in then else []
    found += [f"is no {base}" for base in then.get("bases", ()) if base not in surface.bases(value)]
    for name, old in then.get("members", {}).items():
        if not hasattr(value, name):
            found.append(f"{name} is gone")
        elif old == "settable":
            found += [] if surface.member(value, name) == old else [f"{name} cannot be set"]
        elif old == "attribute":
            found += [f"{name} is now a method"] if inspect.isroutine(getattr(value, name)) else []
        elif isinstance(new := surface.member(value, name), list):
            found += [f"{name}: {fault}" for fault in surface.breaks(old, new)]
        else:
            found.append(f"{name} is no method")
    return found


def test_no_release_has_lost_its_folder():
    assert {"0.2.0", "0.3.0"} <= {release.name for release in RELEASES}


@each_release()
def test_public_names_keep_their_members_and_signatures(release):
    names = promised(release, "names")
    assert names.keys() <= set(surface.public_names())
    for result in names.keys() & {f"gpytorch_sde.{name}" for name in surface.RESULTS}:
        del names[result]["members"]  # Checked on instances, which may hold them instead.
    assert [f"{n}: {fault}" for n, then in names.items() for fault in faults(surface.resolve(n), then)] == []


@each_release()
def test_results_keep_their_members_and_signatures(release, tmp_path):
    catalogue = shutil.copytree(release / "catalogue", tmp_path / "catalogue")
    now = surface.results(
        loaded(release, "dates-evidence", tmp_path),
        loaded(release, "lags-evidence", tmp_path),
        unpickled(release, "many"),
        sde.read_series(release / "series.csv"),
        sde.fit_catalogue(
            catalogue / "survey.csv", catalogue / "complete", recipes.catalogue_fitter(), workers=1
        ),
    )
    results = promised(release, "results")
    if "CrossSpectrum" in results:
        cross, spectrogram = loaded(release, "cross", tmp_path), unpickled(release, "spectrogram")
        now |= surface.later_results(now["SDEFit"], cross, spectrogram)
    assert [f"{name}: {fault}" for name, then in results.items() for fault in faults(now[name], then)] == []


@each_release()
def test_the_reader_keeps_its_options(release):
    series = sde.read_series(release / "series.csv", pad_rows=False, **dict.fromkeys(READER_OPTIONS))
    assert len(series) == 50


@each_release()
def test_commands_keep_their_flags(release):
    for command, flags in promised(release, "flags").items():
        assert set(flags) <= set(surface.flags(command)), command


@pytest.mark.parametrize(
    ("new", "found"),
    [
        (lambda t, y=1, z=0, *, seed=0, more=None, **rest: None, []),
        (lambda t=0, y=1, seed=0, more=None: None, []),
        (lambda t, y=1, *, seed=0: None, ["options is gone"]),
        (lambda x=0, y=1, *, seed=0, **options: None, ["t is gone"]),
        (lambda t, z=0, y=1, *, seed=0, **options: None, ["y has moved"]),
        (lambda t, *, y=1, seed=0, **options: None, ["y has moved"]),
        (lambda t, /, y=1, *, seed=0, **options: None, ["t is no keyword"]),
        (lambda t, y=1, *, seed=1, **options: None, ["seed has another default"]),
        (lambda t, y, *, seed=0, **options: None, ["y has another default"]),
        (lambda t, y=1, *, seed=0, more, **options: None, ["more is new and required"]),
    ],
)
def test_additions_to_a_signature_pass_and_changes_do_not(new, found):
    old = surface.parameters(lambda t, y=1, *, seed=0, **options: None)
    assert surface.breaks(old, surface.parameters(new)) == found
