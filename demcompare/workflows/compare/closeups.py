"""Small windows and profiles at full resolution, read again for the report."""

import numpy as np

from demcompare.align.mapping import enclosing
from demcompare.align.stack import DEM, Stack
from demcompare.arrays import Array
from demcompare.assessment.areas import AccuracyMap, Area
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import probe_all
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.options.groups import Assessing
from demcompare.results.drawing import Drawing
from demcompare.workflows.compare.options import CompareOptions

_EDGE, _LARGEST_EDGE, _PROFILE_POINTS = 160, 1024, 4000


def _corners(given: object, grid: Grid, flag: str) -> tuple[Array, Array]:
    try:
        numbers = np.array(given.split(",") if isinstance(given, str) else given, float).reshape(2, 2)
    except ValueError as error:
        raise InputError(f"{flag} needs four numbers, X1,Y1,X2,Y2, in the CRS of the comparison grid.") from error
    columns, rows = grid.transform.invert(numbers[:, 0], numbers[:, 1])
    cells = enclosing(columns, rows, 0)
    if cells is None or not np.isfinite(numbers).all() or not cells.clipped(grid.window).cells:
        raise InputError(
            f"{flag} lies outside the comparison grid, which spans {', '.join(f'{end:.10g}' for end in grid.bounds)}."
        )
    return columns, rows


def chosen_views(options: CompareOptions, grid: Grid) -> tuple[Window | None, tuple[Array, Array] | None]:
    """The user's window and line, checked."""
    window = None if options.window is None else enclosing(*_corners(options.window, grid, "--window"), 0)
    window = window and window.clipped(grid.window)
    if window and max(window.shape) > _LARGEST_EDGE:
        raise InputError(
            f"--window is {window.width} x {window.height} cells. Keep it within {_LARGEST_EDGE} each way."
        )
    return window, None if options.profile is None else _corners(options.profile, grid, "--profile")


def _around(area: Area, grid: Grid) -> Window:
    column, row = grid.transform.invert(area.x, area.y)
    top, left = (
        int(max(0, min(middle - _EDGE / 2, size - _EDGE)))
        for middle, size in zip((row, column), grid.shape, strict=True)
    )
    return Window(top, top + _EDGE, left, left + _EDGE).clipped(grid.window)


def _heights_and_dh(pair: Stack, cache: ChunkCache, window: Window, max_dh: float | None) -> tuple[Array, Array]:
    return pair.heights(cache, window), pair.dh(cache, window, max_dh).astype(np.float32)


def gather(pair: Stack, engine: Engine, options: Assessing, accuracy: AccuracyMap, drawing: Drawing) -> None:
    """Puts a typical window, the worst one, and any window and line that the user chose into the drawing."""
    window, line = chosen_views(options, pair.grid) if isinstance(options, CompareOptions) else (None, None)
    windows = {"typical": _around(accuracy.typical, pair.grid), "worst": _around(accuracy.area(0), pair.grid)}
    if windows["typical"] == windows["worst"]:
        del windows["typical"]
    windows |= {"chosen": window} if window else {}
    max_dh = getattr(options, "max_dh", None)
    works = [Work(_heights_and_dh, pair.subset(cells), (cells, max_dh)) for cells in windows.values()]
    for (name, cells), (heights, dh) in zip(windows.items(), engine.map(None, works), strict=True):
        drawing.put_raster(f"window.{name}", pair.grid.cut(cells), heights)
        drawing.arrays[f"window.{name}.dh"] = dh
    if line is not None:
        along, down = np.diff(line).ravel()
        share = np.linspace(0, 1, int(np.clip(np.hypot(along, down) + 1, 2, _PROFILE_POINTS)))
        columns, rows = line[0][0] + share * along, line[1][0] + share * down
        stacks = [Stack(pair.grid, {DEM: surface}) for surface in pair.models.values()]
        heights_along = [probe_all(stack, engine, columns, rows).heights for stack in stacks]
        length = np.hypot(*np.multiply((along, down), ground.central_cell_size(pair.grid)))
        drawing.arrays["profile"] = np.array([share * length, *heights_along])
