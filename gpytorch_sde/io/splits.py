"""Labels that divide the rows of a series, and that nobody has asked about."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gpytorch_sde.io import names
from gpytorch_sde.io.cells import is_missing, is_number
from gpytorch_sde.io.kinds import column_kind, labels
from gpytorch_sde.io.layout import spread_sample
from gpytorch_sde.io.table import Column, quoted

_MOST_CODES = 12
_MOST_NOTES = 3


def label_counts(texts: Iterable[str], most: int = 20) -> str:
    """Labels and their numbers of rows, for a message."""
    counts = Counter(texts)
    shown = ", ".join(f"{quoted(label)} ({count} rows)" for label, count in list(counts.items())[:most])
    return shown + (", ..." if len(counts) > most else "")


def may_split(column: Column) -> bool:
    """Whether a column may name instruments, filters or kinds of event: it holds words, or a few codes."""
    name, kind = column.name, column_kind(column)
    if kind not in ("label", "number") or names.is_axis(name) or names.is_part_of_time(name):
        return False
    if kind == "label":
        return True
    sample = labels(replace(column, cells=spread_sample(column.cells)))
    codes = {text for text in set(sample) if not is_missing(text)}
    if names.is_instrument(name):
        return True
    whole = all(text.lstrip("-").isdigit() or not is_number(text) for text in codes)
    few = len(codes) <= min(_MOST_CODES, len(sample) / 4)
    return whole and few and not names.is_error(name) and not names.is_quality(name)


def split_notes(columns: Sequence[tuple[Column, np.ndarray]], keep: np.ndarray) -> list[str]:
    """A note on each of these columns whose labels divide the rows that are kept."""
    notes = []
    for column, texts in columns:
        kept = texts[keep]
        named = {text for text in set(kept) if not is_missing(text)}
        if 1 < len(named) <= len(kept) / 2:
            notes.append(
                f"Rows with different labels in {column} were read as one series: {label_counts(kept, 5)}. "
                f"--group {column.number} gives each its own offset and noise, and "
                f"--band-column {column.number} with --band reads one."
            )
    return notes[:_MOST_NOTES]
