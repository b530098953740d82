"""One GeoTIFF. Workers pack its chunks and overviews, and the calling process appends them.

A COG wants its chunks in an order that is known only when all are there. So they wait in a scratch file, and their
bytes are then moved into place. Its coarsest overviews span many tasks, and are made here from what those pass up.
"""

import contextlib
import os
import tempfile
from collections.abc import Callable
from typing import IO

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.output import files
from demcompare.io.output.chunks import HALF, Chunks
from demcompare.io.output.raster import Assembly, Message, Raster
from demcompare.io.output.tiff_format import ChunkKey, Header, packed
from demcompare.io.output.writers import CHUNK, Content
from demcompare.stats.tally import Summary


class OneFile(Raster):
    sends = True

    @staticmethod
    def edge_for(content: Content) -> int:
        """With two levels of overviews on the workers, a 48th of the cells is left to pack. Small grids need tasks."""
        return CHUNK * (1 if not content.cloud_optimised else 2 if content.grid.cells < 1 << 24 else 4)

    def share(self, send: Callable[[Message], None]) -> "_Sending":
        return _Sending(self, send)

    def assembly(self) -> "_Appending":
        return _Appending(self)


class _Sending:
    def __init__(self, raster: OneFile, send: Callable[[Message], None]) -> None:
        self._raster, self._send = raster, send
        top = (raster.edge // CHUNK).bit_length() - 1
        self._chunks = Chunks(raster.content, self._send_packed, top, self._send_halved)

    def add(self, window: Window, values: Array) -> None:
        self._chunks.add(window, values)

    def _send_packed(self, key: ChunkKey, cells: Array) -> None:
        self._send(self._about(key) | {"packed": np.frombuffer(packed(cells, self._raster.content), np.uint8)})

    def _send_halved(self, key: ChunkKey, cells: Array) -> None:
        self._send(self._about(key) | {"halved": cells})

    def _about(self, key: ChunkKey) -> dict[str, Array]:
        return {"raster": np.array([self._raster.destination.name]), "key": np.array(key)}

    def close(self) -> Summary:
        self._chunks.close()
        return {}


class _Appending(Assembly):
    def __init__(self, raster: OneFile) -> None:
        self._path, self._content, self._header = raster.destination.file, raster.content, Header(raster.content)
        self._places: dict[ChunkKey, tuple[int, int]] = {}
        self._halved: dict[ChunkKey, tuple[int, int]] = {}
        with files.writing(self._path), contextlib.ExitStack() as stack:
            self._file = self._arrivals = stack.enter_context(self._path.open("w+b"))
            self._file.write(bytes(self._header.size))
            if self._content.cloud_optimised:
                self._arrivals = stack.enter_context(tempfile.TemporaryFile(dir=self._path.parent))
            self._open = stack.pop_all()

    def receive(self, message: Message) -> None:
        places, data = (self._places, message["packed"]) if "packed" in message else (self._halved, message["halved"])
        with files.writing(self._path):
            self._append(places, ChunkKey(*message["key"].tolist()), data.data)

    def _append(self, places: dict[ChunkKey, tuple[int, int]], key: ChunkKey, data: bytes | memoryview) -> None:
        if key in places:
            raise AssertionError(f"Two tasks have written {key} of {self._path.name}.")
        places[key] = self._arrivals.seek(0, os.SEEK_END), self._arrivals.write(data)

    def finish(self, summary: Summary) -> None:
        with files.writing(self._path), self._open:
            if self._content.cloud_optimised:
                self._make_coarsest_levels()
                self._put_in_order()
            self._file.seek(0)
            self._file.write(self._header.locating(self._places))
            self._file.flush()
            # A network's disk may tell only now that it is full.
            os.fsync(self._file.fileno())

    def _make_coarsest_levels(self) -> None:
        """A chunk at a time, so that memory does not grow with the raster."""

        def take(key: ChunkKey, cells: Array) -> None:
            self._append(self._places, key, packed(cells, self._content))

        while self._halved:
            families: dict[ChunkKey, dict[ChunkKey, tuple[int, int]]] = {}
            for key, place in self._halved.items():
                families.setdefault(key.parent, {})[key] = place
            self._halved = {}
            level = next(iter(families)).level
            chunks = Chunks(self._content, take, level, lambda key, cells: self._append(self._halved, key, cells.data))
            for children in families.values():
                for key, (offset, size) in children.items():
                    self._arrivals.seek(offset)
                    cells = np.frombuffer(self._arrivals.read(size), self._content.dtype)
                    chunks.add_halved(key, cells.reshape(HALF, HALF))
                chunks.close()

    def _put_in_order(self) -> None:
        ordered = self._header.in_order({key: size for key, (_, size) in self._places.items()})
        self._arrivals.flush()
        self._file.flush()
        for key, (offset, size) in ordered.items():
            _copy(self._arrivals, self._places[key][0], self._file, offset, size)
        self._places = ordered

    def close(self) -> None:
        # If it is not finished, the run has failed already, and that error is the one to tell.
        with contextlib.suppress(OSError):
            self._open.close()


def _copy(source: IO[bytes], start: int, target: IO[bytes], offset: int, size: int) -> None:
    """Where the system can do it, the bytes stay out of this process. If not, a plain write tells what is wrong."""
    with contextlib.suppress(AttributeError, OSError):
        if os.copy_file_range(source.fileno(), target.fileno(), size, start, offset) == size:
            return
    source.seek(start)
    target.seek(offset)
    target.write(source.read(size))
