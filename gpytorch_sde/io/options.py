"""What a caller can say about a file where the file itself is not clear."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.names import time_unit

ColumnKey = str | int
SEPARATORS = {"tab": "\t", "\\t": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DATE_ORDERS = ("dmy", "mdy", "ymd")


class Exposure(NamedTuple):
    """A column of widths or one width for all, with any unit. With neither, the bins have the widths."""

    column: str | None = None
    width: float | None = None
    unit: str | None = None


@dataclass(frozen=True)
class ReadOptions:
    """Options of the reader. None leaves the choice to it. A column is a name, or a number from 1.

    Attributes:
        time: The column of times. Several, joined by commas, are the start and end of each bin, a date and
            a time of day, or year, month, day and so on.
        value: The column of values.
        error: The column of standard deviations, or "none".
        band: The label whose rows are read from a table that holds several series.
        band_column: The column of those labels, or "none" to take all rows as one series.
        quality: A column that is zero in good rows, or "none" to keep flagged rows. For Kepler and TESS, a
            mask: "default", "hard" or "hardest". "COLUMN:BITS" drops the rows that have one of those bits.
        missing: Numbers or words that mark a missing entry. "none" stops the search for codes like -99.99.
        time_unit: The unit of numeric times, or the one in which to count dates (s, min, h, d or yr).
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/03.
        date_format: A `strptime` format for the times, or "none" to take 20240131 as a plain number.
        timezone: The zone of dates that name none, such as "Europe/Zurich". The default is UTC.
        separator: One character, or "tab", "space", "comma", "semicolon" or "pipe".
        decimal: The decimal mark, "." or ",".
        encoding: The text encoding.
        skip_rows: How many lines at the top to ignore.
        pad_rows: Whether rows with too few fields lack their last ones.
        sheet: The worksheet or FITS extension, by name or number. A formula gives its stored result.
        covariates: Columns of numbers that enter the mean: a list, or one text with commas between them.
        group: The column that names the instrument or site of each row.
        drop_limits: Whether rows with a limit like <13.4 in place of a value are left out.
        log: Whether to take the natural logarithm of the values. Their errors become error / value.
        error_unit: The unit of the errors, whatever the file says: "same" as that of the values, "%" of each
            value, "1" for fractions beside values in percent, or a unit such as "mJy".
        exposure: Makes each value an average. True or "bins" takes the widths of the file's bins. Otherwise
            it is one width, as in 0.02 or "30min", or the name of a column of widths, as in "exptime:s". The
            unit is that of the times unless one is stated. A column without a name is "column 4".
    """

    time: ColumnKey | None = None
    value: ColumnKey | None = None
    error: ColumnKey | None = None
    band: str | int | None = None
    band_column: ColumnKey | None = None
    quality: ColumnKey | None = None
    missing: Sequence[str | float] | str | float | None = None
    time_unit: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    pad_rows: bool = False
    sheet: str | int | None = None
    covariates: Sequence[ColumnKey] | ColumnKey | None = None
    group: ColumnKey | None = None
    drop_limits: bool = False
    log: bool = False
    error_unit: str | None = None
    exposure: bool | float | str | timedelta | None = None

    def __post_init__(self) -> None:
        if self.exposure is not None:
            object.__setattr__(self, "exposure", _exposure_text(self.exposure))
        if self.covariates is not None:
            # One form for Python and the command line, so that equal options compare equal.
            object.__setattr__(self, "covariates", [str(key) for key in _listed(self.covariates)] or None)
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"--separator must be one character, tab, space, comma, semicolon or pipe, "
                f"not {self.separator!r}"
            )
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InputError(f"--skip-rows cannot be negative, but is {self.skip_rows}")

    @property
    def delimiter(self) -> str | None:
        """The separator as a character; a space stands for any run of spaces and tabs."""
        return None if self.separator is None else SEPARATORS.get(self.separator, self.separator)

    @property
    def missing_marks(self) -> frozenset[str]:
        """The caller's marks for a missing entry, as lower-case text."""
        return frozenset(str(mark).strip().lower() for mark in _listed(self.missing))

    @property
    def finds_codes(self) -> bool:
        """Whether customary codes like -99.99 are looked for, and taken for missing entries."""
        return "none" not in self.missing_marks

    @property
    def exposure_source(self) -> Exposure:
        """What the option ``exposure`` says."""
        return Exposure() if self.exposure in (None, "bins") else _exposure_source(str(self.exposure))

    @property
    def covariate_keys(self) -> list[str]:
        """The names or numbers of the covariates, as text."""
        return _listed(self.covariates)


def _exposure_source(text: str) -> Exposure:
    number = re.fullmatch(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?) ?([^\W\d_]*)", text)
    if number is None:
        column, _, unit = text.rpartition(":")
        return Exposure(column, None, time_unit(unit)) if column and time_unit(unit) else Exposure(text)
    if not 0 <= float(number[1]) < math.inf or (number[2] and not time_unit(number[2])):
        raise InputError(
            f"--exposure must be a width like 0.02 or 30min, or a column of widths, not {text!r}"
        )
    return Exposure(None, float(number[1]), time_unit(number[2]))


def _exposure_text(given: Any) -> str | None:
    """One form for Python and the command line, so that equal options compare equal."""
    if isinstance(given, bool) or is_none(given):
        return "bins" if given is True else None
    text = f"{given.total_seconds()}s" if isinstance(given, timedelta) else str(given).strip()
    source = _exposure_source(text)
    return text if source.width is None else f"{source.width!r}{source.unit or ''}"


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def is_none(key: object) -> bool:
    """Whether an option was switched off with the word "none"."""
    return isinstance(key, str) and key.lower() == "none"
