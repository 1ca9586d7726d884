"""Plain arrays and units from the containers of NumPy, pandas, torch and astropy.

None of the last three is imported for an input that is not one of its own objects.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpytorch_sde.errors import InputError

Array = NDArray[np.float64]

# OpenBLAS shares a product of over 10,000 numbers among its threads.
_PIECE = 8192


def inner(a: Array, b: Array) -> float:
    """Return the inner product of two vectors, rounded alike on any number of cores."""
    return float(sum(a[k : k + _PIECE] @ b[k : k + _PIECE] for k in range(0, len(a), _PIECE)))


def is_of(value: Any, module: str, *classes: str) -> bool:
    """Test for a class of another library without importing it: no instance exists before the import."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def unit_of(value: Any) -> str | None:
    """Return the unit of an astropy quantity or column, if it has one."""
    if is_of(value, "astropy.units", "Quantity") or is_of(value, "astropy.table", "Column", "MaskedColumn"):
        return str(value.unit or "") or None
    return None


def ratio(unit: str, target: str, what: str) -> float:
    """How many of `target` make one `unit`."""
    seconds = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "yr": 31557600.0}
    seconds |= {"kyr": 1e3 * seconds["yr"], "Myr": 1e6 * seconds["yr"]}
    if unit == target:
        return 1.0
    if unit in seconds and target in seconds:
        return seconds[unit] / seconds[target]
    try:
        return float(sys.modules["astropy.units"].Unit(unit).to(target))
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{what} are in {unit!r}, which does not convert to {target!r}") from None


def as_plain(value: Any, name: str) -> np.ndarray:
    """Strip the container and keep the dtype. Masked entries become NaN or NaT."""
    if type(value) is np.ndarray:
        return value
    if is_of(value, "torch", "Tensor"):
        value = value.detach().cpu()
        return (value.float() if str(value.dtype) == "torch.bfloat16" else value).numpy()
    if is_of(value, "pandas", "Series", "Index"):
        if value.dtype.kind == "M" and getattr(value.dtype, "tz", None) is not None:
            return value.array.tz_convert(None).to_numpy()
        if isinstance(value.dtype, sys.modules["pandas"].PeriodDtype):
            return value.array.to_timestamp().to_numpy()
        return value.to_numpy()
    mask = None
    if isinstance(value, np.ma.MaskedArray):
        value, mask = np.ma.getdata(value), np.ma.getmaskarray(value)
    elif is_of(value, "astropy.utils.masked", "Masked"):
        value, mask = value.unmasked, value.mask
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if mask is None or not mask.any():
        return array
    return np.where(mask, np.array("NaT" if array.dtype.kind in "mM" else np.nan, _holder(array)), array)


def _holder(array: np.ndarray) -> Any:
    """A dtype that holds both the array's entries and a missing one."""
    return array.dtype if array.dtype.kind in "mMf" else float if array.dtype.kind in "iub" else object


def as_numbers(value: Any, name: str) -> Array:
    """Return real numbers of any shape as float64, with NaN for masked entries; `name` is for messages."""
    array = as_plain(value, name)
    if array.dtype.kind in "cmMV":
        raise InputError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    if array.dtype.kind == "O" and "pandas" in sys.modules:
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    try:
        return array.astype(np.float64, copy=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
