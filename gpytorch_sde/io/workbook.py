"""Worksheets of xlsx files."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.layout import build_table
from gpytorch_sde.io.limits import MAX_CELLS, MAX_FILE_BYTES, check_limit
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.table import Row, Table, quoted
from gpytorch_sde.io.typed import choose_sheet

_WORKSHEET_ROWS = 2**20


def read_workbook(data: bytes, options: ReadOptions) -> Table:
    """Read the worksheet that the options name, or the only one that holds a table."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_limit(sum(member.file_size for member in archive.infolist()), MAX_FILE_BYTES, "bytes unpacked")
    sheets = load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    usable = list(range(len(sheets)))
    if options.sheet is None and len(sheets) > 1:
        usable = [index for index in usable if _holds_numbers(sheets[index])]
    sheet = sheets[choose_sheet([sheet.title for sheet in sheets], usable, options.sheet, "worksheet")]
    rows = [row for row in _worksheet_rows(sheet, _WORKSHEET_ROWS) if row.line > (options.skip_rows or 0)]
    width = max((row.used for row in rows), default=0)
    check_limit(width * len(rows), MAX_CELLS, "cells")
    padded = [row._replace(fields=(row.fields + ("",) * width)[:width]) for row in rows]
    table = build_table(padded, options, None)
    notes = (f"Read worksheet {quoted(sheet.title)}.",) if len(sheets) > 1 else ()
    return replace(table, kind="xlsx", notes=notes + table.notes)


def _holds_numbers(sheet: Any) -> bool:
    with suppress(InputError):
        return (
            len(build_table(list(_worksheet_rows(sheet, 500)), ReadOptions(pad_rows=True), None).lines or ())
            > 2
        )
    return any(row.fields[0][:1].isdigit() for row in _worksheet_rows(sheet, 500))


def _worksheet_rows(sheet: Any, most: int) -> Iterator[Row]:
    # The size that a worksheet states is often wrong, and would cut rows off.
    sheet.reset_dimensions()
    cells = 0
    for line, values in zip(range(1, most + 1), sheet.iter_rows(values_only=True), strict=False):
        cells += len(values)
        check_limit(cells, MAX_CELLS, "cells")
        fields = tuple(map(_worksheet_text, values))
        if any(fields) and not re.match(r"#(?![A-Z/0]+[!?]|N/A)", fields[0]):
            yield Row(line, fields, ", ".join(filter(None, fields)))


def _worksheet_text(value: object) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps a true number from being taken for text like 1.234, which is ambiguous.
        return repr(value) + ("0" if re.search(r"\.\d{3}$", repr(value)) else "")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).split())
