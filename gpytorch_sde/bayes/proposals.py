"""What the moves know in advance: earlier particles, peaks of periodograms and the spectral window."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpytorch_sde.bayes.lags import Scan
from gpytorch_sde.bayes.likelihood import surprises, without_mean
from gpytorch_sde.bayes.line_tempering import LineTempering
from gpytorch_sde.bayes.mode_mixture import ModeMixture
from gpytorch_sde.bayes.particles import Particles
from gpytorch_sde.bayes.sections import ACTIVE, FREQUENCY, KINDS, LINE, PAIR
from gpytorch_sde.bayes.space import Space
from gpytorch_sde.bayes.target import Target
from gpytorch_sde.data.periodogram import affordable
from gpytorch_sde.maxima.starts import likely_frequencies
from gpytorch_sde.support.threads import in_threads

# Bumps in one `Library`, taken from earlier particles and from periodograms.
_KNOWN, _SUGGESTED = 40, 24
# The share of new sections that come straight from the prior. It keeps every section removable.
_BLIND = 0.4


@dataclass(frozen=True)
class Guide:
    """Fixed information that shapes the moves. While it does not change, they leave the posterior invariant.

    Attributes:
        archive: Earlier particles, sorted by `Particles.key`.
        beta: The power of the likelihood at which they were drawn.
        lines: The log angular frequency and the power of peaks of periodograms, shape [L, 2].
        aliases: The angular frequencies at which the sampling repeats itself.
        modes: For each family of particles, the modes that the others have found; none while beta is too low
            for separate modes to form.
        tempering: What is added to the prior below beta = 1.
        scans: The likelihood along each lag.
    """

    archive: Particles
    beta: float
    lines: np.ndarray
    aliases: np.ndarray
    modes: Sequence[ModeMixture]
    tempering: LineTempering
    scans: Sequence[Scan] = ()

    @cached_property
    def keys(self) -> np.ndarray:
        """The keys of the archive."""
        return self.archive.key


def window_peaks(target: Target) -> np.ndarray:
    """Return the angular frequencies of the strong peaks of the spectral window, which make aliases."""
    t = target.series.observations.t
    f, power = likely_frequencies(t, np.ones(len(t)), affordable(t, target.space.highest / np.pi), 8)
    return 2 * np.pi * f[(power > 0.1 * len(t)) & (f * target.space.duration > 1)]


def residual_peaks(target: Target, particle: Particles | None, count: int, whole: bool = False) -> np.ndarray:
    """Return rows for `Guide.lines`: from the innovations of one particle, or else from the values.

    Only a ``whole`` scan reaches the highest frequency whatever that costs.
    """
    data = target.series.observations
    values = data.columns[0]
    if particle is not None:
        model, alignment = target.models(particle)
        data = without_mean(model, target.series.aligned(alignment.take(0)).observations)
        values = surprises(model, data)
    highest = target.space.highest / (2 * np.pi)
    f, power = likely_frequencies(data.t, values, highest if whole else affordable(data.t, highest), count)
    # The strongest peaks are listed several times, to be proposed more often.
    repeats = np.maximum(4 // np.arange(1, len(f) + 1), 1)
    return np.column_stack([np.log(2 * np.pi * f), power]).repeat(repeats, axis=0)


def likely_lines(target: Target, seeds: Particles) -> np.ndarray:
    """Return rows for `Guide.lines`: from the values, and from what the simplest and the best seed leave."""
    models: list[Particles | None] = [None]
    if len(seeds):
        rows = {seeds.structure.argmin(), target.log_mass(seeds).argmax()}
        models += [seeds.take(np.array([row])) for row in sorted(rows)]
    return np.vstack(in_threads(lambda model: residual_peaks(target, model, 4, model is models[-1]), models))


class Library:
    """A density over single sections: the prior, mixed with Gaussian bumps where sections are likely."""

    def __init__(self, space: Space, guide: Guide, rng: np.random.Generator) -> None:
        self._space = space
        parts = zip(_known(space, guide, rng), _suggested(space, guide, rng), strict=True)
        self._kinds, self._centres, self._widths = map(np.concatenate, parts)
        self._blind = _BLIND if len(self._kinds) else 1.0
        self._chances = space.rates / space.rates.sum()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the kinds [count] and the coordinates [count, 4] of independent sections."""
        kinds = rng.choice(len(KINDS), count, p=self._chances)
        x = self._space.draw_coordinates(kinds, rng)
        rows = np.flatnonzero(rng.random(count) >= self._blind)
        if rows.size:
            bump = rng.integers(len(self._kinds), size=rows.size)
            kinds[rows] = self._kinds[bump]
            x[rows] = self._centres[bump] + self._widths[bump] * rng.standard_normal((rows.size, 4))
        return kinds, x * ACTIVE[kinds]

    def log_density(self, kinds: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the log-density of sections under `draw`."""
        density = self._blind * self._chances[kinds] * np.exp(self._space.log_densities(kinds, x).sum(axis=1))
        for kind in np.unique(self._kinds):
            rows, bumps = np.flatnonzero(kinds == kind), self._kinds == kind
            centres, widths = self._centres[bumps], self._widths[bumps]
            used = np.flatnonzero(ACTIVE[kind])
            squares = sum(((x[rows, k, None] - centres[:, k]) / widths[:, k]) ** 2 for k in used)
            heights = (
                (1 - self._blind) / len(self._kinds) / (np.sqrt(2 * np.pi) * widths[:, used]).prod(axis=1)
            )
            density[rows] += np.exp(-0.5 * np.minimum(squares, 1000)) @ heights
        return np.log(np.maximum(density, 1e-300))


def _known(space: Space, guide: Guide, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return bumps around sections of earlier particles."""
    present = np.flatnonzero(guide.archive.kinds)
    chosen = rng.choice(present, _KNOWN) if present.size else present
    kinds, x = guide.archive.kinds.take(chosen), guide.archive.x.reshape(-1, 4)[chosen]
    return kinds, x, space.widths(kinds, x, guide.beta) * np.exp(rng.uniform(-1, 0.5, (len(kinds), 1)))


def _suggested(space: Space, guide: Guide, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return bumps of narrow lines at peaks of periodograms."""
    allowed = np.intersect1d(space.kinds, [PAIR, LINE])
    count = _SUGGESTED if allowed.size and len(guide.lines) else 0
    log_omega, power = guide.lines[rng.integers(max(len(guide.lines), 1), size=count)].T
    resolved = log_omega + np.log(space.duration)
    centres = np.column_stack([log_omega, resolved + rng.uniform(-3, 2, count), 0 * power, np.log1p(power)])
    widths = np.tile([1.0, 1.0, 0.8, 1.2], (count, 1))
    widths[:, FREQUENCY] = np.minimum(np.exp(rng.uniform(-1.5, 0.7, count) - resolved), 1)
    return allowed[rng.integers(max(allowed.size, 1), size=count)], centres, widths
