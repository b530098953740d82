"""The relief under the report's map, from a few heights that each tile's inspection keeps."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import shapely

from demcompare.analyses.overview import overview_grid
from demcompare.arrays import Array
from demcompare.results.drawing import Drawing
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.measures import Relief, TileMeasures
from demcompare.workflows.accept.outlines import window_of

_SAMPLES_IN_ALL, _CELLS_TO_A_KEPT_SAMPLE = 300_000, 2000


def samples_along(shape: tuple[int, int], tiles: int) -> tuple[Array, Array]:
    """The rows and the columns to keep. They include a tile's first and last, so that neighbours join smoothly."""
    stride = math.sqrt(math.prod(shape) * tiles / _SAMPLES_IN_ALL)
    return _spread(shape[0], shape[0] / stride), _spread(shape[1], shape[1] / stride)


def _spread(size: int, count: float) -> Array:
    return np.linspace(0, size - 1, max(min(round(count), size), 2)).round().astype(int)


def to_be_kept(measures: TileMeasures) -> TileMeasures:
    """With a coarser relief: what is kept for --previous must be far smaller than the delivery."""
    if (relief := measures.relief) is None:
        return measures
    share = min(math.sqrt(measures.expected / _CELLS_TO_A_KEPT_SAMPLE / math.prod(relief.shape)), 1)
    rows, columns = (_spread(size, share * size) for size in relief.shape)
    heights = np.frombuffer(relief.heights, np.float32).reshape(relief.shape)[np.ix_(rows, columns)]
    return measures.model_copy(update={"relief": Relief(shape=(len(rows), len(columns)), heights=heights.tobytes())})


def draw_relief(delivery: Delivery, tiles: Mapping[int, TileMeasures], drawing: Drawing) -> None:
    if not (kept := {number: each.relief for number, each in tiles.items() if each.relief}):
        return
    boxes = shapely.bounds(delivery.footprints[list(kept)])
    whole = window_of(shapely.box(*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)))
    grid, stride = overview_grid(delivery.frame.cut(whole))
    boxes, owners = (boxes - [whole.left, whole.top] * 2) / stride - 0.5, np.full(grid.shape, -1)
    for owner, (left, top, right, bottom) in enumerate(np.ceil(boxes).astype(int).clip(0).tolist()):
        owners[top:bottom, left:right] = owner
    values = np.frombuffer(b"".join(each.heights for each in kept.values()), np.float32)
    shapes = np.array([each.shape for each in kept.values()])
    starts, (rows, columns) = np.cumsum(shapes.prod(axis=1)) - shapes.prod(axis=1), np.nonzero(owners >= 0)
    own = owners[rows, columns]
    (left, top, right, bottom), (down, across) = boxes[own].T, shapes[own].T
    y, x = (rows - top) / (bottom - top) * (down - 1), (columns - left) / (right - left) * (across - 1)
    j, i = np.minimum(y.astype(int), down - 2), np.minimum(x.astype(int), across - 2)
    first = starts[own] + j * across + i
    above, below = (values[each] + (values[each + 1] - values[each]) * (x - i) for each in (first, first + across))
    heights = np.full(grid.shape, np.nan, np.float32)
    heights[rows, columns] = above + (below - above) * (y - j)
    drawing.put_raster("relief", grid, heights[None])
