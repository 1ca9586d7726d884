"""Prefix scans in O(N) work and O(log N) depth, and the three recursions of a Kalman smoother as scans.

Every tensor here has shape [..., N, rows, columns], with time on the third axis from the end.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Elements = Sequence[Tensor]


def prefixes(combine: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """Return, for each n, elements 0..n joined by the associative ``combine(earlier, later)``."""
    count = elements[0].shape[-3]
    if count < 2:
        return elements
    pairs = combine(_take(elements, slice(0, count - 1, 2)), _take(elements, slice(1, None, 2)))
    odd = prefixes(combine, pairs)
    even = combine(_take(odd, slice((count - 1) // 2)), _take(elements, slice(2, None, 2)))
    return [_weave(*parts) for parts in zip(elements, odd, even, strict=True)]


def linear(matrices: Tensor, offsets: Tensor) -> Tensor:
    """Return x_1..x_N of ``x_(n+1) = M_n x_n + c_n``, with x_0 = 0."""

    def combine(earlier: Elements, later: Elements) -> Elements:
        return later[0] @ earlier[0], later[0] @ earlier[1] + later[1]

    return prefixes(combine, (matrices, _widen(offsets, matrices)))[1]


def congruent(matrices: Tensor, offsets: Tensor) -> Tensor:
    """Return X_1..X_N of ``X_(n+1) = M_n X_n M_n' + C_n``, with X_0 = 0."""

    def combine(earlier: Elements, later: Elements) -> Elements:
        return later[0] @ earlier[0], later[0] @ earlier[1] @ later[0].mT + later[1]

    return prefixes(combine, (matrices, _widen(offsets, matrices)))[1]


def riccati(carry: Tensor, ahead: Tensor, behind: Tensor) -> Tensor:
    """Return X_1..X_N of ``X_(n+1) = ahead_n + carry_n X_n (I - behind_n X_n)^-1 carry_n'``, with X_0 = 0.

    An element describes a run of observations on its own, under the stationary prior: how much it explains
    of the covariance of the state after it (``ahead``) and at its start (``behind``), and the covariance
    left between those two states (``carry``). All three lie within the unit ball, and a join is singular
    only if the covariance of the data is. The usual elements condition on the previous state instead, and
    divide by zero at a repeated time without noise.
    """
    n = carry.shape[-1]
    identity = torch.eye(n, dtype=carry.dtype, device=carry.device)

    def combine(earlier: Elements, later: Elements) -> Elements:
        (carry_1, ahead_1, behind_1), (carry_2, ahead_2, behind_2) = earlier, later
        solved = torch.linalg.solve_ex(identity - ahead_1 @ behind_2, torch.cat([carry_1, ahead_1], -1))[0]
        through, explained = solved.split(n, -1)
        return (
            carry_2 @ through,
            _symmetric(ahead_2 + carry_2 @ explained @ carry_2.mT),
            _symmetric(behind_1 + carry_1.mT @ behind_2 @ through),
        )

    return prefixes(combine, torch.broadcast_tensors(carry, ahead, behind))[1]


def _take(elements: Elements, span: slice) -> Elements:
    return [element[..., span, :, :] for element in elements]


def _weave(original: Tensor, odd: Tensor, later_even: Tensor) -> Tensor:
    even = torch.cat([original[..., :1, :, :], later_even], -3)
    pairs = odd.shape[-3]
    woven = torch.stack([even[..., :pairs, :, :], odd], -3).flatten(-4, -3)
    return torch.cat([woven, even[..., pairs:, :, :]], -3)


def _widen(offsets: Tensor, matrices: Tensor) -> Tensor:
    return torch.broadcast_tensors(offsets, matrices[..., :1])[0]


def _symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2
