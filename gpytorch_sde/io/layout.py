"""Finding the table among rows of text: where it starts and ends, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import NamedTuple, TypeVar, cast

import numpy as np

from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.cells import is_clock, is_date, is_datum, is_missing
from gpytorch_sde.io.limits import MAX_CELLS, MAX_COLUMNS, check_limit
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.ragged import Spans, complete_rows
from gpytorch_sde.io.table import Column, Row, Table, quoted

T = TypeVar("T")

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|median)\b.{0,12}", re.I)
_PROSE = frozenset({"vs", "versus", "against", "of", "and", "the", "in", "for", "from", "with", "series"})
_RUN = 3


class _Header(NamedTuple):
    headings: Sequence[str] = ()
    units: Sequence[str] = ()
    row: Row | None = None


@dataclass(frozen=True)
class _Shape:
    """What a typical row of data looks like: its number of fields, and how many of them are words."""

    width: int
    words: int
    marks: frozenset[str]

    def count(self, row: Row) -> tuple[int, int]:
        cells = [cell for cell in row.fields if not is_missing(cell) and cell.lower() not in self.marks]
        data = sum(map(is_datum, cells))
        return data, len(cells) - data

    def is_data(self, row: Row) -> bool:
        data, words = self.count(row)
        complete = len(row.fields) == self.width or data >= self.width - self.words
        return words == 0 or (data > 0 and words <= self.words) or (data > 1 and complete)

    def may_be_data(self, row: Row) -> bool:
        return self.is_data(row) or (len(row.fields) == self.width and self.count(row)[0] > 0)


def spread_sample(items: Sequence[T] | np.ndarray, size: int = 200) -> Sequence[T]:
    """About `size` items, evenly spread."""
    return cast(Sequence[T], items[:: max(1, len(items) // size)])


def build_table(
    rows: Sequence[Row],
    options: ReadOptions,
    separator: str | None,
    comments: Sequence[Row] = (),
    spans: Spans | None = None,
) -> Table:
    """Cut the table out of the non-empty rows of a text file or a worksheet.

    Args:
        rows: All rows but comments.
        options: The caller's options.
        separator: The separator by which the rows were split; None for a worksheet.
        comments: The comments just above the first few rows, which may hold the headings.
        spans: For space-separated text, the function that tells where on its line each field stands.
    """
    check_limit(max((len(row.fields) for row in rows), default=0), MAX_COLUMNS, "columns")
    shape = _typical_shape(rows, options.missing_marks)
    start, end = _extent(rows, shape)
    above, body = rows[:start], rows[start:end]
    if not body:
        raise InputError("the table has a header but no rows")
    header = _find_header(above, body, separator) or _commented_header(
        comments, above, body, options, separator
    )
    _check_start(above, body, header, shape, options)

    notes = []
    if header.row is not None:
        kept = [row for row in body if row.fields != header.row.fields]
        if len(kept) < len(body):
            notes.append(f"The header is repeated {len(body) - len(kept)} times; all parts were read as one.")
        body = kept
    if end < len(rows):
        notes.append(f"The table ends before line {rows[end].line}, {quoted(rows[end].text)}.")
    width = len(header.headings) or max(row.used for row in body)
    check_limit(width * len(body), MAX_CELLS, "cells")
    for row in body:
        if len(row.fields) != shape.width and not shape.is_data(row) and shape.count(row)[0] == 0:
            raise InputError(
                f"line {row.line}, {quoted(row.text)}, interrupts the table: start it with #, "
                "or read only the part below it with --skip-rows"
            )
    complete = complete_rows(body, width, options.pad_rows, spans)
    if not complete:
        raise InputError("no row has all its fields")

    headings, units = (list(part) + [""] * width for part in (header.headings, header.units))
    columns = [
        Column(index + 1, headings[index], [row.fields[index] for row in complete], _unit(units[index]))
        for index in range(width)
    ]
    suspect = [row.line for row in above[-2:] if not header.headings and _names_an_axis(row)]
    return Table(
        columns,
        lines=[row.line for row in complete],
        separator=separator,
        unmatched_header=suspect[-1] if suspect else None,
        dropped={"too few fields": len(body) - len(complete)} if len(complete) < len(body) else {},
        notes=tuple(notes),
    )


def _typical_shape(rows: Sequence[Row], marks: frozenset[str]) -> _Shape:
    counter = _Shape(0, 0, marks)
    counted = [(len(row.fields), *counter.count(row)) for row in spread_sample(rows)]
    # Prose with a number or two in it must not set the pattern, however long the preamble is.
    for least, share in ((2, 0.5), (2, 0.0), (1, 0.0)):
        found = [
            (width, words) for width, data, words in counted if data >= max(least, share * (data + words))
        ]
        if found:
            width = Counter(width for width, _ in found).most_common(1)[0][0]
            return _Shape(width, median_low(words for other, words in found if other == width), marks)
    raise InputError("no rows of numbers were found (if there are some, name the --separator)")


def _extent(rows: Sequence[Row], shape: _Shape) -> tuple[int, int]:
    """The first row of data, and the one after the last."""
    end = len(rows)
    while end and (not shape.may_be_data(rows[end - 1]) or _is_summary(rows, end - 1)):
        end -= 1
    if end == 0:
        raise InputError("no rows of numbers were found (if there are some, name the --separator)")
    start, run = end - 1, 0
    for index in range(end):
        run = run + 1 if shape.is_data(rows[index]) else 0
        if run == _RUN:
            start = index
            break
    while start and not _heads(rows[start], rows[min(start + 1, end - 1)]):
        previous = rows[start - 1]
        adjacent = previous.line + 1 == rows[start].line
        if not (shape.is_data(previous) or (adjacent and shape.may_be_data(previous))):
            break
        start -= 1
    start += _heads(rows[start], rows[min(start + 1, end - 1)])
    start += start < end and _is_title(rows[start], shape)
    # Files that were joined repeat their header, and the first of them may be short.
    for index in range(start - 2):
        if rows[index].fields == rows[start - 1].fields and shape.is_data(rows[index + 1]):
            return index + 1, end
    return start, end


def _is_title(row: Row, shape: _Shape) -> bool:
    """Whether a row with numbers in it is too long for a table of nothing else, like "Station 12 2020"."""
    return (
        not shape.words and row.used > shape.width and row.fields[0][:1].isalpha() and shape.count(row)[1] > 0
    )


def _is_summary(rows: Sequence[Row], index: int) -> bool:
    """Whether a row says "Total" or the like in a column where the rows above it do not."""
    earlier = rows[index // 2].fields
    return any(
        _SUMMARY.fullmatch(cell) and (position >= len(earlier) or not _SUMMARY.fullmatch(earlier[position]))
        for position, cell in enumerate(rows[index].fields)
    )


def _heads(row: Row, below: Row) -> bool:
    """Whether a row with numbers in it is a header all the same, like "time,1310,1550"."""
    return any(
        names.is_axis(cell) and not any(map(str.isdigit, cell)) and is_datum(under)
        for cell, under in zip(row.fields, below.fields, strict=False)
    )


def _names_an_axis(row: Row) -> bool:
    return any(map(names.is_axis, row.fields))


def _unit(cell: str) -> str | None:
    bare = cell[1:-1].strip() if cell[:1] + cell[-1:] in ("()", "[]") else cell
    return None if is_missing(bare) else bare


def _find_header(above: Sequence[Row], body: Sequence[Row], separator: str | None) -> _Header | None:
    """The row of names just above the data, or above a row of units."""
    if not above:
        return None
    lower = _headings(above[-1], body, separator)
    upper = _headings(above[-2], body, separator) if len(above) > 1 else None
    if upper is not None:
        units = lower or (above[-1].fields if separator != " " and len(above[-1].fields) > 1 else ())
        axes = [index for index, heading in enumerate(upper) if names.is_axis(heading)]
        bracketed = all(cell[0] in "([" for cell in above[-1].fields if cell)
        renamed = any(names.is_axis(cell) and not _is_time_format(cell) for cell in units)
        if bracketed or (axes and not renamed and (lower is None or len(set(upper)) == len(upper))):
            return _Header(upper, units, above[-2])
    return None if lower is None else _Header(lower, (), above[-1])


def _is_time_format(cell: str) -> bool:
    return names.time_unit(cell) is not None or cell.lower().strip("()[]").startswith(("utc", "yyyy"))


def _headings(row: Row, body: Sequence[Row], separator: str | None) -> Sequence[str] | None:
    """The row's fields as one name for each column, if they can be that."""
    sample = spread_sample(body)
    widths = Counter(other.used for other in sample)
    usual, widest = widths.most_common(1)[0][0], max(widths)
    if separator != " ":
        named = sum(map(bool, row.fields))
        enough = named >= max(2, usual / 2) or (named == usual - 1 == 1 and not row.fields[0])
        if not enough or len(row.fields) < usual:
            return None
        return row.fields[: max(row.used, min(widest, len(row.fields)))]
    text = row.text.strip()
    with_units = re.findall(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^()\[\]]{0,60}[)\]])?', text)
    first = max(sample, key=lambda other: other.used).fields
    clocks = [i for i in range(1, len(first)) if is_clock(first[i]) and is_date(first[i - 1])]
    readings = [[name.strip('"') for name in with_units], re.split(r"\s{2,}|\t", text), list(row.fields)]
    for fields in readings[1:] if text.startswith(("(", "[")) else readings:
        if clocks and len(fields) == len(first) - 1:
            fields.insert(clocks[0], "")
        if len(fields) in (usual, widest) and not _PROSE & {field.lower() for field in fields}:
            return fields
    return None


