"""Points at which a process is seen.

A tensor of points has shape ``[..., N, 1]`` (times) or ``[..., N, 2]`` (times and positive scales). The
value at a point is its scale times the process at its time, so a covariance matrix is
``diag(c) K diag(c)``. Any further columns are the point's readout: see `engine.Readings`. If the structure
is ``averaged``, the first of them is the point's width.
"""

import torch
from torch import Size, Tensor

from gpytorch_sde.algebra.process import join
from gpytorch_sde.algebra.recording import is_recorded
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.engine.readings import Readings, Times


def broadcast(*shapes: tuple[int, ...]) -> Size:
    """Broadcast shapes, skipping torch's slow general routine when at most one of them matters."""
    if is_recorded():
        return torch.broadcast_shapes(*shapes)
    distinct = {tuple(shape) for shape in shapes if shape}
    return torch.broadcast_shapes(*distinct) if len(distinct) > 1 else Size(*distinct)


def times(points: Tensor) -> Tensor:
    """Return the times ``[..., N]`` in float64."""
    return (points.squeeze(-1) if points.shape[-1] == 1 else points[..., 0]).double()


def has_readout(points: Tensor) -> bool:
    """Whether each point reads its own mixture of the terms."""
    return points.shape[-1] > 2


def located(points: Tensor, structure: Structure) -> Times:
    """Return the times with any readout and width, as the engine takes them."""
    if structure.averaged:
        return Readings(times(points), points[..., 3:].mT.double(), points[..., 2].double())
    return Readings(times(points), points[..., 2:].mT.double()) if has_readout(points) else times(points)


def with_readout(t: Tensor, readout: Tensor, width: Tensor | None = None) -> Tensor:
    """Return points of scale 1 from times ``[..., N]`` and a readout ``[..., C, N]``, in the times' dtype."""
    widths = () if width is None else (width.to(t.dtype).unsqueeze(-2),)
    rows = (t.unsqueeze(-2), t.new_ones(1, 1), *widths, readout.to(t.dtype))
    batch = broadcast(*[each.shape[:-2] for each in rows])
    return torch.cat([each.expand(*batch, -1, t.shape[-1]) for each in rows], -2).mT


def scaled(values: Tensor, points: Tensor, power: int = 1) -> Tensor:
    """Return ``values[..., N]`` times a power of the points' scales, in float64. NaN stays NaN."""
    values = values.double()
    if points.shape[-1] == 1:
        return values
    # A NaN in the product would reach the gradient of the scale.
    missing = values.isnan()
    product = values.masked_fill(missing, 0.0) * points[..., 1].double() ** power
    return product.masked_fill(missing, torch.nan)


def with_scales(points: Tensor) -> Tensor:
    """Return the same points with an explicit column of scales."""
    return points if points.shape[-1] > 1 else torch.cat([points, torch.ones_like(points)], -1)


def rescaled(points: Tensor, factor: Tensor) -> Tensor:
    """Return the points with their scales multiplied by ``factor[..., N or 1]``."""
    time, scale, *readout = with_scales(points).unbind(-1)
    return torch.stack(torch.broadcast_tensors(time, scale * factor, *readout), -1)


def join_points(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate two sets of points."""
    if first.shape[-1] != second.shape[-1]:
        first, second = with_scales(first), with_scales(second)
    return join([first.mT, second.mT]).mT


def interchangeable(first: Tensor, second: Tensor) -> bool:
    """Whether one tensor can stand in for the other, in values and in gradients."""
    if first is second:
        return True
    return not (first.requires_grad or second.requires_grad or torch.jit.is_tracing()) and torch.equal(
        first, second
    )
