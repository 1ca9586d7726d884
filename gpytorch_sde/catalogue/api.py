"""The two public functions. They load their optional dependencies when called."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from importlib import import_module
from pathlib import Path
from typing import Any

from gpytorch_sde.errors import InputError, MissingExtraError
from gpytorch_sde.io.options import ColumnKey, ReadOptions
from gpytorch_sde.options import FitOptions


@dataclass(frozen=True)
class CatalogueRun:
    """What `fit_catalogue` did.

    Attributes:
        out: The folder of results, for `pandas.read_parquet`.
        series: How many rows it has.
        failed: How many of them have a reason in place of a fit.
        resumed: How many of them an earlier run had written.
    """

    out: Path
    series: int
    failed: int
    resumed: int


def fit_catalogue(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    fitter: FitOptions | None = None,
    *,
    id: ColumnKey | None = None,
    pattern: str | None = None,
    workers: int | None = None,
    client: Any = None,
    force: bool = False,
    **options: Any,
) -> CatalogueRun:
    """Fit every series of a catalogue on disk, and write a row for each to a folder of Parquet files.

    Memory does not grow with the catalogue. After an interruption, the same call goes on where it stopped.
    The files do not depend on the workers or on interruptions. A series that cannot be read or fitted gets
    a row with its ``reason``.

    Args:
        source: A long table in CSV or Parquet with rows in any order, or a folder with a file for each
            series. With ``id``, a folder is one long table in many files.
        out: The folder of results. While the run lasts it also holds a copy of the columns in use.
        fitter: An `SDEKernelFitter`. By default, the default one.
        id: The column of ids, by name or by number from 1. In a single file it is found by name.
        pattern: Takes only the files of a folder whose names match, such as "*.dat".
        workers: The number of processes. By default, one for each core; 1 fits in this process.
        client: A `distributed.Client` whose workers do the fits. They need no access to the files.
        force: Discard the results in ``out`` and start again.
        **options: The options of `read_series`, such as ``time``, ``value``, ``error`` and ``band``.

    Raises:
        InputError: The input is ambiguous or unreadable as a whole, ``out`` holds results from other options
            or other input, or another run is writing to it.
        MissingExtraError: pyarrow is absent.
    """
    return run_catalogue(source, out, fitter, id, pattern, workers, client, force, options, lambda note: None)


def run_catalogue(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    fitter: FitOptions | None,
    id: ColumnKey | None,
    pattern: str | None,
    workers: int | None,
    client: Any,
    force: bool,
    options: dict[str, Any],
    say: Callable[[str], None],
) -> CatalogueRun:
    """Do what `fit_catalogue` does, and tell ``say`` which columns were taken."""
    require("pyarrow", "Writing a catalogue", "files")
    from gpytorch_sde.catalogue.driver import Job, run

    source, out = Path(source).expanduser(), Path(out).expanduser()
    job = Job(source, out, _fit_options(fitter), ReadOptions(**options), id, pattern, force)
    tally = run(job, workers, client, say)
    return CatalogueRun(out, tally.series, tally.failed, tally.resumed)


def fit_dask_frame(
    frame: Any,
    fitter: FitOptions | None = None,
    *,
    id: str,
    time: str,
    value: str,
    error: str | None = None,
    band_column: str | None = None,
    **options: Any,
) -> Any:
    """Fit every series of a long Dask DataFrame, lazily.

    Args:
        frame: A row for each observation, in any order. Dask shuffles the rows by id, unless the ids are
            the index and its divisions are known.
        fitter: An `SDEKernelFitter`. By default, the default one.
        id: The column, or the index, of ids: text or integers.
        time: The column of times.
        value: The column of values.
        error: The column of standard deviations, if any.
        band_column: A column of labels. Each band of an id is then a series of its own.
        **options: Further options of `read_series`, such as ``band``, ``quality`` and ``missing``.

    Returns:
        A Dask DataFrame with the rows and columns that `fit_catalogue` writes.
    """
    require("dask.dataframe", "Fitting a Dask DataFrame", "catalogues")
    from gpytorch_sde.catalogue.frames import fit_frame

    read = ReadOptions(time, value, error or "none", band_column=band_column or "none", **options)
    return fit_frame(frame, id, read, _fit_options(fitter))


def require(module: str, purpose: str, extra: str) -> Any:
    """Import an optional module, or name the extra that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtraError(f"{purpose} needs {module}: pip install 'gpytorch-sde[{extra}]'") from None


def _fit_options(fitter: FitOptions | None) -> FitOptions:
    """The options alone, which a worker can load without the caller's classes."""
    if not isinstance(fitter, FitOptions | None):
        raise InputError(f"fitter must be an SDEKernelFitter, not {fitter!r}.")
    chosen = fitter or FitOptions()
    return FitOptions(**{option.name: getattr(chosen, option.name) for option in fields(FitOptions)})
