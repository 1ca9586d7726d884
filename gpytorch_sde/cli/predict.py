"""Interpolate or forecast with a saved fit: the mean and standard deviation of the process.

Examples:
  gpytorch-sde predict results --step 0.5 --out filled.csv
  gpytorch-sde predict results/fit.json --at 2025-01-01 2025-07-01
"""

from __future__ import annotations

import argparse

from gpytorch_sde.cli import console, saved_fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    saved_fit.add_arguments(parser, "a grid over the record")
    parser.add_argument(
        "--derivative", metavar="K", type=int, default=0, help="predict the Kth derivative in time"
    )


def run(arguments: argparse.Namespace) -> None:
    """Predict, and print or write the table."""
    from gpytorch_sde.report.summary import table_units, time_table

    fit = saved_fit.load_fit(arguments)
    t = saved_fit.chosen_times(fit, arguments)
    t = saved_fit.grid(fit, arguments) if t is None else t
    t, band = saved_fit.in_each_band(t, saved_fit.chosen_bands(fit, arguments))
    mean, deviation = fit.predict(t, arguments.derivative, **band)
    units = table_units(fit.data)
    if arguments.derivative and units["value_unit"]:
        power = "" if arguments.derivative == 1 else f"^{arguments.derivative}"
        units["value_unit"] = f"({units['value_unit']})/{fit.data.time_unit or 'time'}{power}"
    console.emit_table(time_table(fit.data, t, **band, mean=mean, sd=deviation), units, arguments)
