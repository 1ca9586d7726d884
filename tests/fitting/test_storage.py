import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_sde import InputError, Prior, SDEKernelFitter, load
from tests.support.fits import dense_log_likelihood, series

VERSION_1 = Path(__file__).with_name("fit-version-1.json")
F = [0.05, 0.14, 1.0]


@pytest.mark.parametrize(
    "options",
    [{"prior": Prior(noise=0.3)}, {"selection": "bic", "mean": "linear", "detrend": 30}, {"order": 0}],
)
def test_everything_comes_back(tmp_path, options):
    t, y = series(n=80)
    y[3] = np.nan
    dates = pd.Timestamp("2021-03-14") + pd.to_timedelta(t, "D")
    fit = SDEKernelFitter(max_order=2, **options).fit(pd.Series(y, dates, name="δ18O"), yerr=0.05)
    fit.save(tmp_path / "fit.json")
    twin = load(tmp_path / "fit.json")
    assert repr(twin) == repr(fit)
    assert (twin.data.value_name, twin.data.origin) == ("δ18O", "2021-03-14")
    assert np.array_equal(twin.predict(dates[:9]), fit.predict(dates[:9]))
    assert np.array_equal(twin.psd(F), fit.psd(F))
    assert np.array_equal(twin.psd_interval(F), fit.psd_interval(F))
    assert np.array_equal(twin.residuals(), fit.residuals(), equal_nan=True)
    assert twin.orders.equals(fit.orders)
    assert twin.peaks.equals(fit.peaks)
    twin.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "fit.json").read_bytes()


def test_a_file_of_version_1_still_loads():
    fit = load(VERSION_1)
    assert (fit.order, fit.n, fit.n_dropped) == ((2, 0), 39, 1)
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(fit), rel=1e-9)
    assert fit.peaks["period"][0] == pytest.approx(7, rel=0.1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: "[1, 2]", "not a saved fit"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer"),
        (lambda text: text.replace('"extensions": []', '"extensions": ["unheard of"]'), "newer"),
        (lambda text: text.replace('"trend"', '"tend"'), "lacks 'trend'"),
        (lambda text: text.replace('"orders": [[2, 0]', '"orders": [[20, 0]'), "order is impossible"),
    ],
)
def test_a_bad_file_is_named(tmp_path, change, cause):
    (tmp_path / "bad.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(InputError, match=cause):
        load(tmp_path / "bad.json")


@given(st.data(), st.sampled_from([None, -1, 0, 0.5, 10**400, "x", [], [[1]], {}, True]))
def test_any_damage_is_refused_or_harmless(tmp_path_factory, data, junk):
    document = node = json.loads(VERSION_1.read_text())
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (node[key] and isinstance(node[key], dict | list) and data.draw(st.integers(0, 3))):
            break
        node = node[key]
    node[key] = junk
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(json.dumps(document))
    try:
        fit = load(path)
    except InputError:
        return
    assert np.isfinite(fit.psd(F)).all()
    assert "SDEFit" in repr(fit)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        load(VERSION_1).save(tmp_path / "fit.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit.json", "old")]


def test_a_changed_number_is_noticed_and_a_new_layout_is_not(tmp_path):
    path, fit = tmp_path / "fit.json", load(VERSION_1)
    fit.save(path)
    document = json.loads(path.read_text()) | {"remark": "kept for the paper"}
    path.write_text(json.dumps(document, indent=1, sort_keys=True))
    assert load(path).log_likelihood == fit.log_likelihood
    document["model"]["parameters"][0] *= 2
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged: its content has changed"):
        load(path)
    del document["checksum"]
    path.write_text(json.dumps(document))
    assert load(path).variance == 2 * fit.variance
    document["options"]["of_a_later_release"] = True
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="newer"):
        load(path)
