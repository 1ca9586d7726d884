"""Parts of a long record, and the cores, may change the cost of a fit but not its answer."""

import numpy as np
import pytest
from scipy import signal
from threadpoolctl import threadpool_limits

import gpytorch_sde as sde
from gpytorch_sde.bayes.evidence import target_for
from gpytorch_sde.data.arguments import gather
from gpytorch_sde.data.observation import Suspects
from gpytorch_sde.data.parts import part_of
from gpytorch_sde.data.periodogram import periodogram
from gpytorch_sde.data.standard import standardise
from gpytorch_sde.maxima.autoregressive import burg
from gpytorch_sde.options import FitOptions
from gpytorch_sde.support.threads import in_threads, limited_threads, thread_limit

COUNT = 4000


def autoregressive(rng, count=COUNT):
    return np.arange(float(count)), signal.lfilter([1.0], [1.0, -0.8], rng.standard_normal(count))


def standard(rng, **more):
    return standardise(gather(*autoregressive(rng), **more), FitOptions())


def test_sums_over_a_long_record_are_rounded_alike_on_any_number_of_cores(rng):
    records, found = [autoregressive(rng, 30_000) for _ in range(5)], []
    for threads in (1, 2):
        with threadpool_limits(threads):
            series = [standardise(gather(*record), FitOptions()) for record in records]
            sums = [[*burg(y, 3)[-1], *periodogram(t, y, 1e-3)[1]] for t, y in records]
        found.append((sums, [(each.units.value, each.roughness) for each in series]))
    assert found[0] == found[1]


def test_parts_are_nested_span_the_record_and_keep_the_suspects(rng):
    series = standard(rng).suspecting(Suspects(np.array([7, 3000]), np.ones(2)))
    small, large = part_of(series, 1 / 8), part_of(series, 1 / 4)
    assert (len(small), len(large)) == pytest.approx((COUNT / 8, COUNT / 4), abs=18)
    assert set(small.rows) < set(large.rows)
    assert np.ptp(small.rows) > 0.9 * COUNT
    assert np.mean(np.diff(small.rows) == 1) > 0.95
    assert small.rows[small.observation.suspects.rows].tolist() == [7, 3000]
    np.testing.assert_array_equal(small.observations.columns, series.observations.columns[:, small.rows])


@pytest.mark.parametrize("argument", ["group", "covariates"])
def test_a_part_grows_until_it_shows_a_rare_group_or_covariate(rng, argument):
    rare = np.zeros(COUNT, int)
    rare[np.setdiff1d(np.arange(COUNT), part_of(standard(rng), 1 / 4).rows)[:20]] = 1
    part = part_of(standard(rng, **{argument: rare if argument == "group" else {"on": rare}}), 1 / 8)
    assert len(part) > COUNT / 3
    assert rare[part.rows].any()


def test_a_part_scaled_up_ranks_models_as_the_whole_does(rng):
    whole = target_for(standard(rng))
    particles = whole.draw(100, rng)
    rough = whole.through(part_of(whole.series, 1 / 8)).weighed(particles)
    rows = np.argsort(-particles.log_likelihood)[:50]
    slope = np.polyfit(particles.log_likelihood[rows], rough.log_likelihood[rows], 1)[0]
    assert slope == pytest.approx(1, abs=0.25)


def test_a_long_record_gets_the_textbook_posterior(rng):
    t, y = autoregressive(rng)
    centred = y - y.mean()
    estimate = centred[1:] @ centred[:-1] / (centred[:-1] @ centred[:-1])
    draws = np.exp(
        -sde.SDEKernelFitter(order=1, noise=False, outliers=False).fit(t, y).ensemble.parameters[:, 1]
    )
    deviation = np.sqrt((1 - estimate**2) / COUNT)
    assert draws.mean() == pytest.approx(estimate, abs=0.25 * deviation)
    assert draws.std() == pytest.approx(deviation, rel=0.15)


def test_a_line_too_faint_for_any_part_is_found(rng):
    t, y = autoregressive(rng)
    peaks = sde.SDEKernelFitter(max_order=3).fit(t, y + 0.13 * np.sin(2 * np.pi * 0.31 * t)).peaks
    assert peaks.frequency[0] == pytest.approx(0.31, abs=1 / COUNT)
    assert peaks.probability[0] > 0.9


def test_the_number_of_threads_changes_no_bit(rng):
    t, y = autoregressive(rng, 750)
    y[100] += 30
    fits = []
    for count in (1, 4):
        with limited_threads(count):
            fits.append(sde.SDEKernelFitter(max_order=2).fit(t, y))
    np.testing.assert_array_equal(*(fit.ensemble.parameters for fit in fits))
    assert fits[0].orders.equals(fits[1].orders)


def test_tasks_share_the_threads_that_the_environment_allows(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    assert in_threads(lambda item: (item, thread_limit()), "ab") == [("a", 3), ("b", 3)]
    with limited_threads(1):
        assert thread_limit() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "all")
    assert thread_limit() >= 1
