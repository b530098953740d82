"""An accuracy map with more squares than a summary could keep sketches for.

It takes a pass of its own, after the one that gives the threshold of gross errors. Tasks hold whole squares, so that
each sends back only their figures.
"""

import math
from dataclasses import dataclass

import numpy as np

from demcompare.align.stack import Block
from demcompare.analyses.plugin import ErrorAnalysis
from demcompare.analyses.regions import MapCells
from demcompare.arrays import Array
from demcompare.engine.layout import Layout
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.squares import Squares
from demcompare.stats.regions import MAP_BANDS, SparseRegions
from demcompare.stats.statistics import NMAD_FACTOR
from demcompare.stats.tally import Summary, Tally, merge

MOST_SQUARES, _MOST_SKETCHED = 1 << 22, 10_000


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
    """Squares that fit into a block get exact figures. Larger ones get them from sketches."""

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
