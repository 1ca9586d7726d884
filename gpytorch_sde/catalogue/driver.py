"""One run from start to end: check the folder, deal the rows, fit the parts that are missing, check again."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa
from tqdm import tqdm

from gpytorch_sde import __version__
from gpytorch_sde.catalogue import buckets
from gpytorch_sde.catalogue.job import Job
from gpytorch_sde.catalogue.processes import Processes, ThisProcess
from gpytorch_sde.catalogue.schema import as_table
from gpytorch_sde.catalogue.sources import Folder, LongTable, Part, open_source
from gpytorch_sde.catalogue.store import Store, Tally, open_store, part_name
from gpytorch_sde.catalogue.tasks import Task
from gpytorch_sde.errors import InputError, SDEError
from gpytorch_sde.support.atomic import write_atomically
from gpytorch_sde.support.cluster import Cluster, Workers, as_finished, is_quick, worker_count

Source = LongTable | Folder
Say = Callable[[str], None]


def run(job: Job, workers: int | None = None, client: Any = None, say: Say = lambda note: None) -> Tally:
    """Bring the folder of results to completion. ``say`` is told of the columns taken, and of repairs."""
    with _workers(workers, client) as pool:
        source = open_source(job)
        identity = {"version": job.recipe.version, **job.options(), "input": source.fingerprint}
        with open_store(job.out) as store:
            if job.force:
                store.clear()
            store.load(identity)
            found = store.tally() if store.record.get("complete") else None
            if found is not None and found.totals.items() <= store.record.items():
                store.clear_scratch()
                return replace(found, resumed=found.series)
            store.warn_of_another_writer()
            if store.record.get("complete"):
                store.save(complete=False)
            for note in source.notes:
                say(note)
            plan = store.record.get("plan") or {
                "buckets": source.buckets,
                "part_size": _part_size(job, source),
            }
            weight = _deal(job, source, store, plan["buckets"])
            version = store.record.get("version", job.recipe.version)
            store.save(**identity | {"version": version}, plan=plan, complete=False)
            tally = _fit_parts(job, source, store, pool, weight, say)
            if (found := store.tally()) is None or found.totals != tally.totals:
                raise SDEError(
                    f"Some results in {job.out} were damaged or removed while the run lasted. "
                    "The same command, without --force, makes them again."
                )
            store.save(complete=True, **found.totals)
            store.clear_scratch()
            return replace(found, resumed=tally.resumed)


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


def _part_size(job: Job, source: Source) -> int:
    """The most series in a part: enough to be worth a file, and few enough to lose little to a kill."""
    least, most = (250, 1000) if is_quick(job.recipe.fit) and not job.recipe.has_tables else (1, 256)
    return job.sizes.part_series or min(max(source.series // 256, least), most)


def _deal(job: Job, source: Source, store: Store, count: int) -> int:
    """Fill the buckets, unless an earlier run of this release has. Return the number of their rows."""
    receipt = store.scratch / "receipt.json"
    if store.record and receipt.exists():
        earlier = json.loads(receipt.read_bytes())
        is_intact = earlier["sizes"] == buckets.sizes_on_disk(store.scratch, count)
        if is_intact and earlier.get("written_by") == __version__:
            return earlier["rows"]
    store.clear_scratch()
    store.scratch.mkdir()
    try:
        with _bar(job, "Sorting", source.weight) as bar:
            rows = buckets.deal(_counted(source.rows(), bar), store.scratch, count, job.sizes.buffer_rows)
        sizes = buckets.sizes_on_disk(store.scratch, count)
        write_atomically(receipt, json.dumps({"rows": rows, "sizes": sizes, "written_by": __version__}))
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


def _planned(source: Source, store: Store) -> Iterator[tuple[str, Part]]:
    """Yield all parts, with the names of their files."""
    plan = store.record["plan"]
    for bucket in range(plan["buckets"]):
        if (table := buckets.read_bucket(store.scratch, bucket)) is not None:
            for index, part in enumerate(source.parts(table, plan["part_size"])):
                yield part_name(bucket, index), part


def _fit_parts(job: Job, source: Source, store: Store, pool: Workers, weight: int, say: Say) -> Tally:
    tally, unclaimed = Tally(), set(store.parts())

    def count(results: pa.Table, share: int) -> None:
        tally.add(results)
        bar.set_postfix_str(f"{tally.series:,} series, {tally.failed:,} failed", refresh=False)
        bar.update(share)

    def missing() -> Iterator[tuple[tuple[str, int], Task]]:
        for name, part in _planned(source, store):
            if name in unclaimed:
                unclaimed.remove(name)
                if (results := store.read_part(name)) is not None and part.is_answered_by(results):
                    tally.resumed += len(results)
                    # What was done before must not count towards the rate.
                    bar.initial = getattr(bar, "initial", 0) + part.weight
                    count(results, part.weight)
                    continue
                say(f"{name} is damaged or holds other series, and is made again.")
            yield (name, part.weight), job.recipe.task(part.load(), source.reader())

    with _bar(job, "Fitting", weight) as bar, closing(as_finished(pool, missing())) as finished:
        for (name, share), rows in finished:
            results = as_table(rows, source.id_type, store.record["version"])
            store.write_part(name, results)
            count(results, share)
    if unclaimed:
        raise InputError(
            f"{job.out / min(unclaimed)} is no part of these results: move it away, and run again"
        )
    return tally


def _bar(job: Job, title: str, total: int) -> tqdm:
    wanted = job.recipe.fit.progress
    shown = bool(sys.stderr and sys.stderr.isatty()) if wanted is None else wanted
    form = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(desc=title, total=total, bar_format=form, smoothing=0, disable=not shown)
