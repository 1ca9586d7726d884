"""A stationary Gaussian process as a value: a structure and one tensor of parameters."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_sde.algebra.recording import is_recorded
from gpytorch_sde.algebra.structure import MAX_STATES, Atom, Structure
from gpytorch_sde.errors import InputError

Term = list[tuple[Atom, Tensor]]
"""The atoms of one product, each with its parameters [..., atom.size]."""


class TooManyStatesError(InputError):
    """A process would pass `MAX_STATES`."""


@dataclass(frozen=True, eq=False)
class Process:
    """A sum of products of CARMA processes. Sums, products and scaling act on the covariance function.

    It caches nothing, so it can be kept and differentiated through more than once.

    Attributes:
        structure: The terms and their atoms.
        parameters: The numbers of all atoms, one after another; shape [..., structure.size].
    """

    structure: Structure
    parameters: Tensor

    def __post_init__(self) -> None:
        if self.structure.states > MAX_STATES:
            raise TooManyStatesError(
                f"This process has {self.structure.states} states, and the limit is {MAX_STATES}. Orders add "
                "in a sum and multiply in a product: use lower orders or fewer factors."
            )
        shape = self.parameters.shape
        if not shape or shape[-1] != self.structure.size:
            raise InputError(
                f"This process takes parameters of shape [..., {self.structure.size}]; got {list(shape)}."
            )

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of the parameters."""
        return self.parameters.shape[:-1]

    @property
    def variance(self) -> Tensor:
        """The covariance at lag zero, shape [...]."""
        total = self.parameters.new_zeros(self.batch_shape)
        for term in self.terms():
            total = total + math.prod(values[..., 0] for _, values in term)
        return total

    @property
    def smoothness(self) -> float:
        """How many time derivatives exist: p - q - 1 of the roughest atom, or infinity if none is damped."""
        damped = (atom for term in self.terms() for atom, values in term if not _undamped(atom, values))
        return min((atom.p - atom.q - 1 for atom in damped), default=math.inf)

    def double(self) -> "Process":
        """Return the process with float64 parameters."""
        parameters = self.parameters
        return self if parameters.dtype is torch.float64 else Process(self.structure, parameters.double())

    def terms(self) -> list[Term]:
        """Return each term as a list of its atoms and their parameters."""
        sizes = [atom.size for term in self.structure.terms for atom in term]
        pieces = iter(self.parameters.split(sizes, -1) if sizes else ())
        return [[(atom, next(pieces)) for atom in term] for term in self.structure.terms]

    def select(self, indices: Iterable[int]) -> "Process":
        """Return the sum of some of the terms."""
        terms = self.terms()
        return _assemble([terms[index] for index in indices], self.parameters[..., :0])

    def scaled(self, factor: Tensor | float) -> "Process":
        """Return the process whose covariance is ``factor`` (shape [...], not negative) times this one's."""
        if not isinstance(factor, Tensor):
            factor = self.parameters.new_tensor(factor)
        leads = [False] * self.structure.size
        start = 0
        for term in self.structure.terms:
            leads[start] = True
            start += sum(atom.size for atom in term)
        mask = torch.tensor(leads, dtype=torch.bool, device=self.parameters.device)
        return Process(self.structure, self.parameters * torch.where(mask, factor.unsqueeze(-1), 1.0))

    def scaled_terms(self, factors: Tensor) -> "Process":
        """Return the process with the covariance of each term times its entry of ``factors[..., terms]``."""
        terms = self.terms()
        for term, factor in zip(terms, factors.unbind(-1), strict=True):
            atom, values = term[0]
            term[0] = atom, join([values[..., :1] * factor.unsqueeze(-1), values[..., 1:]])
        return _assemble(terms, self.parameters[..., :0])

    def __add__(self, other: "Process") -> "Process":
        if not isinstance(other, Process):
            return NotImplemented
        structure = Structure(self.structure.terms + other.structure.terms)
        return Process(structure, join([self.parameters, other.parameters]))

    def __mul__(self, other: "Process") -> "Process":
        if not isinstance(other, Process):
            return NotImplemented
        terms = [left + right for left in self.terms() for right in other.terms()]
        return _assemble(terms, join([self.parameters[..., :0], other.parameters[..., :0]]))


def join(pieces: Sequence[Tensor]) -> Tensor:
    """Concatenate tensors along the last axis, broadcasting the others."""
    batch = pieces[0].shape[:-1]
    if any(piece.shape[:-1] != batch for piece in pieces):
        batch = batch_of(*pieces)
        pieces = [piece.expand(*batch, -1) for piece in pieces]
    return torch.cat(list(pieces), -1)


def batch_of(*tensors: Tensor) -> torch.Size:
    """Return the shape to which all axes but the last broadcast."""
    if is_recorded():
        return torch.broadcast_shapes(*[tensor.shape[:-1] for tensor in tensors])
    shapes = {tensor.shape[:-1] for tensor in tensors} - {torch.Size()}
    rank = max(map(len, shapes), default=0)
    # torch.broadcast_shapes would import sympy on first use, which takes most of a second.
    axes = [{shape[axis] for shape in shapes if len(shape) >= -axis} - {1} for axis in range(-rank, 0)]
    if any(len(sizes) > 1 for sizes in axes):
        raise InputError(f"The batch shapes {sorted(map(list, shapes))} do not broadcast against each other.")
    return torch.Size([sizes.pop() if sizes else 1 for sizes in axes])


def _assemble(terms: list[Term], empty: Tensor) -> Process:
    structure = Structure(tuple(tuple(atom for atom, _ in term) for term in terms))
    return Process(structure, join([empty, *(values for term in terms for _, values in term)]))


def _undamped(atom: Atom, values: Tensor) -> bool:
    return atom.p <= 2 and atom.q == 0 and not values[..., atom.p].any()
