"""From a path, a URL or a stream to bytes, and from bytes to text."""

from __future__ import annotations

import io
import math
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import charset_normalizer
import fsspec
import numpy as np
from fsspec.compression import compr

from gpytorch_sde.errors import InputError, MissingExtraError, SDEError
from gpytorch_sde.io.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES, check_limit

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

FITS, PARQUET, ZIP, OLD_EXCEL = b"SIMPLE  =", b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# fsspec goes by a file's name, and a stream has none.
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
}
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_BLOCK = 2**22
_UNCHECKED_BYTES = 2**25


def source_name(source: Source) -> str:
    """What to call a source in messages and reports. A URL loses its password and its query."""
    if not isinstance(source, str | os.PathLike):
        return str(getattr(source, "name", "the stream")) if hasattr(source, "read") else "the source"
    name = "standard input" if source == "-" else os.fspath(source)
    return re.sub(r"(?<=://)[^/@]*:[^/@]*@|\?.*", "", name) if "://" in name else name


@contextmanager
def naming_source(source: Source) -> Iterator[None]:
    """Put the name of a source before any message, and let its absurd numbers overflow in silence."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except InputError as error:
        named = InputError(f"{source_name(source)}: {error}")
        if "--" in str(error):
            named.add_note("In Python, an option such as --date-order is the keyword argument date_order.")
        raise named from error.__cause__


def read_bytes(source: Source) -> bytes:
    """Read a file, a URL of fsspec, a stream or standard input ("-"), and undo any compression."""
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        raise InputError(
            f"expected a path or an open file, not a {type(source).__name__}: "
            "data that are in Python already go straight to fit(t, y)"
        )
    with _failing_as("cannot be read"), _opened(source) as stream:
        data = b"".join(_blocks(stream))
    with _failing_as("the compressed file is damaged"):
        data = _unpack(data)
    if not data or data.isspace():
        raise InputError("the file is empty")
    return data


@contextmanager
def _failing_as(problem: str) -> Iterator[None]:
    """Each store and each compression has errors of its own."""
    try:
        yield
    except SDEError:
        raise
    except ImportError as error:
        raise MissingExtraError(str(error)) from None
    except Exception as error:
        cause = "No such file or directory" if isinstance(error, FileNotFoundError) else str(error)[:200]
        raise InputError(f"{problem}: {getattr(error, 'strerror', None) or cause}") from None


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    if not isinstance(source, str | os.PathLike):
        yield source
    elif source == "-":
        yield sys.stdin.buffer
    elif os.path.exists(source) and not os.path.isfile(source):
        # A pipe, as from <(...) in a shell, is a stream: fsspec would seek in it.
        with open(source, "rb") as stream:
            yield stream
    else:
        with fsspec.open(os.fspath(source), "rb", expand=False) as stream:
            check_limit(getattr(stream, "size", None) or 0, MAX_FILE_BYTES, "bytes in a file")
            yield stream


def _blocks(stream: Any) -> Iterator[bytes]:
    """The content in pieces, up to the limit for its kind."""
    size, binary = 0, False
    while block := stream.read(_BLOCK):
        block = block.encode(errors="replace") if isinstance(block, str) else block
        binary = binary or (not size and block.startswith((FITS, PARQUET, ZIP, *_COMPRESSIONS)))
        size += len(block)
        if binary:
            check_limit(size, MAX_FILE_BYTES, "bytes in a file")
        else:
            check_limit(size, MAX_TEXT_BYTES, "bytes of text; Parquet and FITS files may be larger")
        yield block


def compression_of(start: bytes) -> str | None:
    """The name in fsspec of the compression that a file's first bytes show, if any."""
    name = next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)
    if name not in compr:
        package = "zstandard" if name == "zstd" else name
        raise MissingExtraError(f"reading {name} files needs {package}: pip install {package}")
    return name


def _unpack(data: bytes) -> bytes:
    name, member = compression_of(data), _only_member(data) if data.startswith(ZIP) else None
    if name is None and member is None:
        return data

    def blocks() -> Iterator[bytes]:
        packed = io.BytesIO(data)
        return _blocks(compr[name](packed, mode="rb") if name else compr["zip"](packed, filename=member))

    # A small file can unpack to any size, so a large result is measured before it is kept.
    kept, size = [], 0
    for block in blocks():
        size += len(block)
        if size <= _UNCHECKED_BYTES:
            kept.append(block)
    return b"".join(kept if size <= _UNCHECKED_BYTES else blocks())


def _only_member(data: bytes) -> str | None:
    """The one file in a zip archive. None for a workbook, and for what may be a damaged one."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return None
    names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    if "xl/workbook.xml" in names:
        return None
    files = [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if len(files) != 1:
        raise InputError(
            f"this zip archive is not an xlsx workbook, and holds {len(files):,} files, such as {files[:5]}: "
            "name one as zip://FILE::ARCHIVE, or save the sheet as xlsx"
        )
    return files[0]


def text_encoding(data: bytes) -> str:
    """The name of the documented encoding that suits these bytes best."""
    # Tables are no prose, so no amount of symbols may rule an encoding out. Latin-1 decodes any bytes.
    matches = charset_normalizer.from_bytes(
        data, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    return matches[0].encoding


def decode(data: bytes, encoding: str | None) -> str:
    """Decode by the given encoding, or else by the one that charset-normalizer finds."""
    check_limit(len(data), MAX_TEXT_BYTES, "bytes of text; Parquet and FITS files may be larger")
    encoding = encoding or text_encoding(data)
    try:
        text = data.decode(encoding).replace("\ufeff", "").rstrip("\x1a")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not a known text encoding") from None
    except UnicodeError:
        raise InputError(f"the file is not {encoding} text: name its encoding with --encoding") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} holds a NUL byte, so the file is damaged, or in a format that is not read, "
            "or in an --encoding that must be named"
        )
    return text
