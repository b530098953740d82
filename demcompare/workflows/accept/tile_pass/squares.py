"""What a worker does with a square of the comparison: it summarises each block while the tiles under it are decoded."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from demcompare.align.stack import DEM, Block, Stack
from demcompare.analyses.compaction import compacted
from demcompare.engine.passes import Analysis, Pass, by_rider, of_rider
from demcompare.errors import InputError
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.stats.tally import Summary, Tally
from demcompare.workflows.accept.tile_pass.tiling import scaled
from demcompare.workflows.accept.tile_pass.visits import Job

SQUARES = "squares"
"""The tally that tells which squares are in a summary."""


class Square(NamedTuple):
    key: str
    """Of all that its summary depends on."""
    box: Window
    """Where it lies on the frame."""
    blocks: list[Window]
    one_pass: Pass
    stack: Stack

    @property
    def reach(self) -> Window:
        """The cells of the comparison that it reads."""
        return Window.around(self.blocks).padded(*self.one_pass.halo)


def tile_names(stack: Stack) -> list[str]:
    return [tile.name for placement in stack[DEM].placements for tile in placement.tile_set.tiles]


def number_of(key: str) -> int:
    """What stands for a square's key in the tally."""
    return int(key[:15], 16)


def compacted_errors(summary: Summary) -> Summary:
    """Compacts the summary of the first rider, which is that of the errors."""
    return summary | {f"0:{name}": tally for name, tally in compacted(of_rider(summary, 0)).items()}


class Summariser:
    """Summarises one square. Its jobs may run among those of others."""

    def __init__(self, square: Square, cache: ChunkCache, *, may_fail: bool) -> None:
        """It `may_fail` while a tile may yet prove damaged. If it cannot be read, it is then left for later."""
        self.square, self._cache, self._may_fail, self._failed = square, cache, may_fail, False
        self._running: list[tuple[int, Analysis]] = []

    def jobs(self) -> list[Job]:
        square, whole, reach = self.square, Window.around(self.square.blocks), self.square.reach
        return [
            Job(
                scaled(block, whole, square.box),
                functools.partial(self._add, block),
                functools.partial(square.stack.announce, block.padded(*square.one_pass.halo), self._cache, reach),
            )
            for block in square.blocks
        ]

    def _add(self, window: Window) -> None:
        one_pass, stack = self.square.one_pass, self.square.stack
        self._running = self._running or [(rider, analysis.start()) for rider, analysis in one_pass.analyses]
        if self._failed or not stack.touches(window):
            return
        try:
            with Block(stack, window, one_pass.halo, self._cache) as block:
                for _, analysis in self._running:
                    analysis.add(block)
        except InputError:
            if not self._may_fail:
                raise
            self._failed = True

    def finish(self, damaged: set[str]) -> Summary | None:
        """Call after its last job, with the names of the tiles that are known to be damaged. None if it needs one."""
        running, self._running = self._running, []
        if self._failed or not damaged.isdisjoint(tile_names(self.square.stack)):
            return None
        return by_rider(running) | {SQUARES: Tally.of(np.array([number_of(self.square.key)]), np.ones(1))}
