"""A mosaic on the cells of a grid.

A `Surface` reads nothing until it is asked for a window, and any window gives the same cells as the whole would.
That lets the engine cut the grid as it likes: `subset` narrows a surface to the tiles that one task needs, which is
what is sent to a worker. Heights are changed (another datum, a correction) after resampling, as adjustments.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from demcompare.align import mapping as mappings
from demcompare.align.resampling import Method, Patch, choose_method, patches
from demcompare.align.tile_set import TileSet, gather
from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.io.rasters.decoding import untagged_voids
from demcompare.io.rasters.mosaic import Mosaic

_SEAM_REACH = 2


class Adjustment(Protocol):
    """A change to heights that is made on the grid, such as to another vertical datum."""

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats: ...

    def subset(self, window: Window) -> Adjustment: ...


@dataclass(frozen=True)
class Placement:
    tile_set: TileSet
    mapping: mappings.Mapping
    method: Method
    source_cells_per_cell: float

    def patches(self, window: Window) -> Iterator[Patch]:
        read_shape = self.tile_set.tiles[0].read_shape
        striped = read_shape is not None and read_shape[1] > 8 * read_shape[0]
        return patches(
            window, self.mapping, self.method, self.source_cells_per_cell, self.tile_set.touches, striped=striped
        )


@dataclass(frozen=True)
class Storage:
    """How a surface's stored chunks fall on the grid, in its cells."""

    read_shape: tuple[float, float]
    origin: tuple[int, int]
    source_cells_per_cell: float
    computed: bool
    """Whether the cells come from a Dask array."""


