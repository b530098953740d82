"""A folder behind a URL as the zarr package's store. It is apart because that package is slow to import."""

import asyncio
import contextlib
import threading
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from demcompare.io.store import transfers
from demcompare.io.store.addresses import in_bucket, inside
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

    def __init__(self, url: str, *, read_only: bool = True) -> None:
        super().__init__(read_only=read_only)
        self.url = url
        self.forbidden_is_absent = False
        """Set while metadata is looked for. A forbidden chunk must not pass for one that was never written."""
        self._lock = threading.Lock()
        self._files: OrderedDict[str, Future[RemoteFile]] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.url, self.read_only)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and (self.url, self.read_only) == (other.url, other.read_only)

    def with_read_only(self, read_only: bool = False) -> "RemoteStore":
        return RemoteStore(self.url, read_only=read_only)

    def _file(self, key: str) -> RemoteFile | None:
        """What is being written is asked for anew each time."""
        url, asking = inside(self.url, key), Future[RemoteFile]()
        with self._lock:
            answer = self._files.setdefault(key, asking) if self.read_only else asking
            if len(self._files) > _MOST_KNOWN:
                self._files.popitem(last=False)
        if answer is asking:
            try:
                asking.set_result(RemoteFile.at(url, whole=True)[0])
            except BaseException as error:
                asking.set_exception(error)
                if not isinstance(error, Refusal):
                    self._files.pop(key, None)
        try:
            return answer.result()
        except Refusal as refusal:
            if refusal.absent or (refusal.maybe_absent and self.forbidden_is_absent):
                return None
            raise refusal.of_input(url) from None

    def prefetch(self, keys: Iterable[str]) -> None:
        for key in keys:
            if key not in self._files:
                fetched.later(lambda key=key: self._file(key))  # type: ignore[misc]

    def content(self, key: str, wanted: ByteRequest | None = None) -> bytes | None:
        if (file := self._file(key)) is None:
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


def _restored(url: str, read_only: bool) -> RemoteStore:
    return RemoteStore(url, read_only=read_only)
