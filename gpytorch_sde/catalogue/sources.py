"""The two kinds of input: a long table in one file or many, and a folder with a file for each id."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from itertools import islice
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from gpytorch_sde.catalogue.chunks import ParquetTable, TextTable, open_table
from gpytorch_sde.catalogue.grouping import Grouped
from gpytorch_sde.catalogue.job import Job
from gpytorch_sde.catalogue.layout import Layout
from gpytorch_sde.catalogue.places import Listed, Place
from gpytorch_sde.catalogue.readers import FileReader
from gpytorch_sde.catalogue.tasks import Reader
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.limits import MAX_FILE_BYTES
from gpytorch_sde.io.table import Column, quoted

_TYPICAL_LENGTH = 200
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Part:
    """Some items of a bucket.

    Attributes:
        weight: Their share of the whole, in rows or files.
        ids: The id of each.
        load: Returns the items.
        may_split: Whether an item may give several rows, as a file does with several bands.
    """

    weight: int
    ids: list[Any]
    load: Callable[[], Sequence[tuple[Any, Any]]]
    may_split: bool

    def is_answered_by(self, results: pa.Table) -> bool:
        """Return whether these results have a row for each item, and for no other."""
        found = results["id"].to_pylist()
        return set(found) == set(self.ids) if self.may_split else found == self.ids


def open_source(job: Job) -> LongTable | Folder:
    """Look at the input. A folder with a column of ids is one long table in many files."""
    kind = job.source.kind()
    if kind != "directory":
        if kind != "file":
            raise InputError(f"{job.source} is neither a file nor a folder")
        if job.pattern is not None:
            raise InputError(f"--pattern chooses files in a folder, but {job.source} is a file")
        return LongTable(job, {"": job.source})
    if job.id is None:
        return Folder(job)
    # Writers of partitioned tables keep their own records in names like _SUCCESS.
    names = sorted(file.name for file in _matching(job, (".", "_")))
    if not names:
        raise _no_files(job)
    return LongTable(job, {name: job.source / name for name in names})


class LongTable:
    """A table with a row for each observation, in any order, or a nested one that stands for such a table.

    Attributes:
        fingerprint: A hash of the content.
        buckets: Into how many buckets to deal it.
        series: A guess at the number of series.
        weight: A guess at the number of rows.
        id_type: The type of its ids.
        notes: Which columns were taken.
    """

    def __init__(self, job: Job, files: dict[str, Place]) -> None:
        self._job, self._files = job, files
        self._stamps = {name: place.stamp() for name, place in files.items()}
        digest, rows, layout = hashlib.sha256(), 0, None
        for name, place in files.items():
            with _about(place):
                table = self._open(name)
                if len(table.sample.columns[0].cells):
                    layout = layout or self._layout_of(table)
                    layout.check(table.sample, table.types)
                with place.open() as file:
                    content = hashlib.file_digest(file, "sha256").digest()
                digest.update(repr(_partitions(name)).encode() + content)
                rows += table.rows
        if layout is None:
            raise InputError(f"{next(iter(files.values()))}: the table has no rows")
        self._layout, self.id_type, self.notes = layout, layout.id_type, layout.describe()
        self.fingerprint = digest.hexdigest()
        self.buckets, self.series = 1 + rows // job.sizes.bucket_rows, rows // _TYPICAL_LENGTH
        self.weight = rows

    def reader(self) -> Reader:
        """Return the reader for a task."""
        return self._layout.reader

    def rows(self) -> Iterator[pa.Table]:
        """Yield all rows, converted."""
        recipe, found = self._job.recipe, set[str]()
        option, wanted = ("--joint", recipe.joint.bands) if recipe.joint else ("--band", (recipe.read.band,))
        absent = [str(band) for band in wanted if band is not None]
        for name, place in self._files.items():
            with _about(place):
                for rows in self._rows_of(name):
                    if absent:
                        found.update(rows["band"].unique().drop_null().to_pylist()[:1000])
                        absent = [band for band in absent if band not in found]
                    yield rows
                if place.stamp() != self._stamps[name]:
                    raise InputError("the file changed while it was read")
        if absent:
            shown = ", ".join(map(quoted, sorted(found)[:20]))
            raise InputError(f"{option} {quoted(absent[0])} is none of {shown}")

    def parts(self, bucket: pa.Table, most: int) -> Iterator[Part]:
        """Cut a bucket into parts of at most so many series."""
        recipe = self._job.recipe
        series = Grouped(bucket, recipe.read.band, recipe.joint is not None)
        for run in _runs(series.sizes, most, self._job.sizes.part_rows):
            yield Part(int(series.sizes[run].sum()), series.ids(run), partial(series.items, run), False)

    def _layout_of(self, table: ParquetTable | TextTable) -> Layout:
        layout = Layout(table.sample, table.types, self._job.id, table.options, table.observed)
        if self._job.recipe.joint is not None and layout.choice.band is None:
            raise InputError("--joint needs a column of bands: name it with --band-column")
        return layout

    def _rows_of(self, name: str) -> Iterator[pa.Table]:
        layout, table, labels = self._layout, self._open(name), _partitions(name)
        own = len(table.types) - len(labels)
        numbers = [number for number in layout.numbers if number <= own]
        for chunk in table.chunks(numbers, layout.key.number) if table.rows else ():
            length = len(next(iter(chunk.values())))
            for number, (_, label) in enumerate(labels, own + 1):
                chunk[number] = pa.repeat(label, length)
            yield layout.convert(chunk)

    def _open(self, name: str) -> ParquetTable | TextTable:
        """Open a file. Folders like band=g on its path count as further columns."""
        job = self._job
        table = open_table(self._files[name], job.id, job.recipe.read, job.sizes)
        columns = list(table.sample.columns)
        for heading, label in _partitions(name):
            columns.append(Column(len(columns) + 1, heading, [label] * len(columns[0].cells)))
            table.types.append(pa.string())
        table.sample = replace(table.sample, columns=columns)
        return table


class Folder:
    """A folder with a file for each id, which is the file's path within it. The attributes are `LongTable`'s.

    The fingerprint covers names, sizes and times of change, so that resuming need not read the files.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self.series = total = 0
        for entry in self._listing():
            self.series, total = self.series + 1, total + _hash(entry)
        if not self.series:
            raise _no_files(job)
        self.fingerprint, self.buckets = f"{total:x}", 1 + self.series // job.sizes.bucket_files
        self.id_type, self.notes, self.weight = pa.string(), list[str](), self.series

    def reader(self) -> Reader:
        """Return the reader for a task."""
        return FileReader(self._job.recipe.read)

    def rows(self) -> Iterator[pa.Table]:
        """Yield a row for each file."""
        listing, total = self._listing(), 0
        while entries := list(islice(listing, 2**14)):
            total += sum(map(_hash, entries))
            paths, sizes, times = zip(*entries, strict=True)
            ids = [path.decode(errors="backslashreplace") for path in paths]
            yield pa.table({"id": ids, "path": paths, "size": sizes, "changed": times})
        if f"{total:x}" != self.fingerprint:
            raise InputError(f"{self._job.source} changed while it was read")

    def parts(self, bucket: pa.Table, most: int) -> Iterator[Part]:
        """Cut a bucket into parts of at most so many files."""
        bucket = bucket.sort_by("path")
        for run in _runs(bucket["size"].to_numpy(), most, self._job.sizes.part_bytes):
            files = bucket[run]
            yield Part(len(files), files["id"].to_pylist(), partial(self._load, files), True)

    def _listing(self) -> Iterator[tuple[bytes, int, int]]:
        for name, size, changed in _matching(self._job, (".",)):
            yield os.fsencode(name), size, changed

    def _load(self, table: pa.Table) -> list[tuple[str, bytes | str]]:
        """Return each id, with the content or the reason why there is none."""
        rows = table.to_pylist()
        files = [Listed(os.fsdecode(row["path"]), row["size"], row["changed"]) for row in rows]
        small = [file for file in files if file.size <= MAX_FILE_BYTES]
        contents = dict(zip(small, self._job.source.fetch(small), strict=True))
        too_large = f"more than the limit of {MAX_FILE_BYTES:,} bytes in a file"
        return [(row["id"], contents.get(file, too_large)) for row, file in zip(rows, files, strict=True)]


