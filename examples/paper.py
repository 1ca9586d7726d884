"""Reproduce the experiments of de Waele (2020), arXiv:2007.01073, with figures and tables.

    python examples/paper.py [--series 50] [--slow-series 50] [--monsoon sahiya_d18o.csv] [--out docs/figures]

The monsoon record is that of Sinha et al. (2015), Nature Communications 6:6309, as two columns without a
header: year and oxygen isotope ratio. Without it, only the simulations run. --slow-series gives the
runs to convergence fewer series.
"""

import argparse
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from cases import CASES
from matplotlib.figure import Figure
from scipy.stats import sem

from gpytorch_sde import SDEKernelFitter
from gpytorch_sde.results.tables import criteria_of

PAPER = SDEKernelFitter.paper()
# The paper's limits on the roots, in its units: rates of 1e-3 to 1e3, and imaginary parts up to 100.
CONVERGED = replace(PAPER, tolerance=None, timescale_bounds=(1e-3, 1e3), max_frequency=100 / (2 * np.pi))
# Maximum likelihood with the advantages of case C's true order, and of the band on which it is scored.
TRUE_ORDER = replace(PAPER, tolerance=None, max_order=4, max_frequency=2.5)
# Lower seeds are for development.
FIRST_SEED = 1000
# Read from the paper's figures, relative to its roots form.
PUBLISHED_RATIOS = {
    "roots": {"A": 1, "B": 1, "C": 1, "W": 1},
    "coefficients": {"A": 1.05, "B": 1.5, "C": 2.1},
    "random starts alone": {"A": 0.5, "B": 1.15, "C": 4.5},
}
ORDERS = range(1, 9)


def chosen_again(fit, **changes):
    """Return a fit with the model that other options would choose from the same ladder."""
    fit = replace(fit, options=replace(fit.options, **changes))
    rungs = [rung for rung in fit.rungs if rung.order[0] <= fit.options.max_order]
    return replace(fit, model=criteria_of(fit).select(rungs))


def score(name, fits):
    return np.array([CASES[name].score(partial(fit.autocovariance, noise=True), fit.t) for fit in fits])


def estimators(count, slow_count):
    """Yield the label, the case and the fits of each estimator."""
    for label, fitter, names, size in [
        ("roots", PAPER, "ABCW", count),
        ("random starts alone", replace(PAPER, starts=("random",)), "ABC", count),
        ("coefficients", replace(PAPER, parameterization="coefficients"), "ABC", count),
        ("true order, converged", TRUE_ORDER, "C", count),
        ("roots, converged", CONVERGED, "ABCW", slow_count),
    ]:
        for name in names:
            fits = fitter.fit_many(CASES[name].draw(FIRST_SEED + seed) for seed in range(size))
            yield label, name, fits
            if fitter is CONVERGED:
                yield "converged, order by BIC", name, [chosen_again(fit, selection="bic") for fit in fits]


def compare_estimators(count, slow_count):
    """Print each estimator's scores beside the published ones; return the scores and the paper's fits."""
    print("| Estimator | Case | Series | Published mean | Mean | Standard error | Median | Maximum |")
    print("|---|---|---|---|---|---|---|---|")
    scores, kept = {}, {}
    for label, name, fits in estimators(count, slow_count):
        values = scores[label, name] = score(name, fits)
        kept.setdefault(name, fits)
        ratio = PUBLISHED_RATIOS.get(label, {}).get(name)
        published = "" if ratio is None else rounded(ratio * CASES[name].published)
        cells = [values.mean(), sem(values), np.median(values), values.max()]
        print(
            f"| {label} | {name} | {len(fits)} | {published} | {' | '.join(map(rounded, cells))} |",
            flush=True,
        )
    return scores, kept


def rounded(value):
    return f"{float(f'{value:.3g}'):,.10g}"


def spectra_figure(scores, fits):
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    summary, *panels = figure.subplots(2, 2).flat
    for shift, label in enumerate(PUBLISHED_RATIOS):
        x = np.arange(3) + 0.22 * (shift - 1)
        published = [PUBLISHED_RATIOS[label][name] * CASES[name].published for name in "ABC"]
        ours = np.array([scores[label, name] for name in "ABC"])
        summary.errorbar(x, ours.mean(axis=1), sem(ours, axis=1), fmt="o", color=f"C{shift}", label=label)
        summary.plot(x, published, "_", color=f"C{shift}", markersize=14, markeredgewidth=2)
    summary.set(xticks=range(3), xticklabels="ABC", yscale="log", xlabel="case", ylabel="mean discrepancy")
    summary.set_title("Dots: this run, with standard errors. Dashes: published.", fontsize="medium")
    summary.legend(frameon=False)
    f = np.linspace(0.002, 2.5, 1000)
    for ax, name in zip(panels, "ABC", strict=True):
        for fit in fits[name][:8]:
            ax.plot(f, fit.psd(f), color="C0", alpha=0.5, linewidth=0.9)
        truth = CASES[name].psd(f)
        ax.plot(f, truth, "k")
        ax.axvline(0.5, color="grey", linestyle=":")
        ax.set(yscale="log", xlabel="frequency", ylabel="PSD", ylim=(truth.min() / 30, truth.max() * 10))
        ax.set_title(f"Case {name}: eight series, and the truth in black", fontsize="medium")
    return figure


