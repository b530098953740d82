"""A remote file as a stream: fetched in ranges, ahead of need, and of one version throughout.

A distant server takes as long to answer as a chunk takes to decode, and waiting needs no core. So a reader says which
bytes it will want, and other threads fetch them, with those that adjoin in one request. Transfer is paid by the byte,
and a run looks at some chunks several times before its pass, so what was fetched is kept while there is room.
"""

import bisect
import contextlib
import contextvars
import io
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from demcompare.errors import Failure, RunError
from demcompare.io.store.addresses import shown
from demcompare.io.store.answers import (
    WEB_PAGE,
    NoAnswer,
    Part,
    Refusal,
    Version,
    give_up_when,
    hurrying_on_interrupt,
    patiently,
)
from demcompare.io.store.transfers import changed, get

Item = TypeVar("Item")
Value = TypeVar("Value")

THREADS = min(56 + 4 * (os.cpu_count() or 1), 128)
FIRST_READ = 32 << 10
"""Bytes that hold the header of most files, and the least that is asked for."""
_GAP, _LARGEST_REQUEST = 16 << 10, 4 << 20
"""Ranges that are so close are joined, and those that are so long are split."""
_KEPT_BYTES, _KEPT_FOR_A_READER = 64 << 20, 48 << 20


def side_by_side(action: Callable[[Item], Value], items: Sequence[Item], threads: int = THREADS) -> list[Value]:
    """For actions that mostly wait. The first to fail ends them all."""
    if len(items) < 2:
        return list(map(action, items))
    run, unwanted, results = contextvars.copy_context(), threading.Event(), list[Value]()
    pool = ThreadPoolExecutor(threads, "demcompare-ask", give_up_when, (unwanted,))
    try:
        # In batches, since each future takes memory.
        with hurrying_on_interrupt(lambda: pool.shutdown(cancel_futures=True)):
            for start in range(0, len(items), 4096):
                results += pool.map(lambda item: run.copy().run(action, item), items[start : start + 4096])
        return results
    finally:
        unwanted.set()
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True, slots=True)
class RemoteFile:
    """One version of it. If the server has another by now, the run stops."""

    url: str
    version: Version

    @classmethod
    def at(cls, url: str, *, whole: bool = False) -> tuple["RemoteFile", float]:
        """The file as it is now, and when it was modified. Raises Refusal.

        Its start is fetched at once; or all of it, if it is wanted `whole` and takes but one request.
        """
        part = get(url, range(_LARGEST_REQUEST if whole else FIRST_READ))
        file = cls(url, part.version)
        # Without a mark, what is kept may be of an earlier file.
        fetched.keep(file, part, alone=not part.version.mark)
        return file, part.modified

    def prefetch(self, spans: Iterable[range]) -> None:
        joined: list[range] = []
        for span in sorted(spans, key=lambda span: span.start):
            if joined and span.start <= joined[-1].stop + _GAP:
                joined[-1] = range(joined[-1].start, max(joined[-1].stop, span.stop))
            else:
                joined.append(span)
        for span in joined:
            for extent in fetched.extents(self, span.start, span.stop)[1]:
                fetched.later(extent.content)

    def read(self, start: int, stop: int, least: int = FIRST_READ) -> bytes:
        """If some of it must be fetched, at least so many bytes are."""
        extents, new = fetched.extents(self, start, stop, least)
        for extent in new[1:]:
            fetched.later(extent.content)
        wanted = (extent for extent in extents if extent.start < stop)
        return b"".join(
            memoryview(extent.content())[max(start - extent.start, 0) : stop - extent.start] for extent in wanted
        )

    def fetch(self, span: range) -> bytes:
        def whole() -> bytes:
            content = b""
            # A server may give less than is asked for.
            while (start := span.start + len(content)) < span.stop:
                try:
                    part = get(self.url, range(start, span.stop))
                except Refusal as refusal:
                    if refusal.status == WEB_PAGE:
                        raise NoAnswer("the server gives a web page") from None
                    raise RunError(
                        f"{shown(self.url)} could be read before, but now the server answers {refusal.status}. It may "
                        "be gone, its signature may have expired, or a worker may lack the keys.",
                        code="input-unseen",
                    ) from None
                if part.version != self.version:
                    raise changed(self.url)
                if not part.start <= start < part.start + len(part.content):
                    raise NoAnswer("the server gives other bytes than are asked for")
                if len(part.content) > len(span):
                    fetched.keep(self, part, alone=True)
                content += part.content[start - part.start : span.stop - part.start]
            return content

        return patiently(whole, self.url)


@dataclass(eq=False, slots=True)
class _Extent:
    """Fetched by the first thread that wants it, so that no reader waits in the queue behind what is wanted later."""

    file: RemoteFile
    start: int
    stop: int
    _content: bytes | Failure | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def arrived(self) -> bool:
        return isinstance(self._content, bytes)

    def content(self) -> bytes:
        with self._lock:
            if self._content is None:
                try:
                    self._content = self.file.fetch(range(self.start, self.stop))
                except Failure as failure:
                    self._content = failure
                    fetched.drop(self)
        if isinstance(self._content, Failure):
            raise self._content
        return self._content


