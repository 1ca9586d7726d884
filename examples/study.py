"""What the long studies share: a cache that lets a run be resumed or shared, and printed tables."""

import argparse
import json
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

import gpytorch_sde as sde
from gpytorch_sde.support.atomic import write_atomically

Job = tuple[dict, Callable[[], dict]]


def parser_for(name: str, description: str) -> argparse.ArgumentParser:
    """Return a parser with the flags that `results` reads."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    cache = Path(tempfile.gettempdir()) / f"gpytorch-sde-{name}"
    parser.add_argument("--cache", type=Path, default=cache, help="empty it after changing the package")
    parser.add_argument("--report-only", action="store_true", help="summarise the cache and fit nothing")
    parser.add_argument("--backwards", action="store_true", help="for a second process on the same cache")
    return parser


def results(jobs: Iterable[Job], arguments: argparse.Namespace) -> pd.DataFrame:
    """Do each job that is not in the cache, and return a row for each: its labels and its result."""
    arguments.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    rows = []
    for labels, work in list(jobs)[:: -1 if arguments.backwards else 1]:
        path = arguments.cache / ("-".join(map(str, labels.values())).replace(" ", "_") + ".json")
        if not path.exists() and not arguments.report_only:
            write_atomically(path, json.dumps(work(), default=float))
        if path.exists():
            rows.append({**labels, **json.loads(path.read_text())})
    if not rows:
        raise SystemExit("There are no results to report.")
    return pd.DataFrame(rows)


def timed_fit(options: dict, *data: object, **keywords: object) -> tuple["sde.SDEFit", dict]:
    start = time.process_time()
    fit = sde.SDEKernelFitter(progress=False, **options).fit(*data, **keywords)
    unsettled = any("not converged" in message for message in fit.warnings)
    return fit, {"seconds": time.process_time() - start, "unsettled": unsettled, "order": str(fit.order)}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format=lambda x: f'{x:.3g}' if abs(x) < 1000 else f'{x:.1f}')}")
