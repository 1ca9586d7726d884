"""Aliases, harmonics and amplitudes."""

import mpmath
import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import gpytorch_sde as sde
from gpytorch_sde.data.aliases import LineBand
from tests.support.messy import fitted, nightly, red_noise, scattered, sine, sure_periods


def five_harmonics(t):
    return sum(sine(t, 1.9 / k) / k for k in range(1, 6))


@pytest.fixture(scope="module")
def pulsator():
    rng = np.random.default_rng(1)
    t = nightly(rng)
    return fitted(t, five_harmonics(t) + 0.1 * rng.standard_normal(len(t)), 0.1, max_frequency=1.2)


def test_a_period_below_the_nightly_step_is_found_with_no_option(rng):
    t = nightly(rng)
    fit = fitted(t, sine(t, 0.57) + 0.1 * rng.standard_normal(len(t)), 0.1)
    assert sure_periods(fit, 0.2) == pytest.approx([0.57], rel=1e-4)
    assert fit.frequencies[-1] > 1 / 0.57


@pytest.mark.parametrize("options", [{"max_frequency": 0.5}, {"selection": "bic"}, {"order": (2, 1)}])
def test_a_limit_that_shuts_out_the_true_period_names_it(rng, options):
    t = nightly(rng)
    with pytest.warns(sde.FitWarning) as caught:
        sde.SDEKernelFitter(max_order=2, **options).fit(
            t, sine(t, 0.57) + 0.1 * rng.standard_normal(len(t)), 0.1
        )
    (message,) = [str(each.message) for each in caught if "far better" in str(each.message)]
    assert float(message.split()[3]) == pytest.approx(0.57, rel=1e-3)


def test_a_grid_keeps_its_nyquist_frequency(rng):
    t = np.sort(rng.choice(300, 100, replace=False)).astype(float)
    assert LineBand.of(t, 0.5).highest == 0.5
    assert LineBand.of(t + rng.uniform(-0.1, 0.1, 100), 0.5).highest > 10


def test_a_tide_on_what_is_mostly_a_coarse_grid_shares_its_probability_with_its_aliases(rng):
    # Three useless levels between the three-hour marks raise the grid's Nyquist frequency.
    t = np.r_[3.0 * rng.choice(900, 400, replace=False), 1 + 3 * rng.choice(900, 3, replace=False)]
    yerr = np.where(t % 3, 30.0, 1.0)
    peaks = fitted(t, 0.8 * sine(t, 12) + yerr * rng.standard_normal(len(t)), yerr, max_order=2).peaks
    # The prior is flat in the logarithm, so a line's chance goes as its period.
    periods = np.array([12, 4, 2.4])
    np.testing.assert_allclose(peaks["period"], periods[: max(len(peaks), 2)], rtol=1e-3)
    np.testing.assert_allclose(peaks["probability"], (periods / periods.sum())[: len(peaks)], atol=0.1)
    assert (peaks["rival_of"][1:] == peaks["frequency"][0]).all()


def test_harmonics_above_the_limit_are_tied_to_one_period(pulsator):
    peaks = pulsator.peaks.query("probability > 0.5").sort_values("frequency")
    assert peaks["period"].tolist() == pytest.approx(1.9 / np.arange(1, 6), rel=1e-4)
    np.testing.assert_array_equal(peaks["harmonic_of"], [np.nan] + [peaks["frequency"][0]] * 4)
    assert pulsator.order[0] > pulsator.options.max_order
    assert "with 4 harmonics" in str(pulsator)
    assert pulsator.summary()["period"] == peaks["period"][0]


def test_amplitudes_and_their_intervals_are_those_of_least_squares(pulsator):
    peaks, t = pulsator.peaks.head(5), pulsator.t
    angles = 2 * np.pi * t[:, None] * peaks["frequency"].to_numpy()
    design = np.column_stack([np.cos(angles), np.sin(angles), np.ones(len(t))])
    expected = np.hypot(*np.linalg.lstsq(design, pulsator.y)[0][:10].reshape(2, 5))
    deviation = 0.1 * np.sqrt(2 / len(t))
    np.testing.assert_allclose(peaks["amplitude"], expected, atol=0.6 * deviation)
    widths = (peaks["amplitude_upper"] - peaks["amplitude_lower"]).to_numpy() / (3.29 * deviation)
    np.testing.assert_allclose(widths[1:], 1, rtol=0.3)
    # Least squares knows that there is no drift and no red noise. Seeds give the fundamental 1.27 to 1.35.
    assert 1 < widths[0] < 1.6


def test_harmonics_sharpen_the_period_and_can_be_turned_off(pulsator):
    plain = fitted(pulsator.t, pulsator.y, 0.1, max_frequency=0.7, harmonics=1, max_order=2).peaks
    assert plain["harmonic_of"].isna().all()
    widths = [(peaks["period_upper"] - peaks["period_lower"])[0] for peaks in (pulsator.peaks, plain)]
    assert widths[0] < widths[1] / 3


