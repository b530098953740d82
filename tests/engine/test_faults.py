"""A fault of a worker or a scheduler is never a figure, and never a run without an end."""

import contextlib
import os
import shutil
import subprocess
import sys
import time

import distributed
import numpy as np
import pytest
import rasterio
import rasterio.shutil

import demcompare
from demcompare import InputError, RunError
from demcompare.engine import clusters, executors
from demcompare.engine.executors import Health
from demcompare.options.fields import checked
from demcompare.options.groups import Running
from tests.making import labelled, pair, write

DEM, REFERENCE = pair((300, 300), voids=False)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WITHOUT_PACKAGE = """
import asyncio, sys, distributed
sys.modules["demcompare"] = None
async def serve(address=None):
    local = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
    async with (distributed.Worker(address, **local) if address else distributed.Scheduler(port=0, **local)) as server:
        print(server.address, flush=True)
        await server.finished()
asyncio.run(serve(*sys.argv[1:]))
"""


@pytest.fixture
def files(tmp_path):
    return write(tmp_path / "dem.tif", DEM), write(tmp_path / "reference.tif", REFERENCE)


@contextlib.contextmanager
def cluster_here(**options):
    with (
        distributed.LocalCluster(
            n_workers=1,
            processes=False,
            protocol="tcp://",
            scheduler_kwargs={"dashboard": False},
            **LOOPBACK,
            **options,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def server(script, *arguments, folder=None):
    """A scheduler, or with its address a worker."""
    command = [sys.executable, "-c", script, *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """A scheduler that lacks the package, and the folder in which its worker runs."""
    folder, with_package = (
        tmp_path_factory.mktemp("bare"),
        WITHOUT_PACKAGE.replace('sys.modules["demcompare"] = None', ""),
    )
    with server(WITHOUT_PACKAGE) as address, server(with_package, address, folder=folder):
        yield address, folder


def test_a_scheduler_needs_no_package(files, bare):
    for dem in (files[0], labelled(DEM).chunk(128)):
        result = demcompare.compare(dem, files[1], scheduler=bare[0], chunk=64, exact=False, report=False)
        assert result.overall.n == DEM.size
        assert result.overall.mean == pytest.approx(np.mean(DEM.astype(float) - REFERENCE))


@pytest.mark.parametrize("joins_later", [False, True])
def test_a_worker_without_the_package_is_named(files, monkeypatch, joins_later):
    if joins_later:
        monkeypatch.setattr(executors.Distributed, "_check_versions", lambda self: None)
    with server(WITHOUT_PACKAGE) as address, server(WITHOUT_PACKAGE, address), pytest.raises(InputError) as stop:
        demcompare.compare(*files, scheduler=address, report=False)
    assert stop.value.code == "worker-lacks-package"


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs a path that differs between processes")
@pytest.mark.parametrize("name", ["dem.zarr", "sharded.zarr", "dem.tif", "masked.tif", "plain.vrt", "scaled.vrt"])
def test_what_a_worker_cannot_see_is_no_void(tmp_path, files, bare, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    if name.endswith(".zarr"):
        layout = {"chunks": (50, 50), "shards": (100, 100) if name == "sharded.zarr" else None}
        labelled(DEM).to_dataset(name="z").to_zarr(name, consolidated=False, encoding={"z": layout})
        (bare[1] / name).mkdir()
    elif name == "masked.tif":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"), rasterio.open(write(tmp_path / name, DEM), "r+") as raster:
            raster.write_mask(DEM.mean() < DEM)
        shutil.copy(name, bare[1])
    elif name.endswith(".vrt"):
        rasterio.shutil.copy("dem.tif", name, driver="VRT")
        text = (tmp_path / name).read_text().replace("SimpleSource", "ComplexSource")
        scale = "<ScaleRatio>2</ScaleRatio>" if name == "scaled.vrt" else ""
        (tmp_path / name).write_text(text.replace("</ComplexSource>", f"{scale}</ComplexSource>"))
        shutil.copy(name, bare[1])
    with pytest.raises(RunError, match="dem.tif" if name.endswith(".vrt") else name) as stop:
        demcompare.compare(f"/proc/self/cwd/{name}", files[1], scheduler=bare[0], report=False)
    assert stop.value.code == "input-unseen"


@pytest.mark.parametrize("place", ["unsaid", "processes", "scheduler"])
def test_a_run_inside_a_task_does_not_wait_for_its_own_thread(files, place):
    def count(address):
        options = {"unsaid": {}, "processes": {"processes": 2}, "scheduler": {"scheduler": address}}[place]
        return demcompare.compare(*files, exact=False, report=False, **options).overall.n

    with cluster_here(threads_per_worker=1) as client:
        assert client.submit(count, client.scheduler.address).result(timeout=300) == DEM.size


def test_paused_workers_stop_the_run_with_the_memory_that_it_needs(files, monkeypatch):
    monkeypatch.setattr(executors, "PATIENCE", 0.5)
    with cluster_here(memory_limit="20MB") as client:
        while client.cluster.workers[0].status.name != "paused":
            time.sleep(0.05)
        with pytest.raises(RunError, match=r"at least 1\.\d GB") as stop:
            demcompare.compare(*files, scheduler=client, report=False)
    assert stop.value.code == "workers-paused"


def test_a_run_whose_only_worker_never_comes_back_ends(files, monkeypatch):
    def after_the_check(self):
        with contextlib.suppress(OSError):
            self.client.run(os._exit, 1)

    monkeypatch.setattr(executors, "PATIENCE", 0.5)
    monkeypatch.setattr(executors.Distributed, "_check_versions", after_the_check)
    with server(WITHOUT_PACKAGE) as address, server(WITHOUT_PACKAGE, address), pytest.raises(RunError) as stop:
        demcompare.compare(*files, scheduler=address, report=False)
    assert stop.value.code == "workers-dying"


HISTORIES = {
    "jobs wait in the queue": (lambda minute: ({}, set()), None),
    "the jobs have ended, and more wait": (lambda minute: ({}, {"a", "b"}) if minute else ({"a": "busy"}, set()), None),
    "all that were expected are gone": (lambda minute: ({}, {"a", "b", "c"}), "workers-dying"),
    "one is paused and one works": (lambda minute: ({"a": "paused", "b": "busy"}, set()), None),
    "one pauses now and then": (lambda minute: ({"a": "busy" if minute % 1 else "paused"}, set()), None),
    "two die, and the third lasts": (
        lambda minute: ({min(4 * minute, 2): "busy"}, {0, 1} & set(range(int(4 * minute)))),
        None,
    ),
    "one keeps dying and one works": (lambda minute: ({"a": "busy"}, set(range(int(4 * minute)))), None),
    "the paused one has the last task": (lambda minute: ({"a": "paused", "b": "idle"}, set()), "workers-paused"),
    "each dies in its turn": (lambda minute: ({4 * minute: "busy"}, set(range(int(4 * minute)))), "workers-dying"),
    "each dies before it is seen": (lambda minute: ({}, set(range(int(4 * minute)))), "workers-dying"),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_only_a_cluster_that_cannot_work_is_given_up_and_only_after_a_minute(name):
    (history, expected), health, code = HISTORIES[name], Health(1 << 30, 3, set(), 0), None
    for seconds in range(0, 600, 15):
        try:
            health.check(*history(seconds / 60), seconds)
        except RunError as error:
            code = error.code
            break
    assert code == expected
    assert 60 <= seconds <= (90 if code else 600)


def test_worker_processes_get_the_memory_that_they_need(monkeypatch):
    monkeypatch.setattr(distributed.system, "MEMORY_LIMIT", 3 << 30)
    limits = []
    monkeypatch.setattr(distributed, "LocalCluster", lambda **options: limits.append(options["memory_limit"]) or 1 / 0)
    for processes in (1, 32):
        with pytest.raises(ZeroDivisionError), clusters.executor_for(Running(processes=processes)):
            pass
    assert limits == [3 << 30, 1600 << 20]


def test_memory_that_is_no_size_is_refused_before_any_work():
    with pytest.raises(InputError, match="no size"):
        clusters.check(checked(Running, {"cluster": {"kind": "slurm", "cores": 1, "memory": "plenty"}}))
