"""Simulate a known process at irregular times, fit it, and plot the estimate beside the truth.

Examples:
  gpytorch-sde demo
  gpytorch-sde demo --seed 7 --out another.pdf
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpytorch_sde.cli import console
from gpytorch_sde.cli.fit import print_fit
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.errors import InputError
from gpytorch_sde.report.files import check_destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpytorch_sde.fitting.result import SDEFit
    from gpytorch_sde.kernels.carma import CARMAKernel

# Periods in days, with their quality factors. The second is shorter than two mean steps, so that no regular
# sampling with as many points could find it.
_OSCILLATIONS = ((12.0, 3.0), (1.5, 15.0))
_POINTS, _DURATION, _GAPS, _ERROR = 500, 500.0, ((130.0, 160.0), (340.0, 380.0)), 0.1
# Written into the image, so that a second run may replace the first one's plot and nothing else.
_MARK = "The demo of gpytorch-sde"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("demo.png"),
        metavar="FILE",
        help="the plot, or its folder (default demo.png)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="seeds the simulation (default 0)")
    console.add_force(parser)


def run(arguments: argparse.Namespace) -> None:
    """Simulate, fit, print and plot."""
    from gpytorch_sde.fitting.fitter import SDEKernelFitter
    from gpytorch_sde.plotting.style import image_format, render

    path = arguments.out / "demo.png" if arguments.out.is_dir() or not arguments.out.suffix else arguments.out
    file_format = image_format(path)
    check_destination([path], arguments.force or _is_earlier_demo(path))
    if arguments.seed < 0:
        raise InputError("--seed cannot be negative")

    kernel = true_kernel()
    periods = " and ".join(f"{period:g}" for period, _ in _OSCILLATIONS)
    print(f"The truth: CARMA(4, 0) with periods of {periods} d, seen at {_POINTS} random times.", flush=True)
    fit = SDEKernelFitter().fit(observe(kernel, arguments.seed))
    print_fit(fit, fit.diagnostics())
    metadata = None if file_format.startswith("j") else {"Title": _MARK}
    console.write_file(path, render(_figure(fit, kernel), file_format, dpi=130, metadata=metadata))


def true_kernel() -> CARMAKernel:
    """The process that the demo has to recover."""
    from gpytorch_sde.kernels.carma import CARMAKernel

    roots = [2 * np.pi / period * (-0.5 / quality + 1j) for period, quality in _OSCILLATIONS]
    return CARMAKernel.from_roots([*roots, *np.conj(roots)])


def observe(kernel: CARMAKernel, seed: int) -> Inputs:
    """One noisy draw at random times, with two long gaps."""
    from gpytorch_sde.kernels.functional import simulate

    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, _DURATION - sum(end - start for start, end in _GAPS), _POINTS))
    for start, end in _GAPS:
        t[t > start] += end - start
    y = simulate(kernel, t, noise=_ERROR**2, seed=int(rng.integers(2**63))).detach().numpy()
    return Inputs(t, y, np.full(_POINTS, _ERROR), time_unit="d")


def _figure(fit: SDEFit, kernel: CARMAKernel) -> Figure:
    from gpytorch_sde.plotting import plot_data, plot_psd
    from gpytorch_sde.plotting.style import new_figure

    figure = new_figure(8.0, 6.0)
    above, below = figure.subplots(2, 1, height_ratios=(1, 2.2), gridspec_kw={"hspace": 0.07})
    plot_data(fit, above, window=(60, 220))
    above.set_title("A third of the record", loc="left", fontsize=9)
    plot_psd(fit, below, truth=kernel.psd)
    return figure


def _is_earlier_demo(path: Path) -> bool:
    return path.is_file() and path.stat().st_size < 2**22 and _MARK.encode() in path.read_bytes()
