"""The flags --out, --plot and --json, which the commands that fit a file have in common."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from gpytorch_sde.cli import console
from gpytorch_sde.report.files import reserved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_flags(parser: argparse.ArgumentParser, folder: str) -> argparse._ArgumentGroup:
    """Add the flags, and return their group. ``folder`` says what --out writes."""
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="DIR", help=f"write {folder}")
    group.add_argument(
        "--plot", type=Path, metavar="FILE", help="write the plots on one page: .png, .pdf or .svg"
    )
    group.add_argument("--json", action="store_true", help="print one JSON object in place of the tables")
    console.add_force(group)
    return group


@contextmanager
def held(arguments: argparse.Namespace, names: Callable[[], Iterable[str]]) -> Iterator[None]:
    """Reserve the plot and the files that --out will hold, so that a second run is refused before its fit."""
    with ExitStack() as stack:
        if arguments.out is not None:
            stack.enter_context(reserved([arguments.out / name for name in names()], arguments.force))
        if arguments.plot is not None:
            from gpytorch_sde.plotting.style import image_format

            image_format(arguments.plot)
            stack.enter_context(reserved([arguments.plot], arguments.force))
        yield


def print_aside(arguments: argparse.Namespace, sentences: Iterable[str]) -> None:
    """Print sentences where they do not spoil the JSON."""
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        console.print_sentences(sentences)


def write_plot(arguments: argparse.Namespace, plot: Callable[..., Figure], title: str) -> None:
    """Draw and write the plot, if --plot asks for it."""
    if arguments.plot is not None:
        from gpytorch_sde.plotting.style import image_format, render

        console.write_file(arguments.plot, render(plot(title=title), image_format(arguments.plot)))
