"""The short way through GeoTIFFs gives GDAL's cells, and leaves to GDAL what it does not know."""

import contextlib

import imagecodecs
import numpy as np
import pytest
import rasterio

import demcompare
from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters import gdal_headers
from demcompare.io.rasters.tiff import TiffDirectory
from demcompare.kernels.tiff import LZW_SLACK, unpack_lzw
from tests.making import write

SHAPE = (300, 410)
LAYOUTS = {
    "tiles": {"tiled": True, "blockxsize": 256, "blockysize": 128},
    "strips": {"blockysize": 64, "bigtiff": "yes"},
}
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
@pytest.mark.parametrize("codec", ["deflate", "lzw", "zstd"])
def test_ordinary_files(tmp_path, layout, dtype, predictor, codec):
    values = every_bit(dtype)
    # Long runs, and short repeats.
    values[20:90], values[100:200] = 0, values[100:200] % 3
    values = values.view(dtype)
    path = write(tmp_path / "a.tif", values, compress=codec, predictor=predictor, **LAYOUTS[layout])
    with path.open("rb") as file:
        assert reader_of(path).packing.read(TiffDirectory(file), WINDOWS[0]).tobytes() == values.tobytes()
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
        ("f4", {"compress": "packbits"}),
        ("i2", {"compress": "lerc"}),
    ],
)
def test_other_files_are_left_to_gdal(tmp_path, dtype, options):
    values = every_bit("u1").astype(dtype)
    path = write(tmp_path / "a.tif", values, **{"compress": "deflate", **LAYOUTS["tiles"], **options})
    assert reader_of(path).packing is None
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


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("error", [0, 0.01])
def test_lerc_with_voids(tmp_path, layout, error):
    values = np.random.default_rng(0).normal(500, 5, SHAPE).astype("f4")
    values[50:70, 100:300] = values[128:256] = np.nan
    path = write(tmp_path / "a.tif", values, compress="lerc", max_z_error=error, **LAYOUTS[layout])
    with rasterio.open(path) as raster, path.open("rb") as file:
        found = reader_of(path).packing.read(TiffDirectory(file), WINDOWS[1])
        np.testing.assert_array_equal(found, raster.read(1)[WINDOWS[1].slices])
    with rasterio.open(path) as raster, contextlib.closing(reader_of(path).open()) as handle:
        np.testing.assert_array_equal(handle.read(WINDOWS[0]), raster.read(1))
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    path.write_bytes(content)
    with pytest.raises(demcompare.InputError, match="damaged"):
        demcompare.compare(path, path)


def test_damaged_lzw_is_left_to_gdal_or_read_as_another_decoder_reads_it():
    chance = np.random.default_rng(0)
    whole = np.frombuffer(imagecodecs.lzw_encode(chance.integers(4, size=30_000, dtype="u1").tobytes()), "u1")
    for _ in range(300):
        packed, out = whole[: chance.choice([len(whole), chance.integers(len(whole))])].copy(), np.zeros(31_000, "u1")
        packed[chance.integers(len(packed), size=2)] ^= np.uint8(1 << chance.integers(8))
        size = unpack_lzw(np.append(packed, np.zeros(LZW_SLACK, "u1")), out[: 30_000 + 2 * LZW_SLACK])
        assert not out[30_000 + 2 * LZW_SLACK :].any()
        assert size < 0 or out[LZW_SLACK:][:size].tobytes() == imagecodecs.lzw_decode(packed.tobytes())
