"""The posterior over orders, roots, noise and the alignment, by tempered sequential Monte Carlo.

Beside the `Population` a few scouts start at the given maxima and stay at beta = 1. They show the moves where
to propose, and replace the population only if they hold far more mass than it has found.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.algebra.lines import as_carma
from gpytorch_sde.bayes.cycles import Candidates
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.bayes.lags import Scan, agree
from gpytorch_sde.bayes.line_tempering import LineTempering
from gpytorch_sde.bayes.mode import best_particle
from gpytorch_sde.bayes.mode_mixture import ModeMixture
from gpytorch_sde.bayes.move_context import MoveContext
from gpytorch_sde.bayes.observation_space import Doubts
from gpytorch_sde.bayes.particles import Particles
from gpytorch_sde.bayes.population import NO_MODEL, Population, population_size
from gpytorch_sde.bayes.proposals import Guide, likely_lines, residual_peaks, window_peaks
from gpytorch_sde.bayes.sections import PAIR, structure_table
from gpytorch_sde.bayes.space import Space
from gpytorch_sde.bayes.sweep import sweep
from gpytorch_sde.bayes.target import Target
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.parts import LONG, part_of
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import Prior
from gpytorch_sde.support.threads import in_turns

# The most rounds at beta = 1.
_ROUNDS = 12
# Above this beta the posterior is near enough to the scouts' for their modes to be proposed whole.
_COLD = 0.2
# Two scouts start at each of the most promising maxima; only one where the population is small.
_SCOUTS = 24
# What one of a few harmonics adds to the cost of a likelihood.
_HARMONIC_COST = 0.5
# While beta times the number of points is under this, the moves mix at once and one sweep is enough.
_FEW_POINTS = 5.0
# The highest power of a part's own likelihood. Its chance features then stay within the tempered posterior.
_PART_POWER = 0.4
# How many stages on parts pass between two scans of the whole.
_PART_SCANS = 3
# The numbers of points between which the particles move in two halves. With fewer, the threads would wait for
# the interpreter. With more, the bookkeeping hardly counts, and the threads share each call of the engine.
_HALVED = (700, 8000)
# Families are formed anew if one has less than this share; neighbours, so many, are often siblings.
_LEAST_FAMILY, _SIBLINGS = 0.3, 4


@dataclass(frozen=True, eq=False)
class CycleSeeds:
    """The candidates of each cycle, and good models that have some: backgrounds, choices and shapes."""

    slots: Sequence[Candidates]
    backgrounds: ModelBatch
    choices: np.ndarray
    shapes: np.ndarray


@dataclass(frozen=True)
class Seeds:
    """What a search has found before the posterior is explored.

    Attributes:
        models: Maxima of the likelihood. Those of orders that are not allowed are ignored.
        alignment: Under which they were found.
        scans: The likelihood along each lag.
        resolution: Modes of a lag that are nearer than this count as one.
        doubts: About the measurements.
        cycles: None if no cycle is worth a look.
    """

    models: ModelBatch
    alignment: Alignment
    scans: Sequence[Scan] = ()
    resolution: float = 0.0
    doubts: Doubts = field(default_factory=Doubts)
    cycles: CycleSeeds | None = None


@dataclass(frozen=True)
class Posterior:
    """The result of `explore`, in standard units.

    Attributes:
        ensemble: Equally weighted draws.
        alignments: That of each draw.
        model: The mode within the most probable order.
        background: The mode without its cycles.
        alignment: That of the mode.
        converged: False if the chains were still drifting when their budget ran out.
    """

    ensemble: Ensemble
    alignments: Alignment
    model: Model
    background: Model
    alignment: Alignment
    converged: bool


def target_for(
    series: StandardSeries, doubts: Doubts | None = None, cycles: Sequence[Candidates] = ()
) -> Target:
    """Return the posterior that the options of a series define."""
    options = series.options
    table = structure_table(options.max_order, options.order, options.ma)
    return Target(Space(table, options.prior or Prior(), series.cadence), series, doubts, cycles)


def explore(
    series: StandardSeries,
    seeds: Seeds,
    rng: np.random.Generator,
    *,
    report: Callable[[float], None] = lambda share: None,
    most_rounds: int = _ROUNDS,
) -> Posterior:
    """Sample the posterior of a series, at a cost of some 100,000 likelihoods; fewer for a long record.

    Args:
        series: The data, with the options.
        seeds: Where to look first.
        rng: The only source of randomness.
        report: Called now and then with the share of the work that is done.
        most_rounds: The budget of the last phase.

    Raises:
        InputError: No allowed model gives the data a finite likelihood.
    """
    target, known = seeded(series, seeds)
    run = Run(target, known, seeds.scans, rng)
    run.anneal(lambda share: report(0.55 * share))
    draws, converged = run.sample(lambda share: report(0.55 + 0.4 * share), most_rounds)
    best = best_particle(target, draws, seeds.resolution)
    report(1.0)

    models, alignments = as_draws(target, draws, rng)
    model, alignment = target.models(best, scale=best.misfit / target.freedom if target.scale_free else 1.0)
    ensemble = Ensemble.equally_weighted(models)
    return Posterior(
        ensemble, alignments, as_carma(model).model(0), model.model(0), alignment.take(0), converged
    )


def seeded(series: StandardSeries, seeds: Seeds) -> tuple[Target, Particles]:
    """Return the posterior of a series, and those of the seeds that it allows."""
    target = target_for(series, seeds.doubts, seeds.cycles.slots if seeds.cycles else ())
    known = target.adopt(seeds.models, seeds.alignment)
    if cycles := seeds.cycles:
        known = known.join(target.adopt(cycles.backgrounds, seeds.alignment, (cycles.choices, cycles.shapes)))
    return target, known


def as_draws(target: Target, draws: Particles, rng: np.random.Generator) -> tuple[ModelBatch, Alignment]:
    """Return the CARMA models and the alignments of particles."""
    # Given the rest, the scale that was integrated out follows an inverse chi-squared law.
    scales = draws.misfit / rng.chisquare(target.freedom, len(draws)) if target.scale_free else 1.0
    models, alignments = target.models(draws, scale=scales)
    return as_carma(models), alignments


class Run(Population[Particles]):
    """The population, followed in the same arrays by the scouts.

    It is drawn from the prior, unless a ``population`` is given: that starts at beta = 1. While beta is low,
    a part of a long record stands for the whole, and the scouts rest.
    """

    remembered = 3000

    def __init__(
        self,
        target: Target,
        seeds: Particles,
        scans: Sequence[Scan],
        rng: np.random.Generator,
        population: Particles | None = None,
    ) -> None:
        self.whole, self.scans = target, scans
        self.target = _target_at(target, 0.0) if population is None else target
        ranked = np.argsort(-target.log_mass(seeds), kind="stable")[: _SCOUTS // 2]
        members = _first_population(self.target, seeds, rng) if population is None else population
        count = np.clip(population_size(target.space.count) // 6, _SCOUTS // 2, _SCOUTS)
        scouts = [seeds.take(np.resize(ranked, count))] if len(seeds) else []
        super().__init__(members.join(*scouts), len(members), rng, float(population is not None))
        if population is None:
            # It will be annealed, so the rounds have only to confirm that it has arrived.
            self.round_sweeps, self.kept_rounds = 4 if len(target.series) < LONG else 3, 3
        if not self.target.is_whole:
            self.particles = self.target.weighed(self.particles)
        self.trails: deque[Particles] = deque(maxlen=60)
        self.family = np.arange(self.size) % 2
        self.families: deque[np.ndarray] = deque(maxlen=self.history.maxlen)
        self.searching = bool((target.space.kinds >= PAIR).any())
        self.aliases = window_peaks(target) if self.searching else np.empty(0)
        self.first_lines = likely_lines(target, seeds) if self.searching else np.empty((0, 2))
        self.tempering = LineTempering(target.space, self.first_lines[:, 0])
        self.lines: deque[np.ndarray] = deque(maxlen=4)
        self.adaptations = itertools.count()

    def _reweighted(self, beta: float) -> np.ndarray:
        before = self._log_tempered(self.beta)
        self.stage_sweeps = 2 if beta * self.whole.space.count > _FEW_POINTS else 1
        wider = self.target if self.target.is_whole else _target_at(self.whole, beta)
        if len(wider.part) > len(self.target.part):
            old, self.target, self.particles = self.particles, wider, wider.weighed(self.particles)
            rows = np.flatnonzero(np.isfinite(self.particles.log_likelihood[: self.size]))
            if not rows.size:
                raise InputError(NO_MODEL)
            # Parts differ by a constant, which must not count where old and new particles are ranked.
            shift = np.median(self.particles.log_likelihood[rows] - old.log_likelihood[rows])
            for earlier in self.history:
                earlier.log_likelihood[:] += shift
        return self._log_tempered(beta) - before

    def _log_tempered(self, beta: float) -> np.ndarray:
        lean = self.tempering.log_factor(self.particles, beta)
        return beta * self.particles.log_likelihood[: self.size] + lean[: self.size]

    def _move(self, archive: Particles, count: int) -> Iterator[None]:
        # A scan of all residuals over a very wide band would cost more than the stage itself.
        frequencies = self.target.space.highest * self.target.space.duration
        if next(self.adaptations) % (1 + frequencies // 2e5 + _PART_SCANS * (not self.target.is_whole)) == 0:
            self._scan()
        guide, shares = self._guide(archive), self._shares()
        rngs = self.rng.spawn(count * len(shares))
        chains = in_turns(lambda k: self._swept(guide, shares[k], rngs[k :: len(shares)]), range(len(shares)))
        for states in zip(*chains, strict=True):
            for rows, particles in zip(shares, states, strict=True):
                self.particles.put(rows, particles)
            yield

    def _log_mass(self) -> np.ndarray:
        return self.target.log_mass(self.particles, self.beta)

    def _agree(self, earlier: list[Particles], later: list[Particles]) -> bool:
        return agree(self._lags(earlier), self._lags(later), self.size)

    def _lags(self, sweeps: list[Particles]) -> np.ndarray:
        return np.vstack([particles.observation[:, self.target.observation.lags] for particles in sweeps])

    def _shares(self) -> list[np.ndarray]:
        """Return the rows that move. Of two halves, one's bookkeeping can overlap the other's likelihoods."""
        count = len(self.particles) if self.target.is_whole else self.size
        halves = 2 if _HALVED[0] < len(self.target.part) * _cost(self.target) < _HALVED[1] else 1
        return [np.arange(first, count, halves) for first in range(halves)]

    def _swept(self, guide: Guide, rows: np.ndarray, rngs: list[np.random.Generator]) -> list[Particles]:
        """Return some particles after each of as many sweeps as there are generators."""
        beta, states = np.where(rows < self.size, self.beta, 1.0), [self.particles.take(rows)]
        for rng in rngs:
            states.append(states[-1].take(np.arange(len(rows))))
            sweep(MoveContext(self.target, guide, states[-1], beta, rng, self._labels()[rows]))
        return states[1:]

    def _remember(self) -> None:
        super()._remember()
        self.families.append(self._labels())
        if self.target.is_whole:
            self.trails.append(self.particles.take(np.arange(self.size, len(self.particles))))

    def _labels(self) -> np.ndarray:
        """Return the family of each particle; -1 for a scout."""
        return np.append(self.family, np.full(len(self.particles) - self.size, -1))

    def _descend(self, parents: np.ndarray) -> None:
        super()._descend(parents)
        inherited, fresh = self._labels()[parents], np.arange(self.size) // _SIBLINGS % 2
        family = np.where(inherited < 0, fresh, inherited)
        self.family = family if _LEAST_FAMILY < family.mean() < 1 - _LEAST_FAMILY else fresh

    def _guide(self, archive: Particles) -> Guide:
        modes = self._modes(archive) if self.beta > _COLD else []
        lines = np.vstack([self.first_lines, *self.lines])
        by_key = archive.take(np.argsort(archive.key, kind="stable"))
        return Guide(by_key, self.beta, lines, self.aliases, modes, self.tempering, self.scans)

    def _modes(self, archive: Particles) -> list[ModeMixture]:
        """Fit a mixture for each of two families, to the members of the other. Scouts alone suit both.

        A mixture is densest at the particles to which it was fitted, so those would leave their modes too
        readily. That would drain the rarer, higher orders.
        """
        if not self.families:
            return [ModeMixture(self.target, archive, self.rng)] * 2
        family, scouts = np.concatenate(self.families), sum(map(len, self.trails))
        others = (archive.take(np.flatnonzero(family == other)).join(*self.trails) for other in (1, 0))
        return [ModeMixture(self.target, each, self.rng, scouts) for each in others]

    def _scan(self) -> None:
        """Look for lines that the leading particle, or a random one, has left in its residuals."""
        if self.searching:
            leader = self.target.log_mass(self.particles).argmax()
            row = leader if self.rng.random() < 0.5 else self.rng.integers(self.size)
            self.lines.append(residual_peaks(self.whole, self.particles.take(np.array([row])), 6))


def _target_at(whole: Target, beta: float) -> Target:
    """Return the posterior through the smallest part, a half, a quarter and so on, that suits a beta."""
    if len(whole.series) < LONG or beta > _PART_POWER / 2:
        return whole
    return whole.through(part_of(whole.series, 2.0 ** np.ceil(np.log2(max(beta, 1e-12) / _PART_POWER))))


def _cost(target: Target) -> float:
    """Return the factor by which the harmonics of a first population raise the cost of a likelihood."""
    harmonics = target.cycles.mean_count
    return 1 + harmonics * (_HARMONIC_COST + harmonics / 16)


def _first_population(target: Target, seeds: Particles, rng: np.random.Generator) -> Particles:
    size = population_size(target.space.count, _cost(target))
    start = target.draw(2 * size, rng)
    pool = start.take(np.flatnonzero(np.isfinite(start.log_likelihood)))
    pool = pool if len(pool) else seeds
    if not len(pool):
        raise InputError(NO_MODEL)
    return pool.take(np.arange(size) % len(pool))
