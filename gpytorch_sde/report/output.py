"""Writing results: CSV in which text stays text, strict JSON, and folders that are filled all at once."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_sde.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet shows as it is, and does not run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def printable(text: str) -> str:
    """Text without control characters, which a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in text)


def as_csv(table: pd.DataFrame, **units: str | None) -> str:
    """A table of numbers as CSV. Each unit that is known becomes a column, so that headings never vary."""
    known = {name: spreadsheet_text(unit) for name, unit in units.items() if unit}
    if "band" in table:
        table = table.assign(
            band=table["band"].map(lambda x: spreadsheet_text(x) if isinstance(x, str) else x)
        )
    return table.assign(**known).to_csv(index=False, lineterminator="\n")


def strict(value: Any) -> Any:
    """Plain Python values for JSON, with None for NaN and infinity, which it does not have."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_destination(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, files that exist already or could not be written."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file is to be written")
        if not overwrite and os.path.lexists(path):
            raise InputError(f"{path} exists: pass --force to replace it, or choose another name")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{path} cannot be written: {folder} is not a writable folder")


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` only when all have been written."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".", suffix=".part", dir=folder))
    try:
        yield scratch
        for path in sorted(scratch.iterdir()):
            path.replace(folder / path.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                folder.rmdir()
