"""The standard form of a series, in which a fit is free of origins and units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpytorch_sde.algebra.batch import Model, Order
from gpytorch_sde.compiled.carma import Observations
from gpytorch_sde.data.baseline import EXTREME, Baseline, baseline
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.design import Design, Points
from gpytorch_sde.data.exposure import check_overlaps
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.labels import Label
from gpytorch_sde.data.observation import NO_SUSPECTS, Alignment, ObservationModel, Suspects
from gpytorch_sde.data.rows import about_band, usable_rows
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import FitOptions

# In cycles per window: the gain of a moving-average filter rises to its overshoot just below this frequency.
_SHAPED = 1.5


@dataclass(frozen=True, eq=False)
class Units:
    """One standard unit of each kind, in the caller's units.

    Attributes:
        origin: The first time.
        time: The mean step within the bands.
        values: The scatter of each band about its least-squares mean, shape [B].
        band_of: The band of each channel, shape [C].
    """

    origin: float
    time: float
    values: np.ndarray
    band_of: np.ndarray

    @property
    def value(self) -> float:
        """The unit of the process, which is that of the reference band."""
        return float(self.values[0])

    def inverse(self) -> "Units":
        """Return the units that lead from the caller's to the standard ones."""
        return Units(-self.origin / self.time, 1 / self.time, 1 / self.values, self.band_of)

    def of_alignment(self, alignment: Alignment) -> Alignment:
        """Multiply an alignment by these units."""
        return replace(
            alignment,
            amplitude=alignment.amplitude * (self.values / self.values[0]),
            lag=alignment.lag * self.time,
            excess=alignment.excess * self.values[self.band_of] ** 2,
        )


