"""A scene at scattered positions, given as columns and rows of its grid. Only their surroundings are read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from demcompare.align.layers import Layer
from demcompare.align.mapping import enclosing
from demcompare.align.scene import Scene
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels import interpolate
from demcompare.kernels.terrain import NO_SLOPE, classify_terrain

_BLOCK = 512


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
    """Straight from each tile's own cells, rather than from those resampled to the grid."""
    found, winners = np.full(len(columns), np.nan), np.full(len(columns), np.inf)
    for placement in surface.placements:
        x, y = placement.mapping.points(columns, rows)
        for members, window in by_square(x, y, _BLOCK):
            if placement.tile_set.touches(window):
                ranks = np.full(window.shape, np.nan)
                values = _interpolated(
                    kernel, placement.tile_set.read(window, cache, surface.dtype, ranks), window, x[members], y[members]
                )
                rank = _interpolated(interpolate.nearest, ranks, window, x[members], y[members])
                wins = ~np.isnan(values) & (rank < winners[members])
                found[members[wins]], winners[members[wins]] = values[wins], rank[wins]
    return found


def layer_at(layer: Layer, cache: ChunkCache, columns: Array, rows: Array) -> Array:
    if isinstance(layer, Surface):
        return _from_tiles(layer, interpolate.nearest, cache, columns, rows)
    from demcompare.align.polygons import PolygonLayer

    assert isinstance(layer, PolygonLayer)
    return layer.at(columns, rows)


@dataclass(frozen=True)
class Probes:
    """What the DEM and the layers have at each position."""

    heights: Array
    inside: Array
    untagged: Array
    groups: Array
    tangents: Array
    selected: Array
    classes: Array
    further: Array
    """A column for each of the scene's further layers."""

    @classmethod
    def outside(cls, count: int, further: int) -> Probes:
        nothing, no = np.full(count, np.nan), np.zeros(count, bool)
        return cls(
            nothing,
            no,
            no.copy(),
            np.full(count, NO_SLOPE, np.uint16),
            np.zeros(count, np.float32),
            ~no,
            nothing.copy(),
            np.full((count, further), np.nan),
        )

    def fill(self, members: Array, other: Probes) -> None:
        for name, values in vars(other).items():
            getattr(self, name)[members] = values


def probe(scene: Scene, cache: ChunkCache, columns: Array, rows: Array) -> Probes:
    """Heights are bilinear. Slope and aspect are those of the cell that holds the position."""
    dem, found = scene.dem, Probes.outside(len(columns), len(scene.further))
    for members, window in by_square(columns, rows, _BLOCK):
        if not dem.touches(window):
            continue
        x, y, inner = columns[members], rows[members], window.padded(-1, -1)
        values, untagged = dem.read_flagged(window, cache)
        heights = _interpolated(interpolate.bilinear, values, window, x, y)
        if len(dem.placements) > 1 or dem.method != "none":
            raw = replace(dem, adjustments=()).read(window, cache)
            change = _interpolated(interpolate.nearest, values - raw, window, x, y) if dem.adjustments else 0.0
            heights = _from_tiles(dem, interpolate.bilinear, cache, x, y) + change
        groups, tangents = np.empty(inner.shape, np.uint16), np.empty(inner.shape, np.float32)
        classify_terrain(
            values, ground.steps(scene.grid, np.arange(inner.top, inner.bottom)).to_gradient, 1, groups, tangents
        )
        cells = np.floor(y).astype(np.int64) - inner.top, np.floor(x).astype(np.int64) - inner.left
        found.heights[members], found.inside[members] = heights, dem.footprints(inner)[cells] | ~np.isnan(heights)
        found.groups[members], found.tangents[members] = groups[cells], tangents[cells]
        if untagged is not None:
            found.untagged[members] = _interpolated(interpolate.bilinear, untagged.astype(np.float32), window, x, y) > 0
    found.selected[:] = scene.selection.among(lambda layer: layer_at(layer, cache, columns, rows), (len(columns),))
    if scene.classes is not None:
        found.classes[:] = layer_at(scene.classes, cache, columns, rows)
    for index, layer in enumerate(scene.further):
        found.further[:, index] = layer_at(layer, cache, columns, rows)
    return found
