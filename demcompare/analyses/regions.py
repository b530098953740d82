"""The errors in each square of the area, for the intervals and the accuracy map.

The squares depend on the grid alone, never on the blocks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from demcompare.align.stack import Block
from demcompare.analyses.difference import BlockErrors, PointErrors
from demcompare.analyses.plugin import ErrorAnalysis
from demcompare.arrays import Array
from demcompare.engine.layout import Layout
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.squares import Squares
from demcompare.kernels.regions import add_to_regions, take_counts
from demcompare.stats.regions import MAP_BANDS, SparseRegions, summarise_groups
from demcompare.stats.sketch import coarse_bins
from demcompare.stats.statistics import NMAD_FACTOR
from demcompare.stats.tally import Summary, Tally, merge

_WANTED, _MOST_ALONG, _LEAST_EDGE = 2500, 2048, 12
HALVED_FROM = 96
"""Squares of so many cells across have errors enough for four. A finer map would outweigh all other summaries."""
_REGIONS_AT_ONCE = 256
MOST_SQUARES, _MOST_SKETCHED = 1 << 22, 10_000


@dataclass
class MapCells(ErrorAnalysis):
    name = "map cells"
    table: ClassVar[str] = "regions"

    squares: Squares
    in_a_bootstrap_square: int = 1
    """How many of the map's squares lie along the edge of one square of the bootstrap."""

    @classmethod
    def usual(cls, grid: Grid, covered_cells: float, *, drawn: bool, halved_from: float = HALVED_FROM) -> MapCells:
        """Chooses the squares of the map. If they are not to be `drawn`, the larger ones of the bootstrap do."""
        edge = max(math.ceil(math.sqrt(covered_cells / _WANTED)), -(-max(grid.shape) // _MOST_ALONG), _LEAST_EDGE)
        edge += edge % 2 if edge >= HALVED_FROM else 0
        of_bootstrap = 3 * edge if edge >= 48 and covered_cells == grid.cells else edge
        if edge >= halved_from and max(grid.shape) <= edge // 2 * _MOST_ALONG:
            edge //= 2
        edge = edge if drawn else of_bootstrap
        return cls(Squares(grid, (edge, edge)), of_bootstrap // edge)

    def bootstrap_squares(self, numbers: Array) -> tuple[Array, Array]:
        """The row and column of the square of the bootstrap that each region lies in."""
        rows, columns = np.divmod(numbers, self.squares.grid.shape[1])
        return rows // self.in_a_bootstrap_square, columns // self.in_a_bootstrap_square

    def begin(self) -> None:
        self._parts: list[Summary] = []
        self._slots: dict[int, int] = {}
        """The regions being filled, and their rows in the two tables."""
        self._counts, self._sums, self._cells = np.zeros((0, 0), np.uint32), np.zeros((0, 3)), 0

    def add_errors(self, errors: BlockErrors) -> None:
        if not errors.compared:
            return
        window, edge, (coarse, lows, _) = errors.window, self.squares.edge, coarse_bins()
        numbers = self.squares.numbers(window)
        if len(self._slots) + numbers.size > len(self._counts):
            self._close()
        if numbers.size > len(self._counts):
            room = max(numbers.size, _REGIONS_AT_ONCE)
            self._counts, self._sums = np.zeros((room, len(lows) + 1), np.uint32), np.zeros((room, 3))
        slots = np.array(
            [[self._slots.setdefault(square, len(self._slots)) for square in row] for row in numbers.tolist()]
        )
        corner, self._cells = (window.top % edge[0], window.left % edge[1]), self._cells + errors.compared
        add_to_regions(
            errors.keys, errors.offsets, self.difference.centre, coarse, corner, edge, slots, self._counts, self._sums
        )

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        numbers = self.squares.holding(errors.columns, errors.rows)
        self._parts.append(summarise_groups(numbers, keys, offsets, self.difference.centre, self.table))

    def _close(self) -> None:
        if not self._slots:
            return
        regions, slots = np.ascontiguousarray(np.array(sorted(self._slots.items())).T)
        bins = self._counts.shape[1] - 1
        keys, counts = np.empty((2, min(self._cells, len(regions) * bins)), np.int64)
        filled = take_counts(regions, slots, self._counts, keys, counts)
        keys, counts = keys[:filled].copy(), counts[:filled].copy()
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


def chosen_squares(grid: Grid, metres: float | None) -> Squares | None:
    """The squares of --map-cell, with the whole number of cells that comes nearest to it."""
    if metres is None:
        return None
    across, down = ground.central_cell_size(grid)
    squares = Squares(grid, (max(round(metres / down), 1), max(round(metres / across), 1)))
    if metres < 1.5 * max(across, down) or squares.grid.cells > MOST_SQUARES:
        least = max(np.ceil(np.sqrt(grid.cells / MOST_SQUARES) * 1.01), 2) * max(across, down)
        raise InputError(
            f"--map-cell {metres:g} gives over {MOST_SQUARES:,} squares, or squares of one cell. Give at least "
            f"{np.ceil(least * 100) / 100:.10g} metres."
        )
    return squares


def takes_a_pass(squares: Squares | None, covered_cells: float) -> bool:
    """Whether the chosen squares are too many for sketches."""
    return squares is not None and covered_cells / math.prod(squares.edge) > _MOST_SKETCHED


def _quantile(rising: Array, counts: Array, share: float) -> Array:
    """A quantile of each sorted row, whose NaNs come last."""
    rows, position = np.arange(len(rising)), (counts - 1) * share
    low, high = (rising[rows, rounded(position).astype(np.int64)] for rounded in (np.floor, np.ceil))
    return np.asarray(low + (high - low) * (position % 1))


def _exact_figures(block: Block, squares: Squares, max_dh: float | None, gross_limit: float) -> Tally:
    numbers, (height, width) = squares.numbers(block.window), squares.edge
    dh = np.full((len(numbers) * height, numbers.shape[1] * width), np.nan)
    dh[: block.window.height, : block.window.width] = block.dh(block.window, max_dh)
    dh = dh.reshape(len(numbers), height, -1, width).swapaxes(1, 2).reshape(numbers.size, -1)
    counts = np.count_nonzero(~np.isnan(dh), axis=1)
    dh, numbers, counts = dh[counts > 0], numbers.ravel()[counts > 0], counts[counts > 0]
    median, sizes = _quantile(np.sort(dh), counts, 0.5), np.sort(np.abs(dh))
    nmad = NMAD_FACTOR * _quantile(np.sort(np.abs(dh - median[:, None])), counts, 0.5)
    gross = np.count_nonzero(sizes > gross_limit, axis=1) / counts
    return Tally.of(numbers, counts, np.column_stack([median, nmad, _quantile(sizes, counts, 0.95), gross]))


@dataclass
class FineMap(ErrorAnalysis):
    """A map with more squares than a summary has room for. Those that fit into a block get exact figures.

    It takes a pass of its own, after the one that gives the threshold of gross errors. Tasks hold whole squares, so
    that each sends back only their figures.
    """

    name = "accuracy map"

    squares: Squares
    ends: tuple[float, float]
    """The lowest and the highest offset from the centre."""
    gross_limit: float

    def begin(self) -> None:
        self._parts, self._sketches = list[Summary](), MapCells(self.squares).of(self.difference).start()

    def add(self, block: Block) -> None:
        if Layout.holds_in_a_block(self.squares.edge):
            self._parts.append({"map": _exact_figures(block, self.squares, self.difference.max_dh, self.gross_limit)})
        else:
            self._sketches.add(block)

    def summary(self) -> Summary:
        if not (sketches := self._sketches.summary()):
            return merge(*self._parts)
        regions = SparseRegions.of(sketches, self.difference.centre, *self.ends)
        counts, *figures = regions.map_bands(self.gross_limit)
        return {"map": Tally.of(regions.numbers, counts, np.column_stack(figures))}


def figures_of_squares(summary: Summary) -> tuple[Array, Array]:
    """The numbers of the squares that have errors, and a row for each of `MAP_BANDS`."""
    tally = summary["map"]
    bands = np.empty((len(MAP_BANDS), len(tally.keys)), np.float32 if tally.counts.max() < 1 << 24 else np.float64)
    bands[0], bands[1:] = tally.counts, tally.sums.T
    return tally.keys, bands
