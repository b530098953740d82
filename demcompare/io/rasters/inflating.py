"""A short way to the cells of the commonest GeoTIFFs: local, one band, in DEFLATE chunks.

GDAL tells where each chunk lies, and libdeflate unpacks it straight into an array. That saves two copies, and
GDAL's slow floating-point predictor. Whatever is out of the ordinary is left to GDAL.
"""

from __future__ import annotations

import itertools
import sys
import zlib
from dataclasses import dataclass
from typing import IO, Any

import deflate
import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.kernels.predictors import restore_floats

_LEAST_CELLS = 1 << 14
"""GDAL is quicker through many small chunks than Python is."""


@dataclass(frozen=True, slots=True)
class Deflated:
    """How such a file's chunks are packed."""

    chunk: tuple[int, int]
    dtype: str
    predictor: str

    @classmethod
    def of(cls, dataset: Any, however_small: bool = False) -> Deflated | None:
        """Of an open, local GeoTIFF, if it is of that kind."""
        structure = dataset.tags(ns="IMAGE_STRUCTURE") | dataset.tags(1, ns="IMAGE_STRUCTURE")
        packing = cls(dataset.block_shapes[0], dataset.dtypes[0], structure.get("PREDICTOR", "1"))
        ordinary = (
            structure.get("COMPRESSION") == "DEFLATE"
            and structure.keys() <= {"COMPRESSION", "INTERLEAVE", "LAYOUT", "PREDICTOR"}
            and dataset.count == 1
            and packing.dtype.startswith(("int", "uint", "float"))
            and (packing.predictor in ("1", "2") or (packing.predictor, packing.dtype) == ("3", "float32"))
            and (however_small or packing.chunk[0] * packing.chunk[1] >= _LEAST_CELLS)
        )
        if not ordinary or sys.byteorder != "little":
            return None
        with open(dataset.name, "rb", buffering=0) as file:
            return packing if file.read(2) == b"II" else None

    def read(self, dataset: Any, file: IO[bytes], window: Window) -> Array | None:
        """None if a chunk is unwritten or unusual. Raises zlib.error if one is damaged."""
        rows, columns = self.chunk
        down = range(window.top // rows, (window.bottom - 1) // rows + 1)
        along = range(window.left // columns, (window.right - 1) // columns + 1)
        values = np.empty(window.shape, self.dtype) if len(down) * len(along) > 1 else None
        for j, i in itertools.product(down, along):
            held = Window(j * rows, (j + 1) * rows, i * columns, (i + 1) * columns)
            common = held.clipped(window)
            if (cells := self._unpacked(dataset, file, j, i)) is None or len(cells) < common.bottom - held.top:
                return None
            if values is None:
                return cells[common.within(held)]
            values[common.within(window)] = cells[common.within(held)]
        return values

    def _unpacked(self, dataset: Any, file: IO[bytes], j: int, i: int) -> Array | None:
        """Whole rows: the last strip of a file may have fewer."""
        start, size = (dataset.get_tag_item(f"BLOCK_{item}_{i}_{j}", "TIFF", bidx=1) for item in ("OFFSET", "SIZE"))
        (rows, columns), itemsize = self.chunk, np.dtype(self.dtype).itemsize
        if not (start and size) or int(size) > 2 * rows * columns * itemsize:
            return None
        try:
            file.seek(int(start))
            packed = file.read(int(size))
            unpacked = deflate.zlib_decompress(packed, rows * columns * itemsize)
            stored = np.frombuffer(unpacked, np.uint8).reshape(-1, columns * itemsize)
        except deflate.DeflateError:
            # GDAL stops once it has its cells, short of the checksum, and so often misses damage. zlib raises
            # on that, and passes a stream that is merely too long or unfinished.
            zlib.decompressobj().decompress(packed, 8 * rows * columns * itemsize)
            return None
        except (OSError, ValueError, OverflowError):
            return None
        if self.predictor == "3":
            patterns = np.empty((len(stored), columns), np.uint32)
            restore_floats(stored, patterns)
            return patterns.view(self.dtype)
        if self.predictor == "2":
            steps = stored.view(f"u{itemsize}")
            np.cumsum(steps, axis=1, dtype=steps.dtype, out=steps)
        return stored.view(self.dtype)
