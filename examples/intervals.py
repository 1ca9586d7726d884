"""Measure how often the 90% intervals of coefficients, groups and predictions hold the truth.

    python examples/intervals.py [--series 200] [--each 60] [--records FOLDER]

The process is an Ornstein-Uhlenbeck one of unit variance, drawn without the package, and every option is at
its default unless the mean needs one. Every other series comes without error bars.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from processes import log_uniform
from records import RECORDS
from study import Job, parser_for, results, show, timed_fit

COUNT = 100
YEAR = 365.25


def red(rng: np.random.Generator, t: np.ndarray, timescale: float) -> np.ndarray:
    return np.linalg.cholesky(np.exp(-np.abs(t[:, None] - t) / timescale)) @ rng.standard_normal(len(t))


def holds(lower: object, upper: object, truth: object) -> float:
    return float(np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper))))


def covariate(seed: int) -> dict:
    """Red noise and a covariate that is as red, so that the two often resemble each other by chance."""
    rng = np.random.default_rng([0, seed])
    t, sigma, effect = np.cumsum(rng.exponential(size=COUNT)), log_uniform(rng, 0.05, 0.5), rng.normal()
    x, process = (red(rng, t, log_uniform(rng, 2, 30)) for _ in range(2))
    y = rng.normal(3 + effect * x + process, sigma)
    fit, facts = timed_fit({}, t, y, sigma if seed % 2 else None, covariates={"x": x})
    row, centred = fit.coefficients.loc["x"], x - x.mean()
    plain = centred @ y / (centred @ centred)
    reach = 1.66 * np.std(y - plain * x, ddof=2) / np.linalg.norm(centred)
    return {
        **facts,
        "covariate": holds(row.lower, row.upper, effect),
        "covariate, by least squares": holds(plain - reach, plain + reach, effect),
    }


def instruments(seed: int) -> dict:
    """Three instruments that follow each other with some overlap, and a cycle of known period."""
    rng = np.random.default_rng([1, seed])
    t, period = np.cumsum(rng.exponential(size=COUNT)), log_uniform(rng, 3, 30)
    group = np.searchsorted([1 / 3, 2 / 3], t / t[-1] + rng.normal(0, 0.1, COUNT))
    offsets, noises, waves = rng.normal(0, 2, 3), 0.15 * 5 ** rng.random(3), rng.normal(0, 0.5, 2)
    cycle = waves @ [np.cos(2 * np.pi * t / period), np.sin(2 * np.pi * t / period)]
    y = rng.normal(
        offsets[group] + cycle + red(rng, t, log_uniform(rng, 2, 30)), np.hypot(noises[group], 0.1)
    )
    fit, facts = timed_fit({"periods": [period]}, t, y, 0.1, group=group)
    steps, sines = fit.coefficients.iloc[1:3], fit.coefficients.iloc[3:]
    return {
        **facts,
        "offsets": holds(steps.lower, steps.upper, offsets[1:] - offsets[0]),
        "known period": holds(sines.lower, sines.upper, waves),
        "noise of a group": holds(
            fit.groups.noise_variance_lower, fit.groups.noise_variance_upper, noises**2
        ),
    }


KINDS = ("gap", "forecast", "line in white noise", "line in red noise", "ten points")


def prediction(kind: str, seed: int) -> dict:
    """Predict the signal, and a measurement of it, at 20 times of which the fit has seen nothing."""
    rng = np.random.default_rng([2 + KINDS.index(kind), seed])
    t = np.cumsum(rng.exponential(size=10 if kind == "ten points" else COUNT))
    timescale, sigma, end = log_uniform(rng, 2, 30), log_uniform(rng, 0.05, 0.5), t[-1]
    if kind == "gap":
        t[COUNT // 2 :] += 30
        new = t[COUNT // 2 - 1] + rng.uniform(0, 30, 20)
    else:
        new = end * rng.uniform(*{"forecast": (1, 1.3), "ten points": (0, 1.5)}.get(kind, (1, 2)), 20)
    both, sloped = np.append(t, new), kind.startswith("line")
    signal = (
        3 + sloped * rng.normal(0, 0.05) * both + (kind != "line in white noise") * red(rng, both, timescale)
    )
    y, options = rng.normal(signal, sigma), {"mean": "linear"} if sloped else {}
    fit, facts = timed_fit(options, t, y[: len(t)], sigma if seed % 2 else None)
    mean, deviation = fit.predict(new)
    return {
        **facts,
        "signal": holds(*fit.predict_interval(new), signal[len(t) :]),
        "measurement": holds(*fit.predict_interval(new, noise=True), y[len(t) :]),
        "signal, by predict": holds(mean - 1.645 * deviation, mean + 1.645 * deviation, signal[len(t) :]),
    }


def mauna_loa(folder: Path) -> dict:
    """Forecast the last ten years of the weekly record from the rest."""
    t, y = RECORDS["Mauna Loa"].read(folder)
    past = t < t.max() - np.timedelta64(round(10 * YEAR), "D")
    fit, facts = timed_fit({"periods": [YEAR, YEAR / 2], "mean": "linear"}, t[past], y[past])
    later = ~past & np.isfinite(y)
    lower, upper = fit.predict_interval(t[later], noise=True)
    error = np.sqrt(np.mean((fit.predict(t[later])[0] - y[later]) ** 2))
    found = f"holds {holds(lower, upper, y[later]):.0%}, is {(upper - lower)[-1]:.1f} ppm wide at the end"
    return {**facts, "result": f"{found}; RMSE {error:.1f} ppm"}


def planets(folder: Path, grouped: bool) -> dict:
    """Fit the radial velocities of HD 164922, from three instruments."""
    table = pd.read_csv(folder / "hd164922_rv.txt", sep=r"\s+")
    fit, facts = timed_fit({}, table.time, table.mnvel, table.errvel, group=table.tel if grouped else None)
    peaks = (
        f"{p.period:.5g} ({p.period_lower:.5g} to {p.period_upper:.5g}; {p.probability:.2f})"
        for p in fit.peaks.itertuples()
    )
    return {**facts, "result": "; ".join(peaks)}


def jobs(arguments: argparse.Namespace) -> Iterator[Job]:
    if arguments.records:
        yield {"part": "records", "name": "Mauna Loa"}, partial(mauna_loa, arguments.records)
        for name, grouped in (("HD 164922 by instrument", True), ("HD 164922 as one series", False)):
            yield {"part": "records", "name": name}, partial(planets, arguments.records, grouped)
    for index in range(arguments.series):
        seed = arguments.first_seed + index
        yield {"part": "mean", "name": "covariate", "seed": seed}, partial(covariate, seed)
        if index < arguments.each:
            yield {"part": "mean", "name": "instruments", "seed": seed}, partial(instruments, seed)
            for kind in KINDS:
                yield {"part": "prediction", "name": kind, "seed": seed}, partial(prediction, kind, seed)


def main() -> None:
    parser = parser_for("intervals", __doc__)
    parser.add_argument("--series", type=int, default=200, help="series with a covariate")
    parser.add_argument("--each", type=int, default=60, help="series of each other kind")
    parser.add_argument("--first-seed", type=int, default=7000, help="lower seeds served for development")
    parser.add_argument("--records", type=Path, help="the folder of the two real records")
    arguments = parser.parse_args()
    for part, rows in results(jobs(arguments), arguments).groupby("part"):
        rows = rows.dropna(axis=1, how="all").set_index("name")
        if part == "records":
            show("Real records", rows[["seconds", "unsettled", "result"]])
            continue
        shares = rows.drop(columns=["part", "seed", "seconds", "order"]).astype(float)
        show(f"Coverage: {part}", shares.agg(["count", "mean", "sem"]).T)
        if part == "prediction":
            show("By kind", shares.groupby("name").agg(["mean", "sem"]))


if __name__ == "__main__":
    main()
