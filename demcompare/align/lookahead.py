"""Fetching the remote cells of a task's next blocks while these are decoded."""

from collections.abc import Sequence

from demcompare.align.stack import Stack
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache

CELLS_AHEAD = 1 << 23
"""Of all remote inputs together. Decoding them takes several times as long as a distant server does to answer."""


class Lookahead:
    def __init__(self, stack: Stack, cache: ChunkCache, rows_of_blocks: Sequence[Sequence[Window]], halo: Halo) -> None:
        blocks = [block.padded(*halo) for row in rows_of_blocks for block in row] if stack.remote else []
        self._stack, self._cache, self._coming = stack, cache, iter(blocks)
        self._all = Window.around(blocks) if blocks else None
        self._per_cell = sum(placement.source_cells_per_cell for placement in stack.remote)
        self._ahead = 0.0

    def begin(self, block: Window) -> None:
        """Call before each block, in their order."""
        self._ahead -= block.cells * self._per_cell
        while self._ahead < CELLS_AHEAD and (coming := next(self._coming, None)):
            self._stack.announce(coming, self._cache, self._all)
            self._ahead += coming.cells * self._per_cell
