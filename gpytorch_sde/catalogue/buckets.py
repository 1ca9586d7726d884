"""Dealing rows into files by id, so that all rows of an id can later be held in memory with few others."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def deal(tables: Iterable[pa.Table], folder: Path, count: int, buffer_rows: int) -> int:
    """Append each row to the bucket of its id, keeping the order of rows. Return the number of rows."""
    total = 0
    for table in _buffered(tables, buffer_rows):
        total += len(table)
        buckets = _bucket_of(table["id"].combine_chunks(), count).astype(np.min_scalar_type(count))
        sizes = np.bincount(buckets, minlength=count)
        starts = np.cumsum(sizes) - sizes
        table = table.take(np.argsort(buckets, kind="stable"))
        for bucket in np.flatnonzero(sizes).tolist():
            with open(_path(folder, bucket), "ab") as file, pa.ipc.new_stream(file, table.schema) as writer:
                writer.write_table(table.slice(starts[bucket], sizes[bucket]))
    for bucket in range(count):
        # An empty bucket gets a file too, so that a lost one is noticed.
        with open(_path(folder, bucket), "ab") as file:
            os.fsync(file.fileno())
    return total


def sizes_on_disk(folder: Path, count: int) -> list[int | None]:
    """Return the length of each bucket's file, or None where there is none."""
    paths = (_path(folder, bucket) for bucket in range(count))
    return [path.stat().st_size if path.exists() else None for path in paths]


def read_bucket(folder: Path, bucket: int) -> pa.Table | None:
    """Return the rows of a bucket, or None if it has none."""
    stream, tables = pa.BufferReader(_path(folder, bucket).read_bytes()), []
    while stream.tell() < stream.size():
        tables.append(pa.ipc.open_stream(stream).read_all())
    return pa.concat_tables(tables) if tables else None


def ranks(column: pa.ChunkedArray) -> tuple[np.ndarray, list[object]]:
    """Return the distinct entries in order, with None last, and for each row the index of its own."""
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    return np.argsort(order)[encoded.indices.to_numpy()], encoded.dictionary.take(order).to_pylist()


def _path(folder: Path, bucket: int) -> Path:
    return folder / f"bucket-{bucket:06d}.arrows"


def _buffered(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    for table in filter(len, tables):
        held.append(table)
        if sum(map(len, held)) >= rows:
            yield pa.concat_tables(held)
            held = []
    if held:
        yield pa.concat_tables(held)


def _bucket_of(ids: pa.Array, count: int) -> np.ndarray:
    """A hash that is the same in every process and every version of every library."""
    if ids.type == pa.string():
        encoded = ids.fill_null("").dictionary_encode()
        distinct = encoded.dictionary.cast(pa.binary()).to_numpy(zero_copy_only=False)
        keys = np.fromiter(map(zlib.crc32, distinct), np.uint64, len(distinct))[encoded.indices.to_numpy()]
    else:
        keys = ids.fill_null(0).to_numpy().astype(np.uint64)
    # Survey ids often end in many zero bits, so the high bits are folded down before and after mixing.
    keys = (keys ^ (keys >> np.uint64(32))) * _GOLDEN
    return (keys >> np.uint64(32)) % np.uint64(count)
