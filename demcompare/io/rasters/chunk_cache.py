"""Reading for one task: few open files, and each stored chunk decoded once although halos overlap.

Decoding is most of a run's time, and a file can only be decoded in whole chunks (TIFF tiles or strips). A block's
halo reaches into the chunks of its neighbours, so without a cache each chunk would be decoded up to four times. A
task walks its blocks row by row, so the cache keeps what the last row used and drops the rest. GDAL's own cache
cannot do this job: it holds stored values rather than metres, and is one lock for all threads.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from demcompare.arrays import Array, Floats
from demcompare.geo.window import Window
from demcompare.io.rasters.decoding import Decoding, Fills, with_untagged_voids
from demcompare.io.rasters.header import Handle, Reader, chunks_in
from demcompare.io.rasters.parsed_text import parsed_text
from demcompare.io.rasters.tile import FillSample, Tile

Pieces: TypeAlias = Mapping[str, Sequence[tuple[Window, Array]]]
"""Computed parts of Dask arrays, by the array's name."""

MOST_BYTES = 320 << 20
_FETCHED_AT_ONCE = 1 << 21
"""Cells of one tile."""


@dataclass(slots=True, weakref_slot=True)
class _Decoded:
    values: Floats
    untagged: bool
    unusual: bool
    """Whether it may hold fills. They are not blanked here, since the sample is read from the same chunks."""


@dataclass
class _Settled:
    fills: Fills | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


@functools.lru_cache(maxsize=64)
def _settled(sample: str) -> _Settled:
    """The fills of a named sample. A process reads a sample once, though each of its tasks brings a copy."""
    return _Settled()


class _Kept(NamedTuple):
    chunk: _Decoded
    last_row: int


SharedChunks: TypeAlias = WeakValueDictionary[tuple[Reader, Decoding, Window], _Decoded]
"""The chunks that any task of one run holds just now, so that its neighbours need not decode them too."""


