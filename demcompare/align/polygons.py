"""Polygons on the cells of a grid. A cell is inside when its centre is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from demcompare.align.mapping import enclosing
from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.window import Window
from demcompare.io.features.areas import MANY_HOLES, mended, simple_polygons
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.kernels.polygons import burn_polygons
from demcompare.kernels.zones import add_values, paint

_MOST_VERTICES = 1024
_MOST_PAIRS = 1 << 20
"""Of a position and a polygon that may hold it, tested at once."""


def snapped(points: Array) -> Array:
    """The points rounded to a millionth of a cell. An outline through the centres of cells then does not wander with
    the rounding of a transform, nor when it is moved by whole cells.
    """
    return np.asarray(np.round(points * 2.0**20) / 2.0**20)


@dataclass(frozen=True, eq=False)
class PolygonLayer:
    pieces: Array
    """In columns and rows. Large polygons are cut up, so that a block meets few vertices."""
    boxes: Array
    values: Array

    @classmethod
    def of(cls, polygons: Array, values: Array, window: Window) -> PolygonLayer:
        """Where polygons overlap, the first wins."""
        pieces, owners = _cut_up(polygons, window)
        order = np.argsort(-owners, kind="stable")
        return cls(pieces[order], shapely.bounds(pieces[order]).reshape(-1, 4), values[owners[order]]).subset(window)

    def __reduce__(self) -> tuple[Any, ...]:
        """Geometries that are pickled one by one take ten times as long."""
        return _from_wkb, (shapely.to_wkb(self.pieces).tolist(), self.boxes, self.values)

    @property
    def empty(self) -> bool:
        return not len(self.pieces)

    def subset(self, window: Window) -> PolygonLayer:
        left, top, right, bottom = self.boxes.T
        hits = window.meets_each(top, bottom, left, right)
        return PolygonLayer(self.pieces[hits], self.boxes[hits], self.values[hits])

    def chunked_readers(self) -> list[ChunkedReader]:
        return []

    def at(self, columns: Array, rows: Array) -> Floats:
        """The value at each position, by the polygon that holds the position itself."""
        winners = np.full(len(columns), -1)
        # This makes copies too. They are prepared for the tests, and threads must not share a prepared geometry.
        pieces = shapely.transform(self.pieces, snapped)
        shapely.prepare(pieces)
        for piece, position in _pairs(self.boxes, columns, rows):
            inside = shapely.intersects_xy(pieces[piece], columns[position], rows[position])
            np.maximum.at(winners, position[inside], piece[inside])
        return np.asarray(np.append(self.values.astype(float), np.nan)[winners])

    def read(self, window: Window, cache: ChunkCache) -> Floats:
        """Each cell's value, and NaN outside every polygon."""
        near, values = self.subset(window), np.full(window.shape, np.nan)
        if not near.empty:
            rings, owners = shapely.get_rings(near.pieces, return_index=True)
            points = snapped(shapely.get_coordinates(rings)) - (window.left, window.top)
            last_rings = np.cumsum(np.bincount(owners, minlength=len(near.pieces))) - 1
            ring_ends = np.cumsum(shapely.get_num_coordinates(rings), dtype=np.int64)
            burn_polygons(points, ring_ends, last_rings, near.values.astype(float), values)
        return values


def _from_wkb(pieces: list[bytes], boxes: Array, values: Array) -> PolygonLayer:
    return PolygonLayer(shapely.from_wkb(np.array(pieces, object)), boxes, values)


