"""Remote tiles that a catalogue or a VRT places, and that are not opened until their cells are needed.

A catalogue of the globe must not cost requests for each tile before any is read. So one tile is opened, and the others
are taken to be like it. Each is held to that by the worker that opens it. If one is not, the run begins again and opens
them all, so what a catalogue says can cost time but cannot change a figure.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import TypeVar

from demcompare.errors import RunError
from demcompare.geo.grid import Transform
from demcompare.geo.window import Window
from demcompare.io import versions
from demcompare.io.locations import Location
from demcompare.io.rasters.gdal import GdalReader
from demcompare.io.rasters.gdal_headers import read_headers
from demcompare.io.rasters.header import Handle, Header, Reader
from demcompare.io.store import transfers
from demcompare.io.store.answers import Refusal
from demcompare.io.store.ranges import RemoteFile, fetched

Value = TypeVar("Value")

_SAME_PLACE = 1e-6
"""Of a cell, anywhere in the tile."""
_trusting = ContextVar("trusting", default=True)


class UnlikeTile(RunError):
    code = "unlike-tile"


def again_if_misled(run: Callable[[], Value]) -> Value:
    try:
        return run()
    except UnlikeTile as error:
        logging.getLogger("demcompare").warning("%s The run begins again, and opens every tile.", error)
    with contextlib.ExitStack() as stack:
        stack.callback(_trusting.reset, _trusting.set(False))
        return run()


def may_stand_for_others(headers: list[Header]) -> bool:
    """Whether these are of one whole, remote GeoTIFF."""
    reader = headers[0].reader if len(headers) == 1 and headers[0].part is None else None
    return _trusting.get() and isinstance(reader, GdalReader) and reader.driver == "GTiff" and reader.served


def like(exemplar: Header, location: Location, shape: tuple[int, int], transform: Transform | None) -> Header:
    """The header of a tile that has not been opened. Without a transform, its own place does not matter."""
    assert isinstance(exemplar.reader, GdalReader)
    header = replace(exemplar, name=str(location), location=location, shape=shape, transform=transform)
    run = versions.known()
    promise = replace(header, reader=Reader(), location=None)
    return replace(header, reader=PromisedReader(location, exemplar.reader.band, run.run, run.began, promise))


def is_as_promised(own: Header, promised: Header) -> bool:
    def meaning(header: Header) -> str:
        # As text, since a nodata value may be NaN.
        values = header.dtype, header.nodata, header.scale, header.offset, header.valid, header.unit, header.downward
        return repr((header.shape, header.datum, header.epoch, header.derived, *values))

    if meaning(own) != meaning(promised) or own.crs != promised.crs:
        return False
    if promised.transform is None or own.transform is None:
        return promised.transform is None
    onto, (height, width) = own.transform.onto(promised.transform), own.shape
    corners = (0, 0), (width, 0), (0, height)
    return all(abs(complex(*onto.apply(*corner)) - complex(*corner)) < _SAME_PLACE for corner in corners)


@dataclass
class _Opened:
    reader: GdalReader | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


@functools.lru_cache(maxsize=4096)
def _opened(reader: PromisedReader) -> _Opened:
    return _Opened()


@dataclass(frozen=True)
class PromisedReader(Reader):
    location: Location
    band: int
    run: str
    began: float
    """When the run did. No version is known, so a file that is younger than that counts as changed."""
    promised: Header = field(compare=False, repr=False)

    def _own(self) -> GdalReader:
        with (opened := _opened(self)).lock:
            opened.reader = opened.reader or self._read_header()
            return opened.reader

    def _read_header(self) -> GdalReader:
        try:
            file, modified = RemoteFile.at(self.location.url)
        except Refusal as refusal:
            raise refusal.of_input(self.location.url) from None
        if self.began < modified < time.time():
            raise transfers.changed(self.location.url)
        unlisted = {self.location.url.rpartition("/")[0]: None}
        with versions.watching(versions.Known(first_seen={self.location.path: file.version}, folders={**unlisted})):
            headers = read_headers(self.location.watched(), str(self.band), "")
        reader = headers[0].reader if len(headers) == 1 else None
        if not (isinstance(reader, GdalReader) and is_as_promised(headers[0], self.promised)):
            raise UnlikeTile(f"{self.location} is not as its catalogue places it, or not like the first tile.")
        return reader

    def open(self) -> Handle:
        return self._own().open()

    def prefetch(self, window: Window) -> None:
        fetched.later(lambda: self._own().fetch(window))
