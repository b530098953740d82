"""A surface model without what stands on it, for any window. Each cell depends only on those within the halo."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from demcompare.align.layers import Selection
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags, Floats
from demcompare.bare_earth.morphology import bumps, pits, spread, sudden_drops
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.kernels.pooling import lower_objects, pool
from demcompare.kernels.rays import fill_between, walled_in
from demcompare.options.ground import GroundFilter

_GROUP = 2.0
"""Metres. Finer cells are filtered in groups of about this size, by their lowest, which sees through most crowns."""
_HOUSE, _CARRIED = 8.0, 0.9
"""Beyond this radius in metres, a drop that goes on at this share of its rate is a hillside and not a roof."""
_SMALL_OBJECT = 20.0
"""Metres of radius. Beyond it windows grow twice as fast, so a wide thing must be higher: a quay is not a hall."""
_MOST_GROUPS_ACROSS = 600
_RIM = 3
_STRIP = 512


@dataclass(frozen=True)
class Scales:
    """The filter's parameters in groups of cells."""

    group: tuple[int, int]
    radii: Array
    """Rows and columns of each window."""
    limits: Array
    carried: Array
    steps: Array
    """Metres between groups along a row, a column and the two diagonals."""
    jumps: Array
    tolerance: float

    @classmethod
    def of(cls, options: GroundFilter, grid: Grid) -> Scales:
        cell = np.array(ground.central_cell_size(grid)[::-1])
        group = np.maximum(np.round(_GROUP / cell), 1)
        size = cell * group
        step = float(size.max())
        if options.max_object_size > _MOST_GROUPS_ACROSS * size.min():
            raise InputError(
                f"--max-object-size {options.max_object_size:g} would take too much memory on this grid. "
                f"Give at most {math.floor(_MOST_GROUPS_ACROSS * size.min())}, and mask what is larger with --exclude."
            )
        reaches = [step]
        while 2 * reaches[-1] < options.max_object_size:
            reaches.append(reaches[-1] + step * (1 if reaches[-1] < _SMALL_OBJECT or step > 1.5 * _GROUP else 2))
        growths = np.diff(reaches, prepend=0)
        steps = np.array([size[1], size[0], math.hypot(*size), math.hypot(*size)])
        return cls(
            (int(group[0]), int(group[1])),
            np.round(np.array(reaches)[:, None] / size).astype(int),
            options.height_tolerance + options.slope_tolerance * growths,
            np.where(np.array(reaches) > _HOUSE, _CARRIED * growths / np.append(step, growths[:-1]), 0),
            steps,
            options.height_tolerance + options.slope_tolerance * steps,
            options.height_tolerance,
        )

    @property
    def across(self) -> int:
        """Groups across the largest window: how far an opening and a ray reach."""
        return 2 * int(self.radii.max()) + 1

    @property
    def fill_reach(self) -> int:
        return 2 * self.across // 3 + 1

    @property
    def margins(self) -> tuple[int, int]:
        """Groups around a window in which objects must be known, and in which heights must be."""
        objects = self.fill_reach + 2 * _RIM + 4
        return objects, objects + 2 * self.across + 2


