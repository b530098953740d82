"""A surface model without what stands on it, for any window. Each cell depends only on those within the halo.

Groups of cells are judged by their lowest heights. The core is the simple morphological filter (SMRF) of Pingel, Clarke
and McBride (2013), which compares each opening with the one before. Alone it cuts crests, brinks and embankments, so
the ground then grows back onto what it leads to. It also misses what is low for its width, such as a hall, so whatever
stands between walls is added, or between walls and the end of the data.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.align.layers import Selection
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags, Floats
from demcompare.bare_earth.cut_off import REACH, cut_off_roofs
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.kernels.continuity import mark_low_outliers, regrow
from demcompare.kernels.pooling import pool, replace_objects
from demcompare.kernels.rays import fill_between, walled_all_round, walled_in
from demcompare.options.groups import GroundFilter

_GROUP = 2.0
"""Metres. Finer cells are filtered in groups of about this size, by their lowest, which sees through most crowns."""
_CARRIED = 0.9
"""Beyond the radius of a house, a drop that goes on at this share of its rate is a hillside and not a roof."""
_SHRUB, _HOUSE, _BLOCK = 4.0, 8.0, 18.0
"""Radii in metres. Beyond the last, which is Pingel's, windows grow twice as fast, and only walls make an object."""
_REGROWN = 20.0
_CUT_OFF = 0.8
"""Of the widest window's radius. What reaches farther in from the end of the data may as well be a terrace."""
_MOST_GROUPS_ACROSS = 600
_RIM = 2
_STRIP = 512
_HIGHER_WALLS = (0.3, 1.0)
"""Metres beyond the tolerances, for a house and for what is wider: a bank is not a wall, nor a quay a hall."""


