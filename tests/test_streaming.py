import copy
import json
import pickle
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import gpytorch_sde as sde
from gpytorch_sde.algebra.structure import MAX_STATES
from gpytorch_sde.engine import dense
from tests.support.precise import Precise
from tests.support.processes import pair
from tests.support.records import base_input

T, Y, YERR = base_input()
KERNEL = sde.CARMAKernel.from_roots([-0.05, *pair(0.1, 0.4)], [-0.2])


def test_point_by_point_equals_dense_and_a_late_point_is_refused():
    stream = sde.StreamingFilter(KERNEL, noise=0.02, mean=0.5)
    surprises = [stream.update(*point) for point in zip(T, Y, YERR, strict=True)]
    t, y, noise = map(torch.tensor, (T, Y - 0.5, YERR**2 + 0.02))
    with torch.no_grad():
        factor = torch.linalg.cholesky(dense.noisy_covariance(KERNEL.process(), t, noise))
        ahead = t[-1] + t.new_tensor([30.0, 0.0, 2.0])
        mean, covariance = dense.posterior(KERNEL.process(), t, y, noise, ahead)
    exact = torch.distributions.MultivariateNormal(0 * y, scale_tril=factor).log_prob(y).item()
    assert_allclose(surprises, torch.linalg.solve(factor, y), atol=1e-9)

    with pytest.raises(sde.InputError, match="before the latest observation"):
        stream.update([T[-1] + 1, T[-2]], [0.0, 0.0])
    with pytest.raises(sde.InputError, match="before the latest observation"):
        stream.forecast(T[-2])
    assert (stream.n, stream.time) == (300, T[-1])
    assert stream.log_likelihood == pytest.approx(exact, rel=1e-11)
    assert_allclose(stream.forecast(ahead), [mean + 0.5, covariance.diagonal().sqrt()], atol=1e-10)
    assert_allclose(stream.forecast(ahead[0].item()), [mean[0] + 0.5, covariance[0, 0].sqrt()])


def test_grouping_order_within_a_group_and_missing_values_do_not_matter(rng):
    whole, parts = sde.StreamingFilter(KERNEL), sde.StreamingFilter(KERNEL)
    expected = whole.update(T, Y, 0.1)
    for group in np.split(np.arange(300), [0, 1, 40]):
        rows = rng.permutation(group)
        surprises = parts.update(np.append(T[rows], 5000), np.append(Y[rows], np.nan), 0.1)
        assert_allclose(surprises, np.append(expected[rows], np.nan), atol=1e-11)
    assert (parts.n, parts.log_likelihood) == (300, pytest.approx(whole.log_likelihood, rel=1e-12))


def test_a_stock_tree_and_a_dense_noise_free_series():
    kernel = gpytorch.kernels.MaternKernel(2.5).double()
    kernel.lengthscale = torch.tensor(5**0.5, dtype=torch.float64)
    t = np.arange(30) / 300
    y = sde.simulate(kernel, t, seed=0).detach().numpy()
    stream = sde.StreamingFilter(kernel)
    assert stream.forecast(3.0) == pytest.approx((0, 1))
    stream.update(t, y)
    assert stream.log_likelihood == pytest.approx(Precise.from_roots([-1] * 3).log_likelihood(t, y), rel=1e-8)


def test_a_saved_copied_or_pickled_filter_resumes_to_the_bit_and_does_not_grow(tmp_path):
    stream, path = sde.StreamingFilter(KERNEL + sde.OscillatorKernel(0.1).double(), 0.01), tmp_path / "s.json"
    sizes = []
    for rows in (slice(0), slice(0, 10), slice(10, 200)):
        stream.update(T[rows], Y[rows])
        stream.save(path)
        sizes.append(len(pickle.dumps(stream)))
        assert sde.StreamingFilter.load(path).n == stream.n
    assert sizes[1] == sizes[2]
    others = sde.StreamingFilter.load(path), copy.copy(stream), pickle.loads(pickle.dumps(stream))
    expected = stream.update(T[200:], Y[200:])
    for other in others:
        assert_array_equal(other.update(T[200:], Y[200:]), expected)
        assert other.log_likelihood == stream.log_likelihood


