"""Saved fits: versioned JSON of plain numbers and text. Loading one runs no code."""

import json
import os
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from gpytorch_sde import __version__
from gpytorch_sde.algebra.batch import Model
from gpytorch_sde.bayes.ensemble import Ensemble
from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.standard import standardise
from gpytorch_sde.data.trend import Trend
from gpytorch_sde.errors import InputError
from gpytorch_sde.fitting.multiband.inputs import BandInputs, BandOptions, check_labels
from gpytorch_sde.fitting.multiband.result import BandDraws, MultibandFit
from gpytorch_sde.fitting.multiband.standard import Alignment, StandardBands
from gpytorch_sde.fitting.result import SDEFit
from gpytorch_sde.options import MAX_ORDER, FitOptions, Prior
from gpytorch_sde.support.atomic import write_atomically

FORMAT = "gpytorch-sde fit"
VERSION = 1
MAX_BYTES = 2**31
"""The largest file that `load` reads: some thirty million points."""

# A file lists the extensions without which it would be misread; a reader refuses those it does not know.
_EXTENSIONS = frozenset({"bands"})
_CHECKED = ("options", "model", "trend", "rungs", "ensemble", "data", "bands")
_LABELS = ("time_unit", "value_unit", "origin", "time_name", "value_name")


def save(fit: SDEFit, path: str | os.PathLike[str]) -> None:
    """Write a fit atomically. Floats keep every bit; missing entries become null."""
    options = {field.name: getattr(fit.options, field.name) for field in fields(FitOptions)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "extensions": [],
        "written_by": __version__,
        "options": options | {"prior": fit.options.prior and asdict(fit.options.prior)},
        "warnings": fit.warnings,
        "model": _named(asdict(fit.model)),
        "trend": asdict(fit.trend),
        "rungs": [_named(asdict(rung)) for rung in fit.rungs],
        "ensemble": _named(asdict(fit.ensemble)) | {"posterior": fit.posterior is not None},
        "data": {name: getattr(fit.data, name) for name in (*_LABELS, "t", "y", "yerr")},
    }
    if isinstance(fit, MultibandFit):
        bands: dict[str, Any] = {
            "labels": fit.data.labels,
            "index": fit.data.index,
            "lag_range": fit.options.lags,
        }
        bands |= asdict(fit.alignment) | {"trends": list(map(asdict, fit.trends)), "draws": asdict(fit.draws)}
        document |= {"extensions": ["bands"], "bands": bands}
    document = _plain(document)
    document["checksum"] = _checksum(document)
    lines = [f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load(path: str | os.PathLike[str]) -> SDEFit:
    """Read a fit that `SDEFit.save` wrote.

    Raises:
        InputError: The file is no saved fit, is damaged, or comes from a newer version.
        OSError: It cannot be opened.
    """
    name = os.fspath(path)
    if Path(path).stat().st_size > MAX_BYTES:
        raise InputError(f"{name} is larger than {MAX_BYTES >> 30} GB, the limit for a saved fit.")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is damaged, or is not a saved fit: it is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{name} is not a saved fit: write one with fit.save(path).")
    try:
        newer = _whole(document["version"], 1) > VERSION or not _EXTENSIONS.issuperset(document["extensions"])
        if not newer and {field.name for field in fields(FitOptions)}.issuperset(document["options"].keys()):
            fit = _restore(document)
            _require(
                "checksum" not in document or document["checksum"] == _checksum(document),
                'its content has changed since it was saved. If that was on purpose, delete its "checksum"',
            )
            return fit
    except KeyError as error:
        raise InputError(f"{name} is damaged: it lacks {error}.") from None
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} is damaged: {error}") from None
    raise InputError(
        f"{name} was written by a newer gpytorch-sde than this one, {__version__}. Upgrade to read it."
    )


def _named(entry: dict[str, Any]) -> dict[str, Any]:
    return {"noise" if key == "white_variance" else key: value for key, value in entry.items()}


def _checksum(document: dict[str, Any]) -> int:
    """Return a CRC-32 that depends on the content, and not on spacing or the order of keys."""
    return zlib.crc32(json.dumps([document.get(key) for key in _CHECKED], sort_keys=True).encode())


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.ma.masked_invalid(value).tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if value == -np.inf else value


def _restore(document: dict[str, Any]) -> SDEFit:
    given = document["options"]
    options = FitOptions(**given | {"prior": None if given["prior"] is None else Prior(**given["prior"])})
    data, ensemble = _data(document["data"]), _ensemble(document["ensemble"])
    model, rungs = _model(document["model"]), tuple(_model(rung) for rung in document["rungs"])
    orders = [rung.order for rung in rungs]
    _require(model.order in orders and len(set(orders)) == len(orders), "the orders do not match the model")
    _require(np.isfinite(model.log_likelihood), "the model has no likelihood")
    warnings = document["warnings"]
    _require(
        isinstance(warnings, list) and all(isinstance(w, str) for w in warnings), "a warning is not text"
    )
    posterior = ensemble if document["ensemble"]["posterior"] else None
    results = (_trend(document["trend"]), model, rungs, posterior, tuple(warnings))
    if "bands" in document["extensions"]:
        fit = _joint(document["bands"], data, options, results)
    else:
        fit = SDEFit(data, options, len(standardise(data, options).rows), *results)
    vars(fit)["ensemble"] = ensemble
    return fit


