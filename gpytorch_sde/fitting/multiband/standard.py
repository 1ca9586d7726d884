"""The bands in standard form, and the one series that they make once they are aligned."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpytorch_sde.compiled.carma import Observations
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.standard import StandardSeries, standardise
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.errors import InputError
from gpytorch_sde.fitting.multiband.inputs import BandInputs, BandOptions


@dataclass(frozen=True, eq=False)
class Alignment:
    """How each of B bands shows the process, in the caller's units. Each field has shape [B].

    Attributes:
        amplitude: 1 for the reference.
        lag: 0 for the reference.
        excess: The band's white variance beyond ``amplitude**2`` times that of the model. The model holds
            what all bands have, so that the search over orders can still trade noise against fast roots.
    """

    amplitude: np.ndarray
    lag: np.ndarray
    excess: np.ndarray


@dataclass(frozen=True, eq=False)
class JointSeries(StandardSeries):
    """All bands on the reference's clock and scale. The columns after the values are each band's in turn.

    Its time scales are those within the bands. Steps between bands can be a thousand times shorter, depend
    on the lags, and do not make fast variations resolvable.
    """

    within_sampling: Cadence
    within_roughness: float

    @cached_property
    def cadence(self) -> Cadence:
        """The time scales of the steps within the bands."""
        return self.within_sampling

    @cached_property
    def roughness(self) -> float:
        """That of the smoothest band."""
        return self.within_roughness


class StandardBands:
    """The usable rows of all bands, band after band, each less its trend and with a mean square of 1.

    Attributes:
        data: What the caller gave.
        options: The options of the fit.
        parts: Each band as a series of its own.
        rows: Each point's row in the caller's data, shape [N].
        band: Each point's band, shape [N].
        t: Times from 0, in units of the mean step within the bands, shape [N].
        columns: The values, then the regressors of each band's mean, shape [c, N].
        errors: The squared error bars, shape [N].
        time_unit: One standard unit of time in the caller's units.
        value_units: One standard unit of each band's values in the caller's units, shape [B].
        counts: The number of points of each band, shape [B].
        sampling: The time scales within the bands, in standard units.
    """

    def __init__(self, data: BandInputs, options: BandOptions) -> None:
        self.data, self.options = data, options
        self.parts = [self._part(place) for place in range(len(data.labels))]
        self.rows = np.concatenate([part.rows for part in self.parts])
        self.band = data.index[self.rows]
        self.counts = np.bincount(self.band)
        self.value_units = np.array([part.value_unit for part in self.parts])
        self.errors = np.concatenate([part.observations.error_variance for part in self.parts])
        self._check()

        regressors = len(self.parts[0].observations.columns) - 1
        self.columns = np.zeros((1 + regressors * len(self.parts), len(self.rows)))
        for place, part in enumerate(self.parts):
            own = np.r_[0, 1 + place * regressors : 1 + (place + 1) * regressors]
            self.columns[np.ix_(own, self.band == place)] = part.observations.columns

        t = data.t[self.rows]
        steps = np.diff(t)[np.diff(self.band) == 0]
        within = Cadence.of(np.append(0.0, np.cumsum(steps)), options.max_frequency)
        self.time_unit = within.mean_step
        self.t = (t - t.min()) / self.time_unit
        self.cadence = replace(within, count=len(t), duration=float(np.ptp(t))).rescaled(1 / self.time_unit)

    def gains(self, alignment: Alignment) -> np.ndarray:
        """Return the amplitudes between the bands' standard units, shape [B]."""
        return alignment.amplitude * self.value_units[0] / self.value_units

    def record(self, gain: np.ndarray, lag: np.ndarray, noise: np.ndarray) -> tuple[Observations, np.ndarray]:
        """Merge the bands for each of M alignments, in O(M N log B).

        Args:
            gain: The amplitudes, shape [M, B]. All arguments are in standard units.
            lag: The lags, shape [M, B].
            noise: Each band's white variance, shape [M, B].

        Returns:
            A record with a leading axis, and the order in which it holds the points, [M, N] or [1, N].
        """
        t = self.t - (lag if (lag != lag[0]).any() else lag[:1])[:, self.band]
        # The stable sort merges the runs that are in order already.
        order = np.argsort(t, axis=1, kind="stable")
        cells = self.band[order] + gain.shape[1] * np.arange(len(gain))[:, None]
        scale = (1 / gain).take(cells)
        columns = np.multiply(self.columns.take(order, axis=1).swapaxes(0, 1), scale[:, None], order="C")
        variances = (self.errors[order] + noise.take(cells)) * scale * scale
        return Observations(np.take_along_axis(t, order, axis=1), columns, variances), order

    def series(self, alignment: Alignment) -> JointSeries:
        """Return the bands as one series."""
        gain = self.gains(alignment)
        noise = alignment.excess / self.value_units**2
        merged, order = self.record(gain[None], alignment.lag[None] / self.time_unit, noise[None])
        return JointSeries(
            observations=Observations(
                merged.t[0] - merged.t[0, 0], merged.columns[0], merged.error_variance[0]
            ),
            rows=self.rows[order[0]],
            time_unit=self.time_unit,
            value_unit=float(self.value_units[0]),
            trend=self.parts[0].trend,
            shortest_step=self.cadence.shortest_step,
            smallest_error=float(merged.error_variance.min()),
            profiled=False,
            max_frequency=self.cadence.max_frequency,
            repeats=sum(part.repeats for part in self.parts),
            within_sampling=self.cadence,
            within_roughness=min(part.roughness / g**2 for part, g in zip(self.parts, gain, strict=True)),
        )

    def trends(self, coefficients: np.ndarray) -> tuple[Trend, ...]:
        """Return each band's mean in the caller's units, given the best weights of the regressors."""
        weights = coefficients.reshape(len(self.parts), -1)
        return tuple(part.fitted_trend(own) for part, own in zip(self.parts, weights, strict=True))

    def _part(self, place: int) -> StandardSeries:
        data = self.data
        # With the other bands masked rather than cut, row numbers stay the caller's.
        alone = Inputs(data.t, np.where(data.index == place, data.y, np.nan), data.yerr)
        if (count := np.count_nonzero(data.index == place)) < 3:
            raise InputError(f"Band {data.labels[place]!r} has too few points: {count}, where 3 are needed.")
        try:
            return standardise(alone, replace(self.options, order=None))
        except InputError as error:
            raise InputError(f"Band {data.labels[place]!r}: {error}") from None

    def _check(self) -> None:
        options = self.options
        if not options.noise and not self.errors.all():
            raise InputError(
                "Bands never agree exactly, so a joint fit needs noise=True or an error bar on every point."
            )
        needed = options.parameter_count(options.order or (1, 0))
        if len(self.rows) < needed + 2:
            raise InputError(f"{len(self.rows)} points are too few for a joint fit of {needed} parameters.")
