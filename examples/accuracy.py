"""Measure the accuracy and the calibration of the default estimator, beside EzTao and Lomb-Scargle.

    python examples/accuracy.py [--parts cases families eztao records] [--records FOLDER]

The whole run takes over an hour of one core. Each series' result is kept in --cache, so a run can be
resumed, or shared between processes; empty that folder after changing the package.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import CASES, LIKE_FOR_LIKE
from processes import FAMILIES, Curve, Series, draw
from records import RECORDS
from scipy.signal import lombscargle
from study import Job, parser_for, results, show, timed_fit

import gpytorch_sde as sde

SETTINGS = {"like for like": LIKE_FOR_LIKE, "defaults": {}}
# Estimates of the families are scored on a grid of the mean step, as long as the record.
LAGS = np.arange(200.0)
# From two cycles per record to half the mean sampling rate.
BAND = np.geomspace(0.01, 0.5, 100)
SMOOTHING = (0.1, 0.25, 0.5)
EZTAO_ORDERS = [(p, q) for p in range(1, 5) for q in range(p)]


def kernel_covariance(fit: "sde.SDEFit") -> Curve:
    """Return the autocovariance of `fit.kernel` alone, with the fitted white noise."""
    return lambda lags: fit.kernel.autocovariance(lags).detach().numpy() + fit.noise_variance * (lags == 0)


def run_case(name: str, setting: str, seed: int) -> dict:
    case = CASES[name]
    t, y = case.draw(seed)
    fit, facts = timed_fit(SETTINGS[setting], t, y)
    score = case.score(partial(fit.autocovariance, noise=True), t)
    return {**facts, "score": score, "kernel": case.score(kernel_covariance(fit), t)}


def resolved(series: Series) -> np.ndarray:
    """Return the frequencies of the band, less those within three Fourier bins of a sine."""
    return BAND if series.line is None else BAND[np.abs(BAND - series.line) > 3 / np.ptp(series.t)]


def scores(series: Series, covariance: np.ndarray, spectrum: Curve) -> dict:
    """Score an autocovariance at `LAGS` and a spectrum, both with all white noise included."""
    f = resolved(series)
    errors = np.log10(spectrum(f) / (series.psd(f) + 2 * series.sigma**2))
    truth = series.covariance(LAGS) + series.sigma**2 * (LAGS == 0)
    return {"score": sde.kl_discrepancy(truth, covariance), "log error": np.sqrt(np.mean(errors**2))}


def run_family(family: str, seed: int) -> dict:
    series = draw(family, seed)
    # Every other series comes without error bars, so that the fit has to find the noise.
    known = series.sigma**2 * (seed % 2)
    fit, facts = timed_fit({}, series.t, series.y, series.sigma if known else None)
    covariance = fit.autocovariance(LAGS, noise=True) + known * (LAGS == 0)
    white = covariance[0] - fit.autocovariance(LAGS[:1])[0]
    truth = series.covariance(LAGS) + series.sigma**2 * (LAGS == 0)
    f = resolved(series)
    lower, upper = fit.psd_interval(f)
    inside = (lower <= series.psd(f)) & (series.psd(f) <= upper)
    visible = series.psd(f) > 2 * series.sigma**2
    sure = fit.peaks[fit.peaks.probability > 0.9]
    found = np.nan if series.line is None else float((np.abs(sure.frequency - series.line) < 0.005).any())
    return {
        **facts,
        **scores(series, covariance, lambda f: fit.psd(f) + 2 * white),
        "kernel": sde.kl_discrepancy(truth, kernel_covariance(fit)(LAGS) + known * (LAGS == 0)),
        "coverage": inside.mean(),
        "coverage above noise": inside[visible].mean() if visible.any() else np.nan,
        "peak over 0.9": len(sure) > 0,
        "peak over 0.5": bool((fit.peaks.probability > 0.5).any()),
        "sine found": found,
    }


def run_lomb_scargle(family: str, smoothing: float, seed: int) -> dict:
    """Smooth the periodogram by a Gaussian whose width is a share of the frequency plus one Fourier bin."""
    series = draw(family, seed)
    f = (np.arange(1000) + 0.5) / 2000
    power = 2 * lombscargle(series.t, series.y - series.y.mean(), 2 * np.pi * f)
    weights = np.exp(-0.5 * ((f[:, None] - f) / (smoothing * f[:, None] + 0.5 / np.ptp(series.t))) ** 2)
    smooth = weights @ power / weights.sum(axis=1)
    covariance = np.cos(2 * np.pi * LAGS[:, None] * f) @ smooth / 2000
    return scores(series, covariance, lambda at: np.interp(at, f, smooth))


def run_eztao(family: str, seed: int) -> dict:
    """Fit every order up to (4, 3) with EzTao's defaults and the true error bars; choose by AIC."""
    from celerite import GP
    from eztao.carma import CARMA_term, carma_psd
    from eztao.ts import carma_fit

    series = draw(family, seed)
    errors, best = np.full(len(series.t), series.sigma), (np.inf, None, None, None)
    for p, q in EZTAO_ORDERS:
        try:
            ar, ma = np.split(carma_fit(series.t, series.y, errors, p, q), [p])
            term = CARMA_term(np.log(ar), np.log(ma))
            process = GP(term, mean=np.median(series.y))
            process.compute(series.t, errors)
            aic = 2 * (p + q + 1) - 2 * process.log_likelihood(series.y)
        except Exception:  # An order at which EzTao fails is not a candidate.
            continue
        if aic < best[0]:
            best = (aic, term, ar, ma)
    _, term, ar, ma = best
    covariance = term.get_value(LAGS) + series.sigma**2 * (LAGS == 0)
    return scores(series, covariance, lambda f: 2 * carma_psd(ar, ma)(f) + 2 * series.sigma**2)