@pytest.mark.parametrize("options", [{"mean": "linear"}, {"detrend": 300}, {"order": (0, 0)}], ids=str)
def test_from_a_fit_it_carries_on_where_the_data_end(options, tmp_path):
    dates = np.datetime64("2020-01-01") + (T * 86400).astype("timedelta64[s]")
    fit = sde.SDEKernelFitter(**{"order": (1, 0), "selection": "bic"} | options).fit(
        dates, Y + 0.01 * T, YERR
    )
    sde.StreamingFilter.from_fit(fit).save(tmp_path / "s.json")
    stream, later = sde.StreamingFilter.load(tmp_path / "s.json"), dates[-1] + np.timedelta64(5, "D")
    assert (stream.n, stream.log_likelihood) == (300, pytest.approx(fit.log_likelihood, rel=1e-9))
    mean, deviation = fit.predict([later])
    assert_allclose(stream.forecast([later]), (mean, deviation), atol=1e-9)
    expected = (12 - mean[0]) / np.sqrt(deviation[0] ** 2 + fit.noise_variance + 0.04)
    assert stream.update(later, 12.0, 0.2) == pytest.approx(expected)


def test_dates_count_in_days_from_the_first():
    dated, plain = sde.StreamingFilter(KERNEL, 0.1), sde.StreamingFilter(KERNEL, 0.1)
    for date, day, value in [("2024-02-28T06", 0.25, 1.0), ("2024-03-01T12", 2.5, -1.0)]:
        assert dated.update(np.datetime64(date), value) == plain.update(day, value)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ((1.0, 0.3), "Allow noise"),
        (([2.0, 2.0], [0.1, 0.2]), "Allow noise"),
        ((2.0, np.inf), "infinity"),
        ((np.nan, 0.3), "NaN"),
        ((2.0, 0.3, -0.1), "not negative"),
        (([2.0, 3.0], [0.3]), "length"),
    ],
)
def test_a_bad_point_is_named_and_changes_nothing(point, message):
    stream = sde.StreamingFilter(KERNEL)
    stream.update(1.0, 0.2)
    before = stream.n, stream.log_likelihood, stream.forecast(4.0)
    with pytest.raises(sde.InputError, match=message):
        stream.update(*point)
    assert (stream.n, stream.log_likelihood, stream.forecast(4.0)) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((sde.CARMAKernel(2, batch_shape=[3]),), "one series"),
        ((sde.MultibandKernel(KERNEL, 2),), "time alone"),
        ((KERNEL, -1.0), "a variance"),
        ((KERNEL, [0.1, 0.2]), "single numbers"),
    ],
)
def test_a_bad_model_is_named(arguments, message):
    with pytest.raises(sde.InputError, match=message):
        sde.StreamingFilter(*arguments)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        (None, {"version": 3}, "newer"),
        (None, {"format": "other"}, "not a saved filter"),
        (None, {"model": None}, "damaged"),
        ("model", {"structure": [[[10**6, 0, False]]]}, "no process"),
        ("model", {"parameters": [1.0]}, "do not fit"),
        ("progress", {"state": [0.0]}, "does not fit"),
        ("progress", {"time": "late"}, "not a number"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(part, change, message, tmp_path):
    stream, path = sde.StreamingFilter(KERNEL, 0.1), tmp_path / "s.json"
    stream.update(1.0, 0.2)
    stream.save(path)
    document = json.loads(path.read_text())
    (document[part] if part else document).update(change)
    path.write_text(json.dumps(document))
    with pytest.raises(sde.InputError, match=message):
        sde.StreamingFilter.load(path)
    path.write_text(json.dumps(document)[:-9])
    with pytest.raises(sde.InputError, match="damaged"):
        sde.StreamingFilter.load(path)


def test_a_version_1_file_still_resumes():
    resumed = sde.StreamingFilter.load(Path(__file__).with_name("stream-version-1.json"))
    resumed.update([2.0, 2.2], [0.0, 0.4])
    precise = Precise.from_roots([-0.5, *pair(0.1, 2.0)], [-1.0], 2.0)
    expected = precise.log_likelihood([0, 1, 1.5, 2, 2.2], np.array([0.3, -0.2, 1, 0, 0.4]) - 0.5, 0.01)
    assert resumed.log_likelihood == pytest.approx(expected, rel=1e-11)


def test_a_file_as_long_as_that_of_the_largest_process_opens(tmp_path):
    stream, path = sde.StreamingFilter(sde.CARMAKernel(2), noise=0.1), tmp_path / "filter.json"
    stream.update([0.0, 3.0], [0.4, -0.2])
    stream.save(path)
    # Filtering that many states takes minutes, so blanks stand in for their numbers.
    numbers = 1 + 2 * MAX_STATES * (MAX_STATES + 2)
    path.write_text(" " * numbers * len("-1.2345678901234567e-100, ") + path.read_text())
    assert sde.StreamingFilter.load(path).update(7.0, 0.3) == stream.update(7.0, 0.3)


def test_a_large_model_warns_that_it_is_slow():
    with pytest.warns(sde.FallbackWarning, match="81 states"):
        sde.StreamingFilter(sde.CARMAKernel(9) * sde.CARMAKernel(9))
