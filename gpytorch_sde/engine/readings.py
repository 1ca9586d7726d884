"""Points that each read their own mixture of a process's terms and their derivatives."""

from typing import NamedTuple

from torch import Tensor

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.errors import InputError


class Readings(NamedTuple):
    """With T terms, point k reads the sum of ``readout[..., d * T + j, k]`` times derivative d of term j.

    The caller checks that the derivatives with a weight exist.

    Attributes:
        t: Times, [..., N].
        readout: Weights, [..., derivatives * T, N]. Those of a term should not all be far from 1, since the
            exact path's least noise follows the process's own variance.
        width: [..., N]. A point is then the average of that over so long a time, centred on its own. A point
            with a weight on a derivative must have the width 0.
    """

    t: Tensor
    readout: Tensor
    width: Tensor | None = None


Times = Tensor | Readings
"""Times at which the process itself is read, or readings."""


def unpack(points: Times) -> tuple[Tensor, Tensor | None]:
    """Return the times and any readout."""
    # In torch 2.7 the compiler cannot follow a slice of a named tuple.
    return (points.t, points.readout) if isinstance(points, Readings) else (points, None)


def width_of(points: Times) -> Tensor | None:
    """Return any widths."""
    return points.width if isinstance(points, Readings) else None


def pack(t: Tensor, readout: Tensor | None, width: Tensor | None = None) -> Times:
    """Undo `unpack` and `width_of`. Without a readout, the widths are dropped."""
    return t if readout is None else Readings(t, readout, width)


def require_readout(process: Process, t: Tensor, readout: Tensor) -> None:
    """Raise an `InputError` unless a readout has a weight for each term and time."""
    terms = len(process.structure.terms)
    if readout.ndim < 2 or readout.shape[-1] != t.shape[-1] or not terms or readout.shape[-2] % terms:
        raise InputError(
            f"A readout of {terms} terms at {t.shape[-1]} times has the shape "
            f"[..., derivatives * {terms}, {t.shape[-1]}]; got {list(readout.shape)}."
        )
