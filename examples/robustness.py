"""Measure how often the default fit is confidently wrong: on flawed series, and on real RR Lyrae stars.

    python examples/robustness.py [--parts flaws outliers stars] [--records FOLDER]

The whole run takes about 100 minutes of one core. Each series' result is kept in --cache, so a run can be
resumed, or shared between processes; empty that folder after changing the package.
"""

import argparse
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import flawed
import numpy as np
import pandas as pd
import processes
from study import Job, parser_for, results, show, timed_fit

import gpytorch_sde as sde

SURE = 0.75
LAGS = np.arange(200.0)
VIEWS = {"g band": {}, "all bands": {"max_frequency": 5}, "one band a night": {"max_frequency": 5}}


def run_flawed(seed: int) -> dict:
    series = flawed.draw(seed)
    fit, facts = timed_fit(series.options, series.t, series.y, series.yerr)
    peaks, odds = fit.peaks, fit.outlier_probability
    sure = peaks["frequency"][(peaks["probability"] > SURE) & peaks["harmonic_of"].isna()]
    clear = [cycle for cycle in series.cycles if cycle.strength >= flawed.CLEAR]
    real = np.array([series.is_real(f) for f in peaks["frequency"]], bool)
    return (
        facts
        | series.labels
        | {
            "false": bool((~real & (peaks["probability"] > SURE)).any()),
            "clear": len(clear),
            "found": sum(any(series.matches(f, cycle) for f in sure) for cycle in clear),
            "peaks": np.column_stack([peaks["probability"], real, peaks["harmonic_of"].notna()]).tolist(),
            "planted": int(series.outliers.sum()),
            "suspects": np.column_stack([odds, series.outliers])[odds > 0.1].tolist(),
            "passed": fit.summary()["passed"],
        }
    )


def calibration(pairs: np.ndarray, edges: list[float]) -> pd.DataFrame:
    """Compare stated probabilities, in the first column, with outcomes, in the second."""
    table = pd.DataFrame(pairs[:, :2], columns=["stated", "real"])
    groups = table.groupby(pd.cut(table["stated"], edges), observed=True)
    error = groups["stated"].apply(lambda p: np.sqrt((p * (1 - p)).sum()) / len(p))
    return groups.mean().assign(error=error, count=groups.size())


def report_flawed(table: pd.DataFrame) -> None:
    def rates(part: pd.DataFrame) -> pd.Series:
        counts = {"series": len(part), **part[["false", "clear", "found"]].sum()}
        return pd.Series({**counts, "passed": part["passed"].mean(), "seconds": part["seconds"].mean()})

    for name in ("condition", "signal", "sampling"):
        show(
            f"Series with a false peak above {SURE}, and clear cycles found", table.groupby(name).apply(rates)
        )
    show("All", rates(table).to_frame("all").T)
    peaks, edges = np.vstack([np.reshape(each, (-1, 3)) for each in table["peaks"]]), [0.1, 0.5, 0.9, 1.0]
    show("Fundamentals", calibration(peaks[peaks[:, 2] == 0], edges))
    show("Harmonics", calibration(peaks[peaks[:, 2] == 1], edges))
    # A point of a flare that stands alone is an outlier in all but name.
    plain = table[~table["condition"].isin(["flares", "combined"])]
    suspects = np.vstack([np.reshape(each, (-1, 2)) for each in plain["suspects"]])
    show(f"Outliers, of which {plain['planted'].sum()} were planted", calibration(suspects, edges))


def run_outliers(family: str, seed: int) -> dict:
    """Score one series with and without 3% of outliers, of 8 to 30 times its whole standard deviation."""
    series, rng = processes.draw(family, seed), np.random.default_rng(seed)
    rows = rng.choice(len(series.t), round(0.03 * len(series.t)), replace=False)
    spoiled = series.y.copy()
    spoiled[rows] += rng.choice([-1, 1], len(rows)) * rng.uniform(8, 30, len(rows)) * series.y.std()
    truth = series.covariance(LAGS) + series.sigma**2 * (LAGS == 0)
    fits = {name: timed_fit({}, series.t, y)[0] for name, y in (("clean", series.y), ("spoiled", spoiled))}
    return {
        name: sde.kl_discrepancy(truth, fit.autocovariance(LAGS, noise=True)) for name, fit in fits.items()
    }


def report_outliers(table: pd.DataFrame) -> None:
    scores = pd.concat([table, table.assign(family="all")]).groupby("family")[["clean", "spoiled"]].mean()
    show(
        "Mean discrepancy, without and with outliers",
        scores.assign(ratio=scores["spoiled"] / scores["clean"]),
    )


@cache
def stars(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    curves = pd.read_csv(folder / "s82_rrlyrae_curves.csv.gz")
    return curves, pd.read_csv(folder / "s82_rrlyrae_periods.csv", index_col="id")["period"]


def run_star(folder: Path, view: str, star: int) -> dict:
    curves, periods = stars(folder)
    rows = curves[curves["id"] == star]
    rows = {"g band": rows[rows["band"] == "g"], "one band a night": rows[rows["sparse"] == 1]}.get(
        view, rows
    )
    bands = {} if view == "g band" else {"band": rows["band"]}
    fit, facts = timed_fit(VIEWS[view], rows["mjd"], rows["mag"], rows["magerr"], **bands)
    period, probability = fit.peaks.loc[0, ["period", "probability"]] if len(fit.peaks) else (np.inf, 0.0)
    return facts | {
        "ratio": period / periods[star],
        "probability": probability,
        "right": bool(abs(1 / period - 1 / periods[star]) * np.ptp(rows["mjd"]) < 0.5),
        "sure and wrong": bool(abs(period / periods[star] - 1) > 0.01 and probability > 0.9),
    }


def report_stars(table: pd.DataFrame) -> None:
    views = table.groupby("view")
    counts = views[["right", "sure and wrong", "unsettled"]].sum()
    show("First peaks of the stars", counts.assign(stars=views.size(), seconds=views["seconds"].mean()))
    show(
        "Their probabilities",
        calibration(table[["probability", "right"]].to_numpy(float), [0, 0.5, 0.9, 1.0]),
    )


def jobs(part: str, arguments: argparse.Namespace) -> Iterator[Job]:
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.series)
    if part == "flaws":
        yield from (({"part": part, "seed": seed}, partial(run_flawed, seed)) for seed in seeds)
    elif part == "outliers":
        for seed in seeds[: len(seeds) // 40]:
            for family in processes.FAMILIES:
                yield {"part": part, "family": family, "seed": seed}, partial(run_outliers, family, seed)
    else:
        for view in arguments.views:
            for star in stars(arguments.records)[1].index[: arguments.series]:
                yield (
                    {"part": part, "view": view, "star": star},
                    partial(run_star, arguments.records, view, star),
                )


REPORTS = {"flaws": report_flawed, "outliers": report_outliers, "stars": report_stars}

if __name__ == "__main__":
    parser = parser_for("robustness", __doc__)
    parser.add_argument("--parts", nargs="+", choices=REPORTS, default=list(REPORTS))
    parser.add_argument("--records", type=Path, help="the folder of the stars; without it they are left out")
    parser.add_argument("--views", nargs="+", choices=VIEWS, default=list(VIEWS))
    parser.add_argument("--series", type=int, default=330, help="how many flawed series")
    parser.add_argument("--first-seed", type=int, default=20000)
    arguments = parser.parse_args()
    for part in arguments.parts:
        if part != "stars" or arguments.records:
            REPORTS[part](results(jobs(part, arguments), arguments))
