"""Saved cross-spectra."""

import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gpytorch_sde import __version__
from gpytorch_sde.bayes.pairs.models import COORDINATES, KINDS, SLOTS, PairModels
from gpytorch_sde.data.clocks import Clock
from gpytorch_sde.options import FitOptions
from gpytorch_sde.results import documents
from gpytorch_sde.results.cross import CrossEstimate
from gpytorch_sde.results.documents import Document, numbers, require, whole

FORMAT = "gpytorch-sde cross-spectrum"
VERSION = 1

_CHECKED = ("options", "lag_range", "outliers", "ages", "draws", "series")


def save(cross: CrossEstimate, path: str | os.PathLike[str]) -> None:
    """Write a cross-spectrum atomically. Options at their defaults and empty slots are left out."""
    defaults, draws = asdict(FitOptions()), cross.draws
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "options": {name: value for name, value in asdict(cross.options).items() if value != defaults[name]},
        "warnings": cross.warnings,
        "lag_range": cross.lag_range,
        "outliers": cross.outliers,
        "ages": cross.series[0].holds_ages,
        "draws": vars(draws) | {"x": draws.x[draws.kinds > 0].ravel()},
        "series": [documents.series_entry(each) for each in cross.series],
    }
    documents.write(path, document, _CHECKED)


def restore(document: Document, name: str) -> dict[str, Any]:
    """Return the fields of a `CrossEstimate` from what `save` wrote to the file of this name.

    Raises:
        InputError: The file is damaged, or comes from a newer version.
    """
    with documents.naming_damage(name):
        if whole(document["version"], 1) <= VERSION and documents.knows_options(document["options"]):
            values = _values(document)
            documents.verify(document, _CHECKED)
            return values
    raise documents.too_new(name)


def _values(document: Document) -> dict[str, Any]:
    clock = Clock(backwards=bool(document["ages"]))
    a, b = (replace(documents.series_from(entry), clock=clock) for entry in document["series"])
    for each in (a, b):
        steps = np.diff(numbers([each.t, each.y], 2)[0])
        require(steps.min() >= 0 < steps.max(), "the times are out of order")
    (first, last), (in_a, in_b) = numbers(document["lag_range"], 1).tolist(), document["outliers"]
    return {
        "series": (a, b),
        "options": documents.options_from(document["options"]),
        "lag_range": (first, last),
        "draws": _draws(document["draws"]),
        "outliers": (whole(in_a, 0), whole(in_b, 0)),
        "warnings": documents.texts(document["warnings"]),
    }


def _draws(entry: Document) -> PairModels:
    kinds, delay, noise = numbers(entry["kinds"], 2), numbers(entry["delay"], 1), numbers(entry["noise"], 2)
    filled, x = numbers(entry["x"], 1), np.zeros((*kinds.shape, COORDINATES))
    sizes = kinds.shape == (len(delay), SLOTS) and len(noise) == len(delay)
    require(sizes and len(filled) == x[kinds > 0].size, "the arrays of the draws differ in length")
    require(np.isin(kinds, KINDS).all(), "a component is of no known kind")
    x[kinds > 0] = filled.reshape(-1, COORDINATES)
    return PairModels(kinds.astype(np.int64), x, delay, noise)
