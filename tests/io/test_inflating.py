"""The short way through DEFLATE GeoTIFFs gives GDAL's cells, and leaves to GDAL what it does not know."""

import contextlib

import numpy as np
import pytest
import rasterio

import demcompare
from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters import gdal_headers
from tests.making import write

SHAPE = (300, 410)
LAYOUTS = {"tiles": {"tiled": True, "blockxsize": 256, "blockysize": 128}, "strips": {"blockysize": 64}}
WINDOWS = Window.of(SHAPE), Window(0, 128, 0, 256), Window(256, 300, 256, 410), Window(100, 131, 250, 260)


def every_bit(dtype):
    return np.random.default_rng(0).integers(256, size=(SHAPE[0], SHAPE[1] * np.dtype(dtype).itemsize), dtype="u1")


def reader_of(path):
    return gdal_headers.read_headers(Location(str(path)), "1", "")[0].reader


def assert_reads_as_gdal(path):
    with rasterio.open(path) as raster, contextlib.closing(reader_of(path).open()) as handle:
        for window in WINDOWS:
            found, expected = handle.read(window), raster.read(1)[window.slices]
            assert (found.dtype, found.shape, found.tobytes()) == (expected.dtype, expected.shape, expected.tobytes())
            assert found.flags.writeable


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("dtype", "predictor"),
    [("f4", 1), ("f4", 2), ("f4", 3), ("f8", 1), ("f8", 2), ("i2", 1), ("i2", 2), ("u1", 2), ("i4", 2)],
)
def test_ordinary_files(tmp_path, layout, dtype, predictor):
    values = every_bit(dtype).view(dtype)
    path = write(tmp_path / "a.tif", values, compress="deflate", predictor=predictor, **LAYOUTS[layout])
    with rasterio.open(path) as raster, path.open("rb") as file:
        assert reader_of(path).deflated.read(raster, file, WINDOWS[0]).tobytes() == values.tobytes()
    assert_reads_as_gdal(path)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f4", {"endianness": "big"}),
        ("f4", {"nbits": 16}),
        ("u2", {"nbits": 12}),
        ("f8", {"predictor": 3}),
        ("f4", {"count": 2}),
        ("f4", {"compress": "lerc_deflate"}),
        ("f4", {"compress": "lzw"}),
    ],
)
def test_other_files_are_left_to_gdal(tmp_path, dtype, options):
    values = every_bit("u1").astype(dtype)
    path = write(tmp_path / "a.tif", values, **{"compress": "deflate", **LAYOUTS["tiles"], **options})
    assert reader_of(path).deflated is None
    assert_reads_as_gdal(path)


def test_unwritten_tiles_are_voids(tmp_path):
    values = every_bit("u1").astype("f4")
    values[:128, :256] = -9999
    path = write(tmp_path / "a.tif", values, compress="deflate", nodata=-9999, sparse_ok=True, **LAYOUTS["tiles"])
    assert_reads_as_gdal(path)
    assert demcompare.compare(path, path, report=False).cells.void_in_both == 128 * 256


@pytest.mark.parametrize("damage", ["flipped bit", "truncated"])
def test_damage_is_refused(tmp_path, damage):
    path = write(tmp_path / "a.tif", every_bit("u1").astype("f4"), compress="deflate", **LAYOUTS["tiles"])
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= damage == "flipped bit"
    path.write_bytes(content[:-999] if damage == "truncated" else content)
    with pytest.raises(demcompare.InputError, match=r"a\.tif is damaged or truncated"):
        demcompare.compare(path, path)
