"""A raster that is written from the blocks of a pass that is made anyway.

A compressed tile must be written whole and once, but blocks end a halo short of the tiles' edges, to spare decoding.
So each block writes its cells moved on by that halo, which it holds too, and tasks are laid out to end on whole tiles.
Zarr is written by the workers. A GeoTIFF has one writer, in the calling process, to which they send their tiles.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from demcompare.align.scene import Block
from demcompare.arrays import Array
from demcompare.engine.engine import Channel
from demcompare.geo.window import Halo, Window
from demcompare.io.output import writers
from demcompare.stats.tally import Summary


@dataclass(frozen=True)
class Writing:
    """A step. `function(block, window)` gives the raster's values on any cells that the block holds."""

    name: str
    function: Callable[[Block, Window], Array]
    content: writers.Content
    store: writers.ZarrTarget | None = None
    scene: int = 0
    halo: Halo = field(default_factory=Halo)

    def start(self, channel: Channel) -> _Tiles:
        return _Tiles(self, self.store.write if self.store else lambda *tile: channel.send((self.name, *tile)))


class _Tiles:
    def __init__(self, step: Writing, write: Callable[[Window, Array], None]) -> None:
        self._step, self._write = step, write
        self._unfinished: dict[Window, tuple[Array, int]] = {}
        """With the number of cells that each still lacks."""

    def add(self, block: Block) -> None:
        content, edge = self._step.content, writers.TILE
        moved = Window(*(end and end + block.halo.after for end in block.window)).clipped(block.grid.window)
        values = self._step.function(block, moved).astype(content.dtype, copy=False)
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

    def summary(self) -> Summary:
        # What these lack lies in blocks without data.
        for tile, (cells, _) in self._unfinished.items():
            self._write(tile, cells)
        return {}
