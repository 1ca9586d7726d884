"""Small catalogues, and real processes to run them on."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpytorch_sde as sde
from gpytorch_sde.catalogue import driver
from gpytorch_sde.catalogue.job import Job
from gpytorch_sde.catalogue.sizes import Sizes
from gpytorch_sde.catalogue.store import Store

QUICK_FLAGS = ["--order", "1", "--selection", "likelihood"]
# Only a hung test waits this long.
PATIENCE = 600
SMALL_PARTS = Sizes(part_series=10)
# Makes a small table take many chunks, flushes, buckets and parts.
SMALL_PIECES = Sizes(
    block_characters=3000, block_rows=70, buffer_rows=100, bucket_rows=120, bucket_files=4, part_rows=100
)


def quick_fitter(**changes):
    return sde.SDEKernelFitter(**{"order": 1, "selection": "likelihood"} | changes)


def light_curves(ids, seed=0, length=30):
    """Random walks with error bars, of unequal length, rounded so that text holds them exactly."""
    rng, curves = np.random.default_rng(seed), {}
    for key in ids:
        n = rng.integers(length // 2, 3 * length // 2)
        t = 58000 + np.cumsum(0.01 + rng.exponential(3.0, n))
        y = 19 + 0.1 * np.cumsum(rng.normal(size=n))
        curves[key] = tuple(np.round(column, 5) for column in (t, y, rng.uniform(0.02, 0.05, n)))
    return curves


def long_table(curves, seed=1):
    """All rows of all curves, shuffled."""
    ids = np.repeat(np.array(list(curves)), [len(t) for t, _, _ in curves.values()])
    t, y, yerr = (np.concatenate(column) for column in zip(*curves.values(), strict=True))
    table = pd.DataFrame({"id": ids, "mjd": t, "mag": y, "magerr": yerr})
    return table.sample(frac=1, random_state=seed, ignore_index=True)


def fit_in(sizes, source, out, fitter=None, **options):
    """Run in this process, in pieces of these sizes, and return the counts."""
    return driver.run(
        replace(Job.of(source, out, fitter or quick_fitter(), **options), sizes=sizes), workers=1
    )


def begin(source, out, parts=0):
    """Interrupt a run in small parts after so many. Whoever resumes it keeps to that size."""
    write = Store.write_part

    def write_some(store, name, table):
        if len(store.parts()) == parts:
            raise KeyboardInterrupt
        write(store, name, table)

    with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(Store, "write_part", write_some)
        fit_in(SMALL_PARTS, source, out)
    return out


def results(out):
    return pd.read_parquet(out).set_index("id")


def assert_solo_fits(found, curves, fitter=None):
    """Each curve has one row, which equals its fit by `fit_many` bit for bit."""
    expected = (fitter or quick_fitter()).fit_many(curves, workers=1).summary()
    assert sorted(found.index) == sorted(curves)
    assert expected["reason"].isna().all()
    pd.testing.assert_frame_equal(
        found.loc[list(curves), expected.columns].reset_index(drop=True),
        expected.reset_index(drop=True),
        check_exact=True,
    )


def contents(out):
    """The bytes of everything in a folder of results but its lock."""
    return {path.name: path.read_bytes() for path in out.iterdir() if path.suffix != ".lock"}


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value


@contextmanager
def running(*arguments, **options):
    """A Python process, which is killed on leaving if it has not ended."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def dask_scheduler(folder):
    """A scheduler on loopback, on ports that the system picks, with no dashboard and no HTTP routes."""
    return running(
        *("-m", "distributed.cli.dask_scheduler", "--host", "127.0.0.1", "--port", "0", "--no-dashboard"),
        *("--dashboard-address", "127.0.0.1:0", "--scheduler-file", folder / "scheduler.json"),
        env=_dask_settings(folder),
        stderr=subprocess.DEVNULL,
    )


def scheduler_address(folder):
    def read():
        try:
            return json.loads((folder / "scheduler.json").read_text())["address"]
        except (OSError, ValueError):
            return None

    return wait_for(read)


def dask_worker(folder, address):
    return running(
        *("-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--no-nanny"),
        *("--nthreads", "1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--memory-limit", "0"),
        env=_dask_settings(folder),
        stderr=subprocess.DEVNULL,
    )


def _dask_settings(folder):
    return os.environ | {
        "DASK_TEMPORARY_DIRECTORY": str(folder),
        "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": "[]",
        "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
    }


# The command line, which says when it is about to write each part and waits for leave to do so.
_STEPPED = """
import signal, sys
from gpytorch_sde.catalogue.store import Store
from gpytorch_sde.cli import main

def write_part(*arguments, write=Store.write_part):
    print("about to write", flush=True)
    sys.stdin.readline()
    write(*arguments)

signal.signal(signal.SIGINT, signal.default_int_handler)
Store.write_part = write_part
sys.exit(main(sys.argv[1:]))
"""


def stepped_batch(source, out, *flags):
    arguments = [source, "--out", begin(source, out), *flags]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return running("-c", _STEPPED, "batch", *arguments, *QUICK_FLAGS, **pipes, text=True, bufsize=1)


def let_write(run, parts, held=True):
    """Let a stepped run write so many parts, and return when it is held before the next."""
    for step in range(parts + (not held)):
        if step or held:
            run.stdin.write("\n")
        assert run.stdout.readline() == "about to write\n", run.stderr.read()
