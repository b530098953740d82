"""Dask arrays that do nothing but read a file, as `open_rasterio` and `open_zarr` make them.

As a graph, such an array is read in whole chunks, each before the task that needs it and again for every sample of a
few cells. So tasks read it themselves, a window at a time, from the very object that its chunks would be cut from. The
cells are the same. Any graph that is not known to be of this kind is computed as it stands.
"""

from __future__ import annotations

import itertools
import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from dask.array.chunk import getitem
from dask.array.core import getter
from dask.task_spec import Task
from xarray.core import indexing

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.rasters.header import DirectReader

_READ_CELLS = 1 << 21
_MOST_PICKLED_BYTES = 1 << 16
"""A source that is larger holds cells, and must not travel with every task."""
_WHOLE = slice(None)


@dataclass(frozen=True, eq=False)
class SourceReader(DirectReader):
    name: str
    """That of the Dask array, which changes with its content."""
    source: Any
    layer: tuple[int, ...]
    """Its index along any dimensions before the rows."""

    @classmethod
    def of(cls, array: Any) -> SourceReader | None:
        """None unless the array is one whole layer of a file that xarray reads when it is sliced."""
        graph, name, layer = array.dask, array.name, tuple[int, ...]()
        if len(graph.layers) == 3 and len(graph.dependencies[name]) == 1:
            (whole,) = graph.dependencies[name]
            if (index := _layer_taken(graph, name, whole, array.numblocks)) is None:
                return None
            name, layer = whole, index
        source = graph.layers.get(original := f"original-{name}", {}).get(original)
        # xarray promises nothing of this class.
        is_lazy = isinstance(source, getattr(indexing, "ImplicitToExplicitIndexingAdapter", ()))
        if not (is_lazy and source.shape[len(layer) :] == array.shape and _is_small(source)):
            return None
        if _cells_read(graph, (name, *[0] * len(source.shape))) is None:
            return None
        return cls(array.name, source, layer)

    def __dask_tokenize__(self) -> str:
        return self.name

    def read(self, window: Window) -> Array:
        values = np.asarray(self.source[(*self.layer, *window.slices)])
        # A view may be of cells that the source keeps.
        return values if values.flags.owndata else values.copy()


def read_shape(chunk: tuple[int, int], stored_rows: int) -> tuple[int, int]:
    """Whole rows of a Dask chunk, so that strips are decoded no more often than the chunks would."""
    rows, columns = chunk
    return min(max(_READ_CELLS // columns // stored_rows, 1) * stored_rows, rows), columns


def _cells_read(graph: Any, key: tuple[Any, ...]) -> tuple[slice, ...] | None:
    """The cells of its source that this chunk is, if it is read in the plain way and under no lock of Dask's."""
    task = dict(graph.cull({key})).get(key)
    if not (isinstance(task, Task) and task.func is getter and len(task.args) == 2 and not task.kwargs):
        return None
    cells: tuple[slice, ...] | None = getattr(task.args[1], "value", None)
    return cells


def _layer_taken(graph: Any, name: str, whole: str, blocks: tuple[int, int]) -> tuple[int, ...] | None:
    """The index by which `name` is one layer of `whole`, if every one of its chunks says so."""
    taken = set()
    for place in itertools.product(*map(range, blocks)):
        task = graph.layers[name].get((name, *place))
        if not (isinstance(task, Task) and task.func is getitem and len(task.args) == 2):
            return None
        key, index = getattr(task.args[0], "key", ()), task.args[1]
        if not (isinstance(index, tuple) and all(isinstance(number, int) for number in index[:-2])):
            return None
        if key[:1] != (whole,) or key[-2:] != place or index[-2:] != (_WHOLE, _WHOLE):
            return None
        taken.add((key[:-2], index[:-2]))
    (chunk, within), *others = taken
    if others or (cells := _cells_read(graph, (*chunk, 0, 0))) is None:
        return None
    return tuple(int(along.start) + number for along, number in zip(cells, within, strict=False))


def _is_small(source: Any) -> bool:
    buffers: list[pickle.PickleBuffer] = []
    try:
        size = len(cloudpickle.dumps(source, protocol=5, buffer_callback=buffers.append))
    except (pickle.PicklingError, TypeError):
        # It has an open file or the like, which only threads can share.
        return False
    return size + sum(memoryview(buffer).nbytes for buffer in buffers) <= _MOST_PICKLED_BYTES
