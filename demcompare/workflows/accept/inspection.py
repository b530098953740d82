"""One tile, cell by cell, on a worker. A large one is taken a window at a time."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.align.polygons import PolygonLayer
from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.decoding import is_nines, untagged_voids
from demcompare.io.rasters.tile import Tile
from demcompare.kernels.inspection import changes_in_steps, mark_spikes
from demcompare.kernels.voids import count_and_gap
from demcompare.stats.distribution import Distribution
from demcompare.stats.tally import Tally
from demcompare.workflows.accept.measures import TileMeasures, VoidPart
from demcompare.workflows.accept.neighbours import Neighbour, read_tile
from demcompare.workflows.accept.relief import samples_along

_WINDOW_CELLS = 1 << 23
_STEPS = (10.0, 5.0, 2.0, 1.0, 0.5, 0.3048, 1200 / 3937, 0.25, 0.2, 0.125, 0.1, 0.05, 0.03048, 0.025, 0.02)
_LEAST_CHANGES, _LEAST_NEIGHBOURS, _LEAST_WATER = 30, 5, 10
_VOID_PARTS_KEPT = 16
_LEAST_FILL, _FILL_WALL = 4, 3
"""In cells, and in times the highest spike."""


@dataclass(frozen=True)
class TileToInspect:
    number: int
    location: Location
    tile: Tile
    neighbours: Sequence[Neighbour]
    around: str
    """Tells these neighbours from any others."""
    wholly_ordered: bool
    digests: Sequence[str]
    spike_limit: float
    most_spikes: int
    among: int
    """How many tiles the delivery has."""


def _windows(tile: Tile) -> Iterator[Window]:
    height, width = tile.grid.shape
    striped = tile.read_shape is not None and tile.read_shape[1] == width
    across = width if striped or width <= 4096 else 2048
    down = max(_WINDOW_CELLS // across // (1 if tile.grid.cells <= _WINDOW_CELLS else 2), 64)
    for top, left in itertools.product(range(0, height, down), range(0, width, across)):
        yield Window(top, top + down, left, left + across).clipped(tile.grid.window)


class Inspection:
    def __init__(
        self, job: TileToInspect, ordered: PolygonLayer | None, water: PolygonLayer | None, cache: ChunkCache
    ) -> None:
        """The layers are in the tile's own cells."""
        self._job, self._ordered, self._water, self._cache = job, ordered, water, cache
        self._grid, self._counts = job.tile.grid, Counter[str]()
        self._lowest, self._highest, self._steps = math.nan, math.nan, list[float]()
        self._spikes, self._void_parts = np.empty((0, 3)), list[VoidPart]()
        self._levels: dict[int, tuple[Tally, int, int]] = {}
        """For each polygon of water: its heights in tenths of a millimetre, and one of its cells."""
        self._consulted, self._lattice = False, samples_along(self._grid.shape, job.among)
        self._relief = np.full([len(each) for each in self._lattice], np.nan, np.float32)

    def measure(self) -> TileMeasures:
        """Raises InputError if the tile is damaged."""
        for window in _windows(self._job.tile):
            if window.top and not window.left:
                self._cache.next_row()
            self._add(window)
        return TileMeasures.model_validate(
            {
                **self._counts,
                "lowest": self._lowest,
                "highest": self._highest,
                "step": min(self._steps, default=None),
                "spikes": [(int(row), int(column), round(size, 3)) for row, column, size in self._spikes.tolist()],
                "relief": {"shape": self._relief.shape, "heights": self._relief.tobytes()},
                "void_parts": self._void_parts,
                "water": [
                    (polygon, _spread(levels), row, column)
                    for polygon, (levels, row, column) in self._levels.items()
                    if levels.counts.sum() >= _LEAST_WATER
                ],
                "consulted": self._job.around * (self._consulted or any(self._overlaps(self._grid.window))),
            }
        )

    def _add(self, window: Window) -> None:
        self._cache.met_untagged = False
        framed = read_tile(self._job.tile, window.padded(1, 1), self._cache)
        z = framed[1:-1, 1:-1]
        if self._cache.met_untagged:
            self._counts["untagged"] += int(np.count_nonzero(untagged_voids(z)))
        self._blank_fill(framed)
        rows, columns = self._lattice[0] - window.top, self._lattice[1] - window.left
        down, along = (rows >= 0) & (rows < window.height), (columns >= 0) & (columns < window.width)
        self._relief[np.ix_(down, along)] = z[np.ix_(rows[down], columns[along])]
        ordered = None if self._ordered is None else ~np.isnan(self._ordered.read(window, self._cache))
        expected = ordered
        if self._water is not None and not self._water.subset(window).empty:
            polygons = self._water.read(window, self._cache)
            expected = np.isnan(polygons) if ordered is None else np.isnan(polygons) & ordered
            self._add_water(z, polygons if ordered is None else np.where(ordered, polygons, np.nan), window)
        heights = z if expected is None else z[expected]
        low, high = (float(end.reduce(heights, axis=None, initial=np.nan)) for end in (np.fmin, np.fmax))
        self._lowest, self._highest = float(np.fmin(self._lowest, low)), float(np.fmax(self._highest, high))
        self._add_voids(np.isnan(z), ordered, expected, window)
        if low < high:
            self._add_step(framed.ravel() if expected is None else heights, max(abs(low), abs(high)))
        self._add_spikes(framed, ordered, window)

    def _blank_fill(self, framed: Floats) -> None:
        """A hole that is filled with 0 or -99 is a void, if walls all round set it apart from any ground."""
        if not self._job.tile.decoding.find_untagged:
            return
        cells = framed.reshape(-1)
        for end in (np.fmin.reduce(cells), np.fmax.reduce(cells)):
            if end == 0 or is_nines(end):
                shared, gap = count_and_gap(cells, end)
                if shared >= _LEAST_FILL and _FILL_WALL * self._job.spike_limit < gap < math.inf:
                    self._counts["untagged"] += int(np.count_nonzero(framed[1:-1, 1:-1] == end))
                    cells[cells == end] = np.nan

    def _overlaps(self, window: Window) -> Iterator[tuple[Neighbour, Window]]:
        return ((each, common) for each in self._job.neighbours if (common := each.box.clipped(window)).cells)

    def _add_voids(self, void: Flags, ordered: Flags | None, expected: Flags | None, window: Window) -> None:
        def count(cells: Flags) -> int:
            return int(np.count_nonzero(cells if expected is None else cells & expected))

        total, own_voids = window.cells if expected is None else int(np.count_nonzero(expected)), count(void)
        voids, counted_before, filled_before = own_voids, 0, 0
        if overlaps := list(self._overlaps(window)):
            own, covered, filled = ~void, np.zeros(window.shape, bool), np.zeros(window.shape, bool)
            for other, common in overlaps:
                cells, earlier = common.within(window), other.number < self._job.number
                lent = other.lend_if_readable(self._grid, common, self._cache) if earlier or void[cells].any() else None
                if lent is not None:
                    void[cells] &= np.isnan(lent)
                    if earlier:
                        covered[cells] |= other.covers(self._grid, common)
                        filled[cells] |= ~np.isnan(lent)
            voids, counted_before, filled_before = count(void), count(covered), count(filled & own)
        self._counts.update(
            expected=total,
            with_height=total - own_voids,
            voids=voids,
            first_expected=total - counted_before,
            first_with_height=total - own_voids - filled_before,
        )
        if voids:
            self._void_parts += _void_parts(void, ordered, expected, window)

    def _add_step(self, heights: Floats, largest: float) -> None:
        # Most heights have been float32 at some time, whatever they are stored as.
        tolerance = 1.5 * largest * float(np.finfo(np.float32).eps)
        for step in _STEPS:
            if tolerance < step / 5 and (changes := changes_in_steps(heights, step, tolerance)) >= 0:
                self._steps += [step] if changes >= _LEAST_CHANGES else []
                return
        self._steps.append(0.0)

    def _add_spikes(self, framed: Floats, ordered: Flags | None, window: Window) -> None:
        marks, limit = np.zeros(window.shape, bool), self._job.spike_limit
        if not mark_spikes(framed, limit, marks):
            return
        rows, columns = np.nonzero(marks if ordered is None else marks & ordered)
        around = np.lib.stride_tricks.sliding_window_view(framed, (3, 3))[rows, columns].astype(np.float64)
        rows, columns, (height, width) = rows + window.top, columns + window.left, self._grid.shape
        for index in np.flatnonzero(np.isin(rows, (0, height - 1)) | np.isin(columns, (0, width - 1))).tolist():
            self._consulted, cells = True, Window(-1, 2, -1, 2).moved(int(rows[index]), int(columns[index]))
            for other in (each for each in self._job.neighbours if each.box.meets(cells)):
                if (lent := other.lend_if_readable(self._grid, cells, self._cache)) is not None:
                    np.copyto(around[index], lent, where=np.isnan(around[index]))
        rises = np.delete(around[:, 1:2, 1] - around.reshape(-1, 9), 4, axis=1)
        least, most = np.fmin.reduce(rises, axis=1), np.fmax.reduce(rises, axis=1)
        real = (np.isfinite(rises).sum(axis=1) >= _LEAST_NEIGHBOURS) & ((least > limit) | (most < -limit))
        self._counts["spike_count"] += int(real.sum())
        spikes = np.vstack([self._spikes, np.column_stack([rows, columns, np.where(least > 0, least, most)])[real]])
        self._spikes = spikes[np.argsort(-np.abs(spikes[:, 2]), kind="stable")[: self._job.most_spikes]]

    def _add_water(self, z: Floats, polygons: Floats, window: Window) -> None:
        rows, columns = np.nonzero(~np.isnan(polygons + z))
        owners, levels = polygons[rows, columns].astype(np.int64), np.round(z[rows, columns] * 1e4).astype(np.int64)
        order = np.argsort(owners, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else ():
            polygon, middle = int(owners[members[0]]), members[_nearest_the_middle(rows[members], columns[members])]
            tally = Tally.of(*np.unique(levels[members], return_counts=True))
            place = int(rows[middle]) + window.top, int(columns[middle]) + window.left
            earlier = self._levels.get(polygon)
            self._levels[polygon] = (earlier[0].merge(tally), *earlier[1:]) if earlier else (tally, *place)


def _spread(levels: Tally) -> float:
    heights = Distribution(0.0, levels.keys / 1e4, levels.keys / 1e4, levels.counts)
    return round(heights.quantile(0.95).value - heights.quantile(0.05).value, 4)


def _nearest_the_middle(rows: Array, columns: Array) -> int:
    return int(np.argmin((rows - rows.mean()) ** 2 + (columns - columns.mean()) ** 2))


def _void_parts(void: Flags, ordered: Flags | None, expected: Flags | None, window: Window) -> list[VoidPart]:
    """The largest void, and the largest of those that may go on beyond the window or the ordered area."""
    from scipy import ndimage

    labels, count = ndimage.label(void, np.ones((3, 3)))
    sizes = np.bincount(labels[void if expected is None else void & expected], minlength=count + 1)
    leaving = np.bincount(labels[void & ~ordered] if ordered is not None else [0], minlength=count + 1) > 0
    sides, open_ended = (labels[0], labels[-1], labels[:, 0], labels[:, -1]), leaving.copy()
    open_ended[np.concatenate(sides)] = True
    largest = np.argsort(-sizes[1:], kind="stable") + 1
    kept = dict.fromkeys([*largest[:1].tolist(), *largest[open_ended[largest]][:_VOID_PARTS_KEPT].tolist()])
    numbers = np.zeros(count + 1, np.uint8)
    numbers[list(kept)] = range(1, len(kept) + 1)
    parts, (top, bottom, left, right) = [], window
    for label, box in zip(kept, ndimage.find_objects(numbers[labels]), strict=True):
        own = labels[box] == label
        rows, columns = np.nonzero(own & expected[box] if expected is not None and sizes[label] else own)
        middle, spans = _nearest_the_middle(rows, columns), []
        for side, line in enumerate(sides):
            if len(along := np.flatnonzero(line == label)):
                first, last = int(along[0]), int(along[-1]) + 1
                edge = (top, bottom, left, right)[side]
                spans.append(
                    (edge, edge, left + first, left + last) if side < 2 else (top + first, top + last, edge, edge)
                )
        row, column = top + box[0].start + int(rows[middle]), left + box[1].start + int(columns[middle])
        parts.append(
            VoidPart(cells=int(sizes[label]), row=row, column=column, spans=spans, leaves_area=bool(leaving[label]))
        )
    return parts
