"""Fit a survey of 100,000 light curves twice, once with a killed worker and a killed driver, and compare.

    python examples/benchmarks/catalogue.py [--series N] [--format parquet|csv|files] [--quick]

It prints the cost in CPU seconds, which depend less on other load than the clock, beside that of the same
fits from memory. It needs about 2 GB in the temporary folder.
"""

import os

for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"

import argparse  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402
from contextlib import contextmanager, suppress  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import psutil  # noqa: E402
import pyarrow as pa  # noqa: E402
import pyarrow.csv  # noqa: E402
import pyarrow.parquet  # noqa: E402

import gpytorch_sde as sde  # noqa: E402

FIRST_ID = 5_000_000_000_000_000_000
VISITS = 250


def visits(count):
    """Yield a table for each visit to all stars, so that the rows of a star lie as far apart as they can.

    The stars are damped random walks, each seen about 200 times in ten years.
    """
    rng = np.random.default_rng(0)
    ids = FIRST_ID + 128 * rng.permutation(count)
    timescale, amplitude = 10 ** rng.uniform(1, 2.7, count), rng.uniform(0.1, 0.3, count)
    t, state, share = np.full(count, 58000.0), rng.standard_normal(count), rng.uniform(0.6, 1, count)
    for _ in range(VISITS):
        step, error = rng.exponential(3650 / VISITS, count), rng.uniform(0.01, 0.05, count)
        t, decay = t + step, np.exp(-step / timescale)
        state = decay * state + np.sqrt(1 - decay**2) * rng.standard_normal(count)
        mag = 19 + amplitude * state + error * rng.standard_normal(count)
        table = pa.table({"id": ids, "mjd": t.round(5), "mag": mag.round(4), "magerr": error.round(4)})
        yield table.filter(rng.random(count) < share)


def by_star(count):
    return pa.concat_tables(visits(count)).to_pandas().set_index("id").groupby("id")


def write_survey(path, count, form):
    if form == "files":
        path.mkdir()
        for key, rows in by_star(count):
            rows.to_csv(path / f"{key}.csv", index=False)
        return
    schema = next(visits(1)).schema
    with (pyarrow.csv.CSVWriter if form == "csv" else pyarrow.parquet.ParquetWriter)(path, schema) as writer:
        for table in visits(count):
            writer.write_table(table)


@contextmanager
def batch(source, out):
    program = "import sys; from gpytorch_sde.cli import main; sys.exit(main())"
    flags = ["--order", "1", "--selection", "likelihood", "--workers", "2", "--no-progress"]
    command = [sys.executable, "-c", program, "batch", source, "--out", out, *flags]
    with subprocess.Popen(command) as process:
        try:
            yield psutil.Process(process.pid)
        finally:
            process.kill()


def watch(driver, until=lambda: False):
    """Wait for a condition or the driver's end. Return the peak memory of the driver and of a worker."""
    peaks = [0, 0]
    while driver.status() != psutil.STATUS_ZOMBIE and not until():
        with suppress(psutil.NoSuchProcess):
            peaks[0] = max(peaks[0], driver.memory_info().rss)
            peaks[1] = max([peaks[1], *(child.memory_info().rss for child in driver.children())])
        time.sleep(0.1)
    return peaks


def parts(out):
    return sorted(out.glob("part-*.parquet"))


def seconds_per_fit(fitter, curves):
    fitter.fit_many(curves[:1], workers=1).summary()
    start = time.process_time()
    fitter.fit_many(curves, workers=1).summary()
    return (time.process_time() - start) / len(curves)


def undisturbed_run(source, out, count):
    start = time.perf_counter()
    with batch(source, out) as driver:
        memory, cpu = watch(driver), driver.cpu_times()
    wall = time.perf_counter() - start
    results = pd.read_parquet(out)
    assert len(results) == results["id"].nunique() == count
    own, workers = cpu.user + cpu.system, cpu.children_user + cpu.children_system
    size = sum(path.stat().st_size for path in parts(out))
    print(f"{results['n'].sum():,} rows; {count / wall:,.0f} series a second by the clock, on two workers")
    print(f"CPU: driver {own:.1f} s, workers {workers:.1f} s; {count / (own + workers):,.0f} series a second")
    print(f"Peak memory: driver {memory[0] / 1e6:.0f} MB, a worker {memory[1] / 1e6:.0f} MB")
    print(f"Results: {len(parts(out))} files, {size / count:.0f} bytes a series")
    return (own + workers) / count


def disturbed_run(source, out, expected):
    with batch(source, out) as driver:
        watch(driver, lambda: len(parts(out)) >= len(expected) / 5)
        driver.children()[0].kill()
        print(f"Killed a worker after {len(parts(out))} files")
        watch(driver, lambda: len(parts(out)) >= len(expected) / 2)
    print(f"Killed the driver after {len(parts(out))} files")
    assert len(parts(out)) < len(expected), "the run was over before the kill: use more series"
    with batch(source, out) as driver:
        watch(driver)
    assert [path.name for path in parts(out)] == [path.name for path in expected]
    assert all((out / path.name).read_bytes() == path.read_bytes() for path in expected)
    print("All files are identical, byte for byte")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=100_000)
    parser.add_argument("--format", choices=["parquet", "csv", "files"], default="parquet")
    parser.add_argument("--quick", action="store_true", help="no kills, and no default fits")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    curves = [tuple(rows[name].to_numpy() for name in rows) for _, rows in by_star(2000)]
    bare = seconds_per_fit(sde.SDEKernelFitter(order=1, selection="likelihood", progress=False), curves)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_survey(folder / "survey", arguments.series, arguments.format)
        whole = undisturbed_run(folder / "survey", folder / "undisturbed", arguments.series)
        print(
            f"Order (1, 0): {1e3 * whole:.2f} CPU ms a series, {whole / bare:.2f} times the fit from memory"
        )
        print(f"Ten million of them: {1e7 * whole / 3600:.1f} core hours")
        if arguments.quick:
            return
        disturbed_run(folder / "survey", folder / "disturbed", parts(folder / "undisturbed"))
    default = seconds_per_fit(sde.SDEKernelFitter(progress=False), curves[:8])
    print(f"Default fit: {default:.1f} CPU s a series; ten million: {1e7 * default / 3600:,.0f} core hours")


if __name__ == "__main__":
    main()
