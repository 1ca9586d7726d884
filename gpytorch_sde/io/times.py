"""The time axis of a table, from one column or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.cells import is_missing, plain
from gpytorch_sde.io.columns import column_kind, labels
from gpytorch_sde.io.dates import (
    calendar_dates,
    clock_seconds,
    compact_dates,
    other_compact_format,
    parse_dates,
    to_utc,
)
from gpytorch_sde.io.numbers import parse_numbers
from gpytorch_sde.io.options import ReadOptions, is_none
from gpytorch_sde.io.table import Column, Table, quoted


@dataclass(frozen=True, eq=False)
class Times:
    """Float64 or datetime64 times with their name and unit; `zoned` dates are in UTC already."""

    values: np.ndarray
    name: str | None
    unit: str | None = None
    zoned: bool = False
    notes: tuple[str, ...] = ()

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return self.values.dtype.kind == "M"


def read_times(table: Table, columns: Sequence[Column], options: ReadOptions) -> Times:
    """Read one column of times, a date and a time of day, the two ends of a bin, or calendar fields."""
    if len(columns) == 1:
        times = _single(table, columns[0], options)
    elif len(columns) == 2 and column_kind(columns[1]) == "clock":
        times = _date_and_clock(table, columns, options)
    elif len(columns) == 2 and names.is_day_of_year(columns[1].name):
        times = _year_and_day(table, columns, options)
    elif len(columns) == 2 and not _is_year_and_month(table, columns, options):
        times = _bin_centres(table, columns, options)
    else:
        times = _calendar(table, columns, options)
    if options.timezone is None or times.zoned:
        return times
    if not times.dated:
        raise InputError(f"--timezone applies to dates, but {columns[0]} holds numbers")
    return replace(times, values=to_utc(times.values, options.timezone), zoned=True)


def _single(table: Table, column: Column, options: ReadOptions) -> Times:
    name, kind = column.name or None, column_kind(column)
    if isinstance(column.cells, np.ndarray) and kind == "date":
        return Times(column.cells, name, zoned=column.unit == "UTC")
    described = options.date_format is not None and not is_none(options.date_format)
    if described or kind == "date":
        text = replace(column, cells=labels(column).tolist())
        stamps, zoned = parse_dates(table, text, options if described else replace(options, date_format=None))
        return Times(stamps, name, zoned=zoned)
    if kind == "clock":
        return _elapsed(table, column, options)
    values = parse_numbers(table, column, options)
    unit = names.time_unit(column.unit) or column.unit if column.unit else _unit_in_name(column.name)
    if options.date_format is None and names.time_unit(unit or "") in (None, "d", "month"):
        dates = _integer_dates(table, column, values)
        if dates is not None:
            return dates
    return Times(values, name, unit)


def _unit_in_name(name: str) -> str | None:
    words = names.words(name)
    if len(words) > 1 and not names.is_time(name):
        return words[-1] if words[-1] in ("m", "cm", "mm", "km") else None
    return names.time_unit(name)


def _integer_dates(table: Table, column: Column, values: np.ndarray) -> Times | None:
    """Dates written as integers like 20240131. As plain numbers they would jump at the end of each month."""
    known = ~np.isnan(values)
    called_date = bool({"date", "datum", "yyyymmdd", "yyyymm"} & set(names.words(column.heading)))
    compact = compact_dates(values) or (_dotted_months(values) if called_date else None)
    if compact is not None:
        stamps, pattern = compact
        wrong = known & np.isnat(stamps)
        if not wrong.any():
            note = f"Times were read as {pattern} dates; --date-format none takes them as numbers."
            return Times(stamps, column.name or None, notes=(note,))
        if called_date or wrong.sum() < 0.05 * known.sum():
            row = int(wrong.argmax())
            raise InputError(
                f"{table.place(row, column)}: {values[row]:.0f} is not a {pattern} date: correct it, "
                "or pass --date-format with a format like %y%m%d, or with none for plain numbers"
            )
    numbers = values[known]
    if (rare := other_compact_format(values)) is not None:
        raise InputError(
            f"{column} holds numbers like {numbers[0]:.14g}, which may be dates: pass --date-format with "
            f"their format, such as {rare}, or --date-format none if they are plain numbers"
        )
    whole = called_date and numbers.size and (numbers == np.round(numbers)).all()
    if whole and 1e5 <= numbers.max() < 1e8 and not 2.3e6 < numbers.min() <= numbers.max() < 2.6e6:
        raise InputError(
            f"{column} holds integers like {numbers[0]:.0f}: if they are dates, pass --date-format with a "
            "format like %d%m%Y, and otherwise --date-format none"
        )
    return None


def _dotted_months(values: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Months written like 1871.01 to 1871.12, which as decimal years would crowd into each January."""
    year, month = np.floor(values), np.round(values % 1 * 100, 6)
    known = ~np.isnan(values)
    if len(set(year[known])) < 2 or not np.isin(month[known], range(1, 13)).all() or year[known].max() > 2200:
        return None
    return calendar_dates([year, month]), "YYYY.MM"


