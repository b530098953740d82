"""A mosaic on the cells of a grid.

A `Surface` reads nothing until it is asked for a window, and any window gives the same cells as the whole would.
That lets the engine cut the grid as it likes: `subset` narrows a surface to the tiles that one task needs, which is
what is sent to a worker. Heights are changed (another datum, a correction) after resampling, as adjustments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias, cast

import numpy as np

from demcompare.align.mapping import Mapping, area_ratio, between, enclosing, meridian_of
from demcompare.align.tile_set import TileSet, gather
from demcompare.align.unsmoothed import unsmoothed
from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.io.rasters.decoding import untagged_voids
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.kernels import average, average_small, interpolate

Method: TypeAlias = Literal["none", "nearest", "bilinear", "cubic", "unsmoothed", "average"]

_MOST_SOURCE_CELLS = 1 << 22
_SEAM_REACH = 2


def choose_method(wanted: str, mapping: Mapping, source_cells_per_cell: float) -> Method:
    if mapping.shift is not None:
        return "none"
    if wanted == "auto":
        return "average" if source_cells_per_cell >= 4 * (1 - 1e-6) else "bilinear"
    return cast(Method, wanted)


@dataclass(frozen=True)
class Patch:
    """Target cells whose source cells are few enough to hold at once."""

    window: Window
    source: Window
    columns: Array
    rows: Array
    """Source positions of the cells' centres, or for `average` of their corners."""
    method: Method
    source_cells_per_cell: float = 1.0
    """It is that of the whole grid, so that no window gets another kernel's rounding."""

    def resample(self, values: Floats) -> Floats:
        """The target cells, from the values of the `source` window."""
        if self.method == "none":
            return values
        out = np.empty(self.window.shape, values.dtype)
        origin = values, self.source.top, self.source.left
        by_axes = self.columns.ndim == 1
        if self.method == "average":
            small = self.source_cells_per_cell <= average_small.MOST_SOURCE_CELLS
            kernel = average.average_by_axes if by_axes else average_small.average_small if small else average.average
            kernel(*origin, self.columns, self.rows.ravel() if by_axes else self.rows, out)
        elif self.method == "bilinear" and by_axes:
            interpolate.bilinear_by_axes(*origin, self.columns, self.rows.ravel(), out)
        else:
            columns, rows = (
                np.broadcast_to(axis, out.shape).flatten() if by_axes else axis.ravel()
                for axis in (self.columns, self.rows)
            )
            POINTWISE[self.method](*origin, columns, rows, out.ravel())
        return out

    def centres(self) -> Patch:
        """The same cells, taking the nearest source cell."""
        if self.method != "average":
            return self if self.method == "none" else replace(self, method="nearest")
        columns, rows = np.broadcast_arrays(self.columns, self.rows)
        middles = ((corners[:-1, :-1] + corners[1:, 1:]) / 2 for corners in (columns, rows))
        return Patch(self.window, self.source, next(middles), next(middles), "nearest")


POINTWISE: dict[str, Callable[..., None]] = {
    "nearest": interpolate.nearest,
    "bilinear": interpolate.bilinear,
    "cubic": interpolate.cubic,
    "unsmoothed": unsmoothed,
}


@dataclass(frozen=True)
class Placement:
    """One set of tiles on the cells of another grid."""

    tile_set: TileSet
    mapping: Mapping
    method: Method
    source_cells_per_cell: float

    def patches(self, window: Window) -> Iterator[Patch]:
        """Split a window until each part's source is small, leaving out the parts that have no data."""
        if self.mapping.shift is not None:
            if self.tile_set.touches(shifted := window.moved(*self.mapping.shift)):
                yield Patch(window, shifted, np.empty(0), np.empty(0), "none")
            return
        read_shape = self.tile_set.tiles[0].read_shape
        striped = read_shape is not None and read_shape[1] > 8 * read_shape[0]
        corners = int(self.method == "average")
        positions = self.mapping.positions(window.padded(0, corners), 0.0 if corners else 0.5)
        pending = [window]
        while pending:
            part = pending.pop()
            columns, rows = _cut(positions, part.padded(0, corners).within(window))
            source = enclosing(columns, rows, 2)
            if source is None or not self.tile_set.touches(source):
                continue
            if source.cells <= _MOST_SOURCE_CELLS or (part.cells == 1 and source.cells <= 64 * _MOST_SOURCE_CELLS):
                columns, rows = np.ascontiguousarray(columns), np.ascontiguousarray(rows)
                yield Patch(part, source, columns, rows, self.method, self.source_cells_per_cell)
            elif part.cells > 1:
                by_rows = part.height > 1 and (striped or part.height >= part.width)
                pending += reversed(part.halves(by_rows=by_rows))


def _cut(positions: Sequence[Array], cells: tuple[slice, slice]) -> tuple[Array, Array]:
    columns, rows = positions
    return (columns[cells[1]], rows[cells[0]]) if columns.ndim == 1 else (columns[cells], rows[cells])


