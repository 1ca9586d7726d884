"""Reading: the CPU time of a million rows with day-first dates, against that of numeric rows.

Run: python examples/benchmarks/reading.py
"""

import io
import time

import numpy as np
import pandas as pd

import gpytorch_sde as sde

ROWS = 1_000_000


def cpu_seconds(header, *columns, separator=",", **options):
    data = "\n".join([header, *map(separator.join, zip(*columns, strict=True))]).encode()
    best = np.inf
    for _ in range(2):
        start = time.process_time()
        series = sde.read_series(io.BytesIO(data), **options)
        best = min(best, time.process_time() - start)
    assert len(series) == ROWS
    return best


def main():
    rng = np.random.default_rng(0)
    seconds = np.cumsum(rng.integers(1, 600, ROWS))
    values = [f"{value:.4f}" for value in rng.normal(size=ROWS)]
    iso = (pd.Timestamp("2010-01-01") + pd.to_timedelta(seconds, "s")).astype(str).tolist()
    slashes = [f"{cell[8:10]}/{cell[5:7]}/{cell[:4]}{cell[10:]}" for cell in iso]
    points, commas = [cell.replace("/", ".") for cell in slashes], [cell.replace(".", ",") for cell in values]

    numeric = cpu_seconds("time,level", [f"{second / 86400:.6f}" for second in seconds], values)
    print(f"Numbers: {numeric:.2f} s")
    for title, cost in {
        "31/01/2024 12:30:05,0.5": cpu_seconds("time,level", slashes, values),
        "31.01.2024 12:30:05;0,5": cpu_seconds("time;level", points, commas, separator=";"),
        "With a date format": cpu_seconds("time,level", slashes, values, date_format="%d/%m/%Y %H:%M:%S"),
    }.items():
        print(f"{title}: {cost:.2f} s, {cost / numeric:.1f} times as long")


if __name__ == "__main__":
    main()
