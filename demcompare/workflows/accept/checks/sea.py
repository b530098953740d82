"""Level water and the sea, known from the heights alone.

Sea is level water within a few metres of 0 that no neighbour's land contradicts. Each tile may have a tide of its own.
A tile of one height, or a gap among the tiles, is judged by the rims of the tiles around it.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array, Flags
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.stats.components import connected
from demcompare.workflows.accept.cells import CellWindow
from demcompare.workflows.accept.delivery import NARROW_GAP, NEAR
from demcompare.workflows.accept.plugin import CellMeasure, Inspection

TIDAL_RANGE = 8.0
"""The highest tides on Earth reach so many metres above and below 0."""
_LEAST_WATER = 0.005
"""A smaller share of a strip moves no median."""
_LOWER_AROUND_A_TERRACE = 0.25
RIM_SAMPLES = 32
"""Along each side of a tile."""
_LEAST_REACH, _MOST_TIDES = 4, 2
"""The sea along a side is level at so many samples, and has at most so many heights. Flat land has more."""
_ON_A_COAST = 16
"""A tile with sea at so many samples."""
_LEAST_CONSTANT = 30
_MOST_ABOVE, _MOST_DRY, _LEAST_SEA = 0.02, 0.05, 0.25
"""Shares of the rim around sea: land higher than a shore, any land, and water."""
_SHORE_SLOPE = 0.5
_WATERLINE, _LEAST_WATERLINE = 0.04, 0.1
"""Ground is at the water's level within this share of a shore's height, or so many metres."""


def shore_height(grid: Grid) -> float:
    """How far a cell beside water may lie above it, before it is land that should go on across the edge."""
    return min(_SHORE_SLOPE * max(ground.central_cell_size(grid)), TIDAL_RANGE)


def level_water(z: Array) -> Flags:
    """The cells of level areas of at least 3 x 3, except for the terraces that rounding makes of a gentle slope."""
    along = (z[:, :-2] == z[:, 1:-1]) & (z[:, 2:] == z[:, 1:-1])
    centres = along[:-2] & along[1:-1] & along[2:] & (z[:-2, 1:-1] == z[1:-1, 1:-1]) & (z[2:, 1:-1] == z[1:-1, 1:-1])
    if np.count_nonzero(centres) <= _LEAST_WATER * z.size:
        return np.zeros(z.shape, bool)
    level = grown(np.pad(centres, 1), 1)
    heights, rises = [], []
    for cells, flags in ((z, level), (z.T, level.T), (z[::-1], level[::-1]), (z.T[::-1], level.T[::-1])):
        rise = cells[1:] - cells[:-1]
        bank = flags[:-1] & (np.abs(rise) > 0)
        heights.append(cells[:-1][bank])
        rises.append(rise[bank])
    if not len(rise := np.concatenate(rises)):
        return level
    # Water lies in a hollow. A terrace has the next one below it, by the least step that there is.
    levels, owners = np.unique(np.concatenate(heights), return_inverse=True)
    just_below = (rise < 0) & (rise > -1.5 * np.abs(rise).min())
    terraces = levels[np.bincount(owners, just_below) > _LOWER_AROUND_A_TERRACE * np.bincount(owners)]
    return level & ~np.isin(z, terraces)


def grown(marked: Flags, cells: int) -> Flags:
    """Adds so many cells all round. On a thin strip, this is many times quicker than SciPy's dilation."""
    wider = marked.copy()
    for lines in (wider, wider.T) * cells:
        lines[1:] |= lines[:-1]
        lines[:-1] |= lines[1:]
    return wider


class Rim(NamedTuple):
    """Even samples of a tile's top, bottom, left and right side."""

    heights: bytes
    """float16: each one's height, and then that to which its slope leads one cell further out. A narrow void along the
    side is passed over."""
    sea: bytes
    """One bit for each."""

    @property
    def pairs(self) -> Array:
        return np.frombuffer(self.heights, np.float16).reshape(-1, 2)

    @property
    def is_sea(self) -> Flags:
        return np.unpackbits(np.frombuffer(self.sea, np.uint8)).astype(bool)

    @property
    def tides(self) -> Array:
        """The height of each sample that is sea."""
        return np.asarray(self.pairs[self.is_sea, 0], float)


