"""Module paths that earlier releases had, and that pickles and programs still name."""

import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# Each former module, with where each of its names is now. A name with no colon kept its own.
_MOVED: dict[str, dict[str, str]] = {
    "analysis": {},
    "analysis.diagnostics": {"Diagnostics": "results.diagnostics"},
    "analysis.ensemble": {"Ensemble": "bayes.ensemble"},
    "analysis.sampling": {"Sampling": "data.cadence:Cadence"},
    "analysis.trend": {"Trend": "data.trend"},
    "fitting.atomic": {"write_atomically": "support.atomic"},
    "fitting.inputs": {"Inputs": "data.inputs"},
    "fitting.model": {"Model": "algebra.batch"},
    "fitting.multiband": {},
    "fitting.multiband.gp": {"BandMean": "results.means"},
    "fitting.multiband.inputs": dict.fromkeys(["BandInputs", "BandOptions"], "results.pickles:Attributes"),
    "fitting.multiband.result": {"BandDraws": "results.pickles:Attributes", "MultibandFit": "fitting.result"},
    "fitting.multiband.standard": {"Alignment": "data.observation"},
    "fitting.prediction": {"TrendMean": "results.means"},
    "fitting.storage": {"load": "fitting.result"},
    "fitting.options": {"FitOptions": "options"},
    "fitting.streaming": dict.fromkeys(["StreamingFilter", "_Model", "_Progress"], "streaming"),
}


def register() -> None:
    """Make the former modules importable. Nothing is loaded until a name is asked of one."""
    for former, names in _MOVED.items():
        module = ModuleType(f"{__package__}.{former}")
        vars(module).update(__getattr__=partial(_find, module.__name__, names), __path__=[])
        sys.modules.setdefault(module.__name__, module)


def _find(former: str, names: dict[str, str], name: str) -> Any:
    if name not in names:
        raise AttributeError(f"module {former!r} has no attribute {name!r}")
    module, _, renamed = names[name].partition(":")
    return resolve_name(f"{__package__}.{module}:{renamed or name}")