def _pairs(boxes: Array, columns: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
    """The indices of boxes, and of the positions in or near each. Those are found by sorting them into bins."""
    if not len(boxes) or (window := enclosing(columns, rows, 0)) is None:
        return
    bins = int(np.clip(np.sqrt(len(columns)), 1, 255))

    def binned(x: Array, y: Array) -> list[Array]:
        shares = (x - window.left) / window.width, (y - window.top) / window.height
        return [np.clip(np.nan_to_num(share) * bins, 0, bins - 1).astype(np.int64) for share in shares]

    across, down = binned(columns, rows)
    keys = (down * bins + across).astype(np.uint16)
    order, firsts = np.argsort(keys, kind="stable"), np.append(0, np.cumsum(np.bincount(keys, minlength=bins**2)))
    (left, top), (right, bottom) = binned(*boxes.T[:2]), binned(*boxes.T[2:])
    box, row = _expanded(top, bottom + 1 - top)
    starts, stops = firsts[row * bins + left[box]], firsts[row * bins + right[box] + 1]
    for some in np.split(np.arange(len(box)), np.flatnonzero(np.diff(np.cumsum(stops - starts) // _MOST_PAIRS)) + 1):
        owners, places = _expanded(starts[some], stops[some] - starts[some])
        yield box[some][owners], order[places]


def _expanded(firsts: Array, counts: Array) -> tuple[Array, Array]:
    """Ranges of so many numbers from each first, end to end: the index of each number's range, and the numbers."""
    owners = np.repeat(np.arange(len(firsts)), counts)
    return owners, np.arange(len(owners)) + (firsts - np.cumsum(counts) + counts)[owners]


def _cut_up(polygons: Array, window: Window) -> tuple[Array, Array]:
    pieces, owners = simple_polygons(polygons)
    done: list[tuple[Array, Array]] = []
    detailed = shapely.get_num_coordinates(pieces) > _MOST_VERTICES
    pieces[detailed] = mended(pieces[detailed])
    pieces, parts = simple_polygons(pieces)
    pieces, owners = _with_short_outlines(pieces, owners[parts], window)
    while True:
        left, top, right, bottom = shapely.bounds(pieces).reshape(-1, 4).T
        near = window.meets_each(top, bottom, left, right)
        detailed = shapely.get_num_coordinates(pieces) > _MOST_VERTICES
        large = near & detailed & (np.maximum(right - left, bottom - top) > 64)
        done.append((pieces[near & ~large], owners[near & ~large]))
        if not large.any():
            return np.concatenate([part for part, _ in done]), np.concatenate([part for _, part in done])
        left, top, right, bottom = left[large] - 1, top[large] - 1, right[large] + 1, bottom[large] + 1
        # Cuts follow cell edges, where no centre lies.
        wide, x, y = right - left > bottom - top, np.round((left + right) / 2), np.round((top + bottom) / 2)
        first = shapely.box(left, top, np.where(wide, x, right), np.where(wide, bottom, y))
        second = shapely.box(np.where(wide, x, left), np.where(wide, top, y), right, bottom)
        pieces, halves = simple_polygons(
            shapely.intersection(np.tile(pieces[large], 2), np.concatenate([first, second]))
        )
        owners = np.tile(owners[large], 2)[halves]


def _with_short_outlines(polygons: Array, owners: Array, window: Window) -> tuple[Array, Array]:
    """The outline of a polygon with many holes is cut up first, and each piece then gets its own holes."""
    holed = shapely.get_num_interior_rings(polygons) > MANY_HOLES
    holed[holed] = shapely.get_num_coordinates(shapely.get_exterior_ring(polygons[holed])) > _MOST_VERTICES
    parts, their = [polygons[~holed]], [owners[~holed]]
    for polygon, owner in zip(polygons[holed], owners[holed], strict=True):
        rings = shapely.polygons(shapely.get_rings(polygon))
        pieces, holes = _cut_up(rings[:1], window)[0], shapely.STRtree(rings[1:])
        cut = [shapely.difference(piece, shapely.MultiPolygon([*rings[1:][holes.query(piece)]])) for piece in pieces]
        parts.append(simple_polygons(np.array(cut, object))[0])
        their.append(np.full(len(parts[-1]), owner))
    return np.concatenate(parts), np.concatenate(their)


@dataclass(frozen=True, eq=False)
class Zones:
    """Polygons that may overlap, as runs of cells. As a layer, it is 1 in any zone.

    Burning them into one raster would let each cell have one zone only, and one call to GDAL for each zone is slow. So
    the crossings of their edges with the rows of a block are worked out all at once.
    """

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
        boxes = np.column_stack([combine.reduceat(end, firsts) for combine, end in ends]) if len(edges) else edges
        return cls(numbers, boxes, counts, edges)

    @property
    def empty(self) -> bool:
        return not len(self.numbers)

    def _meeting(self, window: Window) -> Array:
        left, top, right, bottom = self.boxes.T
        return np.flatnonzero(window.meets_each(top, bottom, left, right))

    def touches(self, window: Window) -> bool:
        return bool(len(self._meeting(window)))

    def subset(self, window: Window) -> Zones:
        near, counts = self._meeting(window), self.edge_counts
        owners, places = _expanded((np.cumsum(counts) - counts)[near], counts[near])
        edges = self.edges[places]
        # Edges to either side stay: they tell inside from outside.
        kept = (edges[:, 1] < window.bottom) & (edges[:, 3] > window.top)
        left = np.bincount(owners[kept], minlength=len(near))
        return Zones(self.numbers[near], self.boxes[near], left, edges[kept])

    def runs(self, window: Window) -> Runs:
        near = self.subset(window)
        first, last = (np.clip(np.ceil(near.edges[:, end] - 0.5), window.top, window.bottom) for end in (1, 3))
        edge, rows = _expanded(first.astype(np.int64), (last - first).astype(np.int64))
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

    @property
    def cells(self) -> int:
        """A cell counts once for each zone that has it."""
        return int((self.table[:, 3] - self.table[:, 2]).sum())

    @property
    def counts(self) -> Array:
        """How many zones have each cell."""
        changes = np.zeros((self.shape[0], self.shape[1] + 1), np.int32)
        for end, change in ((2, 1), (3, -1)):
            np.add.at(changes, (self.table[:, 1], self.table[:, end]), change)
        return np.asarray(changes[:, :-1].cumsum(axis=1))

    def totals(self, values: Array) -> Array:
        """The sum of each zone's values."""
        totals = np.zeros(len(self.numbers))
        add_values(self.table, np.ascontiguousarray(values, np.float64), totals)
        return totals

    def cut(self, cells: tuple[slice, slice]) -> Runs:
        rows, columns = cells
        shape = rows.stop - rows.start, columns.stop - columns.start
        table = self.table - (0, rows.start, columns.start, columns.start)
        table[:, 2:] = table[:, 2:].clip(0, shape[1])
        inside = (table[:, 1] >= 0) & (table[:, 1] < shape[0]) & (table[:, 3] > table[:, 2])
        return Runs(self.numbers, table[inside], shape)

    def with_union(self, number: int) -> Runs:
        """These runs with a last zone of that number, which has each cell that is in any."""
        span = self.shape[1] + 1
        starts, stops = (np.sort(self.table[:, 1] * span + self.table[:, end]) for end in (2, 3))
        begins = np.flatnonzero(starts > np.append(-1, stops[:-1]))
        rows, first = np.divmod(starts[begins], span)
        last = stops[np.append(begins[1:], len(stops))[: len(begins)] - 1] % span
        union = np.column_stack([np.full(len(rows), len(self.numbers)), rows, first, last])
        return Runs(np.append(self.numbers, number), np.vstack([self.table, union]), self.shape)
