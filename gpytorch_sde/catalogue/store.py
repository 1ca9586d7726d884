"""The folder of results: its lock, the record of what it holds, and its parts."""

from __future__ import annotations

import json
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet
from filelock import FileLock, Timeout

from gpytorch_sde import __version__
from gpytorch_sde.catalogue.schema import VERSION
from gpytorch_sde.errors import FitWarning, InputError
from gpytorch_sde.options import Prior
from gpytorch_sde.support.atomic import write_atomically

# Readers of Parquet folders pass over names that begin with an underscore or a dot.
_RECORD, _LOCK, _SCRATCH = "_catalogue.json", "_catalogue.lock", "_catalogue.scratch"
_PART = re.compile(r"part-\d+-\d+\.parquet")
_UNFINISHED = re.compile(r"\.[0-9a-f]{16}\.part")
_FORMAT = "gpytorch-sde catalogue"
# The defaults of `Prior` in 0.1.0 that have changed. A record does not say which fields were given.
_FIRST_PRIOR = {"poles": 0.6, "pairs": 1.0, "zeros": 0.4}
_CURE = "Choose another folder, or pass --force (in Python, force=True) to discard these results."


class Store:
    """A folder of results, held by one driver.

    A part is done when its file exists, and a file appears whole or not at all. So there is no journal
    that could disagree with the files after a kill.

    Attributes:
        folder: The folder.
        scratch: Where the buckets are kept until the run is complete.
        record: The content of ``_catalogue.json``; empty before a run has begun.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.scratch = folder, folder / _SCRATCH
        self.record: dict[str, Any] = {}

    def load(self, identity: dict[str, Any]) -> None:
        """Read the record of an earlier run, if there is one, and refuse it unless it has this identity."""
        try:
            record = json.loads((self.folder / _RECORD).read_bytes())
            if record["format"] != _FORMAT:
                raise ValueError(record["format"])
            version, writer, complete = record["version"], record["written_by"], record["complete"]
            if version == VERSION:
                earlier = {**record["fit"], **record["read"]}, record["input"]
        except FileNotFoundError:
            if self.parts():
                raise InputError(f"{self.folder} holds results, but no {_RECORD}. {_CURE}") from None
            return
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{self.folder / _RECORD} is damaged. {_CURE}") from None
        if version != VERSION:
            raise InputError(
                f"{self.folder} holds results in schema version {version}, not {VERSION}. {_CURE}"
            )
        options = json.loads(json.dumps({**identity["fit"], **identity["read"]}))
        if writer == "0.1.0" and earlier[0].get("prior") and options.get("prior"):
            options["prior"] = _as_first_release(options["prior"], earlier[0]["prior"])
        # Options that were added since are not compared; the change of version has its own warning.
        changes = [
            f"{name} was {value!r} and is now {options.get(name)!r}"
            for name, value in earlier[0].items()
            if value != options.get(name)
        ]
        if changes:
            raise InputError(f"{self.folder} holds results from other options: {'; '.join(changes)}. {_CURE}")
        if earlier[1] != identity["input"]:
            raise InputError(
                f"{self.folder} holds results from other input, or the input has changed. {_CURE}"
            )
        self.record = record
        if writer != __version__ and not (complete and self.is_whole()):
            warnings.warn(
                f"{self.folder} was begun by gpytorch-sde {writer}, whose fits may differ from those that "
                f"{__version__} now adds. To fit all series alike, pass --force (in Python, force=True).",
                FitWarning,
                stacklevel=2,
            )

    def save(self, **entries: Any) -> None:
        """Add to the record."""
        self.record = (
            {"format": _FORMAT, "version": VERSION, "written_by": __version__} | self.record | entries
        )
        write_atomically(self.folder / _RECORD, json.dumps(self.record, indent=2) + "\n")

    def clear(self) -> None:
        """Discard all results. The record goes last, so that a kill leaves no parts without it."""
        for path in self.parts():
            path.unlink()
        self.clear_scratch()
        (self.folder / _RECORD).unlink(missing_ok=True)

    def clear_scratch(self) -> None:
        """Discard the buckets."""
        if self.scratch.exists():
            shutil.rmtree(self.scratch)

    def is_whole(self) -> bool:
        """Return whether the run was completed, and none of its parts has been removed since."""
        return bool(self.record.get("complete")) and len(self.parts()) == self.record["parts"]

    def parts(self) -> list[Path]:
        """Return the files of results."""
        return [path for path in self.folder.iterdir() if _PART.fullmatch(path.name)]

    def part(self, bucket: int, index: int) -> Path:
        """Return the path of a part."""
        return self.folder / f"part-{bucket:06d}-{index:06d}.parquet"


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """Hold a folder for one run. The system releases the lock when the process ends, however it ends."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but the results need a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.iterdir():
        if not (path.name.startswith(("_", ".")) or _PART.fullmatch(path.name)):
            raise InputError(f"{folder} holds {path.name}, but the results need a folder of their own")
    try:
        held = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing to {folder}: wait for it, or stop it") from None
    with held:
        for path in folder.iterdir():
            if _UNFINISHED.fullmatch(path.name):
                path.unlink()
        yield Store(folder)


def write_part(path: Path, table: pa.Table) -> None:
    """Write a part all at once."""
    buffer = pa.BufferOutputStream()
    pyarrow.parquet.write_table(table, buffer, compression="zstd", use_dictionary=False)
    write_atomically(path, buffer.getvalue().to_pybytes())


def read_reasons(path: Path) -> pa.ChunkedArray | None:
    """Return a part's column of reasons, or None if the part is missing or damaged."""
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            return file.read(["reason"], use_threads=False)["reason"]
    except (FileNotFoundError, pa.ArrowInvalid):
        return None


def _as_first_release(prior: dict[str, float], stored: dict[str, float]) -> dict[str, float]:
    """Return ``prior`` with the stored value of each field that both runs may have left at its default."""
    return prior | {
        name: default
        for name, default in _FIRST_PRIOR.items()
        if stored.get(name) == default and prior[name] == getattr(Prior, name)
    }
