"""Versions of inputs, inputs that change during a run, and faults of the disk."""

import builtins
import errno
import io
import os
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely

import demcompare
from demcompare import InputError, RunError
from demcompare.engine.executors import Threads
from demcompare.io import versions
from demcompare.io.locations import Location
from demcompare.io.store import answers
from tests import range_server
from tests.making import NORTH, WEST, centres, labelled, pair, write, write_features, write_tiles

DEM, REFERENCE = pair((256, 256), voids=False)
PACKED = {"compress": "deflate", "tiled": True, "blockxsize": 128, "blockysize": 128}


def zipped(path, file):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo(file.name), file.read_bytes())
    return path


def tarred(path, file, time):
    with tarfile.open(path, "w") as archive:
        member = tarfile.TarInfo(file.name)
        member.size, member.mtime = file.stat().st_size, time
        archive.addfile(member, io.BytesIO(file.read_bytes()))
    return path


def stamps_of_two_runs(location):
    stamps = []
    for _ in range(2):
        with versions.watching():
            stamps.append(location.stamp())
            assert location.stamp() == stamps[-1]
    return len(set(stamps))


def test_a_time_of_0_is_no_version_but_a_checksum_is(tmp_path):
    tile = write(tmp_path / "a/dem.tif", DEM)
    assert [stamps_of_two_runs(Location(str(path))) for path in (tile, tile.parent, f"{tile}.msk")] == [1, 1, 1]
    archives = (
        zipped(tmp_path / "a.zip", tile),
        tarred(tmp_path / "a.tar", tile, 1e9),
        tarred(tmp_path / "b.tar", tile, 0),
    )
    for path in (tile, *archives):
        os.utime(path, (0, 0))
    assert [
        stamps_of_two_runs(Location(str(path))) for path in (tile, tile.parent, f"/vsizip/{archives[0]}/dem.tif")
    ] == [2, 2, 2]
    assert [stamps_of_two_runs(Location(str(path), "dem.tif")) for path in archives] == [1, 1, 2]


def test_a_servers_size_alone_is_no_version_and_its_silence_stops_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(answers, "PATIENCE", 0)
    write(tmp_path / "dem.tif", DEM)
    with range_server.serving(tmp_path) as url:
        assert stamps_of_two_runs(Location(f"{url}/dem.tif")) == 2
        (tmp_path / "etags").write_text("yes")
        assert stamps_of_two_runs(Location(f"{url}/dem.tif")) == 1
        (tmp_path / "busy").write_text("1000")
        with pytest.raises(RunError) as stop:
            Location(f"{url}/dem.tif?signature=secret").stamp()
    assert (stop.value.code, "secret" in str(stop.value)) == ("no-answer", False)


@pytest.mark.parametrize("packed", [False, True])
def test_previous_reads_a_tile_without_a_version_again_only_if_it_differs(tmp_path, packed):
    def delivery(heights):
        os.utime(tile := write(tmp_path / "tiles/dem.tif", heights, compress="none"), (0, 0))
        return tarred(tmp_path / "tiles.tar", tile, 0) if packed else tile.parent

    demcompare.accept(delivery(DEM), output=tmp_path / "first", report=False)
    again = [demcompare.accept(delivery(DEM + rise), previous=tmp_path / "first", report=False) for rise in (0, 5)]
    assert [result.tiles.read for result in again] == [0, 1]


@pytest.fixture
def meanwhile(monkeypatch):
    """Takes what is to happen once, before or after the run's first pass."""

    def arrange(change, *, after):
        pending, run = [change], Threads.run

        def interfering(self, submissions):
            if pending and not after:
                pending.pop()()
            run(self, submissions)
            if pending:
                pending.pop()()

        monkeypatch.setattr(Threads, "run", interfering)

    return arrange


def in_place(path, heights):
    """With its size and its time as they were."""
    before = path.stat()
    path.write_bytes(write(path.with_name("new.tiff"), heights, compress="none").read_bytes())
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def masked(path, rows):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"), rasterio.open(write(path, DEM), "r+") as raster:
        raster.write_mask(np.broadcast_to(np.arange(256)[:, None] >= rows, DEM.shape))
    return path


