"""Columns of numbers: decimal marks, digit groups, and codes for a missing value."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpytorch_sde.data.arrays import Array
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.cells import is_limit, is_missing, plain
from gpytorch_sde.io.layout import spread_sample
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.table import Column, Table, quoted


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+-]?\d+)?", re.I | re.A)


def _beside(nines: float, side: int) -> float:
    """An edge of what counts as this code: its rounding to float32, but never the next power of ten."""
    return nines + side * min(1e-7 * nines, 0.5 * (10.0 ** len(str(int(nines))) - nines))


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans("dD,", "ee.", ".' ")}
# Three to nine nines, up to four of them behind the decimal mark.
_NINES = [(10**digits - 1) / 10**places for digits in range(3, 10) for places in range(min(digits, 5))]
_FILL_VALUES = [
    99,
    999.25,
    6999,
    7999,
    32767,
    32768,
    2**31 - 0.5,
    9.96921e36,
    9.9e37,
    3.4028235e38,
    9.99e33,
    9.999e20,
]
_FEW = 10
_POWERS = [1e20, 1e30, 1e31, 1e32, 1e34, 1e35, 1e36, 1e99]
_CODE_EDGES = np.sort(
    np.concatenate(
        [
            np.outer(_FILL_VALUES + _POWERS, [1 - 2e-7, 1 + 2e-7]).ravel(),
            [_beside(code, side) for code in _NINES for side in (-1, 1)],
        ]
    )
)


def parse_numbers(table: Table, column: Column, options: ReadOptions) -> Array:
    """Convert a column to float64, with NaN for entries that are missing or infinite.

    Raises:
        InputError: A cell is not a number, or the decimal mark is not clear.
    """
    if not isinstance(column.cells, np.ndarray):
        values = _from_text(table, column, options)
    elif column.cells.dtype.kind in "biuf":
        values = column.cells.astype(np.float64)
    else:
        raise InputError(f"{column} holds dates or durations where numbers are needed")
    values[~np.isfinite(values)] = np.nan
    single = isinstance(column.cells, np.ndarray) and column.cells.dtype == np.float32
    for mark in options.missing_marks:
        with suppress(ValueError), np.errstate(over="ignore"):
            code = float(mark.replace(",", "."))
            values[values == (np.float32(code) if single else code)] = np.nan
    return values


def lenient_numbers(table: Table, column: Column, options: ReadOptions) -> Array:
    """The same for a look at a column: whatever is not a number is NaN, and no cell is judged."""
    if isinstance(column.cells, np.ndarray):
        numeric = column.cells.dtype.kind in "biuf"
        return parse_numbers(table, column, options) if numeric else np.full(len(column.cells), np.nan)
    decimal = options.decimal or "."
    with suppress(InputError):
        decimal = options.decimal or decimal_mark(table, column)
    return parse_numbers(table, replace(column, cells=_convert(column.cells, decimal)[0]), options)


def _from_text(table: Table, column: Column, options: ReadOptions) -> Array:
    decimal, marks = options.decimal or decimal_mark(table, column), options.missing_marks
    values, others = _convert(column.cells, decimal)
    for cell, row in others.items():
        if is_missing(cell) or cell.lower() in marks or (options.drop_limits and is_limit(cell)):
            continue
        if is_limit(cell):
            raise limit_error(table, column, row)
        if any(pattern.fullmatch(plain(cell)) for pattern in _SPELLINGS.values()):
            cure = f"the decimal mark was taken to be {decimal!r}; correct the cell, or pass --decimal"
        else:
            cure = f"correct it, or leave such rows out with --missing {quoted(cell)}"
        raise InputError(f"{table.place(row, column)}: {quoted(cell)} is not a number: {cure}")
    return values


def _convert(cells: Sequence[str] | np.ndarray, decimal: str) -> tuple[Array, dict[str, int]]:
    """Return the numbers, and each distinct cell that is none with its first row."""
    values: list[float] = []
    others: dict[str, int] = {}
    spelling, foreign = _SPELLINGS[decimal], "." if decimal == "," else "_"
    for cell in cells:
        try:
            if foreign in cell or "_" in cell:
                raise ValueError
            values.append(float(cell.replace(decimal, ".") or "nan"))
        except ValueError:
            if cell not in others and spelling.fullmatch(text := plain(cell)):
                values.append(float(text.translate(_TO_PYTHON[decimal])))
            else:
                others.setdefault(cell, len(values))
                values.append(np.nan)
    return np.array(values), others


def limit_error(table: Table, column: Column, row: int) -> InputError:
    """The refusal of a limit where a measurement is needed."""
    cell = str(column.cells[row])
    what = f"{quoted(cell)} is not a number but a limit" if is_limit(cell) else f"{cell} is marked as a limit"
    return InputError(
        f"{table.place(row, column)}: {what}: pass --drop-limits to leave out all such rows, "
        "or --missing to name them one by one"
    )


def _evidence(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read with only one of the two."""
    for cell in cells:
        if "." in cell or "," in cell:
            fitting = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(plain(cell))]
            if len(fitting) == 1:
                return fitting[0]
    return None


