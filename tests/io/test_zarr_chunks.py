"""The short way through a Zarr array gives the zarr package's cells, and leaves to it what it does not know."""

import numcodecs
import numpy as np
import pytest
import zarr
from zarr import codecs

from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters import zarr_stores
from demcompare.io.rasters.zarr_stores import ZarrChunks

VALUES = np.random.default_rng(0).integers(1, 999, (90, 90)).astype("f4")
VALUES[:40, :32] = 7
SHORT = {
    "Zarr 2": {"zarr_format": 2},
    "nested": {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "zlib": {"zarr_format": 2, "compressors": numcodecs.Zlib()},
    "Zarr 3": {},
    "dots": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "blosc": {"compressors": codecs.BloscCodec(shuffle="bitshuffle")},
    "gzip": {"compressors": codecs.GzipCodec()},
    "uncompressed": {"compressors": None},
    "integers": {"data": VALUES.astype("i2")},
    "a band": {"data": VALUES[None], "chunks": (1, 40, 32), "dimensions": ["band", "y", "x"]},
}
LONG = {
    "by columns": {"zarr_format": 2, "order": "F"},
    "filtered": {"zarr_format": 2, "filters": [numcodecs.Delta("f4")]},
    "big-endian 2": {"zarr_format": 2, "data": VALUES.astype(">f4")},
    "big-endian 3": {"serializer": codecs.BytesCodec(endian="big")},
    "transposed": {"filters": [codecs.TransposeCodec(order=(1, 0))]},
    "x first": {"data": VALUES.T, "dimensions": ["x", "y"]},
    "sharded": {"shards": (80, 64)},
    "checksummed": {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]},
}


@pytest.mark.parametrize("kind", SHORT | LONG)
def test_the_cells_are_those_written(tmp_path, kind):
    options = {"data": VALUES, "chunks": (40, 32), "fill_value": 7, "dimensions": ["y", "x"]} | (SHORT | LONG)[kind]
    version, names = options.pop("zarr_format", 3), options.pop("dimensions")
    options |= {"dimension_names": names} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": names}}
    zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version).create_array("z", **options)
    reader = zarr_stores.read_header(Location(str(tmp_path / "a.zarr")), None, "").reader
    assert isinstance(reader, ZarrChunks) == (kind in SHORT)
    for window in (Window(0, 90, 0, 90), Window(40, 80, 32, 64), Window(35, 90, 70, 71)):
        np.testing.assert_array_equal(reader.open().read(window), VALUES[window.slices])
    if kind in SHORT:
        # The first chunk holds only the fill value, and so was never written.
        assert (reader._unpacked(0, 0), reader._unpacked(2, 2).shape) == (None, (40, 32))
