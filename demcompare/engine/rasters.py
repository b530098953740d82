"""Rasters that follow from a stack's cells. One definition serves both a file and a lazy array."""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from demcompare.align.stack import Block, Stack
from demcompare.arrays import Array
from demcompare.engine.layout import Layout, Part
from demcompare.engine.passes import Writing
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.io.output import forms, writers
from demcompare.io.output.raster import Destination
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic

if TYPE_CHECKING:
    import xarray as xr

MODEL = "model"
_CHUNK, _BLOCK = 2048, 1024
_MOST_CHUNKS = 1 << 14
"""Beyond so many, the chunks of an array whose inputs have none are twice as wide."""


@dataclass(frozen=True)
class DerivedRaster:
    content: writers.Content
    values: Callable[[Block, Window], Array]
    """Gives its values on any cells that the block holds."""
    margin: int = 0
    """The cells that this takes beyond each one that it gives."""

    def writing(self, destination: Destination) -> Writing:
        return Writing(forms.raster_at(destination, self.content), self.values, self.margin)


def dh_raster(grid: Grid, max_dh: float | None, dtype: str = "float32") -> DerivedRaster:
    content = writers.Content(grid, ["dh"], dtype=dtype, quick=True)
    return DerivedRaster(content, functools.partial(Block.dh, max_dh=max_dh))


def lazy_rasters(
    stack: Stack,
    rasters: Mapping[str, DerivedRaster],
    inputs: Sequence[Mosaic],
    chunk: int | None = None,
    block: int | None = None,
) -> xr.Dataset:
    """It has the coordinates and the chunks of the first of the `inputs` that has the stack's cells."""
    margin = max(raster.margin for raster in rasters.values())
    cells = functools.partial(_of_a_block, [raster.values for raster in rasters.values()], margin)
    contents = {name: raster.content for name, raster in rasters.items()}
    return lazy_dataset(cells, stack, contents, inputs, chunk, margin, block or _BLOCK)


def _of_a_block(
    functions: Sequence[Callable[[Block, Window], Array]], margin: int, stack: Stack, cache: ChunkCache, window: Window
) -> list[Array]:
    with Block(stack, window, Halo(margin, margin), cache) as block:
        return [function(block, window) for function in functions]


def lazy_dataset(
    cells: Callable[[Any, ChunkCache, Window], Sequence[Array]],
    whole: Part | Sequence[Part],
    contents: Mapping[str, writers.Content],
    inputs: Sequence[Mosaic],
    chunk: int | None = None,
    halo: int = 0,
    block: int = _BLOCK,
) -> xr.Dataset:
    """`cells(part, cache, window)` gives each raster's values in a window of up to `block` cells each way.

    Several parts lie along a first dimension, `model`, and each has chunks of its own.
    """
    import dask.array
    import rioxarray  # noqa: F401 - gives the result its .rio accessor
    import xarray as xr

    from demcompare.align.labels import Labels, even_chunks
    from demcompare.engine.lazy_layer import LazyLayer

    first = next(iter(contents.values()))
    labels = Labels.on(first.grid, inputs)
    edge = chunk or (_CHUNK if first.grid.cells < _MOST_CHUNKS * _CHUNK**2 else 2 * _CHUNK)
    chunks = (None if chunk else labels.chunks) or [even_chunks(size, edge) for size in first.grid.shape]
    order = tuple(slice(None, None, -1 if flip else 1) for flip in labels.flips)
    chunks = tuple(sizes[way] for sizes, way in zip(chunks, order, strict=True))
    rows, columns = ([0, *itertools.accumulate(sizes)] for sizes in chunks)
    layout = Layout(rows, columns, range(len(rows)), range(len(columns)), (halo, halo))
    name = f"{'-'.join(contents)}-{uuid.uuid4().hex}"
    types = [(content.dtype, content.nodata) for content in contents.values()]
    filled, void = functools.partial(_filled, cells, block, types), functools.partial(_voids, types)
    wholes: dict[tuple[int, ...], Part]
    dims: tuple[str, ...]
    if isinstance(whole, Sequence):
        wholes = {(number,): part for number, part in enumerate(whole)}
        dims, chunks = (MODEL, *labels.dims), ((1,) * len(whole), *chunks)
    else:
        wholes, dims = {(): whole}, labels.dims
    graph = LazyLayer(name, layout, filled, wholes, void).as_graph()
    # Each of its chunks is a list, with an array for each raster.
    together, variables = dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(dims))), {}
    for number, (stem, content) in enumerate(contents.items()):
        values = together.map_blocks(_raster, number, len(dims), meta=np.empty((0,) * len(dims), content.dtype))
        attributes = ({"units": content.unit} if content.unit else {}) | (content.tags if content.heights else {})
        encoding = {"grid_mapping": "spatial_ref", "_FillValue": content.nodata}
        variables[stem] = xr.Variable(dims, values, attributes, encoding)
    mapping = writers.coordinates(replace(first.grid.flipped(*labels.flips), crs=first.crs))["spatial_ref"]
    scalars = {name: value for name, value in labels.scalars.items() if name not in dims}
    dataset = xr.Dataset(variables, scalars | labels.axes | {"spatial_ref": mapping})
    return dataset.isel(dict(zip(labels.dims, order, strict=True)))


def _raster(rasters: Sequence[Array], number: int, dimensions: int) -> Array:
    return rasters[number].reshape((1,) * (dimensions - 2) + rasters[number].shape)


def _voids(types: Sequence[tuple[str, float]], window: Window) -> list[Array]:
    """They take no memory."""
    return [np.broadcast_to(np.array(nodata, dtype), window.shape) for dtype, nodata in types]


def _filled(
    cells: Callable[..., Sequence[Array]],
    edge: int,
    types: Sequence[tuple[str, float]],
    part: Part,
    cache: ChunkCache,
    window: Window,
) -> list[Array]:
    """Block by block, so that a large chunk takes little more memory than its own."""
    rasters = [np.empty(window.shape, dtype) for dtype, _ in types]
    for top in range(window.top, window.bottom, edge):
        for left in range(window.left, window.right, edge):
            block = Window(top, top + edge, left, left + edge).clipped(window)
            for raster, values in zip(rasters, cells(part, cache, block), strict=True):
                raster[block.within(window)] = values
        cache.next_row()
    return rasters