def test_a_cycle_is_an_ordinary_model_in_every_use(pulsator, tmp_path):
    # Float64 would lose the widths of the lines in the residues.
    with mpmath.workdps(50):
        ar, ma = ([mpmath.mpc(root) for root in roots] for roots in (pulsator.ar_roots, pulsator.ma_roots))
        parts = [
            mpmath.fprod(m * m - r * r for m in ma) / r / mpmath.fprod(o * o - r * r for o in ar if o != r)
            for r in ar
        ]
        weights = pulsator.variance * np.array([complex(part / sum(parts)) for part in parts])
    t, noise = pulsator.t, 0.1**2 + pulsator.noise_variance
    dense = (np.exp(np.abs(t[:, None] - t)[..., None] * pulsator.ar_roots) @ weights).real + noise * np.eye(
        len(t)
    )
    assert pulsator.log_likelihood == pytest.approx(
        multivariate_normal.logpdf(pulsator.y - pulsator.mean(t), cov=dense), abs=1e-6
    )
    t = np.linspace(100, 102, 21)
    mean = pulsator.predict(t)[0]
    lower, upper = pulsator.predict_interval(t, 0.999)
    assert ((lower < five_harmonics(t)) & (five_harmonics(t) < upper)).all()
    np.testing.assert_allclose(pulsator.to_gp()[0](torch.tensor(t)).mean.detach(), mean, atol=1e-5)
    assert sde.StreamingFilter.from_fit(pulsator).log_likelihood == pytest.approx(pulsator.log_likelihood)
    pulsator.save(tmp_path / "fit.json")
    assert sde.load(tmp_path / "fit.json").peaks.equals(pulsator.peaks)


def test_eclipses_are_a_cycle_and_no_outliers(rng):
    t = scattered(rng, 200)
    phase = t / 6.3 % 1
    depth = sum(
        size * np.maximum(1 - ((phase - centre) / 0.04) ** 2, 0) for centre, size in ((0.2, 1), (0.7, 0.4))
    )
    fit = fitted(t, 0.05 * rng.standard_normal(200) - depth, 0.05, max_order=2)
    assert sure_periods(fit) == pytest.approx([6.3], rel=1e-3)
    assert fit.outlier_probability.max() < 0.5


def test_a_cycle_whose_shape_drifts_is_one_period(rng):
    t = scattered(rng, 200)
    angle = 2 * np.pi * t / 5 + 0.5 * red_noise(rng, t, 100)
    y = np.sin(angle) + 0.6 * np.sin(2 * angle + red_noise(rng, t, 100)) + 0.1 * rng.standard_normal(200)
    fit = fitted(t, y, 0.1, max_order=4)
    assert sure_periods(fit) == pytest.approx([5], rel=0.01)
    assert fit.peaks["harmonic_of"].notna().any()


@pytest.mark.parametrize("options", [{"selection": "bic"}, {"order": (2, 0)}, {"ma": False}])
def test_harmonics_that_cannot_be_tied_are_refused(options):
    with pytest.raises(sde.InputError, match="harmonics needs"):
        sde.SDEKernelFitter(harmonics=3, **options)


def test_an_rr_lyrae_star_has_its_published_period_with_no_option(reference_folder):
    fit = fitted(sde.read_series(reference_folder / "data" / "sdss_rrlyrae_1640797.txt", band="g"))
    assert sure_periods(fit) == pytest.approx([0.5638387], abs=2e-6)


@pytest.mark.parametrize(
    "pattern",
    [[1, 0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 1, 0, 0], [0] * 11 + [1]],
    ids=["payday", "weekend", "december"],
)
def test_a_pattern_in_whole_steps_has_its_longest_period_and_no_harmonic_beyond_nyquist(rng, pattern):
    y = np.resize(pattern, 168) + 0.1 * rng.standard_normal(168)
    fit = fitted(np.arange(168.0), y, max_order=4)
    assert sure_periods(fit, 0.3) == sure_periods(fit, 0.9) == pytest.approx([len(pattern)], rel=2e-3)
    harmonics = fit.peaks.query("harmonic_of.notna()")["frequency"] * len(pattern)
    assert sorted(harmonics.round()) == list(range(2, len(pattern) // 2 + 1))


def test_a_steady_cycle_is_reported_within_the_band_that_detrend_shapes(rng):
    t = 2 * scattered(rng)
    y = sum(sine(t, 25 / k) / k for k in (1, 2, 3)) + 0.1 * rng.standard_normal(150)
    assert sure_periods(fitted(t, y, detrend=30, max_order=4)) == pytest.approx([25], rel=0.01)
