"""Grids of text, parsed once and then kept as numbers in scratch files.

Text has no index: to reach one row, all before it must be parsed, at a hundred times the cost of reading numbers. So
the first task that needs any of a file parses all of it, for every other task of its process. The numbers are kept on
disk, which leaves memory flat, in files without a name, which vanish even if the process is killed. When a scratch
file is full the one before it is dropped. Neighbouring tasks run at about the same time, so little is parsed again.
"""

import contextlib
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters.tile import Tile

_SCRATCH_BYTES, _MOST_BYTES_IN_A_GRID = 256 << 20, 2 << 30


class _Stored(NamedTuple):
    offset: int
    dtype: np.dtype[np.generic]


class _ScratchFile:
    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(buffering=0), threading.Lock()  # noqa: SIM115
        # A task may still read from one that has been dropped.
        weakref.finalize(self, self._file.close)

    def append(self, values: Array) -> _Stored:
        with self._lock:
            offset = self._file.seek(0, os.SEEK_END)
            if self._file.write(np.ascontiguousarray(values).data) != values.nbytes:
                raise OSError("The scratch file is full.")
        return _Stored(offset, values.dtype)

    def read(self, stored: _Stored, shape: tuple[int, int]) -> Array:
        with self._lock:
            mapped = np.memmap(self._file, stored.dtype, "r", stored.offset, shape)
        return np.array(mapped)


@dataclass
class _Grid:
    scratch: _ScratchFile
    parsing: threading.Lock = field(default_factory=threading.Lock)
    chunks: dict[Window, _Stored] | None = None


class _ParsedText:
    def __init__(self) -> None:
        self.outlasts_tasks = False
        """Set in a worker process, which is not told when a run ends."""
        self._lock, self._bytes = threading.Lock(), 0
        self._scratch: _ScratchFile | None = None
        self._newer: dict[object, _Grid] = {}
        self._older: dict[object, _Grid] = {}

    def read(self, tile: Tile, window: Window, all_chunks: Callable[[], Iterable[Window]]) -> Array | None:
        """One of a tile's chunks. None if it is no text, or if there is no room for it."""
        file: Location | None = getattr(tile.reader, "text_file", None)
        size = tile.stored.cells * tile.decoding.stored.itemsize
        if file is None or size > _MOST_BYTES_IN_A_GRID:
            return None
        with contextlib.suppress(OSError):
            grid = self._grid((tile.reader, file.file_version()), size)
            with grid.parsing:
                if grid.chunks is None:
                    with contextlib.closing(tile.reader.open()) as handle:
                        grid.chunks = _parsed(handle.read, all_chunks(), grid.scratch)
            if stored := grid.chunks.get(window):
                return grid.scratch.read(stored, window.shape)
        return None

    def _grid(self, key: object, size: int) -> _Grid:
        with self._lock:
            if grid := self._newer.get(key) or self._older.get(key):
                return grid
            if self._scratch is None or self._bytes >= _SCRATCH_BYTES:
                self._scratch, self._bytes, self._older, self._newer = _ScratchFile(), 0, self._newer, {}
            self._bytes += size
            return self._newer.setdefault(key, _Grid(self._scratch))

    def close(self) -> None:
        if not self.outlasts_tasks:
            with self._lock:
                self._scratch, self._older, self._newer = None, {}, {}


def _parsed(read: Callable[[Window], Array], windows: Iterable[Window], scratch: _ScratchFile) -> dict[Window, _Stored]:
    """As many as the disk has room for."""
    chunks = {}
    with contextlib.suppress(OSError):
        for window in windows:
            chunks[window] = scratch.append(read(window))
    return chunks


parsed_text = _ParsedText()
