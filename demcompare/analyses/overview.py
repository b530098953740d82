"""Every so-manyth cell, for the maps of the report."""

import numpy as np

from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Analysis, Measured
from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.stats.tally import Summary, Tally, merge

_PIXELS, _MOST_ALONG = 300_000, 1500


def overview_grid(grid: Grid) -> tuple[Grid, int]:
    stride = max(int(np.ceil(np.sqrt(grid.cells / _PIXELS))), -(-max(grid.shape) // _MOST_ALONG))
    return grid.coarsened(stride), stride


def overview_cells(grid: Grid, window: Window) -> tuple[Array, tuple[Array, ...]]:
    """The numbers of the overview's pixels in a window, and an index to the cells that stand for them."""
    coarse, stride = overview_grid(grid)
    rows, columns = (
        np.arange(start + (min(stride, size) // 2 - start) % stride, stop, stride)
        for start, stop, size in zip(window[::2], window[1::2], grid.shape, strict=True)
    )
    return rows[:, None] // stride * coarse.shape[1] + columns // stride, np.ix_(
        rows - window.top, columns - window.left
    )


class Overview(Analysis):
    name = "overview"
    halo = Halo(1, 1)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._parts: list[Summary] = []

    @classmethod
    def is_wanted(cls, context: Context) -> bool:
        return context.mapped

    def add(self, errors: BlockErrors) -> None:
        pixels, cells = overview_cells(self.context.grid, errors.window)
        heights = errors.block.reference[errors.block.own][cells]
        groups, tangents = errors.terrain
        columns_of = errors.offsets[cells], heights, np.where(groups[cells] != NO_SLOPE, tangents[cells], np.nan)
        known = ~np.isnan(heights)
        values = np.stack(columns_of, axis=-1)[known].astype(np.float32)
        self._parts.append({"overview": Tally.of(pixels[known], np.ones(len(values)), values)})

    def summary(self) -> Summary:
        return merge(*self._parts)

    @classmethod
    def finalise(cls, measured: Measured) -> tuple[Grid, Array]:
        """The bands dh, height and tan(slope)."""
        context = measured.context
        grid, tally = overview_grid(context.grid)[0], measured.summary["overview"]
        bands = np.full((3, grid.cells), np.nan, np.float32)
        bands[:, tally.keys] = (tally.sums + np.array([context.centre, 0, 0])).T
        return grid, bands.reshape(3, *grid.shape)
