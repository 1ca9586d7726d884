"""Text with rows of metadata around its headings: Campbell's TOA5, and RDB as the USGS writes it."""

from __future__ import annotations

import re
from dataclasses import replace

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.table import Column, Table, quoted
from gpytorch_sde.io.text import read_text, split

TOA5 = re.compile(r'\s*"?TOA5"?([,;\t])')
USGS_TYPES = re.compile(r"(?m)^\d+[sdn](?:\t\d+[sdn])+\t*\r?$")

_LINE_END = re.compile(r"\r\n?|\n")
_LEGEND = re.compile(r"(?m)^#[ \t]+(\d+)[ \t]+(\d{5})(?:[ \t]+(\d{5}))?[ \t]+[^,\r\n]+, ([^\r\n]+)")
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
    return replace(table, columns=[replace(c, stated_unit=stated.get(c.number)) for c in table.columns])


def read_usgs(text: str, options: ReadOptions) -> Table:
    """Read a table with a row of types like "15s 20d" below its names, and a time zone in each row."""
    table = read_text(USGS_TYPES.sub("", text), replace(options, separator=options.separator or "tab"))
    units = {
        "_".join(filter(None, codes)): re.sub(r" *\(.*", "", unit).strip()
        for *codes, unit in _LEGEND.findall(text[:100_000])
    }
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
    for row, (date, zone) in enumerate(zip(dates.cells, zones.cells, strict=True)):
        if ":" in date and zone not in _USGS_ZONES:
            raise InputError(f"{table.place(row, zones)}: {quoted(zone)} is no time zone of the USGS")
        cells.append(f"{date} {_USGS_ZONES[zone]:+03d}00" if ":" in date else date)
    return replace(dates, cells=cells)