def _commented_header(
    comments: Sequence[Row],
    above: Sequence[Row],
    body: Sequence[Row],
    options: ReadOptions,
    separator: str | None,
) -> _Header:
    """Headings from a comment, if one of them is a time or is named in an option."""
    end = body[0].line
    start = max(end - 4, above[-1].line if above else 0)
    rows = [row for row in comments if start <= row.line < end and any(map(str.isalpha, row.text))]
    if (header := _find_header(rows, body, separator)) is None:
        return _Header()
    wanted = {names.words(key) for key in (options.time, options.value) if isinstance(key, str)}
    known = any(names.is_axis(heading) or names.words(heading) in wanted for heading in header.headings)
    return header if known else _Header()


def _check_start(
    above: Sequence[Row], body: Sequence[Row], header: _Header, shape: _Shape, options: ReadOptions
) -> None:
    """Refuse where rows of data might be lost above the table, or a header be taken for data."""
    if not any(map(names.is_axis, header.headings)):
        for row in above:
            if (
                len(row.fields) == shape.width
                and shape.count(row)[0] > 1
                and shape.count(row)[1] <= shape.words
            ):
                raise InputError(
                    f"line {row.line} looks like data, but line {above[-1].line}, {quoted(above[-1].text)}, "
                    "does not: start that line with #, or pass over the top of the file with --skip-rows"
                )
    first = body[0].fields
    counting = len(first) > 1 and first == tuple(map(str, range(len(first))))
    sizes = sorted(first) == sorted(map(str, (len(body) - 1, len(first))))
    unsettled = options.skip_rows is None and not header.headings
    whole = all(cell.isdigit() for row in body[1:5] for cell in row.fields)
    if (counting or sizes) and unsettled and not whole:
        raise InputError(
            f"line {body[0].line}, {quoted(body[0].text)}, may be data or "
            f"{'column numbers' if counting else 'the size of the table'}: "
            f"pass --skip-rows 0 to keep it, or --skip-rows {body[0].line} to leave it out"
        )
