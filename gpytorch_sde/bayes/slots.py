"""Moves of any model whose parts are an unordered set, held in slots. A slot of kind 0 is empty."""

from typing import Protocol

import numpy as np


class Source(Protocol):
    """A density over single parts, each of which is a kind and its coordinates."""

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the kinds [count] and the coordinates [count, D] of independent parts."""

    def log_density(self, kinds: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the log-density of parts under `draw`."""


def pick(among: np.ndarray, rng: np.random.Generator) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Pick one of the slots marked in each row of ``among``; return its index, and how many there are."""
    slots = np.argmax(among * (1 + rng.random(among.shape)), axis=1)
    return (np.arange(len(among)), slots), among.sum(axis=1)


def add_or_remove(kinds: np.ndarray, x: np.ndarray, source: Source, rng: np.random.Generator) -> np.ndarray:
    """In each model, add a part, remove one, or do both, in place; return the log of the Hastings ratio.

    The filled slots of ``kinds`` [B, S] and ``x`` [B, S, D] come first.
    """
    choice = rng.integers(3, size=len(kinds))
    adding, removing = choice != 0, choice != 1
    (rows, slots), count = pick(kinds != 0, rng)
    slots[~removing] = -1
    possible = np.where(removing, count > 0, count < kinds.shape[1])
    log_ratio = np.where(adding, np.where(removing, 0.0, -np.log1p(count)), np.log(np.maximum(count, 1)))

    gone = rows[removing], slots[removing]
    new_kinds, new_x = source.draw(int(adding.sum()), rng)
    density = source.log_density(np.append(kinds[gone], new_kinds), np.vstack([x[gone], new_x]))
    log_ratio[removing] += density[: len(gone[0])]
    log_ratio[adding] -= density[len(gone[0]) :]
    kinds[gone], x[gone] = 0, 0.0
    kinds[rows[adding], slots[adding]], x[rows[adding], slots[adding]] = new_kinds, new_x
    return np.where(possible, log_ratio, -np.inf)


def two_alike(sorted_keys: np.ndarray, keys: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return two random rows [2, B] of an archive that have each key; one row twice if it has none."""
    first, last = (np.searchsorted(sorted_keys, keys, side) for side in ("left", "right"))
    rows = first + (last - first) * rng.random((2, len(keys)))
    return np.minimum(rows, len(sorted_keys) - 1).astype(np.int64)
