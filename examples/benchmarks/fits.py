"""Time whole fits beside EzTao, and print ratios.

    python examples/benchmarks/fits.py [--quick]

Everything runs on one thread, except the last line. Run it on an idle machine.
"""

import os

for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[name] = "1"

import argparse  # noqa: E402
import time  # noqa: E402
import warnings  # noqa: E402

import celerite  # noqa: E402
import numpy as np  # noqa: E402
from eztao.ts import carma_fit, drw_fit  # noqa: E402

import gpytorch_sde as sde  # noqa: E402


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def oscillator_in_red_noise(n, seed):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.exponential(size=n))
    kernel = sde.CARMAKernel.from_roots([-0.05, -0.05 + 0.9j, -0.05 - 0.9j], [-0.3])
    return t, np.asarray(sde.simulate(kernel, t, noise=0.01, seed=seed).detach()), np.full(n, 0.1)


def light_curve(rng):
    """A damped random walk of about 200 points over ten years, less its median, as EzTao takes it."""
    n = rng.integers(150, 251)
    t = np.sort(rng.uniform(0, 3650, n))
    y = rng.standard_normal(n)
    for k, decay in enumerate(np.exp(-np.diff(t) / 10 ** rng.uniform(1, 2.7)), start=1):
        y[k] = decay * y[k - 1] + np.sqrt(1 - decay**2) * y[k]
    yerr = rng.uniform(0.01, 0.05, n)
    y = rng.uniform(0.1, 0.3) * y + yerr * rng.standard_normal(n)
    return t, y - np.median(y), yerr


def default_fit(data):
    fit = sde.SDEKernelFitter(progress=False).fit(*data)
    return fit.psd_interval(fit.frequencies)


def celerite_log_likelihood(curve, variance, timescale):
    """Score both packages' answers with a third party's code."""
    t, y, yerr = curve
    gp = celerite.GP(celerite.terms.RealTerm(np.log(variance), -np.log(timescale)))
    gp.compute(t, yerr)
    return gp.log_likelihood(y)


def default_fits(repeats, long):
    short = [oscillator_in_red_noise(200, seed) for seed in range(repeats)]
    default_fit(short[0])
    for p in (1, 3):
        carma_fit(*short[0], p, 0, n_opt=2)
    ours = np.mean([timed(lambda data=data: default_fit(data))[0] for data in short])
    peer = np.mean(
        [timed(lambda data=data: [carma_fit(*data, p, 0) for p in range(1, 9)])[0] for data in short]
    )
    print(f"Default fit with band, N = 200: {ours:.2f} s; EzTao for p = 1 to 8: {peer:.2f} s")
    print(f"  {peer / ours:.1f}x as fast")
    data = oscillator_in_red_noise(long, 0)
    seconds = timed(lambda: default_fit(data))[0]
    print(f"Default fit with band, N = {long:,}: {seconds:.1f} s; {seconds / ours:.1f}x as long as N = 200")


def survey(count):
    rng = np.random.default_rng(0)
    curves = [light_curve(rng) for _ in range(count)]
    fitter = sde.SDEKernelFitter(
        order=(1, 0), mean="zero", noise=False, selection="likelihood", progress=False
    )
    fitter.fit(*curves[0])
    drw_fit(*curves[0])
    # Taking turns keeps a change in the machine's speed from favouring either.
    turns = [[timed(lambda w=w: fitter.fit_many(curves, workers=w))[0] for w in (1, 2)] for _ in range(10)]
    one, two = np.median(turns, axis=0)
    peer, answers = timed(lambda: [drw_fit(*curve) for curve in curves])
    gains = [
        celerite_log_likelihood(curve, fit.variance, -1 / fit.ar_roots[0].real)
        - celerite_log_likelihood(curve, amplitude**2, timescale)
        for curve, fit, (amplitude, timescale) in zip(curves, fitter.fit_many(curves), answers, strict=True)
    ]
    print(
        f"Order (1,0), {count:,} light curves: {1e3 * one / count:.3f} ms each; "
        f"EzTao {1e3 * peer / count:.1f} ms; {peer / one:.0f}x as fast"
    )
    print(f"Likelihood no lower than EzTao's, to 1e-6: {np.mean(np.array(gains) > -1e-6):.1%} of them")
    print(f"Two threads against one: {one / two:.2f}x")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    quick = parser.parse_args().quick
    with warnings.catch_warnings(action="ignore"):
        default_fits(*((1, 1000) if quick else (5, 35_000)))
        survey(30 if quick else 1000)


if __name__ == "__main__":
    main()
