"""A short way to the cells of the commonest Zarr arrays: local, with one file and one compressor for each chunk.

The zarr package passes every chunk through one event loop, which all threads then wait for. Here each thread reads and
unpacks its own. An unwritten or unusual chunk is left to that package, as is any other kind of array.
"""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.rasters.header import Handle, Header, Reader, chunks_in

_COMPRESSORS = ("blosc", "zstd", "gzip", "zlib", "lz4")


@dataclass(frozen=True, eq=False)
class ZarrChunks:
    first_key: str
    """The path of a chunk's file, up to its row."""
    separator: str
    chunk: tuple[int, int]
    dtype: np.dtype[np.generic]
    compressor: Any
    long_way: Reader

    @classmethod
    def of(cls, folder: str, header: Header) -> ZarrChunks | None:
        """Of the array in this folder, if it is of that kind. Its last two axes must be the header's."""
        try:
            found = _version_3(folder) if os.path.exists(f"{folder}/zarr.json") else _version_2(folder)
        except (OSError, ValueError, LookupError, TypeError):
            return None
        if found is None:
            return None
        shape, chunks, dtype, prefix, separator, compressor = found
        plain = dtype == header.dtype and dtype.kind in "iuf" and dtype.isnative and compressor in (None, *_COMPRESSORS)
        if not plain or tuple(shape[-2:]) != header.shape or set(shape[:-2] + chunks[:-2]) - {1}:
            return None
        first_key = f"{folder}/{prefix}{f'0{separator}' * (len(shape) - 2)}"
        codec = compressor and numcodecs.get_codec({"id": compressor})
        return cls(first_key, separator, (chunks[-2], chunks[-1]), dtype, codec, header.reader)

    def open(self) -> Handle:
        return self

    def cropped(self, window: Window) -> ZarrChunks:
        return self

    def read(self, window: Window) -> Array:
        values = np.empty(window.shape, self.dtype)
        for j, i, held in chunks_in(window, self.chunk):
            common, stored = held.clipped(window), self._unpacked(j, i)
            part = self.long_way.open().read(common) if stored is None else stored[common.within(held)]
            values[common.within(window)] = part
        return values

    def _unpacked(self, j: int, i: int) -> Array | None:
        try:
            with open(f"{self.first_key}{j}{self.separator}{i}", "rb", buffering=0) as file:
                packed = file.read()
            unpacked = self.compressor.decode(packed) if self.compressor else packed
            return np.frombuffer(unpacked, self.dtype).reshape(self.chunk)
        except Exception:
            # Each compressor has errors of its own. The long way reports them.
            return None

    def close(self) -> None:
        """A file is open only while it is read."""


_Stored = tuple[list[int], list[int], np.dtype[np.generic], str, str, str | None]
"""The shape, a chunk's shape, the type, what a chunk's key begins with, its separator, and the compressor."""


def _version_2(folder: str) -> _Stored | None:
    with open(f"{folder}/.zarray", "rb") as file:
        said = json.load(file)
    if said["order"] != "C" or said.get("filters"):
        return None
    separator, compressor = said.get("dimension_separator", "."), (said["compressor"] or {"id": None})["id"]
    return said["shape"], said["chunks"], np.dtype(said["dtype"]), "", separator, compressor


def _version_3(folder: str) -> _Stored | None:
    with open(f"{folder}/zarr.json", "rb") as file:
        said = json.load(file)
    (first, *others), keys, grid = said["codecs"], said["chunk_key_encoding"], said["chunk_grid"]
    if (first["name"], grid["name"], keys["name"]) != ("bytes", "regular", "default") or len(others) > 1:
        return None
    if said.get("storage_transformers"):
        return None
    order = {"little": "<", "big": ">"}[first.get("configuration", {}).get("endian", "little")]
    dtype, separator = (
        np.dtype(said["data_type"]).newbyteorder(order),
        keys.get("configuration", {}).get("separator", "/"),
    )
    compressor = others[0]["name"] if others else None
    return said["shape"], grid["configuration"]["chunk_shape"], dtype, f"c{separator}", separator, compressor
