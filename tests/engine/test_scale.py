"""Clusters, failures, resuming, and cost that follows the data."""

import contextlib
import json
import os
import pickle
import re
import resource
import signal
import sqlite3
import subprocess
import sys
import threading
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
from rasterio import Affine

import demcompare
from demcompare.catalogue.job_file import read_job
from demcompare.engine import clusters, saved_work
from demcompare.engine.engine import start_engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.engine.passes import Pass
from demcompare.engine.process import Abandoned
from demcompare.engine.riders import lay_out
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.tile import FillSample
from demcompare.options.fields import checked
from demcompare.options.groups import Running
from demcompare.stats.tally import unpack
from tests import plain
from tests.making import NORTH, WEST, aligned, assert_same, codes, command, labelled, pair, write, write_tiles

DEM, REFERENCE = pair((1100, 1300))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    return write_tiles(folder / "dem", DEM, 400)[0].parent, write(folder / "reference.tif", REFERENCE, tiled=True)


@pytest.fixture(scope="module")
def clean(files):
    return demcompare.compare(*files, workers=2, report=False)


@pytest.fixture(scope="module")
def cluster():
    with clusters.executor_for(Running(processes=2)) as executor:
        yield executor.client


def test_the_local_cluster_listens_on_loopback_only(cluster):
    processes = [psutil.Process(), *map(psutil.Process, cluster.run(os.getpid).values())]
    listening = [
        each.laddr.ip for process in processes for each in process.net_connections() if each.status == "LISTEN"
    ]
    assert len(listening) >= 3
    assert set(listening) == {"127.0.0.1"}


def test_a_scheduler_gives_the_figures_of_threads(tmp_path, files, clean, cluster):
    done = command(
        "compare",
        *files,
        "-o",
        tmp_path,
        "--scheduler",
        cluster.scheduler.address,
        "--chunk",
        128,
        "--save-dh",
        tmp_path / "dh.zarr",
        "--no-report",
    )
    assert done.returncode == 0, done.stderr
    assert_same(demcompare.load(tmp_path), clean)
    assert demcompare.info(tmp_path / "dh.zarr").sample.max == pytest.approx(clean.overall.max)


@pytest.mark.slow
def test_an_active_client_is_used_with_persisted_arrays(files, clean, cluster):
    with distributed.Client(cluster.scheduler.address) as client, distributed.get_task_stream(client) as stream:
        dem = labelled(DEM).chunk(300).persist()
        assert_same(demcompare.compare(dem, labelled(REFERENCE)), clean)
        np.testing.assert_array_equal(demcompare.difference(dem, files[1]), DEM.astype(float) - REFERENCE)
    assert any("demcompare" in str(task["key"]) for task in stream.data)


def test_a_bad_tile_is_named_from_a_worker(tmp_path, files, cluster):
    bad = write_tiles(tmp_path, DEM, 400)[3]
    bad.write_bytes(bad.read_bytes()[:9000])
    with pytest.raises(demcompare.InputError, match=bad.name):
        demcompare.compare(tmp_path, files[1], scheduler=cluster)


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "demcompare", *map(str, arguments)],
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
    )


def wait_for(process, percent):
    for line in process.stderr:
        if (found := re.match(r"Comparing: (\d+)%", line)) and int(found[1]) >= percent:
            return
    pytest.fail(f"the run ended before {percent}%")


@pytest.mark.slow
def test_a_worker_killed_mid_run_changes_nothing(tmp_path, files, clean, cluster):
    victim = next(iter(cluster.run(os.getpid).values()))
    with start(
        "compare",
        *files,
        "-o",
        tmp_path,
        "--scheduler",
        cluster.scheduler.address,
        "--chunk",
        64,
        "--resume",
        "--no-report",
    ) as process:
        wait_for(process, 20)
        os.kill(victim, signal.SIGKILL)
        log = process.stderr.read()
    assert process.returncode == 0, log
    assert_same(demcompare.load(tmp_path), clean)


def test_no_scheduler_at_the_address(files, monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 0.3)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as gone:
        address = gone.scheduler_address
    with pytest.raises(demcompare.InputError, match="scheduler"):
        demcompare.compare(*files, scheduler=address)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM], ids=lambda stop: stop.name)
