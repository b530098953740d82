"""How well two tiles join, on a worker.

Across an edge between cells z0 and z1, with z-1 and z2 behind them, the step is (z1 - z0) less the mean of (z0 - z-1)
and (z2 - z1). A slope of any steepness gives 0, and a raised tile gives its height. The same figure on the lines inside
both tiles tells what the terrain does by itself.
"""

from __future__ import annotations

import math

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.tile import Tile
from demcompare.workflows.accept.measures import EdgeMeasures
from demcompare.workflows.accept.neighbours import Neighbour, read_tile

LEAST_STEPS = 30
_LINES = 18
"""Of each tile. They give 15 steps that draw on no cell of the other."""
_WIDEST_OVERLAP, _WIDEST_RIM = 256, 3


def shares_an_edge(own: Window, other: Window) -> bool:
    common = own.clipped(other)
    rows, columns = common.bottom - common.top, common.right - common.left
    return min(rows, columns) >= 0 and max(rows, columns) * max(min(rows, columns), 1) >= LEAST_STEPS


def measure_edge(tile: Tile, other: Neighbour, cache: ChunkCache) -> EdgeMeasures:
    """Raises InputError if either is damaged."""
    own, common = tile.grid.window, tile.grid.window.clipped(other.box)
    upright = common.width < common.height
    axis = 2 if upright else 0
    start, end = common[axis], common[axis + 1]

    def lines(first: int, last: int, of_other: bool) -> Array:
        """One row for each line along the edge."""
        window = common._replace(left=first, right=last) if upright else common._replace(top=first, bottom=last)
        values = other.lend(tile.grid, window, cache, "bilinear") if of_other else read_tile(tile, window, cache)
        return np.array(values.T if upright else values, np.float64, order="C")

    other_first = sum(other.box[axis : axis + 2]) < sum(own[axis : axis + 2])
    before, after = lines(end - _LINES, end, other_first), lines(start, start + _LINES, not other_first)
    inner = np.vstack([_steps(before), _steps(after)])
    if end > start:
        first = max(start, (start + end - _WIDEST_OVERLAP) // 2)
        ours, theirs = (lines(first, min(first + _WIDEST_OVERLAP, end), each).reshape(1, -1) for each in (False, True))
        steps = theirs - ours
    else:
        ours, theirs = (after[0], before[-1]) if other_first else (before[-1], after[0])
        steps = _steps(np.vstack([before[-2:], after[:2]])) * (-1 if other_first else 1)
        if np.isfinite(steps).sum() < LEAST_STEPS and any(gap := (_void_lines(before[::-1]), _void_lines(after))):
            before, after = before[: _LINES - gap[0]], after[gap[1] :]
            ours, theirs = (after[0], before[-1]) if other_first else (before[-1], after[0])
            # The same figure, with the slope carried over the gap.
            across = np.vstack([before[-2:], np.full((sum(gap), before.shape[1]), np.nan), after[:2]])
            steps = _steps(across, sum(gap)) * (-1 if other_first else 1)
            inner = np.vstack([_steps(before, sum(gap)), _steps(after, sum(gap))])
    (count,), (step,), (size,) = _medians(steps)
    counts, usual_steps, usual_sizes = _medians(inner)
    if count < LEAST_STEPS or (enough := counts >= LEAST_STEPS).sum() < 3:
        # Where the same cells are in both tiles, they must agree whatever the terrain does.
        if count < LEAST_STEPS or end == start:
            return EdgeMeasures()
        usual_steps = usual_sizes = np.zeros(len(counts))
        enough = np.ones(len(counts), bool)
    valid, along = ~np.isnan(ours + theirs), np.flatnonzero(~np.isnan(steps).reshape(-1, before.shape[1]).all(axis=0))
    middle = (start + end) / 2 - 0.5, common[2 - axis] + float(along[len(along) // 2])
    with np.errstate(all="ignore"):
        ratio = float((theirs[valid] * ours[valid]).sum() / (ours[valid] ** 2).sum())
    return EdgeMeasures(
        count=int(count),
        overlap=end > start,
        step=float(step),
        size=float(size),
        scatter=float(_medians(steps - step)[2][0]),
        differing=float((np.abs(steps) > 0.02).sum() / count),
        usual_step=math.sqrt(np.mean(usual_steps[enough] ** 2)),
        usual_size=math.sqrt(np.mean(usual_sizes[enough] ** 2)),
        ratio=ratio,
        row=middle[upright],
        column=middle[not upright],
    )


def _void_lines(z: Array) -> int:
    """Of a rim that has no heights, which must not switch the test off."""
    return next((count for count in range(_WIDEST_RIM + 1) if np.isfinite(z[count]).sum() >= LEAST_STEPS), 0)


def _steps(z: Array, gap: int = 0) -> Array:
    """Over `gap` lines that are left out."""
    rises, span = np.diff(z, axis=0), gap + 1
    return np.asarray(z[1 + span : -1] - z[1 : -1 - span] - span * (rises[: -1 - span] + rises[1 + span :]) / 2)


def _medians(steps: Array) -> tuple[Array, Array, Array]:
    """For each row: its valid steps, their median, and that of their absolute values."""
    narrow = steps.astype(np.float32)
    return np.isfinite(narrow).sum(axis=1), row_medians(narrow), row_medians(np.abs(narrow))


def row_medians(values: Array) -> Array:
    """Passing over NaN. Sorting is many times quicker than `np.nanmedian`."""
    ordered, counts, rows = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1), np.arange(len(values))
    return np.asarray(
        (ordered[rows, np.maximum(counts - 1, 0) // 2].astype(np.float64) + ordered[rows, counts // 2]) / 2
    )
