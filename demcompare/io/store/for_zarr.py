"""A folder behind a URL as the zarr package's store. It is apart because that package is slow to import."""

import asyncio
import contextlib
import functools
import threading
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from demcompare.errors import RunError
from demcompare.io.store import transfers
from demcompare.io.store.addresses import in_bucket, inside, shown
from demcompare.io.store.answers import Refusal
from demcompare.io.store.ranges import THREADS, RemoteFile, fetched

Value = TypeVar("Value")

_MOST_KNOWN = 4096
_waiting = ThreadPoolExecutor(THREADS, "demcompare-zarr")
"""The package's event loop must never wait for a server."""


async def _elsewhere(action: Callable[..., Value], *arguments: Any) -> Value:
    return await asyncio.get_running_loop().run_in_executor(_waiting, action, *arguments)


class RemoteStore(Store):
    supports_writes = supports_deletes = True
    supports_listing = True

    def __init__(self, url: str, read_only: bool = True, witness: str = "") -> None:
        super().__init__(read_only=read_only)
        self.url, self._lock, self._finding_metadata = url, threading.Lock(), False
        self.refusal: Refusal | None = None
        """The last, for as long as no file at all has been found."""
        self._witness, self._witnessed = witness, 0.0
        """A file that was there, and when it last was. If it is gone, so may be any chunk that seems unwritten."""
        self._witnessing = threading.Lock()
        self._files: OrderedDict[str, Future[RemoteFile]] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteStore, (self.url, self.read_only, self._witness)

    @contextlib.contextmanager
    def reading_metadata(self) -> Iterator[None]:
        """Within this, 403 means absent. A forbidden chunk must not pass for one that was never written."""
        self._finding_metadata = True
        try:
            yield
        finally:
            self._finding_metadata = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and (self.url, self.read_only) == (other.url, other.read_only)

    def with_read_only(self, read_only: bool = False) -> "RemoteStore":
        return RemoteStore(self.url, read_only, self._witness)

    def _file(self, key: str, whole: bool = True) -> RemoteFile | None:
        """What is being written is asked for anew each time."""
        url, asking = inside(self.url, key), Future[RemoteFile]()
        with self._lock:
            answer = self._files.setdefault(key, asking) if self.read_only else asking
            if len(self._files) > _MOST_KNOWN:
                self._files.popitem(last=False)
        if answer is asking:
            try:
                asking.set_result(self._asked_for(url, whole))
            except BaseException as error:
                asking.set_exception(error)
                if not isinstance(error, Refusal):
                    self._files.pop(key, None)
        try:
            file = answer.result()
        except Refusal as refusal:
            if not (refusal.absent or (refusal.maybe_absent and self._finding_metadata)):
                raise refusal.of_input(url) from None
            self.refusal = None if self._witness else refusal
            return None
        if self._finding_metadata and not self._witness:
            self._witness, self.refusal = key, None
        return file

    def _asked_for(self, url: str, whole: bool) -> RemoteFile:
        """A gateway may answer 404 while its store restarts. So only a 404 before and after a sign of life counts."""
        try:
            return RemoteFile.at(url, whole=whole)[0]
        except Refusal as refusal:
            if not (refusal.absent and self._witness):
                raise
        self._check_there_since(time.monotonic())
        return RemoteFile.at(url, whole=whole)[0]

    def _check_there_since(self, moment: float) -> None:
        """One request answers for all threads that wait."""
        with self._witnessing:
            if self._witnessed > moment:
                return
            asked = time.monotonic()
            try:
                transfers.get(inside(self.url, self._witness), range(1))
            except Refusal:
                raise RunError(f"{shown(self.url)} is gone, or a worker cannot see it.", code="input-unseen") from None
            self._witnessed = asked

    def prefetch(self, keys: Iterable[str]) -> None:
        for key in keys:
            if key not in self._files:
                fetched.later(functools.partial(self._file, key))

    def content(self, key: str, wanted: ByteRequest | None = None) -> bytes | None:
        if (file := self._file(key, wanted is None)) is None:
            return None
        start, stop = 0, file.version.size
        if isinstance(wanted, RangeByteRequest):
            start, stop = wanted.start, wanted.end
        elif wanted is not None:
            start = wanted.offset if isinstance(wanted, OffsetByteRequest) else max(stop - wanted.suffix, 0)
        return file.read(start, stop)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await _elsewhere(self.content, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, wanted) for key, wanted in key_ranges))

    async def exists(self, key: str) -> bool:
        return await _elsewhere(self._file, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await _elsewhere(transfers.put, inside(self.url, key), value.to_bytes())

    async def delete(self, key: str) -> None:
        self._check_writable()
        await _elsewhere(transfers.delete, inside(self.url, key))

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = prefix.rpartition("/")[0]
        for name in await _elsewhere(transfers.listing, inside(self.url, folder)):
            if (key := f"{folder}/{name}".lstrip("/")).startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """A web server lists nothing, and a bucket may not. The store then needs consolidated metadata."""
        with contextlib.suppress(Refusal):
            for name in await _elsewhere(transfers.names_in, inside(self.url, prefix)) if in_bucket(self.url) else ():
                yield name