@functools.lru_cache(maxsize=64)
def _rim_cells(shape: tuple[int, int]) -> Array:
    """The row and the column of each sample, and the step in rows and in columns that leads into the tile."""
    down, across = ((np.arange(RIM_SAMPLES) + 0.5) * size // RIM_SAMPLES for size in shape)
    sides: list[Any] = [(0, across, 1, 0), (shape[0] - 1, across, -1, 0), (down, 0, 0, 1), (down, shape[1] - 1, 0, -1)]
    return np.hstack([np.broadcast_arrays(*side) for side in sides]).astype(int)


@functools.lru_cache(maxsize=64)
def _rim_patches(shape: tuple[int, int], window: Window, halo: int) -> tuple[Array, Array]:
    """The samples in a window, and for each the flat indices of three lines of cells that lead into the tile."""
    samples = _rim_cells(shape)
    own = np.flatnonzero(window.meets_each(samples[0], samples[0] + 1, samples[1], samples[1] + 1))
    rows, columns, down, across = samples[:, own, None, None]
    inward, aside = np.arange(NARROW_GAP + 3)[:, None], np.arange(-1, 2)
    rows = np.clip(rows - window.top + down * inward + across * aside, -1, window.height)
    columns = np.clip(columns - window.left + across * inward + down * aside, -1, window.width)
    return own, (rows + halo) * (window.width + 2 * halo) + columns + halo


class Rims(CellMeasure[tuple[Array, Array, Flags], Rim]):
    halo = 1

    def of_window(self, cells: CellWindow) -> tuple[Array, Array, Flags]:
        """The numbers of the samples in this window, their two heights, and whether the ground is level there."""
        own, indices = _rim_patches(self.tile.raster.grid.shape, cells.window, cells.halo)
        patches = cells.padded.take(indices)
        first = np.isnan(patches[:, : NARROW_GAP + 1, 1]).argmin(axis=1)
        squares = patches[np.arange(len(own))[:, None], first[:, None] + np.arange(3)]
        outer, inner = squares[:, 0, 1], squares[:, 1, 1]
        heights = np.column_stack([outer, np.fmin(outer, 2 * outer - inner)])
        return own, heights, (squares == squares[:, :1, 1:2]).all(axis=(1, 2))

    def result(self) -> Rim:
        numbers, pairs, level = map(np.concatenate, zip(*self.parts, strict=True))
        pairs, level = pairs[np.argsort(numbers)], level[np.argsort(numbers)].reshape(4, -1)
        heights = pairs[:, 0].reshape(4, -1)
        sea, tidal = np.zeros_like(level), level & (np.abs(heights) <= TIDAL_RANGE)
        for side in np.flatnonzero(tidal.any(axis=1)):
            levels, counts = np.unique(heights[side, tidal[side]], return_counts=True)
            commonest = np.argsort(-counts, kind="stable")[: _MOST_TIDES if len(levels) <= _MOST_TIDES else 1]
            sea[side] = np.isin(heights[side], levels[commonest[counts[commonest] >= _LEAST_REACH]])
        return Rim(np.clip(pairs, -1e4, 1e4).astype(np.float16).tobytes(), np.packbits(sea).tobytes())


def rim_along(inspection: Inspection, outline: Any, tiles: Sequence[int]) -> tuple[Array, Flags]:
    """The pairs of heights that these tiles have along an outline on the frame, and which of them are sea."""
    delivery, heights, sea = inspection.delivery, [np.empty((0, 2))], [np.empty(0, bool)]
    for number in tiles:
        rim, (rows, columns, down, across) = inspection.of(Rims)[number], _rim_cells(delivery.tile(number).grid.shape)
        # These lie just beyond the tile and any narrow gap, so that only a side which faces the outline counts.
        beyond = np.column_stack([columns + 0.5 - across * (NARROW_GAP + 1), rows + 0.5 - down * (NARROW_GAP + 1)])
        places = shapely.get_coordinates(delivery.on_frame(number, shapely.multipoints(beyond)))
        facing = shapely.intersects_xy(outline, *places.T)
        heights.append(rim.pairs[facing])
        sea.append(rim.is_sea[facing])
    return np.concatenate(heights), np.concatenate(sea)


def _rim_is_sea(
    pairs: Array, sea: Flags, shore: float, level: float | None = None, *, by_the_sea: bool = False
) -> bool | None:
    """None if the rim has no heights. `level` is that of the tile which it surrounds, if there is one.

    Flats that lie bare at a neighbour's tide may be flooded at this one. So `by_the_sea`, lower land is no objection.
    """
    heights, beyond = pairs.T
    if not (known := int(np.count_nonzero(~np.isnan(heights)))):
        return None
    if not len(tides := np.append(heights[sea], [] if level is None else level)):
        return False
    margin = max(_WATERLINE * shore, _LEAST_WATERLINE)
    land = ~sea & (beyond > tides.max() + margin)
    below = ~sea & (heights < tides.min() - margin) & (not by_the_sea)
    dry, whole = np.count_nonzero(land | below), max(known, 4 * RIM_SAMPLES)
    return bool(
        known - dry >= _LEAST_SEA * known
        and dry <= _MOST_DRY * whole
        and np.count_nonzero(land & (beyond > tides.max() + shore)) <= _MOST_ABOVE * whole
    )


def _settled(verdicts: Sequence[bool | None], touching: Array, alone: bool) -> list[bool]:
    """Those with no rim of their own go with most of the connected ones that have. If none has, they get `alone`."""
    bodies = connected(len(verdicts), *touching)
    sea, land = (np.bincount(bodies, [verdict is kind for verdict in verdicts]) for kind in (True, False))
    by_most = np.where(sea + land > 0, sea > land, alone)[bodies].tolist()
    return [most if verdict is None else verdict for verdict, most in zip(verdicts, by_most, strict=True)]


def constant_tiles(inspection: Inspection) -> Mapping[int, float]:
    """The tiles that have one height throughout, with that height."""
    tiles = inspection.tiles.items()
    return {
        number: tile.lowest + 0.0  # Not -0.00.
        for number, tile in tiles
        if tile.with_height >= _LEAST_CONSTANT and tile.lowest == tile.highest
    }


def coastal_tides(inspection: Inspection) -> dict[int, float]:
    """The tiles that have sea along much of their rim, each with its height."""
    tides = {number: rim.tides for number, rim in inspection.of(Rims).items() if any(rim.sea)}
    return {number: float(np.median(own)) for number, own in tides.items() if len(own) >= _ON_A_COAST}


def sea_tiles(inspection: Inspection, wrong: Collection[int] = ()) -> set[int]:
    """The tiles that are all sea. The rims of `wrong` tiles contradict nothing."""
    delivery, tiles = inspection.delivery, inspection.tiles
    tidal = {number: z for number, z in inspection.derived(constant_tiles).items() if abs(z) <= TIDAL_RANGE}
    if not tidal:
        return set()
    order, verdicts, touching = {number: index for index, number in enumerate(tidal)}, [], []
    for number, level in tidal.items():
        around = [other for other in delivery.neighbours(number) if other in tiles]
        touching += [(order[number], order[other]) for other in around if other in tidal]
        shores = [other for other in around if other not in tidal and other not in wrong]
        rim = rim_along(inspection, delivery.footprints[number], shores)
        by_the_sea = any(other in inspection.derived(coastal_tides) for other in shores)
        # A fill has one value, so level tiles that differ are tides.
        by_the_sea |= any(tidal[other] != level for other in around if other in tidal)
        verdicts.append(_rim_is_sea(*rim, shore_height(delivery.tile(number).grid), level, by_the_sea=by_the_sea))
    has_low_land = any(tile.lowest < tile.highest and tile.lowest <= TIDAL_RANGE for tile in tiles.values())
    settled = _settled(verdicts, np.reshape(touching, (-1, 2)).T, has_low_land)
    return {number for number, is_sea in zip(tidal, settled, strict=True) if is_sea}


def footprint_tree(inspection: Inspection) -> Any:
    return shapely.STRtree(inspection.delivery.footprints)


def are_sea(inspection: Inspection, gaps: Array, wrong: Collection[int]) -> list[bool]:
    """Which of these areas without tiles are sea. Each is at most about a tile in size."""
    shore = shore_height(inspection.delivery.frame)
    false_sea = inspection.derived(constant_tiles).keys() - sea_tiles(inspection, wrong)
    credible = inspection.tiles.keys() - false_sea - set(wrong)
    delivered, verdicts = inspection.derived(footprint_tree), []
    for gap in gaps:
        around = delivered.query(gap, "dwithin", NEAR).tolist()
        rim = rim_along(inspection, gap, [tile for tile in around if tile in credible])
        verdicts.append(_rim_is_sea(*rim, shore))
    return _settled(verdicts, shapely.STRtree(gaps).query(gaps, "intersects"), alone=False)
