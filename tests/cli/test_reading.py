"""The reader's flags reach a fit, from one file and from a catalogue."""

import json

import numpy as np
import pandas as pd
import pytest

import gpytorch_sde as sde

QUICK = ["--order", "1", "--selection", "bic"]


@pytest.fixture
def star(rng, tmp_path):
    """A file with errors in mJy, a limit and flags, and the fit of its logarithms."""
    pytest.importorskip("astropy")
    t, flux = np.arange(60.0), np.exp(np.cumsum(0.2 * rng.normal(size=60)))
    flags = np.resize([0, 0, 0, 4, 1], 60)
    rows = pd.DataFrame(
        {"id": "a", "t": t, "flux (Jy)": flux.astype(object), "err (mJy)": 50.0, "flags": flags}
    )
    rows.loc[0, "flux (Jy)"] = "<0.5"
    rows.to_csv(tmp_path / "star.csv", index=False)
    good = (flags != 1) & (t > 0)
    fit = sde.SDEKernelFitter(order=1, selection="bic").fit(t[good], np.log(flux[good]), 0.05 / flux[good])
    return tmp_path / "star.csv", "--log", "--drop-limits", "--quality", "flags:3", *QUICK, fit.log_likelihood


def test_logarithms_limits_masks_and_units_in_a_fit(run, star):
    *arguments, expected = star
    document = json.loads(run("fit", *arguments, "--json").out)
    assert document["log_likelihood"] == pytest.approx(expected)
    assert list(document["input"]["dropped"].values()) == [1, 12]


def test_the_same_in_a_catalogue(run, star, tmp_path):
    pytest.importorskip("pyarrow")
    *arguments, expected = star
    run("batch", *arguments, "--workers", 1, "--out", tmp_path / "fits")
    assert pd.read_parquet(tmp_path / "fits")["log_likelihood"].tolist() == pytest.approx([expected])
