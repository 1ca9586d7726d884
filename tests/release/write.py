"""Write the folder of the installed release: ``python -m tests.release.write``.

Run it once for each release, and commit the folder. The tests beside this file then hold every later version
to it. A folder is never written again or edited: if a test fails, the package has broken what users stored.
Only public names are used. Numbers are read from the objects in memory, not from their files.
"""

import contextlib
import gzip
import io
import json
import os
import pickle
import re
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch

import gpytorch_sde as sde
from tests.release import readings, recipes, surface

# A cycle's fit is large, and its pickle names no class of its own.
PICKLED_EXTENDED = ("groups-covariates", "bands-exposures", "periods-flaws", "ages")


def signal(t):
    """Return a smooth, quasi-periodic path, the same at every call."""
    rng = np.random.default_rng(1)
    frequencies, phases = rng.normal(0.09, 0.025, 30), rng.uniform(0, 2 * np.pi, 30)
    return np.sin(2 * np.pi * frequencies * t[:, None] + phases).sum(axis=1) / 4


def red_noise(t):
    """Return a damped random walk, which gives a fit a real root and a time scale."""
    kernel = sde.SDEKernel.from_roots([-0.15], variance=2.0)
    return sde.simulate(kernel, t, seed=0).numpy(force=True).round(3)


def record(seed, n=50):
    rng = np.random.default_rng(seed)
    t, yerr = np.sort(rng.uniform(0, 80, n)).round(3), rng.uniform(0.05, 0.15, n).round(3)
    return t, (signal(t) + np.hypot(yerr, 0.15) * rng.standard_normal(n)).round(3), yerr


def bands(labels, lags, seed):
    """Return t, y, yerr and the label of each row, in no order."""
    rng, n = np.random.default_rng(seed), 25 * len(labels)
    t, place = rng.uniform(0, 60, n).round(3), np.arange(n) % len(labels)
    y = 10 + place + (1 + 0.4 * place) * signal(t - np.take(lags, place))
    y += (0.12 + 0.1 * place) * rng.standard_normal(n)
    return t, y.round(3), np.full(n, 0.08), np.array(labels, dtype=object)[place]


def make_fits():
    t, y, yerr = record(2)
    dates = np.datetime64("2021-03-14T00:00:00") + (t * 86400).astype("timedelta64[s]")
    y += red_noise(t)
    y[4] = np.nan
    fitter = sde.SDEKernelFitter(max_order=3, prior=sde.Prior(pairs=2.0))
    fits = {"dates-evidence": fitter.fit(pd.Series(dates, name="date"), pd.Series(y, name="flux"), yerr)}

    t, y, _ = record(3)
    linear = sde.SDEKernelFitter(max_order=3, selection="bic", mean="linear", detrend=40.0)
    fits["linear-bic"] = linear.fit(59000 + t[::-1], (y + 0.05 * t)[::-1])
    white = np.random.default_rng(4).normal(3, 2, len(t)).round(3)
    fits["white-noise"] = sde.SDEKernelFitter(max_order=1, selection="bic").fit(t, white)

    t, y, yerr, band = bands(["g", "r", "i"], [0.0, 1.0, -1.5], 5)
    fitter = sde.SDEKernelFitter(max_order=2)
    fits["lags-evidence"] = fitter.fit(t, y, yerr, band=band, lags=(-3.0, 4.0), reference="r")
    t, y, yerr, band = bands(["B", "V"], [0.0, 0.0], 6)
    band[3] = None
    fitter = sde.SDEKernelFitter(order=(3, 1), selection="bic", mean="linear", detrend=40.0)
    fits["bands-bic"] = fitter.fit(t, y + 0.03 * t, yerr, band=band)
    return fits


