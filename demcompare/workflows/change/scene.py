"""Both surveys with the zones and the stable ground, a block at a time."""

from __future__ import annotations

import functools
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from demcompare.align.layers import Selection
from demcompare.align.scene import Block, Scene
from demcompare.align.zones import Runs, Zones
from demcompare.arrays import Array, Flags, Floats
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.kernels.spread import look_up_sigmas, tabulated_places, terrain_shape
from demcompare.stats.spread import SpreadModel
from demcompare.stats.weighted_sums import FINE_LEVELS

SQUARE = 1 << (FINE_LEVELS - 1)
"""A block answers for the squares of this many cells whose corner it has, so that none of them is ever split."""
HALO = Halo(1, SQUARE)


class TerrainShape(NamedTuple):
    east: Floats
    north: Floats
    """The gradient."""
    curvature: Floats

    @classmethod
    def of(cls, heights: Floats, grid: Grid, window: Window) -> TerrainShape:
        """From the heights of the window and one cell around it."""
        steps, found = (
            ground.steps(grid, np.arange(window.top, window.bottom)),
            np.empty((3, *window.shape), np.float32),
        )
        spacing = np.column_stack([steps.along_row, steps.along_column])
        terrain_shape(np.ascontiguousarray(heights), steps.to_gradient, spacing, found[0], found[1], found[2])
        return cls(*found)


@dataclass(frozen=True)
class Sigmas:
    """The model of the spread, as a table."""

    model: SpreadModel

    @functools.cached_property
    def _table(self) -> Array:
        slopes, curvatures = tabulated_places()
        return self.model.sigma(slopes[:, None], curvatures).astype(np.float32)

    def of(self, shape: TerrainShape) -> Floats:
        sigmas = np.empty_like(shape.east)
        look_up_sigmas(shape.east, shape.north, shape.curvature, self._table, self.model.without_slope, sigmas)
        return sigmas


@dataclass(frozen=True, kw_only=True)
class ChangeBlock(Block):
    """Its `selected` cells are the stable ones."""

    squares: Window
    """The cells that it answers for when it comes to zones."""
    runs: Runs | None
    """In those cells."""
    unmasked: Block
    """With the masks' own selection, and perhaps a wider halo."""

    def held(self, values: Array, window: Window) -> Array:
        return values[window.within(self.window.padded(*self.halo))]

    def stable(self, window: Window) -> Flags:
        return np.ones(window.shape, bool) if self.selected is None else self.held(self.selected, window).copy()

    def terrain(self, window: Window) -> TerrainShape:
        """Of the earlier model."""
        around = window.padded(1, 1).within(self.window.padded(*self.unmasked.halo))
        return TerrainShape.of(self.unmasked.reference[around], self.grid, window)


@dataclass(frozen=True, kw_only=True)
class ChangeScene(Scene):
    zones: Zones | None
    stable: Selection | None
    """None if it is all that the masks leave outside the zones."""
    beyond: int
    """Further cells to read after the halo. Sigma is written for all of the halo, and takes one more."""

    @classmethod
    def of(cls, scene: Scene, zones: Zones | None, stable: Selection | None, *, writes: bool) -> ChangeScene:
        own = {each.name: getattr(scene, each.name) for each in fields(scene)}
        return cls(**own, zones=zones, stable=stable, beyond=int(writes))

    @property
    def empty(self) -> bool:
        return super().empty and (self.zones is None or self.zones.empty)

    def touches(self, window: Window) -> bool:
        """A zone's cells count toward its area even where there is no tile."""
        window = window.padded(0, SQUARE)
        return super().touches(window) or (self.zones is not None and self.zones.touches(window))

    def subset(self, window: Window) -> ChangeScene:
        window = window.padded(0, self.beyond)
        zones, stable = self.zones and self.zones.subset(window), self.stable and self.stable.subset(window)
        return replace(super().subset(window), zones=zones, stable=stable)

    def chunked_readers(self) -> list[ChunkedReader]:
        layers = (*self.stable.included, *self.stable.excluded) if self.stable else ()
        return [*super().chunked_readers(), *(reader for layer in layers for reader in layer.chunked_readers())]

    def block(self, window: Window, halo: Halo, cache: ChunkCache) -> ChangeBlock:
        unmasked, padded = (
            super().block(window, Halo(halo.before, halo.after + self.beyond), cache),
            window.padded(*halo),
        )
        cells = Window.of(padded.shape).slices
        dem, reference = (np.ascontiguousarray(each[cells]) for each in (unmasked.dem, unmasked.reference))
        squares = Window(*(-(-end // SQUARE) * SQUARE for end in window)).clipped(self.grid.window)
        runs, stable = None if self.zones is None else self.zones.runs(padded), unmasked.selected
        if self.stable is not None:
            stable = self.stable.read(padded, cache)
        elif runs is not None:
            stable = ~runs.covered if stable is None else stable[cells] & ~runs.covered
        elif stable is not None:
            stable = np.ascontiguousarray(stable[cells])
        own = {each.name: getattr(unmasked, each.name) for each in fields(Block)}
        own |= {"halo": halo, "dem": dem, "reference": reference, "selected": stable}
        return ChangeBlock(**own, squares=squares, runs=runs and runs.cut(squares.within(padded)), unmasked=unmasked)
