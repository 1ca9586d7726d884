"""The folder of results: the record of what it holds, and its parts."""

from __future__ import annotations

import json
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from gpytorch_sde import __version__
from gpytorch_sde.catalogue.places import Place
from gpytorch_sde.catalogue.schema import FORMER, VERSIONS, column_names
from gpytorch_sde.errors import FitWarning, InputError
from gpytorch_sde.options import Prior

_RECORD = "_catalogue.json"
_PART = re.compile(r"part-\d+-\d+\.parquet")
_UNFINISHED = re.compile(r"\.[0-9a-f]{16}\.part")
_FORMAT = "gpytorch-sde catalogue"
_NAME_KEY = b"gpytorch_sde.part"
# The defaults of `Prior` in 0.1.0 that have changed. A record does not say which fields were given.
_FIRST_PRIOR = {"poles": 0.6, "pairs": 1.0, "zeros": 0.4}
_CURE = "Choose another folder, or pass --force (in Python, force=True) to discard these results."


@dataclass
class Tally:
    """Counts of series.

    Attributes:
        series: How many have a row.
        failed: How many of those have a reason in place of a fit.
        parts: In how many files.
        resumed: How many had their row from an earlier run.
        first_reason: An id that failed, and why.
    """

    series: int = 0
    failed: int = 0
    parts: int = 0
    resumed: int = 0
    first_reason: str | None = None

    @property
    def totals(self) -> dict[str, int]:
        """The counts that the record of a complete run holds."""
        return {"series": self.series, "failed": self.failed, "parts": self.parts}

    def add(self, results: pa.Table) -> None:
        """Count a part."""
        failures = results.select(["id", "reason"]).filter(results["reason"].is_valid())
        self.series += len(results)
        self.failed += len(failures)
        self.parts += 1
        if len(failures) and self.first_reason is None:
            self.first_reason = f"{failures['id'][0]}: {failures['reason'][0]}"


