"""Reading one series, or several, from a file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpytorch_sde.data.inputs import Array, Inputs, as_arrays, convert_times, warn_if_coarse
from gpytorch_sde.data.labels import Labels
from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.columns import Choice, choose_columns, choose_time, group_labels, labels
from gpytorch_sde.io.formats import read_table
from gpytorch_sde.io.numbers import find_missing_codes, parse_numbers, repeated_extremes
from gpytorch_sde.io.options import ColumnKey, ReadOptions
from gpytorch_sde.io.source import Source, read_bytes, source_name
from gpytorch_sde.io.table import Column, Table, listing, quoted
from gpytorch_sde.io.times import Times, read_times

Keys = ColumnKey | Sequence[ColumnKey] | None


@dataclass(frozen=True, eq=False, repr=False)
class LoadedSeries(Inputs):
    """A series from a file: finite `t`, `y` and `yerr` (or None) in the file's row order, with their units.

    Pass it whole to `SDEKernelFitter.fit`, and its names and units reach every table and axis.

    Attributes:
        source: The name of the file.
        band: The label of the rows that were read, if the file has a column of labels.
        columns: Which column was taken for each of "time", "value", "error", "band", "quality", "group"
            and "covariates".
        dropped: How many rows were left out, by reason.
        notes: Choices of the reader that deserve a look.
    """

    source: str = ""
    band: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.t)

    def describe(self) -> list[str]:
        """Say in a few sentences what was read, what was left out and why."""
        band = "" if self.band is None else f", band {quoted(self.band)}"
        lines = [
            f"Read {len(self):,} points from {self.source}{band}.",
            "Took " + "; ".join(f"{role} from {column}" for role, column in self.columns.items()) + ".",
        ]
        if self.time_unit is not None:
            lines.append(
                f"Times are in {self.time_unit}" + (f" since {self.origin}." if self.origin else ".")
            )
        if self.dropped:
            reasons = ", ".join(f"{count:,} with {reason}" for reason, count in self.dropped.items())
            lines.append(f"Dropped {sum(self.dropped.values()):,} of the rows: {reasons}.")
        return [*lines, *self.notes]

    def __repr__(self) -> str:
        return "\n".join(self.describe())


Series = LoadedSeries
"""The name under which 0.2.0 pickled it."""


def read_series(
    path: Source,
    time: ColumnKey | None = None,
    value: ColumnKey | None = None,
    error: ColumnKey | None = None,
    **options: Any,
) -> LoadedSeries:
    """Read a time series from a text table, ECSV, IPAC, FITS, xlsx or Parquet file.

    The format, the layout and the columns are recognised where that is safe. Where a file can be read in more
    than one way, the error names the option that settles it.

    Args:
        path: A path, an open file, or "-" for standard input.
        time: The column of times, by name or by number from 1.
        value: The column of values.
        error: The column of standard deviations, or "none".
        **options: `band`, `band_column`, `quality`, `missing`, `time_unit`, `date_order`, `date_format`,
            `timezone`, `separator`, `decimal`, `encoding`, `skip_rows`, `pad_rows`, `sheet`, `covariates` and
            `group`; see `gpytorch_sde.io.options.ReadOptions`.

    Returns:
        The series. Printing it tells which columns were taken and which rows were dropped.

    Raises:
        InputError: The file cannot be read, or is ambiguous.
        MissingExtraError: The format needs the `files` extra.
    """
    settings = ReadOptions(time, value, error, **options)
    with _about(path):
        reading = Reading(read_table(read_bytes(path), settings), settings, source_name(path))
        bands = reading.bands()
        if len(bands) > 1:
            raise InputError(
                f"{reading.choice.band} splits the rows into {reading.band_counts()}: "
                "choose one with --band, or take all rows as one series with --band-column none; "
                "bands that follow one process are fitted together with --joint"
            )
        return reading.series(bands[0])


def read_bands(
    path: Source, time: Keys = None, value: Keys = None, error: Keys = None, **options: Any
) -> dict[str, LoadedSeries]:
    """Read several series from one file, on a common time axis.

    A long table gives one series for each label in its band column. For a wide table, pass a list of value
    columns; `time` and `error` are then one column for all, or lists of the same length.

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
    triples = zip(*(key * (count // len(key)) for key in keys), strict=True)
    settings = [ReadOptions(*triple, **options) for triple in triples]
    with _about(path):
        table = read_table(read_bytes(path), settings[0])
        readings = [Reading(table, each, source_name(path)) for each in settings]
        origin = min(filter(None, (reading.origin for reading in readings)), default=None)
        found: dict[str, LoadedSeries] = {}
        for reading in readings:
            column = reading.choice.value
            for band in reading.bands():
                parts = [column.title] if count > 1 or band is None else []
                label = " ".join(parts + ([] if band is None else [band]))
                found[f"{label} ({column.number})" if label in found else label] = reading.series(
                    band, origin
                )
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
    """

    t: Array
    covariates: dict[str, Array] | None = None
    group: np.ndarray | None = None


def read_new_rows(path: Source, like: Inputs, **options: Any) -> NewRows:
    """Read the times in a file onto the axis of another series, with that series' covariates beside them.

    Rows without a time are left out. The option `group` names a column of the series' group labels.
    """
    settings = ReadOptions(**options)
    with _about(path):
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
            _on_axis(times, like)[rows],
            {name: _whole_covariate(table, column, rows, settings) for name, column in columns.items()}
            or None,
            None if group is None else _known_groups(table, group, rows, like),
        )


def read_new_times(path: Source, like: Inputs, **options: Any) -> Array:
    """Read only the times in a file, and put them on the time axis of another series."""
    return read_new_rows(path, replace(like, covariates=None), **options).t


def _on_axis(times: Times, like: Inputs) -> Array:
    if times.dated:
        return like.times(times.values)
    if times.unit is not None and like.time_unit not in (None, times.unit):
        raise InputError(f"these times are in {times.unit}, but those of the fit in {like.time_unit}")
    return times.values


def _whole_covariate(table: Table, column: Column, rows: np.ndarray, options: ReadOptions) -> Array:
    values = parse_numbers(table, column, options)[rows]
    codes = [] if "none" in options.missing_marks else find_missing_codes(values, column)
    if (missing := np.isnan(values) | np.isin(values, codes)).any():
        raise InputError(
            f"{table.place(rows[missing][0], column)}: the covariate is missing: fill it in, or drop the row"
        )
    return values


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


@contextmanager
def _about(path: Source) -> Iterator[None]:
    """Put the file's name before any message."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except InputError as error:
        named = InputError(f"{source_name(path)}: {error}")
        if "--" in str(error):
            named.add_note("In Python, an option such as --date-order is the keyword argument date_order.")
        raise named from error.__cause__


def axis_unit(times: Times, options: ReadOptions) -> str | None:
    """Return the unit of numeric times, or the one in which to count dates."""
    stated, own = options.time_unit, times.unit
    unit = None if stated is None else names.time_unit(stated) or stated
    if times.dated:
        if unit not in (None, "s", "min", "h", "d", "yr"):
            raise InputError(f"--time-unit must be s, min, h, d or yr for dates, not {stated!r}")
        return unit or "d"
    if unit is not None and own is not None and own != unit and names.time_unit(own) is not None:
        raise InputError(f"the file gives its times in {own}, but --time-unit says {stated}: leave it out")
    return unit or own


class Reading:
    """The chosen columns of a table as numbers, from which the series of each band is cut."""

    def __init__(self, table: Table, options: ReadOptions, source: str) -> None:
        if not table.columns or not len(table.columns[0].cells):
            raise InputError("the table has no rows")
        self.table, self.options, self.source = table, options, source
        self.choice: Choice = choose_columns(table, options)
        self.times: Times = read_times(table, self.choice.time, options)
        self.values = parse_numbers(table, self.choice.value, options)
        self.errors = self._numbers(self.choice.error)
        self.flags = self._numbers(self.choice.quality)
        self.labels = None if self.choice.band is None else labels(self.choice.band)
        self.covariates = {c.title: parse_numbers(table, c, options) for c in self.choice.covariates}
        self.groups = None if self.choice.group is None else group_labels(self.choice.group, options)
        self.origin = as_arrays(self.times.values, self.values).origin

    def _numbers(self, column: Column | None) -> Array | None:
        return None if column is None else parse_numbers(self.table, column, self.options)

    def band_counts(self) -> str:
        """The labels and their numbers of rows, for a message."""
        counts = Counter(() if self.labels is None else self.labels)
        shown = ", ".join(f"{quoted(label)} ({count} rows)" for label, count in list(counts.items())[:20])
        return shown + (", ..." if len(counts) > 20 else "")

    def bands(self) -> Sequence[str | None]:
        """The labels to read: the one that was asked for, or else all that have a value."""
        wanted = self.options.band
        if self.labels is None:
            if wanted is not None:
                raise InputError("--band needs a column of labels, but --band-column is none")
            return [None]
        present = list(dict.fromkeys(self.labels))
        if wanted is None:
            filled = set(self.labels[~np.isnan(self.values)])
            return [label for label in present if label in filled] or present
        found = [label for label in present if label == str(wanted)]
        found = found or [label for label in present if label.lower() == str(wanted).lower()]
        if len(found) != 1:
            raise InputError(f"--band {quoted(str(wanted))} is none of {self.band_counts()}")
        return found

    def series(self, band: str | None, origin: str | None = None) -> LoadedSeries:
        """The usable rows of one band. Dates count from `origin`, or else from the first day in the table."""
        choice, origin = self.choice, origin or self.origin
        t, unit = self._axis(origin)
        keep = np.ones(len(t), bool) if self.labels is None else self.labels == band
        dropped, notes = dict(self.table.dropped), [*self.table.notes, *choice.notes, *self.times.notes]

        def drop(rows: np.ndarray, reason: str) -> None:
            if count := int((rows & keep).sum()):
                dropped[reason] = dropped.get(reason, 0) + count
                keep[rows] = False

        parts = (("time", t, choice.time[0]), ("value", self.values, choice.value))
        covariates = ((quoted(c.title), self.covariates[c.title], c) for c in choice.covariates)
        for role, numbers, column in (*parts, ("error", self.errors, choice.error), *covariates):
            if numbers is not None and column is not None:
                drop(~np.isfinite(numbers), f"no {role}")
                if "none" not in self.options.missing_marks and not (role == "time" and self.times.dated):
                    for code in find_missing_codes(numbers[keep], column):
                        drop(numbers == code, f"the missing-value code {code:g}")
        if self.groups is not None:
            drop(np.equal(self.groups, np.array(None)), "no group")
        if self.flags is not None:
            drop(self.flags != 0, "a quality flag (--quality none keeps them)")
        self._check(keep, dropped)
        if "none" not in self.options.missing_marks:
            notes += repeated_extremes(self.values[keep])
        if isinstance(cells := choice.time[0].cells, np.ndarray):
            warn_if_coarse(t[keep], cells.dtype)
        if (ties := int(keep.sum()) - len(np.unique(t[keep]))) > 0:
            notes.append(f"{ties:,} of the rows repeat the time of another.")

        return LoadedSeries(
            t=t[keep],
            y=self.values[keep],
            yerr=None if self.errors is None else self.errors[keep],
            time_unit=unit,
            value_unit=choice.value.unit,
            origin=origin if self.times.dated else None,
            time_name=self.times.name,
            value_name=choice.value.name or None,
            covariates={name: numbers[keep] for name, numbers in self.covariates.items()} or None,
            groups=None if self.groups is None else Labels.of("group", self.groups[keep], int(keep.sum())),
            source=self.source,
            band=band,
            columns=choice.roles,
            dropped=dropped,
            notes=tuple(notes),
        )

    def _axis(self, origin: str | None) -> tuple[Array, str | None]:
        """The times as numbers, and their unit."""
        times, unit = self.times, axis_unit(self.times, self.options)
        return convert_times(times.values, unit, origin) if times.dated else times.values, unit

    def _check(self, keep: np.ndarray, dropped: dict[str, int]) -> None:
        if not keep.any():
            reasons = ", ".join(f"{count:,} with {reason}" for reason, count in dropped.items())
            raise InputError(f"no usable row is left for {self.choice.value}: {reasons}")
        if self.errors is not None and self.choice.error is not None and (self.errors[keep] < 0).any():
            row = int((keep & (self.errors < 0)).argmax())
            raise InputError(
                f"{self.table.place(row, self.choice.error)}: an error of {self.errors[row]:g} is negative: "
                f"pass --missing={self.errors[row]:g} if it marks a bad row, or choose another --error"
            )
