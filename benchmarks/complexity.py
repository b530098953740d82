"""How the processor time grows from N to 4 N tiles or vertices. Linear growth gives 4, and quadratic growth 16."""

from __future__ import annotations

import functools
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely

import demcompare
from benchmarks.cases import Rows
from benchmarks.datasets import CRS, NORTH, WEST, Data
from demcompare.align.tile_set import gather
from demcompare.io.rasters.mosaic import open_mosaic
from demcompare.options.source import Input

_USUAL, _TILES, _VERTICES, _EDGE = 16384, 1024, 250_000, 16
Call = Callable[[], object]


def _tiles(data: Data, count: int, kind: str = "even") -> Path:
    """Sloping tiles. Each "unaligned" one has a grid of its own; of the "faulty", some are absent, raised or holed."""

    def write(folder: Path) -> None:
        folder.mkdir()
        chance, across = np.random.default_rng(0), math.isqrt(count)
        for row, column in np.ndindex(across, across):
            fault = (row * 3 + column) % 7 if kind == "faulty" else None
            east, south = np.array([column, row]) * _EDGE + (chance.random(2) if kind == "unaligned" else 0)
            z = 50 + 0.02 * (east + np.arange(_EDGE)) + chance.normal(0, 0.02, (_EDGE, _EDGE)) + 2.0 * (fault == 1)
            if fault == 2:
                z[4:12, 4:12] = np.nan
            if fault != 0:
                place = {"crs": CRS, "transform": rasterio.Affine(1, 0, WEST + east, 0, -1, NORTH - south)}
                with rasterio.open(
                    folder / f"{row}_{column}.tif",
                    "w",
                    "GTiff",
                    _EDGE,
                    _EDGE,
                    1,
                    dtype="float32",
                    nodata=np.nan,
                    **place,
                ) as tile:
                    tile.write(z.astype("float32"), 1)

    return data.once(f"growth-{kind}-{count}", write)


def _side(tiles: int) -> int:
    return math.isqrt(tiles) * _EDGE


def _layer(data: Data, name: str, polygons: Callable[[], np.ndarray]) -> Path:
    def write(path: Path) -> None:
        encoded = shapely.to_wkb(polygons())
        pyogrio.raw.write(path, encoded, [np.arange(len(encoded)) % 5], ["kind"], crs=CRS, geometry_type="Polygon")

    return data.once(f"growth-{name}.gpkg", write)


def _coast(data: Data, tiles: int, vertices: int, share: float) -> Path:
    """One island over a share of the tiles' width, with bays at every scale and a lake for each 1,000 vertices."""

    def island() -> np.ndarray:
        angles, half = np.linspace(0, math.tau, vertices, endpoint=False), _side(tiles) / 2
        waves = 3 ** np.arange(1, int(math.log(vertices / 4, 3)) + 1)
        radii = half * share * (1 + sum(0.1 * wave**-0.7 * np.sin(wave * angles + wave) for wave in waves))
        outline = np.column_stack([WEST + half + radii * np.cos(angles), NORTH - half + radii * np.sin(angles)])
        steps = np.linspace(-0.5, 0.5, math.isqrt(vertices // 1000) + 2) * half * share
        x, y = (axis.ravel() for axis in np.meshgrid(WEST + half + steps, NORTH - half + steps))
        size = (steps[1] - steps[0]) / 5
        return np.array([shapely.Polygon(outline, shapely.get_exterior_ring(shapely.box(x, y, x + size, y + size)))])

    return _layer(data, f"coast-{tiles}-{vertices}-{share}", island)


def _squares(data: Data, tiles: int, inset: float, per_tile: int = 1) -> Path:
    def squares() -> np.ndarray:
        size = _EDGE / math.isqrt(per_tile)
        x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(0, _side(tiles), size)] * 2))
        return shapely.box(WEST + x + inset, NORTH - y - size + inset, WEST + x + size - inset, NORTH - y - inset)

    return _layer(data, f"squares-{tiles}-{inset}-{per_tile}", squares)


def _points(data: Data, tiles: int) -> Path:
    def write(path: Path) -> None:
        east, south = np.random.default_rng(0).uniform(1, _side(tiles) - 1, (2, 20 * tiles))
        pd.DataFrame({"x": WEST + east, "y": NORTH - south, "z": 50 + 0.02 * east}).to_csv(path, index=False)

    return data.once(f"growth-points-{tiles}.csv", write)


def _grouping(folder: Path, count: int) -> Call:
    """Only headers, each on a lattice of its own."""
    tile = open_mosaic(Input.layer(min(folder.iterdir()), "mask", None)).tiles[0]
    places = np.random.default_rng(0).uniform(0, 1e5, (count, 2))
    return functools.partial(
        gather, [replace(tile, grid=tile.grid.moved(*place)) for place in places], {tile.grid.crs: 0.0}
    )


def cases(data: Data, tiles: int, vertices: int) -> dict[str, Call]:
    """Tiles and vertices grow together, so that a cost of the one times the other shows too."""
    even, faulty, unaligned = (_tiles(data, tiles, kind) for kind in ("even", "faulty", "unaligned"))
    coast, sea = (_coast(data, tiles, vertices, share) for share in (0.9, 0.6))
    sheets, plots, points = _squares(data, tiles, 0), _squares(data, tiles, 1, 4), _points(data, tiles)
    compare, accept, change, probe = (
        functools.partial(function, workers=1, report=False)
        for function in (demcompare.compare, demcompare.accept, demcompare.change, demcompare.points)
    )
    return {
        "grouping 16 times as many unaligned headers": _grouping(even, 16 * tiles),
        "compare": lambda: compare(faulty, even),
        "compare, unaligned tiles": lambda: compare(unaligned, even, grid="reference"),
        "compare, a coast and classes": lambda: compare(faulty, even, include=coast, classes=plots),
        "accept": lambda: accept(faulty),
        "accept, unaligned tiles": lambda: accept(unaligned),
        "accept, a coast as --area": lambda: accept(faulty, area=coast),
        "accept, a coast as --water": lambda: accept(faulty, water=sea),
        "accept, an index and ponds": lambda: accept(faulty, tile_index=sheets, water=plots),
        "accept, a reference, a mask and classes": lambda: accept(faulty, reference=even, exclude=sea, classes=plots),
        "accept, points": lambda: accept(faulty, points=points),
        "change, a coast as the zone": lambda: change(faulty, even, zones=sea),
        "change, many zones": lambda: change(faulty, even, zones=plots),
        "points, a coast and classes": lambda: probe(faulty, points, include=coast, classes=plots),
        "points, unaligned tiles": lambda: probe(unaligned, points),
    }


def _seconds(call: Call) -> float:
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=demcompare.ResultWarning):
        call()
    return time.process_time() - started


def measure(data: Data, repeats: int) -> Rows:
    """All runs are in this process, so the time of their one worker counts too."""
    share = (data.size / _USUAL) ** 2
    tiles, vertices = max(math.isqrt(round(_TILES * share)), 4) ** 2, max(round(_VERTICES * share), 1000)
    warming, small, large = cases(data, 16, 1000), cases(data, tiles, vertices), cases(data, 4 * tiles, 4 * vertices)
    rows: Rows = {}
    for name, warm_up in warming.items():
        _seconds(warm_up)
        first, second = (min(_seconds(calls[name]) for _ in range(repeats)) for calls in (small, large))
        rows[name] = {
            "tiles": tiles,
            "vertices": vertices,
            "seconds": first,
            "at_4_times": second,
            "growth": second / first,
        }
    return rows
