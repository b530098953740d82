"""Zarr stores, on disk or by URL, opened through xarray."""

from __future__ import annotations

import warnings
from typing import Any

import xarray as xr
from fsspec.implementations.http import HTTPFileSystem
from zarr.storage import FsspecStore

from demcompare.errors import InputError
from demcompare.io import urls
from demcompare.io.locations import Location
from demcompare.io.rasters import labelled
from demcompare.io.rasters.gdal_headers import is_placed_raster
from demcompare.io.rasters.header import Header


class _SignedFiles(HTTPFileSystem):  # type: ignore[misc]
    """The store's query follows the path of each of its files."""

    def __init__(self, query: str, **options: Any) -> None:
        super().__init__(**options)
        self._query = query

    def encode_url(self, url: str) -> Any:
        return super().encode_url(urls.encoded(f"{url}?{self._query}"))


def _open(location: Location, group: str | None) -> xr.Dataset:
    address, _, query = urls.http_url(location.path).partition("?")
    files = _SignedFiles(query, asynchronous=True, encoded=True) if query else None
    store: Any = FsspecStore(files, read_only=True, path=address) if query else location.path
    with warnings.catch_warnings(action="ignore"):
        opened: xr.Dataset = xr.open_zarr(store, group=group, chunks=None, mask_and_scale=False, decode_times=False)
    return opened


def _levels(multiscales: Any) -> list[str]:
    """The groups of a pyramid, in any of the layouts that have been proposed."""
    described = multiscales[0] if isinstance(multiscales, list) else multiscales
    entries = described.get("layout") or described.get("datasets") or described["tile_matrix_set"]["tileMatrices"]
    return [str(next(each[key] for key in ("asset", "path", "group", "id") if key in each)) for each in entries]


def _finest(location: Location) -> xr.Dataset:
    root = _open(location, None)
    if "multiscales" not in root.attrs or any(each.ndim >= 2 for each in root.data_vars.values()):
        return root
    # An asset may name a group, or an array in one.
    levels = [
        _open(location, name)
        for name in dict.fromkeys(each.split("/")[0] for each in _levels(root.attrs["multiscales"]))
    ]
    finest = max(levels, key=lambda level: max((each.size for each in level.data_vars.values()), default=0))
    inherited = {key: value for key, value in root.attrs.items() if key.startswith("proj:") and "transform" not in key}
    return finest.assign_attrs(inherited | finest.attrs)


def read_header(location: Location, variable: str | None, flag: str) -> Header | None:
    """None for a store that only GDAL reads: it writes Zarr 3 without codecs, which the zarr package passes over."""
    try:
        store = urls.retried(lambda: _finest(location), location.path)
    except Exception as error:
        raise InputError(
            f"{location} is not a readable Zarr store ({error}). Give the group, or the level of a multiscale store, "
            "that holds the heights and their coordinates."
        ) from None if location.remote else error
    if not store.variables and location.on_disk and is_placed_raster(location):
        return None
    return labelled.array_header(store, str(location), variable, flag, location)
