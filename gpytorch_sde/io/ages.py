"""Reading a series whose table has a column for each of its age models."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from gpytorch_sde.data.ages import median_ages
from gpytorch_sde.data.arrays import Array
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.formats import read_table
from gpytorch_sde.io.numbers import parse_numbers, without_codes
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.reading import LoadedSeries, Reading
from gpytorch_sde.io.source import Source, naming_source, read_bytes, source_name
from gpytorch_sde.io.table import Column, Table, listing, quoted
from gpytorch_sde.io.times import axis_unit, read_times


def read_ages(path: Source, keys: Sequence[str], **options: Any) -> tuple[LoadedSeries, Array]:
    """Return a series at its median ages, and the times [M, N] of its age models, which are numbers.

    Args:
        path: As in `read_series`.
        keys: The columns of ages: names, numbers, patterns like "age_*", or ranges like "4-103" and "4-".
        **options: Those of `read_series`, but for ``time``.
    """
    settings = ReadOptions(**options)
    if settings.time is not None:
        raise InputError("--ages names the columns of times: leave out --time")
    with naming_source(path):
        return _read(read_table(read_bytes(path), settings), keys, settings, source_name(path))


def _read(table: Table, keys: Sequence[str], options: ReadOptions, source: str) -> tuple[LoadedSeries, Array]:
    columns = sorted({column for key in keys for column in _named(table, key)}, key=lambda c: c.number)
    if len(columns) < 2:
        raise InputError(f"--ages names only {columns[0]}: for one age model, use --time")
    for key in filter(None, (options.value, options.error, options.group, *options.covariate_keys)):
        if both := set(table.matches(key)) & set(columns):
            raise InputError(f"--ages includes {both.pop()}, which another option names")
    ages = np.array([without_codes(parse_numbers(table, c, options), c, options) for c in columns])
    plain = replace(options, date_format="none")
    first = read_times(table, columns[:1], plain)
    if len(units := {column.unit for column in columns} - {None}) > 1:
        raise InputError(f"the columns of --ages differ in their units: {', '.join(sorted(map(str, units)))}")

    # The reader sees the numbers of the rows in place of their ages, and so tells which rows it keeps.
    places = np.where(np.isnan(ages).all(axis=0), np.nan, np.arange(ages.shape[1]))
    stand_ins = {column: Column(column.number, "", [""] * len(places)) for column in columns}
    stand_ins[columns[0]] = Column(columns[0].number, "", places)
    rest = replace(table, columns=[stand_ins.get(column, column) for column in table.columns])
    reading = Reading(rest, replace(plain, time=columns[0].number), source)
    if len(bands := reading.bands()) > 1:
        raise InputError(f"{reading.choice.band} splits the rows into {reading.band_counts()}: add --band")
    series = reading.series(bands[0])
    ages = ages[:, series.t.astype(np.int64)]
    return replace(
        series,
        t=median_ages(ages),
        time_unit=axis_unit(first, options),
        time_name=re.sub(r"[\s_.-]*\d+$", "", columns[0].name) or None,
        clock=first.clock,
        columns=series.columns | {"time": f"{len(columns):,} age models, {columns[0]} to {columns[-1]}"},
    ), ages


def _named(table: Table, key: str) -> Sequence[Column]:
    if found := table.matches(key):
        return found
    if ends := re.fullmatch(r"([1-9]\d{0,8})-([1-9]\d{0,8})?", key):
        if max(int(ends[1]), last := int(ends[2] or len(table.columns))) > len(table.columns):
            raise InputError(f"--ages {key} reaches beyond the last column, {len(table.columns)}")
        found = list(table.columns[int(ends[1]) - 1 : last])
    else:
        found = [c for c in table.columns if fnmatchcase(c.heading, key) or fnmatchcase(c.name, key)]
    if not found:
        raise InputError(f"--ages {quoted(key)} fits none of the columns: {listing(table.columns)}")
    return found
