"""Particles, and their posterior density with the mean and (if possible) the variance integrated out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.bayes.sections import ACTIVE, FREQUENCY, log_factors, log_gain
from gpytorch_sde.bayes.space import NOISE_RATIO, VARIANCE, Space
from gpytorch_sde.compiled.carma import Observations, profile, spectrum
from gpytorch_sde.data.cadence import Cadence

# Below this ratio to the variance, white noise is lost in the rounding of the values.
_LEAST_NOISE = np.log(1e-14)
# Two ratios of white noise to the variance that the fast path can follow, and a loss of log-likelihood
# between them that no prior makes up for.
_PROBES, _HOPELESS = (1e-7, 1e-6), 40.0


@dataclass(frozen=True)
class State:
    """The coordinates of B models.

    Attributes:
        kinds: The kind of each section, shape [B, S].
        x: The coordinates of each section, shape [B, S, 4].
        level: A mean over frequency of the log of the PSD, shape [B]. The data pin it down almost
            independently of the sections, which the variance is not. Zero if the scale is integrated out.
        noise: The log of the white variance, shape [B]. It follows its prior while it is not in use.
        noisy: Whether the white noise is in use, shape [B]. At order 0 it always is.
    """

    kinds: np.ndarray
    x: np.ndarray
    level: np.ndarray
    noise: np.ndarray
    noisy: np.ndarray

    def __len__(self) -> int:
        return len(self.kinds)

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

    def state(self) -> "State":
        """Return a copy of the coordinates alone."""
        return State(*(values.copy() for values in (self.kinds, self.x, self.level, self.noise, self.noisy)))

    def flat(self) -> np.ndarray:
        """Return the continuous coordinates side by side: those of the sections, the level and the noise."""
        return np.column_stack([self.x.reshape(len(self), -1), self.level, self.noise])

    def with_flat(self, flat: np.ndarray) -> "State":
        """Return the same structures at other values of `flat`."""
        return State(self.kinds, flat[:, :-2].reshape(self.x.shape), flat[:, -2], flat[:, -1], self.noisy)

    def is_canonical(self) -> np.ndarray:
        """Say for each model whether its slots are in the order of `ranks`."""
        return (self.ranks() == np.arange(self.kinds.shape[1])).all(axis=1)

    def ranks(self) -> np.ndarray:
        """Return the canonical order of the slots: by falling kind, then by rising frequency."""
        return np.argsort(self.x[..., FREQUENCY] - 1e3 * self.kinds, axis=1, kind="stable")

    def canonical(self) -> "State":
        """Return the same models with their slots in canonical order."""
        flat = self.ranks() + self.kinds.shape[1] * np.arange(len(self))[:, None]
        x = self.x.reshape(-1, 4).take(flat, axis=0)
        return State(self.kinds.take(flat), x, self.level, self.noise, self.noisy)


@dataclass(frozen=True)
class Particles(State):
    """Models with what is known of them; every added field has shape [B] but ``factors``.

    Attributes:
        structure: The index in the table.
        factors: The AR and MA factors, shape [B, K].
        shape: The level that the model would have at unit variance.
        log_prior: Up to a constant, that of `Target.draw`.
        log_likelihood: Up to a constant, with the mean and perhaps the scale integrated out. It includes the
            factors of the prior that `Target.draw` lacks, so that tempering brings them in too.
        misfit: The generalised least-squares sum of squares.
    """

    structure: np.ndarray
    factors: np.ndarray
    shape: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    misfit: np.ndarray

    @property
    def key(self) -> np.ndarray:
        """A number shared by the particles that have the same coordinates in use."""
        return 2 * self.structure + self.noisy


class Target:
    """The posterior of one record.

    The coefficients of the mean have a flat prior. Without error bars the common scale of process and noise
    has the prior ``1 / scale``. With G the Gram matrix of values and regressors, and
    ``misfit = G_yy - G_yx G_xx^-1 G_xy``, the log of the integrated likelihood is then
    ``-(log|C| + log|G_xx| + misfit) / 2``, or the same with ``(N - c) log(misfit)`` in place of ``misfit``.

    Attributes:
        space: The prior over sections.
        record: The data, with times in mean steps and values in units of their scatter about the mean.
        time_unit: The mean step in the caller's units.
        value_unit: The scatter in the caller's units.
        scale_free: Whether the scale is integrated out.
        fit_noise: Whether white noise is allowed.
        freedom: The number of values less the number of regressors.
    """

    def __init__(self, space: Space, record: Observations, sampling: Cadence, fit_noise: bool) -> None:
        y, regressors = record.columns[0], record.columns[1:]
        if len(regressors):
            y = y - np.linalg.lstsq(regressors.T, y)[0] @ regressors
        self.space, self.fit_noise = space, fit_noise
        self.time_unit, self.value_unit = sampling.mean_step, float(np.sqrt(np.mean(y * y))) or 1.0
        self.observations = Observations(
            (record.t - record.t[0]) / self.time_unit,
            np.vstack([y / self.value_unit, regressors]),
            record.error_variance / self.value_unit**2,
        )
        self.scale_free = not record.error_variance.any()
        self.freedom = max(len(y) - len(regressors), 1)
        self._pivot = sampling.mean_step / sampling.median_step

    def evaluate(self, state: State, shape: np.ndarray | None = None, tolerance: float = 0.02) -> Particles:
        """Return the particles of a state whose structures are allowed and whose kinds fall.

        Args:
            state: The coordinates.
            shape: Where this is not NaN, the state's level belongs to a model of this `Particles.shape`, and
                is shifted so that the variance is kept instead. The shift has unit Jacobian.
            tolerance: The error allowed in the log-likelihood of a model that fits.
        """
        particles = self._describe(state, shape)
        rows = np.flatnonzero(np.isfinite(particles.log_prior))
        if rows.size:
            # Codes do not follow the order, and lanes are fastest when their models have the same one.
            p, q = self.space.table.orders[particles.structure[rows]].T
            rows = rows[np.lexsort((q, p))]
            models = self.candidates(particles, rows)
            values, misfit = self._likelihoods(models, tolerance, exact=False)
            hard = np.flatnonzero(values == -np.inf)
            if self.fit_noise and hard.size:
                hard = hard[~self._is_too_smooth(models.take(hard), tolerance)]
            if hard.size:
                values[hard], misfit[hard] = self._likelihoods(models.take(hard), tolerance, exact=True)
            particles.log_likelihood[rows], particles.misfit[rows] = values, misfit
            particles.log_likelihood[:] += self.space.log_resemblance(state.kinds, state.x)
            if self.scale_free and len(self.observations.columns) > 1:
                self._restrain(particles)
        return particles

    def candidates(
        self, particles: Particles, rows: np.ndarray | slice = slice(None), scale: np.ndarray | float = 1.0
    ) -> ModelBatch:
        """Return the models of some particles, with variance and noise multiplied by ``scale``."""
        orders = self.space.table.orders[particles.structure[rows]]
        variance = (particles.level - particles.shape)[rows]
        noise = np.exp(np.maximum(particles.noise[rows], variance + _LEAST_NOISE))
        noise *= particles.noisy[rows] | (orders[:, 0] == 0)
        variance = np.exp(variance) * scale * (orders[:, 0] > 0)
        return ModelBatch.from_factors(orders, particles.factors[rows], variance, noise * scale)

    def draw(self, count: int, rng: np.random.Generator) -> Particles:
        """Draw particles from the prior."""
        space = self.space
        kinds = rng.choice(space.table.kinds, count, p=space.structure_probabilities())
        level = np.zeros(count) if self.scale_free else VARIANCE.draw(rng, count)
        noisy = self.fit_noise & (rng.random(count) < space.prior.noise)
        state = State(
            kinds, space.draw_coordinates(kinds, rng), level, level + NOISE_RATIO.draw(rng, count), noisy
        )
        return self.evaluate(state.canonical(), np.zeros(count))

    def adopt(self, models: ModelBatch) -> Particles:
        """Return the particles of those ``models`` (in the units of `record`) that the posterior allows."""
        space = self.space
        rows = [i for i, (p, q) in enumerate(models.orders) if p and space.allows(p, q)]
        kinds = np.zeros((len(rows), space.table.slots), dtype=np.int64)
        x = np.zeros((*kinds.shape, 4))
        for i, row in enumerate(rows):
            kinds[i], x[i] = space.sections_of(*models.factors(row))
        variance = np.maximum(models.variance[rows], 1e-10)
        ratio = models.white_variance[rows] / variance
        level = np.zeros(len(rows)) if self.scale_free else np.log(variance)
        state = State(kinds, x, level, level + np.log(ratio.clip(1e-12, 1e6)), self.fit_noise & (ratio > 0))
        particles = self.evaluate(state.canonical(), np.zeros(len(rows)))
        return particles.take(np.flatnonzero(np.isfinite(particles.log_likelihood)))

    def log_mass(self, particles: Particles, beta: float = 1.0) -> np.ndarray:
        """Estimate the log of the posterior mass around each particle, to within a few units.

        Unlike the density it can be compared between orders, and it gives a thin line no credit for being
        tall.
        """
        widths = np.sqrt(2 * np.pi) * self.space.widths(particles.kinds, particles.x, beta)
        volume = (np.log(widths) * ACTIVE[particles.kinds]).sum(axis=(1, 2))
        return beta * particles.log_likelihood + particles.log_prior + volume

    def _describe(self, state: State, old_shape: np.ndarray | None) -> Particles:
        """Fill in everything but the likelihood."""
        space, count = self.space, len(state)
        structure = space.table.find(state.kinds)
        orders = space.table.orders[structure]
        with np.errstate(all="ignore"):
            logs = log_factors(state.kinds, state.x, space.duration)
            factors = np.nan_to_num(space.table.factors(structure, logs), nan=1.0)
            unit = ModelBatch.from_factors(orders, factors, np.ones(count), np.zeros(count))
            at_zero = spectrum(unit, np.zeros(1))[:, 0] if count else np.zeros(0)
            shape = np.where(
                orders[:, 0] > 0, np.log(at_zero) + log_gain(state.kinds, logs, self._pivot), 0.0
            )
            if old_shape is not None:
                shift = np.where(np.isnan(old_shape), 0.0, shape - old_shape)
                shifted = (
                    {"noise": state.noise - shift} if self.scale_free else {"level": state.level + shift}
                )
                state = replace(state, **shifted)
            variance = state.level - shape
            log_prior = NOISE_RATIO.log_density(state.noise - variance) + space.log_density(
                state.kinds, state.x
            )
        if not self.scale_free:
            log_prior += VARIANCE.log_density(variance)
        log_prior += np.log(np.where(state.noisy, space.prior.noise, 1 - space.prior.noise))
        unknown = np.full(count, -np.inf)
        coordinates = state.kinds, state.x, state.level, state.noise, state.noisy
        return Particles(*coordinates, structure, factors, shape, log_prior, unknown, np.ones(count))

    def _restrain(self, particles: Particles) -> None:
        """Apply the upper shoulder of `VARIANCE`, at the best scale, where that is integrated out.

        A free mean hides any process that is nearly constant over the record, however large. Left alone, a
        few such draws with a hundred times the variance of the values would dominate every average.
        """
        rows = np.flatnonzero(np.isfinite(particles.log_likelihood) & particles.kinds.any(axis=1))
        variance = (particles.level - particles.shape)[rows] + np.log(particles.misfit[rows] / self.freedom)
        shoulder = VARIANCE.log_density(np.maximum(variance, VARIANCE.high))
        particles.log_likelihood[rows] += shoulder - VARIANCE.log_density(VARIANCE.high)

    def _is_too_smooth(self, models: ModelBatch, tolerance: float) -> np.ndarray:
        """Say which models lack white noise so badly that they are not worth the exact path.

        Each is tried with two faint levels of noise. If the fainter one already loses by far, less would
        lose by more.
        """
        count = len(models)
        twins = models.take(np.arange(count).repeat(2))
        twins.white_variance[:] += twins.variance * np.tile(_PROBES, count)
        fainter, louder = self._likelihoods(twins, tolerance, exact=False)[0].reshape(count, 2).T
        return np.isfinite(fainter) & (fainter < louder - _HOPELESS)

    def _likelihoods(
        self, models: ModelBatch, tolerance: float, exact: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the integrated log-likelihoods and the misfits.

        The regressors are eliminated from the Gram matrices, one pivot at a time.
        """
        result = profile(models, self.observations, tolerance=tolerance / self.space.count, exact=exact)
        gram, logdet = result.gram, result.logdet
        with np.errstate(all="ignore"):
            for k in range(gram.shape[1] - 1, 0, -1):
                pivot = gram[:, k, k]
                logdet = logdet + np.log(pivot)
                gram = gram[:, :k, :k] - gram[:, :k, k:] * gram[:, k:, :k] / pivot[:, None, None]
            misfit = gram[:, 0, 0]
            value = -0.5 * (logdet + (self.freedom * np.log(misfit) if self.scale_free else misfit))
        return np.where(np.isfinite(value + result.log_likelihood) & (misfit >= 0), value, -np.inf), misfit
