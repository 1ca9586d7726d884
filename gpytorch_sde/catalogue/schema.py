"""The columns of the results. Any change to them needs a new version."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import pandas as pd
import pyarrow as pa

from gpytorch_sde.catalogue.tasks import Row

VERSION = 1
VERSION_KEY = b"gpytorch_sde.catalogue"

_COLUMNS = {
    "band": pa.string(),
    **dict.fromkeys(["n", "n_dropped", "p", "q"], pa.int64()),
    **dict.fromkeys(["log_likelihood", "aicc", "bic", "mean", "slope", "variance"], pa.float64()),
    **dict.fromkeys(["noise_variance", "timescale", "period", "quality", "peak_probability"], pa.float64()),
    "parameters": pa.list_(pa.float64()),
    **dict.fromkeys(["time_unit", "value_unit", "notes", "warnings", "reason"], pa.string()),
}
# By default pandas turns integers with a gap into floats, which would round long ids.
_PANDAS_TYPES = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype(), pa.string(): pd.StringDtype()}


@cache
def result_schema(id_type: pa.DataType) -> pa.Schema:
    """Return the schema for ids of this type, with its version and the types for pandas."""
    plain = pa.schema({"id": id_type, **_COLUMNS})
    hints = pa.Table.from_pandas(as_frame(plain.empty_table()), plain, preserve_index=False).schema.metadata
    return plain.with_metadata({**hints, VERSION_KEY: str(VERSION)})


def as_table(rows: Sequence[Row], id_type: pa.DataType) -> pa.Table:
    """Put rows into a table. Absent keys become nulls."""
    return pa.Table.from_pylist(rows, result_schema(id_type))


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Convert results to pandas, with the types that `pandas.read_parquet` gives."""
    return table.to_pandas(types_mapper=_PANDAS_TYPES.get)
