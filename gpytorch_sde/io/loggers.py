"""Text with rows of metadata around its headings: Campbell's TOA5, and RDB as the USGS writes it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.kinds import labels
from gpytorch_sde.io.limits import MAX_CELLS, check_limit
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.table import Column, Table, quoted
from gpytorch_sde.io.text import read_text, split

TOA5 = re.compile(r'\s*"?TOA5"?([,;\t])')
USGS_TYPES = re.compile(r"(?m)^\d+[sdn](?:\t\d+[sdn])+\t*\r?$")

_LINE_END = re.compile(r"\r\n?|\n")
_LEGEND = re.compile(r"(?m)^#[ \t]+(\d+)[ \t]+(\d{5})(?:[ \t]+(\d{5}))?[ \t]+[^,\r\n]+, ([^\r\n]+)")
_UNIT_WORD = re.compile(r"\b(?:per|percent|feet|inches|\w*meters|degrees|units|\w*bars|volts|tons|acre)\b")
# What the USGS writes in place of a value: ice, equipment failure, out of season and so on.
_USGS_GAPS = frozenset({"ice", "eqp", "ssn", "bkw", "dis", "mnt", "rat", "fld", "dry", "zfl", "pr", "tst"})
_USGS_ZONES = {"UTC": 0, "GMT": 0, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_USGS_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "HDT": -9}
_USGS_ZONES |= {"SST": -11, "GST": 10, "ChST": 10}


def read_toa5(text: str, options: ReadOptions) -> Table:
    """Read a table under four lines: the logger, the names, the units, and how each column was processed."""
    lines, units = _LINE_END.split(text), tuple[str, ...]()
    for index in [index for index, line in enumerate(lines) if "TOA5" in line[:9]]:
        if (start := TOA5.match(lines[index])) and index + 3 < len(lines):
            units = units or split(lines[index + 2], start[1])
            lines[index] = lines[index + 2] = lines[index + 3] = ""
    table = read_text("\n".join(lines), options)
    stated = {number: unit for number, unit in enumerate(units, 1) if unit not in ("", "TS", "RN")}
    columns = [replace(column, stated_unit=stated.get(column.number)) for column in table.columns]
    return replace(table, columns=columns, time_heading="TIMESTAMP")


def read_usgs(text: str, options: ReadOptions) -> Table:
    """Read tables with a row of types like "15s 20d" below their names, and a time zone in each row.

    A file of several sites has a table for each, with columns of its own.
    """
    units = {"_".join(filter(None, codes)): _unit_in(rest) for *codes, rest in _LEGEND.findall(text)}
    lines = _LINE_END.split(text)
    types = [index for index, line in enumerate(lines) if USGS_TYPES.match(line)]
    check_limit(len(types) * len(lines), 10 * MAX_CELLS, "lines, counted once for each site")
    for index in types:
        lines[index] = ""
    tables = []
    for start, end in pairwise([0, *(index - 1 for index in types[1:]), len(lines)]):
        # A site may have nothing in the period that was asked for.
        if sum(line[:1] not in ("", "#") for line in lines[start:end]) > 1:
            tables.append(_read_site("\n" * start + "\n".join(lines[start:end]), units, options))
    if not tables:
        raise InputError("the table has a header but no rows")
    return tables[0] if len(tables) == 1 else _stacked([_by_parameter(table) for table in tables])


def _by_parameter(table: Table) -> Table:
    """Call "69929_00065" "any_00065" as at every other site, unless this one has two such sensors."""
    shared = [re.sub(r"^\d+(?=_\d{5})", "any", column.heading) for column in table.columns]
    pairs, counts = zip(table.columns, shared, strict=True), Counter(shared)
    return replace(table, columns=[replace(c, heading=name) if counts[name] == 1 else c for c, name in pairs])


def _unit_in(description: str) -> str | None:
    """The unit among phrases like "water, unfiltered, milligrams per liter (Mean)"."""
    phrases = re.sub(r"[(\[].*", "", description).split(",")
    return next((phrase.strip() for phrase in phrases if _UNIT_WORD.search(phrase)), None)


def _stacked(tables: Sequence[Table]) -> Table:
    """Tables below each other, with empty cells where one lacks a column."""
    kinds = {column.heading: column for table in tables for column in table.columns}
    lines = [line for table in tables for line in table.lines or ()]
    check_limit(len(kinds) * len(lines), MAX_CELLS, "cells")
    cells: dict[str, list[str]] = {heading: [] for heading in kinds}
    for table in tables:
        own = {column.heading: labels(column).tolist() for column in table.columns}
        for heading, stack in cells.items():
            stack += own.get(heading) or [""] * len(table.columns[0].cells)
    return replace(
        tables[0],
        columns=[replace(c, number=n, cells=cells[c.heading]) for n, c in enumerate(kinds.values(), 1)],
        lines=lines,
        dropped=dict(sum((Counter(table.dropped) for table in tables), Counter())),
        notes=tuple(note for table in tables for note in table.notes),
    )


def _read_site(text: str, units: Mapping[str, str | None], options: ReadOptions) -> Table:
    table = read_text(text, replace(options, separator=options.separator or "tab"))
    columns = list(table.columns)
    for index, column in enumerate(table.columns):
        if re.fullmatch(r"\d+_\d{5}(_\d{5})?", column.heading):
            cells = ["" if str(cell).lower() in _USGS_GAPS else str(cell) for cell in column.cells]
            columns[index] = Column(column.number, column.heading, cells, units.get(column.heading))
        elif column.heading == "tz_cd" and index and table.columns[index - 1].heading == "datetime":
            columns[index - 1] = _with_zones(table, table.columns[index - 1], column)
            columns[index] = replace(column, cells=["UTC"] * len(column.cells))
    return replace(table, columns=columns)


def _with_zones(table: Table, dates: Column, zones: Column) -> Column:
    cells = []
    for row, (date, zone) in enumerate(zip(labels(dates), labels(zones), strict=True)):
        if ":" in date and zone not in _USGS_ZONES:
            raise InputError(f"{table.place(row, zones)}: {quoted(zone)} is no time zone of the USGS")
        cells.append(f"{date} {_USGS_ZONES[zone]:+03d}00" if ":" in date else date)
    return replace(dates, cells=cells)
