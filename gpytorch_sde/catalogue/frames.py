"""Fits of a Dask DataFrame, a partition at a time."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from gpytorch_sde.catalogue.chunks import as_sample
from gpytorch_sde.catalogue.layout import Layout, id_type_for
from gpytorch_sde.catalogue.schema import as_frame, as_table
from gpytorch_sde.catalogue.sources import Grouped
from gpytorch_sde.catalogue.tasks import Task
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.options import ReadOptions, is_none
from gpytorch_sde.options import FitOptions

_ROLES = ("time", "value", "error", "band_column", "quality")


def fit_frame(frame: Any, key: str, read: ReadOptions, fit: FitOptions) -> Any:
    """Build the lazy result of `fit_dask_frame`."""
    if not hasattr(frame, "map_partitions") or not hasattr(frame, "columns"):
        raise InputError(
            f"expected a Dask DataFrame, not a {type(frame).__name__}: see dask.dataframe.from_pandas"
        )
    indexed = key not in frame.columns and frame.index.name == key
    together = indexed and frame.known_divisions
    frame = frame.reset_index() if indexed else frame
    roles = {role: name for role in _ROLES if (name := getattr(read, role)) is not None and not is_none(name)}
    names = [key, *roles.values()]
    if absent := [name for name in names if name not in frame.columns]:
        raise InputError(f"{absent[0]!r} is none of the columns: {', '.join(map(repr, frame.columns))}")
    if len(set(names)) < len(names):
        raise InputError("the columns of id, time, value, error, band and quality must differ")
    if read.band is not None and "band_column" not in roles:
        raise InputError("band needs a band_column")
    frame = frame[names]
    id_type = _id_type(frame.dtypes[key], key)
    # By position, since a name like "2" would be taken for a number.
    numbers: dict[str, Any] = {role: number for number, role in enumerate(roles, 2)}
    work = partial(_fit_partition, id_type=id_type, read=replace(read, **numbers), fit=fit)
    gathered = frame if together else frame.shuffle(on=key, ignore_index=True)
    return gathered.map_partitions(work, meta=as_frame(as_table([], id_type)), clear_divisions=True)


def _id_type(dtype: Any, key: str) -> pa.DataType:
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    stored = pa.array(pd.Series([], dtype=dtype)).type
    return id_type_for(pa.string() if stored == pa.null() else stored, repr(key))


def _fit_partition(
    rows: pd.DataFrame, id_type: pa.DataType, read: ReadOptions, fit: FitOptions
) -> pd.DataFrame:
    if not len(rows):
        return as_frame(as_table([], id_type))
    table = pa.Table.from_pandas(rows, preserve_index=False, nthreads=1)
    table = table.set_column(0, table.column_names[0], table[0].cast(id_type))
    layout = Layout(as_sample(table), table.schema.types, 1, read)
    converted = layout.convert({number: table[number - 1].combine_chunks() for number in layout.numbers})
    items = Grouped(converted, read.band).items(slice(None))
    return as_frame(as_table(Task(items, layout.reader, fit)(), id_type))