@dataclass(frozen=True, eq=False)
class StandardSeries:
    """The usable rows in time order, with a mean step of 1 and each band at a mean square of 1.

    Its time scales are those within the bands. Steps between bands can be a thousand times shorter, depend
    on the lags, and do not make fast variations resolvable.

    Attributes:
        observations: What the engine takes: the values less their baseline, then orthonormal regressors.
        rows: For each point, its row in the caller's data.
        points: The points as the caller gave them.
        observation: Their channels, with the range of the lags in standard units.
        band_names: The label of each band; none for one series.
        design: The columns of the mean.
        baselines: What was taken from each band.
        units: The standard units.
        options: Those of the fit.
        steps: The steps within the bands, band after band.
        shortest_step: The shortest of them that is not zero.
        span: The last time less the first, whatever the lags.
        roughness: Half the mean square difference of neighbours in the smoothest band, which white noise
            cannot much exceed.
        profiled: Whether the variance is found in closed form, which needs one noise for all points.
        repeats: How many rows were dropped because they repeat another.
        log_jacobian: What a log-likelihood of the observations exceeds that of the caller's values by,
            beyond the unit of the process.
    """

    observations: Observations
    rows: np.ndarray
    points: Points
    observation: ObservationModel
    band_names: tuple[Label, ...]
    design: Design
    baselines: tuple[Baseline, ...]
    units: Units
    options: FitOptions
    steps: np.ndarray
    shortest_step: float
    span: float
    roughness: float
    profiled: bool
    repeats: int
    log_jacobian: float = 0.0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def duration(self) -> float:
        """The last time of the observations; the first is 0."""
        return float(self.observations.t[-1])

    @cached_property
    def smallest_error(self) -> float:
        """The smallest error bar's variance."""
        return float(self.observations.error_variance.min())

    @cached_property
    def typical_error_variances(self) -> np.ndarray:
        """The median squared error bar of each channel, shape [C]."""
        errors, channel = self.observations.error_variance, self.observation.channel
        return np.array([np.median(errors[channel == own]) for own in range(len(self.observation.band_of))])

    @cached_property
    def cadence(self) -> Cadence:
        """The time scales of the sampling."""
        highest = self.options.max_frequency and self.options.max_frequency * self.units.time
        lowest = _SHAPED * self.units.time / (self.options.detrend or np.inf)
        return replace(
            Cadence.of_steps(self.steps, highest), count=len(self), duration=self.span, min_frequency=lowest
        )

    @property
    def further_parameters(self) -> int:
        """How many numbers are fitted beyond those that the options count."""
        return len(self.design.terms) - self.options.mean_size + self.observation.parameter_count

    def parameter_count(self, order: Order) -> int:
        """Return how many numbers a model of this order fits to this series."""
        return self.options.parameter_count(order) + self.further_parameters

    def aligned(self, alignment: Alignment) -> "StandardSeries":
        """Return all channels as one ordinary series, on the reference's clock and scale."""
        model = self.observation
        if not (model.parameter_count or alignment.flaws):
            return self
        merged, (order,) = model.merged(self.observations, alignment.take(None))
        t, columns = merged.t.ravel(), merged.columns.reshape(-1, len(self))
        width = None if merged.width is None else merged.width.ravel()
        return replace(
            self,
            observations=Observations(t - t[0], columns, merged.error_variance[0], width),
            rows=self.rows[order],
            points=self.points.take(order),
            observation=model.reordered(order),
            profiled=False,
            roughness=min(
                part.roughness / gain**2
                for part, gain in zip(self.baselines, alignment.amplitude, strict=True)
            ),
            log_jacobian=self.log_jacobian + float(model.log_jacobian(alignment)),
        )

    def aligned_order(self, alignment: Alignment) -> np.ndarray:
        """Return the place here of each point of `aligned`."""
        return self.observation.merged(self.observations, alignment.take(None))[1][0]

    def less(self, values: np.ndarray) -> "StandardSeries":
        """Return the series with something [N] subtracted from its values."""
        columns = np.vstack([self.observations.columns[0] - values, self.observations.columns[1:]])
        roughness = min(self.roughness, max(0.5 * float(np.mean(np.diff(columns[0]) ** 2)), 1e-12))
        return replace(self, observations=replace(self.observations, columns=columns), roughness=roughness)

    def suspecting(self, suspects: Suspects) -> "StandardSeries":
        """Return the series with these of its points as suspects."""
        observation = replace(self.observation, suspects=suspects)
        return replace(self, observation=observation, profiled=self.profiled and not len(suspects))

    @property
    def callers_suspects(self) -> Suspects:
        """The suspects, by the caller's rows and in the caller's units."""
        own = self.observation.suspects
        return Suspects(
            self.rows[own.rows], own.deviations * self.units.values[self.observation.band[own.rows]]
        )

    def in_callers_units(self, model: Model) -> Model:
        """Convert a model of these observations, with its log-likelihood."""
        model = model.rescaled(self.units.time, self.units.value, len(self))
        return (
            replace(model, log_likelihood=model.log_likelihood - self.log_jacobian)
            if self.log_jacobian
            else model
        )

    def regressors(self, points: Points) -> np.ndarray:
        """Return the regressors of the observations at other points, shape [c, M]."""
        return self._basis @ self.design(points)

    def baseline_at(self, points: Points) -> np.ndarray:
        """Return what the values lack of the caller's, at other points; shape [M]."""
        return self.design.mean(*self.mean_of(np.zeros(len(self.design.terms))), points)

    def coefficients(self, weights: np.ndarray) -> np.ndarray:
        """Return the coefficients [..., c] of the design, given the weights of the regressors."""
        return np.concatenate([part.coefficients for part in self.baselines]) + weights @ self.to_coefficients

    @cached_property
    def to_coefficients(self) -> np.ndarray:
        """How the coefficients of the design change with the weight of each regressor, shape [c, c]."""
        return self._basis * self.units.values[self.design.bands]

    def mean_of(self, weights: np.ndarray) -> tuple[tuple[Trend, ...], np.ndarray]:
        """Return each band's trend and the coefficients of `Design.effects`, given those weights."""
        coefficients = self.coefficients(weights)
        found = {
            (term.band, term.kind): x
            for term, x in zip(self.design.terms, coefficients.tolist(), strict=True)
        }
        trends = (part.trend for part in self.baselines)
        fitted = tuple(
            Trend(
                found.get((band, "mean"), own.level),
                found.get((band, "slope"), 0.0),
                own.centre,
                own.knots,
                own.values,
            )
            for band, own in enumerate(trends)
        )
        return fitted, coefficients[self.design.is_effect]

    @cached_property
    def _basis(self) -> np.ndarray:
        basis, first = np.zeros((len(self.design.terms),) * 2), 0
        for part in self.baselines:
            own = slice(first, first := first + len(part.terms))
            basis[own, own] = part.basis
        return basis


