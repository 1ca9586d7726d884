"""What a Metropolis-Hastings move is, and what it may look at.

A move edits a copy of the particles' state and returns, for each, the log of the reverse over the forward
proposal density, Jacobian included; -inf where it has nothing to propose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpytorch_sde.bayes.particles import Particles, State
from gpytorch_sde.bayes.proposals import Guide
from gpytorch_sde.bayes.slots import pick
from gpytorch_sde.bayes.target import Target


@dataclass(frozen=True)
class MoveContext:
    """What a move may look at.

    ``beta`` is the power of the likelihood for each particle. ``family`` says which of `Guide.modes` makes it
    offers; a scout keeps to its own mode, and has -1.
    """

    target: Target
    guide: Guide
    particles: Particles
    beta: np.ndarray
    rng: np.random.Generator
    family: np.ndarray | int = 0

    @cached_property
    def log_densities(self) -> np.ndarray:
        """`log_density` of the particles. Whoever overwrites a particle overwrites its entry too."""
        return self.log_density(self.particles, self.beta)

    def log_density(self, particles: Particles, beta: np.ndarray) -> np.ndarray:
        """Return the log of the tempered posterior."""
        lean = self.guide.tempering.log_factor(particles, beta)
        return beta * particles.log_likelihood + particles.log_prior + lean

    def pick(self, among: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Pick one of the slots marked in each row of ``among``; return its index, and how many there are."""
        return pick(among, self.rng)

    def log_uniform(self, low: np.ndarray | float, high: float) -> np.ndarray:
        """Draw a number for each particle."""
        return low * (high / low) ** self.rng.random(len(self.beta))

    def chance(self, probability: float) -> np.ndarray:
        """Toss a coin for each particle."""
        return self.rng.random(len(self.beta)) < probability


Move = Callable[[MoveContext, State], np.ndarray]
