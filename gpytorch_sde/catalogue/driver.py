"""One run from start to end: check the folder, deal the rows, fit the parts that are missing."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import pyarrow as pa
from tqdm import tqdm

from gpytorch_sde.catalogue import buckets
from gpytorch_sde.catalogue.processes import Processes, ThisProcess
from gpytorch_sde.catalogue.schema import as_table
from gpytorch_sde.catalogue.sources import Folder, LongTable, open_source
from gpytorch_sde.catalogue.store import Store, open_store, read_reasons, write_part
from gpytorch_sde.catalogue.tasks import Task
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.options import ColumnKey, ReadOptions
from gpytorch_sde.options import FitOptions
from gpytorch_sde.support.atomic import write_atomically
from gpytorch_sde.support.cluster import Cluster, Workers, as_finished, is_quick, worker_count

Source = LongTable | Folder


@dataclass(frozen=True)
class Job:
    """What to fit, and how. The attributes are the arguments of `fit_catalogue`."""

    source: Path
    out: Path
    fit: FitOptions
    read: ReadOptions
    id: ColumnKey | None
    pattern: str | None
    force: bool


@dataclass
class Tally:
    """Counts of series.

    Attributes:
        series: How many have a row.
        failed: How many of those have a reason in place of a fit.
        resumed: How many had their row from an earlier run.
        parts: In how many files.
    """

    series: int = 0
    failed: int = 0
    resumed: int = 0
    parts: int = 0

    def add(self, reasons: pa.ChunkedArray) -> None:
        """Count a part."""
        self.series += len(reasons)
        self.failed += len(reasons) - reasons.null_count
        self.parts += 1


def run(job: Job, workers: int | None, client: Any, say: Callable[[str], None]) -> Tally:
    """Bring the folder of results to completion."""
    if job.out.resolve() == job.source.resolve():
        raise InputError("the results need a folder other than that of the input")
    with _workers(workers, client) as pool:
        source = open_source(job.source, job.id, job.pattern, job.read, job.out)
        identity = _identity(job, source)
        with open_store(job.out) as store:
            if job.force:
                store.clear()
            store.load(identity)
            if store.is_whole():
                store.clear_scratch()
                series, failed, parts = (store.record[name] for name in ("series", "failed", "parts"))
                return Tally(series, failed, series, parts)
            for note in source.notes:
                say(note)
            plan = store.record.get("plan") or {
                "buckets": source.buckets,
                "part_size": _part_size(job, source),
            }
            weight = _deal(source, store, plan["buckets"], job.fit.progress)
            store.save(**identity, plan=plan, complete=False)
            tally = _fit_parts(job, source, store, pool, weight)
            store.save(complete=True, series=tally.series, failed=tally.failed, parts=tally.parts)
            store.clear_scratch()
            return tally


@contextmanager
def _workers(count: int | None, client: Any) -> Iterator[Workers]:
    count = worker_count(count, client)
    if client is not None:
        yield Cluster(client)
    elif count == 1:
        yield ThisProcess()
    else:
        with closing(Processes(count)) as processes:
            yield processes


def _identity(job: Job, source: Source) -> dict[str, Any]:
    """All that the results depend on, as plain JSON values."""
    fit = {name: value for name, value in asdict(job.fit).items() if name != "progress"}
    read = {option.name: getattr(job.read, option.name) for option in fields(ReadOptions)}
    read |= {"id": job.id, "pattern": job.pattern, "missing": sorted(job.read.missing_marks)}
    # A column is the same whether its number came from Python or from the command line.
    read = {
        name: value if isinstance(value, bool | list | None) else str(value) for name, value in read.items()
    }
    return {"fit": fit, "read": read, "input": source.fingerprint}


def _part_size(job: Job, source: Source) -> int:
    """The most series in a part: enough to be worth a file, and few enough to lose little to a kill."""
    least, most = (250, 1000) if is_quick(job.fit) else (1, 256)
    return min(max(source.series // 256, least), most)


def _deal(source: Source, store: Store, count: int, progress: bool | None) -> int:
    """Fill the buckets, unless an earlier run has. Return the number of their rows."""
    receipt = store.scratch / "receipt.json"
    if store.record and receipt.exists():
        earlier = json.loads(receipt.read_bytes())
        if earlier["sizes"] == buckets.sizes_on_disk(store.scratch, count):
            return earlier["rows"]
    store.clear_scratch()
    store.scratch.mkdir()
    try:
        with _bar(progress, "Sorting", source.weight) as bar:
            rows = buckets.deal(_counted(source.rows(), bar), store.scratch, count)
        sizes = buckets.sizes_on_disk(store.scratch, count)
        write_atomically(receipt, json.dumps({"rows": rows, "sizes": sizes}))
    except BaseException:
        store.clear_scratch()
        raise
    return rows


def _counted(tables: Iterator[pa.Table], bar: tqdm) -> Iterator[pa.Table]:
    for table in tables:
        # The length of a text file in rows is only a guess.
        bar.total = max(bar.total or 0, bar.n + len(table))
        bar.update(len(table))
        yield table
    bar.total = bar.n


def _fit_parts(job: Job, source: Source, store: Store, pool: Workers, weight: int) -> Tally:
    tally, plan = Tally(), store.record["plan"]

    def count(reasons: pa.ChunkedArray, share: int) -> None:
        tally.add(reasons)
        bar.set_postfix_str(f"{tally.series:,} series, {tally.failed:,} failed", refresh=False)
        bar.update(share)

    def missing() -> Iterator[tuple[tuple[Path, int], Task]]:
        for bucket in range(plan["buckets"]):
            if (table := buckets.read_bucket(store.scratch, bucket)) is None:
                continue
            for index, part in enumerate(source.parts(table, plan["part_size"])):
                path = store.part(bucket, index)
                if (reasons := read_reasons(path)) is None:
                    yield (path, part.weight), Task(part.load(), source.reader(), job.fit)
                else:
                    tally.resumed += len(reasons)
                    # What was done before must not count towards the rate.
                    bar.initial = getattr(bar, "initial", 0) + part.weight
                    count(reasons, part.weight)

    with _bar(job.fit.progress, "Fitting", weight) as bar, closing(as_finished(pool, missing())) as finished:
        for (path, share), rows in finished:
            results = as_table(rows, source.id_type)
            write_part(path, results)
            count(results["reason"], share)
    return tally


def _bar(wanted: bool | None, title: str, total: int) -> tqdm:
    shown = bool(sys.stderr and sys.stderr.isatty()) if wanted is None else wanted
    form = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(desc=title, total=total, bar_format=form, smoothing=0, disable=not shown)
