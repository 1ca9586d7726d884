"""Flags for a joint fit of several bands, and the reading of those bands."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from gpytorch_sde.cli.reader_flags import reader_options
from gpytorch_sde.errors import InputError

if TYPE_CHECKING:
    from gpytorch_sde.io.series import LoadedSeries


def add_joint_flags(parser: argparse.ArgumentParser, wide: bool = True) -> None:
    """Add --joint and --lags. With ``wide``, bands may also stand in columns of their own."""
    add = parser.add_argument_group("several bands that follow one process").add_argument
    columns = (
        ", or LABEL=TIME,VALUE[,ERROR] for bands in columns of their own; an empty TIME is that of --time"
    )
    add(
        "--joint",
        metavar="BAND",
        nargs="*",
        help="fit these bands together, the reference first: labels in the band column (default: all)"
        + columns * wide,
    )
    add(
        "--lags",
        metavar="LAG",
        nargs="*",
        type=float,
        help="fit each band's lag: up to a quarter of the duration, up to LAG, or between two LAGs",
    )


def lag_option(arguments: argparse.Namespace) -> Any:
    """The fitter's argument `lags`."""
    lags = arguments.lags
    if lags is not None and arguments.joint is None:
        raise InputError("--lags are between the bands of a joint fit: add --joint")
    return False if lags is None else True if not lags else lags[0] if len(lags) == 1 else tuple(lags)


def read_joint(arguments: argparse.Namespace) -> dict[str, LoadedSeries]:
    """Read the bands that --joint names."""
    from gpytorch_sde.io.series import read_bands

    names, options = arguments.joint, reader_options(arguments)
    if len({name.partition("=")[0] for name in names}) < len(names):
        raise InputError("--joint names a band twice")
    if any("=" in name for name in names):
        columns = zip(*(_columns(name, arguments) for name in names), strict=True)
        found = read_bands(
            arguments.file, **options | dict(zip(("time", "value", "error"), columns, strict=True))
        )
        if len(found) != len(names):
            raise InputError(
                "a column of labels splits these bands further: add --band or --band-column none"
            )
        return {name.partition("=")[0]: series for name, series in zip(names, found.values(), strict=True)}
    if arguments.band is not None:
        raise InputError("--band reads one band alone: list the bands after --joint instead")
    found = read_bands(arguments.file, **options | {"band": names})
    if len(found) < 2:
        raise InputError(
            "--joint needs at least two bands, and found only one series: name the column of labels with "
            "--band-column, or each band's columns as in --joint g=1,2,3 r=1,4,5"
        )
    return found


def _columns(text: str, arguments: argparse.Namespace) -> tuple[Any, Any, Any]:
    label, _, listed = text.partition("=")
    time, value, error, *more = [*listed.split(","), "", ""]
    if not label or not value or any(more):
        raise InputError(f"expected --joint LABEL=TIME,VALUE[,ERROR] for every band, not {text!r}")
    return time or arguments.time, value, error or arguments.error or "none"
