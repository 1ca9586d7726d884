"""A label for each row: its band, or its group."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpytorch_sde.errors import InputError

Label = str | int | float

MAX_LABELS = 32
"""The most bands, and the most groups. Each has a regressor, and the cost grows with their square."""


@dataclass(frozen=True, eq=False)
class Labels:
    """The rows of a series, divided among a few labels.

    Attributes:
        kind: "band" or "group", for messages.
        names: The labels, the reference first.
        index: For each row, the place of its label in ``names``, or -1 if it has none; shape [N].
    """

    kind: str
    names: tuple[Label, ...]
    index: np.ndarray

    def __post_init__(self) -> None:
        check_names(self.kind, self.names)

    @classmethod
    def of(cls, kind: str, given: Any, count: int) -> Self:
        """Read a label for each of ``count`` rows. The one that sorts first is the reference."""
        import pandas as pd

        if not isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
            masked = np.ma.getmask(given)
            given = given.tolist() if hasattr(given, "detach") else given
            given = np.where(masked, np.array(None), np.asarray(given, dtype=object))
        if given.shape != (count,):
            raise InputError(
                f"{kind} needs one label for each of the {count} rows; its shape is {given.shape}."
            )
        try:
            index, found = pd.factorize(given, sort=True)
        except TypeError:
            raise InputError(f"The labels in {kind} must be text or numbers.") from None
        return cls(kind, plain_labels(found), index.astype(np.int64))

    @property
    def of_rows(self) -> np.ndarray:
        """The label of every row, or None where it has none."""
        return np.array([*self.names, None], dtype=object)[self.index]

    def find(self, given: Any) -> np.ndarray:
        """Return the places of one label or of an array of them."""
        given = np.asarray(given.tolist() if hasattr(given, "detach") else given, dtype=object)
        places = {name: place for place, name in enumerate(self.names)}
        try:
            return np.array([places[name] for name in plain_labels(given.flat)], np.int64).reshape(
                given.shape
            )
        except KeyError as error:
            kind = self.kind
            raise InputError(f"There is no {kind} {error}. The {kind}s are {list(self.names)}.") from None

    def keeping(self, places: Iterable[int]) -> Self:
        """Return these labels alone, in this order. The rows of the others have none."""
        places = list(places)
        renumbered = np.full(len(self.names) + 1, -1)
        renumbered[places] = np.arange(len(places))
        return replace(self, names=tuple(self.names[place] for place in places), index=renumbered[self.index])


def check_names(kind: str, names: tuple[Label, ...]) -> None:
    """Refuse too many labels, and two that read alike."""
    if len(names) > MAX_LABELS:
        raise InputError(
            f"There are {len(names):,} {kind}s; the limit is {MAX_LABELS}. For separate series, use fit_many."
        )
    if len(set(map(str, names))) < len(names):
        raise InputError(f"Two {kind}s have labels that read alike: {list(names)}.")


def plain_labels(labels: Iterable[Any]) -> tuple[Label, ...]:
    """Return labels as JSON can hold them."""
    return tuple(map(_plain, labels))


def _plain(label: Any) -> Label:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    is_number = isinstance(label, int) or (isinstance(label, float) and np.isfinite(label))
    return label if is_number else str(label)
