"""Saved fits: versioned JSON of plain numbers and text. Loading one runs no code."""

import os
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from gpytorch_sde import __version__
from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.algebra.structure import MAX_ATOM
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.data.ages import Ages
from gpytorch_sde.data.arguments import gather
from gpytorch_sde.data.covariates import as_covariates
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.labels import Labels
from gpytorch_sde.data.observation import NO_SUSPECTS, Alignment, Flaws, ObservationModel, Suspects
from gpytorch_sde.data.standard import standardise
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.errors import InputError
from gpytorch_sde.options import MAX_ORDER, FitOptions
from gpytorch_sde.results import documents
from gpytorch_sde.results.documents import Document, numbers, require, whole
from gpytorch_sde.results.values import AlignmentDraws, FitValues, Sample, sample_of

FORMAT = "gpytorch-sde fit"
VERSION = 1

# A file lists the extensions without which it would be misread; a reader refuses those it does not know.
_EXTENSIONS = ("bands", "groups", "covariates", "effects", "flaws", "high_orders", "ages", "exposure")
# A checksum covers the first keys even where they are absent, and any later one only where it is present.
_CHECKED = ("options", "model", "trend", "rungs", "ensemble", "data", "bands")
# Options that the first release lacks are left out at their defaults, so that it can read such a file.
_LATER_OPTIONS = ("periods", "harmonics", "outliers")
_ALIGNED = ("amplitude", "lag", "excess")


def save(fit: FitValues, path: str | os.PathLike[str]) -> None:
    """Write a fit atomically. Floats keep every bit; missing entries become null."""
    options = {
        field.name: getattr(fit.options, field.name)
        for field in fields(FitOptions)
        if field.name not in _LATER_OPTIONS or getattr(fit.options, field.name) != field.default
    }
    extensions, sample = _extensions(fit), sample_of(fit)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "extensions": list(extensions),
        "written_by": __version__,
        "options": options | {"prior": fit.options.prior and asdict(fit.options.prior)},
        "warnings": fit.warnings,
        "model": _entry(fit.model),
        "trend": asdict(fit.trends[0]),
        "rungs": [_entry(rung) for rung in fit.rungs],
        "ensemble": _entry(sample.ensemble) | {"posterior": sample.is_posterior},
        "data": documents.series_entry(fit.data),
        **extensions,
    }
    documents.write(path, document, _checked(document))


def restore(document: Document, name: str) -> FitValues:
    """Return the fit that `save` wrote to the file of this name.

    Raises:
        InputError: The file is no saved fit, is damaged, or comes from a newer version.
    """
    if document.get("format") != FORMAT:
        raise InputError(f"{name} is not a saved fit: write one with fit.save(path).")
    with documents.naming_damage(name):
        newer = whole(document["version"], 1) > VERSION or not set(_EXTENSIONS).issuperset(
            document["extensions"]
        )
        if not newer and documents.knows_options(document["options"]):
            fit = _restore(document)
            documents.verify(document, _checked(document))
            return fit
    raise documents.too_new(name)


def _extensions(fit: FitValues) -> dict[str, Any]:
    """Return the entries that a plain series does without. The first with labels also holds the alignment."""
    data, entries = fit.data, dict[str, Any]()
    sample = sample_of(fit)
    draws = {name: getattr(sample.alignments, name) for name in (*_ALIGNED, "resolution")}
    alignment = {name: getattr(fit.alignment, name) for name in _ALIGNED} | {"draws": draws}
    if data.bands is not None:
        own = {"lag_range": data.lag_range, "trends": list(map(asdict, fit.trends))}
        entries["bands"] = {"labels": data.bands.names, "index": data.bands.index, **own, **alignment}
    if data.groups is not None:
        entries["groups"] = {"labels": data.groups.names, "index": data.groups.index} | (
            {} if entries else alignment
        )
    if data.covariates:
        entries["covariates"] = {"names": list(data.covariates), "columns": list(data.covariates.values())}
    if fit.effects.size:
        entries["effects"] = fit.effects
    if fit.alignment.flaws and sample.alignments.flaws:
        both = _flaws_entry(fit.alignment.flaws.take(None)), _flaws_entry(sample.alignments.flaws)
        entries["flaws"] = asdict(fit.suspects) | dict(zip(("chosen", "draws"), both, strict=True))
    if max(sample.ensemble.orders.max(), *(rung.order[0] for rung in fit.rungs)) > MAX_ORDER:
        entries["high_orders"] = True
    if fit.ages is not None:
        entries["ages"] = asdict(fit.ages)
    if data.exposure is not None:
        entries["exposure"] = data.exposure
    return entries


