"""From a path or a stream to bytes, and from bytes to text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zlib
from pathlib import Path
from typing import IO, Any

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES, check_limit

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def source_name(source: Source) -> str:
    """What to call a source in messages."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the stream")) if hasattr(source, "read") else "the source"


def read_bytes(source: Source) -> bytes:
    """Read a file, a stream or standard input ("-"), and undo gzip, bzip2 or xz compression."""
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        raise InputError(
            f"expected a path or an open file, not a {type(source).__name__}: "
            "data that are in Python already go straight to fit(t, y)"
        )
    try:
        if isinstance(source, str | os.PathLike) and source != "-":
            path = Path(source).expanduser()
            check_limit(path.stat().st_size, MAX_FILE_BYTES, "bytes in a file")
            with path.open("rb") as stream:
                data = _drain(stream)
        else:
            data = _drain(sys.stdin.buffer if source == "-" else source)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    for magic, module in COMPRESSIONS.items():
        if data.startswith(magic):
            try:
                data = _drain(module.open(io.BytesIO(data)))
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"the compressed file is damaged: {error}") from None
            break
    if not data.strip():
        raise InputError("the file is empty")
    return data


def _drain(stream: Any) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(2**22):
        chunks.append(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
        size += len(chunk)
        check_limit(size, MAX_FILE_BYTES, "bytes in a file")
    return b"".join(chunks)


def decode(data: bytes, encoding: str | None) -> str:
    """Decode by the given encoding, a byte-order mark, UTF-8 or Windows-1252, in that order."""
    check_limit(len(data), MAX_TEXT_BYTES, "bytes of text; Parquet and FITS files may be larger")
    encoding = encoding or wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not a known text encoding") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"the file is not {encoding} text: name its encoding with --encoding") from None
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} holds a NUL byte, so the file is damaged, or in a format that is not read, "
            "or in an --encoding that must be named"
        )
    return text


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show one of them."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 3 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return None
