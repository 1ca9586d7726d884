import numpy as np
import pandas as pd
import pytest

from gpytorch_sde.data.trend import moving_average


@pytest.mark.parametrize(("width", "step", "samples"), [(50, 1.0, 51), (150, 1.0, 151), (10, 0.2, 51)])
def test_the_moving_average_equals_pandas(rng, width, step, samples):
    t = np.cumsum(rng.exponential(size=1000))
    y = 9 + rng.standard_normal(1000)
    knots, values = moving_average(t, y, width)
    assert knots == pytest.approx(np.arange(t[0], t[-1], step))
    expected = pd.Series(np.interp(knots, t, y)).rolling(samples, center=True, min_periods=1).mean()
    assert values == pytest.approx(expected.to_numpy())
