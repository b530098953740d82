"""Generated inputs. Each is written once and kept."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
from rasterio.windows import Window

CRS, WEST, NORTH, TILE = "EPSG:25832", 600_000.0, 6_200_000.0, 512
_WAVES = np.random.default_rng(0).uniform(0, 2 * np.pi, (9, 3))

Heights = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def terrain(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Hills from 8 km down to 30 m across, with slopes in nearly every class."""
    east, south = (x - WEST).astype(np.float32), (NORTH - y).astype(np.float32)
    z = np.full(np.broadcast_shapes(x.shape, y.shape), 600, np.float32)
    for octave, (bearing, first, second) in enumerate(_WAVES.tolist()):
        k = 2 * np.pi / (8000 / 2**octave)
        across, along = (np.sin(k * (1 + 0.3 * float(np.cos(bearing))) * east + first), np.sin(k * south + second))
        z += 0.17 / k * across * along
    return z


def reference_heights(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    z = terrain(x, y)
    return z + 0.02 * chance.standard_normal(z.shape, np.float32)


def dem_heights(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    z = terrain(x, y)
    noise = chance.standard_normal(z.shape, np.float32)
    return z + 0.1 + 0.15 * noise * (1 + 0.2 * noise**2)


def half_void_heights(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    return np.where(np.sin(x / 210) * np.sin(y / 170) > 0, np.float32(-9999), dem_heights(x, y, chance))


def class_codes(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    return ((x // 90) * 7 + (y // 70) * 3) % 20 + 1


@dataclass(frozen=True)
class Data:
    folder: Path
    size: int

    def once(self, name: str, write: Callable[[Path], None]) -> Path:
        path = self.folder / str(self.size) / name
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_name(f"unfinished-{name}")
            shutil.rmtree(unfinished, ignore_errors=True)
            write(unfinished)
            unfinished.rename(path)
        return path

    def raster(self, name: str, heights: Heights, **options: Any) -> Path:
        return self.once(f"{name}.tif", lambda path: write_raster(path, heights, **{"size": self.size, **options}))

    def dem(self, variant: str = "", **options: Any) -> Path:
        return self.raster(f"dem{variant}", dem_heights, **options)

    def reference(self, variant: str = "", **options: Any) -> Path:
        return self.raster(f"reference{variant}", reference_heights, **options)

    def reference_in_zone_33(self) -> Path:
        half = self.size / 2
        x, y = pyproj.Transformer.from_crs(CRS, "EPSG:25833", always_xy=True).transform(WEST + half, NORTH - half)
        return self.reference("-zone33", crs="EPSG:25833", west=round(x - half), north=round(y + half))

    def tiles(self, source: Path) -> Path:
        edge = min(2500, self.size // 2)

        def write(folder: Path) -> None:
            folder.mkdir()
            with rasterio.open(source) as whole:
                for window in _windows(self.size, edge, edge):
                    profile = whole.profile | {
                        "height": window.height,
                        "width": window.width,
                        "transform": whole.window_transform(window),
                    }
                    with rasterio.open(
                        folder / f"{window.row_off}_{window.col_off}.tif", "w", **profile, num_threads="ALL_CPUS"
                    ) as tile:
                        tile.write(whole.read(window=window))

        return self.once(f"{source.stem}-tiles", write)

    def zarr(self, source: Path) -> Path:
        def write(path: Path) -> None:
            import rioxarray

            array = rioxarray.open_rasterio(source, chunks={"y": 4 * TILE, "x": 4 * TILE}, masked=True).squeeze(
                "band", drop=True
            )
            array.to_dataset(name="z").to_zarr(path, encoding={"z": {"chunks": (TILE, TILE)}}, zarr_format=2)

        return self.once(f"{source.stem}.zarr", write)


def _windows(size: int, height: int, width: int) -> Iterator[Window]:
    for top in range(0, size, height):
        for left in range(0, size, width):
            yield Window(left, top, min(width, size - left), min(height, size - top))


def write_raster(
    path: Path,
    heights: Heights,
    size: int,
    cell: float = 1.0,
    west: float = WEST,
    north: float = NORTH,
    crs: str = CRS,
    **options: Any,
) -> None:
    profile = {
        "driver": "GTiff",
        "height": size,
        "width": size,
        "count": 1,
        "dtype": "float32",
        "nodata": -9999,
        "crs": crs,
    }
    profile |= {
        "transform": rasterio.Affine(cell, 0, west, 0, -cell, north),
        "compress": "deflate",
        "bigtiff": "if_safer",
    }
    profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE} if options.get("tiled", True) else {}
    to_home = pyproj.Transformer.from_crs(crs, CRS, always_xy=True)

    def cells(window: Window) -> np.ndarray:
        x = west + cell * (window.col_off + np.arange(window.width) + 0.5)
        y = north - cell * (window.row_off + np.arange(window.height)[:, None] + 0.5)
        if crs != CRS:
            # Over one tile the projection is linear to a few millimetres.
            (x0, x1, x2), (y0, y1, y2) = to_home.transform(
                [x[0], x[0] + TILE, x[0]], [y[0, 0], y[0, 0], y[0, 0] - TILE]
            )
            along, down = (x - x[0]) / TILE, (y[0, 0] - y) / TILE
            x, y = x0 + along * (x1 - x0) + down * (x2 - x0), y0 + along * (y1 - y0) + down * (y2 - y0)
        return heights(x, y, np.random.default_rng([window.row_off, window.col_off, len(heights.__name__)]))

    with rasterio.open(path, "w", **profile | options, num_threads="ALL_CPUS") as raster, ThreadPoolExecutor(2) as pool:
        for band in _windows(size, TILE, size):
            tiles = [Window(left, band.row_off, min(TILE, size - left), band.height) for left in range(0, size, TILE)]
            raster.write(np.hstack(list(pool.map(cells, tiles))).astype(raster.dtypes[0]), 1, window=band)
