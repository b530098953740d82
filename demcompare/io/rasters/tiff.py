"""A short way past GDAL for the commonest GeoTIFFs: one band, in DEFLATE, LZW, ZSTD or LERC chunks.

GDAL takes a millisecond or two to open a GeoTIFF, holding Python's lock, and a delivery has thousands. Two things are
read here in a fiftieth of that time: how and where the chunks are stored, and whether two files have the same tags.
What the cells mean, and where they lie on the ground, is always GDAL's to say.

A quicker decoder then unpacks each chunk straight into an array. That saves opening the file in GDAL, two copies, and
its slow floating-point predictor. Only the file's own tags decide, since GDAL's account of them leaves some out and
yields to a sidecar. A file with any tag or value that is not listed here is left to GDAL.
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
_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _ROWS_PER_STRIP, _PREDICTOR = 256, 257, 258, 259, 278, 317
_TILE_WIDTH, _TILE_HEIGHT, _SAMPLE_FORMAT, _LERC_PARAMETERS = 322, 323, 339, 50674
_USUAL_VALUES = {254: (0, 2), 255: (1,), 262: (1, 3), 266: (1,), 274: (1,), 277: (1,), 284: (1, 2)}
"""A full image or a page, in greys or a palette, with the high bit first, from the top left, and of one band."""
_NOTES = {
    *(269, 270, 271, 272, 285, 297, 305, 306, 315, 316, 700, 33432),  # Names, dates and authors.
    *(280, 281, 282, 283, 286, 287, 296, 320, 340, 341),  # How to display it.
    *(33550, 33920, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844, 50908, 50909),  # GeoTIFF, GDAL and DGIWG.
}
"""Tags that have no bearing on how the cells are stored."""
_KNOWN = {_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _PREDICTOR, _SAMPLE_FORMAT, _LERC_PARAMETERS, *_USUAL_VALUES, *_NOTES}
_CODECS = {5: "LZW", 8: "DEFLATE", 32946: "DEFLATE", 34887: "LERC", 50000: "ZSTD"}
_PLAIN_LERC = struct.pack("<2I", 4, 0)
"""Version 2.4, with no second codec around it."""
_DTYPES = {
    (sample_format, bits): f"{kind}{bits}"
    for sample_format, kind in enumerate(("uint", "int", "float"), 1)
    for bits in ((32, 64) if kind == "float" else (8, 16, 32, 64))
}
_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}
_UNSIGNED, _DOUBLE = (3, 4, 16), 12
_HEAD_BYTES, _MOST_BYTES_IN_A_TAG, _MOST_TAGS, _MOST_IMAGES = 1 << 13, 1 << 16, 256, 32
_STATISTIC = re.compile(rb'<Item name="STATISTICS_[^<]*</Item>')
_MOST_BYTES_AHEAD = 32 << 20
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

    def _integer(self, code: int, default: int = 0) -> int:
        if (tag := self._tags.get(code)) is None:
            return default
        if tag.type not in _UNSIGNED or tag.length != 1:
            raise UnusualTiff
        return int.from_bytes(self._values(tag), "little")

    def packing(self) -> Packing:
        """Of the first image. Raises UnusualTiff unless the short way knows every tag of it."""
        shape = self._integer(_HEIGHT), self._integer(_WIDTH)
        if _TILE_WIDTH in self._tags:
            places, layout = _TILE_PLACES, {_TILE_WIDTH, _TILE_HEIGHT}
            chunk = self._integer(_TILE_HEIGHT), self._integer(_TILE_WIDTH)
        else:
            places, layout = _STRIP_PLACES, {_ROWS_PER_STRIP}
            chunk = min(self._integer(_ROWS_PER_STRIP, shape[0]), shape[0]), shape[1]
        codec, predictor = _CODECS.get(self._integer(_COMPRESSION)), self._integer(_PREDICTOR, 1)
        dtype = _DTYPES.get((self._integer(_SAMPLE_FORMAT, 1), self._integer(_BITS)))
        if not (codec and dtype and all(shape + chunk) and self._tags.keys() <= {*_KNOWN, *places, *layout}):
            raise UnusualTiff
        chunks, lerc = -(-shape[0] // chunk[0]) * -(-shape[1] // chunk[1]), self._tags.get(_LERC_PARAMETERS)
        is_plain_lerc = lerc and self._values(lerc) == _PLAIN_LERC and predictor == 1 and dtype.startswith("float")
        if not (
            all(self._integer(code, usual[0]) in usual for code, usual in _USUAL_VALUES.items())
            and all(code in self._tags and self._tags[code].length == chunks for code in places)
            and (predictor in (1, 2) or (predictor, dtype) == (3, "float32"))
            and (codec != "LERC" or is_plain_lerc)
            and sys.byteorder == "little"
        ):
            raise UnusualTiff
        return Packing(shape, chunk, dtype, predictor, codec)

    def place_of_chunk(self, row: int, column: int, columns: int) -> tuple[int, int]:
        """A chunk's offset and size in the first image, which is `columns` chunks wide. 0 if it is unwritten."""
        index, place = row * columns + column, []
        for code in _TILE_PLACES if _TILE_PLACES[0] in self._tags else _STRIP_PLACES:
            if (tag := self._tags.get(code)) is None or tag.type not in _UNSIGNED or index >= tag.length:
                raise UnusualTiff
            place.append(self._number(tag.address + index * _BYTES_OF_TYPE[tag.type], _BYTES_OF_TYPE[tag.type]))
        return place[0], place[1]

    def spans_of(self, window: Window) -> list[range]:
        """The bytes that hold these cells of the first band."""
        height, width = self._integer(_HEIGHT), self._integer(_WIDTH)
        rows = self._integer(_TILE_HEIGHT) or min(self._integer(_ROWS_PER_STRIP, height), height)
        if not (rows and (columns := self._integer(_TILE_WIDTH) or width)):
            raise UnusualTiff
        places = (self.place_of_chunk(j, i, -(-width // columns)) for j, i, _ in chunks_in(window, (rows, columns)))
        return [range(start, start + size) for start, size in places if 0 < size <= _MOST_BYTES_AHEAD]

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

    shape: tuple[int, int]
    chunk: tuple[int, int]
    dtype: str
    predictor: int
    codec: str

    @property
    def size(self) -> int:
        """The bytes of a whole chunk."""
        return self.chunk[0] * self.chunk[1] * np.dtype(self.dtype).itemsize

    @classmethod
    def of(cls, dataset: Any, file: IO[bytes], however_small: bool = False) -> Packing | None:
        """The packing of a GeoTIFF that GDAL has open, if the short way serves it."""
        try:
            packing = TiffDirectory(file).packing()
        except UnusualTiff:
            return None
        # GDAL serves one long strip as many, for one.
        as_gdal_has_it = dataset.shape, dataset.block_shapes, dataset.dtypes
        agrees = as_gdal_has_it == (packing.shape, [packing.chunk], (packing.dtype,))
        return packing if agrees and (however_small or packing.chunk[0] * packing.chunk[1] >= _LEAST_CELLS) else None

    def read(self, directory: TiffDirectory, window: Window) -> Array | None:
        """None if a chunk is unwritten or unusual. Raises zlib.error if one fails its checksum."""
        chunks = list(chunks_in(window, self.chunk))
        is_view = len(chunks) == 1 and self.predictor != 3
        values = np.empty((0, 0) if is_view else window.shape, self.dtype)
        for j, i, held in chunks:
            common, top, left = held.clipped(window), held.top - window.top, held.left - window.left
            stored = self._unpacked(directory, j, i)
            if stored is None or len(stored) < min(held.bottom, self.shape[0]) - held.top:
                return None
            if is_view:
                return self._restored(stored)[common.within(held)]
            if self.predictor == 3 and min(top, left) >= 0:
                restore_floats(stored, values.view(np.uint32), top, left)
            else:
                values[common.within(window)] = self._restored(stored)[common.within(held)]
        return values

    def _unpacked(self, directory: TiffDirectory, j: int, i: int) -> Array | None:
        """Whole rows of bytes: the last strip of a file may have fewer."""
        columns, itemsize = self.chunk[1], np.dtype(self.dtype).itemsize
        try:
            start, size = directory.place_of_chunk(j, i, -(-self.shape[1] // columns))
            if not (start and 0 < size <= 2 * self.size):
                return None
            directory.file.seek(start)
            unpacked = _DECODERS[self.codec](directory.file.read(size), self)
            return None if unpacked is None else unpacked.reshape(-1, columns * itemsize)
        except (OSError, ValueError, OverflowError):
            return None

    def _restored(self, stored: Array) -> Array:
        if self.predictor == 3:
            patterns = np.empty((len(stored), self.chunk[1]), np.uint32)
            restore_floats(stored, patterns, 0, 0)
            return patterns.view(self.dtype)
        if self.predictor == 2:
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
