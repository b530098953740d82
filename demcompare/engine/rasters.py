"""A function of windows as a whole raster: a lazy DataArray, or a file."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.task_spec import Task

from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Graph, Work, add_work
from demcompare.engine.layout import Layout, Part
from demcompare.geo.window import Window
from demcompare.io.output import writers
from demcompare.io.rasters.chunk_cache import ChunkCache

if TYPE_CHECKING:
    import xarray as xr

_EDGE = 2048


@dataclass(frozen=True)
class Raster:
    """`function(part, cache, window)` gives the cells of any window."""

    function: Callable[[Any, ChunkCache, Window], Array]
    part: Part
    content: writers.Content
    halo: int = 0

    def _tasks(self, edge: int) -> tuple[Layout, list[tuple[Window, Part]]]:
        layout = Layout.regular(self.content.grid.shape, (edge, edge), (self.halo, self.halo))
        return layout, list(layout.tasks(self.part))

    def lazy(self, chunk: int | None) -> xr.DataArray:
        import dask.array
        import rioxarray  # noqa: F401 - gives the result its .rio accessor
        import xarray as xr

        content = self.content
        layout, tasks = self._tasks(chunk or (_EDGE if content.grid.cells < 1 << 36 else 4 * _EDGE))
        name = f"{content.bands[0]}-{uuid.uuid4().hex}"
        graph: Graph = {}
        for task, part in tasks:
            add_work(
                graph,
                (name, task.top, task.left),
                Work(_typed, part, (self.function, layout.window(task), content.dtype)),
            )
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

    def write(self, path: Path, engine: Engine, name: str) -> None:
        """As a GeoTIFF, in a pass of its own with this name."""
        layout, tasks = self._tasks(max(_EDGE, -(-8 * self.halo // writers.TILE) * writers.TILE))
        works = [Work(_typed, part, (self.function, layout.window(task), self.content.dtype)) for task, part in tasks]
        with writers.geotiff(path, self.content) as write:
            engine.stream(name, works, lambda index, values: write(layout.window(tasks[index][0]), values))


def _typed(part: Part, cache: ChunkCache, function: Callable[..., Array], window: Window, dtype: str) -> Array:
    return function(part, cache, window).astype(dtype, copy=False)
