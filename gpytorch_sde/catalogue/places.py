"""Files and folders, on a disk of this machine or behind an fsspec URL.

A disk offers what fsspec does not: a lock that ends with its process, writes that survive a power cut, and
listings that need not be held in memory. So there are two kinds of place, with the same methods.
"""

from __future__ import annotations

import hashlib
import io
import os
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import fsspec
from fsspec.core import has_magic
from fsspec.implementations.local import LocalFileSystem

from gpytorch_sde.errors import InputError, MissingExtraError
from gpytorch_sde.io.source import source_name
from gpytorch_sde.support.atomic import write_atomically
from gpytorch_sde.support.locks import busy, locked

# Readers of Parquet folders pass over names that begin with an underscore or a dot.
_LOCK, _SCRATCH = "_catalogue.lock", "_catalogue.scratch"


class Listed(NamedTuple):
    """A file in a folder: its path within it, its size, and a number that changes when it is written."""

    name: str
    size: int
    changed: int


def locate(where: str | os.PathLike[str]) -> Place:
    """Return the place that a path or a URL names."""
    text = os.fspath(where) if isinstance(where, os.PathLike) else str(where)
    if "://" not in text:
        scheme, colon, _ = text.partition(":/")
        if colon and scheme in fsspec.available_protocols():
            raise InputError(f"{text} looks like a URL that has lost a slash: pass it as text, not as a Path")
        return OnDisk(Path(text).expanduser())
    with _reaching(text):
        # A shared instance would answer from the listings of an earlier run.
        system, path = fsspec.url_to_fs(text, skip_instance_cache=True)
    return OnDisk(Path(path)) if isinstance(system, LocalFileSystem) else Remote(system, path, text)


