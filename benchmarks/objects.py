"""The speed and memory of `ground` and `horizontal` on a generated town."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyogrio
import shapely

from benchmarks.datasets import CRS, NORTH, WEST, Data, terrain
from benchmarks.processes import product, row, run

PLOT = 40.0
SHIFT = (-0.47, -0.07)


def _house(column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, ...]:
    """The centre, the half length, the half width and the turn of the house on each plot."""
    x, y = WEST + (column + 0.5) * PLOT, NORTH - (row + 0.5) * PLOT
    return x, y, 6 + (column * 3 + row) % 6, 4 + (column + row * 5) % 4, column * 0.71 + row * 1.93


def bare_heights(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    return terrain(x, y) / 4


def town_heights(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    ground, x, y = bare_heights(x, y, chance), x - SHIFT[0], y - SHIFT[1]
    middle_x, middle_y, length, width, turn = _house((x - WEST) // PLOT, (NORTH - y) // PLOT)
    along = np.abs((x - middle_x) * np.cos(turn) + (y - middle_y) * np.sin(turn))
    across = np.abs((y - middle_y) * np.cos(turn) - (x - middle_x) * np.sin(turn))
    roofs = np.where((along < length + 0.4) & (across < width + 0.4), 4 + 0.7 * (width - across), 0)
    return ground + roofs + 0.03 * chance.standard_normal(roofs.shape, np.float32)


def footprints(data: Data) -> Path:
    def write(path: Path) -> None:
        plots = int(data.size // PLOT)
        x, y, length, width, turn = (each[:, None] for each in _house(*np.divmod(np.arange(plots**2), plots)[::-1]))
        along, across = length * np.array([1, -1, -1, 1]), width * np.array([1, 1, -1, -1])
        corners = [x + along * np.cos(turn) - across * np.sin(turn), y + along * np.sin(turn) + across * np.cos(turn)]
        encoded = shapely.to_wkb(shapely.polygons(np.stack(corners, axis=-1)))
        pyogrio.raw.write(path, encoded, [], [], crs=CRS, geometry_type="Polygon")

    return data.once("footprints.gpkg", write)


def measure(data: Data, repeats: int) -> dict[str, dict[str, float]]:
    """At two sizes, to show whether memory is flat, after a small run that compiles the kernels."""
    found = {}
    for size in (256, data.size // 4, data.size // 2):
        town = Data(data.folder, max(size, 256))
        dsm, dtm = town.raster("town", town_heights), town.raster("town-dtm", bare_heights)
        buildings = "horizontal", dsm, footprints(town)
        for name, line in {
            "ground": ("ground", dsm),
            "horizontal --dtm": (*buildings, "--dtm", dtm),
            "horizontal": buildings,
        }.items():
            if (key := f"{name}, {town.size}\u00b2") in found:
                continue
            done = run(product(*line, "--no-report"))
            found[key] = row([done]) | {"million_cells_per_second": town.size**2 / done.seconds / 1e6}
            if measured := done.printed.get("horizontal"):
                error = np.hypot(measured["east"]["mean"] - SHIFT[0], measured["north"]["mean"] - SHIFT[1])
                found[key] |= {
                    "buildings": measured["n"],
                    "per_second": measured["n"] / done.seconds,
                    "error_m": float(error),
                }
    return dict(list(found.items())[-6:])
