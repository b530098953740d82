"""A small sketch of each map cell. Map cells depend on the grid alone, never on the blocks."""

from __future__ import annotations

import math

import numpy as np

from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Analysis
from demcompare.analyses.points import PointErrors
from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.kernels.regions import add_to_regions
from demcompare.stats.regions import region_summary, summarise_groups
from demcompare.stats.sketch import coarse_bins
from demcompare.stats.tally import Summary, merge

_WANTED, _MOST_ALONG, _LEAST_EDGE = 2500, 2048, 12
_REGIONS_AT_ONCE = 128


def map_grid(context: Context) -> tuple[Grid, int]:
    """The grid of the regions, and the edge of its cells in cells of the comparison grid."""
    edge = _map_edge(context) * (1 if context.mapped else _grouping(context))
    return context.grid.coarsened(edge), edge


def _map_edge(context: Context) -> int:
    return max(
        math.ceil(math.sqrt(context.covered_cells / _WANTED)), -(-max(context.grid.shape) // _MOST_ALONG), _LEAST_EDGE
    )


def _grouping(context: Context) -> int:
    """The bootstrap takes map cells in squares of so many. Without a map, only those squares are kept."""
    return 3 if _map_edge(context) >= 48 and context.covered_cells == context.grid.cells else 1


def bootstrap_squares(numbers: Array, context: Context) -> tuple[Array, Array]:
    """The row and column of the square that each region lies in."""
    rows, columns = np.divmod(numbers, map_grid(context)[0].shape[1])
    factor = _grouping(context) if context.mapped else 1
    return rows // factor, columns // factor


class MapCells(Analysis):
    name = "map cells"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        grid, self._edge = map_grid(context)
        self._across, self._centre = grid.shape[1], context.centre
        self._parts: list[Summary] = []
        self._slots: dict[int, int] = {}
        """The regions being filled, and their rows in the two tables."""
        self._counts, self._sums = np.zeros((0, 0), np.uint32), np.zeros((0, 3))

    def add(self, errors: BlockErrors) -> None:
        if not errors.compared:
            return
        window, edge, (coarse, lows, _) = errors.window, self._edge, coarse_bins()
        rows = range(window.top // edge, (window.bottom - 1) // edge + 1)
        columns = range(window.left // edge, (window.right - 1) // edge + 1)
        if len(self._slots) + len(rows) * len(columns) > len(self._counts):
            self._close()
            room = max(len(rows) * len(columns), _REGIONS_AT_ONCE)
            self._counts, self._sums = np.zeros((room, len(lows) + 1), np.uint32), np.zeros((room, 3))
        slots = [[self._slots.setdefault(j * self._across + i, len(self._slots)) for i in columns] for j in rows]
        corner = window.top % edge, window.left % edge
        add_to_regions(
            errors.keys, errors.offsets, self._centre, coarse, corner, edge, np.array(slots), self._counts, self._sums
        )

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        self._parts.append(summarise_points(errors.columns, errors.rows, keys, offsets, self.context))

    def _close(self) -> None:
        if self._slots:
            regions, slots = np.array(sorted(self._slots.items())).T
            self._parts.append(region_summary(regions, self._counts[slots], self._sums[slots]))
            self._slots = {}

    def summary(self) -> Summary:
        self._close()
        return merge(*self._parts)


def summarise_points(columns: Array, rows: Array, keys: Array, offsets: Array, context: Context) -> Summary:
    """The same summary, of errors at positions on the grid."""
    grid, edge = map_grid(context)
    regions = (rows // edge).astype(np.int64) * grid.shape[1] + (columns // edge).astype(np.int64)
    return summarise_groups(regions, keys, offsets, context.centre)