@pytest.mark.slow
def test_a_stopped_run_goes_on_from_its_partial_results(tmp_path, stop):
    dem, reference = (
        write(tmp_path / f"{i}.tif", np.tile(z, (3, 3)), tiled=True) for i, z in enumerate((DEM, REFERENCE))
    )
    arguments = (
        "compare",
        dem,
        reference,
        "-o",
        tmp_path / "out",
        "--chunk",
        64,
        "--resume",
        "--no-exact",
        "--no-report",
    )
    with start(*arguments, "--workers", 1) as process:
        wait_for(process, 70)
        process.send_signal(stop)
        log = process.stderr.read()
    assert (process.returncode, "Traceback" in log) == (-stop if stop == signal.SIGKILL else 1, False)
    assert not (tmp_path / "out/metrics.json").exists()
    saved = tmp_path / "out/partial/work.partial.sqlite"
    assert saved.stat().st_size < 0.05 * 2 * dem.stat().st_size
    with contextlib.closing(saved_work.SavedWork(saved, writable=True)) as work:
        assert unpack(work.get("Comparing")[len(saved_work.key_of()) :])["done"].counts.any()
    again = command(*arguments, "--workers", 3)
    assert int(re.search(r"Comparing: (\d+)%", again.stderr)[1]) > 50
    assert_same(demcompare.load(tmp_path / "out"), demcompare.compare(dem, reference, exact=False))
    assert [each.name for each in (tmp_path / "out").iterdir()] == ["metrics.json"]


@contextlib.contextmanager
def counting_tasks(fail_at=None):
    calls, summarise = [], Pass.summarise

    def counted(self, *arguments):
        if len(calls) == fail_at:
            raise KeyboardInterrupt
        calls.append(self.name)
        return summarise(self, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Pass, "summarise", counted)
        yield calls


def flip_a_byte(path):
    with contextlib.closing(sqlite3.connect(path)) as saved:
        (summary,) = saved.execute("SELECT value FROM work WHERE key = 'Comparing'").fetchone()
    content = bytearray(path.read_bytes())
    content[content.rindex(summary[-300:-200])] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("change", ["input", "setting", "flipped bit", "truncated"])
@pytest.mark.slow
def test_stale_or_damaged_parts_are_not_used(tmp_path, files, change):
    options = {
        "dem": write(tmp_path / "dem.tif", DEM),
        "reference": files[1],
        "chunk": 256,
        "workers": 1,
        "exact": False,
        "report": False,
    }
    with counting_tasks(fail_at=20), pytest.raises(KeyboardInterrupt):
        demcompare.compare(**options, output=tmp_path, resume=True)
    saved, before = tmp_path / "partial/work.partial.sqlite", options["dem"].stat()
    if change == "input":
        os.utime(write(options["dem"], DEM[::-1]), ns=(before.st_atime_ns, before.st_mtime_ns))
    options |= {"max_dh": 1} if change == "setting" else {}
    if change == "flipped bit":
        flip_a_byte(saved)
    if change == "truncated":
        saved.write_bytes(saved.read_bytes()[:-100])
    result = demcompare.compare(**options, output=tmp_path, resume=True)
    assert "resume-discarded" in codes(result)
    assert_same(result, demcompare.compare(**options))


def test_the_exact_pass_resumes_too(tmp_path, files, clean):
    options = {"chunk": 256, "workers": 1, "output": tmp_path, "resume": True, "report": False}
    with counting_tasks(fail_at=50), pytest.raises(KeyboardInterrupt):
        demcompare.compare(*files, **options)
    with counting_tasks() as calls:
        assert_same(demcompare.compare(*files, **options), clean)
    assert calls == ["Comparing, exact quantiles"] * (2 * 30 - 50)


