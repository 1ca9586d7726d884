import astropy.units as u
import pandas as pd
import pytest

from gpytorch_sde.data.covariates import as_covariates, at_new_rows
from gpytorch_sde.errors import InputError


@pytest.mark.parametrize("categories", [[1, 2, 3], ["a", "b", "a"]])
def test_categories_are_not_taken_for_a_quantity(categories):
    with pytest.raises(InputError, match="'site' is categorical: pass it as group="):
        as_covariates(pd.DataFrame({"site": pd.Categorical(categories)}), 3)


def test_two_numbered_categories_are_an_indicator():
    assert as_covariates({"wet": pd.Categorical([0, 1, 0])}, 3)["wet"].tolist() == [0, 1, 0]


@pytest.mark.parametrize("given", [{"rain": 100 * u.cm}, [100] * u.cm])
def test_the_unit_of_a_new_row_is_not_ignored(given):
    with pytest.raises(InputError, match="carries a unit"):
        at_new_rows(given, ("rain",))
    assert at_new_rows({"rain": 1.0, "depth": 2 * u.m}, ("rain",)) == [1.0]
