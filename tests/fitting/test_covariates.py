"""Covariates, groups and known periods."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

import gpytorch_sde as sde
from examples.records import RECORDS
from tests.support.fits import covariance
from tests.support.instruments import (
    NAMES,
    NOISES,
    PERIOD,
    arguments,
    campaign,
    centre_of,
    design,
    labels,
    least_squares,
    noisy_covariance,
)

TABLE, NEW = campaign(), campaign(1, 15)
MEAN = {"mean": "linear", "periods": [PERIOD]}
QUICK = sde.SDEKernelFitter(order=1, selection="bic", **MEAN)


@pytest.fixture(scope="module", params=["bic", "evidence"])
def fit(request):
    return sde.SDEKernelFitter(max_order=2, selection=request.param, **MEAN).fit(**arguments(TABLE))


def test_coefficients_and_likelihood_are_those_of_dense_least_squares(fit):
    matrix, columns = noisy_covariance(fit, TABLE), design(TABLE, centre_of(TABLE))
    expected, doubt = least_squares(matrix, columns, TABLE.y)
    assert fit.coefficients.index.tolist() == NAMES
    np.testing.assert_allclose(fit.coefficients.estimate, expected, rtol=1e-7)
    assert fit.log_likelihood == pytest.approx(
        multivariate_normal.logpdf(TABLE.y, columns @ expected, matrix)
    )
    # Doubt about the process can only widen the intervals, and moves them little here.
    widths = (fit.coefficients.upper - fit.coefficients.lower) / (2 * 1.645 * np.sqrt(np.diag(doubt)))
    assert widths.between(0.95, 3).all()
    assert widths["heat"] < 1.3


def test_each_group_has_its_level_and_its_noise(fit):
    assert fit.groups.n.to_dict() == TABLE.site.value_counts().to_dict()
    assert fit.groups["mean"]["b"] - fit.groups["mean"]["a"] == pytest.approx(3, abs=0.4)
    assert fit.groups.noise_variance_lower["b"] < NOISES["b"] ** 2 < fit.groups.noise_variance_upper["b"]
    assert fit.groups.noise_variance_upper["a"] < fit.groups.noise_variance_lower["b"]
    assert fit.orders.parameters[1] == len(NAMES) + 2 + 3


def test_predictions_equal_dense_ones_and_those_of_the_gp(fit):
    centre, estimate = centre_of(TABLE), fit.coefficients.estimate.to_numpy()
    cross = covariance(fit, NEW.t.to_numpy(), TABLE.t.to_numpy())
    gains = np.linalg.solve(noisy_covariance(fit, TABLE), cross.T).T
    level = design(NEW, centre) @ estimate
    expected = level + gains @ (TABLE.y - design(TABLE, centre) @ estimate)
    mean, deviation = fit.predict(NEW.t, **labels(NEW))
    np.testing.assert_allclose(fit.mean(NEW.t, **labels(NEW)), level, rtol=1e-9)
    np.testing.assert_allclose(mean, expected, rtol=1e-8)
    np.testing.assert_allclose(deviation**2, fit.variance - (gains * cross).sum(axis=1), rtol=1e-6)
    x = np.column_stack([NEW.t, NEW.site.map({"a": 0, "b": 1, "c": 2}), NEW.heat, NEW.wind])
    np.testing.assert_allclose(fit.to_gp()[0](torch.tensor(x)).mean.detach(), expected, rtol=1e-8)


def test_a_simulation_has_the_mean_and_the_noise_of_its_group(fit):
    rows = {"covariates": {"heat": 21.0, "wind": 0.0}, "group": "b"}
    draws = fit.simulate(np.full(4000, 1010.0), seed=0, **rows)
    assert draws.var() == pytest.approx(fit.groups.noise_variance["b"], rel=0.1)
    far = 1010 + 1e3 * PERIOD * np.arange(2000)
    assert (fit.simulate(far, seed=0, **rows) - fit.mean(far, **rows)).mean() == pytest.approx(0, abs=0.15)


def test_it_survives_saving_and_pickling(fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    for twin in (sde.load(path), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert repr(twin) == repr(fit)
        assert twin.coefficients.equals(fit.coefficients)
        assert twin.groups.equals(fit.groups)
        assert np.array_equal(*(each.predict_interval(NEW.t, **labels(NEW)) for each in (twin, fit)))
    document = json.loads(path.read_text())
    assert document["extensions"] == ["groups", "covariates", "effects"]
    for key, part in (("effects", None), ("covariates", "columns"), ("groups", "excess")):
        changed = copy.deepcopy(document)
        numbers = changed[key][part] if part else changed[key]
        (numbers[0] if key == "covariates" else numbers)[0] += 0.5
        path.write_text(json.dumps(changed))
        with pytest.raises(sde.InputError, match="content has changed"):
            sde.load(path)


def test_units_forms_and_row_order_leave_no_trace():
    plain, other = QUICK.fit(**arguments(TABLE)), TABLE.sort_values("y")
    array = other[["heat", "wind"]].to_numpy() * [1e6, 1]
    twin = QUICK.fit(other.t, other.y, other.yerr, covariates=array, group=other.site.map(ord))
    assert twin.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert 1e6 * twin.coefficients.estimate["x0"] == pytest.approx(
        plain.coefficients.estimate["heat"], rel=1e-4
    )


def test_rows_that_lack_a_covariate_or_a_label_are_dropped_and_counted():
    holed = TABLE.copy()
    holed.loc[[3, 8], "heat"], holed.loc[5, "site"] = np.nan, None
    fit, clean = QUICK.fit(**arguments(holed)), QUICK.fit(**arguments(holed.dropna()))
    assert (fit.n_dropped, np.flatnonzero(~fit.used).tolist()) == (3, [3, 5, 8])
    assert fit.log_likelihood == clean.log_likelihood


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"covariates": {"flat": np.full(120, 3.0)}}, "'flat' is constant"),
        ({"covariates": {"c": TABLE.heat, "f": 32 + 1.8 * TABLE.heat}}, "'f' is collinear with 'mean', 'c'"),
        ({"covariates": {"clock": TABLE.t}}, "'clock' is collinear with 'mean', 'slope'"),
        ({"covariates": {"is_b": TABLE.site == "b"}}, r"'is_b' is collinear with 'offset\[b\]'"),
        ({"covariates": {"slope": TABLE.heat}}, "Rename the covariate 'slope'"),
        ({"covariates": {"short": np.arange(5.0)}}, "'short' needs 120 numbers"),
        ({"covariates": {"gone": np.full(120, np.nan)}}, "'gone' is missing in 120 rows"),
        ({"covariates": {"site": TABLE.site}}, "Covariate 'site'"),
        ({"covariates": np.zeros((120, 33))}, "33 covariates; the limit is 32"),
        ({"group": np.arange(120) // 3}, "40 groups; the limit is 32"),
        ({"group": ["a", "b"]}, "one label for each of the 120 rows"),
        ({"yerr": np.full(120, np.nan)}, "yerr is missing in 120 rows"),
    ],
)
def test_what_cannot_be_fitted_is_named(change, cause):
    with pytest.raises(sde.InputError, match=cause):
        QUICK.fit(**arguments(TABLE) | change)


@pytest.mark.parametrize(
    ("periods", "cause"),
    [([1.0], "leave out the period 1"), ([7, 7.0], "twice"), ([-1], "positive"), (range(3, 40), "limit")],
)
def test_periods_that_cannot_be_fitted_are_named(periods, cause):
    with pytest.raises(sde.InputError, match=cause):
        sde.SDEKernelFitter(periods=periods).fit(np.arange(120.0), TABLE.y)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ({}, r"has the covariates \['heat', 'wind'\]"),
        ({"covariates": {"heat": 1.0}}, r"lack the covariates \['wind'\]"),
        ({"covariates": {"heat": np.nan, "wind": 0.0}}, "'heat' is missing"),
        ({"covariates": np.zeros((3, 2))}, "do not match"),
        ({"covariates": [1.0, 2.0], "group": "d"}, "no group 'd'"),
    ],
)
def test_new_rows_must_bring_what_the_fit_had(fit, rows, cause):
    for method in (fit.predict, fit.predict_interval, fit.mean, fit.simulate):
        with pytest.raises(sde.InputError, match=cause):
            method([1001.0, 1002.0], **rows)


def test_fit_many_takes_the_arguments_of_fit():
    bands = {name: (rows.t, rows.y - 1.5 * rows.heat, rows.yerr) for name, rows in TABLE.groupby("site")}
    broken = arguments(TABLE) | {"covariates": {"flat": np.ones(120)}}
    fits = QUICK.fit_many({"sites": arguments(TABLE), "bands": bands, "broken": broken})
    assert fits["sites"].coefficients.equals(QUICK.fit(**arguments(TABLE)).coefficients)
    assert fits["bands"].bands.equals(QUICK.fit(bands).bands)
    assert "'flat' is constant" in fits.summary().reason["broken"]


def test_a_stream_carries_known_periods_on_and_refuses_the_rest(fit, tmp_path):
    cyclic = QUICK.fit(TABLE.t, TABLE.y - 1.5 * TABLE.heat, TABLE.yerr)
    sde.StreamingFilter.from_fit(cyclic).save(tmp_path / "stream.json")
    later = 1150 + np.arange(30.0)
    forecast = sde.StreamingFilter.load(tmp_path / "stream.json").forecast(later)
    np.testing.assert_allclose(forecast, cyclic.predict(later), rtol=1e-8)
    with pytest.raises(sde.InputError, match="covariates"):
        sde.StreamingFilter.from_fit(fit)


def test_three_spectrographs_show_both_planets(reference_folder):
    table = pd.read_csv(reference_folder / "data" / "hd164922_rv.txt", sep=r"\s+")
    fit = sde.SDEKernelFitter().fit(table.time, table.mnvel, table.errvel, group=table.tel)
    sure = fit.peaks[fit.peaks.probability > 0.75]
    # Fulton et al. (2016).
    for period, doubt in ((1201.1, 15), (75.765, 0.1)):
        assert (sure.period - period).abs().min() < doubt
    assert fit.groups.index.tolist() == ["a", "j", "k"]


def test_the_seasons_of_mauna_loa_are_known_periods(reference_folder):
    t, y = RECORDS["Mauna Loa"].read(reference_folder / "data")
    fitter = sde.SDEKernelFitter(order=1, selection="bic", mean="linear", periods=[365.25, 182.625])
    estimate = fitter.fit(t, y).coefficients.estimate
    assert np.hypot(estimate["cos(365.25)"], estimate["sin(365.25)"]) == pytest.approx(2.8, abs=0.1)
