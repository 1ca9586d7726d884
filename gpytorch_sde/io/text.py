"""From text to rows of fields: comments, the separator, quotes and alignment."""

from __future__ import annotations

import csv
import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import dropwhile, repeat
from operator import itemgetter

import numpy as np

from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.cells import MONTH, SPREADSHEET_ERROR, is_datum
from gpytorch_sde.io.layout import build_table, spread_sample
from gpytorch_sde.io.limits import MAX_CELLS, MAX_LINE_LENGTH, check_limit
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.table import Row, Table

_COMMENT = re.compile(r'\s*"?(?:#|%|//|!|```)')
_RULE = re.compile(r"[-=_+|: \t]*")
_TOKEN = re.compile(
    rf'"[^"]*"(?![^ \t])|(?:\d\d? {MONTH} \d{{4}}|{MONTH} \d\d?, \d{{4}})(?![^ \t])'
    r"|\d\d?:\d\d(?::[\d.]+)? [ap]m\b|[^ \t]+",
    re.I,
)
_NEEDS_TOKENISER = re.compile(r"[^0-9eE.,+\- \t]")
_TRAILING_COMMENT = re.compile(r"[ \t]#(?![A-Z/0]+[!?]|N/A).*")
# A tab, semicolon or bar is seldom there by chance, whereas commas and spaces also occur within fields.
_SEPARATOR_WEIGHTS = {"\t": 1.3, ";": 1.3, "|": 1.3, " ": 1.0, ",": 1.0}
_MOST_LINES_IN_A_CELL = 20
_MOST_TITLES = 5
_TOP_LINES, _BOTTOM_LINES = 5000, 500
_ROW_START = re.compile(r"[-+.]?[^\W_]|[-+]\.")


def read_text(text: str, options: ReadOptions) -> Table:
    """Read a delimited or space-aligned table, with whatever stands above and below it."""
    if re.match(r"\s*(\{\s*\"|\[\s*[\[{]|<[?!a-zA-Z])", text[:1000]):
        raise InputError("JSON, XML and HTML are not read: save the table as CSV")
    check_limit(max(text.count("\n"), text.count("\r")), MAX_CELLS // 2, "lines")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    check_limit(max(map(len, lines)), MAX_LINE_LENGTH, "characters in a line")
    return _read_long(lines, options) or _read_lines(list(enumerate(lines, 1)), options)


def _read_long(lines: list[str], options: ReadOptions) -> Table | None:
    """A long table whose middle holds nothing but full rows; None for any other file.

    The two ends of the file go the usual way and settle the layout. This saves most of the time and memory.
    """
    end = len(lines) - _BOTTOM_LINES
    if end < 2 * _TOP_LINES:
        return None
    try:
        ends = _read_lines([*enumerate(lines[:_TOP_LINES], 1), *enumerate(lines[end:], end + 1)], options)
    except InputError:
        return None
    assert ends.lines is not None
    cut, middle = bisect(ends.lines, _TOP_LINES), lines[_TOP_LINES:end]
    if ends.dropped or not 0 < cut < len(ends.lines):
        return None
    check_limit(len(middle) * len(ends.columns), MAX_CELLS, "cells")
    numbers = [*ends.lines[:cut], *range(_TOP_LINES + 1, end + 1), *ends.lines[cut:]]
    parts: Sequence[Sequence[str] | np.ndarray] | None = None
    spelling_matters = options.date_format or options.band is not None or options.group is not None
    if options.decimal != "," and ends.separator != ";" and not spelling_matters:
        parts = _plain_numbers([lines[number - 1] for number in numbers], ends)
    if parts is None and (cells := _full_rows(middle, ends)) is not None:
        around = zip(ends.columns, cells, strict=True)
        parts = [[*column.cells[:cut], *own, *column.cells[cut:]] for column, own in around]
    if parts is None:
        return None
    columns = [replace(column, cells=part) for column, part in zip(ends.columns, parts, strict=True)]
    return replace(ends, columns=columns, lines=numbers)


def _plain_numbers(lines: Sequence[str], ends: Table) -> list[np.ndarray] | None:
    """The columns of lines that hold nothing but numbers."""
    try:
        delimiter = None if ends.separator == " " else ends.separator
        numbers = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    # Long integers, such as identifiers, would lose digits.
    fitting = numbers.shape == (len(lines), len(ends.columns)) and not (np.abs(numbers) > 2**53).any()
    return list(numbers.T) if fitting else None


def _full_rows(lines: Sequence[str], ends: Table) -> list[list[str]] | None:
    """The columns of lines that are all rows of the table, with no comment, gap or header among them."""
    separator, width = ends.separator or " ", len(ends.columns)
    joined = separator.join(lines)
    if separator == " ":
        if '"' in joined or "#" in joined or not joined.isascii():
            return None
        counts, cells = set(map(len, map(str.split, lines))), joined.split()
    elif '"' in joined:
        if any(line.count('"') % 2 for line in lines):
            return None
        counts, cells = set(), []
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            counts.add(len(row))
            cells += row
    else:
        counts = {count + 1 for count in set(map(str.count, lines, repeat(separator)))}
        cells = joined.split(separator)
    count = counts.pop()
    if counts or count < width:
        return None
    columns = [list(map(str.strip, cells[index::count])) for index in range(count)]
    starts = set(map(itemgetter(slice(2)), columns[0]))
    if not all(map(_ROW_START.match, starts)) or any(map(any, columns[width:])):
        return None
    headings = [(column.heading, cells) for column, cells in zip(ends.columns, columns, strict=False)]
    return None if any(heading and heading in cells for heading, cells in headings) else columns[:width]


def _read_lines(lines: Sequence[tuple[int, str]], options: ReadOptions) -> Table:
    """Read lines that come with their numbers."""
    skip, separator = options.skip_rows or 0, options.delimiter
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\t]*', lines[0][1]):
        skip, separator = max(skip, 1), separator or declared[1]

    content, comments = [], []
    for number, line in dropwhile(lambda entry: entry[0] <= skip, lines):
        if line[:1].isdigit():
            content.append((number, line))
        elif _COMMENT.match(line) and not SPREADSHEET_ERROR.match(line.lstrip(' "')):
            comments.append((number, line))
        elif line.strip() and not (_RULE.fullmatch(line) and re.search("---|===|___", line)):
            content.append((number, line))
    separator = separator or _find_separator([line for _, line in spread_sample(content)])

    rows = list(_rows(content, separator))
    near = {row.line - above for row in rows[:_MOST_TITLES] for above in range(1, 5)}
    bare = (
        (number, line.removeprefix('"#"').lstrip("#%/! \t")) for number, line in comments if number in near
    )
    remarks = [Row(number, split(line, separator), line) for number, line in bare]
    table = build_table(rows, options, separator, remarks, spans if separator == " " else None)
    return _with_legend(table, [line for _, line in lines[: table.lines[0] if table.lines else 0]])


