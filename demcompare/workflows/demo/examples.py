"""The inputs of the manual's examples, whose errors are known."""

from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid, Transform
from demcompare.inputs.dates import years_since_first
from demcompare.io.output import files
from demcompare.workflows.demo.delivery import write_delivery
from demcompare.workflows.demo.landscape import Landscape, flown_ground, write_heights, write_polygons

_JOB = """\
format = 1
command = "compare"
dem = "lidar"
reference = "reference.tif"
output = "from_job"
require = ["rmse<=0.05"]
"""
_SATELLITES = {
    # The correction east and north, the noise on flat ground and for each tan(slope), and the share of the trees seen.
    "radar": (18.0, -12.0, 0.8, 2.0, 0.5),
    "optical": (0.0, 0.0, 1.5, 6.0, 1.0),
    "older": (0.0, 0.0, 3.0, 10.0, 0.7),
}
_TREES, _SURVEY_EDGE = 15.0, 640
_EARTHWORKS = {"Quarry": (200, 180, 70, -6.0), "Spoil heap": (430, 420, 50, 4.0), "Meadow": (150, 480, 60, 0.0)}
"""The column and row of its middle, its radius, and the change in the middle. Each is a paraboloid."""
_SERIES = {
    # The correction east, north and up, and the noise.
    "2020-05-12": (0.0, 0.0, 0.0, 0.03),
    "2021-06-03": (0.6, -0.4, -0.25, 0.05),
    "2022-04-21": (-0.3, 0.8, 0.1, 0.12),
    "2023-09-15": (0.2, 0.3, 0.4, 0.04),
    "2025-05-12": (-0.7, -0.5, -0.15, 0.03),
}
_CLOUDY = "2022-04-21"


_GLACIERS = {"North": (150, 110, 62, 40), "Great": (330, 280, 50, 85), "South": (120, 400, 48, 36)}
"""The column and row of its middle, and its half width and half length, in cells of the stereo model."""


def write_examples(land: Landscape, folder: Path) -> None:
    files.make_folder(folder)
    chance = np.random.default_rng(7)
    write_delivery(land, folder, "")
    _write_lidar(land, folder, chance)
    _write_satellite_models(land, folder, chance)
    _write_surveys(land, folder, chance)
    _write_town(land, folder, chance)
    _write_stereo_model(land, folder, chance)
    _write_series(land, folder, chance)
    files.write_text(folder / "job.toml", _JOB)


