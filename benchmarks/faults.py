"""Faults of known size, to plant in real ground. Shapes are in columns and rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import rasterio
import shapely
import shapely.affinity
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator

from benchmarks.grounds import Ground

TILE, TILES = 160, 3


@dataclass
class Site:
    """A square of clean ground that one fault is planted in."""

    ground: Ground
    chance: np.random.Generator
    folder: Path
    options: dict[str, Any] = field(default_factory=dict)
    """What `accept` needs to see the fault."""

    def __post_init__(self) -> None:
        self.z = self.ground.z.copy()
        self.rows, self.columns = np.indices(self.z.shape) + 0.5
        self.x, self.y = self.chance.uniform(0.25, 0.75, 2) * TILE * TILES
        self.angle = self.chance.uniform(0, np.pi)

    def inside(self, shape: Any) -> np.ndarray:
        return shapely.contains_xy(shape, self.columns, self.rows)

    def rectangle(self, length: float, width: float) -> Any:
        box = shapely.box(self.x - length / 2, self.y - width / 2, self.x + length / 2, self.y + width / 2)
        return shapely.affinity.rotate(box, self.angle, use_radians=True)

    def square(self, width: int) -> Any:
        return shapely.box(int(self.x), int(self.y), int(self.x) + width, int(self.y) + width)

    def disc(self, radius: float) -> Any:
        return shapely.Point(self.x, self.y).buffer(radius)

    @property
    def middle_tile(self) -> Any:
        return shapely.box(TILE, TILE, 2 * TILE, 2 * TILE)

    @property
    def across(self) -> np.ndarray:
        """The distance from the long axis of a rectangle."""
        return (self.rows - self.y) * np.cos(self.angle) - (self.columns - self.x) * np.sin(self.angle)

    def put(self, shape: Any, heights: np.ndarray | float) -> Any:
        self.z = np.where(self.inside(shape), heights, self.z)
        return shape

    def older_survey(self) -> np.ndarray:
        """Gives `accept` a reference with cells twice as large, and 5 cm of noise. Returns its heights."""
        z = _coarsened(self.ground.z, 2)
        z = (z + self.chance.normal(0, 0.05, z.shape)).round(2)
        older = Ground(z, self.ground.transform * rasterio.Affine.scale(2), self.ground.crs)
        self.options |= {"reference": older.write(self.folder / "older.tif"), "tolerance": 0.25}
        return z

    def flood(self, shape: Any, kind: str) -> float:
        """Gives `accept` this body of water. Returns the height of its lowest bank."""
        outline = shapely.affinity.affine_transform(shape, self.ground.transform.to_shapely())
        path, crs = self.folder / "water.gpkg", str(self.ground.crs)
        kinds = np.array([kind], object)
        pyogrio.raw.write(path, shapely.to_wkb([outline]), [kinds], ["type"], geometry_type="Polygon", crs=crs)
        self.options["water"] = path
        return float(self.z[self.inside(shape.buffer(4))].min())


def _coarsened(z: np.ndarray, factor: int) -> np.ndarray:
    return z.reshape(len(z) // factor, factor, -1, factor).mean(axis=(1, 3))


def _enlarged(z: np.ndarray, factor: int) -> np.ndarray:
    return ndimage.zoom(z, factor, order=1, grid_mode=True, mode="nearest")


def _pit(site: Site, depth: float) -> Any:
    return site.put(site.square(3), site.z - depth)


def _cloud(site: Site, radius: float) -> Any:
    return site.put(site.disc(radius), site.z + 400 + site.chance.normal(0, 3, site.z.shape))


def _house(site: Site, height: float) -> Any:
    shape = site.rectangle(15, 9)
    return site.put(shape, site.z[site.inside(shape)].max() + height + 0.5 * (4.5 - np.abs(site.across)))


def _hall(site: Site, width: float) -> Any:
    shape = site.rectangle(1.5 * width, width)
    return site.put(shape, site.z[site.inside(shape)].max() + 8)


def _step(site: Site, height: float) -> Any:
    site.z += height * (site.across > 0)
    return site.rectangle(4 * TILE * TILES, 1)


def _stripes(site: Site, amplitude: float) -> Any:
    period = site.chance.uniform(3, 12)
    return site.put(site.disc(110), site.z + amplitude * np.sin(2 * np.pi * site.across / period))


def _resampled(site: Site, factor: float) -> Any:
    return site.put(site.middle_tile, _enlarged(_coarsened(site.z, int(factor)), int(factor)))


def _smoothed(site: Site, sigma: float) -> Any:
    return site.put(site.middle_tile, ndimage.gaussian_filter(site.z, sigma))


def _triangles(site: Site, spacing: float) -> Any:
    inside = site.inside(shape := site.disc(60))
    known = site.inside(site.disc(62)) & (~inside | (site.chance.random(inside.shape) < spacing**-2))
    site.z[inside] = LinearNDInterpolator(np.argwhere(known), site.z[known])(np.argwhere(inside))
    return shape


def _void_row(site: Site, rows: float) -> Any:
    top = TILE + int(site.y) % (TILE - 9) + 3
    return site.put(shapely.box(TILE, top, 2 * TILE, top + rows), np.nan)


def _raised_tile(site: Site, height: float) -> Any:
    return site.put(site.middle_tile, site.z + height)


def _small_offset(site: Site, height: float) -> Any:
    site.older_survey()
    return site.put(site.square(10), site.z + height)


def _copied(site: Site, lift: float) -> Any:
    return site.put(site.middle_tile, _enlarged(site.older_survey(), 2) + lift)


def _shifted(site: Site, cells: float) -> Any:
    site.older_survey()
    shift = cells * np.array([np.sin(2 * site.angle), np.cos(2 * site.angle)])
    return site.put(site.middle_tile, ndimage.shift(site.z, shift, order=1, mode="nearest"))


def _sunk_surface(site: Site, depth: float) -> Any:
    shape = site.square(20)
    surface = site.z - depth * site.inside(shape) + site.chance.normal(0, 0.03, site.z.shape)
    site.options["dsm"] = site.ground.with_heights(surface.round(2)).deliver(site.folder / "dsm", TILE)
    return shape


def _lake_at_two_levels(site: Site, step: float) -> Any:
    shape = shapely.Point(TILE, site.y).buffer(40)
    return site.put(shape, site.flood(shape, "lake") - 0.1 - step * (site.columns > TILE))


def _floating_lake(site: Site, height: float) -> Any:
    shape = site.disc(40)
    site.flood(shape, "lake")
    bank = site.z[site.inside(shape.exterior.buffer(2))]
    return site.put(shape, np.quantile(bank, 0.25) + height)


def _river_with_a_hollow(site: Site, depth: float) -> Any:
    shape = shapely.box(site.x - 10, 0, site.x + 10, TILE * TILES)
    falling = site.flood(shape, "river") - 0.1 - 0.002 * site.rows
    site.put(shape, falling - depth * np.exp(-(((site.rows - site.y) / 20) ** 2)))
    return site.disc(70)


@dataclass(frozen=True)
class Fault:
    code: str
    words: str
    """With a place for the sizes."""
    plant: Callable[[Site, float], Any]
    sizes: tuple[float, ...]


FAULTS = [
    Fault("spike", "A pit of 3 x 3 cells, {} m deep", _pit, (15, 30, 80)),
    Fault("spike", "A cloud 400 m high, of radius {} m", _cloud, (5, 25, 75)),
    Fault("object", "A house with walls of {} m", _house, (2, 3, 6)),
    Fault("object", "A hall 8 m high and {} m wide", _hall, (25, 60, 120)),
    Fault("step", "A straight step of {} m", _step, (0.1, 0.2, 0.5)),
    Fault("stripes", "Stripes of ± {} m", _stripes, (0.03, 0.1, 0.3)),
    Fault("coarse", "A tile from cells of {} m", _resampled, (2, 4, 10)),
    Fault("coarse", "A tile smoothed over {} m", _smoothed, (1, 2, 4)),
    Fault("facets", "A hectare of triangles of {} m", _triangles, (8, 15, 30)),
    Fault("void", "{} void row", _void_row, (1,)),
    Fault("seam", "A tile raised by {} m", _raised_tile, (0.03, 0.1, 0.3)),
    Fault("offset", "10 x 10 cells off by {} m", _small_offset, (1, 2, 4)),
    Fault("copied", "A tile from the reference, plus {} m", _copied, (0, 0.1)),
    Fault("shifted", "A tile {} cells away", _shifted, (1.5, 2, 10)),
    Fault("above-surface", "20 x 20 cells of surface sunk by {} m", _sunk_surface, (0.3, 0.5, 1.5)),
    Fault("water", "A lake at levels {} m apart", _lake_at_two_levels, (0.05, 0.15, 0.5)),
    Fault("floating-water", "A lake {} m above a quarter of its bank", _floating_lake, (0.1, 0.3, 1)),
    Fault("river", "A hollow of {} m in a river", _river_with_a_hollow, (0.2, 0.5, 2)),
]