def _joint(entry: dict[str, Any], rows: Inputs, plain: FitOptions, results: Any) -> SDEFit:
    labels, index = tuple(entry["labels"]), np.array([_whole(place, -1) for place in entry["index"]])
    _require(all(isinstance(label, str | int | float) for label in labels), "a band has no label")
    check_labels(labels)
    _require(index.shape == rows.t.shape and index.max() < len(labels), "the rows do not match the bands")
    data = BandInputs(**vars(rows), labels=labels, index=index)
    options = BandOptions.of(plain, data, entry["lag_range"])
    alignment = Alignment(*(_numbers(entry[field.name], 1) for field in fields(Alignment)))
    trends, given = tuple(map(_trend, entry["trends"])), entry["draws"]
    draws = BandDraws(_numbers(given["amplitude"], 2), _numbers(given["lag"], 2), float(given["resolution"]))
    counts = {
        len(trends),
        *(part.shape[-1] for part in (*vars(alignment).values(), draws.amplitude, draws.lag)),
    }
    _require(counts == {len(labels)}, "the arrays of the bands differ in length")
    _require(alignment.amplitude.min() > 0 and alignment.excess.min() >= 0, "a parameter is not positive")
    trend, model, rungs, posterior, warnings = results
    count = len(StandardBands(data, options).rows)
    return MultibandFit(
        data, options, count, trend, model, rungs, posterior, warnings, alignment, trends, draws
    )


def _data(entry: dict[str, Any]) -> Inputs:
    t, y = (np.array(entry[name], dtype=float) for name in ("t", "y"))
    yerr = None if entry["yerr"] is None else np.array(entry["yerr"], dtype=float)
    _require(t.ndim == 1 and t.shape == y.shape == (t if yerr is None else yerr).shape, "its columns differ")
    _require(all(isinstance(entry[name], str | None) for name in _LABELS), "a label is not text")
    if entry["origin"] is not None:
        np.datetime64(entry["origin"].partition(" ")[0], "D")
    return Inputs(t, y, yerr, *(entry[name] for name in _LABELS))


def _model(entry: dict[str, Any]) -> Model:
    p, q = (_whole(number, 0) for number in entry["order"])
    parameters, noise = _numbers(entry["parameters"], 1), _numbers([entry["noise"]], 1)
    _require(len(parameters) == 1 + p + q, f"a model of order {(p, q)} has {len(parameters)} parameters")
    _check_models(np.array([[p, q]]), parameters[None], noise)
    score = -np.inf if entry["log_likelihood"] is None else float(_numbers(entry["log_likelihood"], 0))
    return Model((p, q), parameters, float(noise[0]), score, bool(entry["converged"]))


def _ensemble(entry: dict[str, Any]) -> Ensemble:
    orders, noise, weights = (
        _numbers(entry["orders"], 2),
        _numbers(entry["noise"], 1),
        _numbers(entry["weights"], 1),
    )
    # Padding may be anything, null included.
    parameters = np.array(entry["parameters"], dtype=float)
    count = len(weights)
    shapes = orders.shape == (count, 2) and parameters.ndim == 2 and len(parameters) == len(noise) == count
    _require(shapes, "the arrays of the ensemble differ in length")
    _require(weights.min() >= 0 and 0 < weights.sum() < np.inf, "the weights are not positive")
    _check_models(orders, parameters, noise)
    return Ensemble(orders, parameters, noise, weights)


def _check_models(orders: np.ndarray, parameters: np.ndarray, noise: np.ndarray) -> None:
    """The compiled engine trusts its orders and widths, so nothing may reach it unchecked."""
    p, q = orders.T
    valid = (orders == np.rint(orders)).all(axis=1) & (q >= 0) & (p >= 0) & (q < np.maximum(p, 1))
    _require((valid & (p <= MAX_ORDER) & (p + q < parameters.shape[1])).all(), "an order is impossible")
    live = parameters[np.arange(parameters.shape[1]) < np.where(p > 0, 1 + p + q, 0)[:, None]]
    _require(((live > 0) & (live < np.inf)).all() and (noise >= 0).all(), "a parameter is not positive")


def _trend(entry: dict[str, Any]) -> Trend:
    level, slope, centre = _numbers([entry["level"], entry["slope"], entry["centre"]], 1).tolist()
    if entry["knots"] is None:
        return Trend(level, slope, centre)
    knots, values = _numbers(entry["knots"], 1), _numbers(entry["values"], 1)
    _require(
        len(knots) == len(values) > 1 and (np.diff(knots) > 0).all(), "the moving average is out of order"
    )
    return Trend(level, slope, centre, knots, values)


def _numbers(value: Any, dimensions: int) -> np.ndarray:
    array = np.array(value, dtype=float)
    _require(array.ndim == dimensions and np.isfinite(array).all(), "a number is missing or misplaced")
    return array


def _whole(value: Any, lowest: int) -> int:
    _require(type(value) is int and value >= lowest, f"expected a whole number from {lowest}")
    return value


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(f"{fault}.")
