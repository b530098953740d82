"""A stack at scattered positions, given as columns and rows of its grid. Only their surroundings are read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from demcompare.align.lookahead import Lookahead
from demcompare.align.mapping import enclosing
from demcompare.align.stack import DEM, Readable, Stack
from demcompare.align.surface import POINTWISE, Surface
from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Transformation
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels import interpolate
from demcompare.kernels.terrain import NO_SLOPE, classify_terrain

_BLOCK, _PART = 512, 2048


@np.errstate(invalid="ignore")
def on_grid(x: Array, y: Array, move: Transformation, grid: Grid) -> tuple[Array, Array]:
    """The columns and rows of points. `move` leads from the grid's CRS to theirs."""
    east, north = move.backward(x, y)
    if (zone := crss.utm_zone(grid.crs)) and crss.same(move.target, grid.crs):
        east = np.where(east // 1e6 == zone, east - zone * 1e6, east)
    return grid.transform.invert(crss.unwrapped(east, grid.crs, grid.centre[0]), north)


def by_square(columns: Array, rows: Array, edge: int) -> Iterator[tuple[Array, Window]]:
    """The indices of the positions in each square of the grid, and the cells around them."""
    known = np.flatnonzero(np.abs(columns) + np.abs(rows) < 1 << 30)
    if not known.size:
        return
    across, down = np.floor(columns[known] / edge).astype(np.int64), np.floor(rows[known] / edge).astype(np.int64)
    squares = (down - down.min()) * (np.ptp(across) + 1) + across - across.min()
    # NumPy sorts narrow integers by radix, which is many times faster.
    order = np.argsort(squares.astype(np.min_scalar_type(squares.max())), kind="stable")
    for members in np.split(known[order], np.flatnonzero(np.diff(squares[order])) + 1):
        window = enclosing(columns[members], rows[members], 2)
        assert window is not None
        yield members, window


def _interpolated(kernel: Any, values: Array, window: Window, columns: Array, rows: Array) -> Array:
    out = np.empty(len(columns))
    kernel(values, window.top, window.left, columns, rows, out)
    return out


def _from_tiles(surface: Surface, kernel: Any, cache: ChunkCache, columns: Array, rows: Array) -> Array:
    """Interpolates straight from each tile's own cells, rather than from those resampled to the grid."""
    probed, winners = np.full(len(columns), np.nan), np.full(len(columns), np.inf)
    for placement in surface.placements:
        x, y = placement.mapping.points(columns, rows)
        for members, window in by_square(x, y, _BLOCK):
            if placement.tile_set.touches(window):
                ranks = np.full(window.shape, np.nan)
                cells = placement.tile_set.read(window, cache, surface.dtype, ranks)
                values = _interpolated(kernel, cells, window, x[members], y[members])
                rank = _interpolated(interpolate.nearest, ranks, window, x[members], y[members])
                wins = ~np.isnan(values) & (rank < winners[members])
                probed[members[wins]], winners[members[wins]] = values[wins], rank[wins]
    return probed


def layer_at(layer: Readable, cache: ChunkCache, columns: Array, rows: Array) -> Array:
    if isinstance(layer, Surface):
        return _from_tiles(layer, interpolate.nearest, cache, columns, rows)
    from demcompare.align.polygons import PolygonLayer

    assert isinstance(layer, PolygonLayer)
    return layer.at(columns, rows)


class Probes(NamedTuple):
    """What the DEM and the layers have at each position."""

    heights: Array
    unadjusted: Array
    """The heights before a correction or a change of datum."""
    flat: Array
    """Whether the unadjusted heights are level there."""
    inside: Array
    untagged: Array
    groups: Array
    tangents: Array
    curvatures: Array
    selected: Array
    layers: dict[str, Array]
    """By their names in the stack."""

    @classmethod
    def outside(cls, count: int, layers: Iterable[str]) -> Probes:
        nothing, no = np.full((3, count), np.nan), np.zeros((3, count), bool)
        terrain = np.full(count, NO_SLOPE, np.uint16), np.zeros(count, np.float32)
        values = {name: np.full(count, np.nan) for name in layers}
        return cls(nothing[0], nothing[1], no[0], no[1], no[2], *terrain, nothing[2], np.ones(count, bool), values)

    @property
    def slopes(self) -> Array:
        """tan(slope), or NaN where there is none."""
        return np.where(self.groups == NO_SLOPE, np.nan, self.tangents)

    def fill(self, members: Array, other: Probes) -> None:
        for own, values in zip(self[:-1], other[:-1], strict=True):
            own[members] = values
        for name, values in other.layers.items():
            self.layers[name][members] = values


def parts_at(stack: Stack, columns: Array, rows: Array) -> Iterator[tuple[Array, Stack]]:
    """The indices of the positions in each large square that has tiles of the DEM, and the stack around them."""
    for members, window in by_square(np.where(within(stack.grid.window, columns, rows), columns, np.nan), rows, _PART):
        if not (part := stack.subset(window))[DEM].empty:
            yield members, part


def within(window: Window, columns: Array, rows: Array) -> Array:
    along = (columns >= window.left) & (columns < window.right)
    return np.asarray(along & (rows >= window.top) & (rows < window.bottom))


def probe(stack: Stack, cache: ChunkCache, columns: Array, rows: Array) -> Probes:
    """Heights are bilinear as a rule. Slope, aspect and curvature are those of the cell that holds the position."""
    probes = Probes.outside(len(columns), stack.layers)
    for members, part in parts_at(stack, columns, rows):
        probes.fill(members, probe_part(part, cache, columns[members], rows[members]))
        cache.next_row()
    return probes


def probe_part(stack: Stack, cache: ChunkCache, columns: Array, rows: Array) -> Probes:
    dem, probed = stack[DEM], Probes.outside(len(columns), stack.layers)
    kernel = POINTWISE[dem.at_points]
    squares = [(members, window) for members, window in by_square(columns, rows, _BLOCK) if dem.touches(window)]
    lookahead = Lookahead(stack, cache, [window for _, window in squares], scattered=True)
    for number, (members, window) in enumerate(squares):
        lookahead.reach(number)
        x, y, inner = columns[members], rows[members], window.padded(-1, -1)
        raw, untagged = dem.read_unadjusted(window, cache)
        values = dem.adjust(raw, window, cache)
        if len(dem.placements) > 1 or dem.method != "none":
            change = _interpolated(interpolate.nearest, values - raw, window, x, y) if dem.adjustments else 0.0
            unadjusted = _from_tiles(dem, kernel, cache, x, y)
            heights = unadjusted + change
        else:
            heights = _interpolated(kernel, values, window, x, y)
            unadjusted = _interpolated(kernel, raw, window, x, y) if dem.adjustments else heights
        probed.unadjusted[members] = unadjusted
        groups, tangents = np.empty(inner.shape, np.uint16), np.empty(inner.shape, np.float32)
        to_gradient = (steps := ground.steps(stack.grid, np.arange(inner.top, inner.bottom))).to_gradient
        classify_terrain(values, to_gradient, 1, groups, tangents)
        cells = np.floor(y).astype(np.int64) - inner.top, np.floor(x).astype(np.int64) - inner.left
        probed.heights[members], probed.inside[members] = heights, dem.footprints(inner)[cells] | ~np.isnan(heights)
        probed.groups[members], probed.tangents[members] = groups[cells], tangents[cells]
        probed.curvatures[members] = ground.laplacian(values, steps, cells)
        if dem.adjustments:
            classify_terrain(raw, to_gradient, 1, groups, tangents)
        probed.flat[members] = (tangents[cells] == 0) & (groups[cells] != NO_SLOPE)
        if untagged is not None:
            share = _interpolated(interpolate.bilinear, untagged.astype(np.float32), window, x, y)
            probed.untagged[members] = share > 0
    probed.selected[:] = stack.selection.among(lambda layer: layer_at(layer, cache, columns, rows), (len(columns),))
    for name, layer in stack.layers.items():
        probed.layers[name][:] = layer_at(layer, cache, columns, rows)
    return probed
