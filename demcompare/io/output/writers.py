"""What a raster is to hold, and the writer of those that are small enough to be in memory."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import Datum, declaring, tag_for
from demcompare.io.output.files import replacing
from demcompare.io.rasters.header import DATUM_TAG, DERIVED_TAG

CHUNK = 512


@dataclass(frozen=True)
class Content:
    """What a raster is to hold."""

    grid: Grid
    bands: Sequence[str]
    unit: str = "m"
    dtype: str = "float32"
    nodata: float = np.nan
    datum: Datum | None = None
    """The vertical datum, if it is a height model."""
    heights: bool = False
    """Whether it is a height model. Any other raster is marked, so that it is never taken for a tile of one."""
    cloud_optimised: bool = False
    """A COG has overviews, and its chunks lie in a set order."""
    quick: bool = False
    """In ZSTD, which is written several times as fast as DEFLATE, and takes GDAL 2.3 or later to read."""

    @property
    def tags(self) -> dict[str, str]:
        if not self.heights:
            return {DERIVED_TAG: " ".join(self.bands)}
        return {DATUM_TAG: tag} if (tag := tag_for(self.datum)) else {}

    @property
    def crs(self) -> str:
        return declaring(self.grid.crs, self.datum)


def geotiff_bytes(content: Content, values: Array) -> bytes:
    """Tiled and compressed, by GDAL. Chunks of voids take no room."""
    height, width = content.grid.shape
    profile = {
        "driver": "GTiff",
        "height": height,
        "width": width,
        "count": len(content.bands),
        "dtype": content.dtype,
        "nodata": content.nodata,
        "crs": content.crs or None,
        "transform": rasterio.Affine(*content.grid.transform),
        "tiled": True,
        "blockxsize": CHUNK,
        "blockysize": CHUNK,
        "predictor": 3 if content.dtype.startswith("float") else 2,
        "bigtiff": "if_safer",
        "endianness": "little",
        "sparse_ok": True,
        **({"compress": "zstd", "zstd_level": 1} if content.quick else {"compress": "deflate", "zlevel": 3}),
    }
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as file:
        with file.open(**profile) as dataset:
            dataset.update_tags(**content.tags)
            dataset.descriptions = tuple(content.bands)
            dataset.units = (content.unit,) * len(content.bands)
            dataset.write(values.astype(content.dtype, copy=False).reshape(-1, height, width))
        return bytes(file.getbuffer())


def write_geotiff(path: Path, content: Content, values: Array) -> None:
    """GDAL only logs most writes that fail, and goes on. So it is not let near the disk."""
    with replacing(path) as temporary:
        temporary.write_bytes(geotiff_bytes(content, values))


def coordinates(grid: Grid) -> dict[str, tuple[tuple[str, ...], Array, dict[str, Any]]]:
    """The grid as CF coordinates, in the form that xarray takes and rioxarray understands."""
    a, b, c, d, e, f = grid.transform
    mapping: dict[str, Any] = {"GeoTransform": " ".join(map(repr, map(float, (c, a, b, f, d, e))))}
    axes: dict[str, dict[str, Any]] = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    if grid.crs:
        with warnings.catch_warnings(action="ignore"):
            mapping |= crss.parsed(grid.crs).to_cf() | {"spatial_ref": grid.crs}
            axes |= {axis["axis"]: axis for axis in crss.parsed(grid.crs).cs_to_cf()}
    described = {"spatial_ref": ((), np.array(0), mapping)}
    if grid.transform.rotated:
        return {**described}
    x, y = c + a * (np.arange(grid.shape[1]) + 0.5), f + e * (np.arange(grid.shape[0]) + 0.5)
    return {**described, "x": (("x",), x, axes["X"]), "y": (("y",), y, axes["Y"])}