class Adjustment:
    """A change to heights that is made on the grid, such as to another vertical datum."""

    @property
    def halo(self) -> int:
        """The cells that it draws on around each. `apply` is given them, as far as the grid reaches."""
        return 0

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        raise NotImplementedError

    def subset(self, window: Window) -> Adjustment:
        return self

    def chunked_readers(self) -> list[ChunkedReader]:
        return []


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
    """The placement that covers the most ground comes first."""
    dtype: np.dtype[np.floating]
    adjustments: tuple[Adjustment, ...] = ()
    at_points: Method = "bilinear"

    @classmethod
    def place(cls, mosaic: Mosaic, grid: Grid, resampling: str) -> Surface:
        systems = {tile.grid.crs for tile in mosaic.tiles}
        placements = []
        for tile_set in gather(mosaic.tiles, {crs: meridian_of(grid, crs) for crs in systems}):
            mapping = between(grid, tile_set.lattice, mosaic.epoch)
            ratio = area_ratio(mapping, grid.window)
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
        return min(sum(part.tile_set.cells / part.source_cells_per_cell for part in self.placements), self.grid.cells)

    @property
    def remote(self) -> list[Placement]:
        """The sets of tiles that come over the network."""
        return [placement for placement in self.placements if any(tile.remote for tile in placement.tile_set.tiles)]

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
        reaches = ((part.tile_set, part.mapping.reach(window)) for part in self.placements)
        return any(reach is not None and tile_set.touches(reach) for tile_set, reach in reaches)

    def subset(self, window: Window) -> Self:
        """A surface that can serve this window, with no more tiles than it takes."""
        window = self._drawn_on(window.clipped(self.grid.window))
        placements = []
        for placement in self.placements:
            reach = placement.mapping.reach(window)
            if reach is not None and (tile_set := placement.tile_set.subset(reach)) is not None:
                placements.append(replace(placement, tile_set=tile_set))
        adjustments = tuple(adjustment.subset(window) for adjustment in self.adjustments)
        return replace(self, placements=tuple(placements), adjustments=adjustments)

    def _drawn_on(self, window: Window) -> Window:
        """The cells that adjusting these takes."""
        halo = sum(adjustment.halo for adjustment in self.adjustments) if window.cells else 0
        return window.padded(halo, halo).clipped(self.grid.window) if halo else window

    def chunked_readers(self) -> list[ChunkedReader]:
        tiles = [tile for placement in self.placements for tile in placement.tile_set.tiles]
        if tiles and tiles[0].sample:
            tiles += [tile for window in tiles[0].sample.windows for tile, _ in window]
        readers = [tile.reader for tile in tiles if isinstance(tile.reader, ChunkedReader)]
        return readers + [reader for adjustment in self.adjustments for reader in adjustment.chunked_readers()]

    def read(self, window: Window, cache: ChunkCache) -> Floats:
        """NaN for voids, and outside the grid."""
        return self.read_flagged(window, cache)[0]

    def read_flagged(self, window: Window, cache: ChunkCache) -> tuple[Floats, Flags | None]:
        """As `read`, and also gives the cells that draw on an untagged void, if there may be any."""
        values, untagged = self.read_unadjusted(window, cache)
        return self.adjust(values, window, cache), untagged

    def read_unadjusted(self, window: Window, cache: ChunkCache) -> tuple[Floats, Flags | None]:
        """As `read_flagged`, before any correction or change of datum."""
        inside = window.clipped(self.grid.window)
        values, untagged = self._mosaic(inside, cache)
        untagged = None if untagged is None else _framed(untagged, inside, window, False)
        return _framed(values, inside, window, np.nan), untagged

    def adjust(self, values: Floats, window: Window, cache: ChunkCache) -> Floats:
        if not (self.adjustments and (inside := window.clipped(self.grid.window)).cells):
            return values
        wider = self._drawn_on(inside)
        values = values[inside.within(window)] if wider == inside else self._mosaic(wider, cache)[0]
        for adjustment in self.adjustments:
            values = adjustment.apply(values, wider, cache)
        return _framed(np.ascontiguousarray(values[inside.within(wider)]), inside, window, np.nan)

    def footprints(self, window: Window) -> Flags:
        """The cells whose centre lies in a tile."""
        covered = np.zeros(window.shape, bool)
        for placement in self.placements:
            for patch in placement.patches(window):
                in_tiles = patch.centres().resample(placement.tile_set.footprints(patch.source)) == 0
                covered[patch.window.within(window)] |= in_tiles
        return covered

    def lost_at_seams(self, window: Window) -> Flags | None:
        """The cells in a tile that cannot be resampled, since that would take cells of a tile on another lattice."""
        if len(self.placements) < 2:
            return None
        around = window.padded(_SEAM_REACH, _SEAM_REACH)
        parts = [part for part in self.placements if replace(self, placements=(part,)).touches(around)]
        if len(parts) < 2:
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
        patches = [(own.tile_set, patch) for own in self.placements if window.cells for patch in own.patches(window)]
        contested = len({id(tile_set) for tile_set, _ in patches}) > 1
        alone = len(patches) == 1 and patches[0][1].window == window
        values = np.full((0, 0) if alone else window.shape, np.nan, self.dtype)
        winners = np.full(window.shape if contested else (0, 0), np.inf)
        untagged = None
        for tile_set, patch in patches:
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
