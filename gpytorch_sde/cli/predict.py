"""Interpolate or forecast with a saved fit: the best estimate of the signal, and an interval for it.

Examples:
  gpytorch-sde predict results --step 0.5 --out filled.csv
  gpytorch-sde predict results/fit.json --at 2025-01-01 2025-07-01
  gpytorch-sde predict results --times planned.csv --group harps --noise --level 0.95
"""

from __future__ import annotations

import argparse
from dataclasses import replace

from gpytorch_sde.cli import console, row_flags
from gpytorch_sde.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    row_flags.add_arguments(parser, "a grid over the record")
    parser.add_argument(
        "--derivative", metavar="K", type=int, default=0, help="predict the Kth derivative in time"
    )
    parser.add_argument(
        "--level", metavar="P", type=float, help="the probability within the interval (default 0.9)"
    )
    parser.add_argument(
        "--noise", action="store_true", help="give the interval of a measurement, not the signal"
    )


def run(arguments: argparse.Namespace) -> None:
    """Predict, and print or write the table."""
    from gpytorch_sde.report.tables import table_units, time_table

    if arguments.derivative and (arguments.noise or arguments.level is not None):
        raise InputError(
            "a derivative has a standard deviation but no interval: leave out --level and --noise"
        )
    fit = row_flags.load_fit(arguments)
    rows = row_flags.chosen_rows(fit, arguments, record_by_default=False)
    if arguments.derivative and arguments.exposure is None:
        rows = replace(rows, exposure=None)
    columns = dict(
        zip(("mean", "sd"), fit.predict(rows.t, arguments.derivative, **rows.keywords), strict=True)
    )
    if not arguments.derivative:
        level = 0.9 if arguments.level is None else arguments.level
        yerr = rows.yerr if arguments.noise else None
        columns["lower"], columns["upper"] = fit.predict_interval(
            rows.t, level, arguments.noise, yerr=yerr, **rows.keywords
        )
    units = table_units(fit.data)
    if arguments.derivative and units["value_unit"]:
        power = "" if arguments.derivative == 1 else f"^{arguments.derivative}"
        units["value_unit"] = f"({units['value_unit']})/{fit.data.time_unit or 'time'}{power}"
    console.emit_table(time_table(fit.data, rows.t, **rows.labels, **columns), units, arguments)
