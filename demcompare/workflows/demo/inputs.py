"""Made-up inputs with faults whose sizes are known, all from one small, natural-looking landscape.

They are a survey of it, a delivery with a fault of nearly every kind, and the inputs of the manual's examples.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage

from demcompare.arrays import Array, Flags
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.window import Window
from demcompare.io.output import files, writers
from demcompare.io.output.geopackage import geopackage
from demcompare.io.output.residuals import write_columns
from demcompare.workflows.demo.result import Truth

_SIZE, _CELL = 1024, 5.0
_TILES, _EDGE, _NOISE = 8, 128, 0.03
_LAKES = ((5, 1), (6, 4))
FAULTS = {
    (0, 6): ("unreadable", "Cut short on the way"),
    (1, 1): ("seam", "Raised by 0.25 m"),
    (1, 3): ("unit", "In feet"),
    (2, 6): ("empty", "No heights"),
    (3, 1): ("void", "A hole"),
    (3, 3): ("missing-tile", "Not delivered"),
    (3, 5): ("offset", "A flight strip 0.3 m high"),
    (4, 7): ("header", "Half a cell off the grid"),
    (5, 3): ("spike", "A bird"),
    (5, 5): ("rounded", "In whole metres"),
    (6, 4): ("water", "A lake that slopes"),
    (7, 0): ("constant", "All zero"),
}
"""By row and column: the finding that each should get."""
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


def tile_name(row: int, column: int) -> str:
    return f"dtm_{row}_{column}.tif"


def _window(row: int, column: int) -> Window:
    return Window(0, _EDGE, 0, _EDGE).moved(row * _EDGE, column * _EDGE)


def _spoiled(code: str, z: Array, in_lake: Array) -> Array:
    rows, columns = np.indices(z.shape)
    changes: dict[str, Array] = {
        "seam": z + 0.25,
        "unit": z / 0.3048,
        "empty": z * np.nan,
        "void": np.where(np.hypot(rows - 50, (columns - 70) / 1.7) < 17, np.nan, z),
        "offset": z + 0.3 * ((np.abs(rows - 64) < 30) & (np.abs(columns - 64) < 56)),
        "spike": z + 25 * ((rows == 70) & (columns == 40)),
        "rounded": np.round(z),
        "water": z + 0.01 * (columns - 64) * in_lake,
        "constant": z * 0,
    }
    return changes.get(code, z)


def _flown_ground(land: Landscape) -> tuple[Grid, Array, Array, list[shapely.Polygon]]:
    """The landscape shrunk to cells of 1 m, with lakes: its grid, its heights, the lakes' cells and their outlines."""
    _, _, west, _, _, north = land.grid.transform
    grid = Grid(land.grid.shape, Transform(1.0, 0.0, west, 0.0, -1.0, north), land.grid.crs)
    ground, in_lake, lakes = land.reference / land.grid.cell_size[0], np.zeros(grid.shape, bool), []
    rows, columns = np.indices(grid.shape) + 0.5
    for row, column in _LAKES:
        middle = (np.array([column, row]) + 0.5) * _EDGE
        distance = np.hypot(columns - middle[0], rows - middle[1])
        shore = np.clip((distance - 27) / 30, 0, 1)
        ground += (ground[distance < 27].min() - ground) * (1 - shore**2 * (3 - 2 * shore))
        in_lake |= distance < 26
        lakes.append(shapely.Point(grid.transform.apply(*middle)).buffer(25))
    return grid, ground, in_lake, lakes


def write_delivery(land: Landscape, folder: Path, prefix: str) -> dict[str, Path]:
    """Gives the paths, by the options of `accept` that take them. Sound copies of the faulty tiles go beside them."""
    chance, (grid, ground, in_lake, lakes) = np.random.default_rng(5), _flown_ground(land)
    rows, columns = np.indices(grid.shape) + 0.5
    surveyed = np.round(ground + _NOISE * chance.standard_normal(grid.shape) * ~in_lake, 2)
    names = {"delivery": "tiles", "reference": "reference.tif", "points": "checkpoints.csv"}
    names |= {"tile_index": "index.gpkg", "water": "water.gpkg"}
    paths, mended = {option: folder / f"{prefix}{name}" for option, name in names.items()}, folder / f"{prefix}mended"
    files.make_folder(paths["delivery"])
    files.make_folder(mended)
    for row, column in np.ndindex(_TILES, _TILES):
        window, name, (code, _) = _window(row, column), tile_name(row, column), FAULTS.get((row, column), ("", ""))
        z, path = surveyed[window.slices], paths["delivery"] / name
        place = grid.cut(window).moved(0.5 if code == "header" else 0.0, 0)
        _write_heights(path, place, _spoiled(code, z, in_lake[window.slices]))
        if code:
            _write_heights(mended / name, grid.cut(window), z)
        if code == "missing-tile":
            path.unlink()
        if code == "unreadable":
            path.write_bytes(path.read_bytes()[:5000])
    _write_heights(paths["reference"], grid, ground)
    places = list(np.ndindex(_TILES, _TILES))
    sheets = np.array([shapely.box(*grid.cut(_window(*place)).bounds) for place in places])
    sheet_names = np.array([tile_name(*place) for place in places], object)
    _write_polygons(paths["tile_index"], "index", grid, sheets, name=sheet_names)
    _write_polygons(paths["water"], "water", grid, np.array(lakes))
    # In sound tiles, so that they alone would accept the delivery.
    sound = [_window(*place) for place in places if place not in FAULTS]
    cells = tuple(np.transpose([(tile.top, tile.left) for tile in sound]) + chance.integers(5, 16, (2, len(sound))))
    x, y = grid.transform.apply(columns[cells], rows[cells])
    write_columns({"x": x, "y": y, "z": np.round(ground[cells] + chance.normal(0, 0.005, len(x)), 3)}, paths["points"])
    return paths


