"""A Dask array as a raster. Its chunks are computed by the scheduler and handed to the task."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window


@dataclass(frozen=True)
class Chunks:
    """The tasks that make an array's chunks."""

    graph: Mapping[Any, Any]
    name: str
    row_edges: list[int]
    column_edges: list[int]

    def touching(self, window: Window) -> Iterator[tuple[tuple[str, int, int], Window]]:
        """The key and the cells of each chunk that has cells in the window."""
        rows, columns = self.row_edges, self.column_edges
        for j in range(bisect.bisect_right(rows, window.top) - 1, bisect.bisect_left(rows, window.bottom)):
            for i in range(bisect.bisect_right(columns, window.left) - 1, bisect.bisect_left(columns, window.right)):
                yield (self.name, j, i), Window(rows[j], rows[j + 1], columns[i], columns[i + 1])


@dataclass(frozen=True)
class ChunkedReader:
    name: str
    needed: Window
    chunk: tuple[int, int]
    chunks: Chunks | None = field(compare=False, repr=False)
    """Known only where the graph is built; a worker gets the computed cells instead."""

    @classmethod
    def of(cls, array: Any) -> ChunkedReader:
        blocks = array.to_delayed()
        first = blocks[0, 0]
        edges = ([0, *itertools.accumulate(sizes)] for sizes in array.chunks)
        chunks = Chunks(dict(first.__dask_graph__()), first.key[0], *edges)
        return cls(array.name, Window.of(array.shape), array.chunksize, chunks)

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkedReader, (self.name, self.needed, self.chunk, None)

    def cropped(self, window: Window) -> ChunkedReader:
        return replace(self, needed=window)

    def open(self) -> NoReturn:
        raise TypeError("A Dask array is read through the pieces that the engine supplies.")


def assemble(pieces: Sequence[tuple[Window, Array]], window: Window) -> Array:
    values = np.empty(window.shape, pieces[0][1].dtype)
    filled = 0
    for held, piece in pieces:
        if (common := held.clipped(window)).cells:
            if np.ma.isMaskedArray(piece) and not np.ma.isMaskedArray(values):
                values = np.ma.array(values, mask=False)
            values[common.within(window)] = piece[common.within(held)]
            filled += common.cells
    if filled < window.cells:
        raise AssertionError(f"The pieces supplied do not cover {window}.")
    return values
