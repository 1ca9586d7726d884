"""Files of results: reserved by one run at a time, and written all together or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from gpytorch_sde.errors import InputError
from gpytorch_sde.support.locks import locked


def check_destination(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, files that exist already or could not be written."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file is to be written")
        if not overwrite and os.path.lexists(path):
            raise InputError(f"{path} exists: pass --force to replace it, or choose another name")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{path} cannot be written: {folder} is not a writable folder")


@contextmanager
def reserved(paths: Sequence[Path], overwrite: bool) -> Iterator[None]:
    """Check files in one folder as `check_destination` does, and keep other runs from them meanwhile."""
    check_destination(paths, overwrite)
    lock = paths[0].with_name(f".{paths[0].name}.lock")
    with _made(lock.parent), locked(lock, paths[0]):
        try:
            # Another run may have ended since the first check.
            check_destination(paths, overwrite)
            yield
        finally:
            with suppress(OSError):
                lock.unlink()


def write_folder(folder: Path, files: Mapping[str, str | bytes | Callable[[Path], None]]) -> None:
    """Write all the files, or none. Each is given by its content, or by a function that saves it."""
    with staging(folder) as scratch:
        for name, content in files.items():
            if callable(content):
                content(scratch / name)
            else:
                raw = content.encode(errors="replace") if isinstance(content, str) else content
                (scratch / name).write_bytes(raw)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder. When it is filled its files move into `folder`: all of them, or none."""
    with _made(folder):
        scratch = Path(tempfile.mkdtemp(prefix=".", suffix=".part", dir=folder))
        try:
            yield scratch
            _move_all(scratch, folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _move_all(source: Path, folder: Path) -> None:
    """Move files into a folder. If that is interrupted, put back what the folder held."""
    names = sorted(os.listdir(source))
    earlier = Path(tempfile.mkdtemp(prefix=".", suffix=".earlier", dir=folder))
    try:
        # All old files leave first, so that even a kill leaves no mixture of two fits.
        for name in names:
            with suppress(FileNotFoundError):
                os.replace(folder / name, earlier / name)
        for name in names:
            os.replace(source / name, folder / name)
    except BaseException:
        for name in set(names) - set(os.listdir(source)):
            (folder / name).unlink()
        for path in earlier.iterdir():
            os.replace(path, folder / path.name)
        earlier.rmdir()
        raise
    shutil.rmtree(earlier)


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """Make a folder and its parents, and remove again those that stay empty."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for path in new:
                path.rmdir()
