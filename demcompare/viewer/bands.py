"""What the viewer reads on demand: each model and raster of a result, on any cells.

A cell that cannot be read is never a void. It is marked, and comes with the reason.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from demcompare.align.mapping import Mapping as GridMapping
from demcompare.align.mapping import area_ratio, between, enclosing
from demcompare.align.stack import DEM, Block, Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags, Floats
from demcompare.errors import Failure
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters import gdal
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.header import chunks_in
from demcompare.io.rasters.tile import Tile

UNREAD = np.inf
"""Stands for a cell that could not be read, as NaN does for a void."""
_CACHE_BYTES, _OPEN_FILES = 160 << 20, 16
_LEAST_CHUNK = 128
_MOST_READ_AT_ONCE = 256
"""For points: the edge of a square of stored cells."""
_FAR = 1 << 30
"""A column or row beyond any grid."""

Lost = Callable[[Grid, Window], Iterable[tuple[Flags, str]]]
"""Gives the cells of a window that had a file in the run and have none now, each group with its reason."""


def _nothing_lost(grid: Grid, window: Window) -> Iterable[tuple[Flags, str]]:
    return ()


class TolerantCache(ChunkCache):
    """Gives `stand_in` for the cells of a file that fails, so that its neighbours can still be drawn.

    A run decodes several chunks at a time, since it needs them all. This decodes only those that are in view.
    """

    def __init__(self) -> None:
        super().__init__()
        self.most_bytes, self.most_open = _CACHE_BYTES, _OPEN_FILES
        self.stand_in = np.nan
        self.faults: dict[Tile, str] = {}
        """Since the caller last cleared it. A file that is listed is not tried again."""
        self._wanted: tuple[Tile, Window] | None = None
        self._fetched: tuple[Window, Array] | None = None

    def parts(self, tile: Tile, window: Window) -> Iterator[tuple[tuple[slice, slice], Floats]]:
        if not (self.faults and tile in self.faults):
            if len(chunks := self._read_windows(tile, tile.in_storage(window))) > 1 and _has_square_chunks(tile):
                self._wanted = tile, Window.around(chunks)
            try:
                return iter(list(super().parts(tile, window)))
            except (Failure, OSError) as error:
                self.faults[tile] = gdal.in_brief(str(error)).replace(tile.name, os.path.basename(tile.name))
            finally:
                self._wanted = self._fetched = None
        return iter([(window.within(window), np.full(window.shape, self.stand_in, tile.decoding.dtype))])

    @staticmethod
    def _read_windows(tile: Tile, wanted: Window) -> list[Window]:
        if tile.chunk is None or not _has_square_chunks(tile):
            return ChunkCache._read_windows(tile, wanted)
        return [held.clipped(tile.stored) for _, _, held in chunks_in(wanted, tile.chunk)]

    def _fetch(self, tile: Tile, window: Window) -> Array:
        """The first chunk that is missing brings those after it in its row, since a call costs as much as a chunk."""
        if self._wanted is None or self._wanted[0] is not tile or window.clipped(self._wanted[1]) != window:
            return super()._fetch(tile, window)
        if self._fetched is None or window.clipped(self._fetched[0]) != window:
            row = window._replace(right=self._wanted[1].right)
            self._fetched = row, super()._fetch(tile, row)
        return self._fetched[1][window.within(self._fetched[0])].copy()


def _has_square_chunks(tile: Tile) -> bool:
    return not tile.remote and min(tile.chunk or (0,)) >= _LEAST_CHUNK


@dataclass(frozen=True)
class Band:
    title: str
    stack: Stack
    values: Callable[[Block, Window], Array]
    margin: int = 0
    lost: Lost = _nothing_lost
    is_model: bool = False
    unit: str = "m"

    @classmethod
    def of_model(cls, title: str, surface: Surface, lost: Lost = _nothing_lost) -> Band:
        """It has a stack of its own, so that no other model is read along."""
        return cls(title, Stack(surface.grid, {DEM: surface}), lambda block, _: block[DEM], 0, lost, is_model=True)

    def read(self, window: Window, cache: TolerantCache, reasons: set[str]) -> Array:
        """Cells of its own grid. The reasons for those that are `UNREAD` are added to `reasons`."""
        cache.faults, cache.stand_in = {}, np.nan
        values = self._cells(window, cache)
        if cache.faults:
            # Whatever the resampling and the masks, a cell draws on a failed file if it changes with the stand-in.
            cache.stand_in = 0.0
            other = self._cells(window, cache)
            values = np.where((values == other) | (np.isnan(values) & np.isnan(other)), values, UNREAD)
            reasons.update(cache.faults.values())
        for cells, reason in self.lost(self.stack.grid, window):
            if (unread := cells & np.isnan(values)).any():
                values = np.where(unread, UNREAD, values)
                reasons.add(reason)
        return values

    def _cells(self, window: Window, cache: ChunkCache) -> Array:
        with Block(self.stack, window, Halo(self.margin, self.margin), cache) as block:
            return self.values(block, window)


@dataclass(frozen=True)
class Inputs:
    """A result's inputs as they are now."""

    grid: Grid
    """The cells that the map draws. A band on another grid gives each the value of the cell that has its centre."""
    bands: Mapping[str, Band] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    """What has changed or gone since the run."""
    paths: list[str] = field(default_factory=list)
    """The files that it has opened."""
    is_whole: bool = True
    """False if some could not be opened."""

    @cached_property
    def _mappings(self) -> dict[str, GridMapping]:
        return {name: between(self.grid, band.stack.grid) for name, band in self.bands.items()}

    def cost(self, name: str) -> float:
        """The stored cells that are decoded for each cell of the grid."""
        stack = self.bands[name].stack
        stored = sum(model.storage().source_cells_per_cell for model in stack.models.values())
        return max(stored * area_ratio(self._mappings[name], self.grid.window), 1.0)

    def read(self, name: str, window: Window, cache: TolerantCache, reasons: set[str]) -> Array:
        band, mapping = self.bands[name], self._mappings[name]
        if mapping.shift is not None:
            return band.read(window.moved(*mapping.shift), cache, reasons)
        columns, rows = np.broadcast_arrays(*mapping.positions(window, 0.5))
        values, known = np.full(window.shape, np.nan), np.isfinite(columns + rows)
        if source := enclosing(columns, rows, 0):
            cells = np.floor(rows[known]).astype(int) - source.top, np.floor(columns[known]).astype(int) - source.left
            values[known] = band.read(source, cache, reasons)[cells]
        return values

    def at(self, name: str, x: Array, y: Array, cache: TolerantCache, reasons: set[str], margin: int = 0) -> Array:
        """For each place, the band's own cell that holds it, within a square of `margin` more on each side."""
        band, offsets = self.bands[name], np.arange(-margin, margin + 1)
        positions = np.array(self._mappings[name].points(*self.grid.transform.invert(x, y)))
        columns, rows = np.floor(np.nan_to_num(positions, nan=-_FAR).clip(-_FAR, _FAR)).astype(int)
        values = np.empty((len(x), len(offsets), len(offsets)))
        edge = math.ceil(_MOST_READ_AT_ONCE / math.sqrt(self.cost(name)))
        squares = np.unique(np.column_stack([rows, columns]) // edge, axis=0, return_inverse=True)[1]
        for own in (squares == square for square in range(squares.max() + 1)):
            window = enclosing(columns[own], rows[own], margin)
            assert window is not None
            down, along = rows[own, None] - window.top + offsets, columns[own, None] - window.left + offsets
            values[own] = band.read(window, cache, reasons)[down[:, :, None], along[:, None, :]]
        return values