def make_extended_fits():
    """Return fits that use every extension of the format between them."""
    rng, (t, y, yerr) = np.random.default_rng(12), record(12, 40)
    site, wind = np.array(["north", "south"], dtype=object)[np.arange(40) % 2], rng.normal(size=40).round(3)
    y = y + 0.8 * wind + np.where(site == "south", rng.normal(2, 0.4, 40), 0) + np.cos(2 * np.pi * t / 4.3)
    site[5], wind[7] = None, np.nan
    fitter = sde.SDEKernelFitter(order=(2, 0), selection="bic", mean="linear", detrend=40.0, periods=4.3)
    fits = {"groups-covariates": fitter.fit(t, y.round(3), yerr, group=site, covariates={"wind": wind})}

    t, y, yerr, band = bands(["g", "r"], [0.0, 1.0], 13)
    rows = {"group": np.arange(50) // 2 % 2, "exposure": rng.uniform(0.1, 0.6, 50).round(2)}
    fitter = sde.SDEKernelFitter(order=1, selection="bic", periods=7.0)
    fits["bands-exposures"] = fitter.fit(t, y, yerr, band=band, **rows)

    # Uneven error bars that are three times too large, and one wild point.
    t, yerr = record(14, 60)[0], rng.choice([0.3, 3.0], 60)
    y = 0.3 * red_noise(t) + np.sin(2 * np.pi * t / 6.5) + yerr / 3 * rng.standard_normal(60)
    y[np.argmin(yerr[20:]) + 20] += 12
    fitter = sde.SDEKernelFitter(max_order=1, periods=6.5, outliers=True)
    fits["periods-flaws"] = fitter.fit(t, y.round(3), yerr)

    t, harmonics = record(15, 90)[0], np.arange(1, 14)
    y = np.sin(2 * np.pi * harmonics * t[:, None] / 11.3) @ (1 / harmonics) + rng.normal(0, 0.01, 90)
    fits["cycle"] = sde.SDEKernelFitter(max_order=2, harmonics=13).fit(t, y.round(3), 0.01)

    t, y, yerr = record(16, 30)
    times = (t * rng.normal(1, 0.02, (3, 1)) + rng.normal(0, 0.3, (3, 1))).round(3)
    times[1, 6] = np.nan
    fits["ages"] = sde.SDEKernelFitter(order=1, selection="bic").fit_ages(times, y, yerr, workers=1)
    return fits


def make_cross_spectrum():
    t, y, yerr, band = bands(["a", "b"], [0.0, 1.5], 17)
    dates = np.datetime64("2021-03-14T00:00:00") + (t * 86400).astype("timedelta64[s]")
    a, b = ((dates[band == label], y[band == label], yerr[band == label]) for label in "ab")
    return sde.SDEKernelFitter(max_order=2, seed=1).cross_spectrum(a, b[:2], lags=(-2.0, 4.0))


def make_spectrogram():
    """Return windows with a gap between them, so that some have no fit."""
    t, y, yerr = (np.concatenate(both) for both in zip(record(18, 25), record(19, 25), strict=True))
    t[25:] += 160
    dates = np.datetime64("2021-03-14T00:00:00") + (t * 86400).astype("timedelta64[s]")
    fitter = sde.SDEKernelFitter(order=2, selection="bic")
    spectrogram = fitter.spectrogram(dates, y, yerr, window=75, step=75, min_points=15, workers=1)
    for fit in filter(None, spectrogram.fits):
        fit.psd_interval(readings.FREQUENCIES)  # Makes the draws, so that the pickle holds them.
    return spectrogram


def write_fits(fits, read=readings.of_fit):
    Path("fits").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name, fit in fits.items():
            fit.save(path := Path(scratch, "fit.json"))
            pack(f"fits/{name}.json", path.read_bytes())
    return {name: read(fit) for name, fit in fits.items()}


def load(name):
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "fit.json")
        path.write_bytes(gzip.decompress(Path(f"fits/{name}.json.gz").read_bytes()))
        return sde.load(path)


def write_pickled_fits(fits):
    chosen = {"dates-evidence": fits["dates-evidence"], "loaded-bands": load("bands-bic")}
    return {name: readings.of_fit(pickled(name, fit)) for name, fit in chosen.items()}


