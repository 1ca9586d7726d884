"""From the typed columns of other libraries to a table."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from gpytorch_sde.data.clocks import JULIAN_DATE_OF_MJD, Clock
from gpytorch_sde.errors import InputError, MissingExtraError, SDEError
from gpytorch_sde.io import names
from gpytorch_sde.io.limits import MAX_CELLS, MAX_COLUMNS, check_limit
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.table import Column, Table, quoted


@contextmanager
def library(package: str, format_name: str) -> Iterator[None]:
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


def choose_sheet(titles: Sequence[str], usable: Sequence[int], key: str | int | None, what: str) -> int:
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


def from_astropy(table: Any, kind: str, options: ReadOptions) -> Table:
    """Convert an astropy table, with its masks, units and time scales.

    If the cells of the values are vectors, each of their entries becomes a row, and a last column, "band",
    numbers the entries from 1.
    """
    check_limit(len(table.columns), MAX_COLUMNS, "columns")
    bands, rows = _vector_length(table, options), len(table)
    check_limit(bands * rows, MAX_CELLS, "rows")
    columns = []
    for number, (name, column) in enumerate(table.columns.items(), 1):
        unit, clock = _unit_text(getattr(column, "unit", None)), None
        mask = np.asarray(getattr(column, "mask", False))
        if hasattr(column, "jd1"):
            column, unit, clock = _from_time(column)
        array = np.asarray(getattr(column, "unmasked", column))
        if array.shape[1:] in ((), (1,), (bands,)):
            mask = np.broadcast_to(mask, array.shape)
            array, mask = (np.broadcast_to(part.T, (bands, rows)).ravel() for part in (array, mask))
        columns.append(Column(number, name, typed_cells(array, mask, bands * rows), unit, clock))
    converted = Table(columns, kind=kind, telescope=str(table.meta.get("TELESCOP") or ""))
    if bands == 1:
        return converted
    band = Column(len(columns) + 1, "band", np.repeat(np.arange(1, bands + 1), rows))
    return replace(converted, columns=[*columns, band], lines=np.tile(np.arange(1, rows + 1), bands).tolist())


def _vector_length(table: Any, options: ReadOptions) -> int:
    """How many entries each cell of the values has."""
    lengths = set()
    for number, (name, column) in enumerate(table.columns.items(), 1):
        if options.value is None:
            chosen = names.is_value(name) or names.joined(name) == "counts"
        else:
            chosen = str(options.value) == str(number) or names.words(str(options.value)) == names.words(name)
        if chosen:
            lengths.add(column.shape[1] if len(column.shape) == 2 else 1)
    return max(lengths.pop(), 1) if len(lengths) == 1 else 1


def _from_time(time: Any) -> tuple[Any, str | None, Clock | None]:
    """The cells, the unit and the clock of an astropy Time or TimeDelta."""
    time = time.unmasked if hasattr(time, "unmasked") else time
    if not hasattr(time, "datetime64"):
        return (time.value, "d", None) if time.format == "jd" else (time.sec, "s", None)
    zero = {"jd": 0.0, "mjd": JULIAN_DATE_OF_MJD}.get(time.format)
    clock = Clock(zero, scale=time.scale.upper())
    return (time.datetime64, None, clock) if zero is None else (time.value, "d", clock)


def _unit_text(unit: Any) -> str | None:
    """A unit as "cm-2 s-1", where astropy would write "1 / (s cm2)"."""
    if unit is not None and str(unit).startswith("1 /"):
        with suppress(ValueError):
            return unit.to_string("fits")
    return str(unit or "") or None


def from_arrow(number: int, heading: str, cells: Any) -> Column:
    """Convert an Arrow array. Dates with a zone come out in UTC, which is then their unit."""
    cells = cells.dictionary_decode() if hasattr(cells, "dictionary") else cells
    values, missing = (array.to_numpy(zero_copy_only=False) for array in (cells, cells.is_null()))
    zone = "UTC" if getattr(cells.type, "tz", None) else None
    return Column(number, heading, typed_cells(values, missing, len(cells)), zone)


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
