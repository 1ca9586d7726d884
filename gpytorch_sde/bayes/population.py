"""The sampler, whatever its models: tempered sequential Monte Carlo, and then plain Markov chains.

A population is drawn from the prior and led to the posterior by raising the likelihood to a power beta that
grows from 0 to 1. A last phase of rounds, within which the moves no longer adapt, gives the draws.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np

DRAWS = 1000
"""The most draws that a run returns."""
NO_MODEL = "No allowed model can describe these data. If times repeat, allow noise."
"""Why no run can start."""
NOT_CONVERGED = (
    "The exploration of the posterior has not converged: probabilities and bands are rough. Compare with "
    "another seed, or lower max_order."
)
"""What a user is told of a run that has not settled."""
# The share of the population that a rise of beta leaves effective, and the least factor of that rise.
_EFFECTIVE, _LEAST_RISE = 0.6, 1.3
# From here the rest of the way to 1 is not worth a stage.
_NEARLY_COLD = 0.85
# How far ahead in log mass a particle must be to take over half of the population: a member ahead of the
# best tenth, a scout ahead of the best member.
_LEAD, _SCOUT_LEAD = 8.0, 3.0


class Rows:
    """A base for dataclasses whose fields are arrays with one row for each model."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: np.ndarray) -> Self:
        """Return copies of the rows with these indices."""
        return type(self)(*(values.take(rows, axis=0) for values in vars(self).values()))

    def put(self, rows: np.ndarray, other: Self) -> None:
        """Overwrite the rows with these indices."""
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            mine[rows] = theirs

    def join(self, *others: Self) -> Self:
        """Return these rows followed by those of the others."""
        return type(self)(
            *map(np.concatenate, zip(*(vars(s).values() for s in (self, *others)), strict=True))
        )


class Scored(Rows):
    """Rows with a ``log_prior`` and a ``log_likelihood``; those of one ``key`` use the same coordinates."""

    if TYPE_CHECKING:
        log_prior: np.ndarray
        log_likelihood: np.ndarray

        @property
        def key(self) -> np.ndarray: ...  # noqa: D102


P = TypeVar("P", bound=Scored)


