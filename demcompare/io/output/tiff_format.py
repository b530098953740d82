"""The bytes of a tiled GeoTIFF: its packed chunks, and the header that says where they lie.

GDAL cannot be handed a chunk that was packed elsewhere. So the file is put together here, but what its tags say of the
cells, the CRS and the place is still GDAL's: they are taken from a file of one cell that it writes.
"""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import deflate
import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.output.writers import CHUNK, Content, geotiff_bytes

FRAME = 4
"""The bytes before and after each chunk of a COG: its size, and its last ones again. A reader checks both."""
_KIND, _WIDTH, _HEIGHT, _OFFSETS, _SIZES, _NODATA = 254, 256, 257, 324, 325, 42113
_FIRST_EXTENSION = 32768
_LONG, _LONG8 = 4, 16
_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 7: 1, 12: 8, 16: 8}
_COG_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)


class ChunkKey(NamedTuple):
    level: int
    """0 for the cells themselves. Each further one is an overview, with half the rows and columns."""
    row: int
    column: int

    @property
    def parent(self) -> "ChunkKey":
        return ChunkKey(self.level + 1, self.row // 2, self.column // 2)


_Tags: TypeAlias = dict[int, tuple[int, bytes]]
"""The type and the values of each."""


def level_shapes(content: Content) -> list[tuple[int, int]]:
    """A COG has overviews until one chunk holds all."""
    shapes = [content.grid.shape]
    while content.cloud_optimised and max(shapes[-1]) > CHUNK:
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    return shapes


def packed(cells: Array, content: Content) -> bytes:
    """A whole chunk, as the file stores it."""
    import imagecodecs

    steps = (imagecodecs.floatpred_encode if cells.dtype.kind == "f" else imagecodecs.delta_encode)(cells, axis=-1)
    data = np.asarray(steps).tobytes()
    chunk = imagecodecs.zstd_encode(data, 1) if content.quick else deflate.zlib_compress(data, 3)
    frame = (struct.pack("<I", len(chunk)), chunk[-FRAME:]) if content.cloud_optimised else (b"", b"")
    return b"".join([frame[0], chunk, frame[1]])


class Header:
    """All that comes before the first chunk. Its size does not depend on which chunks there are."""

    def __init__(self, content: Content) -> None:
        self._framed, self._shapes = content.cloud_optimised, level_shapes(content)
        self._counts = [(-(-height // CHUNK), -(-width // CHUNK)) for height, width in self._shapes]
        unpacked = sum(rows * columns for rows, columns in self._counts) * CHUNK**2 * np.dtype(content.dtype).itemsize
        # Packing can add a little.
        self._big = unpacked > 4e9
        one_cell = replace(content, grid=content.grid.cut(Window(0, 1, 0, 1)))
        self._tags = _tags_of(geotiff_bytes(one_cell, np.full((1, 1), content.nodata)))
        self.size = len(self.locating({}))

    def locating(self, places: Mapping[ChunkKey, tuple[int, int]]) -> bytes:
        """`places` has the offset and size of each packed chunk. Any other takes no room, and reads as voids."""
        tables, frame = [np.zeros((*count, 2), np.int64) for count in self._counts], FRAME if self._framed else 0
        for (level, row, column), (offset, size) in places.items():
            tables[level][row, column] = offset + frame, size - 2 * frame
        images = []
        for level, ((height, width), table) in enumerate(zip(self._shapes, tables, strict=True)):
            own = {code: tag for code, tag in self._tags.items() if not level or code < _FIRST_EXTENSION}
            own |= {_NODATA: self._tags[_NODATA], _WIDTH: _numbers(width), _HEIGHT: _numbers(height)}
            own |= {_OFFSETS: _numbers(table[..., 0], wide=self._big), _SIZES: _numbers(table[..., 1])}
            images.append(own | ({_KIND: _numbers(1)} if level else {}))
        return self._directories(images)

    def _directories(self, images: Sequence[_Tags]) -> bytes:
        """The directories come first and the tables of chunks last, so that a short read finds all else."""
        count, word = (struct.Struct("<Q"), struct.Struct("<Q")) if self._big else map(struct.Struct, ("<H", "<I"))
        signature = b"II+\0\x08\0\0\0" if self._big else b"II*\0"
        ghost = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(_COG_LAYOUT), _COG_LAYOUT)
        ghost = _even(ghost) if self._framed else b""
        starts = [len(signature) + word.size + len(ghost)]
        for tags in images:
            starts.append(starts[-1] + count.size + len(tags) * (4 + 2 * word.size) + word.size)
        fields, values, address = {}, [], starts.pop()
        entries = [(level, code) for level, tags in enumerate(images) for code in tags]
        for level, code in sorted(entries, key=lambda entry: entry[1] in (_OFFSETS, _SIZES)):
            if len(value := images[level][code][1]) <= word.size:
                fields[level, code] = value.ljust(word.size, b"\0")
            else:
                fields[level, code] = word.pack(address)
                values.append(_even(value))
                address += len(values[-1])
        parts = [signature, word.pack(starts[0]), ghost]
        for level, (tags, following) in enumerate(zip(images, [*starts[1:], 0], strict=True)):
            parts.append(count.pack(len(tags)))
            for code, (kind, value) in sorted(tags.items()):
                length = len(value) // _BYTES_OF_TYPE[kind]
                parts += [struct.pack("<HH", code, kind), word.pack(length), fields[level, code]]
            parts.append(word.pack(following))
        return b"".join([*parts, *values])

    def in_order(self, sizes: Mapping[ChunkKey, int]) -> dict[ChunkKey, tuple[int, int]]:
        """The places that a COG wants for its chunks: the coarsest level first, and each row by row."""
        places, offset = {}, self.size
        for key in sorted(sizes, key=lambda key: (-key.level, key)):
            places[key] = offset, sizes[key]
            offset += sizes[key]
        return places


def _numbers(values: int | Array, *, wide: bool = False) -> tuple[int, bytes]:
    return _LONG8 if wide else _LONG, np.asarray(values).astype("<u8" if wide else "<u4").tobytes()


def _even(value: bytes) -> bytes:
    return value + bytes(len(value) % 2)


def _tags_of(file: bytes) -> _Tags:
    """Of the first image in a classic, little-endian TIFF."""
    (start,) = struct.unpack_from("<I", file, 4)
    (count,), tags = struct.unpack_from("<H", file, start), {}
    for entry in range(start + 2, start + 2 + 12 * count, 12):
        code, kind, length, address = struct.unpack_from("<HHII", file, entry)
        size = length * _BYTES_OF_TYPE[kind]
        address = address if size > 4 else entry + 8
        tags[code] = kind, file[address : address + size]
    return tags
