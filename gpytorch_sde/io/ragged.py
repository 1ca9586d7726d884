"""Rows with too few or too many fields. No field may end up in another column than its own."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Callable, Sequence
from itertools import pairwise

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.cells import is_datum, is_missing
from gpytorch_sde.io.table import Row, quoted

Spans = Callable[[str], list[tuple[int, int]]]

_NEIGHBOURS = 5
# Beyond this share, short rows are the file's habit, and dropping them would lose the record.
_MOST_SHORT = 0.1


def complete_rows(rows: Sequence[Row], width: int, pad: bool, spans: Spans | None) -> list[Row]:
    """Give every row `width` fields, and leave out those for which it is unclear which fields are absent.

    A short row is kept where its fields line up with those of its neighbours, where all that it can lack is
    remarks at the end, or where the caller says with `pad` that it lacks its last fields.
    """
    full: list[Row] = []
    short: list[Row] = []
    for row in rows:
        if len(row.fields) > width and row.used > width:
            raise InputError(
                f"line {row.line}, {quoted(row.text)}, has {row.used} fields where the table has {width}: "
                "put quotes around a field that holds the separator, or name the right --separator"
            )
        (full if len(row.fields) >= width else short).append(row)
    if not short:
        return full

    placed = {} if spans is None else _place_by_alignment(short, full, spans)
    needed = _numeric_width(full, width)
    unclear = []
    for row in short:
        count = len(row.fields)
        positions = placed.get(row.line, range(count) if pad or count >= needed else None)
        if positions is None:
            unclear.append(row)
        else:
            cells = dict(zip(positions, row.fields, strict=True))
            full.append(row._replace(fields=tuple(cells.get(index, "") for index in range(width))))
    if len(unclear) > max(2, _MOST_SHORT * len(rows)) or not full:
        row = unclear[0]
        raise InputError(
            f"{len(unclear)} rows have fewer than {width} fields, first line {row.line}, {quoted(row.text)}, "
            "and it is not clear which fields they lack: if it is the last ones, pass --pad-rows"
        )
    return sorted(full)


def _numeric_width(full: Sequence[Row], width: int) -> int:
    """The number of columns without those at the end that hold only remarks."""
    sample = full[:200]
    while sample and width:
        cells = [row.fields[width - 1] for row in sample]
        if any(map(is_datum, cells)) or (all(map(is_missing, cells)) and any(cells)):
            break
        width -= 1
    return width


def _place_by_alignment(short: Sequence[Row], full: Sequence[Row], spans: Spans) -> dict[int, Sequence[int]]:
    """The columns of the fields of short rows, by line, where their places on the line settle it."""
    lines = [row.line for row in full]
    placed: dict[int, Sequence[int]] = {}
    for row in short:
        middle = bisect(lines, row.line)
        neighbours = full[max(0, middle - _NEIGHBOURS) : middle + _NEIGHBOURS]
        positions = _positions(spans(row.text), [spans(other.text) for other in neighbours])
        if positions is not None and len(positions) == len(row.fields):
            placed[row.line] = positions
    # A row whose fields closed up over a gap looks like one that lacks its last field. Only a file that
    # leaves a gap open somewhere shows that its fields keep their places.
    keeps_places = any(positions[-1] >= len(positions) for positions in placed.values())
    return placed if keeps_places else {}


def _positions(
    fields: Sequence[tuple[int, int]], neighbours: Sequence[Sequence[tuple[int, int]]]
) -> list[int] | None:
    columns = list(zip(*neighbours, strict=False))
    extents = [(min(start for start, _ in column), max(end for _, end in column)) for column in columns]
    if not fields or any(left[1] >= right[0] for left, right in pairwise(extents)):
        return None
    positions = []
    for start, end in fields:
        touched = [index for index, (left, right) in enumerate(extents) if start < right and end > left]
        if len(touched) != 1:
            return None
        left, right = extents[touched[0]]
        flush = any(start == other[0] or end == other[1] for other in columns[touched[0]])
        if not (flush or left <= start < end <= right):
            return None
        positions.append(touched[0])
    return positions if len(set(positions)) == len(positions) else None
