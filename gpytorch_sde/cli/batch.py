"""Fit every series of a catalogue, and write a row for each to a folder of Parquet files.

Run the same command again to go on after an interruption. Open the results with pandas.read_parquet(DIR).

Examples:
  gpytorch-sde batch curves/ --pattern '*.dat' --out fits
  gpytorch-sde batch survey.csv --id object --order 1 --selection likelihood --out fits
  gpytorch-sde batch s3://bucket/survey.parquet --id object --joint r g i --out s3://bucket/fits
  gpytorch-sde batch survey.parquet --id object --scheduler tcp://HOST:8786 --out fits
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpytorch_sde.catalogue.api import CatalogueRun, require
from gpytorch_sde.cli import console
from gpytorch_sde.cli.fitter_flags import add_fitter_flags, build_fitter
from gpytorch_sde.cli.joint_flags import add_joint_flags, lag_option
from gpytorch_sde.cli.reader_flags import add_reader_flags, reader_options
from gpytorch_sde.errors import InputError, SDEError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    parser.usage = "%(prog)s SOURCE --out DIR [--id COL] [--workers N | --scheduler ADDRESS] [options]"
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="path or URL of a long table in CSV or Parquet, nested Parquet, or a folder of series",
    )
    add = parser.add_argument_group("catalogue").add_argument
    add("--out", metavar="DIR", required=True, help="the folder of results: a path or a URL")
    add("--id", metavar="COL", help="the column of ids; with it, a folder is one long table in many files")
    add("--pattern", metavar="GLOB", help="take only the files of a folder whose names match")
    add("--force", action="store_true", help="discard the results in DIR and start again")
    add("--json", action="store_true", help="print the counts as one JSON object")
    add = parser.add_argument_group("workers").add_mutually_exclusive_group().add_argument
    add("--workers", metavar="N", type=int, help="processes on this machine (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="fit on the Dask cluster with this scheduler")
    add_reader_flags(parser)
    add_joint_flags(parser, wide=False)
    add_fitter_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    """Fit what is missing, and print the counts."""
    require("pyarrow", "Writing a catalogue", "files")
    from gpytorch_sde.catalogue import driver
    from gpytorch_sde.catalogue.job import Job

    options = reader_options(arguments) | {
        name: getattr(arguments, name) for name in ("id", "pattern", "force")
    }
    options |= {"joint": arguments.joint or arguments.joint is not None, "lags": lag_option(arguments)}
    job = Job.of(arguments.source, arguments.out, build_fitter(arguments), **options)
    if arguments.order == (1, 0) and arguments.selection is None and not arguments.paper:
        console.say("Each fit explores a posterior. With --selection likelihood it is far quicker.")
    with _connected(arguments.scheduler) as client:
        try:
            done = driver.run(job, arguments.workers, client, console.say)
        except KeyboardInterrupt:
            console.say("The same command" + " without --force" * arguments.force + " goes on from here.")
            raise
    if done.failed == done.series:
        raise InputError(f"no series could be fitted. The first reason in {job.out}: {done.first_reason}")
    if arguments.json:
        console.print_json(vars(CatalogueRun(str(job.out), done.series, done.failed, done.resumed)))
        return
    lines = [f"Fitted {done.series - done.failed:,} of {done.series:,} series into {job.out}."]
    if done.resumed:
        lines.append(f"An earlier run had done {done.resumed:,} of them.")
    if done.failed:
        lines.append(f"The column 'reason' explains the other {done.failed:,}.")
    console.print_sentences(lines)


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    # Without an address, Dask would start a cluster of its own.
    if not address.strip():
        raise InputError("--scheduler is empty: give an address such as tcp://HOST:8786")
    distributed = require("distributed", "--scheduler", "catalogues")
    try:
        client = distributed.Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address!r} is not an address: {error}") from None
    except OSError as error:
        raise SDEError(f"no scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            console.say("The cluster has no workers yet. The fits begin when one joins.")
        yield client
