"""The likelihood of a series under models and alignments: what every search and sampler evaluates."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from gpytorch_sde.algebra.batch import ModelBatch
from gpytorch_sde.compiled.carma import Observations, Profile, innovations, profile
from gpytorch_sde.compiled.layout import Gradient
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.support.threads import in_threads

# The numbers in the merged observations of one call of the engine; more would leave the processor's cache.
_CHUNK = 1 << 16
# Chunks hold whole groups of lanes. Up to the usual order, all groups count as equally costly.
_LANES, _USUAL_ORDER = 8, 8


def likelihood(
    series: StandardSeries, models: ModelBatch, alignments: Alignment, *, tolerance: float, exact: bool = True
) -> Profile:
    """Evaluate M models, each under its own alignment, in standard units. The options are `profile`'s."""
    observation = series.observation
    if not (observation.parameter_count or alignments.flaws):
        return profile(models, series.observations, tolerance=tolerance, exact=exact)
    size = series.observations.columns.size if observation.bands > 1 else len(series)
    # High orders count for more, or one thread would get them all.
    costs = np.maximum(models.ar_orders[::_LANES] / _USUAL_ORDER, 1) ** 2
    chunks = (costs.cumsum() - costs) // max(1, _CHUNK // size // _LANES)

    def evaluate(rows: np.ndarray) -> Profile:
        data = observation.merged(series.observations, alignments.take(rows))[0]
        return profile(models.take(rows), data, tolerance=tolerance, exact=exact)

    edges = _LANES * (1 + np.flatnonzero(np.diff(chunks)))
    parts = in_threads(evaluate, np.split(np.arange(len(models)), edges))
    names = (field.name for field in fields(Profile) if field.name != "gradient")
    joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    found = replace(parts[0], **joined)
    jacobian = observation.log_jacobian(alignments)
    return replace(found, log_likelihood=found.log_likelihood - jacobian, logdet=found.logdet + 2 * jacobian)


def likelihood_gradient(
    series: StandardSeries, models: ModelBatch, alignments: Alignment, *, tolerance: float
) -> tuple[np.ndarray, Gradient, Alignment]:
    """Return the log-likelihoods at the best means, and their gradients in the models and the alignments."""
    observation = series.observation
    data, order = observation.merged(series.observations, alignments)
    in_points = observation.parameter_count > 0
    found = profile(models, data, gradient=True, in_points=in_points, tolerance=tolerance)
    values, slopes = found.log_likelihood - observation.log_jacobian(alignments), found.gradient
    if not in_points:
        return values, slopes, Alignment(*(np.zeros((len(models), 1)) for _ in range(3)))

    def totals(terms: np.ndarray, labels: np.ndarray) -> np.ndarray:
        count = labels.max() + 1
        cells = labels[order] + count * np.arange(len(terms))[:, None]
        return np.bincount(cells.ravel(), terms.ravel()).reshape(-1, count)

    # A point's merged residual is inversely proportional to its amplitude, and its noise to the square.
    residual = (slopes.weights[:, None, 2:] @ data.columns)[:, 0]
    by_scale = totals(residual * slopes.z + 2 * data.error_variance * slopes.noise + 1, observation.band)
    # A later point lengthens its own step and shortens the next. The first step does not exist.
    by_time = -np.diff(slopes.steps[:, 1:], axis=1, prepend=0.0, append=0.0)
    by_noise = totals(slopes.noise, observation.channel) / alignments.amplitude[:, observation.band_of] ** 2
    return (
        values,
        slopes,
        Alignment(-by_scale / alignments.amplitude, -totals(by_time, observation.band), by_noise),
    )


def without_mean(model: ModelBatch, data: Observations) -> Observations:
    """Return the values less their best mean under one model, with no regressors beside them."""
    values = data.columns[0] - profile(model, data, tolerance=1e-6).coefficients[0] @ data.columns[1:]
    return replace(data, columns=values[None])


def surprises(model: ModelBatch, data: Observations) -> np.ndarray:
    """Return each value's error of prediction [N] from the earlier ones, in standard deviations."""
    (mean,), (variance,) = innovations(model, data)
    return np.nan_to_num((data.columns[0] - mean) / np.sqrt(variance))
