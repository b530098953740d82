"""Fetching the remote cells of a task's next blocks while these are decoded."""

import math
from collections.abc import Sequence

from demcompare.align.stack import Stack
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache

CELLS_AHEAD = 1 << 23
"""Of all remote inputs together. Decoding them takes several times as long as a distant server does to answer."""
_MOST_BLOCKS = 64
"""A small block still takes whole chunks."""


class Lookahead:
    def __init__(self, stack: Stack, cache: ChunkCache, blocks: Sequence[Window], *, scattered: bool = False) -> None:
        """`blocks` have their halos. Unless they are `scattered`, all that lies between them is needed too."""
        self._stack, self._cache, self._blocks = stack, cache, blocks if stack.remote else ()
        self._all = Window.around(blocks) if self._blocks and not scattered else None
        per_cell = sum(placement.source_cells_per_cell for placement in stack.remote)
        self._ahead = math.ceil(CELLS_AHEAD / per_cell / max(block.cells for block in blocks)) if self._blocks else 0
        self._announced = 0

    def reach(self, number: int) -> None:
        """Call before the block of this number is read."""
        for block in self._blocks[self._announced : number + 1 + min(self._ahead, _MOST_BLOCKS)]:
            self._stack.announce(block, self._cache, self._all)
            self._announced += 1
