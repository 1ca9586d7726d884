import numpy as np
import pytest
from scipy import stats

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.algebra.lines import LinedBatch, as_carma
from gpytorch_sde.algebra.polynomials import factors_from_roots
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.results.average import MeanSpectrum
from gpytorch_sde.results.features import Roots
from gpytorch_sde.results.peaks import find_peaks, frequency_grid
from gpytorch_sde.results.sensitivity import Sensitivity
from gpytorch_sde.results.timescales import timescale_table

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


def peaks_of(ensemble, error_variance=0.0, evidence=None):
    return find_peaks(Roots.of(ensemble, Sensitivity(SAMPLING, error_variance)), evidence)


def bends_of(ensemble, error_variance=0.0):
    return timescale_table(Roots.of(ensemble, Sensitivity(SAMPLING, error_variance)))


def grid_of(ensemble):
    return frequency_grid(peaks_of(ensemble), SAMPLING)


def mean_of(ensemble):
    return MeanSpectrum.of(ensemble, SAMPLING.duration, peaks_of(ensemble))


def cycle(frequency, shares, copies):
    """Copies of one model whose harmonics have these variances."""
    omega = 2 * np.pi * frequency * np.arange(1, len(shares) + 1)
    lines = np.tile(np.column_stack([shares, omega, 1e-6 + 0 * omega]), (copies, 1, 1))
    return as_carma(
        LinedBatch(np.zeros((copies, 2), int), np.zeros((copies, 1)), np.full(copies, 0.1), lines)
    )


def test_intervals_and_probability_are_those_of_the_draws(rng):
    frequencies = rng.normal(0.1, 0.001, 700)
    peaked = [(pair(f, 20), []) for f in frequencies]
    (peak,) = peaks_of(ensemble_of(*peaked, *[([-0.1], [])] * 300, noise=1.0))
    assert peak.frequency == pytest.approx(
        np.quantile(frequencies * np.sqrt(1 - 1 / 1600), [0.5, 0.05, 0.95])
    )
    assert (peak.probability, peak.quality.median, peak.share.median) == pytest.approx(
        (0.7, 20, 0.5), rel=1e-3
    )


def test_aliases_are_rivals_and_companions_are_not():
    common = pair(0.02, 30)
    models = [(common + pair(0.1, 1e4), [])] * 7 + [(common + pair(0.103, 1e4), [])] * 3
    found = [
        (peak.frequency.median, peak.probability, peak.rival_of) for peak in peaks_of(ensemble_of(*models))
    ]
    np.testing.assert_allclose(found, [(0.02, 1, np.nan), (0.1, 0.7, np.nan), (0.103, 0.3, 0.1)], rtol=1e-3)


@pytest.mark.parametrize(
    ("odd", "expected"), [(9.0, [(0.06, 0.7, np.nan), (0.03, 0.3, 0.06)]), (-1.0, [(0.06, 1, np.nan)])]
)
def test_a_doubled_period_is_a_rival_only_if_the_data_show_its_odd_harmonics(odd, expected):
    batches = cycle(0.06, [1, 0.3], 7), cycle(0.03, [0.01, 1, 0.003, 0.3], 3)
    ensemble = Ensemble.equally_weighted(
        ModelBatch.of([each.model(row) for each in batches for row in range(len(each))])
    )

    def evidence(peak):
        own = [odd if round(each.frequency.median / 0.03) % 2 else 50.0 for each in peak.family]
        return np.tile(own, (len(peak.lines.rows), 1))

    peaks = peaks_of(ensemble, evidence=evidence)
    np.testing.assert_allclose([(p.frequency.median, p.probability, p.rival_of) for p in peaks], expected)
    assert [each.frequency.median for each in peaks[0].harmonics] == pytest.approx([0.12])
    assert peaks[0].harmonics[0].share.median == pytest.approx(0.3 / 1.4, rel=0.01)


@pytest.mark.parametrize("kind", ["grid", "poisson"])
def test_the_noise_of_unclustered_times_is_white(kind, rng):
    t = np.cumsum(np.ones(2000) if kind == "grid" else rng.exponential(size=2000))
    level = Sensitivity.of(t, Cadence.of(t), 0.5).noise_psd(np.geomspace(1e-4, 10, 30), 1.0)
    np.testing.assert_allclose(level, 3.0, rtol=0.08)


def test_the_noise_of_clustered_times_falls_to_that_within_a_cluster():
    t = (np.arange(500.0) + 1e5 * np.arange(4)[:, None]).ravel()
    level = Sensitivity.of(t, Cadence.of(t), 1.0).noise_psd([1e-6, 0.05], 0.0)
    np.testing.assert_allclose(level, [2 * np.diff(t).mean(), 2.0], rtol=0.08)


def test_share_of_a_line_is_its_area_in_the_spectrum():
    ensemble = ensemble_of(([-0.05, *pair(0.1, 1e4)], pair(0.1, 30)))
    f = np.linspace(0.0999, 0.1001, 20001)
    area = np.trapezoid(ensemble.psd(f), f) / (2 / np.pi * np.arctan(20))
    assert peaks_of(ensemble)[0].share.median == pytest.approx(area, rel=0.01)
    bend = bends_of(ensemble)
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
    assert not peaks_of(ensemble_of((ar, ma)))


def test_features_under_the_error_bars_are_not_listed():
    ensemble = ensemble_of(([-0.001, -0.5, *pair(0.2, 5)], []))
    assert (len(peaks_of(ensemble)), len(bends_of(ensemble))) == (1, 2)
    assert not peaks_of(ensemble, 1.0)
    assert bends_of(ensemble, 1.0).timescale.item() == pytest.approx(1000, rel=1e-3)


@pytest.mark.parametrize("quality", [3, 1e3, 1e6])
def test_grid_resolves_the_peak(quality):
    ensemble = ensemble_of((pair(0.03, quality), []))
    f = grid_of(ensemble)
    assert (np.diff(f) > 0).all()
    assert f[-1] == SAMPLING.max_frequency
    assert np.trapezoid(ensemble.psd(f), f) == pytest.approx(1, abs=0.01)


def test_mean_spectrum_spreads_a_stray_line_and_keeps_a_real_one():
    real, real_zeros = [-0.05, *pair(0.1, 1e4)], pair(0.1, 30)
    strayed = (real + pair(0.01, 1e4), real_zeros + pair(0.01, 100))
    ensemble = ensemble_of(*[(real, real_zeros)] * 199, strayed)
    mean = mean_of(ensemble)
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
    np.testing.assert_allclose(mean_of(ensemble)(f), stats.norm(0.1, doubt).pdf(f), rtol=0.2)


def test_the_grid_of_frequencies_reaches_a_peak_above_the_samplings_limit():
    place = 3 * SAMPLING.max_frequency
    f = grid_of(ensemble_of((pair(place, 50), [])))
    assert np.sum(np.abs(f / place - 1) < 0.01) > 5
