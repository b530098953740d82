"""Stable ground in the windows that the co-registration looks at too. The spread of dh is fitted to it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from demcompare.align.stack import REFERENCE, Block, Stack
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import first_useful, sample_windows
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.registration.coregistration import PATCHES
from demcompare.registration.sample import EDGE
from demcompare.workflows.change.blocks import TerrainShape


@dataclass(frozen=True)
class StableSample:
    corners: Array
    """The row and the column of each window."""
    dh: Array
    """The windows one below the other, with NaN where the ground is not stable."""
    heights: Array
    terrain: TerrainShape
    share: float
    """About how much of the area is stable."""

    @classmethod
    def read(cls, stable: Stack, engine: Engine, max_dh: float | None) -> StableSample | None:
        tried: list[Window] = []

        def works() -> Iterator[Work[tuple[Window, Array]]]:
            for window, part in sample_windows(stable, EDGE, 8 * PATCHES, 1):
                tried.append(window)
                yield Work(_layers, part, (window, max_dh))

        if not (samples := first_useful(engine, works(), PATCHES, lambda sample: not np.isnan(sample[1][0]).all())):
            return None
        dh, heights, *terrain = np.concatenate([layers for _, layers in samples], axis=1)
        share = np.isfinite(dh).sum() / sum(window.cells for window in tried)
        return cls(np.array([window[::2] for window, _ in samples]), dh, heights, TerrainShape(*terrain), float(share))

    @property
    def known(self) -> Array:
        return ~np.isnan(self.dh)

    @property
    def errors(self) -> Array:
        return self.dh[self.known].astype(np.float64)

    @property
    def slopes(self) -> Array:
        return np.asarray(np.hypot(self.terrain.east, self.terrain.north)[self.known])

    @property
    def places(self) -> tuple[Array, Array]:
        """The columns and the rows of the cells, which broadcast to their shape."""
        steps = np.arange(EDGE) + 0.5
        return np.repeat(self.corners[:, 1], EDGE)[:, None] + steps, (self.corners[:, :1] + steps).reshape(-1, 1)


def _layers(stack: Stack, cache: ChunkCache, window: Window, max_dh: float | None) -> tuple[Window, Array]:
    block, layers = Block(stack, window, Halo(1, 1), cache), np.full((5, EDGE, EDGE), np.nan, np.float32)
    shape = TerrainShape.of(block, window)
    layers[:, : window.height, : window.width] = block.dh(window, max_dh), block.at(REFERENCE, window), *shape
    return window, layers
