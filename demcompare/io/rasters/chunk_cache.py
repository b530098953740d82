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
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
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
_MOST_AHEAD = 24
_FETCH_THREADS, _MOST_FETCHED_CELLS = 12, 1 << 25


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
        self._pieces, self._before_decoding = pieces or {}, before_decoding
        self._shared_chunks = SharedChunks() if shared_chunks is None else shared_chunks
        self._handles: OrderedDict[Reader, Handle] = OrderedDict()
        self._sources: dict[tuple[Reader, Decoding], object] = {}
        """Stand-ins that are quicker to hash."""
        self._kept: OrderedDict[tuple[object, Window], _Kept] = OrderedDict()
        self._last_fetched: dict[object, Window] = {}
        self._own_samples: dict[Tile, FillSample] = {}
        self._bytes = 0
        self._row = 0

    def __enter__(self) -> ChunkCache:
        return self

    def __exit__(self, *error: object) -> None:
        self._kept.clear()
        while self._handles:
            self._handles.popitem()[1].close()

    def next_row(self) -> None:
        """Call after each row of blocks. Chunks that it did not use lie behind, and are dropped."""
        while self._kept and next(iter(self._kept.values())).last_row < self._row:
            self._drop_oldest()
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
        if tile.remote:
            self._fetch_ahead(tile, source, [held for held, _, _ in cuts])
        for held, in_chunk, in_window in cuts:
            chunk = self._chunk(tile, source, held)
            yield in_window, chunk.values[in_chunk], chunk

    def _fetch_ahead(self, tile: Tile, source: object, needed: list[Window]) -> None:
        """Starts to fetch what is needed now, and more in the same direction if that follows on the last read."""
        if not (new := [held for held in needed if (source, held) not in self._kept]):
            return
        box, last, ahead = Window.around(new), self._last_fetched.get(source), []
        self._last_fetched[source] = box
        if last and last.right == box.left and last.top == box.top:
            ahead = [box.moved(0, step * box.width) for step in (1, 2)]
        elif last and last.bottom == box.top and box.width == tile.stored.width:
            ahead = [box.moved(step * box.height, 0) for step in (1, 2)]
        inside = (window.clipped(tile.stored) for window in ahead)
        new += [held for window in inside if window.cells for held in self._read_windows(tile, window)]
        fetcher.start(tile.reader, new[:_MOST_AHEAD])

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
            while self._kept and self._bytes + chunk.values.nbytes > max(MOST_BYTES, 4 * chunk.values.nbytes):
                self._drop_oldest()
            self._bytes += chunk.values.nbytes
        self._kept[source, window] = _Kept(chunk, self._row)
        return chunk

    def _decoded(self, tile: Tile, window: Window) -> _Decoded:
        self._before_decoding()
        return _Decoded(*tile.decoding.decode(self._fetch(tile, window)))

    def _drop_oldest(self) -> None:
        _, oldest = self._kept.popitem(last=False)
        self._bytes -= oldest.chunk.values.nbytes

    def _fetch(self, tile: Tile, window: Window) -> Array:
        reader = tile.reader
        if isinstance(reader, ChunkedReader):
            return assemble(self._pieces[reader.name], window)
        if tile.remote:
            return fetcher.read(reader, window)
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


class _Fetcher:
    """Chunks of remote rasters: fetched side by side, ahead of need, and kept for a while.

    A distant server takes as long to answer as a chunk takes to decode, and waiting needs no core. So a task that walks
    along a file has its next chunks fetched by other threads. Transfer is paid by the byte, and a run looks at some
    chunks several times before its pass, so fetched chunks are kept until the reading ends. This works on any reader's
    chunks, whatever the format and the protocol.
    """

    def __init__(self) -> None:
        self._lock, self._cells = threading.Lock(), 0
        self._pool: ThreadPoolExecutor | None = None
        self._chunks: OrderedDict[tuple[Reader, Window], Future[Array]] = OrderedDict()
        self._idle: list[tuple[Reader, Handle]] = []
        """Open files, since opening one takes requests of its own."""

    def _fetch(self, reader: Reader, window: Window) -> Array:
        with self._lock:
            at = next((i for i, (known, _) in enumerate(self._idle) if known == reader), None)
            handle = None if at is None else self._idle.pop(at)[1]
        handle = handle or reader.open()
        try:
            return handle.read(window)
        finally:
            with self._lock:
                self._idle.append((reader, handle))
                surplus = self._idle.pop(0) if len(self._idle) > 2 * _FETCH_THREADS else None
            if surplus:
                surplus[1].close()

    def start(self, reader: Reader, windows: Iterable[Window]) -> list[Future[Array]]:
        futures = []
        with self._lock:
            self._pool = self._pool or ThreadPoolExecutor(_FETCH_THREADS, "demcompare-fetch")
            for window in windows:
                if (future := self._chunks.pop((reader, window), None)) is None:
                    self._cells += window.cells
                if future is None or (future.done() and future.exception()):
                    future = self._pool.submit(self._fetch, reader, window)
                self._chunks[reader, window] = future
                futures.append(future)
            while self._cells > _MOST_FETCHED_CELLS and len(self._chunks) > 2 * _FETCH_THREADS:
                self._cells -= self._chunks.popitem(last=False)[0][1].cells
        return futures

    def read(self, reader: Reader, window: Window) -> Array:
        return self.start(reader, [window])[0].result().copy()

    def close(self) -> None:
        with self._lock:
            pool, self._pool, self._cells = self._pool, None, 0
            self._chunks.clear()
        if pool is not None:
            pool.shutdown(cancel_futures=True)
        while self._idle:
            self._idle.pop()[1].close()


fetcher = _Fetcher()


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
class ChunkedReader(Reader):
    """A Dask array as a raster. Its chunks are computed by the scheduler and handed to the task."""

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
