"""Reading one series, or several, from a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpytorch_sde.data.arrays import Array
from gpytorch_sde.data.inputs import Inputs, as_arrays
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.columns import choose_time
from gpytorch_sde.io.formats import read_table
from gpytorch_sde.io.kinds import column_kind, labels, truths_as_numbers
from gpytorch_sde.io.numbers import parse_numbers, without_codes
from gpytorch_sde.io.options import ColumnKey, ReadOptions
from gpytorch_sde.io.reading import LoadedSeries, Reading
from gpytorch_sde.io.source import Source, naming_source, read_bytes, source_name
from gpytorch_sde.io.table import Column, Table, listing, quoted
from gpytorch_sde.io.times import Times, axis_unit, read_times

Keys = ColumnKey | Sequence[ColumnKey] | None


Series = LoadedSeries
"""The name under which 0.2.0 pickled it."""


def read_series(
    path: Source,
    time: ColumnKey | None = None,
    value: ColumnKey | None = None,
    error: ColumnKey | None = None,
    **options: Any,
) -> LoadedSeries:
    """Read a time series from a table in text, FITS, xlsx or Parquet.

    The format, the layout and the columns are recognised where that is safe. Where a file can be read in more
    than one way, the error names the option that settles it.

    Args:
        path: A path, a URL that fsspec opens, an open file, or "-" for standard input. It may be compressed
            with gzip, bzip2, xz or zip, and with zstd or lz4 if their packages are installed.
        time: The column of times, by name or by number from 1.
        value: The column of values.
        error: The column of standard deviations, or "none".
        **options: `band`, `band_column`, `covariates`, `group`, `exposure`, `quality`, `log`, `drop_limits`,
            `missing`, `error_unit`, `time_unit`, `date_order`, `date_format`, `timezone`, `separator`,
            `decimal`, `encoding`, `skip_rows`, `pad_rows` and `sheet`; see
            `gpytorch_sde.io.options.ReadOptions`.

    Returns:
        The series. Printing it tells which columns were taken and which rows were dropped.

    Raises:
        InputError: The file cannot be read, or is ambiguous.
        MissingExtraError: The format needs the `files` extra.
    """
    settings = ReadOptions(time, value, error, **options)
    with naming_source(path):
        reading = Reading(read_table(read_bytes(path), settings), settings, source_name(path))
        bands = reading.bands()
        if len(bands) > 1 and reading.choice.band is not None:
            raise InputError(
                f"{reading.choice.band} splits the rows into {reading.band_counts()}: "
                f"choose one with --band, give each its own offset and noise with --group "
                f"{reading.choice.band.number}, or take all rows as one series with --band-column none; "
                "bands that follow one process are fitted together with --joint"
            )
        return reading.series(bands[0])


def read_bands(
    path: Source, time: Keys = None, value: Keys = None, error: Keys = None, **options: Any
) -> dict[str, LoadedSeries]:
    """Read several series from one file, on a common time axis.

    A long table gives one series for each label in its band column, or for those in a list given as `band`.
    For a wide table, pass a list of value columns; `time` and `error` are then one column for all, or lists
    of the same length. The other options are those of `read_series`.

    Returns:
        The series by label (long) or by the name of the value column (wide), in the file's order. A band
        without a usable row is left out of a long table.
    """
    keys = [list(key) if isinstance(key, list | tuple) else [key] for key in (time, value, error)]
    count = max(map(len, keys))
    if len(keys[1]) != count or any(len(key) not in (1, count) for key in keys):
        raise InputError(
            "give one --value column for each series, and one --time and --error for each or for all"
        )
    listed = isinstance(options.get("band"), list | tuple)
    wanted = (
        list(options["band"]) if listed and options["band"] else [None if listed else options.get("band")]
    )
    options["band"] = wanted[0]
    triples = zip(*(key * (count // len(key)) for key in keys), strict=True)
    settings = [ReadOptions(*triple, **options) for triple in triples]
    with naming_source(path):
        table = read_table(read_bytes(path), settings[0])
        readings = [Reading(table, each, source_name(path)) for each in settings]
        chosen = [(reading, band) for reading in readings for each in wanted for band in reading.bands(each)]
        origin = min(filter(None, (reading.origin(band) for reading, band in chosen)), default=None)
        found: dict[str, LoadedSeries] = {}
        for reading, band in chosen:
            column = reading.choice.value
            parts = [column.title] if count > 1 or band is None else []
            label = " ".join(parts + ([] if band is None else [band]))
            found[f"{label} ({column.number})" if label in found else label] = reading.series(band, origin)
        if len({(series.time_unit, series.origin) for series in found.values()}) > 1:
            raise InputError("the columns of time differ in their units")
        return found


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows at which to predict, each of shape [M].

    Attributes:
        t: The times, on the axis of the fit.
        covariates: The fit's covariates by name, or None if it has none.
        group: The label of each row as the fit spells it, or None if no column was named.
        unread_groups: If none was named, a column of text that holds several of the fit's groups.
    """

    t: Array
    covariates: dict[str, Array] | None = None
    group: np.ndarray | None = None
    unread_groups: Column | None = None