def _flaws_entry(flaws: Flaws) -> dict[str, Any]:
    """Give the states of the suspects as a string of 0 and 1 for each draw."""
    return {
        "error_scale": flaws.error_scale,
        "outlying": ["".join(np.where(row, "1", "0")) for row in flaws.outlying],
    }


def _entry(models: Model | Ensemble) -> dict[str, Any]:
    return {"noise" if key == "white_variance" else key: value for key, value in asdict(models).items()}


def _checked(document: Document) -> list[str]:
    return [*_CHECKED, *(key for key in _EXTENSIONS if key in document and key not in _CHECKED)]


def _restore(document: dict[str, Any]) -> FitValues:
    extensions = {key: document[key] for key in document["extensions"]}
    options = documents.options_from(document["options"])
    data = _extended(documents.series_from(document["data"]), extensions)
    series, suspects = standardise(data, options), NO_SUSPECTS
    if (flaws := extensions.get("flaws")) is not None:
        suspects = _suspects(flaws, series.rows)
    model, rungs = _model(document["model"]), tuple(_model(rung) for rung in document["rungs"])
    orders = [rung.order for rung in rungs]
    require(model.order in orders and len(set(orders)) == len(orders), "the orders do not match the model")
    require(np.isfinite(model.log_likelihood), "the model has no likelihood")
    warnings = documents.texts(document["warnings"])
    alignment, draws = _alignment(extensions.get("bands", extensions.get("groups")), series.observation)
    if flaws is not None:
        alignment = replace(alignment, flaws=_flaws(flaws["chosen"], 1, len(suspects)).take(0))
        own = _flaws(flaws["draws"], len(document["ensemble"]["weights"]), len(suspects))
        draws = replace(draws.take(np.arange(len(own.outlying)) % len(draws.lag)), flaws=own)
    trends = extensions["bands"]["trends"] if "bands" in extensions else [document["trend"]]
    effects = numbers(extensions.get("effects", []), 1)
    require(len(trends) == series.observation.bands, "the trends do not match the bands")
    require(len(effects) == len(series.design.effects.terms), "the coefficients do not match the mean")
    return FitValues(
        data=data,
        options=options,
        n=len(series),
        further_parameters=series.further_parameters,
        model=model,
        rungs=rungs,
        alignment=alignment,
        trends=tuple(map(_trend, trends)),
        effects=effects,
        sample=Sample(_ensemble(document["ensemble"]), draws, bool(document["ensemble"]["posterior"])),
        warnings=warnings,
        suspects=suspects,
        ages=_ages(extensions.get("ages"), len(data.t), len(document["ensemble"]["weights"])),
    )


def _ages(entry: dict[str, Any] | None, rows: int, draws: int) -> Ages | None:
    if entry is None:
        return None
    times, member = np.array(entry["times"], dtype=float), np.array([whole(m, 0) for m in entry["member"]])
    require(times.shape[1:] == (rows,), "the age models do not match the rows")
    require(not np.isinf(times).any(), "an age is infinite")
    require(len(member) == draws and member.max() < len(times), "the age models do not match the draws")
    return Ages(times, member)


def _suspects(entry: dict[str, Any], fitted: np.ndarray) -> Suspects:
    rows = np.array([whole(row, 0) for row in entry["rows"]], np.int64)
    deviations = numbers(entry["deviations"], 1)
    require(
        len(np.intersect1d(rows, fitted)) == len(rows) == len(deviations),
        "the outliers do not match the rows",
    )
    return Suspects(rows, deviations)


def _flaws(entry: dict[str, Any], draws: int, suspects: int) -> Flaws:
    scale = numbers(entry["error_scale"], 1)
    outlying = np.array([[c == "1" for c in row] for row in entry["outlying"]], bool)
    require(
        len(scale) == draws and outlying.shape == (draws, suspects),
        "the arrays of the outliers differ in length",
    )
    require(scale.min() > 0, "a parameter is not positive")
    return Flaws(scale, outlying)