def _seconds(table: Table, column: Column, options: ReadOptions) -> np.ndarray:
    if isinstance(column.cells, np.ndarray):
        return column.cells / np.timedelta64(1, "s")
    seconds = np.full(len(column.cells), np.nan)
    for row, cell in enumerate(column.cells):
        if not is_missing(cell) and cell.lower() not in options.missing_marks:
            try:
                seconds[row] = clock_seconds(plain(cell))
            except ValueError:
                raise InputError(f"{table.place(row, column)}: {quoted(cell)} is not a time of day") from None
    return seconds


def _elapsed(table: Table, column: Column, options: ReadOptions) -> Times:
    """Times like 1:30:00 without a date."""
    seconds = _seconds(table, column, options)
    if isinstance(column.cells, np.ndarray):
        return Times(seconds, column.name or None, "s")
    steps = np.diff(seconds[~np.isnan(seconds)])
    if (steps < 0).any() and (steps > 0).any():
        raise InputError(
            f"{column} holds times of day that start again: add the dates, as in --time DATE,{column.number}"
        )
    if all(cell.count(":") < 2 for cell in column.cells):
        if options.time_unit not in ("h", "min"):
            raise InputError(
                f"{column} may hold hours:minutes or minutes:seconds: pass --time-unit h or --time-unit min"
            )
        return Times(seconds / 3600, column.name or None, options.time_unit)
    return Times(seconds, column.name or None, "s")


def _date_and_clock(table: Table, columns: Sequence[Column], options: ReadOptions) -> Times:
    days = _single(table, columns[0], options)
    known = days.values[~np.isnan(days.values)]
    if not days.dated or (known != known.astype("datetime64[D]")).any():
        if days.dated and options.time is None:
            return days
        raise InputError(f"{columns[0]} must hold plain dates to go with the times of day in {columns[1]}")
    clock = np.round(_seconds(table, columns[1], options) * 1e6).astype("timedelta64[us]")
    return replace(days, values=days.values + clock)


def _year_and_day(table: Table, columns: Sequence[Column], options: ReadOptions) -> Times:
    days = parse_numbers(table, columns[1], options)
    if (wrong := (days < 1) | (days >= 367)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.place(row, columns[1])}: {days[row]:g} is not a day of the year, counted from 1"
        )
    years = _calendar(table, columns[:1], options)
    return replace(years, values=years.values + np.round((days - 1) * 86400e6).astype("timedelta64[us]"))


def _is_year_and_month(table: Table, columns: Sequence[Column], options: ReadOptions) -> bool:
    if any(column_kind(column) != "number" for column in columns):
        return False
    first, second = (parse_numbers(table, column, options) for column in columns)
    return "".join(names.words(columns[1].name)) in names.CALENDAR[1] or bool(
        not (second > 12).any() and not (first <= 12).any()
    )


def _bin_centres(table: Table, columns: Sequence[Column], options: ReadOptions) -> Times:
    start, end = (_single(table, column, options) for column in columns)
    if start.dated != end.dated or start.zoned != end.zoned or (start.values > end.values).any():
        raise InputError(f"{columns[0]} and {columns[1]} are not the start and end of bins: name one --time")
    centres = start.values + (end.values - start.values) / 2
    unit = start.unit if start.unit == end.unit else None
    return replace(
        start, values=centres, name="time", unit=unit, notes=("Times are the centres of the bins.",)
    )


def _calendar(table: Table, columns: Sequence[Column], options: ReadOptions) -> Times:
    if len(columns) > len(names.CALENDAR):
        raise InputError("--time takes at most six columns: year, month, day, hour, minute and second")
    parts = [parse_numbers(table, column, options) for column in columns]
    stamps = calendar_dates(parts)
    wrong = ~np.isnan(parts).any(0) & (np.isnat(stamps) | (parts[0] < 100))
    if wrong.any():
        row = int(wrong.argmax())
        fields = ", ".join(f"{part[row]:g}" for part in parts)
        raise InputError(
            f"{table.place(row, columns[0])}: {fields} is not a date with a full year first: "
            "correct it, or name the columns with --time"
        )
    return Times(stamps, "date")
