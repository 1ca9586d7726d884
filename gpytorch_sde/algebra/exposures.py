"""Averages over exposures, as a series of events that a filter can take in order.

A further state integrates the process. It is reset where an exposure starts, and read where that ends.
Exposures that overlap take different slots, each with its own integral, so that they are exact too.
"""

from typing import NamedTuple

import numpy as np

IDLE, FRESH, CARRIED = 0.0, 1.0, 2.0
"""The gate of a slot over a step: nothing will read it, it integrates from zero, or it goes on."""

_ROUNDING = 4 * np.finfo(float).eps
# Near t = 0 nothing else stops a width whose square, the variance of its integral, underflows.
_SHORTEST = 1e-100
# New points that overlap more deeply than this are cheaper to predict in several passes.
_DEEPEST_PASS = 4


class Schedule(NamedTuple):
    """B series of N points as E events in order, with K slots. A point stands at the end of its exposure.

    Attributes:
        t: The time of each event, (B, E).
        edge: k where point k stands, and N + k where its exposure starts; (B, E).
        places: The event at which each point stands, (B, N).
        length: That of the exposure which an event reads, and 1 if it reads none; (B, E).
        reads: Which slot an event reads, if any; (B, K, E).
        gates: What each slot does over the step before an event, (B, K, E).
        slot: That of each point, (B, N); -1 for an instant.
    """

    t: np.ndarray
    edge: np.ndarray
    places: np.ndarray
    length: np.ndarray
    reads: np.ndarray
    gates: np.ndarray
    slot: np.ndarray

    @property
    def is_point(self) -> np.ndarray:
        """Which events are points, and not mere starts; (B, E)."""
        return self.edge < self.places.shape[1]

    @property
    def is_instant(self) -> np.ndarray:
        """Which events are points of no width, (B, E)."""
        return self.is_point & ~self.reads.any(axis=1)


class Allotment(NamedTuple):
    """The 2 N edges in order, and the slot that each point holds between two of them.

    Attributes:
        t: The times of the edges, (B, 2 N).
        edge: As in `Schedule`.
        opens: The place of each point's start, (B, N).
        places: That of its end.
        closes: That of the last end among the points that share its exposure.
        owns: Whether it has a width, and is the first of those.
        tolerance: How far its start may move to meet another edge.
        slot: As in `Schedule`.
    """

    t: np.ndarray
    edge: np.ndarray
    opens: np.ndarray
    places: np.ndarray
    closes: np.ndarray
    owns: np.ndarray
    tolerance: np.ndarray
    slot: np.ndarray

    @property
    def depth(self) -> int:
        """The number of slots: the most exposures that are open at once."""
        return int(self.slot.max(initial=-1)) + 1


def allot(t: np.ndarray, width: np.ndarray, *, slack: float, apart: bool = False) -> Allotment:
    """Give exposures as few slots as will do, in O(B N log N).

    Args:
        t: Their finite centres in any order, (B, N).
        width: Their widths, which broadcast against that; 0 for an instant.
        slack: Edges count as one if they differ by their rounding plus this share of the width.
        apart: Let no exposures share anything, as gradients in their times and widths require.
    """
    t, width = np.broadcast_arrays(t, width)
    (rows, count), tolerance = t.shape, _ROUNDING * np.abs(t) + slack * width
    wide = width > 4 * tolerance + _SHORTEST
    half, row = 0.5 * width * wide, np.arange(rows)[:, None]
    # A start waits for the ends that it all but meets.
    edge = np.argsort(np.hstack([t + half, np.where(wide, t - half + tolerance, np.inf)]), kind="stable")
    times = np.maximum.accumulate(np.hstack([t + half, t - half])[row, edge], axis=1)
    ranks = np.empty_like(edge)
    ranks[row, edge] = np.arange(2 * count)
    places, opens = ranks[:, :count], ranks[:, count:]
    closes, owns = places, wide
    slot = _lend(opens, closes, owns)
    if rows == 1 and not apart and slot.any():
        _, first, kind = np.unique(t[0] + 1j * half[0], return_index=True, return_inverse=True)
        last = np.zeros(len(first), np.int64)
        np.maximum.at(last, kind, places[0])
        opens, closes, owns = (
            opens[:, first[kind]],
            last[None, kind],
            wide & (first[kind] == np.arange(count)),
        )
        slot = _lend(opens, closes, owns)[:, first[kind]]
    return Allotment(times, edge, opens, places, closes, owns, tolerance, np.where(wide, slot, -1))


def _lend(opens: np.ndarray, closes: np.ndarray, owns: np.ndarray) -> np.ndarray:
    """With K slots, exposure number K + i to start takes that of number i to end."""
    (rows, count), row = opens.shape, np.arange(len(opens))[:, None]
    # Points that own nothing write to a spare place.
    changes = np.zeros((rows, 2 * count + 1), np.int64)
    opens, closes = np.where(owns, opens, 2 * count), np.where(owns, closes, 2 * count)
    changes[row, opens], changes[row, closes] = 1, -1
    depth = int(changes[:, :-1].cumsum(axis=1).max(initial=0))
    if depth < 2:
        return np.zeros_like(opens)
    by_start, by_end = np.argsort(opens, kind="stable"), np.argsort(closes, kind="stable")
    lender, slot = np.empty_like(opens), np.zeros_like(opens)
    lender[row, by_start] = np.hstack([by_start[:, :depth], by_end[:, :-depth]])
    slot[row, by_start[:, :depth]] = np.arange(depth)
    for _ in range(count.bit_length()):
        lender = lender[row, lender]
    return slot[row, lender] * owns


def layers(t: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
    """Divide points (N,) into sets that overlap only a few deep, and return the indices of each."""
    layer = allot(t[None], width, slack=0.0, apart=True).slot[0].clip(0) // _DEEPEST_PASS
    return np.split(np.argsort(layer, kind="stable"), np.bincount(layer).cumsum()[:-1])


def schedule(slots: Allotment, *, apart: bool = False) -> Schedule:
    """List the events. Unless `apart`, a start that meets the edge before it needs none of its own."""
    (rows, count), row = slots.slot.shape, np.arange(len(slots.slot))[:, None]
    needed = np.hstack([np.ones_like(slots.owns), slots.owns])[row, slots.edge]
    if rows == 1 and not apart:
        steps = np.diff(slots.t, prepend=-np.inf)
        needed &= (slots.edge < count) | (steps > slots.tolerance[row, slots.edge % count])
    kept = needed.cumsum(axis=1) - 1
    if (kept[:, -1] != kept[0, -1]).any():
        needed[:], kept[:] = True, np.arange(2 * count)
    t, edge = (values[needed].reshape(rows, -1) for values in (slots.t, slots.edge))
    opens, places, closes = (kept[row, ranks] for ranks in (slots.opens, slots.places, slots.closes))

    member, point = np.nonzero(slots.slot >= 0)
    slot, start, end = slots.slot[member, point], opens[member, point], places[member, point]
    length, reads = np.ones(t.shape), np.zeros((rows, slots.depth, t.shape[1]), bool)
    length[member, end], reads[member, slot, end] = t[member, end] - t[member, start], True
    fresh, ended = np.zeros((2, rows, slots.depth, t.shape[1] + 1), np.int8)
    fresh[member, slot, start + 1] = ended[member, slot, closes[member, point] + 1] = 1
    gates = np.where(fresh, FRESH, CARRIED * (fresh - ended).cumsum(axis=2))
    return Schedule(t, edge, places, length, reads, gates[..., :-1], slots.slot)
