"""The small, natural-looking landscape that all made-up inputs come from, and a survey of it with known errors."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from demcompare.arrays import Array, Flags
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid, Transform
from demcompare.io.output import writers
from demcompare.io.output.geopackage import geopackage
from demcompare.workflows.demo.result import Truth

_SIZE, _CELL = 1024, 5.0
TILE_EDGE = 128
_LAKES = ((5, 1), (6, 4))
"""The row and column of the tile that each lies in."""


@dataclass(frozen=True)
class Landscape:
    grid: Grid
    reference: Array
    dem: Array
    forest: Flags


def _smooth_noise(
    chance: np.random.Generator, falloff: float, finest: float, shift: tuple[float, float] = (0, 0)
) -> tuple[Array, Array]:
    """A random field of unit variance with no detail under `finest` metres, and the same seen `shift` away."""
    south, east = np.fft.fftfreq(_SIZE, _CELL)[:, None], np.fft.rfftfreq(_SIZE, _CELL)
    frequency = np.hypot(south, east)
    spectrum = np.fft.rfft2(chance.standard_normal((_SIZE, _SIZE)))
    spectrum *= (frequency + 1 / 4000) ** -falloff * np.exp(-((frequency * finest) ** 2))
    spectrum[0, 0] = 0
    here = np.fft.irfft2(spectrum)
    there = np.fft.irfft2(spectrum * np.exp(2j * np.pi * (east * shift[0] - south * shift[1])))
    return here / here.std(), there / here.std()


def generate(truth: Truth) -> Landscape:
    chance = np.random.default_rng(11)
    shift = truth.dx, truth.dy

    def heights(hills: Array, ridges: Array) -> Array:
        # Folding one field makes sharp crests, and the soft floor makes flat valley bottoms.
        relief = hills + 0.55 * (0.8 - np.hypot(ridges, 0.06))
        return np.asarray(320 + 38 * np.logaddexp(0, 2.5 * (relief + 0.5)))

    reference, seen = map(heights, _smooth_noise(chance, 2.5, 30, shift), _smooth_noise(chance, 2.6, 40, shift))
    cover = _smooth_noise(chance, 1.9, 60)[0]
    forest = cover > np.quantile(cover, 1 - truth.forest_share)
    steepness = np.hypot(*np.gradient(reference, _CELL))
    dem = seen - truth.dz + (truth.noise + truth.noise_per_slope * steepness) * chance.standard_normal(seen.shape)
    dem += truth.stripes * np.sin(np.arange(_SIZE) * 2 * np.pi * _CELL / 640)
    dem += forest * truth.forest_height * (1 + 0.15 * _smooth_noise(chance, 0.5, 15)[0])
    rows, columns = np.ogrid[:_SIZE, :_SIZE]
    for index, (row, column) in enumerate(chance.integers(40, _SIZE - 40, (truth.blunders, 2))):
        dem += (-1) ** index * (40 + 5 * index) * (np.hypot(rows - row, columns - column) < 3 + index % 5)
    dem[np.hypot((rows - 760) / 1.6, columns - 230) < 26 + 6 * cover] = np.nan
    grid = Grid(seen.shape, Transform(_CELL, 0.0, 560000.0, 0.0, -_CELL, 5300000.0), crss.from_option(25832, ""))
    return Landscape(grid, reference, dem, forest)


def flown_ground(land: Landscape) -> tuple[Grid, Array, Array, list[shapely.Polygon]]:
    """The landscape shrunk to cells of 1 m, with lakes: its grid, its heights, the lakes' cells and their outlines."""
    _, _, west, _, _, north = land.grid.transform
    grid = Grid(land.grid.shape, Transform(1.0, 0.0, west, 0.0, -1.0, north), land.grid.crs)
    ground, in_lake, lakes = land.reference / land.grid.cell_size[0], np.zeros(grid.shape, bool), []
    rows, columns = np.indices(grid.shape) + 0.5
    for row, column in _LAKES:
        middle = (np.array([column, row]) + 0.5) * TILE_EDGE
        distance = np.hypot(columns - middle[0], rows - middle[1])
        shore = np.clip((distance - 27) / 30, 0, 1)
        ground += (ground[distance < 27].min() - ground) * (1 - shore**2 * (3 - 2 * shore))
        in_lake |= distance < 26
        lakes.append(shapely.Point(grid.transform.apply(*middle)).buffer(25))
    return grid, ground, in_lake, lakes


def write_heights(path: Path, grid: Grid, values: Array) -> None:
    writers.write_geotiff(path, writers.Content(grid, ["height"], heights=True), values)


def write_polygons(path: Path, layer: str, grid: Grid, polygons: Array, **fields: Array) -> None:
    with geopackage(path, grid.crs) as package:
        package.add(layer, "Polygon", polygons, fields)
