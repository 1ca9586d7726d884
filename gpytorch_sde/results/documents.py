"""What all saved results share: JSON of plain numbers and text, with a checksum. Loading runs no code."""

import json
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpytorch_sde import __version__
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import FitOptions, Prior
from gpytorch_sde.support.atomic import write_atomically

MAX_BYTES = 2**31
"""The largest file that `parse` takes: some thirty million points."""

_LABELS = ("time_unit", "value_unit", "origin", "time_name", "value_name")

Document = dict[str, Any]


def write(path: str | os.PathLike[str], document: Document, checked: Iterable[str]) -> None:
    """Write atomically, with a checksum of some keys. Floats keep every bit; missing entries become null."""
    document = _plain(document)
    document["checksum"] = _checksum(document, checked)
    lines = [f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def parse(path: str | os.PathLike[str]) -> Document:
    """Return the object in a file; an empty one if it holds other JSON."""
    name = os.fspath(path)
    if Path(path).stat().st_size > MAX_BYTES:
        raise InputError(f"{name} is larger than {MAX_BYTES >> 30} GB, the limit for a saved fit.")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is damaged, or is not a saved fit: it is not JSON ({error}).") from None
    return document if isinstance(document, dict) else {}


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Turn whatever a wrong entry raises into an `InputError` about the file."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{name} is damaged: it lacks {error}.") from None
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} is damaged: {error}") from None


def too_new(name: str) -> InputError:
    """Return the error for a file with a version or entries that are not known here."""
    return InputError(
        f"{name} was written by a newer gpytorch-sde than this one, {__version__}. Upgrade to read it."
    )


def verify(document: Document, checked: Iterable[str]) -> None:
    """Compare the checksum, if there is one."""
    require(
        "checksum" not in document or document["checksum"] == _checksum(document, checked),
        'its content has changed since it was saved. If that was on purpose, delete its "checksum"',
    )


def series_entry(data: Inputs) -> Document:
    """Return the times, values, error bars and labels of a series."""
    return {name: getattr(data, name) for name in (*_LABELS, "t", "y", "yerr")}


def series_from(entry: Document) -> Inputs:
    """Invert `series_entry`."""
    t, y = (np.array(entry[name], dtype=float) for name in ("t", "y"))
    yerr = None if entry["yerr"] is None else np.array(entry["yerr"], dtype=float)
    require(t.ndim == 1 and t.shape == y.shape == (t if yerr is None else yerr).shape, "its columns differ")
    require(all(isinstance(entry[name], str | None) for name in _LABELS), "a label is not text")
    if entry["origin"] is not None:
        np.datetime64(entry["origin"].partition(" ")[0], "D")
    return Inputs(t, y, yerr, *(entry[name] for name in _LABELS))


def knows_options(entry: Document) -> bool:
    """Tell whether this release has all the options that a file names."""
    return {field.name for field in fields(FitOptions)}.issuperset(entry.keys())


def options_from(entry: Document) -> FitOptions:
    """Return the options that a file names, with the defaults for the rest."""
    prior = entry.get("prior")
    given: Document = entry | {"prior": None if prior is None else Prior(**prior)}
    return FitOptions(**given)


def texts(value: Any) -> tuple[str, ...]:
    """Return a list of warnings."""
    require(isinstance(value, list) and all(isinstance(w, str) for w in value), "a warning is not text")
    return tuple(value)


def numbers(value: Any, dimensions: int) -> np.ndarray:
    """Return a finite array with so many axes."""
    array = np.array(value, dtype=float)
    require(array.ndim == dimensions and np.isfinite(array).all(), "a number is missing or misplaced")
    return array


def whole(value: Any, lowest: int) -> int:
    """Return an integer from ``lowest`` on."""
    require(type(value) is int and value >= lowest, f"expected a whole number from {lowest}")
    return value


def require(condition: Any, fault: str) -> None:
    """Raise a ValueError, for `naming_damage`, unless the condition holds."""
    if not condition:
        raise ValueError(f"{fault}.")


def _checksum(document: Document, keys: Iterable[str]) -> int:
    """Return a CRC-32 that depends on the content, and not on spacing or the order of keys."""
    return zlib.crc32(json.dumps([document.get(key) for key in keys], sort_keys=True).encode())


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.ma.masked_invalid(value).tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if value == -np.inf else value
