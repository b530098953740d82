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
from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.align.surface import Surface
from demcompare.analyses.cells import SelectedCells
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned, Layers
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.options.groups import Alignment, Masks
from demcompare.stats.tally import Summary

_EDGE = 2048
_MOST_COUNTED = 1 << 28
"""Beyond so many cells, the area without tiles is measured on larger ones."""


def of_overlap(summary: Summary) -> float | None:
    """The DEM's coverage of the unmasked cells where the reference has a height."""
    cells = SelectedCells.of(summary)
    return cells.in_both / cells.in_reference if cells.in_reference else None


def coverage(pair: Aligned, summary: Summary, engine: Engine, *, required: bool) -> float | None:
    """None if the included area does not fit the grid's projection, or if that would take a far longer read unasked."""
    if not pair.layers.included:
        return of_overlap(summary)
    grid, cells = pair.grid, SelectedCells.of(summary)
    try:
        reach = Window.around([grid.window, *(_cells_of(mask.extent(), grid) for mask in pair.layers.included)])
        wide = _dem_on(pair, grid.cut(reach))
    except InputError:
        return None
    with_height, in_tiles, counted = cells.in_dem, cells.in_tiles, grid.window.moved(-reach.top, -reach.left)
    if pair.stack.confined_to == REFERENCE:
        with_height, in_tiles, counted = 0, 0, Window(0, 0, 0, 0)
    if counted != wide.grid.window:
        if not required and wide[DEM].covered_cells > max(8 * pair.stack.overlap_cells, _MOST_COUNTED):
            return None
        more = _count(_Included(wide, with_dem=True), _in_tiles, engine, counted)
        with_height, in_tiles = with_height + more[0], in_tiles + more[1]
    factor = math.ceil(math.sqrt(wide.grid.cells / _MOST_COUNTED))
    coarse = wide if factor == 1 else _dem_on(pair, wide.grid.coarsened(factor))
    expected = in_tiles + factor**2 * _count(_Included(coarse, with_dem=False), _outside_tiles, engine)[0]
    return with_height / expected if expected else None


def _cells_of(extent: Grid, grid: Grid) -> Window:
    west, south, east, north = bounds_in(extent, grid.crs)
    # A lon/lat area may be given a whole turn away.
    x = np.array([west, east] * 2)
    x += crss.unwrapped(x.mean(), grid.crs, grid.centre[0]) - x.mean()
    columns, rows = grid.transform.invert(x, np.repeat([south, north], 2))
    cells = enclosing(columns + 1e-3 * np.sign(columns.mean() - columns), rows + 1e-3 * np.sign(rows.mean() - rows), 0)
    return cells if cells and west < east else grid.window


def _dem_on(pair: Aligned, grid: Grid) -> Stack:
    options = pair.options
    dem = Surface.place(pair[DEM], grid, options.resampling if isinstance(options, Alignment) else "auto")
    masks = Masks(include=options.include, exclude=options.exclude, mask_crs=options.mask_crs)
    return Stack(grid, {DEM: dem}, Layers.open(masks, grid, pair[DEM].crs).selection)


@dataclass(frozen=True)
class _Included:
    """There is work where an area is included, and `with_dem` only where there are tiles too."""

    stack: Stack
    with_dem: bool

    @property
    def empty(self) -> bool:
        return self.stack.selection.nothing or (self.with_dem and self.stack[DEM].empty)

    def subset(self, window: Window) -> _Included:
        return replace(self, stack=self.stack.subset(window))

    def chunked_readers(self) -> list[ChunkedReader]:
        return (self.stack if self.with_dem else self.stack.selection).chunked_readers()


def _count(whole: _Included, function: Callable[..., tuple[int, int]], engine: Engine, *more: Window) -> list[int]:
    layout = Layout.regular(whole.stack.grid.shape, (_EDGE, _EDGE))
    works = [Work(function, part, (layout.window(task), *more)) for task, part in layout.tasks(whole)]
    return [sum(column) for column in zip((0, 0), *engine.map(None, works), strict=True)]


def _in_tiles(part: _Included, cache: ChunkCache, window: Window, counted: Window) -> tuple[int, int]:
    """Of the included cells outside `counted`: how many have a height, and how many lie in a tile."""
    if (common := window.clipped(counted)) == window:
        return 0, 0
    selected = part.stack.selection.read(window, cache)
    assert selected is not None
    if common.cells:
        selected[common.within(window)] = False
    valid = selected & ~np.isnan(part.stack[DEM].read(window, cache))
    return int(valid.sum()), int((valid | (selected & part.stack[DEM].footprints(window))).sum())


def _outside_tiles(part: _Included, cache: ChunkCache, window: Window) -> tuple[int, int]:
    bare = ~part.stack[DEM].footprints(window)
    selected = part.stack.selection.read(window, cache) if bare.any() else None
    return 0 if selected is None else int((bare & selected).sum()), 0