def split(line: str, separator: str) -> tuple[str, ...]:
    """The fields of one line, without quotes and padding."""
    if separator == " ":
        if not _NEEDS_TOKENISER.search(line):
            return tuple(line.split())
        return tuple(token.strip('"') for token in _TOKEN.findall(_TRAILING_COMMENT.sub("", line)))
    fields = line.split(separator)
    if '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"a quoted field cannot be read: {error}") from None
    return tuple(map(str.strip, fields))


def spans(line: str) -> list[tuple[int, int]]:
    """Where each field of a space-separated line starts and ends."""
    return [token.span() for token in _TOKEN.finditer(_TRAILING_COMMENT.sub("", line.expandtabs()))]


def _find_separator(sample: Sequence[str]) -> str:
    """The separator under which most characters fall into numbers and dates."""

    def score(separator: str) -> float:
        rows = (split(line[:2000], separator) for line in sample)
        covered = sum(len(cell) for row in rows if len(row) > 1 for cell in row if is_datum(cell))
        return covered * _SEPARATOR_WEIGHTS[separator]

    return max(_SEPARATOR_WEIGHTS, key=score)


def _rows(content: Sequence[tuple[int, str]], separator: str) -> Iterator[Row]:
    cells = resume = 0
    for index, (number, line) in enumerate(content):
        if index < resume:
            continue
        if separator != " " and line.count('"') % 2:
            rest = _rest_of_cell(content[index + 1 : index + _MOST_LINES_IN_A_CELL], line, separator)
            line, resume = " ".join([line, *rest]), index + 1 + len(rest)
        fields = split(line, separator)
        cells += len(fields)
        check_limit(cells, MAX_CELLS, "cells")
        if any(fields):
            yield Row(number, fields, line)


def _rest_of_cell(following: Sequence[tuple[int, str]], line: str, separator: str) -> list[str]:
    """The lines over which a quoted cell goes on. A stray quote must not swallow rows of data."""
    if not line[: line.rindex('"')].rstrip(" ").endswith(separator) and line.rindex('"') > 0:
        return []
    for count, (_, other) in enumerate(following, 1):
        if separator in other and is_datum(other.split(separator)[0].strip()):
            break
        if other.count('"') % 2:
            return [text for _, text in following[:count]]
    return []


def _with_legend(table: Table, preamble: Sequence[str]) -> Table:
    """Take units of time from a legend like "Column 3: age (years before 1950)"."""
    columns = list(table.columns)
    for line in preamble:
        match = re.match(r"[#\s]{0,9}Column ([0-9]{1,3}):[^(]*\(([^)]*)\)", line)
        if match and 1 <= int(match[1]) <= len(columns):
            column = columns[int(match[1]) - 1]
            if column.unit is None and names.is_time(column.name):
                columns[column.number - 1] = replace(column, stated_unit=names.time_unit(match[2]))
    return replace(table, columns=columns)