FORMS = {
    "repacked.tif": lambda path, new: write(path, DEM, predictor=1 if new else 2, **PACKED),
    "overwritten.tif": lambda path, new: in_place(path, DEM + 1) if new else write(path, DEM, compress="none"),
    "truncated.tif": lambda path, new: os.truncate(path, 5000) if new else write(path, DEM),
    "removed.tif": lambda path, new: path.unlink() if new else write(path, DEM),
    "masked.tif": lambda path, new: Path(f"{path}.msk").unlink() if new else masked(path, 9),
    "dem.zarr": lambda path, new: labelled(DEM + new).to_dataset(name="z").to_zarr(path, mode="w", zarr_format=2),
    "dem.zip": lambda path, new: zipped(path, write(path.with_name("inner.tif"), DEM + new)),
}


@pytest.mark.parametrize("after", [False, True], ids=["before the passes", "between passes"])
@pytest.mark.parametrize("workflow", ["compare", "accept"])
@pytest.mark.parametrize("name", FORMS)
def test_a_raster_that_changes_stops_the_run(tmp_path, meanwhile, name, workflow, after):
    FORMS[name](tmp_path / name, False)
    meanwhile(lambda: FORMS[name](tmp_path / name, True), after=after)
    with pytest.raises(RunError, match=name) as stop:
        getattr(demcompare, workflow)(
            tmp_path / name, reference=labelled(REFERENCE), output=tmp_path / "out", report=False
        )
    assert stop.value.code in ("input-changed", "input-unseen")
    assert not list((tmp_path / "out").iterdir())


def test_a_url_that_changes_stops_the_run(tmp_path, meanwhile):
    write(tmp_path / "dem.tif", DEM, compress="none")
    (tmp_path / "etags").write_text("yes")
    meanwhile(lambda: write(tmp_path / "dem.tif", DEM + 1, compress="none"), after=True)
    with range_server.serving(tmp_path) as url, pytest.raises(RunError, match=r"dem\.tif changed"):
        demcompare.compare(f"{url}/dem.tif", labelled(REFERENCE), report=False)


@pytest.mark.parametrize("name", ["survey.csv", "mask.gpkg"])
def test_points_and_masks_that_change_stop_the_run(tmp_path, meanwhile, name):
    rows = np.column_stack([values[50:250:5, 70] for values in (*centres(DEM.shape), REFERENCE)])
    np.savetxt(tmp_path / "survey.csv", rows, "%.3f", ",", header="x,y,z", comments="")
    mask = write_features(tmp_path / "mask.gpkg", [shapely.box(WEST, NORTH - 9, WEST + 9, NORTH)])
    meanwhile((tmp_path / name).touch, after=True)
    with pytest.raises(RunError, match=f"{name} changed"):
        demcompare.points(labelled(DEM), tmp_path / "survey.csv", exclude=mask, report=False)


def test_a_lazy_difference_does_not_decode_a_new_file_by_the_old_header(tmp_path):
    dh = demcompare.difference(FORMS["repacked.tif"](tmp_path / "dem.tif", False), labelled(REFERENCE))
    FORMS["repacked.tif"](tmp_path / "dem.tif", True)
    with pytest.raises(RunError, match=r"dem\.tif changed"):
        dh.compute()


@pytest.mark.parametrize(
    ("number", "kind", "code"), [(errno.EIO, RunError, "read-failed"), (errno.EACCES, InputError, "input-forbidden")]
)
@pytest.mark.parametrize("size", [0, 20_000], ids=["header", "cells"])
def test_a_fault_of_the_disk_is_no_finding(tmp_path, monkeypatch, number, kind, code, size):
    """GDAL gets too few bytes, and only Python's own read is told why."""
    tile, real_open = write_tiles(tmp_path, DEM, 128)[1], builtins.open
    os.truncate(tile, size)
    assert demcompare.accept(tmp_path, report=False).redeliver == [tile.name]

    def failing(path, *arguments, **options):
        if path == str(tile):
            raise OSError(number, os.strerror(number))
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(builtins, "open", failing)
    with pytest.raises(kind, match=tile.name) as stop:
        demcompare.accept(tmp_path, report=False)
    assert stop.value.code == code


@pytest.mark.skipif(not os.path.exists("/proc/self/mem"), reason="needs a file whose every read gives EIO")
@pytest.mark.parametrize("name", ["other.tif", "other.nc", "other.xyz", "other.zip", "dem.tif.msk", "dem.tif.aux.xml"])
def test_a_read_error_is_neither_damage_nor_an_absent_sidecar(tmp_path, name):
    write(tmp_path / "dem.tif", DEM)
    (tmp_path / name).symlink_to("/proc/self/mem")
    with pytest.raises(RunError, match=name) as stop:
        demcompare.compare(tmp_path, labelled(REFERENCE), report=False)
    assert stop.value.code == "read-failed"
