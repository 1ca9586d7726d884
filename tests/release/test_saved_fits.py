"""Fits that a release saved load with the numbers that it gave."""

import json
from functools import reduce
from operator import getitem

import pytest

import gpytorch_sde as sde
from tests.release import readings
from tests.release.kept import RELEASES, assert_kept, each, expected, fit_file, loaded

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
# One in each later extension, and in a cross-spectrum.
LATER_NUMBERS = {
    "groups-covariates": [("groups", "excess", 1), ("covariates", "columns", 0, 0), ("effects", 0)],
    "bands-exposures": [("exposure", 0)],
    "periods-flaws": [("flaws", "deviations", 0), ("options", "periods", 0)],
    "ages": [("ages", "times", 0, 0)],
    "cross": [("draws", "delay", 0), ("series", 1, "y", 0), ("lag_range", 0)],
}
EXTENSIONS = {"bands", "groups", "covariates", "effects", "exposure", "flaws", "ages", "high_orders"}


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


@each("extended_fits")
def test_a_fit_with_extensions_gives_its_numbers_when_saved_again(release, name, tmp_path):
    fit, then = loaded(release, name, tmp_path), expected(release)["extended_fits"][name]
    assert_kept(readings.of_extended_fit(fit), then)
    fit.save(tmp_path / "again.json")
    assert_kept(readings.of_extended_fit(sde.load(tmp_path / "again.json")), then)


@each("cross_spectra")
def test_a_saved_cross_spectrum_gives_its_numbers_when_saved_again(release, name, tmp_path):
    cross = loaded(release, name, tmp_path)
    cross.save(tmp_path / "again.json")
    for opened in cross, sde.load(tmp_path / "again.json"):
        assert_kept(readings.of_cross_spectrum(opened), expected(release)["cross_spectra"][name])


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda release: release.name)
def test_every_extension_is_kept_and_has_a_checksum(release, tmp_path):
    """A change to the fitter could leave the writer's series without an outlier or a high order."""
    texts = [fit_file(release, name, tmp_path).read_text() for name in expected(release)["extended_fits"]]
    assert {key for text in texts for key in json.loads(text)["extensions"]} >= EXTENSIONS
    flawed = expected(release)["extended_fits"]["periods-flaws"]
    assert flawed["error_scale"] != 1
    assert max(flawed["outlier_probability"]) > 0.5
    for name, numbers in LATER_NUMBERS.items():
        path = fit_file(release, name, tmp_path)
        text = path.read_text()
        for *keys, last in numbers:
            document = json.loads(text)
            reduce(getitem, keys, document)[last] += 1e-6
            path.write_text(json.dumps(document))
            with pytest.raises(sde.InputError, match="checksum"):
                sde.load(path)