@dataclass(frozen=True)
class OnDisk:
    """A file or a folder of this machine."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> OnDisk:
        return OnDisk(self.path / name)

    @property
    def address(self) -> Path | str:
        """What a caller passes to pandas."""
        return self.path

    def is_same(self, other: Place) -> bool:
        """Return whether two spellings name one place."""
        return isinstance(other, OnDisk) and self.path.resolve() == other.path.resolve()

    def kind(self) -> str | None:
        """Return "file", "directory" or None."""
        return "directory" if self.path.is_dir() else "file" if self.path.is_file() else None

    def stamp(self) -> object:
        """Return a value that changes when the file is written."""
        return _stamp(self.path)

    def size(self) -> int:
        """Return the length of the file."""
        return self.path.stat().st_size

    def open(self) -> io.BufferedReader:
        """Open the file for buffered reading."""
        return self.path.open("rb")

    def read(self) -> bytes:
        """Return the whole file."""
        return self.path.read_bytes()

    def write(self, content: bytes) -> None:
        """Replace the file all at once."""
        write_atomically(self.path, content)

    def remove(self) -> None:
        """Delete the file."""
        self.path.unlink()

    def names(self) -> list[str]:
        """Return the names in the folder."""
        return os.listdir(self.path)

    def files(self, hidden: tuple[str, ...], results: Place) -> Iterator[Listed]:
        """Yield all files below the folder, but for ``results`` and names that begin like ``hidden``."""
        skipped = results.path.resolve() if isinstance(results, OnDisk) else None
        waiting = [""]
        while waiting:
            prefix = waiting.pop()
            with os.scandir(self.path / prefix) as entries:
                for entry in entries:
                    if entry.name.startswith(hidden):
                        continue
                    name = prefix + entry.name
                    if entry.is_dir():
                        # A link to a folder above itself would lead round for ever.
                        above = {(self.path / parent).resolve() for parent in Path(name).parents}
                        if Path(entry.path).resolve() not in {skipped, *above}:
                            waiting.append(name + "/")
                    elif entry.is_file() or not os.path.exists(entry.path):
                        yield Listed(name, *_stamp(entry.path))

    def fetch(self, files: Sequence[Listed]) -> list[bytes | str]:
        """Return the content of each file of the folder, or the reason why there is none."""
        contents: list[bytes | str] = []
        for file in files:
            path = os.path.join(self.path, file.name)
            try:
                with open(path, "rb") as stream:
                    contents.append(stream.read())
            except OSError as error:
                contents.append(f"cannot be read: {error.strerror}")
            if _stamp(path) != (file.size, file.changed):
                raise InputError(f"{path} changed during the run")
        return contents

    @contextmanager
    def held(self) -> Iterator[Path]:
        """Make the folder and hold it for one run. Yield where that run may make a scratch folder."""
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path / _LOCK, self.path):
            yield self.path / _SCRATCH


@dataclass(frozen=True)
class Remote:
    """A file or a folder of an fsspec file system. The methods are those of `OnDisk`."""

    system: fsspec.AbstractFileSystem
    path: str
    address: str

    def __str__(self) -> str:
        return source_name(self.address)

    def __truediv__(self, name: str) -> Remote:
        first, chain, rest = self.address.partition("::")
        address = first + "/" * (not first.endswith("/")) + name + chain + rest
        return replace(self, path=self._prefix + name, address=address)

    @property
    def _prefix(self) -> str:
        return self.path.rstrip("/") + "/" if self.path else self.system.root_marker

    def is_same(self, other: Place) -> bool:
        """Return whether two spellings name one place."""
        return self._shares_store(other) and self._prefix == getattr(other, "_prefix", None)

    def kind(self) -> str | None:
        """Return "file", "directory" or None."""
        with _reaching(self.address):
            try:
                return self.system.info(self.path)["type"]
            except FileNotFoundError:
                return None

    def stamp(self) -> object:
        """Return a value that changes when the file is written."""
        self.system.invalidate_cache()
        return self.system.ukey(self.path)

    def size(self) -> int:
        """Return the length of the file."""
        return self.system.size(self.path) or 0

    def open(self) -> io.BufferedReader:
        """Open the file for buffered reading."""
        return io.BufferedReader(self.system.open(self.path, "rb"))

    def read(self) -> bytes:
        """Return the whole file."""
        return self.system.cat_file(self.path)

    def write(self, content: bytes) -> None:
        """Replace the file all at once, also on a store that shows a file while it is being written."""
        unfinished = f"{self.path.rpartition('/')[0]}/.{secrets.token_hex(8)}.part"
        self.system.pipe_file(unfinished, content)
        self.system.mv(unfinished, self.path)

    def remove(self) -> None:
        """Delete the file."""
        self.system.rm_file(self.path)

    def names(self) -> list[str]:
        """Return the names in the folder."""
        self.system.invalidate_cache()
        paths = (path.rstrip("/") for path in self.system.ls(self.path, detail=False))
        # An object store may list the empty object that stands for the folder itself.
        return [path.rpartition("/")[2] for path in paths if path + "/" != self._prefix]

    def files(self, hidden: tuple[str, ...], results: Place) -> Iterator[Listed]:
        """Yield all files below the folder, but for ``results`` and names that begin like ``hidden``."""
        skipped = (results._prefix,) if isinstance(results, Remote) and self._is_above(results) else ()
        self.system.invalidate_cache()
        for path, facts in self.system.find(self.path, detail=True).items():
            name = path.removeprefix(self._prefix)
            shown = all(step and not step.startswith(hidden) for step in name.split("/"))
            if shown and not path.startswith(skipped):
                yield Listed(name, facts["size"] or 0, _version(facts))

    def fetch(self, files: Sequence[Listed]) -> list[bytes | str]:
        """Return the content of each file. A failure stops the run, since it may be that of the network."""
        paths, whole = [self._prefix + file.name for file in files], [None] * len(files)
        contents = self.system.cat_ranges(paths, whole, whole, on_error="return") if files else []
        for file, content in zip(files, contents, strict=True):
            if isinstance(content, Exception):
                raise InputError(f"{self / file.name} cannot be read: {content!r}") from content
            if len(content) != file.size:
                raise InputError(f"{self / file.name} changed during the run")
        return contents

    @contextmanager
    def held(self) -> Iterator[Path]:
        """Make the folder and hold it for one run. Yield where that run may make a scratch folder."""
        if has_magic(self.path):
            raise InputError(f"fsspec would take {self} for a pattern: choose a folder without *, ? and [")
        lock = self / _LOCK
        with _reaching(self.address):
            self.system.makedirs(self.path, exist_ok=True)
            try:
                self.system.pipe_file(lock.path, b"A run is writing to this folder.\n", mode="create")
            except FileExistsError:
                raise busy(lock, self) from None
        try:
            with tempfile.TemporaryDirectory(prefix="gpytorch-sde-") as scratch:
                yield Path(scratch, _SCRATCH)
        finally:
            lock.remove()

    def _shares_store(self, other: Place) -> bool:
        return isinstance(other, Remote) and self.system == other.system

    def _is_above(self, other: Remote) -> bool:
        return self._shares_store(other) and other._prefix.startswith(self._prefix)


Place = OnDisk | Remote


@contextmanager
def _reaching(url: str) -> Iterator[None]:
    """Name the URL in the first failure of a store, each of which has exceptions of its own."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise MissingExtraError(f"{source_name(url)} needs another package: {error}") from None
    except Exception as error:
        raise InputError(
            f"{source_name(url)} cannot be used: {str(error) or type(error).__name__}"
        ) from error


def _stamp(path: str | Path) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except OSError:
        return 0, 0
    return status.st_size, status.st_mtime_ns


def _version(facts: dict[str, Any]) -> int:
    """A hash of what a listing says of a file, such as its checksum or date, but not of when it was read."""
    kept = sorted((key, str(value)) for key, value in facts.items() if "access" not in key.lower())
    return int.from_bytes(hashlib.blake2b(repr(kept).encode(), digest_size=7).digest())
