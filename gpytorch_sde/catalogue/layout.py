"""Choosing the columns of a long table from its first rows, and converting every chunk the same way."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpytorch_sde.catalogue.cells import (
    Cells,
    Problems,
    as_text,
    from_text,
    id_type_for,
    is_duration,
    is_text,
    truths_as_digits,
    type_family,
)
from gpytorch_sde.catalogue.grouping import COVARIATE
from gpytorch_sde.catalogue.readers import RowReader
from gpytorch_sde.data.arrays import Array
from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.cells import is_limit
from gpytorch_sde.io.columns import choose_columns, group_labels
from gpytorch_sde.io.exposures import (
    NO_BINS,
    bin_ends,
    in_axis_unit,
    named_column,
    require_centres,
    stated_unit,
)
from gpytorch_sde.io.kinds import column_kind
from gpytorch_sde.io.limit_marks import marked_rows, marking_columns, needing_consent
from gpytorch_sde.io.nested import COLUMN_OPTIONS, PROBLEM
from gpytorch_sde.io.numbers import decimal_mark, limit_error, parse_numbers
from gpytorch_sde.io.options import ColumnKey, ReadOptions, is_none
from gpytorch_sde.io.table import Column, Table, listing
from gpytorch_sde.io.times import Times, axis_unit, read_times
from gpytorch_sde.io.typed import from_arrow

_DATES = "datetime64[us]"


class Layout:
    """Which column is what, and how its cells are read.

    Args:
        sample: The first rows of the table.
        types: The Arrow type of each column.
        key: The column of ids, or None to find it by name.
        options: The reader's options.
        observed: In a nested table, the numbers of the columns that differ between the rows of an object.

    Attributes:
        key: The column of ids.
        id_type: Text, or the 64-bit type that holds the table's integer ids.
        numbers: The numbers of the columns that `convert` needs.
        reader: Finishes the reading of each series.

    Raises:
        InputError: The table allows more than one reading.
    """

    def __init__(
        self,
        sample: Table,
        types: Sequence[pa.DataType],
        key: ColumnKey | None,
        options: ReadOptions,
        observed: Collection[int] = (),
    ) -> None:
        self.key = _find_key(sample, options, observed) if key is None else sample.find(key, "--id")
        self.id_type = id_type_for(types[self.key.number - 1], str(self.key))
        _keep_apart(self.key, _named(sample, options))
        self.options = options = _with_band(sample, self.key, options)
        shown = _candidates(sample, options, observed) - {self.key}
        columns = [c if c in shown else Column(c.number, "", ["id"] * len(c.cells)) for c in sample.columns]
        self.choice = choice = choose_columns(replace(sample, columns=columns), options)
        self._ends: Sequence[Column] = ()
        if options.exposure == "bins":
            is_bin = len(choice.time) == 2 and not bin_ends(sample)
            self._ends = choice.time if is_bin else bin_ends(sample)
        used = [*choice.columns, *self._ends]
        _keep_apart(self.key, used)
        self._limit_marks = marking_columns((c for c in sample.columns if c in shown), choice)
        self.numbers = sorted({self.key.number, *(column.number for column in (*used, *self._limit_marks))})
        self._numeric = {column.number for column in used if column_kind(column) == "number"}
        self._marks = {
            column.number: options.decimal or decimal_mark(sample, column)
            for column in used
            if column not in (choice.band, choice.group) and not isinstance(column.cells, np.ndarray)
        }
        pieces = list(self._read_times(choice.time, 0, len(self.key.cells)))
        readable = [times for _, times in pieces if isinstance(times, Times)]
        if not readable:
            raise InputError(str(pieces[0][1]))
        self._times = max(readable, key=lambda times: np.count_nonzero(~np.isnan(times.values)))
        stored = choice.time[0].cells
        error = choice.error and replace(choice.error, cells=())
        self.reader = RowReader(
            (replace(choice.time[0], cells=()), replace(choice.value, cells=()), error),
            axis_unit(self._times, options),
            choice.conversion.labels(choice.value)[1],
            stored.dtype if isinstance(stored, np.ndarray) else np.dtype(float),
            options.finds_codes,
            tuple(replace(column, cells=()) for column in choice.covariates),
            choice.conversion,
        )
        self._headings, self._types = _headings(sample), list(types)
        self._width_unit = stated_unit(options.exposure_source, choice.exposure)
        if options.exposure == "bins":
            self._check_ends()
        # This refuses units that do not convert.
        in_axis_unit(np.empty(0), self._width_unit, self.reader.time_unit)

    def _check_ends(self) -> None:
        """Refuse bins that the table lacks, or whose ends are of another kind or unit than its times."""
        pieces = self._read_times(self._ends, 0, len(self.key.cells)) if self._ends else ()
        rows, bins = next((piece for piece in pieces if isinstance(piece[1], Times)), (slice(0), None))
        if not isinstance(bins, Times) or bins.widths is None or bins.dated != self._times.dated:
            raise InputError(NO_BINS)
        own, times = next(self._read_times(self.choice.time, rows.start, rows.stop))
        if own == rows and isinstance(times, Times):
            require_centres(times, bins, self._ends)
        self._width_unit = None if self._times.unit is None else bins.unit

    def check(self, sample: Table, types: Sequence[pa.DataType]) -> None:
        """Refuse another file of the table unless it has the same columns, and the like in those in use."""
        if _headings(sample) != self._headings:
            raise InputError("its columns differ from those of the files before it, in their names or units")
        if types[self.key.number - 1] != pa.null():
            id_type_for(types[self.key.number - 1], str(self.key))
        for number in self.numbers:
            first, own = self._types[number - 1], types[number - 1]
            is_time = number == self.choice.time[0].number
            if own != pa.null() and type_family(own, is_time) != type_family(first, is_time):
                raise InputError(
                    f"{sample.columns[number - 1]} holds {own}, but {first} in the files before it"
                )

    def describe(self) -> list[str]:
        """Say which columns were taken."""
        choice = self.choice
        roles = {"id": str(self.key), **choice.roles}
        taken = "; ".join(f"{role} from {column}" for role, column in roles.items())
        return [f"Took {taken}.", *choice.notes, *self._times.notes]

    def convert(self, chunk: Mapping[int | str, pa.Array]) -> pa.Table:
        """Return the columns id, t, y, problem and, if the table has them, yerr, band, group and so on.

        A cell that cannot be read becomes the problem of its row.
        """
        choice, problems = self.choice, Problems()
        # A file in which a column is empty may not know its type.
        chunk = {
            key: cells.cast(self._types[int(key) - 1]) if cells.type == pa.null() else cells
            for key, cells in chunk.items()
        }
        ids = chunk[self.key.number]
        columns = {
            "id": as_text(ids) if self.id_type == pa.string() else ids.cast(self.id_type),
            "t": self._convert_times(chunk, choice.time, problems),
            **self._measurements(chunk, problems),
        }
        if self.options.exposure is not None:
            columns["exposure"] = self._convert_widths(chunk, problems)
        if choice.band is not None:
            columns["band"] = as_text(chunk[choice.band.number])
        if (group := choice.group) is not None:
            labels = group_labels(from_arrow(group.number, group.heading, chunk[group.number]), self.options)
            columns["group"] = pa.array(labels, pa.string())
        for place, column in enumerate(choice.covariates):
            columns[f"{COVARIATE}{place}"] = self._convert_truths(chunk, column, problems)
        columns[PROBLEM] = chunk.get(PROBLEM, pa.nulls(len(ids), pa.string()))
        if problems:
            cells = np.full(len(ids), None)
            cells[list(problems)] = list(problems.values())
            columns[PROBLEM] = pc.coalesce(columns[PROBLEM], pa.array(cells, pa.string()))
        return pa.table(columns)

    def _measurements(self, chunk: Mapping[int | str, pa.Array], problems: Problems) -> dict[str, Array]:
        """Return y, with NaN in place of limits and flagged values, and yerr if the table has it."""
        choice, yerr, flagged = self.choice, None, None
        value, cells = choice.value, chunk[choice.value.number]
        y = self._convert_numbers(chunk, value, problems, drop_limits=True)
        if choice.error is not None:
            yerr = self._convert_numbers(chunk, choice.error, problems, drop_limits=True)
        if choice.quality is not None:
            flagged = choice.mask.flagged(self._convert_truths(chunk, choice.quality, problems))
        limits = np.zeros(len(y), bool)
        for column in self._limit_marks:
            limits |= marked_rows(from_arrow(column.number, column.heading, chunk[column.number]), value, y)
        if not self.options.drop_limits:
            rows = np.flatnonzero(needing_consent(limits | np.isnan(y), yerr, flagged))
            for row, cell in zip(rows.tolist(), as_text(cells.take(rows)).to_pylist(), strict=True):
                if cell and (
                    limits[row] or (is_limit(cell) and cell.lower() not in self.options.missing_marks)
                ):
                    problems.setdefault(row, str(limit_error(Cells([]), replace(value, cells=[cell]), 0)))
        y[limits if flagged is None else limits | flagged] = np.nan
        return {"y": y} if yerr is None else {"y": y, "yerr": yerr}

    def _convert_truths(
        self, chunk: Mapping[int | str, pa.Array], column: Column, problems: Problems
    ) -> Array:
        """Convert numbers or, unless the first rows hold those, words for true and false."""
        if column.number not in self._numeric:
            chunk = {column.number: truths_as_digits(chunk[column.number])}
        return self._convert_numbers(chunk, column, problems)

    def _convert_numbers(
        self,
        chunk: Mapping[int | str, pa.Array],
        column: Column,
        problems: Problems,
        *,
        drop_limits: bool = False,
    ) -> Array:
        cells = chunk[column.number]
        options = replace(self.options, drop_limits=True) if drop_limits else self.options
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if pa.types.is_decimal(cells.type) or is_text(cells.type):
            mark = self._marks.get(column.number, ".")
            values = from_text(cells.cast(pa.string()), column, replace(options, decimal=mark), problems)
        else:
            values = cells.to_numpy(zero_copy_only=False)
            values = values.astype(float) if values.dtype == object else values
        return parse_numbers(Cells([]), replace(column, cells=values), options)

    def _convert_widths(self, chunk: Mapping[int | str, pa.Array], problems: Problems) -> Array:
        """Return the exposures in the unit of the times, with NaN in place of negative ones."""
        if self._ends:
            start, end = (self._convert_times(chunk, [column], problems) for column in self._ends)
            given = end - start
        elif (column := self.choice.exposure) is None:
            given = np.full(len(chunk[self.key.number]), self.options.exposure_source.width)
        elif pa.types.is_duration(chunk[column.number].type):
            given = chunk[column.number].to_numpy(zero_copy_only=False)
        else:
            given = self._convert_numbers(chunk, column, problems)
        widths = in_axis_unit(given, self._width_unit, self.reader.time_unit)
        return np.where(widths >= 0, widths, np.nan)

    def _convert_times(
        self, chunk: Mapping[int | str, pa.Array], time: Sequence[Column], problems: Problems
    ) -> np.ndarray:
        options, dated = self.options, self._times.dated
        cells = chunk[time[0].number]
        if len(time) == 1 and not dated and not is_duration(cells.type, time[0]):
            return self._convert_numbers(chunk, time[0], problems)
        if len(time) == 1 and dated and is_text(cells.type) and not (options.date_format or options.timezone):
            with suppress(pa.ArrowInvalid):
                iso = cells.cast(pa.timestamp("us", "UTC" if self._times.zoned else None))
                return iso.to_numpy(zero_copy_only=False)
        columns = [from_arrow(column.number, column.heading, chunk[column.number]) for column in time]
        columns = [replace(new, stated_unit=old.stated_unit) for new, old in zip(columns, time, strict=True)]
        values = np.full(len(cells), "NaT" if dated else "nan", _DATES if dated else float)
        for rows, times in self._read_times(columns, 0, len(cells)):
            if isinstance(times, str):
                problems.setdefault(rows.start, times)
            elif times.dated == dated:
                values[rows] = times.values
            else:
                for row in np.flatnonzero(~np.isnan(times.values)).tolist():
                    problems.setdefault(rows.start + row, f"{time[0]} mixes dates and numbers")
        return values

    def _read_times(
        self, time: Sequence[Column], start: int, stop: int
    ) -> Iterator[tuple[slice, Times | str]]:
        """Read a range of rows, halving it until each bad cell stands alone with its message."""
        rows = slice(start, stop)
        columns = [replace(column, cells=column.cells[rows]) for column in time]
        options = replace(self.options, decimal=self._marks.get(time[0].number))
        try:
            yield rows, read_times(Cells([]), columns, options)
        except InputError as error:
            about_a_cell = str(error).startswith(tuple(f"{column}: " for column in time))
            if not about_a_cell or "--date-order" in str(error):
                raise
            if stop - start == 1:
                yield rows, str(error)
            else:
                yield from self._read_times(time, start, (start + stop) // 2)
                yield from self._read_times(time, (start + stop) // 2, stop)


def _headings(sample: Table) -> list[tuple[str, str | None]]:
    # A zone counts as a unit, but is judged with the types.
    return [(column.heading, None if column.unit == "UTC" else column.unit) for column in sample.columns]


def _named(sample: Table, options: ReadOptions) -> set[Column]:
    """The columns that the options name."""
    given = [*(getattr(options, name) for name in COLUMN_OPTIONS), *options.covariate_keys]
    keys = [
        part for key in given if key is not None and not is_none(key) for part in (key, *str(key).split(","))
    ]
    widths = named_column(sample, options)
    return {column for key in keys for column in sample.matches(key)} | ({widths} if widths else set())


def _keep_apart(key: Column, others: Collection[Column]) -> None:
    if any(column.number == key.number for column in others):
        raise InputError(f"{key} holds the ids, and cannot serve as anything else")


def _candidates(sample: Table, options: ReadOptions, observed: Collection[int]) -> set[Column]:
    """The columns to choose from. What a nested table says of a whole object is no observation."""
    own = {c for c in sample.columns if not observed or c.number in observed or names.is_band(c.name)}
    return own | _named(sample, options)


def _find_key(sample: Table, options: ReadOptions, observed: Collection[int]) -> Column:
    found = [c for c in sample.columns if names.is_series_label(c.name) and c.number not in observed]
    found = [column for column in found if column not in _named(sample, options)] or found
    if len(found) != 1:
        raise InputError(f"name the column of ids with --id, from columns {listing(found or sample.columns)}")
    return found[0]


def _with_band(sample: Table, key: Column, options: ReadOptions) -> ReadOptions:
    """Only its name makes a column that of the bands: repeated times prove nothing in a long table."""
    if options.band_column is not None or options.band is not None:
        return options
    taken = [key, *_named(sample, options)]
    found = [column for column in sample.columns if names.is_band(column.name) and column not in taken]
    if len(found) > 1:
        raise InputError(f"choose the bands with --band-column, from columns {listing(found)}")
    return replace(options, band_column=found[0].number if found else "none")
