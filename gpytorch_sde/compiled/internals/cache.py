"""Machine code on disk: one file for each function, signature and processor, named by a hash of them all.

Numba's own cache numbers its files through an index that processes rewrite without a lock, so two kinds of
processor can be handed each other's code. It also passes over a folder that it cannot write to.
"""

import hashlib
import inspect
import os
import pickle
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import AppDirs

from gpytorch_sde.errors import FallbackWarning
from gpytorch_sde.support.atomic import write_atomically

UNSAVED: list[str] = []
"""Why code that this process compiled is not on disk: one cause for each function."""

_CHECKSUM_BYTES = 32
_WARNED: list[str] = []
# Numba fills this module from the environment as it loads.
_SETTINGS: Any = numba.core.config


class DiskCache(caching.NullCache):
    """The cache of one function. A fault in it costs a compilation and one warning, never the call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source, self._name = Path(inspect.getfile(function)), function.__qualname__
        # Read now: the files may be edited while the process runs the code that it imported.
        self._digest = hashlib.sha256(_engine_digest() + self._source.read_bytes()).hexdigest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function from the first folder that has a sound copy, or None."""
        target_context.refresh()
        name = self._file_name(sig, target_context.codegen())
        for folder in self._folders()[1]:
            try:
                content = (folder / name).read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                continue
            except OSError as error:
                if os.path.lexists(folder / name):
                    _warn_once(f"The compiled code in {folder / name} cannot be read: {error.strerror}.")
                continue
            payload = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == _checksum(name, payload):
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
            _warn_once(f"The compiled code in {folder / name} is damaged, and is not used.")
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Write the compiled function. Processes that race write the same code under the same name."""
        assert not cres.library.has_dynamic_globals, "the code holds addresses of this process"
        folder, name = self._folders()[0], self._file_name(sig, cres.codegen)
        cause = "no folder for it is writable"
        if folder is not None:
            payload = serialize.dumps(cres._reduce())
            try:
                folder.mkdir(parents=True, exist_ok=True)
                return write_atomically(folder / name, _checksum(name, payload) + payload)
            except OSError as error:
                cause = f"{folder}: {error.strerror}"
        UNSAVED.append(cause)
        _warn_once(
            f"Compiled code cannot be kept ({cause}), so every run compiles anew. Set NUMBA_CACHE_DIR."
        )

    def _folders(self) -> tuple[Path | None, list[Path]]:
        """Return the first writable folder, and those to search: that one and all that are read-only."""
        folders = [
            *([Path(_SETTINGS.CACHE_DIR, "gpytorch_sde")] if _SETTINGS.CACHE_DIR else []),
            self._source.parent / "__pycache__",
            Path(AppDirs("numba", appauthor=False).user_cache_dir, "gpytorch_sde"),
        ]
        writable = list(filter(_is_writable, folders))
        return next(iter(writable), None), writable[:1] + [f for f in folders if f not in writable]

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
        settings = int(_SETTINGS.OPT), _SETTINGS.BOUNDSCHECK, _SETTINGS.DEBUGINFO_DEFAULT
        # The magic tuple holds the system, the processor and its instruction sets.
        key = self._digest, list(map(str, signature)), codegen.magic_tuple(), versions, settings
        return f"{self._source.stem}.{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.nbc"


@cache
def _engine_digest() -> bytes:
    """A hash of all compiled sources, since a function holds the code of the helpers that it calls."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _checksum(name: str, payload: bytes) -> bytes:
    """It covers the name, so that a file with the code of another processor is never run."""
    return hashlib.sha256(name.encode() + payload).digest()


def _is_writable(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _warn_once(message: str) -> None:
    if not _WARNED:
        _WARNED.append(message)
        warnings.warn(message, FallbackWarning, stacklevel=1)
