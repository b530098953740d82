"""A surface model without what stands on it, for any window. Each cell depends only on those within the halo."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from demcompare.align.layers import Selection
from demcompare.align.surface import Surface
from demcompare.arrays import Flags, Floats
from demcompare.bare_earth.morphology import pits, spread
from demcompare.bare_earth.objects import bare_groups
from demcompare.bare_earth.scales import Scales
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.kernels.pooling import pool, replace_objects
from demcompare.kernels.rays import fill_between

_STRIP = 512


class Filtered(NamedTuple):
    surface: Floats
    terrain: Floats
    objects: Flags


@dataclass(frozen=True)
class BareEarth:
    surface: Surface
    scales: Scales
    selection: Selection
    """Cells outside it are voids."""

    @property
    def halo(self) -> int:
        return (self.scales.margins[1] + 1) * max(self.scales.group)

    @property
    def empty(self) -> bool:
        return self.surface.empty

    def subset(self, window: Window) -> BareEarth:
        """The window must include the halo."""
        return replace(self, surface=self.surface.subset(window), selection=self.selection.subset(window))

    def chunked_readers(self) -> list[ChunkedReader]:
        return [*self.surface.chunked_readers(), *self.selection.chunked_readers()]

    def read(self, window: Window, cache: ChunkCache) -> Floats:
        return self.filter(window, cache).terrain

    def filter(self, window: Window, cache: ChunkCache) -> Filtered:
        """For a window inside the grid. Voids stay voids."""
        surface = self._heights(window, cache)
        terrain, objects = surface.copy(), np.zeros(window.shape, bool)
        if not np.isnan(surface).all():
            groups, (rows, columns) = self._groups(window).padded(1, 1), self.scales.group
            top, left = window.top - groups.top * rows, window.left - groups.left * columns
            floor, ceiling, level = self._coarse_terrain(groups, cache)
            replace_objects(terrain, top, left, rows, columns, floor, ceiling, level, objects)
        return Filtered(surface, terrain, objects)

    def _heights(self, window: Window, cache: ChunkCache) -> Floats:
        heights, inside = self.surface.read(window, cache).astype(np.float32), window.clipped(self.surface.grid.window)
        if inside.cells and (selected := self.selection.read(inside, cache)) is not None:
            heights[inside.within(window)][~selected] = np.nan
        return heights

    def _groups(self, window: Window) -> Window:
        """Groups start at the grid's corner, wherever the window does."""
        rows, columns = self.scales.group
        return Window(
            window.top // rows, -(-window.bottom // rows), window.left // columns, -(-window.right // columns)
        )

    def _pooled(self, groups: Window, cache: ChunkCache) -> Floats:
        """The lowest, highest and mean height. The halo is never held in full cells."""
        rows, columns = self.scales.group
        pooled = np.empty((3, *groups.shape), np.float32)
        for top in range(groups.top, groups.bottom, height := max(_STRIP // rows, 1)):
            bottom = min(top + height, groups.bottom)
            cells = Window(top * rows, bottom * rows, groups.left * columns, groups.right * columns)
            lowest, highest, mean = (each[top - groups.top : bottom - groups.top] for each in pooled)
            pool(self._heights(cells, cache), rows, columns, lowest, highest, mean)
        return pooled

    def _coarse_terrain(self, groups: Window, cache: ChunkCache) -> list[Floats]:
        """For each group, the heights below and above which a cell is not ground, and the height of the ground."""
        scales, everything = self.scales, self._groups(self.surface.grid.window).padded(1, 1)
        judged, read = (groups.padded(margin, margin).clipped(everything) for margin in scales.margins)
        pooled = self._pooled(read, cache)
        bare, outliers, terrain = bare_groups(pooled[0], read, judged, scales)
        lowest, highest, mean = pooled[:, *judged.within(read)]
        ceiling = _ceiling(lowest, bare) + np.float32(scales.tolerance)
        # Noise reaches as far above a bare group's mean as below it.
        noisy = np.clip(2 * mean - lowest + scales.tolerance / 2, ceiling, ceiling + scales.tolerance)
        ceiling = np.where(bare & (mean <= ceiling) & (highest <= noisy + scales.tolerance), noisy, ceiling)
        # On a slope the lowest cell lies below the group's centre, so the mean is better where all of it is ground.
        known = np.where(bare, np.where(highest <= ceiling, mean, lowest), np.nan)
        # A drain is no guide to the ground under the house next to it.
        known[pits(known, 2 * scales.jumps.max())] = np.nan
        fill_between(known, scales.fill_reach, scales.steps, terrain)
        ceiling = np.fmax(ceiling, terrain + np.float32(scales.tolerance))
        floor = np.where(outliers, terrain - np.float32(scales.outlier_depth / 2), -np.inf)
        return [each[groups.within(judged)].copy() for each in (floor, ceiling, terrain)]


def _ceiling(lowest: Floats, bare: Flags) -> Floats:
    """The ground in a group lies below the lowest cell of the next group uphill; beside a void, where that would be."""
    ceiling = spread(np.where(bare, lowest, -np.inf), (1, 1), np.maximum)
    padded, (height, width) = np.pad(lowest, 1, constant_values=np.nan), lowest.shape
    rise = np.zeros_like(lowest)
    for first, second in (((0, 1), (2, 1)), ((1, 0), (1, 2))):
        before, after = (padded[j : j + height, i : i + width] for j, i in (first, second))
        rise += np.where(np.isnan(before + after), np.fmax(lowest - np.fmin(before, after), 0), 0)
    return np.asarray(np.where(bare, np.maximum(ceiling, lowest + rise), ceiling))
