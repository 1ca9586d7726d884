"""A learnable change of clock, which makes a stationary kernel non-stationary."""

import math

import torch
from torch import Tensor

from gpytorch_sde.engine.narrow import in_float64
from gpytorch_sde.engine.tensors import cast
from gpytorch_sde.errors import InputError


class MonotoneWarp(torch.nn.Module):
    """A smooth, strictly increasing map of time that starts as the identity.

    Its speed is positive at evenly spaced knots, linear between them and constant beyond them; the warp is
    the integral of that speed. It maps ``start`` and ``end`` to themselves, which leaves the overall rate to
    the kernel. A kernel on warped times runs faster where the speed is higher.

    Args:
        start: The first knot, usually the first time of the data.
        end: The last knot. Neither it nor ``start`` is in the ``state_dict``.
        knots: How many knots there are, from 2.
    """

    def __init__(self, start: float, end: float, knots: int = 16) -> None:
        super().__init__()
        # Plain numbers, so that .float() cannot round a Julian date.
        self.start, self.end = float(start), float(end)
        if not -math.inf < self.start < self.end < math.inf:
            raise InputError(f"start and end must be finite, with start first; got {start} and {end}.")
        if not isinstance(knots, int) or knots < 2:
            raise InputError(f"knots must be a whole number from 2; got {knots!r}.")
        self.raw_speed = torch.nn.Parameter(torch.zeros(knots))

    @in_float64
    def forward(self, t: Tensor) -> Tensor:
        """Warp times of any shape, one by one. Arithmetic is in float64; a floating dtype is kept."""
        speeds, cell, inside, beyond = self._locate(t)
        areas = (speeds[:-1] + speeds[1:]) / 2
        left, rise = speeds[cell], speeds.diff()[cell]
        before = (areas.cumsum(0) - areas)[cell]
        cells = before + inside * (left + inside * rise / 2) + beyond * (left + inside * rise)
        warped = self.start + cells * ((self.end - self.start) / len(areas))
        return cast(torch.where(t.isfinite(), warped, t), t)

    @in_float64
    def speed(self, t: Tensor) -> Tensor:
        """Return the derivative of the warp; its average from ``start`` to ``end`` is one."""
        speeds, cell, inside, _ = self._locate(t)
        return cast(torch.where(t.isfinite(), speeds[cell] + inside * speeds.diff()[cell], torch.nan), t)

    def extra_repr(self) -> str:
        """Show the options."""
        return f"start={self.start}, end={self.end}, knots={len(self.raw_speed)}"

    def _locate(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the speeds at the knots, and each time's cell, place in it and distance past the ends."""
        speeds = self.raw_speed.double().softmax(0)
        count = len(speeds) - 1
        speeds = speeds * (count / torch.trapezoid(speeds))
        # Padding may be NaN, which must not meet the parameters: it would spoil their gradient.
        known = torch.where(t.isfinite(), t.double(), self.start)
        position = (known - self.start) * (count / (self.end - self.start))
        within = position.clamp(0, count)
        cell = within.detach().long().clamp_max(count - 1)
        return speeds, cell, within - cell, position - within
