"""A mosaic on the cells of a grid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from demcompare.align import mapping as mappings
from demcompare.align.resampling import Method, Patch, choose_method, patches
from demcompare.align.sheet import Sheet, gather
from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.io.rasters.decoding import untagged_voids
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.io.rasters.pages import Pages


class Adjustment(Protocol):
    """A change to heights that is made on the grid, such as to another vertical datum."""

    def apply(self, heights: Floats, window: Window, pages: Pages) -> Floats: ...

    def subset(self, window: Window) -> Adjustment: ...


@dataclass(frozen=True)
class Placement:
    sheet: Sheet
    mapping: mappings.Mapping
    method: Method
    source_cells_per_cell: float

    def patches(self, window: Window) -> Iterator[Patch]:
        page = self.sheet.tiles[0].page
        striped = page is not None and page[1] > 8 * page[0]
        return patches(window, self.mapping, self.method, self.sheet.touches, striped=striped)


@dataclass(frozen=True)
class Storage:
    """How a surface's stored chunks fall on the grid, in its cells."""

    page: tuple[float, float]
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
        for sheet in gather(mosaic.tiles, {crs: mappings.meridian_of(grid, crs) for crs in systems}):
            mapping = mappings.between(grid, sheet.lattice)
            ratio = mappings.area_ratio(mapping, grid.window)
            placements.append(Placement(sheet, mapping, choose_method(resampling, mapping, ratio), ratio))
        placements.sort(key=lambda placement: -placement.sheet.cells / placement.source_cells_per_cell)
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
        return min(sum(each.sheet.cells / each.source_cells_per_cell for each in self.placements), self.grid.cells)

    def storage(self) -> Storage:
        if self.empty:
            return Storage((1.0, 1.0), (0, 0), 1.0, computed=False)
        first = self.placements[0]
        tile, scale = first.sheet.tiles[0], first.source_cells_per_cell**0.5
        computed = isinstance(tile.reader, ChunkedReader)
        rows, columns = tile.reader.chunk if isinstance(tile.reader, ChunkedReader) else tile.page or (1, 1)
        top, left = first.sheet.boxes[0, ::2] - first.mapping.shift if first.mapping.shift else (0, 0)
        return Storage((rows / scale, columns / scale), (int(top), int(left)), first.source_cells_per_cell, computed)

    def touches(self, window: Window) -> bool:
        reaches = ((each.sheet, each.mapping.reach(window)) for each in self.placements)
        return any(reach is not None and sheet.touches(reach) for sheet, reach in reaches)

    def subset(self, window: Window) -> Surface:
        """Able to serve this window, and with no more tiles than it takes."""
        window = window.clipped(self.grid.window)
        placements = []
        for placement in self.placements:
            reach = placement.mapping.reach(window)
            if reach is not None and (sheet := placement.sheet.subset(reach)) is not None:
                placements.append(
                    Placement(sheet, placement.mapping, placement.method, placement.source_cells_per_cell)
                )
        adjustments = tuple(adjustment.subset(window) for adjustment in self.adjustments)
        return Surface(self.grid, tuple(placements), self.dtype, adjustments)

    def chunked_readers(self) -> list[ChunkedReader]:
        readers = (tile.reader for placement in self.placements for tile in placement.sheet.tiles)
        return [reader for reader in readers if isinstance(reader, ChunkedReader)]

    def read(self, window: Window, pages: Pages) -> Floats:
        """NaN for voids, and outside the grid."""
        return self.read_flagged(window, pages)[0]

    def read_flagged(self, window: Window, pages: Pages) -> tuple[Floats, Flags | None]:
        """Also the cells that draw on an untagged void, if there may be any."""
        inside = window.clipped(self.grid.window)
        values, untagged = self._mosaic(inside, pages)
        for adjustment in self.adjustments if inside.cells else ():
            values = adjustment.apply(values, inside, pages)
        if inside == window:
            return values, untagged
        return _framed(values, inside, window, np.nan), None if untagged is None else _framed(
            untagged, inside, window, False
        )

    def footprints(self, window: Window) -> Flags:
        """The cells whose centre lies in a tile."""
        covered = np.zeros(window.shape, bool)
        for placement in self.placements:
            for patch in placement.patches(window):
                covered[patch.window.within(window)] |= (
                    patch.centres().resample(placement.sheet.footprints(patch.source)) == 0
                )
        return covered

    def _mosaic(self, window: Window, pages: Pages) -> tuple[Floats, Flags | None]:
        found = [(each.sheet, patch) for each in self.placements if window.cells for patch in each.patches(window)]
        contested = len({id(sheet) for sheet, _ in found}) > 1
        alone = len(found) == 1 and found[0][1].window == window
        values = np.full((0, 0) if alone else window.shape, np.nan, self.dtype)
        winners = np.full(window.shape if contested else (0, 0), np.inf)
        untagged = None
        for sheet, patch in found:
            cells = patch.window.within(window)
            ranks = np.full(patch.source.shape, np.nan) if contested else None
            pages.met_untagged = False
            source = sheet.read(patch.source, pages, self.dtype, ranks)
            if pages.met_untagged:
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
    framed = np.full(window.shape, fill, values.dtype)
    if inside.cells:
        framed[inside.within(window)] = values
    return framed