@dataclass(frozen=True)
class Surface:
    grid: Grid
    placements: tuple[Placement, ...]
    """The one with the most ground first."""
    dtype: np.dtype[np.floating]
    adjustments: tuple[Adjustment, ...] = ()

    @classmethod
    def place(cls, mosaic: Mosaic, grid: Grid, resampling: str) -> Surface:
        systems = {tile.grid.crs for tile in mosaic.tiles}
        placements = []
        for tile_set in gather(mosaic.tiles, {crs: mappings.meridian_of(grid, crs) for crs in systems}):
            mapping = mappings.between(grid, tile_set.lattice, mosaic.epoch)
            ratio = mappings.area_ratio(mapping, grid.window)
            placements.append(Placement(tile_set, mapping, choose_method(resampling, mapping, ratio), ratio))
        placements.sort(key=lambda placement: -placement.tile_set.cells / placement.source_cells_per_cell)
        dtype = np.result_type(*{tile.decoding.dtype for tile in mosaic.tiles})
        return cls(grid, tuple(placements), dtype).subset(grid.window)

    def adjusted(self, *adjustments: Adjustment) -> Surface:
        return replace(self, adjustments=self.adjustments + adjustments)

    @property
    def empty(self) -> bool:
        return not self.placements

    @property
    def method(self) -> Method:
        """How most of it is resampled."""
        return self.placements[0].method if self.placements else "none"

    @property
    def covered_cells(self) -> float:
        """Roughly how many cells of the grid lie in a tile."""
        return min(sum(each.tile_set.cells / each.source_cells_per_cell for each in self.placements), self.grid.cells)

    def storage(self) -> Storage:
        if self.empty:
            return Storage((1.0, 1.0), (0, 0), 1.0, computed=False)
        first = self.placements[0]
        tile, scale = first.tile_set.tiles[0], first.source_cells_per_cell**0.5
        computed = isinstance(tile.reader, ChunkedReader)
        rows, columns = tile.reader.chunk if isinstance(tile.reader, ChunkedReader) else tile.read_shape or (1, 1)
        top, left = first.tile_set.boxes[0, ::2] - first.mapping.shift if first.mapping.shift else (0, 0)
        return Storage((rows / scale, columns / scale), (int(top), int(left)), first.source_cells_per_cell, computed)

    def touches(self, window: Window) -> bool:
        reaches = ((each.tile_set, each.mapping.reach(window)) for each in self.placements)
        return any(reach is not None and tile_set.touches(reach) for tile_set, reach in reaches)

    def subset(self, window: Window) -> Surface:
        """Able to serve this window, and with no more tiles than it takes."""
        window = window.clipped(self.grid.window)
        placements = []
        for placement in self.placements:
            reach = placement.mapping.reach(window)
            if reach is not None and (tile_set := placement.tile_set.subset(reach)) is not None:
                placements.append(
                    Placement(tile_set, placement.mapping, placement.method, placement.source_cells_per_cell)
                )
        adjustments = tuple(adjustment.subset(window) for adjustment in self.adjustments)
        return Surface(self.grid, tuple(placements), self.dtype, adjustments)

    def chunked_readers(self) -> list[ChunkedReader]:
        tiles = [tile for placement in self.placements for tile in placement.tile_set.tiles]
        if tiles and tiles[0].sample:
            tiles += [tile for window in tiles[0].sample.windows for tile, _ in window]
        readers = (tile.reader for tile in tiles)
        return [reader for reader in readers if isinstance(reader, ChunkedReader)]

    def read(self, window: Window, cache: ChunkCache) -> Floats:
        """NaN for voids, and outside the grid."""
        return self.read_flagged(window, cache)[0]

    def read_flagged(self, window: Window, cache: ChunkCache) -> tuple[Floats, Flags | None]:
        """Also the cells that draw on an untagged void, if there may be any."""
        values, untagged = self.read_unadjusted(window, cache)
        return self.adjust(values, window, cache), untagged

    def read_unadjusted(self, window: Window, cache: ChunkCache) -> tuple[Floats, Flags | None]:
        """The same, before any correction or change of datum."""
        inside = window.clipped(self.grid.window)
        values, untagged = self._mosaic(inside, cache)
        return _framed(values, inside, window, np.nan), None if untagged is None else _framed(
            untagged, inside, window, False
        )

    def adjust(self, values: Floats, window: Window, cache: ChunkCache) -> Floats:
        if not (self.adjustments and (inside := window.clipped(self.grid.window)).cells):
            return values
        values = values[inside.within(window)]
        for adjustment in self.adjustments:
            values = adjustment.apply(values, inside, cache)
        return _framed(values, inside, window, np.nan)

    def footprints(self, window: Window) -> Flags:
        """The cells whose centre lies in a tile."""
        covered = np.zeros(window.shape, bool)
        for placement in self.placements:
            for patch in placement.patches(window):
                covered[patch.window.within(window)] |= (
                    patch.centres().resample(placement.tile_set.footprints(patch.source)) == 0
                )
        return covered

    def lost_at_seams(self, window: Window) -> Flags | None:
        """The cells in a tile that cannot be resampled, since that would take cells of a tile on another lattice."""
        around = window.padded(_SEAM_REACH, _SEAM_REACH)
        if (
            len(self.placements) < 2
            or len(parts := [each for each in self.placements if replace(self, placements=(each,)).touches(around)]) < 2
        ):
            return None
        from scipy import ndimage

        inside, whole, near = (np.zeros(around.shape, np.uint8) for _ in range(3))
        for placement in parts:
            own = replace(self, placements=(placement,)).footprints(around)
            inside, near = inside | own, near + ndimage.maximum_filter(own, 2 * _SEAM_REACH + 1)
            for patch in placement.patches(window):
                whole[patch.window.within(around)] |= patch.resample(placement.tile_set.footprints(patch.source)) == 0
        return np.asarray(((inside > whole) & (near > 1))[window.within(around)])

    def _mosaic(self, window: Window, cache: ChunkCache) -> tuple[Floats, Flags | None]:
        found = [(each.tile_set, patch) for each in self.placements if window.cells for patch in each.patches(window)]
        contested = len({id(tile_set) for tile_set, _ in found}) > 1
        alone = len(found) == 1 and found[0][1].window == window
        values = np.full((0, 0) if alone else window.shape, np.nan, self.dtype)
        winners = np.full(window.shape if contested else (0, 0), np.inf)
        untagged = None
        for tile_set, patch in found:
            cells = patch.window.within(window)
            ranks = np.full(patch.source.shape, np.nan) if contested else None
            cache.met_untagged = False
            source = tile_set.read(patch.source, cache, self.dtype, ranks)
            if cache.met_untagged:
                untagged = np.zeros(window.shape, bool) if untagged is None else untagged
                untagged[cells] |= np.abs(patch.resample(untagged_voids(source).astype(np.float32))) > 0
            part = patch.resample(source)
            if alone:
                values = part
            elif ranks is None:
                values[cells] = part
            else:
                rank = np.nan_to_num(patch.centres().resample(ranks), nan=np.finfo(float).max)
                wins = ~np.isnan(part) & (rank < winners[cells])
                values[cells][wins], winners[cells][wins] = part[wins], rank[wins]
        return values, untagged


def _framed(values: Array, inside: Window, window: Window, fill: float) -> Array:
    if inside == window:
        return values
    framed = np.full(window.shape, fill, values.dtype)
    if inside.cells:
        framed[inside.within(window)] = values
    return framed