def decimal_mark(table: Table, column: Column) -> str:
    """The decimal mark of a column of text, from its own cells or else from those of the others."""
    if not re.search("[.,]", "".join(column.cells)):
        return "."
    if (own := _evidence(column.cells)) is not None:
        return own
    doubtful = (
        (row, cell)
        for row, cell in enumerate(column.cells)
        if ("." in cell or "," in cell) and _SPELLINGS["."].fullmatch(plain(cell))
    )
    row, cell = next(doubtful, (0, ""))
    if not cell:
        return "."
    # Every mark in this column could also group thousands, as in 1.234. The rest of the file may tell.
    mark = "." if "." in cell else ","
    texts = (other.cells for other in table.columns if not isinstance(other.cells, np.ndarray))
    others = {_evidence(spread_sample(cells)) for cells in texts} - {None}
    if others == {mark} or (mark == "." and not others and table.separator != ";"):
        return mark
    raise InputError(
        f"{table.place(row, column)}: the {mark!r} in {quoted(cell)} may be a decimal mark or group "
        "thousands: name the decimal mark with --decimal . or --decimal ,"
    )


def looks_like_code(values: Array) -> np.ndarray:
    """Return where values are close to one of the customary codes for a missing value."""
    return np.searchsorted(_CODE_EDGES, np.abs(values)) % 2 == 1


def find_missing_codes(values: Array, column: Column) -> list[float]:
    """The customary codes for a missing value, such as -99.99, that cannot be measurements here.

    A code counts if it lies further outside the other values than they are wide, or is negative where no
    other value is.

    Raises:
        InputError: A value looks like a code, but could be a measurement.
    """
    if not looks_like_code(values).any():
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    coded = looks_like_code(distinct)
    rest = distinct[~coded]
    if len(rest) < 2:
        return []
    low, high = float(rest[0]), float(rest[-1])
    codes = []
    for code, count in zip(distinct[coded].tolist(), counts[coded].tolist(), strict=True):
        far = max(low - code, code - high) > high - low or code < 0 <= low
        # Among counts, 99 may be a true burst.
        if far and not (code in (99, 999) and (rest == np.round(rest)).all()):
            codes.append(code)
        elif far or (code < 0 and count > (1 if code < low else 3 * counts[~coded].max())):
            raise InputError(
                f"{column} holds {code:g} in {count} of its rows, which may be a code for a missing value: "
                f"pass --missing={code:g} if it is, or --missing none if it is not"
            )
    return codes


def without_codes(values: Array, column: Column, options: ReadOptions) -> Array:
    """The values with NaN in place of what `find_missing_codes` finds, unless the options keep codes."""
    codes = find_missing_codes(values, column) if options.finds_codes else []
    return np.where(np.isin(values, codes), np.nan, values)


def repeated_extremes(values: Array) -> list[str]:
    """A note on the lowest or highest value if it recurs far outside all others, as an unusual code would."""
    ends = float(np.fmin.reduce(values, initial=np.inf)), float(np.fmax.reduce(values, initial=-np.inf))
    notes = []
    for end in ends:
        if (count := np.count_nonzero(values == end)) < 2:
            continue
        rest = np.unique(values[(values > ends[0]) & (values < ends[1])])
        # A few distinct values are levels or small counts, and have no width to speak of.
        if len(rest) >= _FEW and np.abs(rest - end).min() > np.ptp(rest):
            notes.append(
                f"The value {end:.12g} stands in {count:,} rows, far from all others, and was kept: "
                f"pass --missing={end:.12g} if it marks a missing entry."
            )
    return notes