def write_other_results(fit, spectrogram):
    t, y, yerr = record(20, 8)
    table = {"mjd": t, "mag": y, "magerr": yerr, "airmass": 1 + yerr, "site": list("ab") * 4}
    pd.DataFrame(table).to_csv("columns.csv", index=False, lineterminator="\n")
    results = {
        "spectrogram": spectrogram,
        "quantity": fit.band_power(0.04, 0.12),
        "diagnostics": fit.diagnostics(),
        "series": sde.read_series("columns.csv", covariates="airmass", group="site", exposure=0.25),
    }
    Path("columns.csv").unlink()
    return {name: readings.RESULTS[name](pickled(name, result)) for name, result in results.items()}


def write_undrawn_fit(series):
    """Pickle a fit before anything has asked for its draws."""
    fit = pickled("read-series", sde.SDEKernelFitter(order=(2, 1), selection="aicc").fit(series))
    return {"read-series": readings.of_chosen_model(fit)}


def make_many():
    t, y, yerr = record(7)
    many = {"good": (t, y, yerr), "empty": (t, np.full_like(y, np.nan)), "bare": (t, y)}
    fits = sde.SDEKernelFitter(order=1, selection="likelihood").fit_many(many, workers=1)
    for fit in filter(None, fits):
        fit.psd_interval(readings.FREQUENCIES)  # Makes the draws, so that the pickle holds them.
    return fits


def write_streams(fits):
    Path("streams").mkdir()
    mixed = sde.CARMAKernel.from_roots([-0.05, -0.2 + 1.1j, -0.2 - 1.1j, -0.7, -2.5], [-0.4, -1.5], 0.8)
    pair = sde.OscillatorKernel(0.09, 6.0, dtype=torch.float64)
    product = sde.OscillatorKernel(0.3, 2.0, 0.3, dtype=torch.float64) * sde.SDEKernel.from_roots([-0.1])
    summed = sde.StreamingFilter(mixed + pair + product + sde.SDEKernel.from_roots([-0.3]), 0.02, mean=0.4)
    summed.update(*record(8))
    streams = {"sum": summed}
    for name in ("dates-evidence", "linear-bic", "periods-flaws"):
        streams[name] = sde.StreamingFilter.from_fit(fits[name])
    for name, stream in streams.items():
        stream.save(f"streams/{name}.json")
        pickled(f"stream-{name}", stream)
    return {name: readings.of_stream(stream) for name, stream in streams.items()}


def write_modules():
    Path("states").mkdir()
    rng, found = np.random.default_rng(9), {}
    for name in (*recipes.MODULES, *recipes.GP_OF_FIT):
        module = recipes.fresh_module(name, load)
        # As training would, so that a state that fails to load is noticed.
        for parameter in module.parameters():
            if parameter.requires_grad:
                parameter.data += torch.tensor(rng.uniform(-0.2, 0.2, parameter.shape)).to(parameter)
        if isinstance(module, sde.StateSpaceGP | sde.VariationalStateSpaceGP):
            module(module.train_inputs[0][:3]).variance.sum()  # Fills the caches, or fits the sites.
        torch.save(module.state_dict(), buffer := io.BytesIO())
        pack(f"states/{name}.pt", buffer.getvalue())
        found[name] = readings.of_module(pickled(name, module))
    return found


def survey():
    sizes = {("007", "g"): 20, ("007", "r"): 20, ("7", "g"): 20, ("7", "r"): 1, ("M 31", "r"): 20}
    rng, tables = np.random.default_rng(10), []
    for (name, band), n in sizes.items():
        t, y = 59000 + np.sort(rng.uniform(0, 20, n)), rng.normal(0, 0.1, n)
        columns = {"mjd": t, "mag": 19 + y + signal(t), "magerr": 0.1}
        tables.append(pd.DataFrame({"id": name, "band": band, **columns}).round(3))
    return pd.concat(tables).sort_values("mjd")