def _matching(job: Job, hidden: tuple[str, ...]) -> Iterator[Listed]:
    pattern = job.pattern
    for file in job.source.files(hidden, job.out):
        if pattern is None or fnmatchcase(file.name if "/" in pattern else file.name.split("/")[-1], pattern):
            yield file


def _no_files(job: Job) -> InputError:
    like = "" if job.pattern is None else f" like {job.pattern!r}"
    return InputError(f"{job.source} holds no files{like}")


def _hash(entry: tuple[bytes, int, int]) -> int:
    """A number whose sum over files does not depend on the order in which they are listed."""
    return int.from_bytes(hashlib.blake2b(repr(entry).encode(), digest_size=16).digest())


def _partitions(name: str) -> list[tuple[str, str]]:
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder)
    return [(unquote(heading), unquote(label).replace(_NO_PARTITION, "")) for heading, label in pairs]


def _runs(sizes: np.ndarray, most: int, budget: int) -> Iterator[slice]:
    """Cut into runs of at most so many entries and such a total size. A larger entry stands alone."""
    ends, start = np.cumsum(sizes), 0
    while start < len(sizes):
        within = int(np.searchsorted(ends, ends[start] - sizes[start] + budget, side="right"))
        stop = max(start + 1, min(start + most, within))
        yield slice(start, stop)
        start = stop


@contextmanager
def _about(place: Place) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{place}: {str(error)[:200]}") from error
