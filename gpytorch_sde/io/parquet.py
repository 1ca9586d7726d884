"""Parquet files: flat ones, those of astropy, and those that hold a light curve in each cell."""

from __future__ import annotations

import io
from typing import Any

from gpytorch_sde.io.limits import MAX_CELLS, MAX_COLUMNS, MAX_FILE_BYTES, check_limit
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.table import Column, Table
from gpytorch_sde.io.typed import from_arrow, from_astropy, library

_MAX_CELLS = 4 * MAX_CELLS


def read_parquet(data: bytes, options: ReadOptions) -> Table:
    """Read a Parquet file. Lists in its cells become rows, if one of them holds the times."""
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(data))
    _check_size(file.metadata)
    if b"table_meta_yaml" in (file.schema_arrow.metadata or {}):
        with library("astropy", "astropy Parquet"):
            from astropy.table import Table as AstropyTable

            return from_astropy(AstropyTable.read(io.BytesIO(data), format="parquet"), "parquet", options)
    columns = []
    for number, (name, cells) in enumerate(_unnested(file.read(use_threads=False), options), 1):
        heading = "" if name.startswith("__index_level_") else name
        is_nested = cells.type.num_fields > 0
        columns.append(
            Column(number, heading, [""] * len(cells)) if is_nested else from_arrow(number, heading, cells)
        )
    return Table(columns, kind="parquet")


def _check_size(metadata: Any) -> None:
    check_limit(metadata.num_columns, MAX_COLUMNS, "columns")
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    cells = sum(group.column(index).num_values for group in groups for index in range(group.num_columns))
    check_limit(cells, _MAX_CELLS, "cells")
    check_limit(sum(group.total_byte_size for group in groups), 2 * MAX_FILE_BYTES, "bytes unpacked")


def _unnested(table: Any, options: ReadOptions) -> list[tuple[str, Any]]:
    """The columns by their headings, with a row for each observation if the times stand in lists."""
    from gpytorch_sde.io.nested import COLUMN_OPTIONS, Nest

    columns = [
        (name, cells.combine_chunks()) for name, cells in zip(table.column_names, table.columns, strict=True)
    ]
    if (nest := Nest.find(table.schema, None, options)) is None:
        return columns
    time = nest.leaves[nest.time - 1]
    rows = len(nest.unnest(dict(columns), [nest.time])[nest.time])
    check_limit(rows * len(nest.leaves), _MAX_CELLS, "cells")
    long = nest.unnest(dict(columns), range(1, len(nest.leaves) + 1))
    # A column keeps the name of its struct, as in "lc.mjd" or "lc.flags:2", if an option calls it so.
    given = [*(getattr(options, name) for name in (*COLUMN_OPTIONS, "exposure")), *options.covariate_keys]
    keys = {part for key in given for part in str(key).split(",")}
    keys |= {key.rpartition(":")[0] for key in keys}
    paths = [(f"{time.column}.{leaf.heading}", leaf.heading) for leaf in nest.leaves]
    return [
        (path if path in keys else heading, long[number]) for number, (path, heading) in enumerate(paths, 1)
    ]
