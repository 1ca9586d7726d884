"""The two kinds of input: a long table in one file or many, and a folder with a file for each id."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from gpytorch_sde.catalogue.buckets import ranks
from gpytorch_sde.catalogue.chunks import PROBLEM, ParquetTable, TextTable, open_table
from gpytorch_sde.catalogue.layout import Layout
from gpytorch_sde.catalogue.readers import FileReader, Rows
from gpytorch_sde.catalogue.tasks import Reader
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.limits import MAX_FILE_BYTES
from gpytorch_sde.io.options import ColumnKey, ReadOptions
from gpytorch_sde.io.table import Column, quoted

# These set the memory that a run needs.
_BUCKET_ROWS = 2**20
_BUCKET_FILES = 2**16
_PART_ROWS = 2**18
_PART_BYTES = 2**23
_TYPICAL_LENGTH = 200
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Part:
    """Some series of a bucket: their share of the whole in rows or files, and a way to load them."""

    weight: int
    load: Callable[[], Sequence[tuple[Any, Any]]]


def open_source(
    path: Path, key: ColumnKey | None, pattern: str | None, options: ReadOptions, out: Path
) -> LongTable | Folder:
    """Look at the input. A folder with a column of ids is one long table in many files."""
    if not path.is_dir():
        if not path.is_file():
            raise InputError(f"{path} is neither a file nor a folder")
        if pattern is not None:
            raise InputError(f"--pattern chooses files in a folder, but {path} is a file")
        return LongTable(path.parent, [path.name], key, options)
    if key is None:
        return Folder(path, pattern, options, out)
    # Writers of partitioned tables keep their own records in names like _SUCCESS.
    names = sorted(name for name, _ in _walk(path, pattern, out, (".", "_")))
    if not names:
        raise _no_files(path, pattern)
    return LongTable(path, names, key, options)


class LongTable:
    """A table with a row for each observation, in any order.

    Attributes:
        fingerprint: A hash of the content.
        buckets: Into how many buckets to deal it.
        series: A guess at the number of series.
        id_type: The type of its ids.
        notes: Which columns were taken.
    """

    def __init__(self, root: Path, names: Sequence[str], key: ColumnKey | None, options: ReadOptions) -> None:
        self._root, self._options = root, options
        self._stamps = {name: _stamp(root / name) for name in names}
        digest, rows, layout = hashlib.sha256(), 0, None
        for name in names:
            with _about(root / name):
                table = self._open(name)
                if layout is None and len(table.sample.columns[0].cells):
                    layout = Layout(table.sample, table.types, key, options)
                    self._columns = _outline(table)
                with open(root / name, "rb") as file:
                    digest.update(
                        repr(_partitions(name)).encode() + hashlib.file_digest(file, "sha256").digest()
                    )
                rows += table.rows
        if layout is None:
            raise InputError(f"{root / names[0]}: the table has no rows")
        self._layout, self.id_type, self.notes = layout, layout.id_type, layout.describe()
        self.fingerprint = digest.hexdigest()
        self.buckets, self.series = 1 + rows // _BUCKET_ROWS, rows // _TYPICAL_LENGTH
        self.weight = rows

    def reader(self) -> Reader:
        """Return the reader for a task."""
        return self._layout.reader

    def rows(self) -> Iterator[pa.Table]:
        """Yield all rows, converted."""
        layout, wanted, bands = self._layout, self._options.band, set()
        for name, stamp in self._stamps.items():
            with _about(self._root / name):
                table, labels = self._open(name), _partitions(name)
                if table.rows and _outline(table) != self._columns:
                    raise InputError("its columns differ from those of the files before it")
                own = len(table.types) - len(labels)
                for chunk in table.chunks([n for n in layout.numbers if n <= own]) if table.rows else ():
                    length = len(next(iter(chunk.values())))
                    for number, (_, label) in enumerate(labels, own + 1):
                        chunk[number] = pa.repeat(label, length)
                    rows = layout.convert(chunk)
                    if wanted is not None and str(wanted) not in bands:
                        bands.update(rows["band"].unique().drop_null().to_pylist()[:1000])
                    yield rows
                if _stamp(self._root / name) != stamp:
                    raise InputError("the file changed while it was read")
        if wanted is not None and str(wanted) not in bands:
            found = ", ".join(map(quoted, sorted(bands)[:20]))
            raise InputError(f"--band {quoted(str(wanted))} is none of {found}")

    def parts(self, bucket: pa.Table, most: int) -> Iterator[Part]:
        """Cut a bucket into parts of at most so many series."""
        series = Grouped(bucket, self._options.band)
        for rows in _runs(series.sizes, most, _PART_ROWS):
            yield Part(int(series.sizes[rows].sum()), lambda rows=rows: series.items(rows))  # type: ignore[misc]

    def _open(self, name: str) -> ParquetTable | TextTable:
        """Open a file. Folders like band=g on its path count as further columns."""
        table = open_table(self._root / name, self._options)
        columns = list(table.sample.columns)
        for heading, label in _partitions(name):
            columns.append(Column(len(columns) + 1, heading, [label] * len(columns[0].cells)))
            table.types.append(pa.string())
        table.sample = replace(table.sample, columns=columns)
        return table


class Grouped:
    """Converted rows, sorted into series by id and band. Within a series they keep their order.

    Attributes:
        sizes: The number of rows behind each series, those of other bands than the wanted one included.
    """

    def __init__(self, table: pa.Table, wanted: str | int | None) -> None:
        codes, self._ids = ranks(table["id"])
        self._bands: list[Any] = [None]
        other = np.zeros(len(table), bool)
        if "band" in table.column_names:
            band_codes, self._bands = ranks(table["band"])
            if wanted is None:
                codes = codes * len(self._bands) + band_codes
            else:
                other = np.array([band != str(wanted) for band in self._bands])[band_codes]
                self._bands = [str(wanted)]
        # NumPy sorts short integers in linear time.
        order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        self._codes, self.sizes = codes[order[starts]], np.diff(starts, append=len(order))
        order = order[~other[order]]
        self._bounds = np.append(np.searchsorted(codes[order], self._codes), len(order))
        self._arrays = [
            table[name].to_numpy()[order] if name in table.column_names else None
            for name in ("t", "y", "yerr")
        ]
        spoilt = np.flatnonzero(table[PROBLEM].is_valid().to_numpy() & ~other)
        spoilt_codes, first = np.unique(codes[spoilt], return_index=True)
        messages = table[PROBLEM].take(spoilt[first]).to_pylist()
        self._problems = dict(zip(spoilt_codes.tolist(), messages, strict=True))

    def items(self, series: slice) -> list[tuple[Any, Rows]]:
        """Return the id and the rows of each series in a range."""
        items = []
        bounds = self._bounds[:-1][series].tolist(), self._bounds[1:][series].tolist()
        for code, start, stop in zip(self._codes[series].tolist(), *bounds, strict=True):
            key, band = self._ids[code // len(self._bands)], self._bands[code % len(self._bands)]
            problem = self._problems.get(code)
            if key is None:
                problem = f"{stop - start:,} of the rows have no id"
            elif start == stop:
                problem = f"there are no rows of band {quoted(band)}"
            t, y, yerr = (None if array is None else array[start:stop] for array in self._arrays)
            items.append((key, Rows(band, t, y, yerr, problem)))  # type: ignore[arg-type]
        return items


class Folder:
    """A folder with a file for each id, which is the file's path within it. The attributes are `LongTable`'s.

    The fingerprint covers names, sizes and times of change, so that resuming need not read the files.
    """

    def __init__(self, root: Path, pattern: str | None, options: ReadOptions, out: Path) -> None:
        self._root, self._pattern, self._options, self._out = root, pattern, options, out
        self.series = total = 0
        for entry in self._listing():
            self.series, total = self.series + 1, total + _hash(entry)
        if not self.series:
            raise _no_files(root, pattern)
        self.fingerprint, self.buckets = f"{total:x}", 1 + self.series // _BUCKET_FILES
        self.id_type, self.notes, self.weight = pa.string(), list[str](), self.series

    def reader(self) -> Reader:
        """Return the reader for a task."""
        return FileReader(self._options)

    def rows(self) -> Iterator[pa.Table]:
        """Yield a row for each file."""
        listing, total = self._listing(), 0
        while entries := list(islice(listing, 2**14)):
            total += sum(map(_hash, entries))
            paths, sizes, times = zip(*entries, strict=True)
            ids = [path.decode(errors="backslashreplace") for path in paths]
            yield pa.table({"id": ids, "path": paths, "size": sizes, "changed": times})
        if f"{total:x}" != self.fingerprint:
            raise InputError(f"{self._root} changed while it was read")

    def parts(self, bucket: pa.Table, most: int) -> Iterator[Part]:
        """Cut a bucket into parts of at most so many files."""
        bucket = bucket.sort_by("path")
        for rows in _runs(bucket["size"].to_numpy(), most, _PART_BYTES):
            files = bucket[rows]
            yield Part(len(files), lambda files=files: list(map(self._load, files.to_pylist())))  # type: ignore[misc]

    def _listing(self) -> Iterator[tuple[bytes, int, int]]:
        for name, path in _walk(self._root, self._pattern, self._out, (".",)):
            yield os.fsencode(name), *_stamp(path)

    def _load(self, file: dict[str, Any]) -> tuple[str, bytes | str]:
        """Return the id, and the content or the reason why there is none."""
        path = os.path.join(self._root, os.fsdecode(file["path"]))
        content: bytes | str = f"more than the limit of {MAX_FILE_BYTES:,} bytes in a file"
        if file["size"] <= MAX_FILE_BYTES:
            try:
                with open(path, "rb") as stream:
                    content = stream.read()
            except OSError as error:
                content = f"cannot be read: {error.strerror}"
        if _stamp(path) != (file["size"], file["changed"]):
            raise InputError(f"{path} changed during the run")
        return file["id"], content


def _walk(root: Path, pattern: str | None, out: Path, hidden: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Yield the name within the root and the path of each file, without holding a list of them."""
    results, waiting = out.resolve(), [("", root)]
    while waiting:
        prefix, folder = waiting.pop()
        with os.scandir(folder) as entries:
            for entry in entries:
                name = prefix + entry.name
                if entry.name.startswith(hidden):
                    continue
                if entry.is_dir():
                    target = Path(entry.path).resolve()
                    # A link to a folder above itself would lead round for ever.
                    above = {(root / prefix).resolve(), *((root / p).resolve() for p in Path(prefix).parents)}
                    if target != results and target not in above:
                        waiting.append((name + "/", Path(entry.path)))
                elif (entry.is_file() or not os.path.exists(entry.path)) and (
                    pattern is None or fnmatchcase(name if "/" in pattern else entry.name, pattern)
                ):
                    yield name, entry.path


