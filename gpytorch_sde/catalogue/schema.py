"""The columns of the results. Any change to them needs a new version."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import pandas as pd
import pyarrow as pa

from gpytorch_sde.catalogue.tasks import Row

PLAIN, WITH_TABLES = 3, 4
"""The second adds the tables of a fit with covariates, groups, known periods or several bands."""
FORMER = {PLAIN: 1, WITH_TABLES: 2}
"""The version of each that lacks the verdict. A run that was begun in one is finished in it."""
VERSIONS = (*FORMER, *FORMER.values())

VERSION_KEY = b"gpytorch_sde.catalogue"

_COLUMNS = {
    "band": pa.string(),
    **dict.fromkeys(["n", "n_dropped", "p", "q"], pa.int64()),
    **dict.fromkeys(["log_likelihood", "aicc", "bic", "mean", "slope", "variance"], pa.float64()),
    **dict.fromkeys(["noise_variance", "timescale", "period", "quality", "peak_probability"], pa.float64()),
    "parameters": pa.list_(pa.float64()),
    **dict.fromkeys(["time_unit", "value_unit", "notes", "warnings", "reason"], pa.string()),
}


def _table(labels: Sequence[str], counts: Sequence[str], numbers: Sequence[str]) -> pa.DataType:
    kinds = (labels, pa.string()), (counts, pa.int64()), (numbers, pa.float64())
    return pa.list_(pa.struct({name: kind for names, kind in kinds for name in names}))


def _with_interval(name: str) -> list[str]:
    return [name, f"{name}_lower", f"{name}_upper"]


_TABLES = {
    "coefficients": _table(["name"], [], ["estimate", "lower", "upper"]),
    "groups": _table(["band", "group"], ["n"], ["mean", *_with_interval("noise_variance")]),
    "bands": _table(
        ["band"],
        ["n"],
        ["mean", "slope", *_with_interval("amplitude"), *_with_interval("lag"), "noise_variance"],
    ),
    "lags": _table(["band"], [], [*_with_interval("lag"), "probability"]),
}
_VERDICT = {
    "passed": pa.bool_(),
    "verdict": pa.string(),
    "n_outliers": pa.int64(),
    "error_scale": pa.float64(),
    "timescale_bounded": pa.bool_(),
}
_BY_VERSION = {
    FORMER[PLAIN]: _COLUMNS,
    FORMER[WITH_TABLES]: _COLUMNS | _TABLES,
    PLAIN: _COLUMNS | _VERDICT,
    WITH_TABLES: _COLUMNS | _VERDICT | _TABLES,
}
# By default pandas turns integers with a gap into floats, which would round long ids.
_PANDAS_TYPES = {
    pa.int64(): pd.Int64Dtype(),
    pa.uint64(): pd.UInt64Dtype(),
    pa.string(): pd.StringDtype(),
    pa.bool_(): pd.BooleanDtype(),
}


def column_names(version: int) -> list[str]:
    """Return the columns of a version."""
    return ["id", *_BY_VERSION[version]]


@cache
def result_schema(id_type: pa.DataType, version: int) -> pa.Schema:
    """Return the schema for ids of this type, with its version and the types for pandas."""
    plain = pa.schema({"id": id_type, **_BY_VERSION[version]})
    hints = pa.Table.from_pandas(as_frame(plain.empty_table()), plain, preserve_index=False).schema.metadata
    return plain.with_metadata({**hints, VERSION_KEY: str(version)})


def as_table(rows: Sequence[Row], id_type: pa.DataType, version: int) -> pa.Table:
    """Put rows into a table. Absent keys become nulls."""
    return pa.Table.from_pylist(rows, result_schema(id_type, version))


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Convert results to pandas, with the types that `pandas.read_parquet` gives."""
    return table.to_pandas(types_mapper=_PANDAS_TYPES.get)


def dask_meta(id_type: pa.DataType, version: int) -> pd.DataFrame:
    """Return the empty frame that describes results to Dask, which can write lists only of a stated type.

    The partitions hold their lists as arrays, since `pandas.read_parquet` cannot open what pandas writes
    from a column of Arrow's lists.
    """
    empty = result_schema(id_type, version).empty_table()
    return empty.to_pandas(types_mapper=lambda kind: _PANDAS_TYPES.get(kind) or _as_list(kind))


def _as_list(kind: pa.DataType) -> pd.ArrowDtype | None:
    return pd.ArrowDtype(kind) if pa.types.is_list(kind) else None
