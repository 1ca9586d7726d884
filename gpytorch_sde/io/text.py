"""From text to rows of fields: comments, the separator, quotes and alignment."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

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
_TOP_LINES = 5000


def read_text(text: str, options: ReadOptions) -> Table:
    """Read a delimited or space-aligned table, with whatever stands above and below it."""
    if re.match(r"\s*(\{\s*\"|\[\s*[\[{]|<[?!a-zA-Z])", text[:1000]):
        raise InputError("JSON, XML and HTML are not read: save the table as CSV")
    check_limit(max(text.count("\n"), text.count("\r")), MAX_CELLS // 2, "lines")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    check_limit(max(map(len, lines)), MAX_LINE_LENGTH, "characters in a line")
    return _read_plain_numbers(lines, options) or _read_lines(lines, options)


def _read_plain_numbers(lines: list[str], options: ReadOptions) -> Table | None:
    """A long table of nothing but full rows of numbers, read by NumPy; None for any other file.

    The top of the file goes the usual way and settles the layout. This saves most of the time and memory.
    """
    if (
        len(lines) < 2 * _TOP_LINES
        or options.decimal == ","
        or options.date_format
        or options.band is not None
    ):
        return None
    try:
        top = _read_lines(lines[:_TOP_LINES], options)
        if top.separator == ";" or top.dropped or top.notes or not top.lines:
            return None
        first = top.lines[0]
        body = lines[first - 1 : None if lines[-1] else -1]
        check_limit(len(body) * len(top.columns), MAX_CELLS, "cells")
        numbers = np.loadtxt(
            body, delimiter=None if top.separator == " " else top.separator, comments=None, ndmin=2
        )
    except ValueError:
        return None
    # Long integers, such as identifiers, would lose digits.
    if numbers.shape != (len(body), len(top.columns)) or (np.abs(numbers) > 2**53).any():
        return None
    columns = [replace(column, cells=cells) for column, cells in zip(top.columns, numbers.T, strict=True)]
    return replace(top, columns=columns, lines=range(first, first + len(body)))


def _read_lines(lines: Sequence[str], options: ReadOptions) -> Table:
    skip, separator = options.skip_rows or 0, options.delimiter
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\t]*', lines[0]):
        skip, separator = max(skip, 1), separator or declared[1]

    content, comments = [], []
    for number, line in enumerate(lines[skip:], skip + 1):
        if line[:1].isdigit():
            content.append((number, line))
        elif _COMMENT.match(line) and not SPREADSHEET_ERROR.match(line.lstrip(' "')):
            comments.append((number, line))
        elif line.strip() and not (_RULE.fullmatch(line) and re.search("---|===|___", line)):
            content.append((number, line))
    separator = separator or _find_separator([line for _, line in spread_sample(content)])

    rows = list(_rows(content, separator))
    first = rows[0].line if rows else 0
    remarks = [
        Row(number, split(line.lstrip("#%/! \t"), separator), line.lstrip("#%/! \t"))
        for number, line in comments
        if first - 4 <= number < first
    ]
    table = build_table(rows, options, separator, remarks, spans if separator == " " else None)
    return _with_legend(table, lines[: table.lines[0]] if table.lines else [])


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
