"""Footprints by block, for files too large for memory. Those that touch are one building."""

import contextlib
import itertools
import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from demcompare.align.placing import polygons_in_cells
from demcompare.arrays import Array, Flags
from demcompare.errors import InputError, RunError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.features.areas import Areas
from demcompare.io.features.vectors import VectorFile
from demcompare.stats.components import connected

LONGEST_BUILDING = 500.0
"""Metres along a grid axis. It bounds how far a block must look for the rest of a building."""
_TOUCHING = 0.1
"""Metres of gap that are a fault of digitising."""
_BATCH = 1 << 16


@dataclass(frozen=True)
class StoredFootprints:
    """Polygons in the columns and rows of a grid, in the order of their file."""

    numbers: Array
    """Unique and rising."""
    features: Array
    """Each one's row in the file, from 0. A feature may have several polygons."""
    encoded: Array


@dataclass(frozen=True)
class Merged:
    numbers: Array
    features: Array
    """Both are those of each building's first footprint."""
    parts: Array
    outlines: Array
    too_large: Flags


def _anchors(boxes: Array, shape: tuple[int, int]) -> Array:
    """The cell that decides which block a footprint belongs to."""
    return np.asarray(np.clip((boxes[:, 1::-1] + boxes[:, :1:-1]) // 2, 0, np.array(shape) - 1), np.int64)


class FootprintIndex:
    """A temporary SQLite file with an R-tree: one pass fills it, whatever the format and order of the source."""

    def __init__(self, database: sqlite3.Connection, grid: Grid, edge: int) -> None:
        self._database, self._grid, self._edge = database, grid, edge
        database.execute("CREATE VIRTUAL TABLE footprints USING rtree(number, x0, x1, y0, y1, +feature, +encoded)")
        self.blocks: set[tuple[int, int]] = set()
        self.features = self.with_area = self.on_grid = self._polygons = 0
        self.doubts = Counter[str]()

    def add(self, geometries: Array, crs: str, name: str) -> None:
        areas = Areas.of(geometries, crs)
        self.doubts += areas.doubts
        self.with_area += len(np.unique(areas.owners))
        polygons, index = polygons_in_cells(areas.polygons, crs, self._grid, name)
        owners = areas.owners[index]
        boxes, (height, width) = shapely.bounds(polygons).reshape(-1, 4), self._grid.shape
        near = ((boxes[:, 2:] > 0) & (boxes[:, :2] < (width, height))).all(axis=1)
        boxes, features = boxes[near], owners[near] + self.features
        columns = (*boxes.T[[0, 2, 1, 3]].tolist(), features.tolist(), shapely.to_wkb(polygons[near]))
        self._database.executemany(
            "INSERT INTO footprints VALUES (?, ?, ?, ?, ?, ?, ?)", zip(itertools.count(self._polygons), *columns)
        )
        self.blocks.update(map(tuple, np.unique(_anchors(boxes, self._grid.shape) // self._edge, axis=0).tolist()))
        self.features += len(geometries)
        self.on_grid += len(np.unique(features))
        self._polygons += len(features)

    def near(self, window: Window) -> StoredFootprints:
        rows = self._database.execute(
            "SELECT number, feature, encoded FROM footprints WHERE y1 >= ? AND y0 <= ? AND x1 >= ? AND x0 <= ?", window
        )
        table = np.array(sorted(rows), object).reshape(-1, 3)
        return StoredFootprints(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2].copy())


@contextlib.contextmanager
def index_footprints(file: VectorFile, crs: str, grid: Grid, edge: int) -> Iterator[FootprintIndex]:
    with contextlib.closing(sqlite3.connect("")) as database:
        try:
            index = FootprintIndex(database, grid, edge)
            for geometries, _ in file.batches([], _BATCH):
                index.add(geometries, crs, file.path)
        except sqlite3.OperationalError as error:
            raise RunError(
                f"The footprints could not be indexed in a temporary file ({error}). Set TMPDIR to a folder with room."
            ) from error
        if not index.with_area:
            raise InputError(
                f"{file.path} holds no polygons. Give the outlines of buildings, not points or open lines."
            )
        if not index.on_grid:
            west, south, east, north = grid.bounds
            raise InputError(
                f"No footprint of {file.path}, taken to be in {crss.label(crs)}, overlaps the DSM, which spans x "
                f"{west:.10g} to {east:.10g} and y {south:.10g} to {north:.10g} in {crss.label(grid.crs)}. "
                "If a CRS is wrong, correct it with --footprints-crs or --dem-crs."
            )
        yield index


def merge_touching(footprints: StoredFootprints, block: Window, shape: tuple[int, int], cell: float) -> Merged:
    """The buildings whose first footprint belongs to the block. `footprints` reach `LONGEST_BUILDING` around it.

    The footprints of a longer building stay apart, since no block sees all of them.
    """
    polygons, gap = shapely.from_wkb(footprints.encoded), _TOUCHING / cell
    boxes = shapely.bounds(polygons)
    first, second = shapely.STRtree(polygons).query(shapely.box(*(boxes + np.array([-gap, -gap, gap, gap])).T))
    first, second = first[first < second], second[first < second]
    touch = shapely.dwithin(polygons[first], polygons[second], gap)
    labels = connected(len(polygons), first[touch], second[touch])
    order = np.argsort(labels, kind="stable")
    starts, counts = np.unique(labels[order], return_index=True, return_counts=True)[1:]
    extents = np.maximum.reduceat(boxes[order, 2:], starts) - np.minimum.reduceat(boxes[order, :2], starts)
    too_large = (extents.max(axis=1) > LONGEST_BUILDING / cell)[labels]
    rows, columns = _anchors(boxes, shape).T
    owned = (rows >= block.top) & (rows < block.bottom) & (columns >= block.left) & (columns < block.right)
    leaders = np.flatnonzero(owned & (too_large | (order[starts][labels] == np.arange(len(polygons)))))
    parts, outlines = np.where(too_large, 1, counts[labels])[leaders], polygons[leaders]
    for index in np.flatnonzero(parts > 1):
        start = starts[labels[leaders[index]]]
        grown = shapely.buffer(polygons[order[start : start + parts[index]]], gap, join_style="mitre")
        outlines[index] = shapely.buffer(shapely.union_all(grown), -gap, join_style="mitre")
        if outlines[index].is_empty:
            outlines[index] = polygons[leaders[index]]
    return Merged(footprints.numbers[leaders], footprints.features[leaders], parts, outlines, too_large[leaders])
