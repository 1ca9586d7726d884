"""Dates from their fields, and the dates of other calendars."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpytorch_sde.errors import InputError

_COMPACT_LENGTHS = (6, 8, 10, 12, 14)
_REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")
_JULIAN_DAY_OF_1970 = 2440588


def calendar_dates(parts: Sequence[np.ndarray]) -> NDArray[np.datetime64]:
    """Dates from year, month and, as far as given, day, hour, minute and second. Impossible ones are NaT."""
    valid, fields = np.ones(len(parts[0]), bool), list[Any]((1.0, 1.0, 1.0, 0.0, 0.0, 0.0))
    for place, (part, beyond) in enumerate(zip(parts, (10000, 13, 32, 25, 60, 61), strict=False)):
        inside = (part >= fields[place]) & (part < beyond) & (place > 1 or part == np.round(part))
        fields[place] = np.where(inside, part, 1.0)
        valid &= inside
    year, month, day, hour, minute, second = fields
    first = np.asarray((year - 1970) * 12 + month - 1).astype(np.int64).view("datetime64[M]")
    valid &= day - 1 < ((first + 1).astype("datetime64[D]") - first).astype(np.int64)
    seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
    return np.where(valid, first.astype("datetime64[us]") + durations(seconds), np.datetime64("NaT", "us"))


def durations(seconds: Any) -> NDArray[np.timedelta64]:
    """Seconds as durations, to the microsecond. NaN becomes NaT."""
    return np.asarray(np.round(seconds * 1e6)).astype("timedelta64[us]")


def compact_dates(values: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Read integers like 20240131 as dates, with NaT for those that are none; also give their pattern.

    Returns None unless all have the length of such a date and lie between the years 1500 and 2200.
    """
    known = values[~np.isnan(values)]
    if not known.size or (known != np.round(known)).any() or not 1e5 < known.min() <= known.max() < 1e14:
        return None
    digits = len(str(int(known.min())))
    scale = 10 ** (digits - 4)
    if digits not in _COMPACT_LENGTHS or known.min() < 1500 * scale or known.max() > 2200 * scale:
        return None
    parts = [values // scale] + [values // 10**power % 100 for power in range(digits - 6, -1, -2)]
    return calendar_dates(parts), "YYYYMMDDhhmmss"[:digits]


def from_cftime(dates: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Convert cftime dates of any shape.

    Returns:
        For a calendar of the real world, datetime64 and None. For that of a model, such as "360_day", the
        days of that calendar since the start of its year 0, and its name.
    """
    calendars = {getattr(date, "calendar", None) for date in dates.flat}
    if len(calendars) > 1 or not all(calendars):
        raise InputError(f"t must hold dates of one calendar, but has {sorted(map(repr, calendars))}")
    days = np.reshape([date.toordinal() for date in dates.flat], dates.shape)
    seconds = np.reshape(
        [3600 * d.hour + 60 * d.minute + d.second + 1e-6 * d.microsecond for d in dates.flat], dates.shape
    )
    if (calendar := calendars.pop()) in _REAL_CALENDARS:
        midnights = np.asarray(days - _JULIAN_DAY_OF_1970).astype("datetime64[D]")
        return np.asarray(midnights + durations(seconds)), None
    return np.asarray(days + seconds / 86400), calendar
