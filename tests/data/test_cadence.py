import numpy as np
import pytest

from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.errors import InputError


@pytest.mark.parametrize("kept", [1.0, 0.5, 0.1])
@pytest.mark.parametrize(("step", "origin"), [(2.0, 0.0), (1 / 48, 2459000.0), (1e-9, 0.0)])
def test_a_grid_with_gaps_gives_its_nyquist_frequency(rng, kept, step, origin):
    cells = np.flatnonzero(rng.random(2000) < kept)
    cells[len(cells) // 2 :] += 100_000
    sampling = Cadence.of(origin + step * cells)
    assert sampling.grid_step == pytest.approx(step)
    assert sampling.max_frequency == pytest.approx(0.5 / step)


def test_the_grid_may_be_finer_than_any_step():
    assert Cadence.of(np.cumsum([2.0, 2.5, 5.0] * 20)).grid_step == pytest.approx(0.5)


def test_calendar_months_are_a_grid():
    days = np.arange("1990-01", "2010-01", dtype="datetime64[M]").astype("datetime64[D]").astype(float)
    assert Cadence.of(days).grid_step == pytest.approx(365.25 / 12, rel=1e-3)


def test_rounded_random_times_are_no_grid(rng):
    sampling = Cadence.of(np.cumsum(rng.exponential(size=5000)).round(3))
    assert sampling.grid_step is None
    assert sampling.max_frequency == pytest.approx(0.5 / -np.log(0.9), rel=0.15)


def test_ties_are_no_steps():
    sampling = Cadence.of(np.array([0.0, 0.0, 1.0, 3.0, 3.0]), max_frequency=7.0)
    assert (sampling.count, sampling.shortest_step, sampling.mean_step) == (5, 1.0, 1.5)
    assert sampling.rescaled(2.0) == Cadence.of(np.array([0.0, 0.0, 2.0, 6.0, 6.0]), max_frequency=3.5)
    with pytest.raises(InputError, match="All times are equal"):
        Cadence.of(np.ones(4))
