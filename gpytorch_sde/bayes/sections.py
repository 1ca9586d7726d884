"""A CARMA model as a set of sections, the parts that a sampler adds, removes and moves.

The transfer function is the product of its sections. Each holds one real AR root or one AR quadratic, and
at most as many MA roots, which are placed relative to the AR roots. A weak line on a continuum is an AR
pair almost cancelled by an MA pair: far-fetched if the two were independent, and one ordinary section here.

A section has a kind and four coordinates, of which those that the kind lacks are zero:

- FREQUENCY: log of the natural frequency omega, in radians per mean step.
- QUALITY: log of Q = 1 / (2 zeta).
- OFFSET: for one MA root, log of its ratio to omega. For two, asinh of that log ratio in `OFFSET_UNIT`.
- HEIGHT: for two MA roots, log of the peak's height over the continuum at the resolution of the record.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

EMPTY, POLE, STEP, PAIR, PAIR_ZERO, LINE = KINDS = range(6)
FREQUENCY, QUALITY, OFFSET, HEIGHT = range(4)
AR_DEGREE = np.array([0, 1, 1, 2, 2, 2])
MA_DEGREE = np.array([0, 0, 1, 0, 1, 2])
ACTIVE = np.stack([AR_DEGREE > 0, AR_DEGREE > 1, MA_DEGREE > 0, MA_DEGREE > 1], axis=1)
"""Which coordinates each kind has, shape [6, 4]."""

OFFSET_UNIT = 0.15
"""In line widths. A line that is merely added to a continuum has its MA pair about this near its AR pair."""


@dataclass(frozen=True)
class StructureTable:
    """Every allowed combination of kinds, called a structure, and how it maps to the layout of `Atom`.

    Attributes:
        kinds: The kinds in the S slots of each of the M structures, falling; shape [M, S].
        orders: (p, q), shape [M, 2].
        index: The structure of each code, or -1. A code counts the sections of each kind in its digits.
        sources: For each of K factor entries, two indices into the omegas and zetas [S, 4] of the sections,
            and whether the entry is the damping ratio of two real roots; shape [M, 3, K].
    """

    kinds: np.ndarray
    orders: np.ndarray
    index: np.ndarray
    sources: np.ndarray

    @property
    def slots(self) -> int:
        """The most sections that a model can have."""
        return self.kinds.shape[1]

    def find(self, kinds: np.ndarray) -> np.ndarray:
        """Return the index of the structure of each row of ``kinds``, or -1 if it is not allowed."""
        return self.index.take(_code(kinds))


@lru_cache(maxsize=16)
def structure_table(max_order: int, order: tuple[int, int] | None, ma: bool) -> StructureTable:
    """List the structures of one ``order``, or else all up to ``max_order``."""
    top = order[0] if order else max_order
    kinds = np.array(list(combinations_with_replacement(KINDS[::-1], (top + 1) // 2 + 1)))
    p, q = AR_DEGREE[kinds].sum(axis=1), MA_DEGREE[kinds].sum(axis=1)
    allowed = (p == order[0]) & (q == order[1]) if order else (p <= top) & ((q == 0) | (ma & (q < p)))
    rows = np.flatnonzero(allowed)
    rows = rows[np.argsort(_code(kinds[rows]))]
    sources = np.zeros((len(rows), 3, max((p + q)[rows].max(), 1)), dtype=np.int64)
    for source, row in zip(sources, kinds[rows], strict=True):
        entries = _entries(AR_DEGREE[row], 0) + _entries(MA_DEGREE[row], 2)
        source[:, : len(entries)] = np.reshape(entries, (-1, 3)).T
    index = np.full(_code(kinds).max() + 1, -1)
    index[_code(kinds[rows])] = np.arange(len(rows))
    return StructureTable(kinds[rows], np.stack([p, q], axis=1)[rows], index, sources)


def coordinates(kinds: np.ndarray, logs: np.ndarray, duration: float) -> np.ndarray:
    """Return those of sections, from the logs [..., 4] of omega and zeta of the AR and then the MA factor."""
    zeta, shift = np.exp(logs[..., 1]), logs[..., 2] - logs[..., 0]
    offset = np.where(kinds == LINE, np.arcsinh(shift / _offset_unit(zeta, np.exp(logs[..., 3]))), shift)
    height = 2 * logs[..., 3] - _log_unit_height(zeta, logs[..., 0], duration)
    return np.stack([logs[..., 0], -np.log(2) - logs[..., 1], offset, height], axis=-1) * ACTIVE[kinds]


def _log_unit_height(zeta: np.ndarray, log_omega: np.ndarray, duration: float) -> np.ndarray:
    """A line is ``(zeta_MA / zeta)^2`` high, but a record blurs one that is narrower than it resolves."""
    return np.log(zeta * (zeta + np.exp(-log_omega) / duration))


def _offset_unit(zeta: np.ndarray, ma_zeta: np.ndarray) -> np.ndarray:
    return OFFSET_UNIT / (1 + 1 / (zeta + ma_zeta))


def _code(kinds: np.ndarray) -> np.ndarray:
    base = kinds.shape[-1] + 1
    return np.einsum("...s->...", (base ** np.arange(len(KINDS)) // base).take(kinds))


def _entries(degrees: np.ndarray, column: int) -> list[tuple[int, int, bool]]:
    """Lay out one polynomial, joining its real roots two by two into quadratics."""
    quadratic = (4 * np.flatnonzero(degrees == 2) + column).tolist()
    linear = (4 * np.flatnonzero(degrees == 1) + column).tolist()
    joined = list(zip(linear[::2], linear[1::2], strict=False))
    omegas = [(i, i) for i in quadratic] + joined + [(i, i) for i in linear[2 * len(joined) :]]
    zetas = [(i + 1, i + 1, False) for i in quadratic] + [(i, j, True) for i, j in joined]
    return [(i, j, False) for i, j in omegas] + zetas
