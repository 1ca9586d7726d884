import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpytorch_sde.algebra import polynomials
from gpytorch_sde.errors import InputError
from tests.support.processes import pair

scales = st.floats(-6, 6).map(lambda exponent: 10.0**exponent)


@given(st.lists(scales, max_size=7), st.lists(st.tuples(scales, scales), max_size=3))
def test_factors_describe_the_same_polynomial_as_their_roots(rates, pairs):
    roots = [-rate for rate in rates] + [root for each in pairs for root in pair(*each)]
    again = polynomials.roots_from_factors(polynomials.factors_from_roots(roots))
    expected = np.atleast_1d(np.poly(roots)).real[:0:-1]
    assert_allclose(polynomials.coefficients_from_roots(again), expected, rtol=1e-13)


def test_the_layout_and_the_pairing_of_neighbours():
    factors = polynomials.factors_from_roots([-100, *pair(3, 4), -2, -100])
    assert_allclose(factors, [5, 100, 2, 0.6, 1])
    assert_allclose(polynomials.roots_from_factors([factors] * 2), [[*pair(3, 4), -100, -100, -2]] * 2)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_roots_from_coefficients_in_any_unit(unit):
    roots = unit * np.array([-0.01, *pair(0.1, 1), -3, *pair(2, 20), -500])
    found = polynomials.roots_from_coefficients(polynomials.coefficients_from_roots(roots))
    assert_allclose(found, roots, rtol=1e-11)


@pytest.mark.parametrize(
    ("roots", "message"),
    [([1.0], "positive real"), ([-1 + 1j, -1 - 2j], "conjugate"), ([[-1.0]], "flat list")],
)
def test_bad_roots_are_named(roots, message):
    with pytest.raises(InputError, match=message):
        polynomials.factors_from_roots(roots)
