"""What the commands on a saved fit share: opening it, and finding the labels that flags name."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpytorch_sde.errors import InputError
from gpytorch_sde.report.files import check_destination

if TYPE_CHECKING:
    from gpytorch_sde.data.labels import Labels
    from gpytorch_sde.fitting.result import SDEFit


def add_fit(parser: argparse.ArgumentParser) -> None:
    """Add the argument that `open_fit` reads."""
    parser.add_argument(
        "fit", type=Path, metavar="FIT", help="a saved fit, or the folder that 'fit --out' wrote"
    )


def open_fit(arguments: argparse.Namespace) -> SDEFit:
    """Check that the output can be written, and load the fit."""
    check_destination([arguments.out] if arguments.out else [], arguments.force)
    path = arguments.fit / "fit.json" if arguments.fit.is_dir() else arguments.fit
    if not path.exists():
        raise InputError(f"{path}: no such file; 'gpytorch-sde fit FILE --out DIR' saves a fit")
    from gpytorch_sde.fitting.result import SDEFit, load

    if not isinstance(fit := load(path), SDEFit):
        raise InputError(f"{path} is a saved cross-spectrum, and this command needs a saved fit")
    return fit


def matching_labels(labels: Labels | None, text: str | None) -> list[Any]:
    """The labels that are spelt like the text of a flag."""
    return [name for name in (labels.names if labels else ()) if str(name) == text]


def chosen_label(labels: Labels | None, text: str | None, kind: str) -> Any:
    """The label that a flag names, or None without the flag."""
    if text is not None and not matching_labels(labels, text):
        known = (
            f"the {kind}s are {list(labels.names)}"
            if labels
            else "this is no joint fit"
            if kind == "band"
            else "the fit has none"
        )
        raise InputError(f"there is no {kind} {text!r}: {known}")
    return next(iter(matching_labels(labels, text)), None)
