"""Against a real scheduler and worker processes, all on loopback."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

import gpytorch_sde as sde
from gpytorch_sde.support import cluster
from tests.support.catalogues import (
    PATIENCE,
    assert_solo_fits,
    contents,
    dask_scheduler,
    dask_worker,
    let_write,
    light_curves,
    long_table,
    quick_fitter,
    results,
    scheduler_address,
    stepped_batch,
    wait_for,
)

distributed = pytest.importorskip("distributed")
dd = pytest.importorskip("dask.dataframe")

COLUMNS = {"id": "id", "time": "mjd", "value": "mag", "error": "magerr"}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with dask_scheduler(folder):
        address = scheduler_address(folder)
        with (
            dask_worker(folder, address),
            distributed.Client(address, timeout=PATIENCE, set_as_default=False) as client,
        ):
            client.wait_for_workers(1, PATIENCE)
            yield client


def test_a_killed_worker_and_a_killed_driver_leave_no_trace(client, survey, undisturbed, tmp_path):
    out, address, others = tmp_path / "out", client.scheduler.address, set(client.nthreads())
    with dask_worker(tmp_path, address) as victim:
        (name,) = wait_for(lambda: set(client.nthreads()) - others)
        pids = [client.submit(os.getpid, workers=[each], pure=False).result() for each in (*others, name)]
        # Stopped workers are given tasks and finish none, so the kill is sure to lose some.
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        with stepped_batch(survey, out, "--scheduler", address) as run:
            try:
                wait_for(lambda: client.processing().get(name) or run.poll() is not None)
            finally:
                victim.kill()
                os.kill(pids[0], signal.SIGCONT)
            let_write(run, 12, held=False)
    assert sde.fit_catalogue(survey, out, quick_fitter(), client=client).resumed == 120
    assert contents(out) == undisturbed


def test_fit_many_returns_the_solo_fits(client):
    curves = light_curves(range(260)) | {"bad": ([1.0], [2.0])}
    there, here = (quick_fitter().fit_many(curves, client=place) for place in (client, None))
    pd.testing.assert_frame_equal(there.summary(), here.summary(), check_exact=True)
    np.testing.assert_array_equal(there[7].psd([0.1]), here[7].psd([0.1]))
    slow, few = sde.SDEKernelFitter(max_order=2, selection="bic"), [curves[0], curves[1]]
    assert slow.fit_many(few, client=client).summary().equals(slow.fit_many(few).summary())


def test_a_dask_frame_gives_the_rows_of_a_run_on_disk(client, survey, curves, undisturbed):
    frame = dd.from_pandas(long_table(curves).assign(other=1), npartitions=3)
    lazy = sde.fit_dask_frame(frame, quick_fitter(), **COLUMNS)
    found = client.compute(lazy).result()
    assert found.dtypes.drop("parameters").equals(lazy.dtypes.drop("parameters"))
    on_disk = results(survey.parent / "out")
    pd.testing.assert_frame_equal(found.set_index("id").sort_index(), on_disk.sort_index(), check_exact=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda table: dd.from_pandas(table, npartitions=8),
        lambda table: dd.from_pandas(table.set_index("id"), npartitions=3),
        lambda table: dd.from_pandas(table.set_index("id"), npartitions=3, sort=False),
        lambda table: dd.from_pandas(table.astype({"id": "category", "mag": "Float64"}), npartitions=2),
    ],
)
def test_a_dask_frame_with_long_ids_and_bands_needs_no_cluster(build):
    green, red = (light_curves(range(2**62, 2**62 + 3), seed) for seed in (0, 1))
    table = pd.concat([long_table(green).assign(f="g"), long_table(red).assign(f="r")], ignore_index=True)
    lazy = sde.fit_dask_frame(build(table), quick_fitter(), **COLUMNS, band_column="f")
    found = lazy.compute(scheduler="synchronous").set_index("id")
    assert_solo_fits(found[found["band"] == "g"], green)
    assert_solo_fits(found[found["band"] != "g"], red)


def test_a_lazy_result_is_written_to_parquet_and_opens_like_a_run_on_disk(tmp_path):
    curves = light_curves(["007", "7"]) | {"short": ([1.0], [2.0], [0.1])}
    long_table(curves).to_parquet(tmp_path / "table")
    sde.fit_catalogue(tmp_path / "table", tmp_path / "run", quick_fitter(), workers=1)
    # Some partitions have no rows.
    lazy = sde.fit_dask_frame(dd.from_pandas(long_table(curves), npartitions=5), quick_fitter(), **COLUMNS)
    on_disk = results(tmp_path / "run")
    for frame, rows in (lazy, on_disk), (lazy[lazy["reason"].isna()], on_disk[:2]):
        frame.to_parquet(tmp_path / "lazy", overwrite=True, compute_kwargs={"scheduler": "synchronous"})
        pd.testing.assert_frame_equal(results(tmp_path / "lazy").sort_index(), rows)


def test_misuse_is_named(client, survey, curves, tmp_path, monkeypatch):
    table = long_table(curves)
    with pytest.raises(sde.InputError, match="from_pandas"):
        sde.fit_dask_frame(table, **COLUMNS)
    with pytest.raises(sde.InputError, match="'flux' is none of the columns"):
        sde.fit_dask_frame(dd.from_pandas(table), **COLUMNS | {"value": "flux"})
    with pytest.raises(sde.InputError, match=r"distributed\.Client"):
        sde.fit_catalogue(survey, tmp_path, client=client.scheduler.address)
    with pytest.raises(sde.InputError, match="its own workers"):
        quick_fitter().fit_many(curves, workers=2, client=client)
    monkeypatch.setattr(cluster, "__version__", "0.0")
    with pytest.raises(sde.SDEError, match=r"but the client has 0\.0"):
        quick_fitter().fit_many(curves, client=client)


def test_a_lost_scheduler_ends_the_run_with_a_message(survey, tmp_path):
    with dask_scheduler(tmp_path) as scheduler:
        address = scheduler_address(tmp_path)
        with stepped_batch(survey, tmp_path / "out", "--scheduler", address) as run:
            assert "no workers yet" in run.stderr.readline()
            assert "Took id" in run.stderr.readline()
            scheduler.terminate()
            assert run.wait(PATIENCE) == 1
            assert "error: The c" in run.stderr.read()
    assert not list((tmp_path / "out").glob("part-*"))