class Store:
    """A folder of results, held by one driver.

    A part is done when its file is there and sound, and a file appears whole or not at all. So there is no
    journal that could disagree with the files after a kill.

    Attributes:
        folder: The folder.
        scratch: Where the buckets are kept until the run is complete.
        record: The content of ``_catalogue.json``; empty before a run has begun.
    """

    def __init__(self, folder: Place, scratch: Path) -> None:
        self.folder, self.scratch = folder, scratch
        self.record: dict[str, Any] = {}

    def load(self, identity: dict[str, Any]) -> None:
        """Read the record of an earlier run, if there is one, and refuse it unless it has this identity."""
        if _RECORD not in self.folder.names():
            if self.parts():
                raise InputError(f"{self.folder} holds results, but no {_RECORD}. {_CURE}")
            return
        try:
            record = json.loads((self.folder / _RECORD).read())
            if record["format"] != _FORMAT:
                raise ValueError(record["format"])
            version, writer = record["version"], record["written_by"]
            if version in VERSIONS:
                earlier, earlier_input = {**record["fit"], **record["read"]}, record["input"]
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{self.folder / _RECORD} is damaged. {_CURE}") from None
        if version in VERSIONS and (changes := _changes(earlier, identity["fit"] | identity["read"], writer)):
            raise InputError(f"{self.folder} holds results from other options: {'; '.join(changes)}. {_CURE}")
        if version not in (identity["version"], FORMER[identity["version"]]):
            raise InputError(
                f"{self.folder} holds results in schema version {version}, not {identity['version']}. {_CURE}"
            )
        if earlier_input != identity["input"]:
            raise InputError(
                f"{self.folder} holds results from other input, or the input has changed. {_CURE}"
            )
        self.record = record

    def warn_of_another_writer(self) -> None:
        """Say so if the parts that are about to be added join those of another release."""
        if (writer := self.record.get("written_by", __version__)) != __version__:
            warnings.warn(
                f"{self.folder} was begun by gpytorch-sde {writer}, whose fits may differ from those that "
                f"{__version__} now adds. To fit all series alike, pass --force (in Python, force=True).",
                FitWarning,
                stacklevel=2,
            )

    def save(self, **entries: Any) -> None:
        """Add to the record."""
        self.record = {"format": _FORMAT, "written_by": __version__} | self.record | entries
        (self.folder / _RECORD).write(json.dumps(self.record, indent=2).encode() + b"\n")

    def clear(self) -> None:
        """Discard all results. The record goes last, so that a kill leaves no parts without it."""
        for name in self.parts():
            (self.folder / name).remove()
        self.clear_scratch()
        if _RECORD in self.folder.names():
            (self.folder / _RECORD).remove()

    def clear_scratch(self) -> None:
        """Discard the buckets."""
        if self.scratch.exists():
            shutil.rmtree(self.scratch)

    def parts(self) -> list[str]:
        """Return the names of the files of results."""
        return sorted(filter(_PART.fullmatch, self.folder.names()))

    def tally(self) -> Tally | None:
        """Read every part, and count the series. Return None if a part is damaged."""
        tally = Tally()
        for name in self.parts():
            if (results := self.read_part(name)) is None:
                return None
            tally.add(results)
        return tally

    def write_part(self, name: str, table: pa.Table) -> None:
        """Write a part all at once, with its own name and a checksum of each page."""
        buffer = pa.BufferOutputStream()
        table = table.replace_schema_metadata({**table.schema.metadata, _NAME_KEY: name})
        pyarrow.parquet.write_table(
            table, buffer, compression="zstd", use_dictionary=False, write_page_checksum=True
        )
        (self.folder / name).write(buffer.getvalue().to_pybytes())

    def read_part(self, name: str) -> pa.Table | None:
        """Return the rows of a part, or None if it is damaged or is a copy of another."""
        content = pa.BufferReader((self.folder / name).read())
        try:
            table = pyarrow.parquet.ParquetFile(content, page_checksum_verification=True).read(
                use_threads=False
            )
            has_columns = table.column_names == column_names(self.record["version"])
        except (pa.ArrowException, OSError, ValueError):
            return None
        # The parts of the first releases do not hold their names.
        is_in_place = (table.schema.metadata or {}).get(_NAME_KEY, name.encode()) == name.encode()
        return table if has_columns and is_in_place else None


def part_name(bucket: int, index: int) -> str:
    """Return the name of the file of a part."""
    return f"part-{bucket:06d}-{index:06d}.parquet"


@contextmanager
def open_store(folder: Place) -> Iterator[Store]:
    """Hold a folder for one run."""
    kind = folder.kind()
    if kind == "file":
        raise InputError(f"{folder} is a file, but the results need a folder")
    # Readers of Parquet folders pass over names that begin with an underscore or a dot.
    for name in folder.names() if kind else ():
        if not (name.startswith(("_", ".")) or _PART.fullmatch(name)):
            raise InputError(f"{folder} holds {name}, but the results need a folder of their own")
    with folder.held() as scratch:
        for name in filter(_UNFINISHED.fullmatch, folder.names()):
            (folder / name).remove()
        yield Store(folder, scratch)


def _changes(earlier: dict[str, Any], now: dict[str, Any], writer: str) -> list[str]:
    """Describe each option that differs. One that a record lacks was not set."""
    if writer == "0.1.0" and earlier.get("prior") and now["prior"]:
        now = now | {"prior": _as_first_release(now["prior"], earlier["prior"])}

    def shown(options: dict[str, Any], name: str) -> str:
        return repr(options[name]) if name in options else "not set"

    return [
        f"{name} was {shown(earlier, name)} and is now {shown(now, name)}"
        for name in earlier | now
        if earlier.get(name) != now.get(name)
    ]


def _as_first_release(prior: dict[str, float], stored: dict[str, float]) -> dict[str, float]:
    """Return ``prior`` with the stored value of each field that both runs may have left at its default."""
    return prior | {
        name: default
        for name, default in _FIRST_PRIOR.items()
        if stored.get(name) == default and prior[name] == getattr(Prior, name)
    }