@pytest.mark.parametrize("flags", [(), ("--resume",), ("--save-dh", "dh.tif"), ("--save-dh", "dh.zarr")])
@pytest.mark.slow
def test_a_full_disk_loses_nothing(tmp_path, files, clean, flags):
    (tmp_path / "metrics.json").write_text("earlier")
    done = command(
        "compare",
        *files,
        "-o",
        ".",
        "--no-report",
        *flags,
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert (done.returncode, "could not be written" in done.stderr, "Traceback" in done.stderr) == (1, True, False), (
        done.stderr
    )
    assert {each.name for each in tmp_path.iterdir()} <= {"metrics.json", "partial"}
    assert (tmp_path / "metrics.json").read_text() == "earlier"


def test_a_run_goes_on_when_partial_results_cannot_be_saved(tmp_path, files, clean):
    (tmp_path / saved_work.FOLDER).write_text("in the way")
    result = demcompare.compare(*files, output=tmp_path, resume=True, report=False)
    assert "resume-not-saved" in codes(result)
    assert_same(result, clean)


@pytest.mark.parametrize("broken", ["ensure_cache_path", "get_cache_path"])
def test_kernels_run_without_a_writable_cache(broken):
    script = f"""
import numba.core.caching as caching, numpy as np
def refuse(self): raise PermissionError(13, "read-only")
caching._CacheLocator.ensure_cache_path = refuse if {broken!r} == "ensure_cache_path" else lambda self: None
caching.InTreeCacheLocator.get_cache_path = lambda self: "/dev/null/cache"
from demcompare.stats.tally import Tally
print(Tally.dense(np.array([2])).merge(Tally.dense(np.array([3]))).counts)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[5]\n"


@pytest.fixture(scope="module")
def strewn(tmp_path_factory):
    """Forty 0.4 m tiles over 440 x 350 km."""
    folder, chance, errors = tmp_path_factory.mktemp("strewn"), np.random.default_rng(0), []
    for index, (east, south) in enumerate([(0, 0), (440, 350), *chance.integers(1, 350, (38, 2))]):
        dem, reference = pair((100, 100), seed=index)
        for name, z in (("dem", dem), ("reference", reference)):
            write(folder / f"{name}/{index}.tif", z, Affine(0.4, 0, WEST + 1000 * east, 0, -0.4, NORTH - 1000 * south))
        errors.append(dem.astype(float) - reference)
    return folder / "dem", folder / "reference", np.array(errors)


@pytest.mark.slow
def test_cost_follows_the_data(strewn):
    with counting_tasks() as calls:
        result = demcompare.compare(*strewn[:2], exact=False, report=False)
    plain.check_statistics(result.overall, strewn[2])
    assert result.cells.total > 9e11
    assert len(calls) <= 50
    planned = json.loads(command("compare", *strewn[:2], "-o", "unused", "--dry-run", "--json").stdout)
    assert 40 <= planned["blocks_with_data"] <= 80
    assert planned["blocks"] == pytest.approx(result.cells.total / (512 * 1024), rel=0.01)
    assert planned["bytes_to_read"] == sum(file.stat().st_size for folder in strewn[:2] for file in folder.iterdir())


def tiles_in(part):
    return set(re.findall(rb"(?:dem|reference)/\d+\.tif", pickle.dumps(part)))


def test_tasks_carry_only_their_own_tiles(strewn):
    stack = aligned(*strewn[:2]).stack
    for _, part in lay_out(stack, Halo(4, 32), None, 2, resumable=False, writes=False, in_process=True).tasks(stack):
        assert len(tiles_in(part)) <= 4 + 2 * 12, "The 12 windows that settle each input's fills may lie in any tile."
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(FillSample, "__reduce__", lambda _: (tuple, ()))
            assert 2 <= len(tiles_in(part)) <= 4


@pytest.mark.slow
def test_a_few_tiles_do_not_cost_a_read_of_a_national_reference(strewn):
    import dask.array

    national = labelled(dask.array.zeros((876_000, 1_101_000), "f4", chunks=8192), Affine(0.4, 0, WEST, 0, -0.4, NORTH))
    result = demcompare.compare(strewn[0], national, exact=False, report=False)
    assert (result.grid.confined_to, result.cells.compared + result.cells.void_in_dem) == ("dem", 40 * 100 * 100)


def test_a_sparse_geotiff_costs_only_its_written_tiles(tmp_path):
    import rasterio

    with rasterio.open(
        tmp_path / "z.tif",
        "w",
        "GTiff",
        100_000,
        100_000,
        1,
        "EPSG:25832",
        Affine(1, 0, WEST, 0, -1, NORTH),
        "float32",
        nodata=-9999,
        tiled=True,
        sparse_ok=True,
    ) as raster:
        raster.write(np.ones((1, 300, 300), "f4"), window=((70_000, 70_300), (9000, 9300)))
    with counting_tasks() as calls:
        assert demcompare.compare(tmp_path / "z.tif", tmp_path / "z.tif", report=False).overall.n == 90_000
    assert len(calls) <= 4


@pytest.mark.parametrize(
    "storage", [{"tiled": True, "blockxsize": 512, "blockysize": 512}, {"blockysize": 1}], ids=["tiled", "striped"]
)
def test_each_stored_chunk_is_decoded_little_more_than_once(tmp_path, monkeypatch, storage):
    path = write(tmp_path / "z.tif", np.zeros((4096, 4096), "uint8"), compress="packbits", **storage)
    decoded, fetch = [], ChunkCache._fetch
    monkeypatch.setattr(
        ChunkCache,
        "_fetch",
        lambda self, tile, window: decoded.append(window.cells * bool(tile.read_shape)) or fetch(self, tile, window),
    )
    demcompare.compare(path, labelled(np.zeros((4096, 4096), "uint8")), workers=2, exact=False, report=False)
    assert 1 <= sum(decoded) / 4096**2 <= 1.3


def test_a_thread_borrows_the_chunks_that_another_holds_and_none_outlives_its_task(tmp_path, monkeypatch):
    heights = np.arange(64 * 64, dtype="f4").reshape(64, 64)
    path = write(tmp_path / "z.tif", heights)
    stack = aligned(path, path, reference_unit="dm").stack
    decoded, fetch, turn = [], ChunkCache._fetch, threading.Barrier(2, timeout=60)
    monkeypatch.setattr(
        ChunkCache, "_fetch", lambda self, tile, window: decoded.append(window) or fetch(self, tile, window)
    )

    def read(part, cache, waits_before):
        for _ in range(waits_before):
            turn.wait()
        dh = part.dh(cache, part.grid.window)
        for _ in range(2 - waits_before):
            turn.wait()
        return dh

    with start_engine(Running(workers=2)) as engine:
        for runs in (1, 2):
            for dh in engine.map(None, [Work(read, stack, (waits,)) for waits in (0, 1)]):
                np.testing.assert_allclose(dh, 0.9 * heights.astype(float))
            # Once for each unit, and not for each thread.
            assert len(decoded) == 2 * runs


def test_tasks_side_by_side_meet_at_their_common_edge():
    layout = Layout([0, 10], [0, 10, 20, 30, 40, 50, 60], [0, 1], [0, 2, 4, 6])
    lefts = [[block.left for block in layout.blocks(Window(0, 1, task, task + 1))[0]] for task in range(3)]
    assert lefts == [[0, 10], [30, 20], [40, 50]]


@pytest.mark.parametrize(
    ("kind", "directives"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=16", "#SBATCH -t 02:00:00"]),
        ("pbs", ["ncpus=16", "#PBS -l walltime=02:00:00"]),
    ],
)
def test_the_job_script_of_the_example(tmp_path, kind, directives):
    table = read_job(Path(__file__).parents[2] / "configs/national-lidar-slurm.toml")[1]["cluster"]
    settings = clusters.check(
        checked(Running, {"cluster": table | {"kind": kind, "host": "127.0.0.1", "log_directory": str(tmp_path)}})
    )
    with clusters.batch_cluster(settings) as batch:
        script = batch.job_script()
    for expected in (*directives, "tcp://127.0.0.1:", "--nworkers 16", "--nthreads 1"):
        assert expected in script


@pytest.mark.slow
def test_a_script_with_no_main_guard_is_told_so(tmp_path, files):
    script = tmp_path / "unguarded.py"
    script.write_text(f"import demcompare\ndemcompare.compare({str(files[0])!r}, {str(files[1])!r}, processes=1)\n")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "__main__" in done.stderr.splitlines()[-1]


def test_a_closed_client_is_refused(files, cluster):
    with distributed.Client(cluster.scheduler.address, set_as_default=False) as client:
        assert client.status == "running"
    with pytest.raises(demcompare.InputError, match="closed"):
        demcompare.compare(*files, scheduler=client)


@pytest.mark.slow
def test_flags_override_a_job_file(tmp_path, files):
    job = tmp_path / "job.toml"
    job.write_text(f"dem = '{files[0]}'\nreference = '{files[1]}'\nprocesses = 3\n")
    done = command("run", job, "-o", tmp_path / "out", "--no-report", "--workers", 1, "--chunk", 100_000, "--json")
    assert done.returncode == 0, done.stderr
    settings = json.loads(done.stdout)["settings"]
    assert [settings[key] for key in ("report", "workers", "processes")] == [False, 1, None]


def test_a_running_task_ends_when_another_fails(files):
    surface, running, ended = aligned(*files).stack["reference"], threading.Event(), []

    def read_on(part, cache):
        running.set()
        try:
            for _ in range(20_000):
                part.read(Window(0, 9, 0, 9), cache)
                cache.next_row()
                cache.next_row()
        except Abandoned:
            ended.append("early")

    def fail(part, cache):
        running.wait()
        raise demcompare.InputError("a bad tile")

    with pytest.raises(demcompare.InputError, match="a bad tile"), start_engine(Running(workers=2)) as engine:
        engine.map(None, [Work(each, surface, ()) for each in (read_on, fail)])
    assert ended == ["early"]
