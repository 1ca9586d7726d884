import numpy as np
import pytest

from gpytorch_sde.algebra.rounding import is_coarse, resolution_of
from tests.support.records import base_input

T = base_input()[0]
BURSTS = (86400 * np.arange(20.0)[:, None] + np.arange(30)).ravel()


@pytest.mark.parametrize(
    ("times", "coarse"),
    [
        pytest.param(T, False, id="near zero"),
        pytest.param(np.repeat(T, 5), False, id="five bands at each time"),
        pytest.param(np.append(T, [np.nan, np.inf]), False, id="missing times"),
        pytest.param(2459000 + T.round(), False, id="whole days"),
        pytest.param(10**7 + np.arange(100.0), False, id="a long count"),
        pytest.param(np.full(9, 59000.5), False, id="one time"),
        pytest.param(2459000 + T, True, id="Julian dates"),
        pytest.param(10**7 + T, True, id="rounded to whole numbers"),
        pytest.param(1.7e9 + BURSTS, True, id="bursts that become ties"),
        pytest.param(1.7e9 + np.arange(30.0), True, id="all become one time"),
    ],
)
def test_only_rounding_that_shows_in_the_steps_is_coarse(times, coarse):
    stored = times.astype(np.float32)
    resolution = resolution_of(stored.astype(float), float(np.finfo(np.float32).eps))
    assert resolution == np.spacing(stored[np.isfinite(stored)].max())
    assert is_coarse(stored.astype(float), resolution) is coarse
