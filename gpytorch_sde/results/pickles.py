"""Fits that release 0.2.0 pickled, brought into today's form."""

from dataclasses import fields
from typing import Any

import numpy as np

from gpytorch_sde.data.inputs import Inputs
from gpytorch_sde.data.labels import Labels
from gpytorch_sde.data.observation import Alignment
from gpytorch_sde.data.standard import standardise
from gpytorch_sde.options import FitOptions
from gpytorch_sde.results.values import AlignmentDraws, FitValues, Sample, sample_of


class Attributes:
    """Stands in for a class that is gone, until `upgraded` has read its attributes."""


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of `FitValues`, given the attributes of a fit of 0.2.0."""
    data, options, posterior = state["data"], state["options"], state["posterior"]
    alignment = state.get("alignment", Alignment(np.ones(1), np.zeros(1), np.zeros(1)))
    draws = AlignmentDraws(**vars(alignment.take(None)))
    if (old := state.get("draws")) is not None:
        bands = Labels("band", data.labels, data.index)
        kept = {
            field.name: getattr(data, field.name) for field in fields(Inputs) if hasattr(data, field.name)
        }
        data = Inputs(**kept, bands=bands, lag_range=options.lags)
        options = FitOptions(
            **{name: value for name, value in vars(options).items() if name not in ("bands", "lags")}
        )
        draws = AlignmentDraws(
            old.amplitude, old.lag, np.tile(alignment.excess, (len(old.lag), 1)), old.resolution
        )
    ensemble = state.get("ensemble", posterior)
    values: dict[str, Any] = {name: state[name] for name in ("n", "model", "rungs", "warnings")} | {
        "data": data,
        "options": options,
        "further_parameters": standardise(data, options).further_parameters,
        "alignment": alignment,
        "trends": state.get("trends", (state["trend"],)),
        "effects": np.empty(0),
        "sample": None if ensemble is None else Sample(ensemble, draws, posterior is not None),
    }
    if ensemble is None and old is not None:
        # Its models had not been drawn yet, but its amplitudes and lags had.
        values["sample"] = Sample(sample_of(FitValues(**values)).ensemble, draws, False)
    return values
