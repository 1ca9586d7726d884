"""The rows at which `predict` and `simulate` use a saved fit: their times, labels and covariates."""

from __future__ import annotations

import argparse
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_sde.cli import console
from gpytorch_sde.cli.saved_fit import add_fit, chosen_label, matching_labels, open_fit
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.limits import check_limit
from gpytorch_sde.io.options import DATE_ORDERS
from gpytorch_sde.options import MAX_GRID

if TYPE_CHECKING:
    from gpytorch_sde.fitting.result import SDEFit
    from gpytorch_sde.io.series import NewRows

_GRID_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that the flags ask for.

    Attributes:
        t: Their times, on the fit's axis.
        labels: The band and the group of each, as far as the fit has them.
        covariates: Their covariates, if the fit has any.
        yerr: Their error bars, if they are the record's own rows and it has some.
        exposure: The width of all, or of each; None for instants.
    """

    t: np.ndarray
    labels: dict[str, np.ndarray]
    covariates: dict[str, Any] | None
    yerr: np.ndarray | None = None
    exposure: np.ndarray | str | None = None

    @property
    def keywords(self) -> dict[str, Any]:
        """All but the times, for the methods of a fit."""
        return {**self.labels, "covariates": self.covariates, "exposure": self.exposure}


def add_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    """Add the saved fit, the flags that choose times and those of the output."""
    parser.usage = "%(prog)s FIT [--at T ... | --times FILE | --start T --stop T --step DT] [options]"
    add_fit(parser)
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
    add("--points", metavar="N", type=int, help=f"or its number of points (default {_GRID_POINTS})")
    add = parser.add_argument_group("what else the fit knows of a row").add_argument
    add("--band", metavar="LABEL", help="one band of a joint fit (default: all)")
    add("--group", metavar="LABEL", help="one group (default: the first), or their column in --times")
    add(
        "--exposure",
        metavar="WIDTH",
        help="give averages over a width like 0.02 or 30min (default: instants; at the record's own times, "
        "its exposures)",
    )
    add(
        "--covariates",
        metavar="NAME=VALUE",
        type=_setting,
        nargs="+",
        action="extend",
        help="hold covariates at these values; the others are read from their columns in --times",
    )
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
    return open_fit(arguments)


def chosen_rows(fit: SDEFit, arguments: argparse.Namespace, *, record_by_default: bool) -> Rows:
    """The rows that the flags ask for. Without times they are a grid, unless the record's own are needed."""
    from gpytorch_sde.io.series import NewRows, read_new_rows

    data, held = fit.data, dict(arguments.covariates or ())
    if unknown := sorted(held.keys() - (data.covariates or {}).keys()):
        raise InputError(f"--covariates {unknown[0]!r} is none of the fit's: {list(data.covariates or ())}")
    others = {name: column for name, column in (data.covariates or {}).items() if name not in held}
    in_file = arguments.times is not None and not matching_labels(data.groups, arguments.group)
    group = None if in_file else chosen_label(data.groups, arguments.group, "group")
    bands = chosen_label(data.bands, arguments.band, "band")
    if arguments.times is not None:
        options = {name: getattr(arguments, name) for name in ("time", "date_order", "timezone")}
        new = read_new_rows(
            arguments.times,
            replace(data, covariates=others),
            group=arguments.group if in_file else None,
            **options,
        )
        if arguments.group is None and (unread := new.unread_groups):
            console.say(f"All rows are taken as the first group: --group {unread.number} reads {unread}.")
    elif arguments.at is None and not _wants_grid(arguments) and (record_by_default or others):
        rows = _record(fit, {"band": bands, "group": group}, held)
        return rows if arguments.exposure is None else replace(rows, exposure=arguments.exposure)
    elif others:
        raise InputError(
            f"the fit has the covariates {list(others)}: give their values as --covariates NAME=VALUE, "
            "or as columns in the file of --times"
        )
    else:
        new = NewRows(
            _grid(fit, arguments)
            if arguments.at is None
            else np.array([_time(fit, text) for text in arguments.at])
        )
    new = new if group is None else replace(new, group=np.full(len(new.t), group, object))
    return replace(_in_each_band(fit, new, bands, held), exposure=arguments.exposure)


def _record(fit: SDEFit, wanted: dict[str, Any], held: dict[str, float]) -> Rows:
    """The fitted rows that have the wanted labels."""
    data, rows = fit.data, fit.used
    labelled = [labels for labels in (data.bands, data.groups) if labels]
    for labels in labelled:
        if wanted[labels.kind] is not None:
            rows = rows & (labels.index == labels.find(wanted[labels.kind]))
    covariates = {name: column[rows] for name, column in (data.covariates or {}).items()} | held
    own = {labels.kind: labels.of_rows[rows] for labels in labelled}
    yerr, exposure = (None if column is None else column[rows] for column in (data.yerr, data.exposure))
    return Rows(data.t[rows], own, covariates or None, yerr, exposure)


def _in_each_band(fit: SDEFit, new: NewRows, band: Any, held: dict[str, float]) -> Rows:
    """The new rows once for the chosen band, or for each."""
    from gpytorch_sde.results.points import channels
    from gpytorch_sde.results.values import series_of

    data, labels = fit.data, dict[str, np.ndarray]()
    bands = [band] if band is not None or data.bands is None else list(data.bands.names)
    check_limit(len(new.t) * len(bands), MAX_GRID, "points in all bands")
    if data.bands is not None:
        labels["band"] = np.repeat(np.array(bands, object), len(new.t))
    if new.group is not None:
        labels["group"] = np.tile(new.group, len(bands))
    elif data.groups is not None:
        firsts = [
            data.groups.names[series_of(fit).observation.group_of[channels(fit, each)]] for each in bands
        ]
        labels["group"] = np.repeat(np.array(firsts, object), len(new.t))
    covariates = {name: np.tile(column, len(bands)) for name, column in (new.covariates or {}).items()} | held
    return Rows(np.tile(new.t, len(bands)), labels, covariates or None)


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None


def _grid(fit: SDEFit, arguments: argparse.Namespace) -> np.ndarray:
    """Regular times, by default over the whole record."""
    t = fit.t[fit.used]
    start = float(t.min()) if arguments.start is None else _time(fit, arguments.start)
    stop = float(t.max()) if arguments.stop is None else _time(fit, arguments.stop)
    if not start <= stop:
        raise InputError(
            f"the grid would end at {stop:.10g}, before its start at {start:.10g}: give --start and --stop"
        )
    step, points = arguments.step, _GRID_POINTS if arguments.points is None else arguments.points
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
