"""A made-up delivery with a fault of nearly every kind."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator

from demcompare.arrays import Array, Flags
from demcompare.geo.window import Window
from demcompare.io.output import files
from demcompare.io.output.residuals import write_columns
from demcompare.workflows.demo.landscape import TILE_EDGE, Landscape, flown_ground, write_heights, write_polygons

_TILES, _NOISE = 8, 0.03
FAULTS = {
    (0, 2): ("copied", "Taken from the reference"),
    (0, 6): ("unreadable", "Cut short on the way"),
    (1, 1): ("seam", "Raised by 0.25 m"),
    (1, 3): ("unit", "In feet"),
    (1, 5): ("spike", "A cloud"),
    (2, 6): ("empty", "No heights"),
    (3, 1): ("void", "A hole"),
    (3, 3): ("missing-tile", "Not delivered"),
    (3, 5): ("offset", "A flight strip 0.3 m high"),
    (4, 2): ("object", "A hall left in"),
    (4, 7): ("header", "Half a cell off the grid"),
    (5, 1): ("floating-water", "A lake above its banks"),
    (5, 3): ("spike", "A bird"),
    (5, 5): ("rounded", "In whole metres"),
    (6, 4): ("water", "A lake that slopes"),
    (6, 6): ("shifted", "Two cells to the east"),
    (7, 0): ("constant", "All zero"),
    (7, 3): ("void", "A row with no heights"),
}
"""By row and column: the finding that should fail each."""
ARTEFACTS = {
    (2, 0): ("stripes", "Corduroy"),
    (2, 4): ("step", "A step of 0.24 m"),
    (4, 4): ("coarse", "Made from cells of 4 m"),
    (1, 4): ("facets", "Filled with triangles"),
}
"""These stay within the tolerance, and should get a note."""


def tile_name(row: int, column: int) -> str:
    return f"dtm_{row}_{column}.tif"


def _window(row: int, column: int) -> Window:
    return Window(0, TILE_EDGE, 0, TILE_EDGE).moved(row * TILE_EDGE, column * TILE_EDGE)


def _spoiled(fault: tuple[str, str], z: Array, reference: Array, in_lake: Array) -> Array:
    rows, columns = np.indices(z.shape)
    changes: dict[object, Callable[[], Array]] = {
        "copied": lambda: reference,
        "seam": lambda: z + 0.25,
        "unit": lambda: z / 0.3048,
        "empty": lambda: z * np.nan,
        "void": lambda: np.where(np.hypot(rows - 50, (columns - 70) / 1.7) < 17, np.nan, z),
        FAULTS[7, 3]: lambda: np.where(rows == 40, np.nan, z),
        "offset": lambda: z + 0.3 * ((np.abs(rows - 64) < 30) & (np.abs(columns - 64) < 56)),
        "object": lambda: np.where((np.abs(rows - 60) < 8) & (np.abs(columns - 70) < 14), z[52:68, 56:84].max() + 6, z),
        "spike": lambda: z + 25 * ((rows == 70) & (columns == 40)),
        FAULTS[1, 5]: lambda: z + 400 * (np.hypot(rows - 80, columns - 50) < 9),
        "rounded": lambda: np.round(z),
        "water": lambda: z + 0.01 * (columns - 64) * in_lake,
        "floating-water": lambda: z + 0.5 * in_lake,
        "shifted": lambda: ndimage.shift(z, (0, 2), order=0, mode="nearest"),
        "constant": lambda: z * 0,
        "stripes": lambda: z + 0.08 * np.sin(2 * np.pi * (columns + 0.3 * rows) / 6),
        "step": lambda: z + 0.12 * np.sign(rows - columns + 0.5) * np.exp(-np.abs(rows - columns) / 20),
        "coarse": lambda: _from_larger_cells(z, 4),
        "facets": lambda: _in_triangles(z, np.hypot(rows - 64, columns - 64) < 45),
    }
    change = changes.get(fault) or changes.get(fault[0])
    return np.round(change(), 2) if change else z


def _from_larger_cells(z: Array, factor: int) -> Array:
    # The last row and column are kept, so that the tile still joins its neighbours.
    kept = np.append(np.arange(0, len(z) - 1, factor), len(z) - 1)
    places = np.interp(np.arange(len(z)), kept, np.arange(len(kept)))
    return np.asarray(
        ndimage.map_coordinates(z[np.ix_(kept, kept)], np.meshgrid(places, places, indexing="ij"), order=1)
    )


def _in_triangles(z: Array, inside: Flags) -> Array:
    kept = ~inside | (np.random.default_rng(3).random(z.shape) < 1 / 150)
    kept &= ndimage.binary_dilation(inside, iterations=2)
    filled = z.copy()
    filled[inside] = LinearNDInterpolator(np.argwhere(kept), z[kept])(np.argwhere(inside))
    return filled


def write_delivery(land: Landscape, folder: Path, prefix: str) -> dict[str, Path]:
    """Gives the paths, by the options of `accept` that take them. Sound copies of the faulty tiles go beside them."""
    chance, (grid, ground, in_lake, lakes) = np.random.default_rng(5), flown_ground(land)
    rows, columns = np.indices(grid.shape) + 0.5
    surveyed = np.round(ground + _NOISE * chance.standard_normal(grid.shape) * ~in_lake, 2)
    names = {"delivery": "tiles", "reference": "reference.tif", "points": "checkpoints.csv"}
    names |= {"tile_index": "index.gpkg", "water": "water.gpkg"}
    paths, mended = {option: folder / f"{prefix}{name}" for option, name in names.items()}, folder / f"{prefix}mended"
    files.make_folder(paths["delivery"])
    files.make_folder(mended)
    for row, column in np.ndindex(_TILES, _TILES):
        window, name = _window(row, column), tile_name(row, column)
        code, _ = fault = (FAULTS | ARTEFACTS).get((row, column), ("", ""))
        z, path = surveyed[window.slices], paths["delivery"] / name
        place = grid.cut(window).moved(0.5 if code == "header" else 0.0, 0)
        write_heights(path, place, _spoiled(fault, z, ground[window.slices], in_lake[window.slices]))
        if (row, column) in FAULTS:
            write_heights(mended / name, grid.cut(window), z)
        if code == "missing-tile":
            path.unlink()
        if code == "unreadable":
            path.write_bytes(path.read_bytes()[:5000])
    write_heights(paths["reference"], grid, ground)
    places = list(np.ndindex(_TILES, _TILES))
    sheets = np.array([shapely.box(*grid.cut(_window(*place)).bounds) for place in places])
    sheet_names = np.array([tile_name(*place) for place in places], object)
    write_polygons(paths["tile_index"], "index", grid, sheets, name=sheet_names)
    write_polygons(paths["water"], "water", grid, np.array(lakes))
    # In sound tiles, so that they alone would accept the delivery.
    sound = [_window(*place) for place in places if place not in FAULTS | ARTEFACTS]
    cells = tuple(np.transpose([(tile.top, tile.left) for tile in sound]) + chance.integers(5, 16, (2, len(sound))))
    x, y = grid.transform.apply(columns[cells], rows[cells])
    write_columns({"x": x, "y": y, "z": np.round(ground[cells] + chance.normal(0, 0.005, len(x)), 3)}, paths["points"])
    return paths
