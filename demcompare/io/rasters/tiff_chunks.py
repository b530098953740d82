"""A short way to the cells of the commonest GeoTIFFs: local, one band, in DEFLATE, LZW, ZSTD or LERC chunks.

The file's directory tells where each chunk lies, and a quicker decoder unpacks it straight into an array. That saves
opening the file in GDAL, two copies, and its slow floating-point predictor. Whatever is unusual is left to GDAL.
"""

from __future__ import annotations

import sys
import zlib
from dataclasses import dataclass
from typing import Any

import deflate
import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.rasters.header import chunks_in
from demcompare.io.rasters.tiff_directory import TiffDirectory
from demcompare.kernels.tiff import LZW_SLACK, restore_floats, unpack_lzw

_LEAST_CELLS = 1 << 14
"""GDAL is quicker through many small chunks than Python is."""


@dataclass(frozen=True, slots=True)
class Packing:
    """How such a file's chunks are packed."""

    chunk: tuple[int, int]
    chunks_across: int
    dtype: str
    predictor: str
    codec: str

    @property
    def size(self) -> int:
        """The bytes of a whole chunk."""
        return self.chunk[0] * self.chunk[1] * np.dtype(self.dtype).itemsize

    @classmethod
    def of(cls, dataset: Any, however_small: bool = False) -> Packing | None:
        """Of an open, local GeoTIFF, if it is of that kind."""
        structure = dataset.tags(ns="IMAGE_STRUCTURE") | dataset.tags(1, ns="IMAGE_STRUCTURE")
        packing = cls(
            dataset.block_shapes[0],
            -(-dataset.width // dataset.block_shapes[0][1]),
            dataset.dtypes[0],
            structure.get("PREDICTOR", "1"),
            structure.get("COMPRESSION", ""),
        )
        ordinary = (
            packing.codec in _DECODERS
            and structure.keys() <= {"COMPRESSION", "INTERLEAVE", "LAYOUT", "PREDICTOR", "LERC_VERSION", "MAX_Z_ERROR"}
            and dataset.count == 1
            and packing.dtype.startswith(("int", "uint", "float"))
            and (packing.predictor in ("1", "2") or (packing.predictor, packing.dtype) == ("3", "float32"))
            and (packing.codec != "LERC" or (packing.predictor == "1" and packing.dtype.startswith("float")))
            and (however_small or packing.chunk[0] * packing.chunk[1] >= _LEAST_CELLS)
        )
        if not ordinary or sys.byteorder != "little":
            return None
        with open(dataset.name, "rb", buffering=0) as file:
            return packing if file.read(2) == b"II" else None

    def read(self, directory: TiffDirectory, window: Window) -> Array | None:
        """None if a chunk is unwritten or unusual. Raises zlib.error if one fails its checksum."""
        chunks = list(chunks_in(window, self.chunk))
        is_view = len(chunks) == 1 and self.predictor != "3"
        values = np.empty((0, 0) if is_view else window.shape, self.dtype)
        for j, i, held in chunks:
            common, top, left = held.clipped(window), held.top - window.top, held.left - window.left
            if (stored := self._unpacked(directory, j, i)) is None or len(stored) < common.bottom - held.top:
                return None
            if is_view:
                return self._restored(stored)[common.within(held)]
            if self.predictor == "3" and min(top, left) >= 0:
                restore_floats(stored, values.view(np.uint32), top, left)
            else:
                values[common.within(window)] = self._restored(stored)[common.within(held)]
        return values

    def _unpacked(self, directory: TiffDirectory, j: int, i: int) -> Array | None:
        """Whole rows of bytes: the last strip of a file may have fewer."""
        columns, itemsize = self.chunk[1], np.dtype(self.dtype).itemsize
        try:
            start, size = directory.place_of_chunk(j, i, self.chunks_across)
            if not (start and 0 < size <= 2 * self.size):
                return None
            directory.file.seek(start)
            unpacked = _DECODERS[self.codec](directory.file.read(size), self)
            return None if unpacked is None else unpacked.reshape(-1, columns * itemsize)
        except (OSError, ValueError, OverflowError):
            return None

    def _restored(self, stored: Array) -> Array:
        if self.predictor == "3":
            patterns = np.empty((len(stored), self.chunk[1]), np.uint32)
            restore_floats(stored, patterns, 0, 0)
            return patterns.view(self.dtype)
        if self.predictor == "2":
            steps = stored.view(f"u{np.dtype(self.dtype).itemsize}")
            np.cumsum(steps, axis=1, dtype=steps.dtype, out=steps)
        return stored.view(self.dtype)


def _inflated(packed: bytes, packing: Packing) -> Array | None:
    try:
        return np.frombuffer(deflate.zlib_decompress(packed, packing.size), np.uint8)
    except deflate.DeflateError:
        # GDAL stops once it has its cells, short of the checksum, and so often misses damage. zlib raises
        # on that, and passes a stream that is merely too long or unfinished.
        zlib.decompressobj().decompress(packed, 8 * packing.size)
        return None


def _from_lzw(packed: bytes, packing: Packing) -> Array | None:
    """No library at hand is quicker than GDAL, so this is a kernel."""
    out = np.empty(packing.size + 2 * LZW_SLACK, np.uint8)
    size = unpack_lzw(np.frombuffer(packed + bytes(LZW_SLACK), np.uint8), out)
    return out[LZW_SLACK:][:size] if size > 0 else None


def _from_zstd(packed: bytes, packing: Packing) -> Array | None:
    import imagecodecs

    try:
        return np.frombuffer(imagecodecs.zstd_decode(packed, out=np.empty(packing.size, np.uint8).data), np.uint8)
    except imagecodecs.ZstdError as error:
        # GDAL stops short of a checksum, which this bit of the frame's header announces.
        if packed[4:5] and packed[4] & 4 and not _is_longer(packed, packing):
            raise zlib.error("a chunk fails its checksum") from error
        return None


def _is_longer(packed: bytes, packing: Packing) -> bool:
    """Whether a ZSTD frame is sound, and merely holds more than a chunk."""
    import imagecodecs

    try:
        return bool(imagecodecs.zstd_decode(packed, out=8 * packing.size))
    except imagecodecs.ZstdError:
        return False


def _from_lerc(packed: bytes, packing: Packing) -> Array | None:
    """Only a whole chunk. It has a checksum, which GDAL tests too."""
    import imagecodecs

    try:
        values, valid = imagecodecs.lerc_decode(packed, masks=True, out=np.empty(packing.chunk, packing.dtype))
    except imagecodecs.LercError:
        return None
    if valid is not None:
        values[~valid.reshape(values.shape)] = np.nan
    return np.asarray(values.view(np.uint8))


_DECODERS = {"DEFLATE": _inflated, "LZW": _from_lzw, "ZSTD": _from_zstd, "LERC": _from_lerc}
