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
from gpytorch_sde.io.table import Column, listing, quoted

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
    if _is_telling(name):
        return True
    whole = all(text.lstrip("-").isdigit() or not is_number(text) for text in codes)
    few = len(codes) <= min(_MOST_CODES, len(sample) / 4)
    return whole and few and not (column.unit or names.is_error(name) or names.is_quality(name))


def _is_telling(name: str) -> bool:
    return names.is_instrument(name) or names.is_band(name) or names.is_series_label(name)


def sufficient_columns(columns: Sequence[Column], label: str) -> list[Column]:
    """The columns that hold a label in rows which none of the others divides, as an id implies its filter."""
    texts = [labels(column) for column in columns]
    return [
        column
        for column, own in zip(columns, texts, strict=True)
        if all(len(set(other[own == label])) == 1 for other in texts)
    ]


def split_notes(columns: Sequence[tuple[Column, np.ndarray]], keep: np.ndarray) -> list[str]:
    """Notes that name each of these columns whose labels divide the rows that are kept."""
    found = []
    for column, texts in columns:
        kept = texts[keep]
        if 1 < sum(not is_missing(text) for text in set(kept)) <= len(kept) / 2:
            found.append((column, kept))
    found.sort(key=lambda entry: (not _is_telling(entry[0].name), column_kind(entry[0]) != "label"))
    notes = [
        f"Rows with different labels in {column} were read as one series: {label_counts(kept, 5)}. "
        f"--group {column.number} gives each its own offset and noise, and "
        f"--band-column {column.number} with --band reads one."
        for column, kept in found[:_MOST_NOTES]
    ]
    if rest := [column for column, _ in found[_MOST_NOTES:]]:
        notes.append(f"The labels also differ in {listing(rest)}.")
    return notes
