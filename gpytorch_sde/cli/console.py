"""Where text goes: results to standard output, and everything else to standard error."""

from __future__ import annotations

import argparse
import json
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from shutil import get_terminal_size
from typing import TYPE_CHECKING, Any

from gpytorch_sde.report.files import reserved
from gpytorch_sde.report.output import as_csv, printable, strict
from gpytorch_sde.support.atomic import write_atomically

if TYPE_CHECKING:
    import pandas as pd


def say(message: str) -> None:
    """Write one line to standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def print_sentences(sentences: Iterable[str]) -> None:
    """Print sentences, each on a new line, wrapped to a terminal's width."""
    for sentence in map(printable, sentences):
        if sys.stdout.isatty():
            sentence = textwrap.fill(sentence, get_terminal_size().columns, subsequent_indent="  ")
        print(sentence, flush=True)


def print_json(document: dict[Any, Any]) -> None:
    """Print one object of strict JSON."""
    print(json.dumps(strict(document), allow_nan=False, indent=2))


def add_force(parser: argparse._ActionsContainer) -> None:
    """Add the flag that allows results to be replaced."""
    parser.add_argument("--force", action="store_true", help="replace results that exist already")


def add_table_output(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `emit_table` reads."""
    group = parser.add_argument_group("output (by default, CSV on standard output)")
    group.add_argument("--out", type=Path, metavar="FILE", help="write the CSV to this file")
    group.add_argument(
        "--json", action="store_true", help="print one JSON object with a list for each column"
    )
    add_force(group)


def emit_table(table: pd.DataFrame, units: dict[str, str | None], arguments: argparse.Namespace) -> None:
    """Print a table or write it to a file, as the flags of `add_table_output` say."""
    if arguments.out is not None:
        with reserved([arguments.out], arguments.force):
            write_file(arguments.out, as_csv(table, **units))
    if arguments.json:
        print_json(table.to_dict("list") | units)
    elif arguments.out is None:
        sys.stdout.write(as_csv(table, **units))


def write_file(path: Path, content: bytes | str) -> None:
    """Write a file all at once, making its folder if need be, and say so."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    say(f"Wrote {path}")
