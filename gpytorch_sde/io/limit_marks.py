"""Columns that mark the rows whose value is a limit, and no measurement."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gpytorch_sde.io import names
from gpytorch_sde.io.columns import Choice
from gpytorch_sde.io.kinds import TRUTH, labels, truth_values
from gpytorch_sde.io.numbers import looks_like_code
from gpytorch_sde.io.table import Column

_SIGNS = ("<", ">", "<=", ">=")


def marking_columns(columns: Iterable[Column], choice: Choice) -> list[Column]:
    """Those like the "l_Flux" of the CDS, and those like "is_ul" that hold only true and false."""
    chosen = {column.number for column in choice.columns}
    return [
        column
        for column in columns
        if _holds_signs(column, choice.value)
        or (
            names.is_limit_flag(column.name)
            and column.number not in chosen
            and truth_values(column) is not None
        )
    ]


def marked_rows(column: Column, value: Column, values: np.ndarray) -> np.ndarray:
    """Where a marking column makes one of `values`, the numbers of the column `value`, a limit."""
    texts = labels(column)
    if _holds_signs(column, value):
        return np.isin(texts, _SIGNS)
    return np.isin(texts, [text for text in set(texts) if TRUTH.get(text.lower())]) & ~np.isnan(values)


def needing_consent(limits: np.ndarray, errors: np.ndarray | None, flagged: np.ndarray | None) -> np.ndarray:
    """Dropping limits biases a series, so that is the caller's choice, unless the row is void anyway."""
    if errors is not None:
        limits = limits & np.isfinite(errors) & ~looks_like_code(errors)
    return limits if flagged is None else limits & ~flagged


def _holds_signs(column: Column, value: Column) -> bool:
    return column.heading == f"l_{value.heading}"
