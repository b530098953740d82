"""A tile's own cells, and those that the tiles around it lend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.align.surface import Surface
from demcompare.arrays import Flags, Floats
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.io.rasters.tile import Tile


def read_tile(tile: Tile, window: Window, cache: ChunkCache) -> Floats:
    """NaN beyond it."""
    values, inside = np.empty(window.shape, tile.decoding.dtype), window.clipped(tile.grid.window)
    if inside != window:
        values.fill(np.nan)
    for cells, part in cache.parts(tile, inside) if inside.cells else ():
        values[inside.within(window)][cells] = part
    return values


@dataclass(frozen=True, slots=True)
class Neighbour:
    number: int
    tile: Tile
    box: Window
    """Where it lies, in the cells of the tile that it is a neighbour of."""
    on_same_cells: bool

    def lend(self, grid: Grid, window: Window, cache: ChunkCache, method: str = "nearest") -> Floats:
        """On a window of that tile's grid, which may reach outside it."""
        if self.on_same_cells:
            return read_tile(self.tile, window.moved(-self.box.top, -self.box.left), cache)
        surface = Surface.place(self._alone, grid.cut(window), method)
        return surface.read(surface.grid.window, cache)

    def lend_if_readable(self, grid: Grid, window: Window, cache: ChunkCache) -> Floats | None:
        """A damaged neighbour has a finding of its own."""
        try:
            return self.lend(grid, window, cache)
        except InputError:
            return None

    def covers(self, grid: Grid, window: Window) -> Flags | bool:
        """Which cells of a window within its box lie in it."""
        return self.on_same_cells or Surface.place(self._alone, grid.cut(window), "nearest").footprints(
            Window.of(window.shape)
        )

    @property
    def _alone(self) -> Mosaic:
        return Mosaic(self.tile.name, "dem", (self.tile,), (self.tile.grid,))