@dataclass(frozen=True)
class Scales:
    """The filter's parameters in groups of cells."""

    group: tuple[int, int]
    reaches: Array
    """The radius of each window, in metres."""
    steps: Array
    """Metres between groups along a row, a column and the two diagonals."""
    tolerance: float
    slope: float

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
            reaches.append(reaches[-1] + step * (1 if reaches[-1] < _BLOCK or step > 1.5 * _GROUP else 2))
        steps = np.array([size[1], size[0], math.hypot(*size), math.hypot(*size)])
        rows, columns = map(int, group)
        return cls((rows, columns), np.array(reaches), steps, options.height_tolerance, options.slope_tolerance)

    @property
    def step(self) -> float:
        return float(self.reaches[0])

    @property
    def radii(self) -> Array:
        """The radius of each window, in rows and columns of groups."""
        return np.round(self.reaches[:, None] / self.steps[1::-1]).astype(int)

    def windows_to(self, radius: float) -> int:
        """How many of the windows reach that far, to the nearest; at least one."""
        return max(int((self.reaches < radius + self.step / 2).sum()), 1)

    @property
    def limits(self) -> Array:
        """The drop that each window may cause, beyond the share `carried` of the one before."""
        return np.asarray(self.tolerance + self.slope * np.diff(self.reaches, prepend=0))

    @property
    def carried(self) -> Array:
        growths = np.diff(self.reaches, prepend=0)
        return np.where(self.reaches > _HOUSE, _CARRIED * growths / np.append(self.step, growths[:-1]), 0)

    @property
    def jumps(self) -> Array:
        """The lowest wall along each axis."""
        return self.tolerance + self.slope * self.steps

    @property
    def outlier_depth(self) -> float:
        return 2 + self.step / 2 + self.tolerance

    @property
    def outlier_reach(self) -> int:
        return max(round(_HOUSE / self.step), 2)

    @property
    def rounds(self) -> int:
        """How many times the ground may grow back by one group."""
        return max(round(_REGROWN / self.step), 1)

    @property
    def across(self) -> int:
        """Groups across the largest window: how far an opening and a ray reach."""
        return 2 * int(self.radii.max()) + 1

    @property
    def windows_when_cut_off(self) -> int:
        return self.windows_to(_CUT_OFF * self.reaches[-1])

    @property
    def fill_reach(self) -> int:
        return 2 * self.across // 3 + 1

    @property
    def margins(self) -> tuple[int, int]:
        """Groups around a window in which objects must be known, and in which heights must be."""
        objects = self.fill_reach + 2 * _RIM + 5
        judging = self.across + max(self.across, 2 * self.rounds) + 2
        cut_off = self.across + REACH + 2 + 2 * max(int(self.radii[self.windows_when_cut_off - 1].max()), _RIM)
        return objects, objects + max(judging, cut_off) + 6 * self.outlier_reach + 2 * _RIM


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
        """Filters a window that lies inside the grid. Voids stay voids."""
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
        """The groups that cover a window. They start at the grid's corner, wherever the window does."""
        rows, columns = self.scales.group
        bottom, right = -(-window.bottom // rows), -(-window.right // columns)
        return Window(window.top // rows, bottom, window.left // columns, right)

    def _pooled(self, groups: Window, cache: ChunkCache) -> Floats:
        """The lowest, highest and mean height of each group. The halo is never held in full cells."""
        rows, columns = self.scales.group
        pooled = np.empty((3, *groups.shape), np.float32)
        for top in range(groups.top, groups.bottom, height := max(_STRIP // rows, 1)):
            bottom = min(top + height, groups.bottom)
            cells = Window(top * rows, bottom * rows, groups.left * columns, groups.right * columns)
            lowest, highest, mean = pooled[:, top - groups.top : bottom - groups.top]
            pool(self._heights(cells, cache), rows, columns, lowest, highest, mean)
        return pooled

    def _coarse_terrain(self, groups: Window, cache: ChunkCache) -> list[Floats]:
        """For each group, the heights below and above which a cell is not ground, and the height of the ground."""
        scales, everything = self.scales, self._groups(self.surface.grid.window).padded(1, 1)
        judged, read = (groups.padded(margin, margin).clipped(everything) for margin in scales.margins)
        pooled = self._pooled(read, cache)
        bare, outliers, terrain = _bare_groups(pooled[0], read, judged, scales)
        lowest, highest, mean = pooled[:, *judged.within(read)]
        ceiling = _ceiling(lowest, bare) + np.float32(scales.tolerance)
        # Noise reaches as far above a bare group's mean as below it.
        noisy = np.clip(2 * mean - lowest + scales.tolerance / 2, ceiling, ceiling + scales.tolerance)
        ceiling = np.where(bare & (mean <= ceiling) & (highest <= noisy + scales.tolerance), noisy, ceiling)
        # On a slope the lowest cell lies below the group's centre, so the mean is better where all of it is ground.
        known = np.where(bare, np.where(highest <= ceiling, mean, lowest), np.nan)
        # A drain is no guide to the ground under the house next to it.
        known[_pits(known, 2 * scales.jumps.max())] = np.nan
        fill_between(known, scales.fill_reach, scales.steps, terrain)
        ceiling = np.fmax(ceiling, terrain + np.float32(scales.tolerance))
        floor = np.where(outliers, terrain - np.float32(scales.outlier_depth / 2), -np.inf)
        return [heights[groups.within(judged)].copy() for heights in (floor, ceiling, terrain)]


def _ceiling(lowest: Floats, bare: Flags) -> Floats:
    """The ground in a group lies below the lowest cell of the next group uphill; beside a void, where that would be."""
    ceiling = spread(np.where(bare, lowest, -np.inf), (1, 1), np.maximum)
    padded, (height, width) = np.pad(lowest, 1, constant_values=np.nan), lowest.shape
    rise = np.zeros_like(lowest)
    for first, second in (((0, 1), (2, 1)), ((1, 0), (1, 2))):
        before, after = (padded[j : j + height, i : i + width] for j, i in (first, second))
        rise += np.where(np.isnan(before + after), np.fmax(lowest - np.fmin(before, after), 0), 0)
    return np.asarray(np.where(bare, np.maximum(ceiling, lowest + rise), ceiling))


def _bare_groups(lowest: Floats, read: Window, judged: Window, scales: Scales) -> tuple[Flags, Flags, Floats]:
    """Finds the ground and the low outliers within `judged`, and an opening for where no ground is in sight."""
    outliers, inner = _low_outliers(lowest, scales), judged.within(read)
    cleaned = np.where(outliers, np.nan, lowest)
    walled, opened = _walled_objects(cleaned, np.abs(np.subtract(read, judged)), scales)
    walled, opened = walled[inner], opened[inner]
    reach = 2 * int(scales.radii[scales.windows_to(_BLOCK) - 1].max() + scales.rounds)
    near = judged.padded(reach, reach).clipped(read)
    steep = _steep_objects(cleaned[near.within(read)].copy(), scales)[judged.within(near)]
    left = np.where(steep | walled, np.nan, cleaned[inner])
    bare = ~(np.isnan(left) | _remnants(left, walled, scales))
    return bare, outliers[inner], np.where(outliers[inner], lowest[inner], opened)


def _low_outliers(lowest: Floats, scales: Scales) -> Flags:
    """Finds false returns from below the ground. An opening would sink all that lies between two of them."""
    sunken, outliers = _bumps(-lowest, _RIM) > scales.outlier_depth, np.zeros(lowest.shape, bool)
    mark_low_outliers(lowest, sunken, scales.outlier_reach, scales.outlier_depth, scales.step, outliers)
    if outliers.any():
        # A yard, or a gap between trees, is level with the ground farther off.
        farther = _opening(np.where(outliers, np.nan, lowest), 2 * scales.outlier_reach, lowest)
        outliers &= np.isfinite(farther) & (lowest < farther - scales.outlier_depth / 2)
    return outliers


def _steep_objects(lowest: Floats, scales: Scales) -> Flags:
    count = scales.windows_to(_BLOCK)
    drops = list(_steep_drops(lowest, scales.radii[:count], scales.slope / 2 * scales.reaches[:count]))
    suspect, narrow = np.logical_or.reduce(drops), np.logical_or.reduce(drops[: scales.windows_to(_SHRUB)])
    regrow(lowest, narrow, scales.rounds, scales.steps, scales.slope, suspect)
    return np.asarray(suspect)


def _walled_objects(lowest: Floats, margins: Array, scales: Scales) -> tuple[Flags, Floats]:
    """Finds what stands between walls, inside the margins. Also gives the widest opening."""
    walled, count = np.zeros(lowest.shape, bool), scales.windows_to(_HOUSE)
    cut_off = np.zeros_like(walled)
    for windows, drops in enumerate(_sudden_drops(lowest, scales.radii, scales.limits, scales.carried), 1):
        raised, opened = drops
        if windows == count:
            reach = min(2 * count + 2, scales.across)
            walled_in(lowest, raised, margins, reach, scales.steps, scales.jumps + _HIGHER_WALLS[0], walled)
        if windows == scales.windows_when_cut_off and np.isnan(lowest).any():
            cut_off = cut_off_roofs(*_tidied(lowest, raised), scales.jumps, _HIGHER_WALLS[1], scales.across)
    walled_all_round(lowest, raised, margins, scales.across, scales.steps, scales.jumps + _HIGHER_WALLS[1], walled)
    return walled | cut_off, opened


def _tidied(lowest: Floats, raised: Flags) -> tuple[Floats, Flags]:
    """Without what would break the outline of a roof: trees, what stands on it, small holes and a wall's shadow."""
    void = np.isnan(lowest)
    cleared = np.where(void, np.inf, _opening(lowest, _RIM, lowest))
    narrow = void & scipy.ndimage.binary_closing(~void, np.ones((3, 3), bool))
    heights = np.where(narrow, spread(cleared, (1, 1), np.minimum), np.where(void, np.nan, cleared))
    return heights, raised | (narrow & spread(raised | void, (1, 1), np.minimum))


def _remnants(left: Floats, walled: Flags, scales: Scales) -> Flags:
    """What stands out beside a wall once that is gone: its blurred foot, or a low branch."""
    jump = scales.jumps.min()
    standing_out = (_bumps(left, 1) > jump / 2) | (_bumps(left, _RIM) > 0.8 * jump)
    return np.asarray(standing_out & spread(walled, (1, 1), np.maximum))


def spread(values: Array, radii: Sequence[int] | Array, combine: np.ufunc) -> Array:
    """The minimum or maximum within these many rows and columns, as far as the array goes.

    Each round triples the window in whole-array steps, which is several times faster than SciPy's filters.
    """
    values, spare = values.copy(), np.empty_like(values)
    for axis, radius in enumerate(radii):
        covered = 0
        while covered < min(radius, values.shape[axis] - 1):
            source, target = values.swapaxes(0, axis), spare.swapaxes(0, axis)
            shift = min(2 * covered + 1, radius - covered, len(source) - 1)
            # Beyond the edge the nearest cell stands in: its window holds all that the missing one's would.
            combine(source[:-shift], source[shift:], out=target[:-shift])
            combine(source[-shift:], source[-1:], out=target[-shift:])
            combine(target[shift:], source[:-shift], out=target[shift:])
            combine(target[:shift], source[:1], out=target[:shift])
            values, spare, covered = spare, values, covered + shift
    return values


def _spread_round(values: Floats, radii: Array, combine: np.ufunc) -> Floats:
    """Spreads in an octagon: a rectangle, grown by a cross so many times that its eight sides are equal."""
    crosses = round(float(radii.min()) * (2 - math.sqrt(2)))
    values = spread(values, radii - crosses, combine)
    for _ in range(crosses):
        before = values.copy()
        for target, source in ((values, before), (values.T, before.T)):
            combine(target[1:], source[:-1], out=target[1:])
            combine(target[:-1], source[1:], out=target[:-1])
    return values


def _steep_drops(heights: Floats, radii: Array, limits: Array) -> Iterator[Flags]:
    """For each window of Pingel's progressive opening, the cells that it lowers by over its limit below the last."""
    void, opened = np.isnan(heights), heights
    walled, barred = np.where(void, np.inf, heights), np.where(void, -np.inf, np.inf).astype(heights.dtype)
    for radius, limit in zip(radii, limits.tolist(), strict=True):
        eroded = np.minimum(_spread_round(walled, radius, np.minimum), barred)
        lower = np.minimum(_spread_round(eroded, radius, np.maximum), opened)
        yield opened - lower > limit
        opened = lower


def _sudden_drops(heights: Floats, radii: Array, limits: Array, carried: Array) -> Iterator[tuple[Flags, Floats]]:
    """After each opening: the cells that any has lowered by more than its limit below the one before, and the opening.

    A growing window wears a hill down little by little, but falls off a roof at once. So each limit is
    raised by the share `carried` of the drop before.
    """
    void = np.isnan(heights)
    # Windows are centred on valid cells only, or a house by a lake would hold up one that hangs over the water.
    barred = np.where(void, -np.inf, np.inf).astype(heights.dtype)
    eroded, opened = np.where(void, np.inf, heights), heights
    raised = np.zeros(heights.shape, bool)
    drop, growths = np.zeros_like(heights), np.diff(radii, axis=0, prepend=0)
    for radius, growth, limit, share in zip(radii, growths, limits.tolist(), carried.tolist(), strict=True):
        eroded = spread(eroded, growth, np.minimum)
        lower = np.minimum(spread(np.minimum(eroded, barred), radius, np.maximum), opened)
        allowed, drop, opened = limit + share * drop, opened - lower, lower
        raised = raised | (drop > allowed)
        yield raised, opened


def _opening(heights: Floats, radius: int, centres: Floats) -> Floats:
    """The morphological opening by the square windows that are centred where `centres` is valid."""
    eroded = spread(np.where(np.isnan(heights), np.inf, heights), (radius, radius), np.minimum)
    return spread(np.where(np.isnan(centres), -np.inf, eroded), (radius, radius), np.maximum)


def _bumps(heights: Floats, radius: int) -> Floats:
    """How far each cell lies above the opening."""
    return np.asarray(heights - _opening(heights, radius, heights))


def _pits(heights: Floats, depth: float) -> Flags:
    """Cells that lie this far below all their valid neighbours, of which they have at least three."""
    padded, (height, width) = np.pad(heights, 1, constant_values=np.nan), heights.shape
    lowest, valid = np.full_like(heights, np.inf), np.zeros(heights.shape, np.uint8)
    for j, i in itertools.product(range(3), repeat=2):
        if (j, i) != (1, 1):
            neighbour = padded[j : j + height, i : i + width]
            lowest = np.fmin(lowest, neighbour)
            valid += ~np.isnan(neighbour)
    return np.asarray((valid >= 3) & (lowest - heights > depth))
