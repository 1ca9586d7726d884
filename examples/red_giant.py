"""Ask whether the light curve of OGLE-LMC-LPV-00007 needs the two peaks of its published model.

    python examples/red_giant.py FOLDER [--series 100]

The published CARMA(6, 0) is compared with CARMA(3, 1) by a parametric bootstrap. Then the default estimator
is given light curves that do come from the published model, to see whether it could tell the peaks apart.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from records import RECORDS

import gpytorch_sde as sde

PLAIN, PUBLISHED = (3, 1), (6, 0)


def likeliest(order: tuple[int, int], *curve: np.ndarray) -> "sde.SDEFit":
    return sde.SDEKernelFitter(order=order, noise=False, selection="likelihood", progress=False).fit(*curve)


def gain(*curve: np.ndarray) -> float:
    """Return the log-likelihood of the published order, less that of the plain one."""
    return likeliest(PUBLISHED, *curve).log_likelihood - likeliest(PLAIN, *curve).log_likelihood


def copies(fit: "sde.SDEFit", t: np.ndarray, yerr: np.ndarray, count: int) -> Iterator[tuple]:
    """Yield light curves of a fitted model, with the given times and error bars."""
    for seed in range(count):
        yield t, sde.simulate(fit.kernel, t, noise=yerr**2, seed=seed).detach().numpy(), yerr


def lists_both(periods: np.ndarray, *curve: np.ndarray) -> bool:
    """Say whether the default fit has a peak within a tenth of each period."""
    listed = sde.SDEKernelFitter(progress=False).fit(*curve).peaks.period.to_numpy()
    return bool((np.abs(listed[:, None] / periods - 1) < 0.1).any(axis=0).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="the folder of the files that examples/records.py names")
    parser.add_argument("--series", type=int, default=100, help="for the bootstrap; a fifth for the default")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    t, y, yerr = RECORDS["OGLE-LMC-LPV-00007"].read(arguments.folder)
    plain, published = (likeliest(order, t, y, yerr) for order in (PLAIN, PUBLISHED))
    observed, periods = published.log_likelihood - plain.log_likelihood, published.peaks.period.to_numpy()
    print(f"{PUBLISHED} has peaks at {periods.round(1)} d, and gains {observed:.2f} over {PLAIN}")
    gains = np.array([gain(*curve) for curve in copies(plain, t, yerr, arguments.series)])
    print(f"Curves from {PLAIN} that gain as much: {np.sum(gains >= observed)} of {len(gains)}")
    found = [lists_both(periods, *curve) for curve in copies(published, t, yerr, arguments.series // 5)]
    print(f"Curves from {PUBLISHED} in which the default lists both peaks: {sum(found)} of {len(found)}")


if __name__ == "__main__":
    main()