def orders_figure(fits):
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    for ax, name in zip(figure.subplots(1, 4), CASES, strict=True):
        scores = np.array(
            [score(name, [chosen_again(fit, max_order=p) for fit in fits[name]]) for p in ORDERS]
        )
        ax.plot(ORDERS, scores.mean(axis=1), "o-", label="mean")
        ax.plot(ORDERS, np.median(scores, axis=1), "s-", markersize=4, label="median")
        ax.set(
            title=f"Case {name}",
            xlabel="highest order",
            xticks=ORDERS,
            yscale="log" if name == "C" else "linear",
        )
    ax.plot(ORDERS, (np.array(ORDERS) + 1) / 2, "k--", label="(p + 1) / 2")
    ax.legend(frameon=False)
    figure.axes[0].set_ylabel("discrepancy")
    return figure


def gains_over_first_order(fit):
    """Return the log-likelihood that the search reached at each order from 1 on, less that of order 1."""
    reached = np.array([rung.log_likelihood for rung in fit.rungs[1:]])
    return reached - reached[0]


def monsoon(path):
    """Fit the record and five subsets with a mean step of 5 years; print a table and return a figure."""
    t, y = np.loadtxt(path, delimiter=",", unpack=True)
    first = SDEKernelFitter.paper(order=1, detrend=50, tolerance=None).fit(t, y)
    y = y - first.mean(t)
    rng = np.random.default_rng(0)
    masks = [np.ones(len(t), bool)] + [rng.random(len(t)) < first.sampling.mean_step / 5 for _ in range(5)]
    data = [(t[mask], y[mask]) for mask in masks]
    loose, strict = PAPER.fit_many(data), CONVERGED.fit_many(data)
    timescale = first.summary()["timescale"]
    print(f"\nOrder 1: time scale {timescale:.3f} years, log-likelihood {first.log_likelihood:.1f},")
    print(
        "two-sided log10 PSD {:.2f} at 0 and {:.2f} at 0.5 a year.\n".format(
            *np.log10(first.psd([0, 0.5]) / 2)
        )
    )
    print("| Data | N | Paper's procedure: p | Best gain of p > 1 | Converged: p | Best gain of p > 1 |")
    print("|---|---|---|---|---|---|")
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    spectrum, ladder = figure.subplots(1, 2)
    f = np.linspace(0, 0.5, 500)
    for index, (a, b) in enumerate(zip(loose, strict, strict=True)):
        name, colour = (f"subset {index}", f"C{index - 1}") if index else ("all", "k")
        gains = [gains_over_first_order(fit) for fit in (a, b)]
        cells = [name, a.n, a.order[0], f"{gains[0][1:].max():.1f}", b.order[0], f"{gains[1][1:].max():.1f}"]
        print("|", " | ".join(map(str, cells)), "|")
        spectrum.plot(f, a.psd(f) / 2, color=colour, label=name)
        ladder.plot(ORDERS, gains[0], "o-", color=colour)
        ladder.plot(ORDERS, gains[1], ":", color=colour)
    spectrum.set(yscale="log", xlabel="frequency (1 / year)", ylabel="two-sided PSD")
    spectrum.legend(frameon=False, ncols=2, fontsize="small")
    ladder.set(yscale="symlog", xlabel="order", ylabel="log-likelihood above order 1")
    ladder.set_title("Solid: the paper's procedure. Dotted: converged.", fontsize="medium")
    return figure


def main():
    reference = Path(os.environ.get("GPYTORCH_SDE_REFERENCE", Path(__file__).parents[2] / "shared"))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--series", type=int, default=50, help="series for each case")
    parser.add_argument("--slow-series", type=int, help="series for the runs to convergence")
    parser.add_argument("--monsoon", type=Path, default=reference / "data" / "sahiya_d18o.csv")
    parser.add_argument("--out", type=Path, default=Path("."), help="folder for the figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    scores, fits = compare_estimators(arguments.series, arguments.slow_series or arguments.series)
    figures = {"paper-spectra": spectra_figure(scores, fits), "paper-orders": orders_figure(fits)}
    if arguments.monsoon.exists():
        figures["paper-monsoon"] = monsoon(arguments.monsoon)
    else:
        print("\nThe monsoon record was skipped: name its file with --monsoon.")
    for name, figure in figures.items():
        figure.savefig(arguments.out / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
