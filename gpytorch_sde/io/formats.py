"""Recognising a file's format by its content."""

from __future__ import annotations

import re

from gpytorch_sde.errors import InputError
from gpytorch_sde.io import loggers
from gpytorch_sde.io.fits import read_fits
from gpytorch_sde.io.limits import MAX_CELLS, check_limit
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.parquet import read_parquet
from gpytorch_sde.io.source import FITS, OLD_EXCEL, PARQUET, ZIP, decode
from gpytorch_sde.io.table import Table
from gpytorch_sde.io.text import read_text
from gpytorch_sde.io.typed import from_astropy, library
from gpytorch_sde.io.workbook import read_workbook

_TOP_CHARACTERS = 100_000
# What shows each format of astropy at the top of a file. An MRT file is in the format of the CDS.
_SIGNS = {
    "ecsv": re.compile(r"\A# %ECSV"),
    "ipac": re.compile(
        r"(?im)^\|.*\|[ \t]*\r?\n\|[ -]*(?:double|float|real|int|long|char|date|[dfrilc])[ -]*\|"
        r".*\n(?:\|.*\n){0,2}(?!\|)|\A(?:\\.*\n)+\|"
    ),
    "cds": re.compile(r"(?im)^Byte-by-byte Description of file"),
    "rdb": re.compile(r"\A(?:#.*\n)*.+\n\d*[NS](?:\t\d*[NS])+\r?\n"),
}


def read_table(data: bytes, options: ReadOptions) -> Table:
    """Read the table in a file of any supported format."""
    if data.startswith(FITS):
        with library("astropy", "FITS"):
            return read_fits(data, options)
    if data.startswith(PARQUET):
        with library("pyarrow", "Parquet"):
            return read_parquet(data, options)
    if data.startswith(ZIP):
        with library("openpyxl", "xlsx"):
            return read_workbook(data, options)
    if data.startswith(OLD_EXCEL):
        raise InputError("old or encrypted Excel files are not read: save the sheet as xlsx or CSV")
    text = decode(data, options.encoding)
    top = text[:_TOP_CHARACTERS]
    kind = next((kind for kind, sign in _SIGNS.items() if sign.search(top)), None)
    # With --skip-rows, the caller passes over a description that astropy cannot follow.
    if kind in ("ecsv", "ipac") or (kind is not None and options.skip_rows is None):
        return _read_with_astropy(text, kind, options)
    if loggers.TOA5.match(top):
        return loggers.read_toa5(text, options)
    if loggers.USGS_TYPES.search(top):
        return loggers.read_usgs(text, options)
    return read_text(text, options)


def _read_with_astropy(text: str, kind: str, options: ReadOptions) -> Table:
    check_limit(text.count("\n"), MAX_CELLS // 2, "lines")
    with library("astropy", kind.upper()):
        from astropy.io import ascii

        return from_astropy(ascii.read(text.splitlines(), format=kind, guess=False), kind, options)