class _Fetched:
    """The ranges that this process has, or is about to have."""

    def __init__(self) -> None:
        self.readers = 0
        self.outlasts_tasks = False
        """Set in a worker process, whose next task may want the same ranges."""
        self._lock, self._bytes = threading.RLock(), 0
        self._of_file: dict[RemoteFile, list[_Extent]] = {}
        self._by_use: OrderedDict[_Extent, None] = OrderedDict()
        self._pool: ThreadPoolExecutor | None = None
        self._unwanted = threading.Event()

    def extents(self, file: RemoteFile, start: int, stop: int, least: int = 0) -> tuple[list[_Extent], list[_Extent]]:
        """Those that cover these bytes, and those of them that are new."""
        covering, new, stop = [], [], min(stop, file.version.size)
        with self._lock:
            while start < stop:
                held = self._of_file.setdefault(file, [])
                index = bisect.bisect_right(held, start, key=lambda extent: extent.stop)
                following = held[index].start if index < len(held) else file.version.size
                if following > start:
                    end = min(max(stop, start + least), start + _LARGEST_REQUEST, following)
                    new.append(_Extent(file, start, end))
                    self._add(new[-1], index)
                covering.append(held[index])
                self._by_use.move_to_end(held[index])
                start = held[index].stop
            self._make_room()
        return covering, new

    def keep(self, file: RemoteFile, part: Part, *, alone: bool) -> None:
        with self._lock:
            for extent in list(self._of_file.get(file, ())) if alone else ():
                self.drop(extent)
            if part.content and not self._of_file.get(file):
                self._add(_Extent(file, part.start, part.start + len(part.content), part.content), 0)
                self._make_room()

    def _add(self, extent: _Extent, index: int) -> None:
        self._of_file.setdefault(extent.file, []).insert(index, extent)
        self._by_use[extent] = None
        self._bytes += extent.stop - extent.start

    def _make_room(self) -> None:
        # A few stay in any case: a server without ranges would send its whole file for each read.
        while self._bytes > _KEPT_BYTES + self.readers * _KEPT_FOR_A_READER and len(self._by_use) > 4:
            self.drop(next(iter(self._by_use)))

    def drop(self, extent: _Extent) -> None:
        with self._lock:
            if extent in self._by_use:
                del self._by_use[extent]
                self._bytes -= extent.stop - extent.start
                self._of_file[extent.file].remove(extent)
                if not self._of_file[extent.file]:
                    del self._of_file[extent.file]

    def later(self, action: Callable[[], object]) -> None:
        """Has another thread do what a reader would otherwise do itself. So a failure is met again by that reader."""
        with self._lock:
            self._pool = self._pool or ThreadPoolExecutor(THREADS, "demcompare-fetch", give_up_when, (self._unwanted,))
            self._pool.submit(action)

    def close(self) -> None:
        with self._lock:
            if self._pool is not None:
                self._unwanted.set()
                self._pool.shutdown(wait=False, cancel_futures=True)
            self._pool, self._unwanted = None, threading.Event()
            for extent in list(self._by_use):
                # Without a mark, the next run's file may be another of the same size.
                if not (self.outlasts_tasks and extent.file.version.mark and extent.arrived):
                    self.drop(extent)
            self._make_room()


fetched = _Fetched()


class _Stream(io.RawIOBase):
    def __init__(self, file: RemoteFile, reads_ahead: bool) -> None:
        self._file, self._reads_ahead = file, reads_ahead
        self._position = self._run_start = self._run_end = 0
        self.fault: BaseException | None = None

    def readable(self) -> bool:
        return True

    seekable = readable

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._file.version.size)[whence]) < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        stop = self._file.version.size if size is None or size < 0 else start + size
        if not self._run_start <= start <= self._run_end + FIRST_READ:
            self._run_start = start
        self._run_end = stop
        # The further it has gone straight on, the further it is likely to.
        ahead = min((start - self._run_start) // 4, 2 * _LARGEST_REQUEST) if self._reads_ahead else 0
        try:
            content = self._file.read(start, stop, max(ahead, FIRST_READ))
            if ahead > FIRST_READ:
                for extent in fetched.extents(self._file, stop, stop + ahead, ahead)[1]:
                    fetched.later(extent.content)
        except Failure as failure:
            self.fault = failure
            raise
        self._position += len(content)
        return content

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        content = self.read(len(target))
        target[: len(content)] = content
        return len(content)


@contextlib.contextmanager
def opened(file: RemoteFile, *, reads_ahead: bool) -> Iterator[io.BufferedReader | io.RawIOBase]:
    """A library may take a failed read for damage or for the file's end, so the failure is raised here once more."""
    stream = _Stream(file, reads_ahead)
    try:
        yield io.BufferedReader(stream) if reads_ahead else stream
    except Exception:
        if stream.fault is None:
            raise
    if stream.fault is not None:
        raise stream.fault
