"""The posterior of two series: the one `Population`, with the models and the moves of a pair."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpytorch_sde.bayes.pairs.likelihood import Pair
from gpytorch_sde.bayes.pairs.models import PairModels
from gpytorch_sde.bayes.pairs.moves import SWEEP, Move, noise_move, settle_delays
from gpytorch_sde.bayes.pairs.prior import PairPrior, dimensions
from gpytorch_sde.bayes.pairs.proposals import Guide, Hints
from gpytorch_sde.bayes.population import (
    DRAWS,
    NO_MODEL,
    Population,
    Scored,
    accept,
    is_drifting,
    population_size,
)
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import FitOptions
from gpytorch_sde.support.threads import in_turns

# A likelihood of a pair costs so many of one series with as many points.
_COST = 16.0
_ROUNDS, _PASSES = 16, 4
# Until beta times the number of points reaches this, the posterior is so broad that one sweep a stage does.
_BROAD = 20.0
# From so many points on, the data can show details that the chains take longer to find.
_RICH = 300
# What a coordinate costs a mode in log mass.
_PRICE = 1.0
# By how much two populations may differ in their mean log-likelihood, and in the probability of a relation.
_LEVEL_GAP, _PROBABILITY_GAP = 4.0, 0.3


@dataclass(frozen=True, eq=False)
class PairParticles(PairModels, Scored):
    """Models with their log-densities, each of shape [B] and up to a constant."""

    log_prior: np.ndarray
    log_likelihood: np.ndarray


def evaluate(pair: Pair, prior: PairPrior, models: PairModels) -> PairParticles:
    """Return the particles of models in canonical order."""
    log_prior, log_likelihood = prior.log_density(models), np.full(len(models), -np.inf)
    if (rows := np.flatnonzero(np.isfinite(log_prior))).size:
        log_likelihood[rows] = pair.log_likelihood(models.take(rows))
    return PairParticles(models.kinds, models.x, models.delay, models.noise, log_prior, log_likelihood)


def step(pair: Pair, guide: Guide, particles: PairParticles, move: Move, rng: np.random.Generator) -> None:
    """Propose by ``move``, and overwrite the particles that accept."""
    state = particles.copy()
    with np.errstate(all="ignore"):
        log_ratio = move(guide, state, rng)
        log_ratio = log_ratio + settle_delays(guide, particles, state, rng)
        if not (rows := np.flatnonzero(log_ratio > -np.inf)).size:
            return
        new = evaluate(pair, guide.prior, state.take(rows).canonical())
        gain = guide.beta * (new.log_likelihood - particles.log_likelihood[rows])
        gain += new.log_prior - particles.log_prior[rows] + log_ratio[rows]
    accept(particles, rows, new, gain, rng)


def explore_pair(
    pair: Pair,
    options: FitOptions,
    lag_range: tuple[float, float],
    *,
    report: Callable[[float], None] = lambda share: None,
    size: int | None = None,
) -> tuple[PairModels, bool]:
    """Sample the posterior, at a cost of some 200,000 likelihoods; fewer for long records.

    One population may settle in one of several modes without any sign of it. So two explore independently,
    and give half of the draws each.

    Args:
        pair: The data.
        options: Those of a fit, with the seed.
        lag_range: The lowest and highest delay, in the caller's unit.
        report: Called now and then with the share of the work that is done.
        size: The number of particles in each population, if not the usual one.

    Returns:
        Equally weighted draws in the caller's units; and False if the chains were still drifting at the end,
        or the two populations disagree.

    Raises:
        InputError: No allowed model gives the data a finite likelihood.
    """
    prior, rngs = PairPrior(pair, options, lag_range), np.random.default_rng(options.seed).spawn(2)
    runs = [_Run(pair, prior, size or population_size(len(pair), _COST), rng) for rng in rngs]
    shares, kept = [0.0, 0.0], (list[PairParticles](), list[PairParticles]())

    def advance(index: int) -> bool:
        def note(share: float) -> None:
            shares[index] = max(share, shares[index])
            report(sum(shares) / 2)

        runs[index].anneal(lambda share: note(0.6 * share))
        draws, settled = runs[index].sample(lambda share: note(0.6 + 0.4 * share), _ROUNDS)
        kept[index].append(draws)
        return settled

    # More draws cure the scatter of a doubtful relation, but not a difference of modes.
    for _ in range(_PASSES):
        settled = all(in_turns(advance, range(2)))
        one, other = (first.join(*later) for first, *later in kept)
        settled &= bool(abs(one.log_likelihood.mean() - other.log_likelihood.mean()) < _LEVEL_GAP)
        agree = bool(abs(one.related.mean() - other.related.mean()) < _PROBABILITY_GAP)
        if agree or not settled:
            break
    one, other = (own.take(np.arange(0, len(own), -(-2 * len(own) // DRAWS))) for own in (one, other))
    return pair.in_callers_units(one.join(other)), settled and agree


class _Run(Population[PairParticles]):
    def __init__(self, pair: Pair, prior: PairPrior, size: int, rng: np.random.Generator) -> None:
        start = evaluate(pair, prior, prior.draw(2 * size, rng))
        if not (rows := np.flatnonzero(np.isfinite(start.log_likelihood))).size:
            raise InputError(NO_MODEL)
        super().__init__(start.take(np.resize(rows, size)), size, rng)
        self.pair, self.prior, self.hints = pair, prior, deque[Hints](maxlen=3)
        self.round_sweeps = 4 if len(pair) < _RICH else 7
        self.moves = SWEEP + (noise_move,) * prior.fit_noise * -(-len(pair.side_of) // 2)

    def stage(self) -> None:
        self.stage_sweeps = 1 if self.beta * len(self.pair) < _BROAD else 2
        super().stage()

    def _move(self, archive: PairParticles, count: int) -> Iterator[None]:
        leader = self.particles.take(np.array([self._log_mass().argmax()]))
        self.hints.append(Hints.of(self.pair, self.prior, leader))
        guide = Guide(self.prior, archive, self.hints, self.beta, self.rng)
        for _ in range(count):
            for move in self.moves:
                step(self.pair, guide, self.particles, move, self.rng)
            yield

    def _log_mass(self) -> np.ndarray:
        return self.beta * self.particles.log_likelihood - _PRICE * dimensions(self.particles)

    def _agree(self, earlier: list[PairParticles], later: list[PairParticles]) -> bool:
        # A change of a tenth in the probability of a relation counts as one of 1 in the log-likelihood.
        return not is_drifting(*(10 * np.mean([p.related for p in own], axis=0) for own in (earlier, later)))
