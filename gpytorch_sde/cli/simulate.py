"""Draw new series from the model of a saved fit, not conditioned on its data.

Examples:
  gpytorch-sde simulate results --draws 100 --seed 1 --out draws.csv
  gpytorch-sde simulate results --start 0 --stop 1000 --step 0.1 --no-noise
"""

from __future__ import annotations

import argparse

import numpy as np

from gpytorch_sde.cli import console, row_flags
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.limits import check_limit
from gpytorch_sde.options import MAX_GRID

_MOST_DRAWS = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    row_flags.add_arguments(parser, "those of the record")
    parser.add_argument("--draws", metavar="N", type=int, default=1, help="the number of series (default 1)")
    parser.add_argument("--seed", metavar="N", type=int, help="makes the draws repeatable")
    parser.add_argument(
        "--noise",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="add the fitted white noise and, at the record's own times, noise as in its error bars",
    )


def run(arguments: argparse.Namespace) -> None:
    """Simulate, and print or write a long table."""
    from gpytorch_sde.report.tables import table_units, time_table

    draws = arguments.draws
    if draws < 1 or (arguments.seed or 0) < 0:
        raise InputError("--draws must be at least 1, and --seed cannot be negative")
    check_limit(draws, _MOST_DRAWS, "draws")
    fit = row_flags.load_fit(arguments)
    rows = row_flags.chosen_rows(fit, arguments, record_by_default=True)
    t, yerr = rows.t, rows.yerr if arguments.noise else None
    check_limit(draws * len(t), MAX_GRID, "simulated points")

    series = []
    for rng in np.random.default_rng(arguments.seed).spawn(draws):
        values = fit.simulate(t, int(rng.integers(2**63)), arguments.noise, **rows.keywords)
        series.append(values if yerr is None else rng.normal(values, fit.error_scale * yerr))
    errors = {} if yerr is None else {"error": np.tile(yerr, draws)}
    labels = {name: np.tile(column, draws) for name, column in rows.labels.items()}
    table = time_table(fit.data, np.tile(t, draws), **labels, value=np.concatenate(series), **errors)
    if draws > 1:
        table.insert(0, "series", np.repeat(np.arange(1, draws + 1), len(t)))
    console.emit_table(table, table_units(fit.data), arguments)
