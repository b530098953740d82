"""Rasters in every form have the cells that they were given. A write that fails stops the run."""

import contextlib
import ctypes
import resource
import signal
import sqlite3
import struct
import warnings
from dataclasses import replace

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import zarr

from demcompare import RunError
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.window import Window
from demcompare.io.output import files, forms, writers
from demcompare.io.output.geopackage import geopackage
from demcompare.io.output.residuals import write_columns
from demcompare.results.folder import owning
from demcompare.stats.tally import merge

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


def write_raster(path, cells=CELLS, grid=GRID, block=512, meddle=lambda raster: None, **kind):
    """As a pass does it, with the last task first and none for a square without data."""
    content = writers.Content(replace(grid, shape=cells.shape), ["dh"], **kind)
    with owning(None) as outputs:
        raster, summaries = forms.raster_at(outputs.raster_at(str(path)), content), []
        with contextlib.closing(raster.assembly()) as assembly:
            for task in reversed(list(content.grid.window.squares(raster.edge))):
                share = raster.share(assembly.receive)
                for window in task.squares(block):
                    if not np.isnan(cells[window.slices]).all():
                        share.add(window, cells[window.slices])
                summaries.append(share.close())
            meddle(raster)
            assembly.finish(merge(*summaries))


def read_tiff(path):
    with rasterio.open(path) as raster:
        np.testing.assert_array_equal(raster.read(1), CELLS)
        shapes = [(-(-1100 // factor), -(-600 // factor)) for factor in raster.overviews(1)]
        return raster.crs, raster.transform, [raster.read(1, out_shape=shape).tobytes() for shape in shapes]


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
    "dh.tif": (lambda path: write_raster(path, quick=True), read_tiff),
    "cog.tif": (lambda path: write_raster(path, cloud_optimised=True), read_tiff),
    "dh.vrt": (write_raster, read_tiff),
    "map.tif": (lambda path: writers.write_geotiff(path, writers.Content(GRID, ["dh"]), CELLS), read_tiff),
    "dh.zarr": (write_raster, lambda path: zarr.open_array(path / "dh")[...].tobytes()),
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


def halved(cells):
    even = np.pad(cells, [(0, size % 2) for size in cells.shape], constant_values=np.nan)
    with warnings.catch_warnings(action="ignore"):
        return np.nanmean(even.reshape(len(even) // 2, 2, -1, 2).astype(float), axis=(1, 3))


def assert_is_cog(path):
    """The rules of GDAL's COG driver, from the places of the chunks as GDAL reads them."""
    content, directories, chunks = path.read_bytes(), [], []
    with rasterio.open(path) as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        for level in [*reversed(range(len(raster.overviews(1)))), None]:
            directories.append(int(raster.get_tag_item("IFD_OFFSET", "TIFF", 1, level)))
            for (row, column), _ in raster.block_windows(1):
                place = [
                    raster.get_tag_item(f"BLOCK_{key}_{column}_{row}", "TIFF", 1, level) for key in ("OFFSET", "SIZE")
                ]
                chunks += [tuple(map(int, place))] if place[0] else []
    assert directories == sorted(directories, reverse=True)
    assert directories[-1] < 300 < directories[0] + 300
    assert chunks == sorted(chunks)
    assert chunks[0][0] > directories[0]
    for start, size in chunks:
        assert struct.unpack_from("<I", content, start - 4) == (size,)
        assert content[start + size - 4 : start + size] == content[start + size : start + size + 4]


@pytest.fixture(scope="module")
def coast():
    """Long enough for overviews that span tasks, with a void that holds whole tasks."""
    cells = np.random.default_rng(0).integers(0, 9, (601, 6301)).astype("f4")
    cells[:, 1900:4200] = cells[5::7, ::3] = np.nan
    return cells


def test_a_cog_has_the_means_of_its_cells_as_overviews(tmp_path, coast):
    write_raster(path := tmp_path / "dh.tif", coast, cloud_optimised=True)
    assert_is_cog(path)
    expected = coast
    for level in range(4):
        with rasterio.open(path, overview_level=level) as overview:
            np.testing.assert_allclose(overview.read(1), expected := halved(expected), rtol=1e-6)
    assert max(expected.shape) <= 512
    write_raster(other := tmp_path / "other.tif", coast, block=300, cloud_optimised=True)
    assert other.read_bytes() == path.read_bytes()


def test_tiles_are_cogs_and_replace_only_earlier_tiles(tmp_path, coast):
    write_raster(tmp_path / "dh.vrt", coast[:1, ::-1])
    (tmp_path / "dh/notes.txt").write_text("mine")
    write_raster(tmp_path / "dh.vrt", cells := np.where(np.arange(6301) < 6000, coast, np.nan))
    assert {path.name for path in tmp_path.rglob("*")} == {"dh.vrt", "dh", "notes.txt", "dh_0_0.tif", "dh_0_2.tif"}
    assert_is_cog(tmp_path / "dh/dh_0_2.tif")
    with rasterio.open(tmp_path / "dh.vrt") as whole, rasterio.open(tmp_path / "dh/dh_0_2.tif") as tile:
        np.testing.assert_array_equal(whole.read(1), cells)
        assert tile.transform == whole.window_transform(((0, 601), (4096, 6144)))


@pytest.mark.parametrize("name", ["dh.tif", "dh.vrt"])
@pytest.mark.parametrize(
    ("grid", "kind"),
    [
        (replace(GRID, crs=pyproj.CRS("EPSG:25832+5799").to_wkt()), {"cloud_optimised": True}),
        (replace(GRID, transform=Transform(1, 0.1, 5e5, 0.1, -1, 6e6), crs=""), {"quick": True}),
        (Grid((1, 1), Transform(1e-4, 0, 9, 0, -1e-4, 56), pyproj.CRS(4326).to_wkt()), {"dtype": "uint8", "nodata": 3}),
    ],
)
def test_gdal_finds_all_that_it_would_have_written_itself(tmp_path, name, grid, kind):
    cells, described = CELLS[:600, :520], []
    write_raster(tmp_path / name, cells, grid, **kind)
    writers.write_geotiff(
        tmp_path / "gdal.tif", writers.Content(replace(grid, shape=cells.shape), ["dh"], **kind), cells
    )
    for path in (tmp_path / name, tmp_path / "gdal.tif"):
        with rasterio.open(path) as raster:
            np.testing.assert_array_equal(raster.read(1), cells)
            tag, nodata = raster.tags()["DEMCOMPARE_CONTENT"], str(raster.nodata)
            described.append(
                (raster.crs, raster.transform, raster.dtypes, raster.units, raster.descriptions, tag, nodata)
            )
    assert described[0] == described[1]


def test_a_country_with_one_island_is_a_small_bigtiff(tmp_path):
    content = writers.Content(replace(GRID, shape=(90_000, 70_001)), ["dh"], cloud_optimised=True)
    island = Window.of(CELLS.shape).moved(80_000, 68_000)
    with owning(None) as outputs:
        raster = forms.raster_at(outputs.raster_at(str(tmp_path / "dh.tif")), content)
        assembly = raster.assembly()
        for part in island.squares(raster.edge):
            (share := raster.share(assembly.receive)).add(part, CELLS[part.within(island)])
            share.close()
        assembly.finish({})
    assert (tmp_path / "dh.tif").read_bytes()[:3] == b"II+"
    assert (tmp_path / "dh.tif").stat().st_size < CELLS.nbytes
    with rasterio.open(tmp_path / "dh.tif") as whole, rasterio.open(tmp_path / "dh.tif", overview_level=7) as coarsest:
        np.testing.assert_array_equal(whole.read(1, window=(island[:2], island[2:])), CELLS)
        assert np.nanmean(coarsest.read(1)) == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize("name", ["dh.vrt", "dh.zarr"])
def test_a_file_that_goes_astray_is_no_void(tmp_path, name):
    def lose_one(raster):
        files.remove(tmp_path / raster.destination.folder / raster.file_name(0, 0))

    with pytest.raises(RunError, match="not in") as raised:
        write_raster(tmp_path / name, meddle=lose_one)
    assert (raised.value.code, list(tmp_path.iterdir())) == ("output-unseen", [])
