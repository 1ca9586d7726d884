"""Results as text: CSV in which text stays text, strict JSON, and what a terminal may be shown."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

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
    """A table as CSV. Each unit that is known becomes a column, so that headings never vary."""
    known = {name: spreadsheet_text(unit) for name, unit in units.items() if unit}
    # The times may be a million dates, and are never a user's text.
    texts = [str(name) for name, kind in table.dtypes.items() if kind.kind == "O" and name != "time"]
    labels = {name: table[name].map(_as_label) for name in texts}
    return table.assign(**labels, **known).to_csv(index=False, lineterminator="\n")


def _as_label(label: Any) -> Any:
    return spreadsheet_text(label) if isinstance(label, str) else label


def strict(value: Any) -> Any:
    """Plain Python values for JSON, with None for NaN and infinity, which it does not have."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
