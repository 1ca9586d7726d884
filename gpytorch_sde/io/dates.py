"""Columns of dates, in the spellings that people and spreadsheets use."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from gpytorch_sde.data.inputs import Array
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.cells import CLOCK, MONTH, MONTHS, is_missing, plain
from gpytorch_sde.io.options import DATE_ORDERS, ReadOptions
from gpytorch_sde.io.table import Column, Table, quoted

_FLAGS = re.I | re.A
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", _FLAGS)
_TIME_OF_DAY = re.compile(
    r"[T_, ]+(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?)"
    r" ?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$",
    _FLAGS,
)
_PART = re.compile(rf"(\d+)(?:st|nd|rd|th)?|({MONTH})|[-/., ]+|(.)", _FLAGS | re.S)
# Abbreviations with several meanings in wide use (CST, IST, BST) are left out on purpose.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_COMPACT_LENGTHS = (6, 8, 10, 12, 14)
# Each with its number of digits, and the field after whose end such numbers jump.
_RARE_FORMATS = {
    "%y%m%d": (6, "%m"),
    "%Y%j": (7, "%Y"),
    "%d%m%Y": (8, "%d"),
    "%m%d%Y": (8, "%d"),
    "%y%m%d%H%M": (10, "%d"),
}
_LEAST_DATES = 12
_EPOCH = datetime(1970, 1, 1)
_NAT = np.iinfo(np.int64).min


class _UnreadableError(Exception):
    """A cell that is no date; the argument is its row."""


def parse_dates(table: Table, column: Column, options: ReadOptions) -> tuple[np.ndarray, bool]:
    """Convert a column of text to datetime64[us], and tell whether its cells name a time zone.

    Dates with a zone are converted to UTC. One order of day, month and year must hold for the whole column.

    Raises:
        InputError: A cell is not a date, or the order of day and month is not clear.
    """
    marks = options.missing_marks
    cells = [
        "" if is_missing(text := str(cell)) or text.lower() in marks else plain(text) for cell in column.cells
    ]
    readings: dict[str, list[datetime | None]] = {}
    failure = 0
    for name, parser in _parsers(cells, options).items():
        try:
            readings[name] = _apply(parser, cells)
        except _UnreadableError as error:
            failure = max(failure, error.args[0])
    if not readings:
        raise InputError(
            f"{table.place(failure, column)}: {quoted(cells[failure])} is not a date like the others: "
            "correct it, or describe the dates with --date-format, such as '%d.%m.%Y %H:%M'"
        )
    stamps, *rivals = readings.values()
    for rival in rivals:
        if rival != stamps:
            row = next(row for row, stamp in enumerate(stamps) if stamp != rival[row])
            raise InputError(
                f"{table.place(row, column)}: {quoted(cells[row])} may be {stamps[row]:%d %B %Y} or "
                f"{rival[row]:%d %B %Y}: pass " + " or ".join(f"--date-order {order}" for order in readings)
            )
    zoned = {stamp.tzinfo is not None: row for row, stamp in enumerate(stamps) if stamp is not None}
    if len(zoned) > 1:
        row = zoned[False]
        raise InputError(
            f"{table.place(row, column)}: {quoted(cells[row])} has no time zone, but other rows have: add it"
        )
    epoch, tick = _EPOCH.replace(tzinfo=UTC if True in zoned else None), timedelta(microseconds=1)
    ticks = [_NAT if stamp is None else (stamp - epoch) // tick for stamp in stamps]
    return np.array(ticks, np.int64).view("datetime64[us]"), True in zoned


def _parsers(cells: Sequence[str], options: ReadOptions) -> dict[str, Callable[[str], datetime]]:
    if (pattern := options.date_format) is not None:
        return {"format": lambda cell: datetime.strptime(cell, pattern)}
    orders: Sequence[str] = DATE_ORDERS
    if options.date_order is not None:
        orders = [options.date_order]
    elif all(re.match(r"\d{4}", cell) for cell in cells if cell):
        orders = ["ymd"]
    elif all(re.match(r"\d\d?\. ?\d\d?\. ?\d{4}|\d\d?[- ]?[A-Za-z]{3}", cell) for cell in cells if cell):
        orders = ["dmy"]
    return {order: _parser(order) for order in orders}


def _apply(parser: Callable[[str], datetime], cells: Sequence[str]) -> list[datetime | None]:
    stamps: list[datetime | None] = []
    try:
        for cell in cells:
            stamps.append(parser(cell) if cell else None)
    except (ValueError, OverflowError, re.error):
        raise _UnreadableError(len(stamps)) from None
    return stamps


def _parser(order: str) -> Callable[[str], datetime]:
    def parse(cell: str) -> datetime:
        if len(cell) > 100:
            raise ValueError(cell)
        if cell[4:5] == "-" or cell[8:9] == "T":
            with suppress(ValueError):
                return datetime.fromisoformat(cell)
        cell = _WEEKDAY.sub("", cell)
        time = _TIME_OF_DAY.search(cell)
        if time is None:
            return _day(cell, order)
        stamp = _day(cell[: time.start()], order) + timedelta(seconds=_time_of_day(time["clock"]))
        return stamp.replace(tzinfo=_zone(time))

    return parse


def _day(text: str, order: str) -> datetime:
    parts = _PART.findall(text)
    numbers = [number for number, _, _ in parts if number]
    months = [str(MONTHS.index(month[:3].lower()) + 1) for _, month, _ in parts if month]
    if any(other for _, _, other in parts) or len(months) > 1 or len(numbers) + len(months) not in (2, 3):
        raise ValueError(text)
    if len(numbers) + len(months) == 2:
        month, year = sorted(months + numbers, key=len)
        if len(year) != 4:
            raise ValueError(text)
        return datetime(int(year), int(month), 1)
    order = "ymd" if len(numbers[0]) == 4 else order
    fields = dict(zip(order.replace("m", "") + "m" if months else order, numbers + months, strict=True))
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        raise ValueError(text)
    full_year = int(fields["y"]) if len(fields["y"]) == 4 else datetime.strptime(fields["y"], "%y").year
    return datetime(full_year, int(fields["m"]), int(fields["d"]))


def clock_seconds(text: str) -> float:
    """The seconds in "26:30", "1:30:15.5" or "1:30 pm". Raises ValueError for anything else."""
    match = CLOCK.fullmatch(text)
    if match is None:
        raise ValueError(text)
    hours, minutes, seconds = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if minutes > 59 or seconds >= 61 or (match[4] and not 1 <= hours <= 12):
        raise ValueError(text)
    if match[4]:
        hours = hours % 12 + (12 if match[4].lower() == "pm" else 0)
    return 3600 * hours + 60 * minutes + seconds


def _time_of_day(text: str) -> float:
    if (seconds := clock_seconds(text)) > 86401:
        raise ValueError(text)
    return seconds


def _zone(time: re.Match[str]) -> timezone | None:
    name = (time["zone"] or "").lower()
    if name and name not in _ZONES:
        raise ValueError(name)
    if time["sign"]:
        offset = timedelta(hours=int(time["hours"]), minutes=int(time["minutes"] or 0))
        return timezone(-offset if time["sign"] == "-" else offset)
    return timezone(timedelta(hours=_ZONES[name])) if name else None


def compact_dates(values: Array) -> tuple[np.ndarray, str] | None:
    """Read integers like 20240131 as dates, with NaT for those that are none; also give their pattern.

    Returns None unless all have the length of such a date and lie between the years 1500 and 2200.
    """
    known = values[~np.isnan(values)]
    if not known.size or (known != np.round(known)).any() or not 1e5 < known.min() <= known.max() < 1e14:
        return None
    digits = len(str(int(known.min())))
    if (
        digits not in _COMPACT_LENGTHS
        or known.min() < 1500 * 10 ** (digits - 4)
        or known.max() > 2200 * 10 ** (digits - 4)
    ):
        return None
    parts = [values // 10 ** (digits - 4)] + [
        values // 10**power % 100 for power in range(digits - 6, -1, -2)
    ]
    return calendar_dates(parts), "YYYYMMDDhhmmss"[:digits]


def other_compact_format(values: Array) -> str | None:
    """The `strptime` format of a rarer way to write dates as numbers, if all values are such dates.

    They must be many and reach into a second month, year or day, so that other numbers do not pass by chance.
    """
    known = np.unique(values[~np.isnan(values)])
    if len(known) < _LEAST_DATES or known[0] < 0 or not 1e5 <= known[-1] < 1e10:
        return None
    if (known != np.round(known)).any():
        days = compact_dates(np.floor(known))
        dated = days is not None and days[1] == "YYYYMMDD" and not np.isnat(days[0]).any()
        return "%Y%m%d.%H%M" if dated and known[-1] - known[0] > 1 else None
    for pattern, (width, period) in _RARE_FORMATS.items():
        if 10 ** (width - 2) <= known[-1] < 10**width:
            with suppress(ValueError):
                dates = [datetime.strptime(f"{value:0{width}.0f}", pattern) for value in known]
                plausible = 1500 <= min(dates).year <= max(dates).year <= 2200
                if plausible and len({date.strftime(period) for date in dates}) > 1:
                    return pattern
    return None


def calendar_dates(parts: Sequence[Array]) -> np.ndarray:
    """Dates from year, month and, as far as given, day, hour, minute and second. Impossible ones are NaT."""
    defaults = [np.full(len(parts[0]), fill) for fill in (1.0, 1.0, 1.0, 0.0, 0.0, 0.0)]
    fields = np.array([*parts, *defaults[len(parts) :]])
    lowest, beyond = np.array([[1, 1, 1, 0, 0, 0], [10000, 13, 32, 25, 60, 61]])[:, :, None]
    valid = ((fields >= lowest) & (fields < beyond)).all(0) & (fields[:2] == np.round(fields[:2])).all(0)
    year, month, day, hour, minute, second = np.where(valid, fields, 1.0)
    first = ((year - 1970) * 12 + month - 1).astype(np.int64).view("datetime64[M]")
    valid &= day - 1 < ((first + 1).astype("datetime64[D]") - first).astype(np.int64)
    seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
    stamps = first.astype("datetime64[us]") + np.round(seconds * 1e6).astype("timedelta64[us]")
    return np.where(valid, stamps, np.datetime64("NaT", "us"))


def to_utc(stamps: np.ndarray, zone: str) -> np.ndarray:
    """Convert wall-clock times in a named zone. The repeated hour in autumn is told apart by row order."""
    import pandas as pd

    try:
        return pd.DatetimeIndex(stamps).tz_localize(zone, ambiguous="infer").tz_convert(None).to_numpy()
    except Exception as error:  # The class depends on which time zone library pandas uses.
        raise InputError(f"the dates cannot be placed in --timezone {zone!r}: {error}") from None
