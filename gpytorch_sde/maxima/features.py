"""Quick answers about one series, from which a kernel can start: its lines, its scales, and a CARMA model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpytorch_sde.algebra.batch import Model, ModelBatch, Order
from gpytorch_sde.compiled.carma import Observations, profile, smooth
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.periodogram import affordable, strongest_peaks
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.maxima.bounds import bounds_for
from gpytorch_sde.maxima.ladder import Ladder
from gpytorch_sde.maxima.optimisation import LANES
from gpytorch_sde.options import MAX_ORDER, FitOptions

_MOST_POINTS, _STRETCHES = 2500, 4
_NOMINEES = 8
_NOISE_RATIOS = np.array([1e-4, 1e-2, 0.3, 5.0])


@dataclass(frozen=True, eq=False)
class Sketch:
    """A series in standard form, less the lines taken from it. Answers are in the caller's units."""

    series: StandardSeries

    @classmethod
    def of(cls, t: np.ndarray, y: np.ndarray) -> "Sketch":
        """Take a series. Of a long one, keep a few whole stretches and a random sample."""
        if len(t) > _MOST_POINTS:
            ranks, length = np.argsort(t, kind="stable"), _MOST_POINTS // (2 * _STRETCHES)
            starts = np.linspace(0, len(t) - length, _STRETCHES).astype(int)
            sample = np.random.default_rng(0).choice(len(t), _MOST_POINTS // 2, replace=False)
            rows = ranks[np.union1d(starts[:, None] + np.arange(length), sample)]
            t, y = t[rows], y[rows]
        return cls(standardise(Inputs(t, y, None), FitOptions()))

    @property
    def duration(self) -> float:
        """The last time less the first."""
        return self.series.duration * self.series.units.time

    @property
    def variance(self) -> float:
        """That of what is left of the values."""
        return max(float(self._values.var()), 1e-12) * self.series.units.value**2

    @property
    def timescale(self) -> float:
        """The length scale of the Matern-3/2 process that fits best."""
        return float(np.sqrt(3) / self._background.ar_omega[0]) * self.series.units.time

    def strongest_frequency(self) -> float:
        """Return the frequency whose sine gains most over a smooth background, in cycles."""
        data, model = self.series.observations, self._background.batch
        pull = smooth(
            model, Observations(data.t, self._values[None], data.error_variance), np.ones(len(data.t), bool)
        )[0]
        highest = affordable(data.t, self.series.cadence.max_frequency)
        f = np.concatenate(
            [strongest_peaks(data.t, each, highest, _NOMINEES)[0] for each in (pull[0, 0], self._values)]
        )
        f = np.append(f[f * self.series.duration > 1.5], 2 / self.series.duration)
        return (
            float(f[profile(model, self._with_sines(f[:, None]), tolerance=1e-6).log_likelihood.argmax()])
            / self.series.units.time
        )

    def without(self, frequency: float, harmonics: int = 1) -> tuple["Sketch", float]:
        """Take out a cycle; return what is left, and the cycle's variance."""
        f = (
            frequency
            * self.series.units.time
            * np.arange(1, min(harmonics, max(len(self.series) // 6, 1)) + 1)
        )
        data = self._with_sines(f[None])
        weights = np.nan_to_num(profile(self._background.batch, data, tolerance=1e-6).coefficients[0, 1:])
        cycle = weights @ data.columns[0, 2:]
        return Sketch(self.series.less(cycle)), max(float(cycle.var()), 1e-6) * self.series.units.value**2

    def spread(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return time scales from slow to fast, and the variance that lies around each."""
        t, units = self.series.observations.t, self.series.units
        slowest = self.series.duration / 2
        scales = np.geomspace(slowest, min(3 * self.series.cadence.median_step, slowest / 2), count)
        # The semivariogram at a lag holds the variance of all that is faster.
        partners = [np.searchsorted(t, t + lag) for lag in np.sqrt(scales[1:] * scales[:-1])]
        faster = [
            0.5 * np.mean((self._values[to[to < len(t)]] - self._values[to < len(t)]) ** 2) for to in partners
        ]
        levels = np.minimum.accumulate([self._values.var(), *faster])
        return scales * units.time, np.maximum(
            -np.diff(levels, append=0.0), 0.1 * levels + 1e-12
        ) * units.value**2

    def carma(self, order: Order) -> Model | None:
        """Return a model from a short climb through a few lower orders; None if the order is too high."""
        options = FitOptions(order=order, n_starts=LANES) if order[0] <= MAX_ORDER else None
        if options is None or len(self.series) <= options.parameter_count(order):
            return None
        ladder = Ladder(bounds_for(self.series, options), np.random.default_rng(0))
        chain = [(p, max(order[1] - (order[0] - p), 0)) for p in range(order[0], 0, -2)]
        for rung in sorted({(0, 0), (1, 0), *chain}):
            ladder.growth_phase(rung)
        if order[0] > 2:
            ladder.improve(self._with_smooth_trend(ladder.rungs[order]))
        return self.series.in_callers_units(ladder.rungs[order])

    @property
    def _values(self) -> np.ndarray:
        return self.series.observations.columns[0]

    @cached_property
    def _background(self) -> Model:
        scales = np.geomspace(self.series.cadence.median_step / 2, self.series.duration, 16)
        omega, noise = (each.ravel() for each in np.meshgrid(np.sqrt(3) / scales, _NOISE_RATIOS))
        models = ModelBatch(
            np.tile([2, 0], (len(omega), 1)), np.column_stack([omega**0, omega, omega**0]), noise
        )
        found = profile(models, self.series.observations, rescale=True, tolerance=1e-6)
        return models.model(best := int(found.log_likelihood.argmax())).scaled(float(found.scale[best]))

    def _with_smooth_trend(self, model: Model) -> list[Model]:
        """Return starts whose most damped pair is slow. A climb from below keeps a random walk there."""
        (p, q), slowest = model.order, 1 / self.series.duration
        noise, starts = max(model.white_variance, 0.3 * self.series.roughness), []
        for zero in np.geomspace(3 * slowest, 1.0, LANES):
            ar, ma = (factors.copy() for factors in model.batch.factors(0))
            pair = model.ar_zeta.argmax()
            ar[pair], ar[(p + 1) // 2 + pair] = slowest, 0.5
            if q:
                ma[q // 2 if q % 2 else ma[q // 2 :].argmax()] = zero
            starts.append(Model.from_factors(ar, ma, 5.0, noise))
        return starts

    def _with_sines(self, f: np.ndarray) -> Observations:
        """Return the data with the sines of frequencies [F, K] as further regressors, for each of F."""
        data = self.series.observations
        angles = 2 * np.pi * f[..., None] * data.t
        own = np.broadcast_to(data.columns, (len(f), *data.columns.shape))
        return replace(data, columns=np.concatenate([own, np.cos(angles), np.sin(angles)], axis=1))
