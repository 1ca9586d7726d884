import numpy as np
import pytest
from scipy import stats

from gpytorch_sde.algebra.polynomials import factors_from_roots
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.results.average import MeanSpectrum
from gpytorch_sde.results.peaks import frequency_grid, peak_table, timescale_table

SAMPLING = Cadence.of(np.arange(0, 2000.0, 2))


def pair(frequency, quality):
    return list(np.roots([1, 2 * np.pi * frequency / quality, (2 * np.pi * frequency) ** 2]))


def ensemble_of(*models, noise=0.0):
    """Equally weighted models of unit variance, each given as (AR roots, MA roots)."""
    parameters = np.ones((len(models), 10))
    for row, (ar, ma) in zip(parameters, models, strict=True):
        row[1 : 1 + len(ar) + len(ma)] = np.append(factors_from_roots(ar), factors_from_roots(ma))
    orders = [[len(ar), len(ma)] for ar, ma in models]
    return Ensemble(orders, parameters, np.full(len(models), noise), np.ones(len(models)))


def test_intervals_and_probability_are_those_of_the_draws(rng):
    frequencies = rng.normal(0.1, 0.001, 700)
    peaked = [(pair(f, 20), []) for f in frequencies]
    (peak,) = peak_table(ensemble_of(*peaked, *[([-0.1], [])] * 300, noise=1.0), SAMPLING).itertuples()
    lower, median, upper = np.quantile(frequencies * np.sqrt(1 - 1 / 1600), [0.05, 0.5, 0.95])
    assert (peak.frequency_lower, peak.frequency, peak.frequency_upper) == pytest.approx(
        (lower, median, upper)
    )
    assert (peak.period_lower, peak.period_upper) == pytest.approx((1 / upper, 1 / lower))
    assert (peak.probability, peak.quality, peak.variance_share) == pytest.approx((0.7, 20, 0.5), rel=1e-3)


def test_aliases_are_rivals_and_companions_are_not():
    common = pair(0.02, 30)
    models = [(common + pair(0.1, 1e4), [])] * 7 + [(common + pair(0.103, 1e4), [])] * 3
    table = peak_table(ensemble_of(*models), SAMPLING)
    np.testing.assert_allclose(table.frequency, [0.02, 0.1, 0.103], rtol=1e-3)
    np.testing.assert_allclose(table.probability, [1, 0.7, 0.3])
    np.testing.assert_allclose(table.rival_of, [np.nan, np.nan, 0.1], rtol=1e-3)


def test_share_of_a_line_is_its_area_in_the_spectrum():
    ensemble = ensemble_of(([-0.05, *pair(0.1, 1e4)], pair(0.1, 30)))
    f = np.linspace(0.0999, 0.1001, 20001)
    area = np.trapezoid(ensemble.psd(f), f) / (2 / np.pi * np.arctan(20))
    assert peak_table(ensemble, SAMPLING).variance_share.item() == pytest.approx(area, rel=0.01)
    bend = timescale_table(ensemble, SAMPLING)
    assert (bend.timescale.item(), bend.variance_share.item()) == pytest.approx((20, 1 - area), rel=0.01)


@pytest.mark.parametrize(
    ("ar", "ma"),
    [
        ([], []),
        ([-0.1, -0.1, -0.1], []),
        (pair(0.05, 0.8), []),
        ([-0.05, *pair(0.1, 10)], pair(0.1, 100)),
        ([-0.05, *pair(0.1, 10)], pair(0.1, 9.5)),
    ],
    ids=["white", "triple root", "damped", "notch", "cancelled"],
)
def test_pairs_that_make_no_peak_are_not_listed(ar, ma):
    table = peak_table(ensemble_of((ar, ma)), SAMPLING)
    assert table.empty
    assert "probability" in table


def test_features_under_the_error_bars_are_not_listed():
    ensemble = ensemble_of(([-0.001, -0.5, *pair(0.2, 5)], []))
    assert (len(peak_table(ensemble, SAMPLING)), len(timescale_table(ensemble, SAMPLING))) == (1, 2)
    assert peak_table(ensemble, SAMPLING, 1.0).empty
    assert timescale_table(ensemble, SAMPLING, 1.0).timescale.item() == pytest.approx(1000, rel=1e-3)


@pytest.mark.parametrize("quality", [3, 1e3, 1e6])
def test_grid_resolves_the_peak(quality):
    ensemble = ensemble_of((pair(0.03, quality), []))
    f = frequency_grid(ensemble, SAMPLING)
    assert (np.diff(f) > 0).all()
    assert f[-1] == SAMPLING.max_frequency
    assert np.trapezoid(ensemble.psd(f), f) == pytest.approx(1, abs=0.01)


def test_mean_spectrum_spreads_a_stray_line_and_keeps_a_real_one():
    real, real_zeros = [-0.05, *pair(0.1, 1e4)], pair(0.1, 30)
    strayed = (real + pair(0.01, 1e4), real_zeros + pair(0.01, 100))
    ensemble = ensemble_of(*[(real, real_zeros)] * 199, strayed)
    mean = MeanSpectrum.of(ensemble, SAMPLING)
    continuum = ensemble_of((real, real_zeros)).psd(0.01)
    assert ensemble.psd(0.01) > 20 * continuum
    assert continuum < mean(0.01) < 1.2 * continuum
    far = [0.0, 0.05, 0.1, 0.2]
    np.testing.assert_allclose(mean(far), ensemble.psd(far), rtol=1e-3)
    near_line = 0.1 + 5e-6 * np.sinh(np.linspace(-9, 9, 5000))
    f = np.unique(np.concatenate([np.geomspace(1e-7, 1e5, 20000), near_line]))
    assert np.trapezoid(mean(f), f) == pytest.approx(1, abs=1e-4)


def test_mean_spectrum_of_a_strict_line_follows_the_doubt_about_its_frequency():
    doubt = 0.1 / SAMPLING.duration
    places = stats.norm(0.1, doubt).ppf((np.arange(300) + 0.5) / 300)
    ensemble = ensemble_of(*[(pair(place, 1e9), []) for place in places])
    f = 0.1 + doubt * np.linspace(-2, 2, 41)
    np.testing.assert_allclose(
        MeanSpectrum.of(ensemble, SAMPLING)(f), stats.norm(0.1, doubt).pdf(f), rtol=0.2
    )


def test_the_grid_of_frequencies_reaches_a_peak_above_the_samplings_limit():
    place = 3 * SAMPLING.max_frequency
    f = frequency_grid(ensemble_of((pair(place, 50), [])), SAMPLING)
    assert np.sum(np.abs(f / place - 1) < 0.01) > 5
