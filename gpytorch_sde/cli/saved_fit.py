"""What `predict` and `simulate` share: a saved fit, and the times at which to use it."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_sde.cli import console
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.limits import check_limit
from gpytorch_sde.io.options import DATE_ORDERS
from gpytorch_sde.options import MAX_GRID
from gpytorch_sde.report.output import check_destination

if TYPE_CHECKING:
    from gpytorch_sde.fitting.result import SDEFit

GRID_POINTS = 1000


def add_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    """Add the saved fit, the flags that choose times and those of the output."""
    parser.usage = "%(prog)s FIT [--at T ... | --times FILE | --start T --stop T --step DT] [options]"
    parser.add_argument(
        "fit", type=Path, metavar="FIT", help="a saved fit, or the folder that 'fit --out' wrote"
    )
    add = parser.add_argument_group(
        f"times (numbers in the fit's unit, or ISO dates; by default, {default})"
    ).add_argument
    add("--at", metavar="T", nargs="+", help="these times")
    add("--times", metavar="FILE", help="the times in a file; - for standard input")
    add("--time", metavar="COL", help="their column, if the file has several")
    add("--date-order", choices=DATE_ORDERS, help="the order of day, month and year in that file")
    add("--timezone", metavar="ZONE", help="the zone of that file's dates, if they name none")
    add("--start", metavar="T", help="the start of a regular grid (default: that of the record)")
    add("--stop", metavar="T", help="its end (default: that of the record)")
    add("--step", metavar="DT", type=float, help="its step")
    add("--points", metavar="N", type=int, help=f"or its number of points (default {GRID_POINTS})")
    parser.add_argument("--band", metavar="LABEL", help="one band of a joint fit (default: all)")
    console.add_table_output(parser)


def load_fit(arguments: argparse.Namespace) -> SDEFit:
    """Check the flags, and load the fit."""
    if sum([arguments.at is not None, arguments.times is not None, _wants_grid(arguments)]) > 1:
        raise InputError(
            "give the times in one way: --at, --times, or a grid with --start, --stop and --step"
        )
    if arguments.step is not None and arguments.points is not None:
        raise InputError("give either --step or --points")
    if arguments.times is None and (arguments.time or arguments.date_order or arguments.timezone):
        raise InputError(
            "--time, --date-order and --timezone describe the file of --times, which is not given"
        )
    check_destination([arguments.out] if arguments.out else [], arguments.force)
    path = arguments.fit / "fit.json" if arguments.fit.is_dir() else arguments.fit
    if not path.exists():
        raise InputError(f"{path}: no such file; 'gpytorch-sde fit FILE --out DIR' saves a fit")
    from gpytorch_sde.fitting.storage import load

    return load(path)


def chosen_times(fit: SDEFit, arguments: argparse.Namespace) -> np.ndarray | None:
    """The times that the flags ask for, on the fit's axis; None if they ask for none."""
    if arguments.at is not None:
        return np.array([_time(fit, text) for text in arguments.at])
    if arguments.times is not None:
        from gpytorch_sde.io.series import read_new_times

        options = {name: getattr(arguments, name) for name in ("time", "date_order", "timezone")}
        return read_new_times(arguments.times, fit.data, **options)
    return grid(fit, arguments) if _wants_grid(arguments) else None


def chosen_bands(fit: SDEFit, arguments: argparse.Namespace) -> np.ndarray | None:
    """The labels that the flags ask for; None if the fit is of one series."""
    labels = getattr(fit.data, "labels", ())
    chosen = [label for label in labels if arguments.band in (None, str(label))]
    if arguments.band is not None and not chosen:
        known = f"the bands are {list(labels)}" if labels else "this is no joint fit"
        raise InputError(f"there is no band {arguments.band!r}: {known}")
    return np.array(chosen, dtype=object) if chosen else None


def in_each_band(t: np.ndarray, labels: np.ndarray | None) -> tuple[np.ndarray, dict[str, Any]]:
    """The times once for each band, and the keyword that tells a joint fit of which band each is."""
    if labels is None:
        return t, {}
    check_limit(len(t) * len(labels), MAX_GRID, "points in all bands")
    return np.tile(t, len(labels)), {"band": np.repeat(labels, len(t))}


def grid(fit: SDEFit, arguments: argparse.Namespace) -> np.ndarray:
    """Regular times, by default over the whole record."""
    t = fit.t[fit.used]
    start = float(t.min()) if arguments.start is None else _time(fit, arguments.start)
    stop = float(t.max()) if arguments.stop is None else _time(fit, arguments.stop)
    if not start <= stop:
        raise InputError(
            f"the grid would end at {stop:.10g}, before its start at {start:.10g}: give --start and --stop"
        )
    step, points = arguments.step, GRID_POINTS if arguments.points is None else arguments.points
    if step is not None:
        if not 0 < step < math.inf:
            raise InputError(f"--step must be a positive number, not {step}")
        points = math.floor(min((stop - start) / step, MAX_GRID) + 1e-9) + 1
        stop = start + (points - 1) * step
    if points < 1:
        raise InputError(f"--points must be at least 1, not {points}")
    check_limit(points, MAX_GRID, "points in a grid")
    return np.linspace(start, stop, points)


def _wants_grid(arguments: argparse.Namespace) -> bool:
    return any(getattr(arguments, name) is not None for name in ("start", "stop", "step", "points"))


def _time(fit: SDEFit, text: str) -> float:
    if fit.data.origin is not None and text.isdigit() and len(text) in (4, 8):
        # 2030 or 20300101 is more likely meant as a date than as a count of days.
        raise InputError(
            f"{text} may be a date or a time since {fit.data.origin}: write YYYY-MM-DD, or {text}.0"
        )
    try:
        time = float(fit.data.times([text])[0])
    except InputError:
        kinds = "a number" if fit.data.origin is None else "a number or an ISO date like 2024-01-31T12:00"
        raise InputError(f"{text!r} is not {kinds}, as the times of this fit are") from None
    if not math.isfinite(time):
        raise InputError(f"{text!r} is not a finite time")
    return time
