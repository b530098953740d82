"""A function of windows as a lazy DataArray."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.task_spec import Task

from demcompare.arrays import Array
from demcompare.engine.graph import Graph, Work, add_work
from demcompare.engine.layout import Layout, Part
from demcompare.geo.window import Window
from demcompare.io.output import writers
from demcompare.io.rasters.chunk_cache import ChunkCache

if TYPE_CHECKING:
    import xarray as xr

_EDGE = 2048


def lazy_raster(
    function: Callable[[Any, ChunkCache, Window], Array],
    whole: Part,
    content: writers.Content,
    chunk: int | None,
    halo: int = 0,
) -> xr.DataArray:
    """`function(part, cache, window)` gives the cells of any window."""
    import dask.array
    import rioxarray  # noqa: F401 - gives the result its .rio accessor
    import xarray as xr

    edge = chunk or (_EDGE if content.grid.cells < 1 << 36 else 4 * _EDGE)
    layout = Layout.regular(content.grid.shape, (edge, edge), (halo, halo))
    name = f"{content.bands[0]}-{uuid.uuid4().hex}"
    graph: Graph = {}
    for task, part in layout.tasks(whole):
        add_work(graph, (name, task.top, task.left), Work(_typed, part, (function, layout.window(task), content.dtype)))
    chunks = tuple(tuple(np.diff(edges).tolist()) for edges in (layout.row_edges, layout.column_edges))
    for (j, height), (i, width) in itertools.product(*map(enumerate, chunks)):
        if (name, j, i) not in graph:
            graph[name, j, i] = Task((name, j, i), np.full, (height, width), content.nodata, content.dtype)
    values = dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), content.dtype))
    array = xr.DataArray(
        values, writers.coordinates(content.grid), ("y", "x"), content.bands[0], {"units": content.unit}
    )
    array.encoding.update(grid_mapping="spatial_ref", _FillValue=content.nodata)
    return array


def _typed(part: Part, cache: ChunkCache, function: Callable[..., Array], window: Window, dtype: str) -> Array:
    return function(part, cache, window).astype(dtype, copy=False)