def _extended(data: Inputs, extensions: dict[str, Any]) -> Inputs:
    for kind in ("band", "group"):
        if (entry := extensions.get(f"{kind}s")) is not None:
            names, index = tuple(entry["labels"]), np.array([whole(place, -1) for place in entry["index"]])
            require(all(isinstance(name, str | int | float) for name in names), f"a {kind} has no label")
            require(
                index.shape == data.t.shape and index.max() < len(names), f"the rows do not match the {kind}s"
            )
            data = replace(data, **{f"{kind}s": Labels(kind, names, index)})  # type: ignore[arg-type]
    if (entry := extensions.get("covariates")) is not None:
        columns = {
            name: np.array(column, dtype=float)
            for name, column in zip(entry["names"], entry["columns"], strict=True)
        }
        data = replace(data, covariates=as_covariates(columns, len(data.t)))
    if (entry := extensions.get("exposure")) is not None:
        data = replace(data, exposure=np.array(entry, dtype=float))
    return gather(data, lags=extensions["bands"]["lag_range"] if "bands" in extensions else None)


def _alignment(
    entry: dict[str, Any] | None, observation: ObservationModel
) -> tuple[Alignment, AlignmentDraws]:
    plain = observation.identity()
    if entry is None:
        return plain, AlignmentDraws(**vars(plain.take(None)))
    best, given = Alignment(*(numbers(entry[name], 1) for name in _ALIGNED)), entry["draws"]
    # The first release drew no noises.
    given = {"excess": [entry["excess"]] * len(given["lag"])} | given
    amplitude, lag, excess = (numbers(given[name], 2) for name in _ALIGNED)
    draws = AlignmentDraws(amplitude, lag, excess, float(given["resolution"]))
    for name in _ALIGNED:
        part = getattr(plain, name)
        shapes = getattr(best, name).shape, getattr(draws, name).shape
        require(
            shapes == (part.shape, (len(draws.lag), len(part))),
            "the arrays of the alignment differ in length",
        )
    positive = all(each.amplitude.min() > 0 and each.excess.min() >= 0 for each in (best, draws))
    require(positive, "a parameter is not positive")
    return best, draws


def _model(entry: dict[str, Any]) -> Model:
    p, q = (whole(number, 0) for number in entry["order"])
    parameters, noise = numbers(entry["parameters"], 1), numbers([entry["noise"]], 1)
    require(len(parameters) == 1 + p + q, f"a model of order {(p, q)} has {len(parameters)} parameters")
    _check_models(np.array([[p, q]]), parameters[None], noise)
    score = -np.inf if entry["log_likelihood"] is None else float(numbers(entry["log_likelihood"], 0))
    return Model((p, q), parameters, float(noise[0]), score, bool(entry["converged"]))


def _ensemble(entry: dict[str, Any]) -> Ensemble:
    orders = numbers(entry["orders"], 2)
    noise = numbers(entry["noise"], 1)
    weights = numbers(entry["weights"], 1)
    # Padding may be anything, null included.
    parameters = np.array(entry["parameters"], dtype=float)
    count = len(weights)
    shapes = orders.shape == (count, 2) and parameters.ndim == 2 and len(parameters) == len(noise) == count
    require(shapes, "the arrays of the ensemble differ in length")
    require(weights.min() >= 0 and 0 < weights.sum() < np.inf, "the weights are not positive")
    _check_models(orders, parameters, noise)
    return Ensemble(orders, parameters, noise, weights)


def _check_models(orders: np.ndarray, parameters: np.ndarray, noise: np.ndarray) -> None:
    """The compiled engine trusts its orders and widths, so nothing may reach it unchecked."""
    p, q = orders.T
    valid = (orders == np.rint(orders)).all(axis=1) & (q >= 0) & (p >= 0) & (q < np.maximum(p, 1))
    require((valid & (p <= MAX_ATOM) & (p + q < parameters.shape[1])).all(), "an order is impossible")
    require(ModelBatch(orders, parameters, noise).are_positive(), "a parameter is not positive")


def _trend(entry: dict[str, Any]) -> Trend:
    level, slope, centre = numbers([entry["level"], entry["slope"], entry["centre"]], 1).tolist()
    if entry["knots"] is None:
        return Trend(level, slope, centre)
    knots, values = numbers(entry["knots"], 1), numbers(entry["values"], 1)
    require(
        len(knots) == len(values) > 1 and (np.diff(knots) > 0).all(), "the moving average is out of order"
    )
    return Trend(level, slope, centre, knots, values)
