"""Zarr stores, on disk or by URL, opened through xarray."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any

import xarray as xr

from demcompare.errors import InputError
from demcompare.io import urls
from demcompare.io.locations import Location
from demcompare.io.rasters import labelled
from demcompare.io.rasters.gdal_headers import is_placed_raster
from demcompare.io.rasters.header import Header
from demcompare.io.rasters.zarr_chunks import ZarrChunks


def _open(location: Location, group: str | None) -> xr.Dataset:
    address, _, query = urls.http_url(location.path).partition("?")
    store: Any = location.path
    if query:
        from demcompare.io.rasters.signed_zarr import signed_store

        store = signed_store(address, query)
    options: dict[str, Any] = {"chunks": None, "cache": False, "mask_and_scale": False, "decode_times": False}
    with warnings.catch_warnings(action="ignore"):
        # Given the engine's name, xarray would import every engine that is installed.
        return xr.open_dataset(store, engine=xr.backends.ZarrBackendEntrypoint, group=group, **options)


def _levels(multiscales: Any) -> list[str]:
    """The groups of a pyramid, in any of the layouts that have been proposed."""
    described = multiscales[0] if isinstance(multiscales, list) else multiscales
    entries = described.get("layout") or described.get("datasets") or described["tile_matrix_set"]["tileMatrices"]
    return [str(next(each[key] for key in ("asset", "path", "group", "id") if key in each)) for each in entries]


def _finest(location: Location) -> tuple[str, xr.Dataset]:
    """The group with the most cells, and its name."""
    root = _open(location, None)
    if "multiscales" not in root.attrs or any(each.ndim >= 2 for each in root.data_vars.values()):
        return "", root
    # An asset may name a group, or an array in one.
    names = dict.fromkeys(each.split("/")[0] for each in _levels(root.attrs["multiscales"]))
    levels = {name: _open(location, name) for name in names}
    name = max(levels, key=lambda name: max((each.size for each in levels[name].data_vars.values()), default=0))
    inherited = {key: value for key, value in root.attrs.items() if key.startswith("proj:") and "transform" not in key}
    return name, levels[name].assign_attrs(inherited | levels[name].attrs)


def read_header(location: Location, variable: str | None, flag: str) -> Header | None:
    """None for a store that only GDAL reads: it writes Zarr 3 without codecs, which the zarr package passes over."""
    try:
        group, store = urls.retried(lambda: _finest(location), location.path)
    except Exception as error:
        location.rule_out_faults(error)
        raise InputError(
            f"{location} is not a readable Zarr store ({error}). Give the group, or the level of a multiscale store, "
            "that holds the heights and their coordinates."
        ) from None if location.remote else error
    if not store.variables and location.on_disk and is_placed_raster(location):
        return None
    header = labelled.array_header(store, str(location), variable, flag, location)
    heights = labelled.heights_in(store, str(location), variable, flag)
    if not location.on_disk or location.member:
        return header
    folder = os.path.join(location.path, group, str(heights.name))
    metadata = Location(f"{folder}/zarr.json" if os.path.exists(f"{folder}/zarr.json") else f"{folder}/.zarray")
    assert isinstance(header.reader, labelled.VariableReader)
    header = replace(header, reader=replace(header.reader, metadata=metadata.watched()))
    short_way = ZarrChunks.of(folder, header) if store[heights.name].dims[-2:] == heights.dims else None
    return replace(header, reader=short_way or header.reader)
