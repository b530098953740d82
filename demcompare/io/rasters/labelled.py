"""xarray's DataArrays, and Zarr stores, which are opened through xarray."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import rioxarray
import xarray as xr

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Transform
from demcompare.geo.window import Window
from demcompare.io.locations import Location, retried
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.io.rasters.gdal import choose_variable
from demcompare.io.rasters.header import DERIVED_TAG, Header, Reader, check_size

_X_NAMES, _Y_NAMES = ("x", "lon", "longitude", "easting"), ("y", "lat", "latitude", "northing")


@dataclass(frozen=True, eq=False)
class VariableReader:
    """An array in memory, or one that xarray reads from a file when it is sliced."""

    name: str
    variable: xr.Variable
    held: Window
    in_memory: bool
    remote: bool = False

    def open(self) -> VariableReader:
        return self

    def cropped(self, window: Window) -> VariableReader:
        if not self.in_memory:
            return self
        return VariableReader(self.name, self.variable[window.within(self.held)], window, in_memory=True)

    def read(self, window: Window) -> Array:
        try:
            return retried(lambda: np.array(self.variable[window.within(self.held)].values), remote=self.remote)
        except Exception as error:
            raise InputError(
                f"{self.name} is damaged or cannot be read ({error}). Check it or fetch it again."
            ) from error

    def close(self) -> None:
        """xarray owns whatever is open."""


def read_zarr_header(location: Location, variable: str | None, flag: str) -> Header:
    def open_store() -> xr.Dataset:
        with warnings.catch_warnings(action="ignore"):
            store: xr.Dataset = xr.open_zarr(location.path, chunks=None, mask_and_scale=False, decode_times=False)
        return store

    try:
        store = retried(open_store, remote=location.remote)
    except Exception as error:
        raise InputError(
            f"{location} is not a readable Zarr store ({error}). Give the group that holds the heights and their "
            "coordinates."
        ) from error
    return array_header(store, str(location), variable, flag, location)


def array_header(
    source: xr.DataArray | xr.Dataset, name: str, variable: str | None, flag: str, location: Location | None = None
) -> Header:
    array = heights_in(source, name, variable, flag)
    attributes = {**source.attrs, **array.attrs}
    shape = array.shape[0], array.shape[1]
    reader: Reader
    if array.chunks:
        reader, chunk = ChunkedReader.of(array.data), None
    else:
        # xarray has no public way to ask. Taking an array for a lazy one only sends more of it to the workers.
        in_memory = getattr(array.variable, "_in_memory", False)
        reader = VariableReader(name, array.variable, Window.of(shape), in_memory, bool(location and location.remote))
        stored = array.encoding.get("preferred_chunks", {})
        chunk = None if in_memory else (int(stored.get(array.dims[0], 512)), int(stored.get(array.dims[1], 512)))
    check_size(name, shape, chunk or (1, 1))
    tags = [array.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")]
    return Header(
        name=name,
        location=location,
        reader=reader,
        shape=shape,
        chunk=chunk,
        dtype=array.dtype,
        transform=_transform(array, attributes, name),
        crs=_crs(array, attributes, name),
        nodata=tuple(dict.fromkeys(float(np.ravel(tag)[0]) for tag in tags if tag is not None))[:2],
        scale=float(array.attrs.get("scale_factor", 1.0)),
        offset=float(array.attrs.get("add_offset", 0.0)),
        valid=_valid_range(array),
        unit=str(np.ravel(array.attrs.get("units", ""))[0]),
        derived=DERIVED_TAG in array.attrs,
    )


def heights_in(source: xr.DataArray | xr.Dataset, name: str, variable: str | None, flag: str) -> xr.DataArray:
    """With the dimensions y and x, in that order."""
    if isinstance(source, xr.Dataset):
        source = source.set_coords(
            [key for key, each in source.data_vars.items() if each.ndim == 0 or "crs_wkt" in each.attrs]
        )
        rasters = [str(key) for key, each in source.data_vars.items() if each.ndim >= 2]
        source = source[
            choose_variable(name, [key for key in rasters if not key.endswith(("_bnds", "_bounds"))], variable, flag)
        ]
    return _two_dimensional(source, name)


def _valid_range(array: xr.DataArray) -> tuple[float, float] | None:
    """CF gives it in stored values, so it no longer applies once xarray has unpacked them."""
    ends = array.attrs.get("valid_range", (array.attrs.get("valid_min", -np.inf), array.attrs.get("valid_max", np.inf)))
    low, high = map(float, ends)
    unpacked = (array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)) != (1, 0)
    return None if unpacked or (low, high) == (-np.inf, np.inf) else (low, high)


def _two_dimensional(array: xr.DataArray, name: str) -> xr.DataArray:
    def axis(names: tuple[str, ...], letter: str) -> Any:
        for dimension in array.dims:
            if str(dimension).lower() in names or array[dimension].attrs.get("axis") == letter:
                return dimension
        try:
            return array.rio.x_dim if letter == "X" else array.rio.y_dim
        except rioxarray.exceptions.RioXarrayError as error:
            raise InputError(f"{name} has the dimensions {array.dims}. Rename two of them to x and y.") from error

    x, y = axis(_X_NAMES, "X"), axis(_Y_NAMES, "Y")
    for dimension, size in array.sizes.items():
        if dimension not in (x, y) and size != 1:
            raise InputError(f"{name} has {size} layers along '{dimension}'. Select one, as with .isel({dimension}=0).")
    return array.isel({dimension: 0 for dimension in array.dims if dimension not in (x, y)}).transpose(y, x)


def _crs(array: xr.DataArray, attributes: Mapping[Any, Any], name: str) -> str:
    gdal = attributes.get("_CRS", {})
    stated = [attributes.get(key) for key in ("proj:wkt2", "proj:projjson", "proj:code", "proj:epsg")]
    stated += [gdal.get("wkt"), gdal.get("url"), _grid_mapping(array).get("crs_wkt")]
    try:
        found = next(filter(None, stated), None) or array.rio.crs or attributes.get("crs")
    except Exception as error:
        raise InputError(f"{name} has a CRS that cannot be read ({error}). Set it with .rio.write_crs().") from error
    return crss.from_option(found, f"The CRS of {name},") if found else ""


def _grid_mapping(array: xr.DataArray) -> Mapping[Any, Any]:
    name = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "spatial_ref"
    return array.coords[name].attrs if name in array.coords else {}


def _transform(array: xr.DataArray, attributes: Mapping[Any, Any], name: str) -> Transform | None:
    """Coordinates decide, since a stored transform goes stale when an array is sliced."""
    stored = None
    if text := _grid_mapping(array).get("GeoTransform"):
        c, a, b, f, d, e = map(float, text.split() if isinstance(text, str) else text)
        stored = Transform(a, b, c, d, e, f)
    for key in ("spatial:transform", "proj:transform", "transform"):
        if stored is None and key in attributes:
            stored = Transform(*map(float, attributes[key][:6]))
    y, x = array.dims
    if x not in array.coords or y not in array.coords or (stored and stored.rotated):
        return stored
    a, c = _axis(array[x].values, (stored.a, stored.c) if stored else None, name)
    e, f = _axis(array[y].values, (stored.e, stored.f) if stored else None, name)
    if not (a or e):
        raise InputError(f"{name} has one cell, of unknown size. Set it with .rio.write_transform().")
    return Transform(a or abs(e), 0.0, c - (0 if a else abs(e) / 2), 0.0, e or -abs(a), f + (0 if e else abs(a) / 2))


def _axis(centres: Array, stored: tuple[float, float] | None, name: str) -> tuple[float, float]:
    """The step and the outer edge. A lone cell with no stored transform has step 0."""
    rounding = 2 * float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0.0
    centres = centres.astype(np.float64)
    halves = np.arange(len(centres)) + 0.5
    if stored is not None and stored[0]:
        step, edge = stored
        edge += step * round((centres[0] - edge) / step - 0.5)
        if np.abs(edge + step * halves - centres).max() <= max(rounding, 1e-7 * abs(step)):
            return step, edge
    step = float(centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    edge = float(centres[0]) - step / 2
    if not np.abs(edge + step * halves - centres).max() <= max(rounding, 0.01 * abs(step)):
        raise InputError(f"{name} has coordinates that are not evenly spaced. Put it on a regular grid first.")
    return step, edge
