"""The posterior density of particles, with the mean and (if possible) the variance integrated out."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.algebra.structure import MAX_ATOM
from gpytorch_sde.bayes.cycles import ABSENT, COORDINATES, WIDTHS, Candidates, CycleSpace
from gpytorch_sde.bayes.likelihood import likelihood
from gpytorch_sde.bayes.observation_space import Doubts, ObservationSpace
from gpytorch_sde.bayes.particles import Particles, State
from gpytorch_sde.bayes.sections import ACTIVE, PAIR, QUALITY
from gpytorch_sde.bayes.space import NOISE_RATIO, VARIANCE, Space
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.parts import LONG, part_of
from gpytorch_sde.data.standard import StandardSeries

# Below this ratio to the variance, white noise is lost in the rounding of the values.
_LEAST_NOISE = np.log(1e-14)
# Two ratios of white noise to the variance that the fast path can follow, and a loss of log-likelihood
# between them that no prior makes up for.
_PROBES, _HOPELESS = (1e-7, 1e-6), 40.0
# The log Q of critical damping.
_CRITICAL = np.log(0.5)
# The share of the points in a glance.
_GLANCE = 1 / 20


class Target:
    """The posterior of one series, in its standard units.

    The coefficients of the mean have a flat prior. Unless something has a size of its own, as error bars do,
    the common scale of process and noise has the prior ``1 / scale``. With G the Gram matrix of values and
    regressors, and ``misfit = G_yy - G_yx G_xx^-1 G_xy``, the log of the integrated likelihood is then
    ``-(log|C| + log|G_xx| + misfit) / 2``, or the same with ``(N - c) log(misfit)`` in place of ``misfit``.

    Attributes:
        space: The prior over sections.
        observation: The prior over alignments.
        cycles: The prior over cycles.
        series: The data.
        part: Those points from which the likelihood is computed; see `through`.
        scale_free: Whether the scale is integrated out.
        fit_noise: Whether white noise is allowed.
        freedom: The number of values less the number of regressors.
    """

    def __init__(
        self,
        space: Space,
        series: StandardSeries,
        doubts: Doubts | None = None,
        cycles: Sequence[Candidates] = (),
    ) -> None:
        self.space, self.series, self.part, self.fit_noise = space, series, series, series.options.noise
        self.observation = ObservationSpace(series, Doubts() if doubts is None else doubts)
        self.cycles = CycleSpace(cycles, space.duration, space.highest)
        self.scale_free = not (series.observations.error_variance.any() or doubts or cycles)
        self.freedom = max(len(series) - len(series.design.terms), 1)

    @property
    def is_whole(self) -> bool:
        """Whether the likelihood is that of all points."""
        return self.part is self.series

    def through(self, part: StandardSeries) -> Self:
        """Return the posterior in which the log-likelihood of a part, scaled up, stands for the whole."""
        target = copy(self)
        target.part = part
        vars(target).pop("glance", None)
        return target

    @cached_property
    def glance(self) -> Self | None:
        """The posterior through a much smaller part, which is enough to show that a model is hopeless."""
        if len(self.part) < LONG:
            return None
        part = part_of(self.series, _GLANCE * len(self.part) / len(self.series))
        return self.through(part) if 4 * len(part) < len(self.part) else None

    def evaluate(self, state: State, shape: np.ndarray | None = None, tolerance: float = 0.02) -> Particles:
        """Return the particles of a state: `describe`, then `weighed`."""
        return self.weighed(self.describe(state, shape), tolerance)

    def weighed(self, particles: Particles, tolerance: float = 0.02) -> Particles:
        """Return the particles with their likelihoods, to within ``tolerance`` for a model that fits."""
        count = len(particles)
        particles = replace(particles, log_likelihood=np.full(count, -np.inf), misfit=np.ones(count))
        price = particles.resemblance
        if particles.outlying.size:
            price = price + self.observation.log_price(particles.outlying)
        if self.cycles:
            with np.errstate(all="ignore"):
                price = price + self.cycles.log_price(particles.cycles, particles.cycle_shapes)
        rows = np.flatnonzero(np.isfinite(particles.log_prior) & np.isfinite(price))
        if rows.size:
            rows = rows[np.argsort(self._lane_keys(particles, rows), kind="stable")]
            models, alignments = self.models(particles, rows)
            values, misfit = self._likelihoods(models, alignments, tolerance, exact=False)
            hard = np.flatnonzero(values == -np.inf)
            if self.fit_noise and hard.size:
                hard = hard[~self._is_too_smooth(models.take(hard), alignments.take(hard), tolerance)]
            if hard.size:
                found = self._likelihoods(models.take(hard), alignments.take(hard), tolerance, exact=True)
                values[hard], misfit[hard] = found
            particles.log_likelihood[rows], particles.misfit[rows] = values + price[rows], misfit
            if self.scale_free and self.series.design.terms:
                self._restrain(particles)
        return particles

    def models(
        self, particles: Particles, rows: np.ndarray | slice = slice(None), scale: np.ndarray | float = 1.0
    ) -> tuple[ModelBatch, Alignment]:
        """Return the models and alignments of some particles, with all variances multiplied by ``scale``."""
        orders = self.space.table.orders.take(particles.structure[rows], axis=0)
        variance = (particles.level - particles.shape)[rows]
        noise = np.exp(np.maximum(particles.noise[rows], variance + _LEAST_NOISE))
        noise *= particles.noisy[rows] | (orders[:, 0] == 0)
        variance = np.exp(variance) * scale * (orders[:, 0] > 0)
        white, alignments = self.observation.alignments(
            particles.observation[rows], particles.outlying[rows], noise * scale
        )
        models = ModelBatch.from_factors(orders, particles.factors[rows], variance, white)
        if self.cycles:
            models = self.cycles.added_to(models, particles.cycles[rows], particles.cycle_shapes[rows])
        return models, alignments

    def draw(self, count: int, rng: np.random.Generator) -> Particles:
        """Draw particles from the prior."""
        return self.evaluate(self.draw_state(count, rng), np.zeros(count))

    def draw_state(self, count: int, rng: np.random.Generator) -> State:
        """Draw coordinates from the prior. Each level is that of a model whose `Particles.shape` is 0."""
        space = self.space
        kinds = rng.choice(space.table.kinds, count, p=space.structure_probabilities())
        level = np.zeros(count) if self.scale_free else VARIANCE.draw(rng, count)
        noisy = self.fit_noise & (rng.random(count) < space.prior.noise)
        x, noise = space.draw_coordinates(kinds, rng), level + NOISE_RATIO.draw(rng, count)
        observation = self.observation.draw(count, rng), self.observation.draw_outliers(count, rng)
        return State(kinds, x, level, noise, noisy, *observation, *self.cycles.draw(count, rng)).canonical()

    def adopt(
        self, models: ModelBatch, alignment: Alignment, cycles: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Particles:
        """Return the particles of those ``models`` that the posterior allows, all under one alignment.

        ``cycles`` has the choices and the shapes of each model's cycles; by default it has none.
        """
        space, size = self.space, (len(models), len(self.cycles))
        choices, shapes = cycles or (np.full(size, ABSENT), np.zeros((*size, len(COORDINATES))))
        rows = [i for i, (p, q) in enumerate(models.orders) if (p or cycles) and space.allows(p, q)]
        kinds = np.zeros((len(rows), space.table.slots), dtype=np.int64)
        x = np.zeros((*kinds.shape, 4))
        for i, row in enumerate(rows):
            if models.orders[row, 0]:
                kinds[i], x[i] = space.sections_of(*models.factors(row))
        variance = np.where(kinds.any(axis=1), np.maximum(models.variance[rows], 1e-10), 0.1)
        observation, noise = self.observation.coordinates(models.white_variance[rows], alignment)
        ratio = noise / variance
        level = np.zeros(len(rows)) if self.scale_free else np.log(variance)
        noise, noisy = level + np.log(ratio.clip(1e-12, 1e6)), self.fit_noise & (ratio > 0)
        outlying = np.tile(alignment.flaws.outlying if alignment.flaws else np.empty(0, bool), (len(rows), 1))
        state = State(kinds, x, level, noise, noisy, observation, outlying, choices[rows], shapes[rows])
        particles = self.evaluate(state.canonical(), np.zeros(len(rows)))
        return particles.take(np.flatnonzero(np.isfinite(particles.log_likelihood)))

    def log_mass(self, particles: Particles, beta: float = 1.0) -> np.ndarray:
        """Estimate the log of the posterior mass around each particle, to within a few units.

        Unlike the density it can be compared between orders, and it gives a thin line no credit for being
        tall.
        """
        widths = np.sqrt(2 * np.pi) * self.space.widths(particles.kinds, particles.x, beta)
        volume = (np.log(widths) * ACTIVE[particles.kinds]).sum(axis=(1, 2))
        if self.cycles:
            volume += (self.cycles.active(particles.cycles) @ np.log(np.sqrt(2 * np.pi) * WIDTHS)).sum(axis=1)
        return beta * particles.log_likelihood + particles.log_prior + volume

    def extent(self, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
        """Return which entries of `State.flat` each particle uses, and their rough posterior deviations."""
        count, sections = len(particles), self.space.widths(particles.kinds, particles.x, 1.0)
        used = (
            ACTIVE[particles.kinds].reshape(count, -1),
            np.ones((count, self.observation.size), bool),
            self.cycles.active(particles.cycles).reshape(count, -1),
            np.tile([not self.scale_free, True], (count, 1)),
        )
        rest = np.r_[
            self.observation.widths, np.tile(WIDTHS, len(self.cycles)), 3 / np.sqrt(self.freedom), 2.0
        ]
        return np.hstack(used), np.hstack([sections.reshape(count, -1), np.tile(rest, (count, 1))])

    def describe(self, state: State, old_shape: np.ndarray | None) -> Particles:
        """Fill in everything but the likelihood, for a state whose structures are allowed and kinds fall.

        Args:
            state: The coordinates.
            old_shape: Where this is not NaN, the state's level belongs to a model of this `Particles.shape`,
                and is shifted so that the variance is kept instead. The shift has unit Jacobian.
        """
        space, count = self.space, len(state)
        found = space.measure(state.kinds, state.x)
        with np.errstate(all="ignore"):
            shape = np.log(found.at_zero) + found.gain
            if old_shape is not None:
                shift = np.where(np.isnan(old_shape), 0.0, shape - old_shape)
                shifted = (
                    {"noise": state.noise - shift} if self.scale_free else {"level": state.level + shift}
                )
                state = replace(state, **shifted)
            variance = state.level - shape
            log_prior = NOISE_RATIO.log_density(state.noise - variance) + found.density
        if not self.scale_free:
            log_prior += VARIANCE.log_density(variance)
        log_prior += np.log(np.where(state.noisy, space.prior.noise, 1 - space.prior.noise))
        if self.observation.size:
            log_prior += self.observation.log_densities(state.observation).sum(axis=1)
        if state.outlying.size:
            log_prior += self.observation.log_start(state.outlying)
        if self.cycles:
            counts, p = self.cycles.counts(state.cycles), space.table.orders[found.structure, 0]
            # A fundamental counts against the highest order, and its harmonics only against the engine's
            # limit.
            allowed = p + 2 * np.count_nonzero(counts, axis=1) <= self.series.options.max_order
            allowed &= p + 2 * counts.sum(axis=1) <= MAX_ATOM
            log_prior += np.where(allowed, self.cycles.log_start(state.cycles, state.cycle_shapes), -np.inf)
        known = [*state.coordinates(), found.structure, found.factors, shape, found.resemblance, log_prior]
        fields = [*known, np.full(count, -np.inf), np.ones(count)]
        return Particles(*fields)

    def _lane_keys(self, particles: Particles, rows: np.ndarray) -> np.ndarray:
        """Return keys by which to sort models, so that those which share lanes are alike.

        They should have as many modes, of which the same oscillate. The largest come first, so that the spare
        lanes fall to the cheapest.
        """
        modes = (self.space.table.orders[:, 0].take(particles.structure[rows]) + 1) // 2
        if self.cycles:
            modes = modes + self.cycles.counts(particles.cycles[rows]).sum(axis=1)
        oscillates = ((particles.kinds >= PAIR) & (particles.x[..., QUALITY] > _CRITICAL))[:, :8]
        pattern = oscillates @ 2.0 ** np.arange(oscillates.shape[1])
        # NumPy sorts such small integers in linear time.
        return (pattern[rows] - 256 * modes).astype(np.int16)

    def _restrain(self, particles: Particles) -> None:
        """Apply the upper shoulder of `VARIANCE`, at the best scale, where that is integrated out.

        A free mean hides any process that is nearly constant over the record, however large. Left alone, a
        few such draws with a hundred times the variance of the values would dominate every average.
        """
        rows = np.flatnonzero(np.isfinite(particles.log_likelihood) & particles.kinds.any(axis=1))
        variance = (particles.level - particles.shape)[rows] + np.log(particles.misfit[rows] / self.freedom)
        shoulder = VARIANCE.log_density(np.maximum(variance, VARIANCE.high))
        particles.log_likelihood[rows] += shoulder - VARIANCE.log_density(VARIANCE.high)

    def _is_too_smooth(self, models: ModelBatch, alignments: Alignment, tolerance: float) -> np.ndarray:
        """Say which models lack white noise so badly that they are not worth the exact path.

        Each is tried with two faint levels of noise. If the fainter one already loses by far, less would
        lose by more.
        """
        count = len(models)
        twice = np.arange(count).repeat(2)
        twins, alignments = models.take(twice), alignments.take(twice)
        twins.white_variance[:] += twins.variance * np.tile(_PROBES, count)
        fainter, louder = self._likelihoods(twins, alignments, tolerance, exact=False)[0].reshape(count, 2).T
        return np.isfinite(fainter) & (fainter < louder - _HOPELESS * len(self.series) / len(self.part))

    def _likelihoods(
        self, models: ModelBatch, alignments: Alignment, tolerance: float, exact: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the integrated log-likelihoods and the misfits, scaled up from the part to the whole."""
        found = likelihood(self.part, models, alignments, tolerance=tolerance / self.space.count, exact=exact)
        freedom = max(len(self.part) - len(self.series.design.terms), 1)
        with np.errstate(all="ignore"):
            fit = freedom * np.log(found.misfit) if self.scale_free else found.misfit
            value = -0.5 * (found.logdet + found.regressor_logdet + fit)
        sound, scale = np.isfinite(value + found.log_likelihood) & (found.misfit >= 0), self.freedom / freedom
        return np.where(sound, scale * value, -np.inf), scale * found.misfit
