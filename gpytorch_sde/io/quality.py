"""Which bits of a column of quality flags make a row bad."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from gpytorch_sde.errors import InputError
from gpytorch_sde.io.names import words
from gpytorch_sde.io.options import ColumnKey
from gpytorch_sde.io.table import Column, Table


def _bits(*numbers: int) -> int:
    """A mask from bits as the missions' manuals number them, from 1."""
    return sum(1 << (number - 1) for number in numbers)


_KEPLER, _TESS = _bits(1, 2, 3, 4, 6, 9, 15, 17, 21), _bits(1, 2, 3, 4, 5, 6, 8, 10, 15)
# The masks of lightkurve 2. Its "hardest" is any flag at all.
_MASKS = {
    "Kepler": {"default": _KEPLER, "hard": _KEPLER | _bits(8, 11, 14, 20), "hardest": None},
    "TESS": {"default": _TESS, "hard": _TESS | _bits(7, 11, 12, 13), "hardest": None},
}
_MISSIONS = {"kepler": "Kepler", "k2": "Kepler", "tess": "TESS"}

COLUMN_AND_BITS = re.compile(r"(.+):([0-9]{1,18})")
"""The form of the option `quality` that names a column and its bad bits."""


@dataclass(frozen=True)
class Mask:
    """The bits that make a row bad (None for all), and what to call a row that has one."""

    bits: int | None = None
    reason: str = "a quality flag (--quality none keeps them)"

    def flagged(self, flags: np.ndarray) -> np.ndarray:
        """Where the flags are bad or missing."""
        if self.bits is None:
            return flags != 0
        known = np.abs(flags) < 2**63
        return ~known | (np.where(known, flags, 0).astype(np.int64) & self.bits != 0)


def choose_quality(table: Table, key: ColumnKey | None) -> tuple[Column | None, Mask]:
    """The column and the mask that the option `quality` names, or else those of a mission's light curve.

    Zero means good in such a light curve. Elsewhere the meaning of a flag is not ours to guess.
    """
    if key is not None and table.matches(key):
        return table.find(key, "--quality"), Mask()
    if match := COLUMN_AND_BITS.fullmatch(str(key)):
        reason = f"a quality flag among the bits of {match[2]}"
        return table.find(match[1], "--quality"), Mask(int(match[2]), reason)
    name = "default" if key is None else str(key).lower()
    by_name = {words(column.name): column for column in table.columns}
    column = by_name.get(("sap", "quality")) or by_name.get(("quality",))
    if column is not None and re.fullmatch("[0-9]{1,18}", name):
        # Small numbers are columns, so a bare number as a mask would change its meaning with the table.
        raise InputError(
            f"--quality {name} is no column: for a mask of bits, pass --quality {column.name}:{name}"
        )
    if name not in _MASKS["Kepler"]:
        return table.find(str(key), "--quality"), Mask()
    mission = _MISSIONS.get(
        (table.telescope or "").lower(), "Kepler" if ("sap", "quality") in by_name else None
    )
    if column is not None and mission is not None:
        reason = f"a quality flag in the {name} mask of {mission} (see --quality)"
        return column, Mask(_MASKS[mission][name], reason)
    if key is not None:
        raise InputError(
            f"--quality {name} needs a light curve of Kepler or TESS with its flags: "
            "name a column, or a column and its bad bits as in --quality FLAGS:175"
        )
    return column if table.kind == "fits" else None, Mask()
