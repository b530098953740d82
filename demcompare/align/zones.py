"""Polygons that may overlap, as runs of cells. A cell is inside when its centre is.

Burning them into one raster would let each cell have one zone only, and one call to GDAL for each zone is slow. So the
crossings of their edges with the rows of a block are worked out all at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from demcompare.align.polygons import snapped
from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.kernels.zones import paint


def _expanded(firsts: Array, counts: Array) -> Array:
    """The ranges of so many numbers from each first, end to end."""
    return np.asarray(np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum()))


@dataclass(frozen=True, eq=False)
class Zones:
    """As a layer, it is 1 in any zone."""

    numbers: Array
    boxes: Array
    """Left, top, right and bottom, in columns and rows."""
    edge_counts: Array
    edges: Array
    """The column and the row of the upper end, and then of the lower. Those of one zone are neighbours here."""

    @classmethod
    def of(cls, polygons: Array, owners: Array) -> Zones:
        """From polygons in columns and rows, and the rising number of the zone that each is part of."""
        rings, polygon = shapely.get_rings(polygons, return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        points = snapped(points)
        crossing = np.flatnonzero((ring[1:] == ring[:-1]) & (np.diff(np.ceil(points[:, 1] - 0.5)) != 0))
        rising = points[crossing, 1] > points[crossing + 1, 1]
        edges = np.hstack([points[crossing + rising], points[crossing + ~rising]])
        numbers, firsts, counts = np.unique(owners[polygon[ring[crossing]]], return_index=True, return_counts=True)
        ends = ((np.minimum, edges[:, ::2].min(axis=1)), (np.minimum, edges[:, 1]))
        ends += ((np.maximum, edges[:, ::2].max(axis=1)), (np.maximum, edges[:, 3]))  # type: ignore[assignment]
        boxes = np.column_stack([combine.reduceat(each, firsts) for combine, each in ends]) if len(edges) else edges
        return cls(numbers, boxes, counts, edges)

    @property
    def empty(self) -> bool:
        return not len(self.numbers)

    def _meeting(self, window: Window) -> Array:
        left, top, right, bottom = self.boxes.T
        return np.flatnonzero(
            (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)
        )

    def touches(self, window: Window) -> bool:
        return bool(len(self._meeting(window)))

    def subset(self, window: Window) -> Zones:
        near, counts = self._meeting(window), self.edge_counts
        edges = self.edges[_expanded((np.cumsum(counts) - counts)[near], counts[near])]
        # Edges to either side stay: they tell inside from outside.
        kept = (edges[:, 1] < window.bottom) & (edges[:, 3] > window.top)
        left = np.bincount(np.repeat(np.arange(len(near)), counts[near])[kept], minlength=len(near))
        return Zones(self.numbers[near], self.boxes[near], left, edges[kept])

    def runs(self, window: Window) -> Runs:
        near = self.subset(window)
        first, last = (np.clip(np.ceil(near.edges[:, end] - 0.5), window.top, window.bottom) for end in (1, 3))
        counts = (last - first).astype(np.int64)
        rows, edge = _expanded(first.astype(np.int64), counts), np.repeat(np.arange(len(counts)), counts)
        x0, y0, x1, y1 = near.edges[edge].T
        columns = np.ceil(x0 + (rows + 0.5 - y0) * (x1 - x0) / (y1 - y0) - 0.5).clip(window.left, window.right)
        owners = np.repeat(np.arange(len(near.numbers)), near.edge_counts)[edge]
        lines, span = owners * window.height + rows - window.top, window.width + 1
        lines, columns = np.divmod(np.sort(lines * span + columns.astype(np.int64) - window.left), span)
        table = np.column_stack([*np.divmod(lines[::2], window.height), columns[::2], columns[1::2]])
        return Runs(near.numbers, table[table[:, 3] > table[:, 2]], window.shape)

    def read(self, window: Window, cache: ChunkCache) -> Floats:
        return np.where(self.runs(window).covered, np.float32(1), np.float32(np.nan))

    def chunked_readers(self) -> list[ChunkedReader]:
        return []


@dataclass(frozen=True)
class Runs:
    """The cells of some zones in a window."""

    numbers: Array
    table: Array
    """For each run: its zone's place in `numbers`, its row, its first column and the one after its last."""
    shape: tuple[int, int]

    @classmethod
    def over(cls, shape: tuple[int, int]) -> Runs:
        """One zone of all cells."""
        table = np.zeros((shape[0], 4), np.int64)
        table[:, 1], table[:, 3] = np.arange(shape[0]), shape[1]
        return cls(np.zeros(1, np.int64), table, shape)

    @property
    def covered(self) -> Flags:
        covered = np.zeros(self.shape, bool)
        paint(self.table, covered)
        return covered

    def cut(self, cells: tuple[slice, slice]) -> Runs:
        rows, columns = cells
        shape = rows.stop - rows.start, columns.stop - columns.start
        table = self.table - (0, rows.start, columns.start, columns.start)
        table[:, 2:] = table[:, 2:].clip(0, shape[1])
        return Runs(
            self.numbers, table[(table[:, 1] >= 0) & (table[:, 1] < shape[0]) & (table[:, 3] > table[:, 2])], shape
        )

    def with_union(self, number: int) -> Runs:
        """With a last zone of that number, which has each cell that is in any."""
        span = self.shape[1] + 1
        starts, stops = (np.sort(self.table[:, 1] * span + self.table[:, end]) for end in (2, 3))
        begins = np.flatnonzero(starts > np.append(-1, stops[:-1]))
        rows, first = np.divmod(starts[begins], span)
        last = stops[np.append(begins[1:], len(stops))[: len(begins)] - 1] % span
        union = np.column_stack([np.full(len(rows), len(self.numbers)), rows, first, last])
        return Runs(np.append(self.numbers, number), np.vstack([self.table, union]), self.shape)
