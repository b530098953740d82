"""Every so-manyth cell, for the maps of the report."""

import logging

import numpy as np

from demcompare.align.surface import Surface
from demcompare.analyses.difference import BlockErrors
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.results.drawing import Drawing
from demcompare.stats.tally import Summary, Tally, merge

_PIXELS, _MOST_ALONG = 300_000, 1500
_MOST_READ_FOR_RELIEF = 1 << 25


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
    pixels = rows[:, None] // stride * coarse.shape[1] + columns // stride
    return pixels, np.ix_(rows - window.top, columns - window.left)


def relief_of(heights: Array, grid: Grid, window: Window) -> Summary:
    """The overview's pixels among these heights of a window."""
    pixels, cells = overview_cells(grid, window)
    known = ~np.isnan(values := heights[cells])
    return {"relief": Tally.of(pixels[known], np.ones(known.sum()), values[known])}


def put_relief(summary: Summary, grid: Grid, drawing: Drawing) -> None:
    if "relief" in summary:
        coarse, tally = overview_grid(grid)[0], summary["relief"]
        heights = np.full(coarse.cells, np.nan, np.float32)
        heights[tally.keys] = tally.sums[:, 0]
        drawing.put_raster("relief", coarse, heights.reshape(1, *coarse.shape))


def _read_relief(part: Surface, cache: ChunkCache, window: Window) -> Summary:
    return relief_of(part.read(window, cache), part.grid, window)


def draw_relief(surface: Surface, engine: Engine, drawing: Drawing) -> None:
    """Reads a backdrop for a run that reads only parts of its model, unless that would be a long read."""
    is_local = not (surface.chunked_readers() or surface.remote)
    if surface.covered_cells <= _MOST_READ_FOR_RELIEF and is_local:
        layout = Layout.regular(surface.grid.shape, (2048, 2048))
        works = [Work(_read_relief, part, (layout.window(task),)) for task, part in layout.tasks(surface)]
        try:
            put_relief(merge(*engine.map(None, works)), surface.grid, drawing)
        except InputError as error:
            # No figure draws on the tile that is damaged, or the run would have stopped at it.
            logging.getLogger("demcompare").warning("The map has no relief: %s", error)


class Overview(ErrorAnalysis):
    name = "overview"
    halo = Halo(1, 1)

    def begin(self) -> None:
        self._parts: list[Summary] = []

    def add_errors(self, errors: BlockErrors) -> None:
        pixels, cells = overview_cells(self.difference.grid, errors.window)
        heights = errors.unmasked[1][errors.block.own][cells]
        groups, tangents = errors.terrain
        columns_of = errors.offsets[cells], heights, np.where(groups[cells] != NO_SLOPE, tangents[cells], np.nan)
        known = ~np.isnan(heights)
        values = np.stack(columns_of, axis=-1)[known].astype(np.float32)
        self._parts.append({"overview": Tally.of(pixels[known], np.ones(len(values)), values)})

    def summary(self) -> Summary:
        return merge(*self._parts)

    def finalise(self, measured: Measured) -> tuple[Grid, Array]:
        """The overview's grid, and its bands: dh, height and tan(slope)."""
        difference = measured.difference
        grid, tally = overview_grid(difference.grid)[0], measured.summary["overview"]
        bands = np.full((3, grid.cells), np.nan, np.float32)
        bands[:, tally.keys] = (tally.sums + np.array([difference.centre, 0, 0])).T
        return grid, bands.reshape(3, *grid.shape)
