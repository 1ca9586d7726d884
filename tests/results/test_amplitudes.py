import numpy as np
from scipy.signal import lfilter

import gpytorch_sde as sde
from gpytorch_sde.report.listings import peak_listing


def test_a_peak_without_variance_of_its_own_has_no_amplitude():
    """Of two broad resonances that overlap, one has a negative partial fraction in most draws."""
    rng = np.random.default_rng(7)
    roots = 0.95 * np.exp(2j * np.pi * np.array([0.1, -0.1, 0.11, -0.11]))
    y = lfilter([1], np.poly(roots).real, rng.normal(size=600))[300:]
    y = y / y.std() + 0.05 * rng.normal(size=300)
    fit = sde.SDEKernelFitter(order=(4, 0), selection="likelihood").fit(np.arange(300.0), y)
    weak, strong = fit.peaks.sort_values("variance_share").itertuples()
    assert (weak.variance_share, weak.amplitude, weak.amplitude_lower) == (0, 0, 0)
    assert strong.amplitude > y.std()
    listing = peak_listing(fit)
    assert "0" in [row[listing.headings.index("amplitude")] for row in listing.rows]