def _write_lidar(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """A sound model of the delivery's ground, 2 cm too high: as one file, and as tiles."""
    grid, ground, _, _ = flown_ground(land)
    surveyed = np.round(ground + chance.normal(0.02, 0.03, grid.shape), 2)
    write_heights(folder / "dem.tif", grid, surveyed)
    files.make_folder(folder / "lidar")
    for window in grid.window.squares(256):
        write_heights(folder / f"lidar/{window.top}_{window.left}.tif", grid.cut(window), surveyed[window.slices])


def _lon_lat_grid(inner: Grid, cell: float, margin: int) -> Grid:
    west, south, east, north = inner.bounds
    lon_lat = crss.from_option(4326, "")
    x, y = crss.project(np.array([west, east]), np.array([north, south]), inner.crs, lon_lat)
    (left, top), shape = np.round(np.array([x[0], y[0]]) / cell), np.ceil(np.array([y[0] - y[1], x[1] - x[0]]) / cell)
    transform = Transform(cell, 0.0, float(left - margin) * cell, 0.0, -cell, float(top + margin) * cell)
    return Grid((int(shape[0]) + 2 * margin, int(shape[1]) + 2 * margin), transform, lon_lat)


def _centres(grid: Grid) -> tuple[Array, Array]:
    rows, columns = np.indices(grid.shape) + 0.5
    return grid.transform.apply(columns, rows)


def _geoid(longitude: Array, latitude: Array) -> Array:
    return np.asarray(47.5 + 2 * (longitude - 9.8) - 3 * (latitude - 47.8))


def _write_satellite_models(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """Writes models in cells of one second. Only the radar's are above the ellipsoid, and no file says its datum."""
    write_heights(folder / "national.tif", land.grid, land.reference)
    write_heights(folder / "landcover.tif", land.grid, np.where(land.forest, 2, 1))
    coarse, grid = _lon_lat_grid(land.grid, 1 / 60, 3), _lon_lat_grid(land.grid, 1 / 3600, -5)
    write_heights(folder / "geoid.tif", coarse, _geoid(*_centres(coarse)))
    x, y = crss.project(*_centres(grid), grid.crs, land.grid.crs)
    steepness = np.hypot(*np.gradient(land.reference, land.grid.cell_size[0]))
    for name, (dx, dy, noise, per_slope, trees) in _SATELLITES.items():
        places = np.array(land.grid.transform.invert(x + dx, y + dy))[::-1] - 0.5
        z, tangent = (
            ndimage.map_coordinates(ndimage.uniform_filter(layer, 5), places, order=1, mode="nearest")
            for layer in (land.reference + _TREES * trees * land.forest, steepness)
        )
        z += (noise + per_slope * tangent) * chance.standard_normal(grid.shape)
        write_heights(folder / f"{name}.tif", grid, z + _geoid(*_centres(grid)) * (name == "radar"))


def _write_surveys(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """Writes two surveys. The later is corrected by (0.6, -0.4, -0.25) m at its centre, and rises 0.5 m a km east."""
    whole, ground, _, _ = flown_ground(land)
    grid = whole.cut(whole.window.padded(0, _SURVEY_EDGE - whole.shape[0]))
    rows, columns = np.indices(grid.shape, float)
    there = rows + 0.4, columns + 0.6
    later = ndimage.map_coordinates(ground, there, mode="nearest") + 0.25 + 5e-4 * (columns + 0.5 - _SURVEY_EDGE / 2)
    later += _earthworks(*there) + 0.03 * _patches(grid, chance) + chance.normal(0, 0.04, grid.shape)
    zones = [
        shapely.Point(grid.transform.apply(column + 0.5, row + 0.5)).buffer(radius + 5)
        for column, row, radius, _ in _EARTHWORKS.values()
    ]
    write_heights(folder / "later.tif", grid, later)
    write_heights(folder / "earlier.tif", grid, ground[grid.window.slices] + chance.normal(0, 0.03, grid.shape))
    write_polygons(folder / "zones.gpkg", "zones", grid, np.array(zones), name=np.array(list(_EARTHWORKS), object))


def _write_stereo_model(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """Ten years after the national model, in 10 m cells. Each glacier has thinned by 12 m on average, most at its foot.

    It is corrected by 6 m west and 4 m north, and has waves of 900 m along a bearing of 14 degrees, a dome and a cloud.
    """
    grid = land.grid.coarsened(2)
    ground = land.reference.reshape(grid.shape[0], 2, grid.shape[1], 2).mean(axis=(1, 3), dtype=float)
    rows, columns = np.indices(grid.shape, float)
    outlines = []
    for column, row, half_width, half_length in _GLACIERS.values():
        to_edge = np.hypot((columns - column) / half_width, (rows - row) / half_length)
        ice = to_edge < 1
        thinning = (ground[ice].max() - ground[ice]) * (1 - to_edge[ice] ** 6)
        ground[ice] -= 12 * thinning / thinning.mean()
        turn = np.linspace(0, 2 * np.pi, 200, endpoint=False)
        ring = column + 0.5 + half_width * np.cos(turn), row + 0.5 + half_length * np.sin(turn)
        outlines.append(shapely.Polygon(np.column_stack(grid.transform.apply(*ring))))
    stereo = ndimage.map_coordinates(ground, (rows - 0.4, columns - 0.6), mode="nearest")
    east, north = 10 * (columns - columns.mean()), 10 * (rows.mean() - rows)
    along = east * np.sin(np.radians(14)) + north * np.cos(np.radians(14))
    stereo += 3 * np.sin(2 * np.pi * along / 900) + 8 - 7e-7 * (east**2 + north**2)
    patches = ndimage.gaussian_filter(chance.standard_normal(grid.shape), 3)
    stereo += 0.5 * patches / patches.std() + chance.normal(0, 0.6, grid.shape)
    cloud = np.hypot(columns - 335, rows - 250) + 3 * patches / patches.std() < 16
    write_heights(folder / "stereo.tif", grid, stereo + cloud * chance.normal(150, 20, grid.shape))
    names = np.array(list(_GLACIERS), object)
    write_polygons(folder / "glaciers.gpkg", "glaciers", grid, np.array(outlines), name=names)


def _earthworks(rows: Array, columns: Array) -> Array:
    changes = [
        middle * np.maximum(1 - (np.hypot(rows - row, columns - column) / radius) ** 2, 0)
        for column, row, radius, middle in _EARTHWORKS.values()
    ]
    return np.asarray(np.sum(changes, axis=0))


def _patches(grid: Grid, chance: np.random.Generator) -> Array:
    patches = ndimage.gaussian_filter(chance.standard_normal(grid.shape), 6)
    return np.asarray(patches / patches.std())


def _write_series(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """The same earthworks, made at a steady rate over five years. One survey has a cloud over the quarry."""
    whole, ground, _, _ = flown_ground(land)
    grid = whole.cut(whole.window.padded(0, _SURVEY_EDGE - whole.shape[0]))
    (rows, columns), years = np.indices(grid.shape, float), years_since_first([*_SERIES])
    files.make_folder(folder / "surveys")
    for year, (date, (dx, dy, dz, noise)) in zip(years, _SERIES.items(), strict=True):
        there = rows - dy, columns + dx
        z = ndimage.map_coordinates(ground, there, mode="nearest") - dz + _earthworks(*there) * year / years[-1]
        z += noise * (0.6 * _patches(grid, chance) + chance.normal(0, 0.8, grid.shape))
        if date == _CLOUDY:
            z += (np.hypot(rows - 160, columns - 220) < 12) * chance.normal(40, 4, grid.shape)
        write_heights(folder / f"surveys/{date}.tif", grid, z)


def _write_town(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """64 houses, which stand 0.4 m east and 0.2 m south of their footprints."""
    whole, ground, _, _ = flown_ground(land)
    grid = whole.cut(whole.window.padded(0, 320 - whole.shape[0]))
    x, y = _centres(grid)
    dtm = ndimage.gaussian_filter(ground[grid.window.slices], 8) / 4
    dsm, footprints = dtm + chance.normal(0, 0.03, grid.shape), []
    for row, column in np.ndindex(8, 8):
        near = np.s_[40 * row : 40 * row + 40, 40 * column : 40 * column + 40]
        half, turn = chance.uniform((6, 4), (11, 7)), np.exp(1j * chance.uniform(0.2, 1.3))
        middle = x[near].mean() + 1j * y[near].mean()
        corners = middle + turn * (np.array([-1, 1, 1, -1]) * half[0] + 1j * np.array([-1, -1, 1, 1]) * half[1])
        footprints.append(shapely.Polygon(np.column_stack([corners.real, corners.imag])))
        own = (x[near] + 1j * y[near] - middle - (0.4 - 0.2j)) / turn
        inside = np.clip(np.minimum(half[0] - np.abs(own.real), half[1] - np.abs(own.imag)) + 0.5, 0, 1)
        dsm[near] += inside * (dtm[near].mean() + chance.uniform(6, 10) - dtm[near])
    write_heights(folder / "dsm.tif", grid, dsm)
    write_heights(folder / "dtm.tif", grid, dtm)
    write_polygons(folder / "buildings.gpkg", "buildings", grid, np.array(footprints))
