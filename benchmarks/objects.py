"""The speed and memory of `ground` and `horizontal` on a generated town.

python -m benchmarks.objects FOLDER 4096 8192
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyogrio
import shapely

from benchmarks.datasets import CRS, NORTH, WEST, Data, terrain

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

    return data._once("footprints.gpkg", write)


def _run(*arguments: object) -> tuple[dict, float, int]:
    """A whole process: its result, its seconds and its peak memory in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "demcompare", *map(str, arguments), "-o", folder, "--no-progress"]
        start = time.perf_counter()
        process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, line)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return json.loads(Path(folder, "metrics.json").read_text()), seconds, peak


def measure_ground(data: Data) -> dict[str, float]:
    result, seconds, peak = _run("ground", data.raster("town", town_heights))
    return {"seconds": seconds, "cells_per_second": result["ground"]["cells"] / seconds, "peak_bytes": peak}


def measure_horizontal(data: Data, *, own_filter: bool) -> dict[str, float]:
    dtm = [] if own_filter else ["--dtm", data.raster("town-dtm", bare_heights)]
    result, seconds, peak = _run("horizontal", data.raster("town", town_heights), footprints(data), *dtm)
    found = result["horizontal"]
    return {
        "seconds": seconds,
        "buildings": found["n"],
        "buildings_per_second": found["n"] / seconds,
        "cells_per_second": data.size**2 / seconds,
        "peak_bytes": peak,
        "error_of_mean": float(np.hypot(found["east"]["mean"] - SHIFT[0], found["north"]["mean"] - SHIFT[1])),
    }


def measure(data: Data) -> dict[str, dict[str, float]]:
    return {
        "ground": measure_ground(data),
        "horizontal --dtm": measure_horizontal(data, own_filter=False),
        "horizontal": measure_horizontal(data, own_filter=True),
    }


if __name__ == "__main__":
    # A small run first, so that no timing includes compiling the kernels.
    measure(Data(Path(sys.argv[1]), 512))
    for size in map(int, sys.argv[2:]):
        for name, figures in measure(Data(Path(sys.argv[1]), size)).items():
            print(size, name, *(f"{key}={value:.4g}" for key, value in figures.items()), flush=True)
