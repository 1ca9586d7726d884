"""Rough fits to the separate modes that earlier particles have visited, as a proposal for whole models.

Two explanations of the same data, such as one broad peak and a narrow line on red noise, can differ in
several sections at once. No move of a single section crosses the valley between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from gpytorch_sde.bayes.particles import Particles, State
from gpytorch_sde.bayes.sections import FREQUENCY
from gpytorch_sde.bayes.space import Space
from gpytorch_sde.bayes.target import Target

_MODES = 32
# The degrees of freedom of each mode's Student t law.
_TAILS = 6.0


@dataclass(frozen=True)
class _Mode:
    """A Student t law over the ``free`` columns of `State.flat`, for the models of one key."""

    example: Particles
    free: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray
    log_height: float
    members: int


class ModeMixture:
    """A mixture over whole models. It favours the modes of most mass, however rarely they were seen."""

    def __init__(self, target: Target, archive: Particles, rng: np.random.Generator) -> None:
        mass, keys, flat = target.log_mass(archive), archive.key, archive.flat()
        reach = reaches(target.space, archive)
        place = archive.x[..., FREQUENCY]
        left = np.ones(len(archive), dtype=bool)
        self._modes: list[_Mode] = []
        while left.any() and len(self._modes) < _MODES:
            # Every third component is typical: a particle can only leave from where the mixture is dense.
            typical = len(self._modes) % 3 == 2
            row = rng.choice(np.flatnonzero(left)) if typical else np.where(left, mass, -np.inf).argmax()
            rows = np.flatnonzero(left & (keys == keys[row]))
            rows = rows[(np.abs(place[rows] - place[row]) <= np.minimum(reach[rows], reach[row])).all(axis=1)]
            left[rows] = False
            self._modes.append(_fit(target, archive.take(np.array([row])), flat[rows]))
        weights = np.power([mode.members for mode in self._modes], 0.75)
        self._weights = weights / weights.sum()
        self._examples = self._modes[0].example.join(*(mode.example for mode in self._modes[1:]))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[State, np.ndarray]:
        """Return independent models, perhaps out of canonical order, and their keys."""
        chosen = rng.choice(len(self._modes), count, p=self._weights)
        examples = self._examples.take(chosen)
        flat = examples.flat()
        normal = rng.standard_normal(flat.shape) / np.sqrt(rng.chisquare(_TAILS, (count, 1)) / _TAILS)
        for index, mode in enumerate(self._modes):
            rows = np.flatnonzero(chosen == index)
            flat[rows[:, None], mode.free] = mode.centre + normal[rows, : mode.free.size] @ mode.root.T
        return examples.with_flat(flat), examples.key

    def log_density(self, flat: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Return the log-density under `draw`; -inf for a key that has no mode."""
        total = np.full(len(keys), -np.inf)
        for mode, key, weight in zip(self._modes, self._examples.key, self._weights, strict=True):
            rows = np.flatnonzero(keys == key)
            squares = (((flat[rows[:, None], mode.free] - mode.centre) @ mode.inverse_root.T) ** 2).sum(1)
            own = mode.log_height - (_TAILS + mode.free.size) / 2 * np.log1p(squares / _TAILS)
            total[rows] = np.logaddexp(total[rows], own + np.log(weight))
        return total


def reaches(space: Space, state: State) -> np.ndarray:
    """Return how far the log frequency of each section [B, S] may differ within one mode."""
    return 3 * space.widths(state.kinds, state.x, 0.0)[..., FREQUENCY]


def _fit(target: Target, example: Particles, members: np.ndarray) -> _Mode:
    """Fit mean and covariance; the fewer the members, the more they lean on the expected widths."""
    used, expected = target.extent(example)
    free = np.flatnonzero(used)
    count, size = len(members), free.size
    centre = members[:, free].mean(axis=0)
    deviations = members[:, free] - centre
    covariance = deviations.T @ deviations / count
    doubt = 0.5 * size / (count + size)
    extra = doubt * np.diag(covariance) + (2 * expected[free] / (count + 2)) ** 2
    root = np.linalg.cholesky((1 - doubt) * covariance + np.diag(extra))
    log_height = gammaln((_TAILS + size) / 2) - gammaln(_TAILS / 2) - size / 2 * np.log(_TAILS * np.pi)
    return _Mode(
        example, free, centre, root, np.linalg.inv(root), log_height - np.log(np.diag(root)).sum(), count
    )
