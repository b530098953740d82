"""A short way past GDAL for the commonest GeoTIFFs: local, one band, in DEFLATE, LZW, ZSTD or LERC chunks.

GDAL takes a millisecond or two to open a GeoTIFF, holding Python's lock, and a delivery has thousands. Two things need
no interpreting, and so are read here in a fiftieth of that time: where the chunks lie, and whether two files have the
same tags. What the tags mean is always GDAL's to say.

The file's directory tells where each chunk lies, and a quicker decoder unpacks it straight into an array. That saves
opening the file in GDAL, two copies, and its slow floating-point predictor. Whatever is unusual is left to GDAL.
"""

from __future__ import annotations

import re
import struct
import sys
import zlib
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import deflate
import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.rasters.header import chunks_in
from demcompare.kernels.tiff import LZW_SLACK, restore_floats, unpack_lzw

_TIEPOINT, _TRANSFORMATION, _GDAL_METADATA, _DATE_TIME, _DOCUMENT_NAME = 33922, 34264, 42112, 306, 269
_STRIP_PLACES, _TILE_PLACES = (273, 279), (324, 325)
"""The tags of the chunks' offsets, and of their sizes."""
_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}
_UNSIGNED, _DOUBLE = (3, 4, 16), 12
_HEAD_BYTES, _MOST_BYTES_IN_A_TAG, _MOST_TAGS, _MOST_IMAGES = 1 << 13, 1 << 16, 256, 32
_STATISTIC = re.compile(rb'<Item name="STATISTICS_[^<]*</Item>')
_LEAST_CELLS = 1 << 14
"""GDAL is quicker through many small chunks than Python is."""


class UnusualTiff(ValueError):
    """It may be damaged, or no TIFF at all. GDAL will tell."""


class _Tag(NamedTuple):
    type: int
    length: int
    address: int
    """Where its values lie in the file."""


class TiffDirectory:
    """The tags of a little-endian TIFF, as bytes. The file must stay open while this is used."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        file.seek(0)
        self._head = file.read(_HEAD_BYTES)
        if self._head[:4] not in (b"II*\0", b"II+\0"):
            raise UnusualTiff
        self._word = 8 if self._head[2:3] == b"+" else 4
        self._tags, self._next = self._image(self._number(self._word, self._word))

    def _bytes(self, address: int, size: int) -> bytes:
        if address + size <= len(self._head):
            return self._head[address : address + size]
        if address >> 62:
            raise UnusualTiff
        self.file.seek(address)
        if len(content := self.file.read(size)) < size:
            raise UnusualTiff
        return content

    def _number(self, address: int, size: int) -> int:
        return int.from_bytes(self._bytes(address, size), "little")

    def _image(self, address: int) -> tuple[dict[int, _Tag], int]:
        """Its tags, and the address of the next image."""
        entry, skipped = (struct.Struct("<HHQQ"), 8) if self._word == 8 else (struct.Struct("<HHII"), 2)
        if (count := self._number(address, skipped)) > _MOST_TAGS:
            raise UnusualTiff
        tags, address = {}, address + skipped
        for code, kind, length, place in entry.iter_unpack(self._bytes(address, count * entry.size)):
            if kind not in _BYTES_OF_TYPE or code in tags:
                raise UnusualTiff
            address += entry.size
            inline = length * _BYTES_OF_TYPE[kind] <= self._word
            tags[code] = _Tag(kind, length, address - self._word if inline else place)
        return tags, self._number(address, self._word)

    def _values(self, tag: _Tag) -> bytes:
        if (size := tag.length * _BYTES_OF_TYPE[tag.type]) > _MOST_BYTES_IN_A_TAG:
            raise UnusualTiff
        return self._bytes(tag.address, size)

    def place_of_chunk(self, row: int, column: int, columns: int) -> tuple[int, int]:
        """A chunk's offset and size in the first image, which is `columns` chunks wide. 0 if it is unwritten."""
        index, place = row * columns + column, []
        for code in _TILE_PLACES if _TILE_PLACES[0] in self._tags else _STRIP_PLACES:
            if (tag := self._tags.get(code)) is None or tag.type not in _UNSIGNED or index >= tag.length:
                raise UnusualTiff
            place.append(self._number(tag.address + index * _BYTES_OF_TYPE[tag.type], _BYTES_OF_TYPE[tag.type]))
        return place[0], place[1]

    def tiepoint(self) -> tuple[float, ...]:
        """A column, row and value, and then their x, y and z."""
        if (tag := self._tags.get(_TIEPOINT)) is None or tag[:2] != (_DOUBLE, 6) or _TRANSFORMATION in self._tags:
            raise UnusualTiff
        return struct.unpack("<6d", self._values(tag))

    def description(self) -> tuple[object, ...]:
        """Every tag of every image, less what only tells one tile from the next: its name, date, place and contents."""
        column, row, value, _, _, z = self.tiepoint()
        described: list[object] = [column, row, value, z]
        tags, following = self._tags, self._next
        for _ in range(_MOST_IMAGES):
            for code, tag in tags.items():
                if code in _STRIP_PLACES + _TILE_PLACES:
                    described.append((code, tag.length))
                elif code == _GDAL_METADATA:
                    described.append((code, _STATISTIC.sub(b"", self._values(tag))))
                elif code not in (_TIEPOINT, _DATE_TIME, _DOCUMENT_NAME):
                    described.append((code, tag.type, self._values(tag)))
            if not following:
                return tuple(described)
            tags, following = self._image(following)
        raise UnusualTiff


@dataclass(frozen=True, slots=True)
class Packing:
    """How a GeoTIFF's chunks are packed."""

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
        """The packing of an open, local GeoTIFF, if the short way serves it."""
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
