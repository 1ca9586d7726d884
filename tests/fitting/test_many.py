import numpy as np
import pandas as pd
import pytest

from gpytorch_sde import InputError, SDEKernelFitter
from tests.support.fits import series
from tests.support.records import base_input

BATCH = [
    base_input(1, n=1),
    base_input(2, n=7),
    base_input(3, n=300)[:2],
    base_input(4, n=2000),
    (np.arange(9.0), np.full(9, np.nan)),
    "no series",
    (1, 2, 3, 4),
]


@pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.FitWarning")
@pytest.mark.parametrize("options", [{"max_order": 2}, {"order": (1, 0), "selection": "likelihood"}])
def test_good_series_equal_their_solo_fits_and_bad_ones_get_a_reason(options):
    fitter = SDEKernelFitter(**options)
    solo = [fitter.fit(*item) for item in BATCH[1:4]]
    for fits in (fitter.fit_many(iter(BATCH), workers=3), fitter.fit_many(BATCH[::-1], workers=1)[::-1]):
        assert [bool(fit) for fit in fits] == [False, True, True, True, False, False, False]
        for fit, expected in zip(fits[1:4], solo, strict=True):
            assert fit.summary() == expected.summary()
            assert np.array_equal(fit.psd([0.01, 0.1]), expected.psd([0.01, 0.1]))
        table = fits.summary()
        assert table["n"].dropna().tolist() == [7, 300, 2000]
        for reason, cause in zip(
            table["reason"].dropna(), ["Too few", "NaN", "y is missing", "4 parts"], strict=True
        ):
            assert cause in reason


def test_keys_name_the_rows_and_warnings_stay_in_them(capsys):
    t, y = series()
    fitter = SDEKernelFitter(order=2, selection="bic", max_frequency=0.13, progress=True)
    table = fitter.fit_many({"fast": pd.Series(y, t), "slow": np.array([2 * t, y])}).summary()
    assert "max_frequency" in table.loc["fast", "warnings"]
    assert table.loc["slow", "warnings"] is pd.NA
    assert table.loc["slow", "period"] == pytest.approx(14, rel=0.05)
    assert "2/2" in capsys.readouterr().err


def test_a_name_finds_its_fit_and_an_integer_is_a_position():
    fits = SDEKernelFitter(order=1, selection="bic").fit_many({"a": base_input(n=40), 0: base_input(n=50)})
    assert (fits["a"].n, fits[0].n, fits[np.int64(1)].n, fits[::-1]["a"].n) == (40, 40, 50, 40)
    with pytest.raises(KeyError):
        fits["b"]


def test_blurred_times_are_kept_as_a_warning_and_not_raised():
    t, y, yerr = base_input()
    fits = SDEKernelFitter(order=1, selection="bic").fit_many([((t + 2459000).astype(np.float32), y, yerr)])
    assert "float32" in fits.summary()["warnings"][0]


def test_edges():
    fitter = SDEKernelFitter()
    assert fitter.fit_many([]).summary().shape[0] == 0
    with pytest.raises(InputError, match="workers"):
        fitter.fit_many([], workers=0)
    with pytest.raises(InputError, match="long table"):
        fitter.fit_many(pd.DataFrame({"t": [1], "y": [2]}))