def standardise(data: Inputs, options: FitOptions, suspects: Suspects = NO_SUSPECTS) -> StandardSeries:
    """Check a series and put it in standard form. The caller's rows ``suspects`` have no say in its units.

    Raises:
        InputError: The series cannot be fitted. The message names the cause.
    """
    by_band, repeats = usable_rows(data, options.noise)
    times = [data.t[rows] for rows in by_band]
    distinct = sum(int(np.count_nonzero(t[1:] != t[:-1])) for t in times)
    time_unit = sum(float(t[-1] - t[0]) for t in times) / distinct
    if not 1 / EXTREME < time_unit < EXTREME:
        raise InputError(f"The mean step is {time_unit:.3g}: express t in another unit.")
    rows = np.concatenate(by_band)
    rows = rows[np.argsort(data.t[rows], kind="stable")]
    lags = data.lag_range and (data.lag_range[0] / time_unit, data.lag_range[1] / time_unit)
    observation = ObservationModel.of(data.band_index[rows], data.group_index[rows], options.noise, lags)
    covariates = np.array([column[rows] for column in (data.covariates or {}).values()]).reshape(
        -1, len(rows)
    )
    width = data.exposure[rows] if data.exposure is not None and data.exposure[rows].any() else None
    if width is not None:
        check_overlaps(data, by_band)
    points = Points(data.t[rows], observation.channel, covariates, width)
    design = Design.of(data, options, observation, [0.5 * float(t[0] + t[-1]) for t in times])

    t = (points.t - points.t[0]) / time_unit
    columns, baselines, steps = np.zeros((1 + len(design.terms), len(rows))), list[Baseline](), []
    places = np.zeros(len(data.t), np.int64)
    places[rows] = np.arange(len(rows))
    doubtful = places[suspects.rows]
    trusted = np.bincount(doubtful, minlength=len(rows)) == 0
    for band in range(observation.bands):
        own = observation.band == band if observation.bands > 1 else slice(None)
        terms, first = (
            [term for term in design.terms if term.band == band],
            1 + sum(len(b.terms) for b in baselines),
        )
        with about_band(data, band):
            baselines.append(
                part := baseline(points.take(own), data.y[rows[own]], terms, options, trusted[own])
            )
        columns[0, own], columns[first : first + len(terms), own] = part.columns[0], part.columns[1:]
        steps.append(t[own][1:] - t[own][:-1])
    units = Units(
        float(points.t[0]), time_unit, np.array([part.unit for part in baselines]), observation.band_of
    )
    errors = _error_variances(data, rows, units.values[observation.band])
    within = np.concatenate(steps)
    series = StandardSeries(
        observations=Observations(t, columns, errors, None if width is None else width / time_unit),
        rows=rows,
        points=points,
        observation=observation,
        band_names=data.bands.names if data.bands else (),
        design=Design(tuple(term for part in baselines for term in part.terms), observation.band_of),
        baselines=tuple(baselines),
        units=units,
        options=options,
        steps=within,
        shortest_step=float(within[within > 0].min()),
        span=float(t[-1]),
        roughness=min(part.roughness for part in baselines),
        profiled=not (observation.parameter_count or errors.any()),
        repeats=repeats,
        log_jacobian=float(observation.band_counts @ np.log(units.values / units.value)),
    )
    _check_size(series)
    if not len(suspects):
        return series
    return series.suspecting(
        Suspects(doubtful, suspects.deviations / units.values[observation.band[doubtful]])
    )


def _error_variances(data: Inputs, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    if data.yerr is None:
        return np.zeros(len(rows))
    yerr = data.yerr[rows]
    if (yerr > EXTREME * units).any():
        raise InputError(f"The error bars reach {yerr.max():.3g}, far beyond the values: check their unit.")
    return np.square(yerr / units)


def _check_size(series: StandardSeries) -> None:
    options, count = series.options, len(series)
    if series.observation.bands > 1:
        if not options.highest_order:
            raise InputError("Bands can only share a process: a joint fit needs an order of 1 or more.")
        if not options.noise and not series.smallest_error:
            raise InputError(
                "Bands never agree exactly, so a joint fit needs noise=True or an error bar on every point."
            )
        if count < (needed := series.parameter_count(options.order or (1, 0))) + 2:
            raise InputError(f"{count} points are too few for a joint fit of {needed} parameters.")
    if options.order is not None and count <= (needed := series.parameter_count(options.order)):
        raise InputError(
            f"{count} points are too few for order {options.order}, which has {needed} parameters."
        )