def _no_files(root: Path, pattern: str | None) -> InputError:
    return InputError(f"{root} holds no files" + ("" if pattern is None else f" like {pattern!r}"))


def _stamp(path: str | Path) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except OSError:
        return 0, 0
    return status.st_size, status.st_mtime_ns


def _hash(entry: tuple[bytes, int, int]) -> int:
    """A number whose sum over files does not depend on the order in which they are listed."""
    return int.from_bytes(hashlib.blake2b(repr(entry).encode(), digest_size=16).digest())


def _partitions(name: str) -> list[tuple[str, str]]:
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder)
    return [(unquote(heading), unquote(label).replace(_NO_PARTITION, "")) for heading, label in pairs]


def _outline(table: ParquetTable | TextTable) -> list[tuple[str, str]]:
    """What the files of one table must share: the heading and the type of each column."""
    types = (kind.value_type if pa.types.is_dictionary(kind) else kind for kind in table.types)
    names = (str(kind).removeprefix("large_") for kind in types)
    return [(column.heading, name) for column, name in zip(table.sample.columns, names, strict=True)]


def _runs(sizes: np.ndarray, most: int, budget: int) -> Iterator[slice]:
    """Cut into runs of at most so many entries and such a total size. A larger entry stands alone."""
    ends, start = np.cumsum(sizes), 0
    while start < len(sizes):
        within = int(np.searchsorted(ends, ends[start] - sizes[start] + budget, side="right"))
        stop = max(start + 1, min(start + most, within))
        yield slice(start, stop)
        start = stop


@contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{path}: {str(error)[:200]}") from error
