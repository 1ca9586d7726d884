"""A process with the weights by which a set of inputs reads it, and the sums and products of those."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_sde.algebra.process import Process, TooManyStatesError, batch_of
from gpytorch_sde.algebra.recording import is_recorded
from gpytorch_sde.algebra.structure import MAX_STATES, Atom, Structure

# Weights further from 1 than this factor pass their size on to the variance of their term.
_LARGEST_WEIGHT = 1e3


@dataclass(frozen=True, eq=False)
class Mixture:
    """Output o at input n is the sum of ``weights[..., d, j, n, o]`` times derivative d of term j.

    Sums, products and scaling act on the covariance of the outputs.

    Attributes:
        process: The terms, in float64. None if each is a constant of variance 1, as for a linear kernel.
        weights: Shape [..., derivatives, terms, N or 1, outputs or 1], in float64.
        t: The times [..., N]; None if no term depends on them.
        parts: How many terms each summand of the outermost sum has; empty if there is no sum.
        labels: For each input [..., N], its place n in the weights, which are then those of a few tasks or
            stations. None if each input has its own.
        width: Each input [..., N] is the average over so long a time. None for instants.
    """

    process: Process | None
    weights: Tensor
    t: Tensor | None = None
    parts: tuple[int, ...] = ()
    labels: Tensor | None = None
    width: Tensor | None = None

    def __post_init__(self) -> None:
        require_room(self.terms)

    @classmethod
    def of(cls, process: Process, t: Tensor | None, weights: Tensor | None = None) -> "Mixture":
        """Return the mixture that reads all terms alike, by ``weights[..., derivatives, N, outputs]``."""
        weights = process.parameters.new_ones(1, 1, 1) if weights is None else weights
        spread = weights.unsqueeze(-3).expand(*weights.shape[:-2], len(process.structure.terms), -1, -1)
        return cls(process.double(), spread.double(), t)

    @classmethod
    def of_features(cls, features: Tensor, labels: Tensor | None = None) -> "Mixture":
        """Return the mixture whose covariance is the inner product of ``features[..., count, N]``."""
        return cls(None, features.double()[..., None, :, :, None], labels=labels)

    @property
    def terms(self) -> int:
        """The number of terms."""
        return self.weights.shape[-3]

    def explicit(self) -> Process:
        """Return the process, with atoms for any constants."""
        if self.process is not None:
            return self.process
        parameters = self.weights.new_tensor([1.0, 0.0] * self.terms)
        return Process(Structure(((Atom(1),),) * self.terms), parameters)

    def spread(self) -> Tensor:
        """Return the weights by input, not by label."""
        if self.labels is None:
            return self.weights
        table, index = self.weights.mT, self.labels[..., None, None, None, :]
        batch = batch_of(table, index)
        return table.expand(*batch, -1).gather(-1, index.expand(*batch, -1)).mT

    def scaled(self, factor: Tensor) -> "Mixture":
        """Return the mixture whose covariance is ``factor[...]`` times this one's."""
        if self.process is None:
            return replace(self, weights=self.weights * factor.sqrt()[..., None, None, None, None])
        return replace(self, process=self.process.scaled(factor))

    def __mul__(self, other: "Mixture") -> "Mixture":
        """Multiply the covariances. If one reads derivatives, the other must not depend on the time."""
        if self.process is None and other.process is not None:
            return other * self
        require_room(self.terms * other.terms)
        process = self.process
        if process is not None and other.process is not None:
            process = process * other.process
        elif process is not None:
            process = process.select(j for j in range(self.terms) for _ in range(other.terms))
        varying = [each for each in (self, other) if each.labels is not None or each.weights.shape[-2] != 1]
        labels = varying[0].labels if len(varying) == 1 else None
        first, second = (each.spread() if labels is None else each.weights for each in (self, other))
        weights = (first.unsqueeze(-3) * second.unsqueeze(-4)).flatten(-4, -3)
        parts = tuple(count * other.terms for count in self.parts) if other.t is None else ()
        timed = self if other.t is None else other
        return Mixture(process, weights, timed.t, parts, labels, timed.width)

    def normalised(self) -> "Mixture":
        """Return the same covariance with weights near 1, as the engine wants them.

        A member of the batch whose weights are not finite gets such variances instead, so that its
        likelihood is -inf.
        """
        weights, process = self.weights, self.explicit()
        if not weights.numel():
            # A process without terms is zero over any exposure, and needs no readout.
            return replace(self, process=process, width=self.width if self.terms else None)
        values = weights.detach()
        sizes = torch.maximum(values.amax((-2, -1)), -values.amin((-2, -1))).amax(-2)
        if not is_recorded() and bool(((sizes < _LARGEST_WEIGHT) & (sizes > 1 / _LARGEST_WEIGHT)).all()):
            return replace(self, process=process)
        finite = sizes.isfinite()
        # One size for the whole batch, which may only hold copies of the inputs.
        size = sizes.masked_fill(~finite, 0.0).reshape(-1, self.terms).amax(0)
        unit = torch.where(size > 0, size.log2().round().clamp(-200, 200).exp2(), 1.0)
        factors = unit**2
        if is_recorded() or not finite.all():
            weights, factors = weights.nan_to_num(0.0, 0.0, 0.0), torch.where(finite, factors, torch.nan)
        return replace(self, process=process.scaled_terms(factors), weights=weights / unit[:, None, None])

    def flattened(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the times [..., P] and the readout [..., derivatives * terms, P] of `count` inputs.

        The P points are the outputs of the first input, then those of the second, and so on.
        """
        weights, outputs = self.spread().flatten(-4, -3), self.weights.shape[-1]
        t = weights.new_zeros(count) if self.t is None else self.t
        t = t.contiguous() if outputs == 1 else t.repeat_interleave(outputs, -1)
        return t, weights.expand(*weights.shape[:-2], count, outputs).flatten(-2)

    def widths(self) -> Tensor | None:
        """Return any widths [..., P] of the points of `flattened`."""
        return None if self.width is None else self.width.repeat_interleave(self.weights.shape[-1], -1)


def total(mixtures: Sequence[Mixture]) -> Mixture:
    """Return the sum of mixtures that share their times and widths."""
    require_room(sum(each.terms for each in mixtures))
    process = None
    if any(each.process is not None for each in mixtures):
        process = reduce(operator.add, (each.explicit() for each in mixtures))
    blocks = [each.spread() for each in mixtures]
    batch = batch_of(*(each[..., :0, :0, :0, :0].flatten(-4) for each in blocks))
    orders = max(each.shape[-4] for each in blocks)
    # In torch 2.7 the compiler cannot follow next() with a default.
    points = [[*(each.shape[axis] for each in blocks if each.shape[axis] != 1), 1][0] for axis in (-2, -1)]
    padded = (pad(each, (0,) * 7 + (orders - each.shape[-4],)) for each in blocks)
    weights = torch.cat([each.expand(*batch, -1, -1, *points) for each in padded], -3)
    timed = [*(each for each in mixtures if each.t is not None), *mixtures][0]
    return Mixture(process, weights, timed.t, tuple(each.terms for each in mixtures), width=timed.width)


def require_room(terms: int) -> None:
    """Raise a `TooManyStatesError` unless a process can have this many terms."""
    if terms > MAX_STATES:
        raise TooManyStatesError(
            f"This kernel has {terms} terms, and the limit is {MAX_STATES} states. Each task, station or "
            "feature takes a copy of the kernel that it multiplies: use fewer, or lower orders."
        )
