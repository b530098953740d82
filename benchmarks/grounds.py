"""The real terrain of the test data, cut into deliveries: clean as it is, or with faults planted in it."""

from __future__ import annotations

import gzip
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from scipy.interpolate import LinearNDInterpolator

_RASTERS = {
    "Slovenia, 1 m lidar": "slovenia/TM1_564_146.tif",
    "Canterbury, 1 m lidar": "stac/linz/DEM_BY23_2015_1000_0101.tif",
    "New Zealand coast, 1 m lidar": "stac/linz/BQ25_10000_0305.tiff",
    "Gothenburg, 1 m terrain": "gothenburg/DEM_KRbig.tif",
    "Rofental, 100 m": "oetztal/dem_rofental_100.asc",
    "Gothenburg, 1 m surface": "gothenburg/DSM_KRbig.tif",
    "Beach, 1 m drone": "beach/mar_20180601_dsm_resampled_1m.tif",
    "Los Angeles, 30 m": "los-angeles/los_angeles_dem_geoid.tif",
    "Andes, 30 m SRTM": "ranking/srtm30m_dem.tif",
    "Andes, 30 m ASTER": "ranking/aster30m_dem.tif",
    "Alps, 90 m SRTM": "oetztal/srtm_oetztal.tif",
    "Mountains, 90 m SRTM": "srtm-shifted/srtm_ref.tif",
}
_POINTS = {f"ISPRS {number}, 1 m": f"isprs/samp{number}.txt.gz" for number in (11, 22, 24, 31, 41, 51, 53, 61)}
NAMES = [*_RASTERS, *_POINTS]
SURFACES = [*_RASTERS][5:]
"""These have roofs or trees in them."""


@dataclass(frozen=True)
class Ground:
    z: np.ndarray
    transform: rasterio.Affine
    crs: Any

    @classmethod
    def named(cls, name: str, data: Path) -> Ground:
        """`data` is the folder of the test data."""
        if name in _POINTS:
            return cls._gridded(data / _POINTS[name])
        with rasterio.open(data / _RASTERS[name]) as raster:
            z = raster.read(1, masked=True).astype(float).filled(np.nan)
            return cls(np.where(z < -1000, np.nan, z), raster.transform, raster.crs or "EPSG:32632")

    @classmethod
    def _gridded(cls, path: Path) -> Ground:
        """Triangulates the ground points, as a contractor would."""
        with gzip.open(path) as text:
            points = np.loadtxt(text)
        x, y, z = points[points[:, 3] == 0, :3].T
        rows, columns = np.indices((int(np.ptp(y)), int(np.ptp(x)))) + 0.5
        heights = LinearNDInterpolator(np.column_stack([y.max() - y, x - x.min()]), z)(rows, columns)
        return cls(heights.round(2), rasterio.Affine(1, 0, round(x.min()), 0, -1, round(y.max())), "EPSG:32632")

    def with_heights(self, z: np.ndarray) -> Ground:
        return replace(self, z=z)

    def cut(self, top: int, left: int, height: int, width: int) -> Ground:
        z = self.z[top : top + height, left : left + width].copy()
        return Ground(z, self.transform * rasterio.Affine.translation(left, top), self.crs)

    def write(self, path: Path) -> Path:
        profile = {"count": 1, "dtype": "float32", "nodata": -9999, "compress": "deflate"}
        place = {"height": self.z.shape[0], "width": self.z.shape[1], "transform": self.transform, "crs": self.crs}
        path.parent.mkdir(parents=True, exist_ok=True)
        with rasterio.open(path, "w", **profile, **place) as raster:
            raster.write(np.nan_to_num(self.z, nan=-9999).astype(np.float32), 1)
        return path

    def deliver(self, folder: Path, edge: int) -> Path:
        """Writes tiles of `edge` cells, named tile_ROW_COLUMN.tif. Those with no height are left out."""
        for row, column in np.ndindex(*-(-np.array(self.z.shape) // edge)):
            if not np.isnan((tile := self.cut(row * edge, column * edge, edge, edge)).z).all():
                tile.write(folder / f"tile_{row}_{column}.tif")
        return folder

    def cell_of(self, finding: Any) -> tuple[float, float]:
        """The column and row at which a finding lies."""
        return ~self.transform * (finding.x, finding.y)