def survey_with_columns():
    rng, tables = np.random.default_rng(21), []
    for name, seed, n in (("long", 22, 50), ("short", 23, 2)):
        t, y, _, band = bands(["g", "r"], [0.0, 1.0], seed)
        airmass, site = rng.uniform(1, 2, 50), np.where(np.arange(50) // 2 % 2, "north", "south")
        columns = {
            "mjd": 59000 + t,
            "mag": y + 0.3 * airmass,
            "airmass": airmass,
            "site": site,
            "magerr": 0.1,
        }
        tables.append(pd.DataFrame({"id": name, "band": band, **columns}).round(3)[:n])
    return pd.concat(tables).sort_values("mjd")


def write_catalogue(name, table):
    Path(name).mkdir()
    table.to_csv(f"{name}/survey.csv", index=False, lineterminator="\n")

    def run(out):
        return recipes.run_catalogue(name, f"{name}/survey.csv", f"{name}/{out}")

    def replace_until_second_part(source, target, replace=os.replace):
        if Path(target).suffix == ".parquet" and any(Path(target).parent.glob("part-*.parquet")):
            raise KeyboardInterrupt
        replace(source, target)

    done = run("complete")
    with mock.patch("os.replace", replace_until_second_part), contextlib.suppress(KeyboardInterrupt):
        run("interrupted")
    for lock in Path(name).glob("*/*.lock"):
        lock.unlink()
    return done


def pack(name, content):
    Path(f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


def pickled(name, value):
    Path("pickles").mkdir(exist_ok=True)
    pack(f"pickles/{name}.pickle", pickle.dumps(value))
    return value


def write_json(name, document):
    """Write JSON with each innermost list of numbers on one line."""
    text = json.dumps(document, indent=1)
    Path(name).write_text(re.sub(r'\[\n[^][{}"]*\]', lambda found: "".join(found[0].split()), text) + "\n")


def write_all():
    fits, extended, many = make_fits(), make_extended_fits(), make_many()
    cross, spectrogram = make_cross_spectrum(), make_spectrogram()
    surveys = {"catalogue": survey(), "catalogue-tables": survey_with_columns()}
    runs = {name: write_catalogue(name, table) for name, table in surveys.items()}
    table = pd.DataFrame(dict(zip(("mjd", "mag", "magerr"), record(11), strict=True)))
    table.to_csv("series.csv", index=False, lineterminator="\n")
    series = sde.read_series("series.csv")
    expected = {
        "pandas": pd.__version__,
        "fits": write_fits(fits),
        "extended_fits": write_fits(extended, readings.of_extended_fit),
        "pickled_extended_fits": [name for name in PICKLED_EXTENDED if pickled(name, extended[name])],
        "cross_spectra": write_fits({"cross": pickled("cross", cross)}, readings.of_cross_spectrum),
        "other_results": write_other_results(extended["periods-flaws"], spectrogram),
        "pickled_fits": write_pickled_fits(fits),
        "undrawn_fits": write_undrawn_fit(series),
        "fitter": readings.of_options(pickled("fitter", recipes.fitter_with_prior())),
        "many": readings.of_many(pickled("many", many)),
        "streams": write_streams(fits | extended),
        "modules": write_modules(),
    }
    for name, run in runs.items():
        expected[name] = readings.attributes(run, "series", "failed")
        expected[name]["rows"] = readings.plain(pd.read_parquet(run.out))
    write_json("expected.json", expected)
    results = surface.results(load("dates-evidence"), load("lags-evidence"), many, series, runs["catalogue"])
    results |= surface.later_results(load("dates-evidence"), load("cross"), spectrogram)
    public = {
        "names": {name: surface.describe(surface.resolve(name)) for name in surface.public_names()},
        "results": {name: surface.describe(value) for name, value in results.items()},
        "flags": {command: surface.flags(command) for command in ("", *surface.commands())},
    }
    write_json("surface.json", public)


if __name__ == "__main__":
    folder = Path(__file__).parent / sde.__version__
    folder.mkdir()
    # Relative names keep the writer's paths out of the files.
    with contextlib.chdir(folder), warnings.catch_warnings(action="ignore", category=sde.FitWarning):
        write_all()
