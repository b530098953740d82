"""A write that fails stops the run, even if the disk has room again a moment later."""

import contextlib
import ctypes
import resource
import signal
import sqlite3

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import zarr

from demcompare import RunError
from demcompare.geo.grid import Grid, Transform
from demcompare.io.output import files, writers
from demcompare.io.output.geopackage import geopackage
from demcompare.io.output.residuals import write_columns

CELLS = np.random.default_rng(0).integers(0, 9, (1100, 600)).astype("f4")
CELLS[1024:] = -np.nan
GRID = Grid(CELLS.shape, Transform(1, 0, 5e5, 0, -1, 6e6), pyproj.CRS(25832).to_wkt())


@contextlib.contextmanager
def full_once(size):
    """The write that takes a file past `size` fails, and the next finds room. Python's handler would come too late."""
    room = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(lambda _: resource.setrlimit(resource.RLIMIT_FSIZE, room))
    ctypes.CDLL(None).signal(signal.SIGXFSZ, handler)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, room[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, room)
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)


def write_tiff(path, **kind):
    with writers.geotiff(path, writers.Content(GRID, ["dh"], **kind)) as write:
        for window in GRID.window.squares(writers.TILE):
            write(window, CELLS[window.slices])


def read_tiff(path):
    with rasterio.open(path) as raster:
        np.testing.assert_array_equal(raster.read(1), CELLS)
        shapes = [(1100 // factor, 600 // factor) for factor in raster.overviews(1)]
        return raster.crs, raster.transform, [raster.read(1, out_shape=shape).tobytes() for shape in shapes]


def write_zarr(path):
    with writers.zarr_store(path, writers.Content(GRID, ["dh"])) as target:
        for window in GRID.window.squares(writers.TILE):
            target.write(window, CELLS[window.slices])


def write_package(path):
    with geopackage(path, GRID.crs) as package:
        for layer in "aab":
            package.add(layer, "Point", shapely.points(CELLS[0], CELLS[1]), {"z": CELLS[2]})


def read_package(path):
    with contextlib.closing(sqlite3.connect(path)) as package:
        tables = package.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        return {name: package.execute(f"SELECT count(*) FROM {name}").fetchone() for (name,) in tables}


def write_table(path):
    with files.replacing(path) as temporary:
        write_columns({"z": CELLS[:20].ravel()}, temporary)


WRITERS = {
    "dh.tif": (lambda path: write_tiff(path, quick=True), read_tiff),
    "cog.tif": (lambda path: write_tiff(path, cloud_optimised=True), read_tiff),
    "dh.zarr": (write_zarr, lambda path: zarr.open_array(path / "dh")[...].tobytes()),
    "points.gpkg": (write_package, read_package),
    "table.csv": (write_table, lambda path: path.read_bytes()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_disk_that_is_full_for_a_moment_gives_a_whole_file_or_none(tmp_path, name):
    (write, read), path, codes = WRITERS[name], tmp_path / name, []
    write(path)
    expected, size = read(path), max(file.stat().st_size for file in tmp_path.rglob("*"))
    for limit in np.linspace(4096, size - 1, 12, dtype=int).tolist():
        files.remove(path)
        try:
            with full_once(limit):
                write(path)
        except RunError as error:
            codes.append(error.code)
            assert not path.exists()
        else:
            assert read(path) == expected, limit
    assert set(codes) == {"write-failed"}


@pytest.mark.parametrize("limit", range(8192, 260_000, 40_000))
def test_a_failed_write_of_the_overviews_is_noticed(tmp_path, monkeypatch, limit):
    """They go through a scratch file, and the full resolution reads back well whatever happens to that."""
    make_cog = writers._make_cog
    monkeypatch.setattr(writers, "_make_cog", full_once(limit)(make_cog))
    with pytest.raises(RunError, match="could not be written"):
        write_tiff(tmp_path / "cog.tif", cloud_optimised=True)
    assert not list(tmp_path.iterdir())
