"""What a release pickled, or gave as a ``state_dict``, loads and gives the numbers that it gave."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_sde as sde
from tests.release import readings, recipes
from tests.release.kept import assert_kept, each, each_release, expected, loaded, unpacked, unpickled


@each("modules")
def test_a_pickled_module_gives_its_numbers(release, name):
    assert_kept(readings.of_module(unpickled(release, name)), expected(release)["modules"][name])


@each("modules")
def test_a_state_dict_loads_strictly_into_a_new_module(release, name, tmp_path):
    module = recipes.fresh_module(name, lambda fit: loaded(release, fit, tmp_path))
    state = torch.load(io.BytesIO(unpacked(release / "states" / f"{name}.pt.gz")), weights_only=True)
    module.load_state_dict(state, strict=True)
    assert_kept(readings.of_module(module), expected(release)["modules"][name])


@each("pickled_fits")
def test_a_pickled_fit_gives_its_numbers_and_can_be_saved(release, name, tmp_path):
    fit, then = unpickled(release, name), expected(release)["pickled_fits"][name]
    assert isinstance(fit, sde.SDEFit)
    assert_kept(readings.of_fit(fit), then)
    fit.save(tmp_path / "fit.json")
    assert_kept(readings.of_fit(sde.load(tmp_path / "fit.json")), then)


@each("pickled_extended_fits")
def test_a_pickled_fit_with_extensions_gives_its_numbers(release, name):
    assert_kept(readings.of_extended_fit(unpickled(release, name)), expected(release)["extended_fits"][name])


@each("cross_spectra")
def test_a_pickled_cross_spectrum_gives_its_numbers(release, name):
    cross = unpickled(release, name)
    assert_kept(readings.of_cross_spectrum(cross), expected(release)["cross_spectra"][name])


@each("other_results")
def test_another_pickled_result_gives_its_numbers(release, name):
    writer = expected(release)["pandas"]
    if name == "diagnostics" and int(pd.__version__.split(".")[0]) < int(writer.split(".")[0]):
        pytest.skip(f"it holds a DataFrame of pandas {writer}, which pandas {pd.__version__} cannot unpickle")
    assert_kept(readings.RESULTS[name](unpickled(release, name)), expected(release)["other_results"][name])


@each("undrawn_fits")
def test_a_fit_that_was_pickled_without_its_draws_makes_them(release, name):
    fit = unpickled(release, name)
    assert_kept(readings.of_chosen_model(fit), expected(release)["undrawn_fits"][name])
    lower, upper = fit.psd_interval(readings.FREQUENCIES, level=0.99)
    assert np.all((lower < fit.psd(readings.FREQUENCIES)) & (fit.psd(readings.FREQUENCIES) < upper))


@each_release()
@pytest.mark.filterwarnings("ignore::gpytorch_sde.FitWarning")
def test_a_pickled_fitter_fits_as_a_new_one_does(release):
    fitter, new = unpickled(release, "fitter"), recipes.fitter_with_prior()
    assert_kept(readings.of_options(fitter), expected(release)["fitter"])
    assert fitter == new
    series = sde.read_series(release / "series.csv")
    assert_kept(readings.of_draws(fitter.fit(series)), readings.of_draws(new.fit(series)))


@each_release()
def test_pickled_fits_of_many_series_keep_their_failure(release):
    assert_kept(readings.of_many(unpickled(release, "many")), expected(release)["many"])
