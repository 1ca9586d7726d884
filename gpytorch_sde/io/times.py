"""The time axis of a table, from one column or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpytorch_sde.data.calendars import calendar_dates, compact_dates, durations
from gpytorch_sde.data.clocks import Clock
from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.calendar_fields import clock_column, dates_from_fields, packed_clock_format, time_of_day
from gpytorch_sde.io.dates import Dates, other_compact_format, parse_dates, to_utc
from gpytorch_sde.io.kinds import column_kind, labels
from gpytorch_sde.io.numbers import lenient_numbers, parse_numbers
from gpytorch_sde.io.options import ReadOptions, is_none
from gpytorch_sde.io.table import Column, Table


@dataclass(frozen=True, eq=False)
class Times:
    """Float64 or datetime64 times with their name and unit; `zoned` dates are in UTC already.

    `clock` says what numbers count, and for dates holds their time scale. If the times are the centres of
    bins, `widths` holds the differences of their ends.
    """

    values: np.ndarray
    name: str | None
    unit: str | None = None
    zoned: bool = False
    notes: tuple[str, ...] = ()
    clock: Clock | None = None
    widths: np.ndarray | None = None

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return self.values.dtype.kind == "M"


def read_times(table: Table, columns: Sequence[Column], options: ReadOptions) -> Times:
    """Read one column of times, a date and a time of day, the two ends of a bin, or calendar fields."""
    if len(columns) == 1:
        times = _single(table, columns[0], options)
    elif (whole := _in_one_format(columns, options)) is not None:
        times = _from_dates(parse_dates(table, whole, options), "date")
    elif names.part_of_year(columns[1].name):
        times = _from_dates(dates_from_fields(table, columns, options), "date")
    else:
        times = _several(table, columns, options)
    if options.timezone is None or times.zoned:
        return times
    if not times.dated:
        raise InputError(f"--timezone applies to dates, but {columns[0]} holds numbers")
    return replace(times, values=to_utc(times.values, options.timezone), zoned=True)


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


def _from_dates(dates: Dates, name: str | None) -> Times:
    return Times(dates.stamps, name, zoned=dates.zoned, notes=dates.notes)


def _is_described(options: ReadOptions) -> bool:
    return options.date_format is not None and not is_none(options.date_format)


def _in_one_format(columns: Sequence[Column], options: ReadOptions) -> Column | None:
    """The columns as one with spaces between them, if `date_format` has words enough for all."""
    if not _is_described(options):
        return None
    parts = [labels(column) for column in columns]
    cells = [" ".join(row) if all(row) and "nan" not in row else "" for row in zip(*parts, strict=True)]
    fitting = len(next(filter(None, cells), "").split()) == len(str(options.date_format).split())
    return replace(columns[0], cells=cells) if fitting else None


def _several(table: Table, columns: Sequence[Column], options: ReadOptions) -> Times:
    first = _single(table, columns[0], options)
    if column_kind(columns[1]) == "clock" or (first.dated and _holds_time_of_day(table, columns[1], options)):
        return _date_and_clock(table, first, columns, options)
    if len(columns) == 2 and not _is_year_and_month(table, columns, options):
        return _bin_centres(first, _single(table, columns[1], options), columns)
    return _from_dates(dates_from_fields(table, columns, options), "date")


def _holds_time_of_day(table: Table, column: Column, options: ReadOptions) -> bool:
    """Whether the numbers after a date are its time of day, and not the date at which a bin ends."""
    if column_kind(column) != "number":
        return False
    if names.is_hour(column.name) or names.is_packed_clock(column.name):
        return True
    values = lenient_numbers(table, column, options)
    compact = compact_dates(values)
    dated = compact is not None and not (np.isnat(compact[0]) & ~np.isnan(values)).any()
    return not dated and not _is_described(options)


def _single(table: Table, column: Column, options: ReadOptions) -> Times:
    name, kind = column.name or None, column_kind(column)
    if isinstance(column.cells, np.ndarray) and kind == "date":
        return Times(column.cells, name, zoned=column.unit == "UTC", clock=column.clock)
    if _is_described(options) or kind == "date":
        text = (
            replace(column, cells=labels(column).tolist()) if isinstance(column.cells, np.ndarray) else column
        )
        settings = options if _is_described(options) else replace(options, date_format=None)
        return _from_dates(parse_dates(table, text, settings), name)
    if kind == "clock":
        return _elapsed(table, column, options)
    values = parse_numbers(table, column, options)
    if column.stated_unit or names.is_axis_unit(column.unit or ""):
        unit = names.time_unit(column.unit or "") or column.unit
    else:
        name, unit = column.heading or None, _unit_in_name(column.name)
        # Beside time_max, time_min is a minimum and counts no minutes.
        if unit == "min" and any(names.is_bin(column.name, other.name) for other in table.columns):
            unit = None
    if options.date_format is None and names.time_unit(unit or "") in (None, "d", "month"):
        dates = _integer_dates(table, column, values)
        if dates is not None:
            return dates
        if unit is None and options.time_unit is None and (packed := packed_clock_format(column, values)):
            raise InputError(
                f"{column} holds numbers like {labels(column)[0]}, which may be times of day: pass "
                f"--date-format {packed} if they are, or --date-format none if they are plain numbers"
            )
    notes = () if unit or options.time_unit or options.date_format else _serial_notes(column, values)
    return Times(values, name, unit, notes=notes, clock=column.clock or _clock_in_heading(column, values))


def _serial_notes(column: Column, values: np.ndarray) -> tuple[str, ...]:
    """Spreadsheets and modified Julian dates count days in the same range, from different zeros."""
    if not _is_called_date(column) or ((values < 10_000) | (values > 80_000)).any():
        return ()
    return (
        f"The times in {column} were read as plain numbers; if they count days, as the dates of "
        "a spreadsheet do, pass --time-unit d.",
    )


def _is_called_date(column: Column) -> bool:
    return bool({"date", "datum", "yyyymmdd", "yyyymm"} & set(names.words(column.heading)))


def _clock_in_heading(column: Column, values: np.ndarray) -> Clock | None:
    known = values[~np.isnan(values)]
    text = f"{column.heading} {column.stated_unit or ''}"
    return names.clock_in_name(text, float(known[len(known) // 2])) if known.size else None


def _unit_in_name(name: str) -> str | None:
    words = names.words(name)
    if len(words) > 1 and not names.is_time(name):
        return words[-1] if words[-1] in ("m", "cm", "mm", "km") else None
    return names.time_unit(name)


def _integer_dates(table: Table, column: Column, values: np.ndarray) -> Times | None:
    """Dates written as integers like 20240131. As plain numbers they would jump at the end of each month."""
    known = ~np.isnan(values)
    called_date = _is_called_date(column)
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


def _elapsed(table: Table, column: Column, options: ReadOptions) -> Times:
    """Times like 1:30:00 without a date."""
    seconds = clock_column(table, column, options)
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


def _date_and_clock(table: Table, days: Times, columns: Sequence[Column], options: ReadOptions) -> Times:
    known = days.values[~np.isnan(days.values)]
    if not days.dated or (known != known.astype("datetime64[D]")).any():
        if days.dated and "," not in str(options.time):
            return days
        raise InputError(f"{columns[0]} must hold plain dates to go with the times of day in {columns[1]}")
    seconds, notes = time_of_day(table, columns[1:], options)
    return replace(days, values=days.values + durations(seconds), notes=(*days.notes, *notes))


def _is_year_and_month(table: Table, columns: Sequence[Column], options: ReadOptions) -> bool:
    kinds = [column_kind(column) for column in columns]
    if kinds != ["number", "number"]:
        return kinds == ["number", "label"]
    first, second = (parse_numbers(table, column, options) for column in columns)
    return names.is_part_of_time(columns[1].name) or not ((second > 12).any() or (first <= 12).any())


def _bin_centres(start: Times, end: Times, columns: Sequence[Column]) -> Times:
    if start.dated != end.dated or start.zoned != end.zoned or (start.values > end.values).any():
        raise InputError(f"{columns[0]} and {columns[1]} are not the start and end of bins: name one --time")
    widths = end.values - start.values
    unit = start.unit if start.unit == end.unit else None
    notes = (*dict.fromkeys([*start.notes, *end.notes]), "Times are the centres of the bins.")
    return replace(
        start, values=start.values + widths / 2, name="time", unit=unit, notes=notes, widths=widths
    )