class Filtered(NamedTuple):
    surface: Floats
    terrain: Floats
    objects: Flags
    untagged_voids: int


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
        layers = (self.surface, *self.selection.included, *self.selection.excluded)
        return [reader for layer in layers for reader in layer.chunked_readers()]

    def read(self, window: Window, cache: ChunkCache) -> Floats:
        return self.filter(window, cache).terrain

    def filter(self, window: Window, cache: ChunkCache) -> Filtered:
        """For a window inside the grid. Voids stay voids."""
        surface, untagged = self._heights(window, cache)
        terrain, objects = surface.copy(), np.zeros(window.shape, bool)
        if not np.isnan(surface).all():
            groups, (rows, columns) = self._groups(window).padded(1, 1), self.scales.group
            top, left = window.top - groups.top * rows, window.left - groups.left * columns
            lower_objects(terrain, top, left, rows, columns, *self._coarse_terrain(groups, cache), objects)
        return Filtered(surface, terrain, objects, untagged)

    def _heights(self, window: Window, cache: ChunkCache) -> tuple[Floats, int]:
        heights, untagged = self.surface.read_flagged(window, cache)
        heights, inside = heights.astype(np.float32), window.clipped(self.surface.grid.window)
        if inside.cells and (selected := self.selection.read(inside, cache)) is not None:
            heights[inside.within(window)][~selected] = np.nan
        return heights, 0 if untagged is None else int(untagged.sum())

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
            pool(self._heights(cells, cache)[0], rows, columns, lowest, highest, mean)
        return pooled

    def _coarse_terrain(self, groups: Window, cache: ChunkCache) -> tuple[Floats, Floats]:
        """For each group, the height above which a cell is an object, and the height of the ground."""
        scales, everything = self.scales, self._groups(self.surface.grid.window).padded(1, 1)
        judged, read = (groups.padded(margin, margin).clipped(everything) for margin in scales.margins)
        pooled = self._pooled(read, cache)
        raised, opened = sudden_drops(pooled[0], scales.radii, scales.limits, scales.carried)
        objects = np.zeros(read.shape, bool)
        walled_in(
            pooled[0], raised, np.abs(np.subtract(read, judged)), scales.across, scales.steps, scales.jumps, objects
        )

        inner = judged.within(read)
        (lowest, highest, mean), terrain = pooled[:, *inner], opened[inner].copy()
        bare = ~(objects[inner] | np.isnan(lowest) | _remnants(lowest, raised[inner], objects[inner], scales))
        if scales.group == (1, 1):
            ceiling = np.where(bare, lowest, -np.inf)
        else:
            ceiling = _ceiling(lowest, bare) + np.float32(scales.tolerance)
            # Noise reaches as far above a bare group's mean as below it.
            noisy = np.clip(2 * mean - lowest + scales.tolerance / 2, ceiling, ceiling + scales.tolerance)
            ceiling = np.where(bare & (mean <= ceiling) & (highest <= noisy + scales.tolerance), noisy, ceiling)
        # On a slope the lowest cell lies below the group's centre, so the mean is better where all of it is ground.
        known = np.where(bare, np.where(highest <= ceiling, mean, lowest), np.nan)
        # A drain or a false low return is no guide to the ground under the house next to it.
        known[pits(known, 2 * scales.jumps.max())] = np.nan
        fill_between(known, scales.fill_reach, scales.steps, terrain)
        return ceiling[groups.within(judged)].copy(), terrain[groups.within(judged)].copy()


def _remnants(lowest: Floats, raised: Flags, objects: Flags, scales: Scales) -> Flags:
    """What stands out beside an object once that is gone: the blurred foot of a wall, or a low branch."""
    left = np.where(objects, np.nan, lowest)
    standing_out = (bumps(left, 1) > scales.jumps.min() / 2) | (raised & (bumps(left, _RIM) > scales.jumps.max()))
    return np.asarray(standing_out & spread(objects, (1, 1), np.maximum))


def _ceiling(lowest: Floats, bare: Flags) -> Floats:
    """The ground in a group lies below the lowest cell of the next group uphill, or where that would be."""
    ceiling = spread(np.where(bare, lowest, -np.inf), (1, 1), np.maximum)
    padded, (height, width) = np.pad(np.where(bare, lowest, np.nan), 1, constant_values=np.nan), lowest.shape
    rise = np.zeros_like(lowest)
    for first, second in (((0, 1), (2, 1)), ((1, 0), (1, 2))):
        before, after = (padded[j : j + height, i : i + width] for j, i in (first, second))
        rise += np.fmax(lowest - np.fmin(before, after), 0) / np.where(np.isnan(before + after), 1, np.float32(2))
    return np.asarray(np.where(bare, np.maximum(ceiling, lowest + rise), ceiling))