class Population(ABC, Generic[P]):
    """One run of the sampler. A subclass supplies the moves, and a rough measure of a particle's mode.

    Args:
        particles: The members, followed by scouts, which stay at beta = 1 and give no draws.
        size: The number of members.
        rng: The only source of randomness.
        beta: The power of the likelihood at which the members were drawn.

    Attributes:
        history: The particles after each of the last few sweeps.
    """

    stage_sweeps, round_sweeps, kept_rounds = 2, 5, 2
    """Sweeps at each beta and in one round at beta = 1, and how many of the last rounds give draws."""
    remembered = 1500
    """About how many earlier particles the proposals learn from."""

    def __init__(self, particles: P, size: int, rng: np.random.Generator, beta: float = 0.0) -> None:
        self.particles, self.size, self.rng, self.beta = particles, size, rng, beta
        self.history: deque[P] = deque(maxlen=int(np.clip(self.remembered // size, 3, 9)))

    def anneal(self, report: Callable[[float], None]) -> None:
        """Raise beta to 1."""
        first = 0.0
        while self.beta < 1:
            values = self.particles.log_likelihood[: self.size]
            beta = max(self.beta + _next_rise(values), _LEAST_RISE * self.beta)
            beta = beta if beta < _NEARLY_COLD else 1.0
            self._resample(self._reweighted(beta))
            self.beta, first = beta, first or beta
            self.stage()
            report(np.log(2 * beta / first) / np.log(2 / first))

    def stage(self) -> None:
        """Adapt the proposals to the particles, and move them at the present beta."""
        self._promote()
        self._remember()
        self._sweeps(self.stage_sweeps)

    def sample(self, report: Callable[[float], None], most_rounds: int) -> tuple[P, bool]:
        """Run rounds at beta = 1; return draws from the last few, and whether the chains have settled."""
        rounds: list[list[P]] = []
        levels: list[np.ndarray] = []
        settled = False
        for index in range(most_rounds):
            if self._promote():
                levels.clear()
            elif settled:
                break
            rounds.append(self._sweeps(self.round_sweeps))
            levels.append(np.mean([p.log_likelihood for p in rounds[-1]], axis=0))
            settled = len(levels) >= 3 and not is_drifting(levels[-3], levels[-1])
            settled = settled and self._agree(rounds[-3], rounds[-1])
            report(1 - 0.6 ** (index + 1))
        kept = [particles for sweeps in rounds[-self.kept_rounds :] for particles in sweeps]
        draws = kept[0].join(*kept[1:])
        # Sorted by chain, even thinning takes from every chain alike, at times far apart.
        by_chain = np.arange(len(draws)).reshape(-1, self.size).T.ravel()
        chosen = np.linspace(0, len(draws) - 1, min(DRAWS, len(draws))).astype(np.int64)
        return draws.take(by_chain[chosen]), settled

    @abstractmethod
    def _move(self, archive: P, count: int) -> Iterator[None]:
        """Make sweeps with proposals that have learnt from earlier particles, and pause after each."""

    @abstractmethod
    def _log_mass(self) -> np.ndarray:
        """Estimate for each particle the log of the mass of its mode at the present beta."""

    @abstractmethod
    def _agree(self, earlier: list[P], later: list[P]) -> bool:
        """Say whether two rounds agree in what their log-likelihoods do not show."""

    def _reweighted(self, beta: float) -> np.ndarray:
        """Prepare for a higher beta, and return the log of the members' weights there."""
        return (beta - self.beta) * self.particles.log_likelihood[: self.size]

    def _sweeps(self, count: int) -> list[P]:
        """Make sweeps with fixed proposals, and return the members after each."""
        states = []
        for _ in self._move(self.history[0].join(*list(self.history)[1:]), count):
            self._remember()
            states.append(self.particles.take(np.arange(self.size)))
        return states

    def _remember(self) -> None:
        self.history.append(self.particles.take(np.arange(len(self.particles))))

    def _resample(self, log_weights: np.ndarray) -> None:
        """Redraw the members, systematically, from the first ``len(log_weights)`` particles."""
        order = np.argsort(self.particles.key[: len(log_weights)], kind="stable")
        cumulative = np.cumsum(np.exp(log_weights[order] - log_weights.max()))
        points = (np.arange(self.size) + self.rng.random()) * cumulative[-1] / self.size
        self._descend(order[np.searchsorted(cumulative, points).clip(max=len(order) - 1)])

    def _descend(self, parents: np.ndarray) -> None:
        """Replace the members by copies of the particles in these rows."""
        self.particles.put(np.arange(self.size), self.particles.take(parents))

    def _promote(self) -> bool:
        """Multiply the particles that have found much more mass than the rest; say whether there were any.

        Weights alone cannot do this: a mode that is found late, or by a scout, has missed the earlier ones.
        """
        mass = self._log_mass()
        member = np.arange(len(mass)) < self.size
        lead = mass - np.where(
            member, np.quantile(mass[member], 0.9) + _LEAD, mass[member].max() + _SCOUT_LEAD
        )
        if lead.max() < -1:
            return False
        own = np.where(member, 0.0, -np.inf)
        self._resample(np.logaddexp(own, np.log(self.size) + np.where(lead > -3, lead, -np.inf)))
        return True


def population_size(count: float, cost: float = 1.0) -> int:
    """Return the number of particles for ``count`` observations, whose ``cost`` harmonics multiply."""
    return int(max(512 * min(400 / count, 1) ** 0.47 / cost**0.5, 48))


def accept(old: P, rows: np.ndarray, new: P, gain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Overwrite some ``rows`` by their proposals, with the probabilities ``exp(gain)``; return which won."""
    accepted = np.flatnonzero(gain > -rng.standard_exponential(rows.size))
    old.put(rows[accepted], new.take(accepted))
    return accepted


def is_drifting(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Say whether the chains' log-likelihoods have changed significantly, and by enough to matter."""
    change = later - earlier
    return bool(abs(change.mean()) > max(1.0, 3 * change.std() / np.sqrt(len(change))))


def _next_rise(log_likelihoods: np.ndarray) -> float:
    """Return the largest rise of beta, to within 10%, that leaves enough of the population effective."""
    rises = np.geomspace(1e-12, 1, 290)
    weights = np.exp(np.maximum(rises[:, None] * (log_likelihoods - log_likelihoods.max()), -100))
    enough = weights.sum(axis=1) ** 2 >= _EFFECTIVE * len(log_likelihoods) * (weights**2).sum(axis=1)
    return float(rises[max(enough.sum() - 1, 0)])
