"""One pass over a scene, as a task runs it: each block is read once and handed to every step that rides on the pass."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from demcompare.align.scene import Block, Scene
from demcompare.engine.engine import Channel
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.stats.tally import Summary

_LARGEST_BLOCK = 2048


class Collector(Protocol):
    """A step at work on the blocks of one task."""

    def add(self, block: Block) -> None: ...

    def summary(self) -> Summary: ...


class Step(Protocol):
    """What a rider has done with each block of one pass. It is sent to the workers, and its repr must tell it apart."""

    @property
    def name(self) -> str: ...

    @property
    def scene(self) -> int:
        """Which of the pass's scenes it looks at."""

    @property
    def halo(self) -> Halo: ...

    def start(self, channel: Channel) -> Collector: ...


@dataclass(frozen=True)
class Scenes:
    """Scenes of one area that are read together, so that the tiles they share are decoded once.

    A DEM before and after its correction lies on two grids. Blocks are laid out on the first scene's, and each stands
    for about the same ground on the others. Every cell of every grid is in exactly one block.
    """

    scenes: tuple[Scene, ...]
    offsets: tuple[tuple[int, int], ...]
    """The row and column of the first grid's corner, on each grid."""

    @classmethod
    def of(cls, *scenes: Scene) -> Scenes:
        corner = scenes[0].grid.transform.apply(0.0, 0.0)
        places = [scene.grid.transform.invert(*corner) for scene in scenes]
        return cls(scenes, tuple((round(row), round(column)) for column, row in places))

    def window_on(self, index: int, window: Window) -> Window:
        if not index:
            return window
        first, own = self.scenes[0].grid.shape, self.scenes[index].grid.shape

        def moved(edge: int, axis: int) -> int:
            inner = min(max(edge + self.offsets[index][axis], 0), own[axis])
            return 0 if edge <= 0 else own[axis] if edge >= first[axis] else inner

        return Window(*map(moved, window, (0, 0, 1, 1)))

    def blocks_on(self, index: int, window: Window) -> list[Window]:
        # After a long shift, a block on the rim stands for much more than itself.
        own = self.window_on(index, window)
        if own.cells > max(2 * window.cells, _LARGEST_BLOCK**2):
            return list(own.squares(_LARGEST_BLOCK))
        return [own] if own.cells else []

    @property
    def empty(self) -> bool:
        return all(scene.empty for scene in self.scenes)

    def subset(self, window: Window) -> Scenes:
        parts = (scene.subset(self.window_on(index, window)) for index, scene in enumerate(self.scenes))
        return Scenes(tuple(parts), self.offsets)

    def chunked_readers(self) -> list[ChunkedReader]:
        return [reader for scene in self.scenes for reader in scene.chunked_readers()]


@dataclass(frozen=True)
class Pass:
    name: str
    steps: Sequence[tuple[int, Step]]
    """Each with the number of its rider."""
    halo: Halo
    writes: bool = False

    def summarise(
        self, scenes: Scenes, cache: ChunkCache, rows_of_blocks: Sequence[Sequence[Window]], channel: Channel
    ) -> Summary:
        collectors = [(rider, step.scene, step.start(channel)) for rider, step in self.steps]
        done, indices = 0, sorted({step.scene for _, step in self.steps})
        for row in rows_of_blocks:
            for place, index in itertools.product(row, indices):
                scene = scenes.scenes[index]
                for window in scenes.blocks_on(index, place):
                    if not scene.touches(window.padded(0, self.halo.after) if self.writes else window):
                        continue
                    block = scene.block(window, self.halo, cache)
                    for _, wanted, collector in collectors:
                        if wanted == index:
                            collector.add(block)
                    # The next block then gets this one's memory, which is still in the processor's cache.
                    del block
            cache.next_row()
            done += sum(place.cells for place in row)
            channel.advance(done)
        return {
            f"{rider}:{name}": tally
            for rider, _, collector in collectors
            for name, tally in collector.summary().items()
        }


def of_rider(summary: Summary, rider: int) -> Summary:
    return {name.partition(":")[2]: tally for name, tally in summary.items() if name.startswith(f"{rider}:")}
