"""Zarr stores, on disk or by URL, opened through xarray.

The commonest arrays have a short way to their cells: local ones, with one file and one compressor for each chunk.
The zarr package passes every chunk through one event loop, which all threads then wait for. Here each thread reads and
unpacks its own. An unwritten or unusual chunk is left to that package, as is any other kind of array.
"""

from __future__ import annotations

import functools
import json
import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.window import Window
from demcompare.io import disks
from demcompare.io.locations import Location
from demcompare.io.rasters import labelled
from demcompare.io.rasters.checked_zarr import CheckedStore
from demcompare.io.rasters.gdal_headers import is_placed_raster
from demcompare.io.rasters.header import DirectReader, Header, Reader, chunks_in
from demcompare.io.store.for_zarr import RemoteStore

_COMPRESSORS = ("blosc", "zstd", "gzip", "zlib", "lz4")


def _open(files: Store, group: str | None) -> xr.Dataset:
    store: Any = CheckedStore(files)
    options: dict[str, Any] = {"chunks": None, "cache": False, "mask_and_scale": False, "decode_times": False}
    with warnings.catch_warnings(action="ignore"):
        # Given the engine's name, xarray would import every engine that is installed.
        return xr.open_dataset(store, engine=xr.backends.ZarrBackendEntrypoint, group=group, **options)


def _levels(multiscales: Any) -> list[str]:
    """The groups of a pyramid, in any of the layouts that have been proposed."""
    described = multiscales[0] if isinstance(multiscales, list) else multiscales
    entries = described.get("layout") or described.get("datasets") or described["tile_matrix_set"]["tileMatrices"]
    return [str(next(entry[key] for key in ("asset", "path", "group", "id") if key in entry)) for entry in entries]


def _finest(files: Store) -> tuple[str, xr.Dataset]:
    """The group with the most cells, and its name."""
    root = _open(files, None)
    if "multiscales" not in root.attrs or any(array.ndim >= 2 for array in root.data_vars.values()):
        return "", root
    # An asset may name a group, or an array in one.
    names = dict.fromkeys(path.split("/")[0] for path in _levels(root.attrs["multiscales"]))
    levels = {name: _open(files, name) for name in names}
    name = max(levels, key=lambda name: max((array.size for array in levels[name].data_vars.values()), default=0))
    inherited = {key: value for key, value in root.attrs.items() if key.startswith("proj:") and "transform" not in key}
    return name, levels[name].assign_attrs(inherited | levels[name].attrs)


def read_header(location: Location, variable: str | None, flag: str) -> Header | None:
    """None for a store that only GDAL reads: it writes Zarr 3 without codecs, which the zarr package passes over."""
    files = RemoteStore(location.url) if location.url else LocalStore(location.path, read_only=True)
    if not isinstance(files, RemoteStore):
        return _header_in(files, location, variable, flag)
    location.watched(unchecked=True)
    with files.reading_metadata():
        return _header_in(files, location, variable, flag)


def _header_in(files: Store, location: Location, variable: str | None, flag: str) -> Header | None:
    try:
        group, store = disks.tried_twice(lambda: _finest(files))
    except Exception as error:
        location.rule_out_faults(error)
        if isinstance(files, RemoteStore) and (refusal := files.refusal):
            raise refusal.of_input(location.url) from None
        raise InputError(
            f"{location} is not a readable Zarr store ({error}). Give the group, or the level of a multiscale store, "
            "that holds the heights and their coordinates."
        ) from error
    if not store.variables and location.on_disk and is_placed_raster(location):
        return None
    heights = labelled.heights_in(store, str(location), variable, flag)
    header = labelled.array_header(store, str(location), variable, flag, location)
    assert isinstance(header.reader, labelled.VariableReader)
    is_upright = store[heights.name].dims[-2:] == heights.dims
    if isinstance(files, RemoteStore) and is_upright:
        array = zarr.open_group(CheckedStore(files), mode="r", path=group)[str(heights.name)]
        if isinstance(array, zarr.Array) and not array.shards:
            return replace(header, reader=replace(header.reader, fetch=functools.partial(_prefetch, files, array)))
    if not location.on_disk or location.member:
        return header
    folder = os.path.join(location.path, group, str(heights.name))
    metadata = Location(f"{folder}/zarr.json" if os.path.exists(f"{folder}/zarr.json") else f"{folder}/.zarray")
    header = replace(header, reader=replace(header.reader, metadata=metadata.watched()))
    short_way = ZarrChunks.of(folder, header) if is_upright else None
    return replace(header, reader=short_way or header.reader)


def _prefetch(files: RemoteStore, array: zarr.Array[Any], window: Window) -> None:
    places = ((0,) * (array.ndim - 2) + (j, i) for j, i, _ in chunks_in(window, (array.chunks[-2], array.chunks[-1])))
    files.prefetch(f"{array.path}/{array.metadata.encode_chunk_key(place)}" for place in places)


@dataclass(frozen=True, eq=False)
class ZarrChunks(DirectReader):
    first_key: str
    """The path of a chunk's file, up to its row."""
    separator: str
    chunk: tuple[int, int]
    dtype: np.dtype[np.generic]
    compressor: Any
    long_way: Reader

    @classmethod
    def of(cls, folder: str, header: Header) -> ZarrChunks | None:
        """The reader of the array in this folder, if it has a short way. Its last two axes must be the header's."""
        try:
            stored = _version_3(folder) if os.path.exists(f"{folder}/zarr.json") else _version_2(folder)
        except (OSError, ValueError, LookupError, TypeError):
            return None
        if stored is None:
            return None
        shape, chunks, dtype, prefix, separator, compressor = stored
        plain = dtype == header.dtype and dtype.kind in "iuf" and dtype.isnative and compressor in (None, *_COMPRESSORS)
        # The header may come from consolidated metadata, which need not agree with the array's own.
        agrees = (tuple(shape[-2:]), tuple(chunks[-2:])) == (header.shape, header.chunk)
        if not (plain and agrees and header.chunk) or set(shape[:-2] + chunks[:-2]) - {1}:
            return None
        first_key = f"{folder}/{prefix}{f'0{separator}' * (len(shape) - 2)}"
        codec = compressor and numcodecs.get_codec({"id": compressor})
        return cls(first_key, separator, header.chunk, dtype, codec, header.reader)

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
    dtype = np.dtype(said["data_type"]).newbyteorder(order)
    separator = keys.get("configuration", {}).get("separator", "/")
    compressor = others[0]["name"] if others else None
    return said["shape"], grid["configuration"]["chunk_shape"], dtype, f"c{separator}", separator, compressor
