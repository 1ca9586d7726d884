"""The public names, signatures and flags as plain JSON values, and what would break a caller."""

import contextlib
import inspect
import io
import re
from importlib import import_module

import gpytorch
import torch

import gpytorch_sde as sde
from gpytorch_sde.cli import main

MODULES = ("gpytorch_sde", "gpytorch_sde.nn", "gpytorch_sde.plotting")
ELSEWHERE = (
    "gpytorch_sde.io.series.read_bands",
    "gpytorch_sde.options.FitOptions",
    "gpytorch_sde.io.options.ReadOptions",
)
# Users receive these, and never construct them.
RESULTS = ("SDEFit", "MultibandFit", "CrossSpectrum")
FOREIGN_BASES = (
    *(Exception, ValueError, UserWarning, torch.nn.Module),
    *(gpytorch.kernels.Kernel, gpytorch.models.ExactGP, gpytorch.mlls.MarginalLogLikelihood),
    *(gpytorch.models.GP, gpytorch.likelihoods.Likelihood),
)
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_NAME = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def public_names():
    names = [f"{module}.{name}" for module in MODULES for name in import_module(module).__all__]
    return sorted({*names, *ELSEWHERE} - {*MODULES})


def resolve(name):
    module, _, last = name.rpartition(".")
    return getattr(import_module(module), last)


def results(single, joint, many, series, run):
    """Name the objects that users receive. Some of their attributes exist only on instances."""
    parts = {"ensemble": single.ensemble, "sampling": single.sampling, "diagnostics()": single.diagnostics()}
    return {
        "SDEFit": single,
        "MultibandFit": joint,
        **{f"SDEFit.{name}": part for name, part in parts.items()},
        "fit_many()": many,
        "fit_many()[failed]": next(fit for fit in many if not fit),
        "read_series()": series,
        "fit_catalogue()": run,
    }


def later_results(fit, cross, spectrogram):
    """Name those that came with 0.3.0."""
    return {
        "CrossSpectrum": cross,
        "spectrogram()": spectrogram,
        "SDEFit.band_power()": fit.band_power(0.04, 0.12),
    }


def describe(value):
    """Describe a function, a class or a result as it is now."""
    if inspect.isfunction(value):
        return {"call": parameters(value)}
    kind = value if inspect.isclass(value) else type(value)
    names = {name for base in kind.__mro__ if _is_ours(base) for name in vars(base)}
    if value is not kind:
        names |= set(vars(value))
    found = {"members": {name: member(value, name) for name in sorted(names) if not name.startswith("_")}}
    if value is kind:
        found["bases"] = bases(kind)
        if kind.__name__ not in RESULTS and not issubclass(kind, Exception):
            found["call"] = parameters(kind)
    return found


def bases(kind):
    ours = [value for name in sde.__all__ if inspect.isclass(value := getattr(sde, name))]
    return [base.__name__ for base in (*FOREIGN_BASES, *ours) if issubclass(kind, base) and base is not kind]


def member(owner, name):
    """Return a method's parameters, or else "settable" for a property with a setter, or "attribute"."""
    static = inspect.getattr_static(owner, name)
    if isinstance(static, classmethod | staticmethod):
        return parameters(getattr(owner, name))
    if inspect.isfunction(static):
        return parameters(static)[1:]
    return "settable" if isinstance(static, property) and static.fset else "attribute"


def parameters(function):
    """Return "name KIND default" for each parameter in order; a required one has no default."""
    return [
        f"{each.name} {each.kind.name}" + ("" if each.default is each.empty else f" {each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def breaks(then, now):
    """Return the ways in which a call that suited the parameters ``then`` fails or changes ``now``."""
    old, new = _by_name(then), _by_name(now)
    faults = []
    for name, (place, kind, default) in old.items():
        if kind.startswith("VAR_"):
            # Named parameters may take the place of *arguments or **options.
            heirs = POSITIONAL if kind == "VAR_POSITIONAL" else BY_NAME
            if not any(k == kind or (k in heirs and n not in old) for n, (_, k, _) in new.items()):
                faults.append(f"{name} is gone")
        elif name not in new:
            faults.append(f"{name} is gone")
        else:
            new_place, new_kind, new_default = new[name]
            if kind in POSITIONAL and (new_kind not in POSITIONAL or new_place != place):
                faults.append(f"{name} has moved")
            if kind in BY_NAME and new_kind not in BY_NAME:
                faults.append(f"{name} is no keyword")
            if default and new_default != default:
                faults.append(f"{name} has another default")
    required = [name for name, (_, kind, default) in new.items() if not (default or kind.startswith("VAR_"))]
    return faults + [f"{name} is new and required" for name in required if name not in old]


def commands():
    return re.findall(r"^    (\w+)", _help(), re.MULTILINE)


def flags(command):
    """Return the flags that the help of a command lists; for "", those of the program itself."""
    entries = re.findall(r"^  (-\S.*?)(?:  |$)", _help(*command.split()), re.MULTILINE)
    return sorted({flag for entry in entries for flag in re.findall(r"(?:^|, )(--?[\w-]+)", entry)})


def _help(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    return re.sub(r"\x1b\[[\d;]*m", "", text.getvalue())


def _by_name(listed):
    entries = ([*entry.split(" ", 2), ""] for entry in listed)
    return {name: (place, kind, default) for place, (name, kind, default, *_) in enumerate(entries)}


def _is_ours(kind):
    return kind.__module__.partition(".")[0] == "gpytorch_sde"
