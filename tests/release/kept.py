"""Access to the folders that releases wrote, and the comparison with their numbers."""

import gzip
import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import gpytorch_sde as sde
from tests.release.recipes import CATALOGUES

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json"))
TOLERANCE = 1e-9
# SciPy approximates this p-value, and not alike in all its versions.
LOOSER = {"normality_p": 1e-4}
# Periodograms are good to six digits; and 0.2.0 parted roots by 1e-4 of their damping to split the variance.
LOOSER |= {"whiteness_p": 1e-6} | {f"variance_share{end}": 1e-3 for end in ("", "_lower", "_upper")}
# Where times cluster, 0.2.0 took the noise for too high, and left out the bends of a few draws.
LOOSER |= {"timescales": 0.01}
# The ascent of a variational model's sites stops near their optimum, not at it.
LOOSER |= {"settled": 1e-4}


@cache
def expected(release):
    return json.loads((release / "expected.json").read_text())


def each_release():
    return pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def each(section):
    """Run a test for every ``release``, and every ``name`` in that section of its expected.json."""
    return _for_cases(
        [(release, name) for release in RELEASES for name in expected(release).get(section, ())]
    )


def each_catalogue():
    cases = [(release, name) for release in RELEASES for name in CATALOGUES if name in expected(release)]
    return _for_cases(cases)


def _for_cases(cases):
    return pytest.mark.parametrize(("release", "name"), cases, ids=[f"{r.name}-{name}" for r, name in cases])


def unpacked(path):
    return gzip.decompress(path.read_bytes())


def unpickled(release, name):
    return pickle.loads(unpacked(release / "pickles" / f"{name}.pickle.gz"))


def fit_file(release, name, folder):
    """Return the path of a copy of a saved fit or cross-spectrum, exactly as its ``save`` wrote it."""
    path = folder / f"{name}.json"
    path.write_bytes(unpacked(release / "fits" / f"{name}.json.gz"))
    return path


def loaded(release, name, folder):
    return sde.load(fit_file(release, name, folder))


def assert_kept(now, then, where="", tolerance=TOLERANCE):
    """Assert that all of ``then`` is in ``now``, which may have further keys at any depth."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{where}/{key} is gone"
            assert_kept(now[key], value, f"{where}/{key}", max(tolerance, LOOSER.get(key, 0)))
    elif isinstance(then, list):
        assert len(now) == len(then), f"{where} had {len(then)} entries and has {len(now)}"
        if then and all(isinstance(entry, float) for entry in then):
            # An entry near zero carries the rounding of its larger neighbours.
            floor = 0.01 * tolerance * np.abs(then)[np.isfinite(then)].max(initial=0)
            np.testing.assert_allclose(now, then, rtol=tolerance, atol=floor, err_msg=where)
        else:
            for place, (new, old) in enumerate(zip(now, then, strict=True)):
                assert_kept(new, old, f"{where}/{place}", tolerance)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=0), f"{where} was {then} and is {now}"
    else:
        assert now == then, f"{where} was {then!r} and is {now!r}"
