"""A raster that is written from the blocks of a pass that is made anyway.

A compressed tile must be written whole and once, but blocks end a halo short of the tiles' edges, to spare decoding.
So each block writes its cells moved on by that halo, which it holds too, and tasks are laid out to end on whole tiles.
Zarr is written by the workers. A GeoTIFF has one writer, in the calling process, to which they send their tiles.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from demcompare.align.stack import Block
from demcompare.arrays import Array
from demcompare.engine.passes import Analysis
from demcompare.geo.window import Window
from demcompare.io.output import writers
from demcompare.stats.tally import Summary


@dataclass
class Writing(Analysis):
    name = "writing"
    overhangs = True

    file: str
    values: Callable[[Block, Window], Array]
    """Gives the raster's values on any cells that the block holds."""
    content: writers.Content
    margin: int = 0
    """The cells that this takes beyond each one that it gives."""
    store: writers.ZarrTarget | None = None

    def begin(self) -> None:
        self._unfinished: dict[Window, tuple[Array, int]] = {}
        """With the number of cells that each still lacks."""

    def add(self, block: Block) -> None:
        content, edge = self.content, writers.TILE
        moved = Window(*(end and end + block.overhang for end in block.window)).clipped(block.grid.window)
        values = self.values(block, moved).astype(content.dtype, copy=False)
        for part in moved.squares(edge):
            tile = Window(0, edge, 0, edge).moved(part.top // edge * edge, part.left // edge * edge)
            tile = tile.clipped(block.grid.window)
            cells, lacking = self._unfinished.pop(
                tile, (np.full(tile.shape, content.nodata, content.dtype), tile.cells)
            )
            cells[part.within(tile)] = values[part.within(moved)]
            if lacking > part.cells:
                self._unfinished[tile] = cells, lacking - part.cells
            else:
                self._write(tile, cells)

    def _write(self, tile: Window, cells: Array) -> None:
        if self.store:
            self.store.write(tile, cells)
        else:
            self.channel.send((self.file, tile, cells))

    def summary(self) -> Summary:
        # What these lack lies in blocks without data.
        for tile, (cells, _) in self._unfinished.items():
            self._write(tile, cells)
        return {}
