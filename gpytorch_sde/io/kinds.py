"""What a column holds, and its cells as labels."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from gpytorch_sde.io.cells import is_clock, is_date, is_limit, is_missing, is_number, plain
from gpytorch_sde.io.layout import spread_sample
from gpytorch_sde.io.table import Column

_NUMBER_WITH_EXTRAS = re.compile(r"[-+(<>~$€£ ]*[.,]?\d[\d.,' ]*(?:[-)%]| ?[^\W\d]{1,4})?")
TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), 0.0
)
"""The number that each word for true or false stands for."""


def column_kind(column: Column) -> str:
    """What a column mostly holds: "number", "date", "clock", "label" or "empty"."""
    if isinstance(column.cells, np.ndarray):
        if column.cells.dtype.kind in "mM":
            return "date" if column.cells.dtype.kind == "M" else "clock"
        return "empty" if np.isnan(column.cells).all() else "number"
    sample = [cell for cell in spread_sample(column.cells) if not is_missing(cell)]
    sample = sample or [cell for cell in dict.fromkeys(column.cells) if not is_missing(cell)][:200]
    if not sample:
        return "empty"
    for kind, test in (("date", is_date), ("clock", is_clock)):
        if sum(map(test, sample)) > len(sample) / 2:
            return kind
    # Spoilt numbers still count, so that their column is refused and not passed over for another.
    numeric = sum(
        is_number(c) or is_limit(c) or bool(_NUMBER_WITH_EXTRAS.fullmatch(plain(c[:50]))) for c in sample
    )
    return "number" if numeric >= len(sample) / 4 else "label"


def labels(column: Column) -> np.ndarray:
    """A column's cells as text."""
    cells = column.cells
    if isinstance(cells, np.ndarray):
        return np.array([str(cell).removesuffix(".0") for cell in cells.tolist()], object)
    return np.array(cells, object)


def truth_values(column: Column) -> np.ndarray | None:
    """1, 0 or NaN for each cell of a column of nothing but true and false. None for any other column."""
    texts = labels(column)
    numbers = {text: TRUTH.get(text.lower(), np.nan) for text in set(texts)}
    if any(np.isnan(number) and not is_missing(text) for text, number in numbers.items()):
        return None
    return np.fromiter(map(numbers.__getitem__, texts), np.float64, len(texts))


def truths_as_numbers(column: Column) -> Column:
    """A column of words for true and false as one of 1, 0 and NaN. Any other column is returned as it is."""
    truths = truth_values(column) if column_kind(column) == "label" else None
    return column if truths is None else replace(column, cells=truths)
