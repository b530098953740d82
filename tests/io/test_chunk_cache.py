import weakref

import numpy as np
import pytest
import rasterio

from demcompare.align.surface import Surface
from demcompare.geo.window import Window
from demcompare.inputs.models import open_model
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.options.source import Input


@pytest.mark.parametrize("row_step", [-1, 1])
def test_a_full_cache_drops_the_chunks_behind_a_walk_and_decodes_none_twice(tmp_path, row_step):
    place = {"crs": "EPSG:25832", "transform": rasterio.Affine(1, 0, 6e5, 0, row_step, 6e6)}
    tiling = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "zstd"}
    with rasterio.open(tmp_path / "z.tif", "w", "GTiff", 3072, 1536, 1, dtype="float32", **place, **tiling) as raster:
        raster.write(np.full((1536, 3072), 7, np.float32), 1)
    model = open_model(Input(str(tmp_path / "z.tif"), role="dem"))
    surface, decoded, held, most = (
        Surface.place(model, model.tiles[0].grid, "auto"),
        [],
        weakref.WeakValueDictionary(),
        0,
    )
    with ChunkCache(None, lambda: decoded.append(1), held) as cache:
        cache.most_bytes = 20 << 20
        for top in range(0, 1536, 512):
            for left in range(0, 3072, 512):
                surface.read(Window(top, top + 512, left, left + 512).padded(4, 4), cache)
                cache.next_block()
                most = max(most, len(held))
            cache.next_row()
    # Two rows of chunks, and the three that the block has in the third.
    assert (len(decoded), most) == (18, 2 * 6 + 3)