def _write_heights(path: Path, grid: Grid, values: Array) -> None:
    writers.write_geotiff(path, writers.Content(grid, ["height"], heights=True), values)


def write_examples(land: Landscape, folder: Path) -> None:
    files.make_folder(folder)
    chance = np.random.default_rng(7)
    write_delivery(land, folder, "")
    _write_lidar(land, folder, chance)
    _write_satellite_models(land, folder, chance)
    _write_surveys(land, folder, chance)
    _write_town(land, folder, chance)
    files.write_text(folder / "job.toml", _JOB)


def _write_polygons(path: Path, layer: str, grid: Grid, polygons: Array, **fields: Array) -> None:
    with geopackage(path, grid.crs) as package:
        package.add(layer, "Polygon", polygons, fields)


def _write_lidar(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """A sound model of the delivery's ground, 2 cm too high: as one file, and as tiles."""
    grid, ground, _, _ = _flown_ground(land)
    surveyed = np.round(ground + chance.normal(0.02, 0.03, grid.shape), 2)
    _write_heights(folder / "dem.tif", grid, surveyed)
    files.make_folder(folder / "lidar")
    for window in grid.window.squares(256):
        _write_heights(folder / f"lidar/{window.top}_{window.left}.tif", grid.cut(window), surveyed[window.slices])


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
    _write_heights(folder / "national.tif", land.grid, land.reference)
    _write_heights(folder / "landcover.tif", land.grid, np.where(land.forest, 2, 1))
    coarse, grid = _lon_lat_grid(land.grid, 1 / 60, 3), _lon_lat_grid(land.grid, 1 / 3600, -5)
    _write_heights(folder / "geoid.tif", coarse, _geoid(*_centres(coarse)))
    x, y = crss.project(*_centres(grid), grid.crs, land.grid.crs)
    steepness = np.hypot(*np.gradient(land.reference, land.grid.cell_size[0]))
    for name, (dx, dy, noise, per_slope, trees) in _SATELLITES.items():
        places = np.array(land.grid.transform.invert(x + dx, y + dy))[::-1] - 0.5
        z, tangent = (
            ndimage.map_coordinates(ndimage.uniform_filter(layer, 5), places, order=1, mode="nearest")
            for layer in (land.reference + _TREES * trees * land.forest, steepness)
        )
        z += (noise + per_slope * tangent) * chance.standard_normal(grid.shape)
        _write_heights(folder / f"{name}.tif", grid, z + _geoid(*_centres(grid)) * (name == "radar"))


def _write_surveys(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """Writes two surveys. The later is corrected by (0.6, -0.4, -0.25) m at its centre, and rises 0.5 m a km east."""
    whole, ground, _, _ = _flown_ground(land)
    grid = whole.cut(whole.window.padded(0, _SURVEY_EDGE - whole.shape[0]))
    rows, columns = np.indices(grid.shape, float)
    there = rows + 0.4, columns + 0.6
    later = ndimage.map_coordinates(ground, there, mode="nearest") + 0.25 + 5e-4 * (columns + 0.5 - _SURVEY_EDGE / 2)
    zones = []
    for column, row, radius, middle in _EARTHWORKS.values():
        later += middle * np.maximum(1 - (np.hypot(there[0] - row, there[1] - column) / radius) ** 2, 0)
        zones.append(shapely.Point(grid.transform.apply(column + 0.5, row + 0.5)).buffer(radius + 5))
    patches = ndimage.gaussian_filter(chance.standard_normal(grid.shape), 6)
    later += 0.03 * patches / patches.std() + chance.normal(0, 0.04, grid.shape)
    _write_heights(folder / "later.tif", grid, later)
    _write_heights(folder / "earlier.tif", grid, ground[grid.window.slices] + chance.normal(0, 0.03, grid.shape))
    _write_polygons(folder / "zones.gpkg", "zones", grid, np.array(zones), name=np.array(list(_EARTHWORKS), object))


def _write_town(land: Landscape, folder: Path, chance: np.random.Generator) -> None:
    """64 houses, which stand 0.4 m east and 0.2 m south of their footprints."""
    whole, ground, _, _ = _flown_ground(land)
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
    _write_heights(folder / "dsm.tif", grid, dsm)
    _write_heights(folder / "dtm.tif", grid, dtm)
    _write_polygons(folder / "buildings.gpkg", "buildings", grid, np.array(footprints))
