"""Fits of a Dask DataFrame, a partition at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import pandas as pd
import pyarrow as pa

from gpytorch_sde.catalogue.cells import id_type_for
from gpytorch_sde.catalogue.chunks import as_sample
from gpytorch_sde.catalogue.grouping import Grouped
from gpytorch_sde.catalogue.job import Recipe
from gpytorch_sde.catalogue.layout import Layout
from gpytorch_sde.catalogue.schema import as_frame, as_table, dask_meta
from gpytorch_sde.catalogue.tasks import Row
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.names import is_bin
from gpytorch_sde.io.nested import COLUMN_OPTIONS, Chunk, Nest, leaf_of
from gpytorch_sde.io.options import ReadOptions, is_none
from gpytorch_sde.io.quality import COLUMN_AND_BITS


def fit_frame(frame: Any, key: str, recipe: Recipe) -> Any:
    """Build the lazy result of `fit_dask_frame`."""
    if not hasattr(frame, "map_partitions") or not hasattr(frame, "columns"):
        raise InputError(
            f"expected a Dask DataFrame, not a {type(frame).__name__}: see dask.dataframe.from_pandas"
        )
    read = recipe.read
    indexed = key not in frame.columns and frame.index.name == key
    together = indexed and frame.known_divisions
    frame = frame.reset_index() if indexed else frame
    given = {role: getattr(read, role) for role in COLUMN_OPTIONS}
    roles = {role: name for role, name in given.items() if name is not None and not is_none(name)}
    masked = COLUMN_AND_BITS.fullmatch(str(read.quality)) if read.quality not in frame.columns else None
    if masked:
        roles["quality"] = masked[1]
    if len({key, *roles.values()}) <= len(roles):
        raise InputError("the columns of id, time, value, error, band, quality and group must differ")
    if read.band is not None and "band_column" not in roles:
        raise InputError("band needs a band_column")
    listed = read.covariate_keys
    covariates = [name for each in listed for name in ([each] if each in frame.columns else each.split(","))]
    widths, exposure = _columns_of_widths(frame, read), read.exposure
    names = list(dict.fromkeys([key, *roles.values(), *covariates, *widths]))
    if (source := read.exposure_source).column is not None:
        exposure = f"column {names.index(source.column) + 1}" + (f":{source.unit}" if source.unit else "")
    frame = frame[list(dict.fromkeys(_column(frame, name) for name in names))]
    # By position, since a name like "2" would be taken for a number.
    numbers: dict[str, Any] = {role: names.index(name) + 1 for role, name in roles.items()}
    if masked:
        numbers["quality"] = f"{numbers['quality']}:{masked[2]}"
    read = replace(
        read, **numbers, covariates=[names.index(name) + 1 for name in covariates], exposure=exposure
    )
    work = _Partition(tuple(map(str, names)), _id_type(frame.dtypes[key], key), replace(recipe, read=read))
    gathered = frame if together else frame.shuffle(on=key, ignore_index=True)
    meta = dask_meta(work.id_type, recipe.version)
    # Enforcing it would put the meta, with its other type of lists, in the place of an empty partition.
    return gathered.map_partitions(work, meta=meta, enforce_metadata=False, clear_divisions=True)


def _columns_of_widths(frame: Any, read: ReadOptions) -> list[str]:
    if read.exposure != "bins":
        return list(filter(None, [read.exposure_source.column]))
    ends = [name for pair in pairwise(map(str, frame.columns)) if is_bin(*pair) for name in pair]
    if len(ends) != 2:
        raise InputError(
            "exposure=True needs columns like time_min and time_max: give a width, or a column of widths"
        )
    return ends


def _column(frame: Any, name: str) -> str:
    """The column with this name, or the nested one that holds a name like "lc.mjd"."""
    for column in (name, str(name).partition(".")[0]):
        if column in frame.columns:
            return column
    raise InputError(f"{name!r} is none of the columns: {', '.join(map(repr, frame.columns))}")


def _id_type(dtype: Any, key: str) -> pa.DataType:
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    stored = pa.array(pd.Series([], dtype=dtype)).type
    return id_type_for(pa.string() if stored == pa.null() else stored, repr(key))


@dataclass(frozen=True)
class _Partition:
    """The work on one partition. The recipe counts ``names`` from 1: the id, the time, and the rest."""

    names: tuple[str, ...]
    id_type: pa.DataType
    recipe: Recipe

    def __call__(self, rows: pd.DataFrame) -> pd.DataFrame:
        if not len(rows):
            return self._results([])
        recipe, table = self.recipe, pa.Table.from_pandas(rows, preserve_index=False, nthreads=1)
        table = table.set_column(0, table.column_names[0], table[0].cast(self.id_type))
        columns = {name: table[name].combine_chunks() for name in table.column_names}
        leaves = tuple(leaf_of(table.schema, name) for name in self.names)
        numbers = range(1, len(leaves) + 1)
        if leaves[1].is_listed:
            chunk = Nest(leaves, 2, recipe.read).unnest(columns, numbers)
        else:
            chunk = Chunk(enumerate((columns[leaf.column] for leaf in leaves), 1))
        long = pa.table([chunk[number] for number in numbers], [leaf.heading for leaf in leaves])
        layout = Layout(as_sample(long), long.schema.types, 1, recipe.read)
        items = Grouped(layout.convert(chunk), recipe.read.band, recipe.joint is not None).items(slice(None))
        return self._results(recipe.task(items, layout.reader)())

    def _results(self, rows: list[Row]) -> pd.DataFrame:
        return as_frame(as_table(rows, self.id_type, self.recipe.version))
