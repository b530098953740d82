"""Chunks of remote rasters: fetched side by side, ahead of need, and kept for a while.

A distant server takes as long to answer as a chunk takes to decode, and waiting needs no core. So a task that walks
along a file has its next chunks fetched by other threads. Transfer is paid by the byte, and a run looks at some chunks
several times before its pass, so fetched chunks are kept until the reading ends. This works on any reader's chunks,
whatever the format and the protocol.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.rasters.header import Handle, Reader

_THREADS, _MOST_CELLS = 12, 1 << 25


class _Fetcher:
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
                surplus = self._idle.pop(0) if len(self._idle) > 2 * _THREADS else None
            if surplus:
                surplus[1].close()

    def start(self, reader: Reader, windows: Iterable[Window]) -> list[Future[Array]]:
        futures = []
        with self._lock:
            self._pool = self._pool or ThreadPoolExecutor(_THREADS, "demcompare-fetch")
            for window in windows:
                if (future := self._chunks.pop((reader, window), None)) is None:
                    self._cells += window.cells
                if future is None or (future.done() and future.exception()):
                    future = self._pool.submit(self._fetch, reader, window)
                self._chunks[reader, window] = future
                futures.append(future)
            while self._cells > _MOST_CELLS and len(self._chunks) > 2 * _THREADS:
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
