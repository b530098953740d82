"""The cells around each fault, read again for the report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from demcompare.align.layers import Selection
from demcompare.align.scene import Scene
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.results.drawing import Drawing
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.findings import MOST_LISTED, Finding
from demcompare.workflows.accept.outlines import moved_between, window_of

MOST_CLOSEUPS = 120
OF_ERRORS = ("offset", "rule")
_CELLS = {"spike": 21, "seam": 64, "unit": 64, "rounded": 64, "water": 200, "offset": 200}
"""Across. Any other fault is shown with its whole tile."""
_PIXELS, _WIDEST = 200, 2000


def _cells(scene: Scene, cache: ChunkCache, window: Window, of_errors: bool) -> Array:
    try:
        values = scene.dh(cache, window) if of_errors else scene.dem.read(window, cache)
    except InputError:
        values = np.full(window.shape, np.nan)
    stride = -(-max(window.shape) // _PIXELS)
    return values[stride // 2 :: stride, stride // 2 :: stride].astype(np.float32)


def gather(
    found: Sequence[Finding],
    delivery: Delivery,
    readable: Sequence[int],
    compared: Scene | None,
    engine: Engine,
    drawing: Drawing,
) -> None:
    """The first of each kind for each tile. Each is kept under its finding's number, with the tile's outline."""
    if not readable:
        return
    mosaic, frame = delivery.mosaic(readable), delivery.frame
    left, top, right, bottom = shapely.total_bounds(delivery.footprints)
    grid = frame.cut(window_of(shapely.box(left, top, right, bottom)).padded(_WIDEST, _WIDEST))
    surface = Surface.place(mosaic, grid, "nearest")
    heights = Scene(grid, surface, replace(surface, placements=()), Selection())
    outlines = dict(zip((file.name for file in delivery.files), delivery.footprints, strict=True))
    usual = max(delivery.tile(readable[len(readable) // 2]).grid.shape)
    chosen: dict[object, int] = {}
    for number, each in enumerate(found[:MOST_LISTED]):
        if each.severity == "fail" and each.x is not None and len(chosen) < MOST_CLOSEUPS:
            chosen.setdefault((each.tile or number, each.code), number)
    works = []
    for number in chosen.values():
        each = found[number]
        scene = compared if compared is not None and each.code in OF_ERRORS else heights
        outline = outlines.get(each.tile or "")
        outline = outline and moved_between(np.array([outline]), frame, scene.grid)[0]
        x, y = crss.project(np.array(each.x), np.array(each.y), frame.crs, scene.grid.crs)
        column, row = map(float, scene.grid.transform.invert(x, y))
        edge = _CELLS.get(each.code) or min(round(1.5 * (max(window_of(outline).shape) if outline else usual)), _WIDEST)
        if outline and each.code not in _CELLS and edge < _WIDEST:
            column, row = outline.centroid.coords[0]
        window = Window(0, edge, 0, edge).moved(math.floor(row - edge // 2), math.floor(column - edge // 2))
        works.append(Work(_cells, scene.subset(window), (window, scene is compared)))
        box = np.subtract(outline.bounds if outline else [np.nan] * 4, [window.left, window.top] * 2) / edge
        across = edge * ground.central_cell_size(scene.grid)[0]
        drawing.arrays[f"closeup.{number}.place"] = np.array([*box, across, scene is compared])
    for number, values in zip(chosen.values(), engine.map(None, works), strict=True):
        drawing.arrays[f"closeup.{number}"] = values
