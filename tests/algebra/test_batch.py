import numpy as np
import pytest

from gpytorch_sde.algebra.batch import Model, ModelBatch

AR, MA = np.array([-0.2 + 3j, -0.2 - 3j, -0.7]), np.array([-2.0])
MODELS = [
    Model.from_roots(AR, MA, 4.0, 0.1),
    Model((0, 0), np.zeros(1), 0.5),
    Model.from_roots([-1.5], [], 2.0, 0.0),
]


def test_a_batch_of_mixed_orders_gives_each_model_back():
    batch = ModelBatch.of(MODELS)
    assert batch.variance.tolist() == [4, 0, 2]
    for row, model in enumerate(MODELS):
        roots = batch.ar_roots()[row]
        assert np.array_equal(batch.model(row).parameters, model.parameters)
        np.testing.assert_allclose(np.sort(roots[~np.isnan(roots)]), np.sort(model.ar_roots))


def test_a_change_of_units_divides_the_roots_and_scales_the_variances():
    model = ModelBatch.of(MODELS).rescaled(time_unit=10, value_unit=3).model(0)
    np.testing.assert_allclose(np.sort(model.ar_roots), np.sort(AR) / 10)
    np.testing.assert_allclose(model.ma_roots, MA / 10)
    assert (model.variance, model.white_variance) == pytest.approx((36, 0.9))
