"""The shape of a process, apart from its numbers.

A process is a sum of terms, a term is a product of atoms, and an atom is a CARMA(p, q) process. The
numbers of all atoms stand one after another in one flat parameter vector.
"""

from dataclasses import dataclass
from math import prod

MAX_STATES = 256
"""The largest state dimension of a process: a step costs its square, or its cube on the exact path."""
MANY_STATES = 64
"""With more, the exact path is so slow that its use draws a warning."""
MAX_ATOM = 64
"""The largest AR order of one atom."""


@dataclass(frozen=True)
class Atom:
    """A CARMA(p, q) process with 0 <= q < p.

    Its 1 + p + q parameters are the variance, then the AR polynomial, then the MA polynomial.

    A polynomial of degree d is a product of d // 2 quadratics ``s^2 + 2 zeta omega s + omega^2`` and, if d
    is odd, one factor ``s + omega``. It is stored as the (d + 1) // 2 values of omega (radians per unit
    of time; the linear factor's last), then the d // 2 damping ratios zeta. Any positive values are stable.
    Two atoms may also be undamped: (2, 0) with zeta = 0 is a cosine, and (1, 0) with omega = 0 a constant.

    Attributes:
        p: Degree of the AR polynomial.
        q: Degree of the MA polynomial.
        coefficients: The AR polynomial is stored as a_1..a_p of ``s^p + a_p s^(p-1) + ... + a_1``
            instead. Such an atom can be unstable.
    """

    p: int
    q: int = 0
    coefficients: bool = False

    @property
    def size(self) -> int:
        """The number of parameters."""
        return 1 + self.p + self.q


@dataclass(frozen=True)
class Approximation(Atom):
    """An atom that stands in for a kernel with no state-space form, so that its last digits mean nothing."""


@dataclass(frozen=True)
class Repeated(Atom):
    """A Matern process: an atom with q = 0 whose p roots coincide, and move together.

    Every omega is the same and every zeta is 1. Only the sum of the gradients in the omegas has a meaning.
    """


@dataclass(frozen=True)
class Structure:
    """A sum of products of atoms. With no terms, it is the process that is always zero.

    Attributes:
        terms: The atoms of each product.
        integrals: Further states, which only the engine adds: each integrates one term over time, or with -1
            all of them. They stand before the terms in a readout, whose last rows are then their gates.
        averaged: Whether the points of an operator on this process have widths.
    """

    terms: tuple[tuple[Atom, ...], ...]
    integrals: tuple[int, ...] = ()
    averaged: bool = False

    @classmethod
    def carma(cls, p: int, q: int = 0, coefficients: bool = False) -> "Structure":
        """Return the structure of one CARMA(p, q) process; order 0 has no terms and no parameters."""
        return cls(((Atom(p, q, coefficients),),) if p else ())

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum([atom.size for term in self.terms for atom in term])

    @property
    def is_approximate(self) -> bool:
        """Whether any atom is an `Approximation`."""
        return any(isinstance(atom, Approximation) for term in self.terms for atom in term)

    @property
    def has_chains(self) -> bool:
        """Whether any repeated root is more than a pair of states alone can hold."""
        return any(
            isinstance(atom, Repeated) and prod([other.p for other in term]) > 2
            for term in self.terms
            for atom in term
        )

    @property
    def states(self) -> int:
        """The dimension of the state."""
        return sum([prod([atom.p for atom in term]) for term in self.terms])


@dataclass(frozen=True)
class Probe:
    """What to predict in place of the process itself.

    Attributes:
        terms: Indices of the terms to add up; None takes them all.
        derivative: How many times to differentiate in time. The caller checks that this derivative exists.
    """

    terms: tuple[int, ...] | None = None
    derivative: int = 0
