"""The share of the expected cells in which the DEM has a height.

With an included area, that area is what is expected, however far it reaches beyond the models. The comparison has
counted its part inside the DEM's tiles on the overlap. What is left is counted here: the part outside any tile, which
takes no read of the DEM, and the part of the DEM beyond the reference.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.mapping import enclosing
from demcompare.align.overlap import bounds_in
from demcompare.align.scene import Scene
from demcompare.align.surface import Surface
from demcompare.analyses.cells import SelectedCells
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.layers import Layers
from demcompare.inputs.pair import OpenedPair
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.options.groups import Masks
from demcompare.stats.tally import Summary
from demcompare.workflows.compare.options import CompareOptions

_EDGE = 2048
_MOST_COUNTED = 1 << 28
"""Beyond so many cells, the area without tiles is measured on larger ones."""


def of_overlap(summary: Summary) -> float | None:
    """Of the unmasked cells where the reference has a height."""
    cells = SelectedCells.of(summary)
    return cells.in_both / cells.in_reference if cells.in_reference else None


def coverage(pair: OpenedPair, options: CompareOptions, summary: Summary, engine: Engine) -> float | None:
    """None if the included area does not fit the grid's projection, or if that would take a far longer read unasked."""
    if not options.include:
        return of_overlap(summary)
    grid, cells = pair.scene.grid, SelectedCells.of(summary)
    try:
        reach = Window.around([grid.window, *(_cells_of(each.extent(), grid) for each in pair.layers.included)])
        wide = _scene(pair, options, grid.cut(reach))
    except InputError:
        return None
    with_height, in_tiles, counted = cells.in_dem, cells.in_tiles, grid.window.moved(-reach.top, -reach.left)
    if pair.scene.confined_to == "reference":
        with_height, in_tiles, counted = 0, 0, Window(0, 0, 0, 0)
    if counted != wide.grid.window:
        compared = min(surface.covered_cells for surface in pair.scene.surfaces)
        if not options.require and wide.dem.covered_cells > max(8 * compared, _MOST_COUNTED):
            return None
        more = _count(_Included(wide, with_dem=True), _in_tiles, engine, counted)
        with_height, in_tiles = with_height + more[0], in_tiles + more[1]
    factor = math.ceil(math.sqrt(wide.grid.cells / _MOST_COUNTED))
    coarse = wide if factor == 1 else _scene(pair, options, wide.grid.coarsened(factor))
    expected = in_tiles + factor**2 * _count(_Included(coarse, with_dem=False), _outside_tiles, engine)[0]
    return with_height / expected if expected else None


def _cells_of(extent: Grid, grid: Grid) -> Window:
    west, south, east, north = bounds_in(extent, grid.crs)
    # A lon/lat area may be given a whole turn away.
    x = np.array([west, east] * 2)
    x += crss.unwrapped(x.mean(), grid.crs, grid.centre[0]) - x.mean()
    columns, rows = grid.transform.invert(x, np.repeat([south, north], 2))
    found = enclosing(columns + 1e-3 * np.sign(columns.mean() - columns), rows + 1e-3 * np.sign(rows.mean() - rows), 0)
    return found if found and west < east else grid.window


def _scene(pair: OpenedPair, options: CompareOptions, grid: Grid) -> Scene:
    dem = Surface.place(pair.dem, grid, options.resampling)
    masks = Masks(include=options.include, exclude=options.exclude, mask_crs=options.mask_crs)
    return Scene(grid, dem, replace(dem, placements=()), Layers.open(masks, grid, pair.dem.crs).selection)


@dataclass(frozen=True)
class _Included:
    """There is work where an area is included, and `with_dem` only where there are tiles too."""

    scene: Scene
    with_dem: bool

    @property
    def empty(self) -> bool:
        return self.scene.selection.nothing or (self.with_dem and self.scene.dem.empty)

    def subset(self, window: Window) -> _Included:
        return replace(self, scene=self.scene.subset(window))

    def chunked_readers(self) -> list[ChunkedReader]:
        scene = self.scene if self.with_dem else replace(self.scene, dem=self.scene.reference)
        return scene.chunked_readers()


def _count(whole: _Included, function: Callable[..., tuple[int, int]], engine: Engine, *more: Window) -> list[int]:
    layout = Layout.regular(whole.scene.grid.shape, (_EDGE, _EDGE))
    works = [Work(function, part, (layout.window(task), *more)) for task, part in layout.tasks(whole)]
    return [sum(column) for column in zip((0, 0), *engine.map(None, works), strict=True)]


def _in_tiles(part: _Included, cache: ChunkCache, window: Window, counted: Window) -> tuple[int, int]:
    """The cells that have a height, and all in tiles."""
    if (common := window.clipped(counted)) == window:
        return 0, 0
    selected = part.scene.selection.read(window, cache)
    assert selected is not None
    if common.cells:
        selected[common.within(window)] = False
    valid = selected & ~np.isnan(part.scene.dem.read(window, cache))
    return int(valid.sum()), int((valid | (selected & part.scene.dem.footprints(window))).sum())


def _outside_tiles(part: _Included, cache: ChunkCache, window: Window) -> tuple[int, int]:
    bare = ~part.scene.dem.footprints(window)
    selected = part.scene.selection.read(window, cache) if bare.any() else None
    return 0 if selected is None else int((bare & selected).sum()), 0
