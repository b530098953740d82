"""A caller with its scheduler, two workers and an S3 server, as four machines on a network that fails in mid-run."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import psutil
import rasterio

from benchmarks import change, clouds, datasets, deliveries
from benchmarks.cases import Rows
from benchmarks.clusters import differences
from benchmarks.datasets import Data
from benchmarks.machines import PROGRAMS, Machine, Network
from benchmarks.processes import ROOT, product, run, script

_ACROSS, _EDGE, _POINTS = 6, 512, 3_000_000
_BUCKET = "dems"
_ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    # The first machine's.
    "AWS_ENDPOINT_URL": "http://10.0.0.1:8333",
    "PYTHONPATH": str(ROOT),
    "OPENBLAS_NUM_THREADS": "1",
}
_LOST_PERCENT, _SECONDS_DOWN, _SECONDS_TO_READ, _LONGEST_WAIT = 3, 5, 15, 600
_BEGUN, _UNLIMITED = 100_000, 1e10
"""The bytes after which a delivery is under way; and a rate that is no limit."""

_JOBS = {
    "compare": ["{in}/tiles", "{in}/reference.tif", "--save-dh", "{out}/dh.tif", "--no-exact"],
    "accept": ["{in}/tiles", "--reference", "{in}/reference.tif", "--require", "rmse<=0.5"],
    # Without a fit before it, the faults fall in the pass in which the workers write.
    "change": [
        "{in}/tiles",
        "{in}/reference.zarr",
        "--zones={in}/zones.gpkg",
        "--raster-format=tiles",
        "--no-coregister",
    ],
    "points": ["{in}/tiles", "{in}/cloud.laz"],
}


def _inputs(data: Data) -> Path:
    """Some tiles are raised, and every fifth has a mask beside it, which hides a blunder."""
    small = Data(data.folder, _ACROSS * _EDGE)

    def write(folder: Path) -> None:
        tiles = shutil.copytree(deliveries.tiles(small, _ACROSS**2, _EDGE, 20), folder / "tiles")
        for path in sorted(tiles.iterdir())[::5]:
            with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as tile:
                valid = np.ones(tile.shape, bool)
                valid[100:200, 100:200] = False
                tile.write(np.where(valid, tile.read(1), tile.read(1) + 50), 1)
                tile.write_mask(valid)
        reference = small.raster("surveyed", datasets.dem_heights)
        shutil.copy(reference, folder / "reference.tif")
        shutil.copytree(small.zarr(reference), folder / "reference.zarr")
        shutil.copy(change.zones(small, 4), folder / "zones.gpkg")
        clouds.write_cloud(small.size, _POINTS, folder / "cloud.laz")

    return small.once("for-a-bucket", write)


def _line(command: str, inputs: object, output: object, *more: object) -> list[str]:
    words = map(str, product(command, *_JOBS[command], *more))
    return [word.replace("{in}", str(inputs)).replace("{out}", str(output)) for word in words]


def _wait_for(what: str, happened: Callable[[], object], process: psutil.Popen) -> None:
    deadline = time.monotonic() + _LONGEST_WAIT
    while not happened():
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"It did not come to this: {what}.")
        time.sleep(0.02)


class _Site:
    def __init__(self, network: Network, inputs: Path) -> None:
        # The server keeps its sockets in /tmp, whatever it is told.
        self.network, self.store = network, network.machine("store", Path("/tmp"))
        self.inputs, self.caller = inputs, network.machine("caller")
        self.workers = [network.machine(f"worker{number}", inputs.parent) for number in (1, 2)]
        self._serving = network.enter_context(contextlib.ExitStack())
        shutil.copy(shutil.which("weed"), self.store.folder)
        self._start_store()
        self.caller.run(script("namespaces", "upload", inputs, "in"))

    def _start_store(self) -> None:
        places = ["-dir=.", f"-ip={self.store.address}", "-s3", "-s3.port.iceberg=0"]
        settings = ["-master.telemetry=false", "-master.volumeSizeLimitMB=1024", "-volume.max=16"]
        self._serving.enter_context(self.store.running(["./weed", "server", *places, *settings], "store.log"))

    def restart_store(self) -> None:
        self._serving.close()
        time.sleep(_SECONDS_DOWN)
        self._start_store()

    @contextlib.contextmanager
    def cluster(self) -> Iterator[str]:
        """A new one, so that nothing has been fetched yet."""
        address, log = f"tcp://{self.caller.address}:8786", self.caller.folder / "scheduler.log"
        log.write_text("")

        def dask(machine: Machine, role: str, *more: object) -> psutil.Popen:
            line = [sys.executable, "-m", "dask", role, "--host", machine.address, "--no-dashboard", *more]
            return running.enter_context(machine.running(line, f"{role}.log"))

        with contextlib.ExitStack() as running:
            scheduler = dask(self.caller, "scheduler")
            for worker in self.workers:
                dask(worker, "worker", address, "--nthreads", 1, "--memory-limit", "3GB")
            _wait_for("two workers joined", lambda: log.read_text().count("Register worker") >= 2, scheduler)
            yield address

    def received(self) -> list[int]:
        return [self.network.received(worker) for worker in self.workers]


def _disturb(site: _Site, job: psutil.Popen, log: Path, usual_bytes: int) -> dict[str, object]:
    """Each fault waits for the workers to have read a share of their bytes, and leaves proof that it hit the run."""
    network, at_first = site.network, site.received()

    def wait_until_read(share: float) -> None:
        reached = sum(at_first) + share * usual_bytes
        _wait_for(f"the workers read {share:.0%}", lambda: sum(site.received()) >= reached, job)

    for worker in site.workers:
        network.limit(worker, usual_bytes / _SECONDS_TO_READ / len(site.workers))
    wait_until_read(0.05)
    network.lose(_LOST_PERCENT)
    wait_until_read(0.15)
    earlier = site.received()
    wait_until_read(0.25)
    # The one that is reading, and so holds a task.
    victim = site.workers[int(np.argmax(np.subtract(site.received(), earlier)))]
    network.cut_off(victim)
    wait_until_read(0.5)
    site.restart_store()
    at_restart = sum(site.received())
    _wait_for("the last pass ended", lambda: ": 100% of" in log.read_text(), job)
    read_later, stored = sum(site.received()) - at_restart, network.received(site.store)
    network.limit(site.store, _BEGUN)
    _wait_for("the delivery began", lambda: network.received(site.store) > stored + _BEGUN, job)
    site.restart_store()
    stored = network.received(site.store)
    network.limit(site.store, _UNLIMITED)
    job.wait(_LONGEST_WAIT)
    removal = f"Remove worker addr: tcp://{victim.address}"
    proof = {
        "packets_lost": network.dropped("lost"),
        "packets_cut_off": network.dropped("cut"),
        "worker_given_up": removal in (site.caller.folder / "scheduler.log").read_text(),
        "MB_read_after_restart": read_later // 10**6,
        "kB_put_after_second": (network.received(site.store) - stored) // 1000,
    }
    if job.returncode in (0, 3) and not all(proof.values()):
        raise RuntimeError(f"A fault missed the run: {proof}")
    network.mend()
    for worker in site.workers:
        network.limit(worker, _UNLIMITED)
    return proof


def _cells(path: Path) -> np.ndarray:
    with rasterio.open(path) as raster:
        return raster.read()


def _agreement(found: Path, expected: Path, inputs: Path) -> dict[str, object]:
    ours, theirs = ((folder / "metrics.json").read_text() for folder in (found, expected))
    figures = differences(json.loads(ours.replace(f"s3://{_BUCKET}/in", str(inputs))), json.loads(theirs))
    # Tiles are read through their VRT.
    names = [path.name for path in expected.iterdir() if path.suffix in (".tif", ".vrt")]
    pairs = [(_cells(found / name), _cells(expected / name)) for name in names]
    return figures | {
        "cells": sum(theirs.size for _, theirs in pairs),
        "cells_differing": sum(
            int((~np.isclose(ours, theirs, rtol=0, atol=0, equal_nan=True)).sum()) for ours, theirs in pairs
        ),
    }


def _across(site: _Site, command: str, expected: Path, usual_bytes: int = 0) -> dict[str, object]:
    """With faults, if the `usual_bytes` that the workers read are known."""
    name = f"{command}-{'faults' if usual_bytes else 'quiet'}"
    with site.cluster() as address:
        line = _line(command, f"s3://{_BUCKET}/in", f"s3://{_BUCKET}/{name}", "--scheduler", address)
        start, at_first = time.perf_counter(), sum(site.received())
        log = site.caller.folder / f"{name}.log"
        with site.caller.running(line, log.name) as job:
            try:
                proof = _disturb(site, job, log, usual_bytes) if usual_bytes else {}
            finally:
                if job.poll() not in (None, 0, 3):
                    print(log.read_text()[-3000:], file=sys.stderr)
            job.wait(_LONGEST_WAIT)
        if job.returncode not in (0, 3):
            raise subprocess.CalledProcessError(job.returncode, line)
    row = {"seconds": time.perf_counter() - start, "read_MB": (sum(site.received()) - at_first) / 1e6}
    site.caller.run(script("namespaces", "download", name, name))
    return row | proof | _agreement(site.caller.folder / name, expected, site.inputs)


def _check_machine() -> None:
    programs = PROGRAMS | {"weed": "seaweedfs, from conda-forge"}
    lacking = [f"{program} ({package})" for program, package in programs.items() if not shutil.which(program)]
    if sys.platform != "linux" or os.geteuid():
        lacking.insert(0, "root on Linux")
    if lacking:
        raise SystemExit(f"The group 'namespaces' needs {', '.join(lacking)}.")


def measure(data: Data, repeats: int) -> Rows:
    """Each job on the local disk, across the machines, and across them with faults. The size is fixed."""
    _check_machine()
    inputs, rows = _inputs(data), {}
    with tempfile.TemporaryDirectory() as scratch, Network(Path(scratch), _ENVIRONMENT) as network:
        site = _Site(network, inputs)
        for command in _JOBS:
            run(_line(command, inputs, local := Path(scratch, command), "--workers", 2))
            rows[f"{command}, quiet"] = quiet = _across(site, command, local)
            rows[f"{command}, with faults"] = _across(site, command, local, round(quiet["read_MB"] * 1e6))
    return rows


def _copy(direction: str, source: str, target: str) -> None:
    """On a machine, and not with the product's own client."""
    import botocore.config
    import botocore.session

    connect = functools.partial(botocore.session.get_session().create_client, "s3")
    client = connect(config=botocore.config.Config(retries={"max_attempts": 20}))
    if direction == "download":
        for page in client.get_paginator("list_objects_v2").paginate(Bucket=_BUCKET, Prefix=f"{source}/"):
            for key in (entry["Key"] for entry in page["Contents"]):
                (path := Path(target, key.removeprefix(f"{source}/"))).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(client.get_object(Bucket=_BUCKET, Key=key)["Body"].read())
        return
    client.create_bucket(Bucket=_BUCKET)
    for path in filter(Path.is_file, Path(source).rglob("*")):
        client.put_object(Bucket=_BUCKET, Key=f"{target}/{path.relative_to(source)}", Body=path.read_bytes())
    with contextlib.suppress(client.exceptions.ClientError):
        connect(aws_access_key_id="dummy", aws_secret_access_key="wrong").list_objects_v2(Bucket=_BUCKET)
        raise SystemExit("The server does not check the keys.")


if __name__ == "__main__":
    _copy(*sys.argv[1:])