def read_new_rows(path: Source, like: Inputs, **options: Any) -> NewRows:
    """Read the times in a file onto the axis of another series, with that series' covariates beside them.

    Rows without a time are left out. The option `group` names a column of the series' group labels.
    """
    settings = ReadOptions(**options)
    with naming_source(path):
        table = read_table(read_bytes(path), settings)
        wanted = list(like.covariates or ())
        if absent := [name for name in wanted if not table.titled(name)]:
            raise InputError(f"the fit's covariates {absent} are not among columns {listing(table.columns)}")
        columns = {name: table.titled(name)[0] for name in wanted}
        group = None if settings.group is None else table.find(settings.group, "--group")
        taken = [*columns.values(), *([group] if group else [])]
        times = read_times(table, choose_time(table, settings, taken), settings)
        rows = np.flatnonzero(~np.isnan(times.values))
        if not rows.size:
            raise InputError("there are no times")
        return NewRows(
            _on_axis(times, axis_unit(times, settings), like)[rows],
            {name: _whole_covariate(table, column, rows, settings) for name, column in columns.items()}
            or None,
            None if group is None else _known_groups(table, group, rows, like),
            _column_of_groups(table, rows, like) if group is None else None,
        )


def _on_axis(times: Times, unit: str | None, like: Inputs) -> Array:
    if times.dated:
        if times.clock is None:
            return like.times(times.values)
        own = as_arrays(times.values, np.zeros(len(times.values)))
        return like.times_of(replace(own, origin=f"{own.origin} {times.clock.scale}"))
    if times.clock is not None and (like.clock is not None or (like.origin and times.clock.day is not None)):
        unit = unit or like.time_unit
        return like.times_of(Inputs(times.values, times.values, time_unit=unit, clock=times.clock))
    if unit is not None and like.time_unit not in (None, unit):
        raise InputError(f"these times are in {unit}, but those of the fit in {like.time_unit}")
    return times.values


def _whole_covariate(table: Table, column: Column, rows: np.ndarray, options: ReadOptions) -> Array:
    values = without_codes(parse_numbers(table, truths_as_numbers(column), options)[rows], column, options)
    if (missing := np.isnan(values)).any():
        raise InputError(
            f"{table.place(rows[missing][0], column)}: the covariate is missing: fill it in, or drop the row"
        )
    return values


def _column_of_groups(table: Table, rows: np.ndarray, like: Inputs) -> Column | None:
    known = set(map(str, like.groups.names)) if like.groups else set()
    texts = (column for column in table.columns if known and column_kind(column) == "label")
    return next((column for column in texts if len(known & set(labels(column)[rows])) > 1), None)


def _known_groups(table: Table, column: Column, rows: np.ndarray, like: Inputs) -> np.ndarray:
    if like.groups is None:
        raise InputError("--group names a column, but the fit has no groups")
    known = {str(name).removesuffix(".0"): name for name in like.groups.names}
    texts = [text.removesuffix(".0") for text in labels(column)[rows]]
    for row, text in zip(rows, texts, strict=True):
        if text not in known:
            raise InputError(
                f"{table.place(row, column)}: {quoted(text)} is none of the groups {list(known)}"
            )
    return np.array([known[text] for text in texts], object)