def run_record(name: str, folder: Path) -> dict:
    record = RECORDS[name]
    fit, facts = timed_fit(record.options, *record.read(folder))
    peaks = fit.peaks.itertuples()
    listed = "; ".join(f"{p.period:.6g} (Q {p.quality:.3g}, {p.probability:.2f})" for p in peaks)
    return {**facts, "n": fit.n, "log-likelihood": fit.log_likelihood, "periods": listed}


def jobs(arguments: argparse.Namespace) -> Iterator[Job]:
    """Yield each job's labels and work, seed by seed, so that a partial run is a smaller whole one."""
    if "records" in arguments.parts and arguments.records:
        for name in RECORDS:
            yield {"part": "records", "name": name}, partial(run_record, name, arguments.records)
    for index in range(arguments.series):
        seed = arguments.first_seed + index
        for name in CASES if "cases" in arguments.parts else ():
            for setting in SETTINGS if index < arguments.default_series else ["like for like"]:
                labels = {"part": "cases", "name": name, "method": setting, "seed": seed}
                yield labels, partial(run_case, name, setting, seed)
        for name in FAMILIES:
            labels = {"part": "families", "name": name, "seed": seed}
            if "families" in arguments.parts and index < arguments.family_series:
                yield {**labels, "method": "default"}, partial(run_family, name, seed)
                for width in SMOOTHING:
                    yield (
                        {**labels, "method": f"Lomb-Scargle {width}"},
                        partial(run_lomb_scargle, name, width, seed),
                    )
            if "eztao" in arguments.parts and index < arguments.eztao_series:
                yield {**labels, "method": "EzTao"}, partial(run_eztao, name, seed)


def report(table: pd.DataFrame) -> None:
    parts = {part: rows.dropna(axis=1, how="all").infer_objects() for part, rows in table.groupby("part")}
    if (cases := parts.get("cases")) is not None:
        groups = cases.groupby(["method", "name"])
        for column, title in (("score", "Averaged estimate"), ("kernel", "fit.kernel alone")):
            show(f"{title}: KL discrepancy", groups[column].agg(["count", "mean", "sem", "median", "max"]))
        show("CPU seconds, and share of fits that did not converge", groups[["seconds", "unsettled"]].mean())
    if (families := parts.get("families")) is not None:
        statistics = {"score": ["count", "mean", "median"], "log error": "mean"}
        show("Families", families.groupby(["name", "method"]).agg(statistics))
        shared = families[families.seed.isin(families.seed[families.method == "EzTao"])]
        shared = shared[shared.method.isin(["default", "EzTao"])]
        if len(shared):
            show("On the series that EzTao fitted", shared.groupby(["name", "method"]).agg(statistics))
        ours = families[families.method == "default"].infer_objects()
        if len(ours):
            columns = [
                "coverage",
                "coverage above noise",
                "peak over 0.9",
                "peak over 0.5",
                "sine found",
                "unsettled",
            ]
            both = pd.concat([ours, ours.assign(name="all")]).groupby("name")
            show("Calibration", both[columns].mean().assign(**{"coverage s.e.": both.coverage.sem()}))
            show("fit.kernel alone: KL discrepancy", both.kernel.agg(["mean", "median"]))
    if (records := parts.get("records")) is not None:
        show("Real records: period (quality, probability)", records.drop(columns="part").set_index("name"))


def main() -> None:
    parts = ["cases", "families", "eztao", "records"]
    parser = parser_for("accuracy", __doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--series", type=int, default=50, help="series of each case, and the most of any kind"
    )
    parser.add_argument("--default-series", type=int, default=50, help="how many are also fitted by default")
    parser.add_argument("--family-series", type=int, default=60, help="series of each family")
    parser.add_argument("--eztao-series", type=int, default=30, help="how many of those EzTao fits")
    parser.add_argument("--first-seed", type=int, default=7000, help="lower seeds served for development")
    parser.add_argument("--records", type=Path, help="the folder of the files that examples/records.py names")
    arguments = parser.parse_args()
    report(results(jobs(arguments), arguments))


if __name__ == "__main__":
    main()