class ChunkCache:
    """Not for sharing between threads, though `shared_chunks` is."""

    def __init__(
        self,
        pieces: Pieces | None = None,
        before_decoding: Callable[[], None] = lambda: None,
        shared_chunks: SharedChunks | None = None,
    ) -> None:
        self.met_untagged = False
        """Set by any read that may hold untagged voids; the caller clears it."""
        self.most_open = 3
        """The most files that stay open. A caller that reads from more for each block raises it."""
        self.most_bytes = MOST_BYTES
        """Of decoded chunks. A caller that needs less may lower it."""
        self._pieces, self._before_decoding = pieces or {}, before_decoding
        self._shared_chunks = SharedChunks() if shared_chunks is None else shared_chunks
        self._handles: OrderedDict[Reader, Handle] = OrderedDict()
        self._sources: dict[tuple[Reader, Decoding], object] = {}
        """Stand-ins that are quicker to hash."""
        self._kept: OrderedDict[tuple[object, Window], _Kept] = OrderedDict()
        self._announced: set[tuple[object, Window]] = set()
        self._passed: dict[tuple[object, Window], int] = {}
        """The chunks that the next row is not likely to need, each with the last block that used it."""
        self._own_samples: dict[Tile, FillSample] = {}
        self._bytes = 0
        self._row = self._block = 0

    def __enter__(self) -> ChunkCache:
        return self

    def __exit__(self, *error: object) -> None:
        self._kept.clear()
        while self._handles:
            self._handles.popitem()[1].close()

    def next_block(self) -> None:
        """Call after each block. With many rasters, the chunks that the walk has left do not wait for the row's end."""
        if self._bytes > self.most_bytes // 2:
            for key in [key for key, block in self._passed.items() if block < self._block]:
                self._drop(key)
        self._block += 1

    def next_row(self, remembered: int = 1) -> None:
        """Call after each row of blocks. Chunks that none of the last so many rows used lie behind, and are dropped."""
        while self._kept and next(iter(self._kept.values())).last_row <= self._row - remembered:
            self._drop(next(iter(self._kept)))
        self._row += 1

    def parts(self, tile: Tile, window: Window) -> Iterator[tuple[tuple[slice, slice], Floats]]:
        """Read-only pieces that together fill a window of the tile's grid, each with its place in the window."""
        for in_window, values, chunk in self._parts_with_fills(tile, window):
            self.met_untagged |= chunk.untagged
            if chunk.unusual and (fills := self._fills_of(tile).among(values, tile.decoding)).any():
                self.met_untagged = True
                yield in_window, with_untagged_voids(values, fills)
            else:
                yield in_window, values

    def _fills_of(self, tile: Tile) -> Fills:
        if (sample := tile.sample or self._own_samples.get(tile)) is None:
            sample = self._own_samples[tile] = FillSample.of([tile])
        with (settled := _settled(sample.name)).lock:
            if settled.fills is None:
                windows = [self._sampled(window) for window in sample.windows]
                settled.fills = Fills.of(windows, sample.windows[0][0][0].decoding)
            return settled.fills

    def _sampled(self, in_tiles: Sequence[tuple[Tile, Window]]) -> Floats:
        metres = np.full(in_tiles[0][1].shape, np.nan)
        for tile, window in in_tiles:
            inside = window.clipped(tile.grid.window)
            for cells, values, _ in self._parts_with_fills(tile, inside):
                covered = metres[inside.within(window)][cells]
                np.copyto(covered, values, where=np.isnan(covered))
        return metres

    def _parts_with_fills(self, tile: Tile, window: Window) -> Iterator[tuple[tuple[slice, slice], Floats, _Decoded]]:
        wanted, source = tile.in_storage(window), self._sources.setdefault((tile.reader, tile.decoding), object())
        # All are worked out first, since each copy or decoding pushes Python out of the processor's cache.
        cuts = [(held, *tile.places(held, wanted)) for held in self._read_windows(tile, wanted)]
        if tile.remote and len(cuts) > 1:
            self.announce(tile, window, window)
        for held, in_chunk, in_window in cuts:
            chunk = self._chunk(tile, source, held)
            if tile.read_shape and 2 * max(in_window[0].indices(window.height)[:2]) < window.height:
                self._passed[source, held] = self._block
            else:
                self._passed.pop((source, held), None)
            yield in_window, chunk.values[in_chunk], chunk

    def announce(self, tile: Tile, window: Window, all_needed: Window) -> None:
        """These cells of a remote tile will be read soon, and in time `all_needed`, which may be fetched along."""
        rows = Window(window.top, window.bottom, all_needed.left, all_needed.right)
        window = next((wider for wider in (all_needed, rows) if wider.cells <= _FETCHED_AT_ONCE), window)
        source = self._sources.setdefault((tile.reader, tile.decoding), object())
        needed = self._read_windows(tile, tile.in_storage(window))
        if new := [held for held in needed if (source, held) not in self._announced]:
            self._announced.update((source, held) for held in new)
            tile.reader.prefetch(Window.around(new))

    @staticmethod
    def _read_windows(tile: Tile, wanted: Window) -> list[Window]:
        if tile.read_shape is None:
            return [wanted]
        return [held.clipped(tile.stored) for _, _, held in chunks_in(wanted, tile.read_shape)]

    def _chunk(self, tile: Tile, source: object, window: Window) -> _Decoded:
        if tile.read_shape is None:
            return self._decoded(tile, window)
        if (kept := self._kept.pop((source, window), None)) is not None:
            chunk = kept.chunk
        else:
            name = tile.reader, tile.decoding, window
            chunk = self._shared_chunks[name] = self._shared_chunks.get(name) or self._decoded(tile, window)
            while self._kept and self._bytes + chunk.values.nbytes > max(self.most_bytes, 4 * chunk.values.nbytes):
                self._drop(next(iter(self._kept)))
            self._bytes += chunk.values.nbytes
        self._kept[source, window] = _Kept(chunk, self._row)
        return chunk

    def _decoded(self, tile: Tile, window: Window) -> _Decoded:
        self._before_decoding()
        return _Decoded(*tile.decoding.decode(self._fetch(tile, window)))

    def _drop(self, key: tuple[object, Window]) -> None:
        self._passed.pop(key, None)
        self._bytes -= self._kept.pop(key).chunk.values.nbytes

    def _fetch(self, tile: Tile, window: Window) -> Array:
        reader = tile.reader
        if isinstance(reader, ChunkedReader):
            return assemble(self._pieces[reader.name], window)
        if (parsed := parsed_text.read(tile, window, lambda: self._read_windows(tile, tile.stored))) is not None:
            return parsed
        handle = self._handles.pop(reader, None) or reader.open()
        self._handles[reader] = handle
        values = handle.read(window)
        if window == tile.stored:
            self._handles.pop(reader).close()
        elif len(self._handles) > self.most_open:
            self._handles.popitem(last=False)[1].close()
        return values


@dataclass(frozen=True)
class Computing:
    """How a Dask array's chunks are made."""

    array: Any

    @functools.cached_property
    def graph(self) -> Mapping[Any, Any]:
        """Optimised. It has a task for every chunk, which a lazy result never needs."""
        return dict(self.array.to_delayed().flat[0].__dask_graph__())


@dataclass(frozen=True)
class ChunkedReader(Reader):
    """A Dask array as a raster. Its chunks are computed by the scheduler and handed to the task."""

    name: str
    needed: Window
    chunk: tuple[int, int]
    edges: Sequence[Sequence[int]] = field(compare=False, repr=False)
    """Of its chunks' rows and columns."""
    computing: Computing | None = field(compare=False, repr=False)
    """Known only to the calling process; a worker gets the computed cells instead."""

    @classmethod
    def of(cls, array: Any) -> ChunkedReader:
        edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]
        return cls(array.name, Window.of(array.shape), array.chunksize, edges, Computing(array))

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkedReader, (self.name, self.needed, self.chunk, self.edges, None)

    def chunks(self) -> Iterator[tuple[tuple[str, int, int], Window]]:
        """The key and the cells of each chunk that is needed."""
        (rows, columns), window = self.edges, self.needed
        for j in range(bisect.bisect_right(rows, window.top) - 1, bisect.bisect_left(rows, window.bottom)):
            for i in range(bisect.bisect_right(columns, window.left) - 1, bisect.bisect_left(columns, window.right)):
                yield (self.name, j, i), Window(rows[j], rows[j + 1], columns[i], columns[i + 1])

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
