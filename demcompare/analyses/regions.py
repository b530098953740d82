"""A small sketch of each square of the area, for the intervals and the accuracy map.

The squares depend on the grid alone, never on the blocks.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Analysis
from demcompare.analyses.points import PointErrors
from demcompare.arrays import Array
from demcompare.geo.squares import Squares
from demcompare.kernels.regions import add_to_regions, take_counts
from demcompare.stats.regions import summarise_groups
from demcompare.stats.sketch import coarse_bins
from demcompare.stats.tally import Summary, Tally, merge

_WANTED, _MOST_ALONG, _LEAST_EDGE = 2500, 2048, 12
_HALVED_FROM = 96
"""Squares of so many cells across have errors enough for four. A finer map would outweigh all other summaries."""
_REGIONS_AT_ONCE = 256


def _usual_edge(context: Context) -> int:
    edge = max(
        math.ceil(math.sqrt(context.covered_cells / _WANTED)), -(-max(context.grid.shape) // _MOST_ALONG), _LEAST_EDGE
    )
    return edge + edge % 2 * (edge >= _HALVED_FROM)


def _bootstrap_edge(context: Context) -> int:
    edge = _usual_edge(context)
    return 3 * edge if edge >= 48 and context.covered_cells == context.grid.cells else edge


def default_squares(context: Context) -> Squares:
    """Those of the map. If there is none, or the user has chosen its squares, the larger ones of the bootstrap do."""
    edge = _usual_edge(context)
    least = _HALVED_FROM * (8 if context.kept else 1)
    if edge >= least and not context.of_points and max(context.grid.shape) <= edge // 2 * _MOST_ALONG:
        edge //= 2
    return Squares(
        context.grid, (edge if context.mapped and not context.map_squares else _bootstrap_edge(context),) * 2
    )


def bootstrap_squares(numbers: Array, context: Context) -> tuple[Array, Array]:
    """The row and column of the square that each region lies in."""
    squares = default_squares(context)
    (rows, columns), factor = np.divmod(numbers, squares.grid.shape[1]), _bootstrap_edge(context) // squares.edge[0]
    return rows // factor, columns // factor


class MapCells(Analysis):
    name = "map cells"
    table: ClassVar[str] = "regions"

    def __init__(self, context: Context, squares: Squares | None = None) -> None:
        super().__init__(context)
        self._squares = squares or default_squares(context)
        self._parts: list[Summary] = []
        self._slots: dict[int, int] = {}
        """The regions being filled, and their rows in the two tables."""
        self._counts, self._sums, self._cells = np.zeros((0, 0), np.uint32), np.zeros((0, 3)), 0

    def add(self, errors: BlockErrors) -> None:
        if not errors.compared:
            return
        window, edge, (coarse, lows, _) = errors.window, self._squares.edge, coarse_bins()
        numbers = self._squares.numbers(window)
        if len(self._slots) + numbers.size > len(self._counts):
            self._close()
        if numbers.size > len(self._counts):
            room = max(numbers.size, _REGIONS_AT_ONCE)
            self._counts, self._sums = np.zeros((room, len(lows) + 1), np.uint32), np.zeros((room, 3))
        slots = np.array([[self._slots.setdefault(each, len(self._slots)) for each in row] for row in numbers.tolist()])
        corner, self._cells = (window.top % edge[0], window.left % edge[1]), self._cells + errors.compared
        add_to_regions(
            errors.keys, errors.offsets, self.context.centre, coarse, corner, edge, slots, self._counts, self._sums
        )

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        numbers = self._squares.holding(errors.columns, errors.rows)
        self._parts.append(summarise_groups(numbers, keys, offsets, self.context.centre, self.table))

    def _close(self) -> None:
        if not self._slots:
            return
        regions, slots = np.ascontiguousarray(np.array(sorted(self._slots.items())).T)
        bins = self._counts.shape[1] - 1
        keys, counts = np.empty((2, min(self._cells, len(regions) * bins)), np.int64)
        found = take_counts(regions, slots, self._counts, keys, counts)
        keys, counts = keys[:found].copy(), counts[:found].copy()
        sizes = np.diff(np.append(0, np.cumsum(counts))[np.searchsorted(keys, regions * bins)], append=counts.sum())
        totals = Tally.of(regions[sizes > 0], sizes[sizes > 0], self._sums[slots[sizes > 0]])
        self._parts.append({f"{self.table}/counts": Tally.of(keys, counts), f"{self.table}/sums": totals})
        self._slots, self._sums[:], self._cells = {}, 0, 0

    def summary(self) -> Summary:
        self._close()
        parts, self._parts = self._parts, []
        return merge(*parts)


class ChosenMapCells(MapCells):
    """The squares of --map-cell. They are apart from the others, so that the intervals do not depend on them."""

    name = "chosen map cells"
    table = "chosen regions"

    def __init__(self, context: Context) -> None:
        super().__init__(context, context.map_squares)

    @classmethod
    def is_wanted(cls, context: Context) -> bool:
        return context.map_squares is not None and not context.maps_afterwards
