"""Fits of real records, against published values and the best that peers reached."""

import numpy as np
import pytest

from gpytorch_sde import SDEKernelFitter


@pytest.fixture(scope="module")
def monsoon(reference_folder):
    return np.loadtxt(reference_folder / "data" / "sahiya_d18o.csv", delimiter=",", unpack=True)


def test_the_monsoon_record_at_first_order(monsoon):
    fit = SDEKernelFitter(order=(1, 0), mean="zero", noise=False, selection="likelihood", detrend=50).fit(
        *monsoon
    )
    assert -1 / fit.ar_roots[0].real == pytest.approx(1.136, abs=2e-3)
    assert fit.log_likelihood == pytest.approx(973.0, abs=0.1)
    # De Waele (2020) plots the two-sided density.
    assert np.log10(fit.psd([0, 0.5]) / 2) == pytest.approx([-1.15, -2.3], abs=0.03)


def test_the_monsoon_record_holds_more_than_first_order(monsoon):
    # Without white noise in the model, a pair far above the sampling rate stands in for it.
    fitter = SDEKernelFitter(order=3, mean="zero", noise=False, selection="bic", detrend=50, max_frequency=16)
    gains = fitter.fit(*monsoon).orders.set_index("p")["log_likelihood"]
    assert gains[3] - gains[1] > 93


@pytest.mark.filterwarnings("ignore::gpytorch_sde.errors.FitWarning")
@pytest.mark.parametrize(("order", "peers"), [((3, 1), 1383.2), ((6, 0), 1386.8), ((6, 4), 1390.1)])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unit", [1, 86400])
def test_a_red_giant_reaches_the_best_of_the_peers(reference_folder, order, peers, seed, unit):
    t, y, yerr = np.loadtxt(reference_folder / "data" / "ogle_lmc_lpv_00007.dat", unpack=True)
    fit = SDEKernelFitter(order=order, noise=False, selection="likelihood", seed=seed).fit(unit * t, y, yerr)
    assert fit.log_likelihood > peers - 0.1
