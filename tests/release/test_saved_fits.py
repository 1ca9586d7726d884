"""Fits that a release saved load with the numbers that it gave."""

import json

import pytest

import gpytorch_sde as sde
from tests.release import readings
from tests.release.kept import assert_kept, each, expected, fit_file, loaded

# A number in each part that the checksum covers.
NUMBERS = [
    ("options", "seed"),
    ("model", "noise"),
    ("trend", "level"),
    ("rungs", 0, "noise"),
    ("ensemble", "noise", 0),
    ("data", "y", 0),
    ("bands", "amplitude", 1),
]


@each("fits")
def test_a_saved_fit_gives_its_numbers(release, name, tmp_path):
    assert_kept(readings.of_fit(loaded(release, name, tmp_path)), expected(release)["fits"][name])


@each("fits")
def test_a_fit_that_is_saved_again_gives_the_same_numbers(release, name, tmp_path):
    loaded(release, name, tmp_path).save(tmp_path / "again.json")
    assert_kept(readings.of_fit(sde.load(tmp_path / "again.json")), expected(release)["fits"][name])


@each("fits")
def test_a_changed_digit_is_refused_until_the_checksum_is_deleted(release, name, tmp_path):
    path = fit_file(release, name, tmp_path)
    text = path.read_text()
    for *keys, last in NUMBERS:
        entry = document = json.loads(text)
        if keys[0] == "bands" and not expected(release)["fits"][name]["joint"]:
            continue
        for key in keys:
            entry = entry[key]
        entry[last] += 1 if last == "seed" else 1e-6
        path.write_text(json.dumps(document))
        with pytest.raises(sde.InputError, match="checksum"):
            sde.load(path)
    document = json.loads(text)
    document["options"]["seed"] = 12
    del document["checksum"]
    path.write_text(json.dumps(document))
    assert sde.load(path).options.seed == 12
