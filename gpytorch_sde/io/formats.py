"""Recognising a file's format by its content, and the formats that other libraries read for us."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from gpytorch_sde.errors import InputError, MissingExtraError, SDEError
from gpytorch_sde.io.layout import build_table
from gpytorch_sde.io.limits import MAX_CELLS, MAX_COLUMNS, MAX_FILE_BYTES, check_limit
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.source import decode
from gpytorch_sde.io.table import Column, Row, Table, quoted
from gpytorch_sde.io.text import read_text

_WORKSHEET_ROWS = 2**20


def read_table(data: bytes, options: ReadOptions) -> Table:
    """Read the table in a file of any supported format."""
    if data.startswith(b"SIMPLE  ="):
        with _library("astropy", "FITS"):
            return _read_fits(data, options)
    if data.startswith(b"PAR1"):
        with _library("pyarrow", "Parquet"):
            return _read_parquet(data)
    if data.startswith(b"PK\x03\x04"):
        with _library("openpyxl", "xlsx"):
            return _read_workbook(data, options)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("old or encrypted Excel files are not read: save the sheet as xlsx or CSV")
    text = decode(data, options.encoding)
    ipac = re.search(r"(?m)^\|.*\|\s*\n\| *(?:double|float|real|int|long|char) *\|", text[:100_000])
    if text.startswith("# %ECSV") or ipac:
        kind = "ipac" if ipac else "ecsv"
        with _library("astropy", kind.upper()):
            table = import_module("astropy.table").Table.read(text.splitlines(), format=f"ascii.{kind}")
            return _from_astropy(table, kind)
    return read_text(text, options)


@contextmanager
def _library(package: str, format_name: str) -> Iterator[None]:
    """Require an optional package, and turn whatever it raises on a damaged file into our own error."""
    try:
        import_module(package)
    except ImportError:
        raise MissingExtraError(
            f"reading {format_name} files needs {package}: pip install 'gpytorch-sde[files]'"
        ) from None
    try:
        with warnings.catch_warnings():
            # Remarks on styles and non-standard units say nothing about the numbers.
            warnings.filterwarnings("ignore", module=package)
            yield
    except SDEError:
        raise
    except Exception as error:
        raise InputError(f"this is not a readable {format_name} file: {str(error)[:200]}") from error


def _choose_sheet(titles: Sequence[str], usable: Sequence[int], key: str | int | None, what: str) -> int:
    """The index of the worksheet or extension to read, among those that hold a table."""
    if not usable:
        raise InputError(f"no {what} holds a table of numbers")
    found = usable
    if key is not None:
        found = [index for index in usable if titles[index].lower() == str(key).lower()]
        found = found or [index for index in usable if str(index + 1) == str(key)]
    if len(found) != 1:
        choices = ", ".join(f"{index + 1} {quoted(titles[index])}" for index in usable[:30])
        raise InputError(f"choose the {what} with --sheet, from {choices}")
    return found[0]


def _read_fits(data: bytes, options: ReadOptions) -> Table:
    from astropy.io import fits
    from astropy.table import Table as AstropyTable

    with fits.open(io.BytesIO(data)) as file:
        extensions = list(file)[1:]
        usable = [i for i, hdu in enumerate(extensions) if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if options.sheet is None:
            usable = [i for i in usable if extensions[i].name in ("LIGHTCURVE", "RATE")] or usable
        hdu = extensions[_choose_sheet([hdu.name for hdu in extensions], usable, options.sheet, "extension")]
        check_limit(hdu.header["NAXIS2"], MAX_CELLS, "rows")
        table = _from_astropy(AstropyTable.read(hdu, unit_parse_strict="silent"), "fits")
        units = {column.name: column.unit for column in hdu.columns}
        units["TIME"] = units.get("TIME") or hdu.header.get("TIMEUNIT")
    return replace(
        table, columns=[replace(c, stated_unit=units.get(c.heading) or None) for c in table.columns]
    )


def _from_astropy(table: Any, kind: str) -> Table:
    check_limit(len(table.columns), MAX_COLUMNS, "columns")
    columns = []
    for number, (name, column) in enumerate(table.columns.items(), 1):
        unit = _unit_text(getattr(column, "unit", None))
        if hasattr(column, "jd1") and column.format in ("jd", "mjd"):
            column, unit = column.value, "d"
        elif hasattr(column, "jd1"):
            column, unit = (column.datetime64, None) if hasattr(column, "datetime64") else (column.sec, "s")
        mask = np.asarray(getattr(column, "mask", False))
        columns.append(Column(number, name, typed_cells(np.asarray(column), mask, len(table)), unit))
    return Table(columns, kind=kind)


def _unit_text(unit: Any) -> str | None:
    """A unit as "cm-2 s-1", where astropy would write "1 / (s cm2)"."""
    if unit is not None and str(unit).startswith("1 /"):
        with suppress(ValueError):
            return unit.to_string("fits")
    return str(unit or "") or None


def typed_cells(array: np.ndarray, mask: np.ndarray, rows: int) -> Sequence[str] | np.ndarray:
    """A typed array in native byte order, or text. A column of arrays, such as images, counts as empty."""
    if array.shape != (rows,):
        return [""] * rows
    mask = np.broadcast_to(mask, rows)
    if array.dtype.kind not in "biufmM":
        texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in array)
        return ["" if hidden else text.strip() for text, hidden in zip(texts, mask, strict=True)]
    array = array.astype(array.dtype.newbyteorder("="))
    if mask.any():
        array = array.astype(np.float64) if array.dtype.kind in "biu" else array
        array[mask] = "NaT" if array.dtype.kind in "mM" else np.nan
    return array


def _read_parquet(data: bytes) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(data))
    check_limit(file.metadata.num_columns, MAX_COLUMNS, "columns")
    check_limit(file.metadata.num_rows * file.metadata.num_columns, 4 * MAX_CELLS, "cells")
    table = file.read(use_threads=False)
    columns = []
    for number, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True), 1):
        cells = typed_cells(column.to_numpy(), column.is_null().to_numpy(), table.num_rows)
        zone = "UTC" if getattr(column.type, "tz", None) else None
        columns.append(Column(number, "" if name.startswith("__index_level_") else name, cells, zone))
    return Table(columns, kind="parquet")


def _read_workbook(data: bytes, options: ReadOptions) -> Table:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_limit(sum(member.file_size for member in archive.infolist()), MAX_FILE_BYTES, "bytes unpacked")
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this zip archive is not an xlsx workbook: unpack it, or save the sheet as xlsx")
    sheets = load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    usable = list(range(len(sheets)))
    if options.sheet is None and len(sheets) > 1:
        usable = [index for index in usable if _holds_numbers(sheets[index])]
    sheet = sheets[_choose_sheet([sheet.title for sheet in sheets], usable, options.sheet, "worksheet")]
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
