"""xarray's DataArrays, as which NetCDF files and Zarr stores are opened too, and what CF and GeoZarr say."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Transform
from demcompare.geo.vertical import METRES, unit_named
from demcompare.geo.window import Window
from demcompare.io import disks
from demcompare.io.locations import Location, blaming
from demcompare.io.rasters import blosc
from demcompare.io.rasters.chunk_cache import ChunkedReader
from demcompare.io.rasters.decoding import Decoding
from demcompare.io.rasters.header import (
    DATUM_TAG,
    DERIVED_TAG,
    DirectReader,
    Header,
    Reader,
    check_size,
    choose_variable,
)
from demcompare.options.source import Input

_X_NAMES, _Y_NAMES = ("x", "lon", "longitude", "easting"), ("y", "lat", "latitude", "northing")
_USUAL_CHUNK = 512

# Here, since a worker imports this module before it reads any Zarr store.
blosc.check_lengths()


@dataclass(frozen=True, eq=False)
class VariableReader(DirectReader):
    """An array in memory, or one that xarray reads from a file when it is sliced."""

    name: str
    variable: xr.Variable
    held: Window
    in_memory: bool
    metadata: Location | None = None
    """Of a Zarr array on disk. Where that cannot be seen, every chunk looks like one that was never written."""
    fetch: Callable[[Window], None] | None = None
    """Of a remote Zarr array: starts to fetch the chunks of these cells."""

    def prefetch(self, window: Window) -> None:
        if self.fetch:
            self.fetch(window)

    def cropped(self, window: Window) -> VariableReader:
        if not self.in_memory:
            return self
        return VariableReader(self.name, self.variable[window.within(self.held)], window, in_memory=True)

    def read(self, window: Window) -> Array:
        try:
            values = disks.tried_twice(lambda: np.array(self.variable[window.within(self.held)].values))
        except Exception as error:
            disks.raise_fault(error, self.name)
            raise InputError(
                f"{self.name} is damaged or cannot be read ({error}). Check it or fetch it again."
            ) from error
        if self.metadata:
            self.metadata.check_still_there()
        return values


def array_header(
    source: xr.DataArray | xr.Dataset, name: str, variable: str | None, flag: str, location: Location | None = None
) -> Header:
    array = heights_in(source, name, variable, flag)
    attributes = {**source.attrs, **array.attrs}
    shape, (y, x) = (array.shape[0], array.shape[1]), array.dims
    reader: Reader
    stored = array.encoding.get("preferred_chunks", {})
    stored_chunk = int(stored.get(y, _USUAL_CHUNK)), int(stored.get(x, _USUAL_CHUNK))
    if array.chunks:
        # Imported here, since dask.array would slow the start of every run on a Zarr store.
        from demcompare.io.rasters.opened_arrays import SourceReader, read_shape

        reader = SourceReader.of(array.data) or ChunkedReader.of(array.data)
        chunk = read_shape(array.data.chunksize, stored_chunk[0]) if isinstance(reader, SourceReader) else None
    else:
        in_memory = _in_memory(array)
        reader = VariableReader(name, array.variable, Window.of(shape), in_memory)
        chunk = None if in_memory else stored_chunk
    check_size(name, shape, chunk or (1, 1))
    stated, crs = stated_decoding(array, name), _crs(array, attributes, name)
    with _reading_attributes(name):
        return Header(
            name=name,
            location=location,
            reader=reader,
            shape=shape,
            chunk=chunk,
            dtype=stated.stored,
            transform=_transform(array, attributes, name, crs),
            crs=crs,
            nodata=stated.nodata,
            zeros_taken_as=_zeros_taken_as(array),
            scale=stated.scale,
            offset=stated.offset,
            valid=_valid_range(array, stated.stored),
            downward=_is_downward(array),
            unit=str(np.ravel(array.attrs.get("units", ""))[0]),
            derived=DERIVED_TAG in array.attrs,
            datum=array.attrs.get(DATUM_TAG),
            centres=(array[y].to_numpy(), array[x].to_numpy()) if {y, x} <= set(array.coords) else None,
        )


def _reading_attributes(name: str) -> AbstractContextManager[None]:
    return blaming(name, "has an attribute that should be a number and is not", "Mend it", TypeError, ValueError)


def stated_decoding(array: xr.DataArray, name: str = "The array") -> Decoding:
    """The voids and the packing that xarray has left in its attributes. They hold for values of any kind."""
    dtype = array.dtype
    if dtype.kind == "i" and str(array.attrs.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    with _reading_attributes(name):
        nodata = tuple(dict.fromkeys(_as_stored(tag, dtype) for tag in _void_tags(array)))
        scale, offset = float(array.attrs.get("scale_factor", 1.0)), float(array.attrs.get("add_offset", 0.0))
    return Decoding(dtype, nodata, find_untagged=False, scale=scale, offset=offset)


def given_array(source: Input) -> xr.DataArray | None:
    """The heights of a source that is an xarray object."""
    if not isinstance(source.data, xr.DataArray | xr.Dataset):
        return None
    return heights_in(source.data, f"the {source.role} array", source.variable, source.flag("variable"))


def checksum(source: xr.DataArray | xr.Dataset) -> int | None:
    """Of the cells that are in memory. Sums of their bits along the rows cost far less than a hash of them all."""
    arrays = source.data_vars.values() if isinstance(source, xr.Dataset) else [source]
    held = [array.values for array in arrays if array.ndim >= 2 and array.dtype.kind in "biuf" and _in_memory(array)]
    sums = [values.view(f"u{min(values.itemsize, 8)}").sum(axis=-1, dtype=np.uint64).tobytes() for values in held]
    return zlib.crc32(b"".join(sums)) if sums else None


def _in_memory(array: xr.DataArray) -> bool:
    """xarray has no public way to ask. Taking an array for a lazy one only sends more of it to the workers."""
    return getattr(array.variable, "_in_memory", False)


def heights_in(source: xr.DataArray | xr.Dataset, name: str, variable: str | None, flag: str) -> xr.DataArray:
    """The array of heights, with the dimensions y and x in that order."""
    if isinstance(source, xr.Dataset):
        mappings = [key for key, array in source.data_vars.items() if array.ndim == 0 or "crs_wkt" in array.attrs]
        source = source.set_coords(mappings)
        rasters = [str(key) for key, array in source.data_vars.items() if array.ndim >= 2 and not _is_degrees(array)]
        rasters = [key for key in rasters if not key.endswith(("_bnds", "_bounds"))]
        source = source[choose_variable(name, rasters, variable, flag)]
    return _two_dimensional(source, name)


def _rio(array: xr.DataArray) -> Any:
    """rioxarray takes half a second to import, and most arrays tell all without it."""
    import rioxarray  # noqa: F401 - registers the accessor

    return array.rio


def _has_default_fill(array: xr.DataArray, said: Mapping[Any, Any]) -> bool:
    """xarray gives the fill_value of Zarr 2, which has no serializer, as a _FillValue. It is 0 by default."""
    is_zarr_2 = "compressors" in array.encoding and "serializer" not in array.encoding
    return is_zarr_2 and np.array_equal(said.get("_FillValue", np.nan), 0)


def _zeros_taken_as(array: xr.DataArray) -> Literal["heights", "voids"] | None:
    if _has_default_fill(array, array.encoding):
        # The caller has had xarray mask them.
        return "voids"
    return "heights" if _has_default_fill(array, array.attrs) and not _void_tags(array) else None


def _void_tags(array: xr.DataArray) -> list[float]:
    tags = [] if _has_default_fill(array, array.attrs) else [array.attrs.get("_FillValue")]
    tags += [array.attrs.get(key) for key in ("missing_value", "nodata", "nodatavals")]
    # Zarr 3 has its own. It is 0 by default, and so then says nothing.
    tags += [array.encoding.get("fill_value") or None] if "dtype" in array.encoding and not _is_unpacked(array) else []
    return [float(value) for tag in tags if tag is not None for value in np.ravel(tag) if value is not None]


def _as_stored(value: float, dtype: np.dtype[np.generic]) -> float:
    """An unsigned variable's attributes are signed too."""
    return value + 256**dtype.itemsize if dtype.kind == "u" and -(256**dtype.itemsize) / 2 <= value < 0 else value


def _is_downward(array: xr.DataArray) -> bool | None:
    if (positive := str(array.attrs.get("positive", "")).lower()) in ("up", "down"):
        return positive == "down"
    return str(array.attrs.get("standard_name", "")).startswith(("sea_floor_depth", "depth")) or None


def _is_unpacked(array: xr.DataArray) -> bool:
    return bool((array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)) != (1, 0))


def _valid_range(array: xr.DataArray, dtype: np.dtype[np.generic]) -> tuple[float, float] | None:
    """CF gives it in stored values, so it no longer applies once xarray has unpacked them."""
    ends = array.attrs.get("valid_range", (array.attrs.get("valid_min", -np.inf), array.attrs.get("valid_max", np.inf)))
    low, high = map(float, ends)
    high = _as_stored(high, dtype)
    return None if _is_unpacked(array) or (low, high) == (-np.inf, np.inf) else (low, high)


def _two_dimensional(array: xr.DataArray, name: str) -> xr.DataArray:
    def axis(names: tuple[str, ...], letter: str) -> Any:
        for dimension in array.dims:
            attributes = array[dimension].attrs
            towards = str(attributes.get("units")).lower().removeprefix("degree").lstrip("s_")[:1]
            by_unit = _is_degrees(array[dimension]) and towards == {"X": "e", "Y": "n"}[letter]
            if str(dimension).lower() in names or attributes.get("axis") == letter or by_unit:
                return dimension
        try:
            return _rio(array).x_dim if letter == "X" else _rio(array).y_dim
        except RuntimeError as error:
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
        crs = next(filter(None, stated), None) or _rio(array).crs or attributes.get("crs")
    except Exception as error:
        raise InputError(f"{name} has a CRS that cannot be read ({error}). Set it with .rio.write_crs().") from error
    if not crs and all(dimension in array.coords and _is_degrees(array[dimension]) for dimension in array.dims):
        crs = crss.LON_LAT
    return crss.from_option(crs, f"The CRS of {name},") if crs else ""


def _is_degrees(coordinate: xr.DataArray) -> bool:
    """CF's longitudes and latitudes."""
    return re.fullmatch(r"degrees?_?(e|n|east|north)", str(coordinate.attrs.get("units")).lower()) is not None


def _in_units_of(coordinate: xr.DataArray, crs: str, *, trusted: bool) -> Array:
    """Any unit but km is `trusted` only if no stored transform speaks against it."""
    unit = unit_named(str(coordinate.attrs.get("units", "")))
    if unit is None or crss.full_turn(crs) or not (unit == "km" or (trusted and crs and unit != "m")):
        return coordinate.values
    factor = METRES[unit] / crss.metres_per_unit(crs)
    return coordinate.values if abs(factor - 1) < 1e-4 else coordinate.values * factor


def grid_mapping_name(array: xr.DataArray) -> str:
    return str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "spatial_ref")


def _grid_mapping(array: xr.DataArray) -> Mapping[Any, Any]:
    name = grid_mapping_name(array)
    return array.coords[name].attrs if name in array.coords else {}


def _transform(array: xr.DataArray, attributes: Mapping[Any, Any], name: str, crs: str) -> Transform | None:
    """Coordinates decide, since a stored transform goes stale when an array is sliced."""
    stored = None
    if text := _grid_mapping(array).get("GeoTransform"):
        c, a, b, f, d, e = map(float, text.split() if isinstance(text, str) else text)
        stored = Transform(a, b, c, d, e, f)
    for key in ("spatial:transform", "proj:transform", "transform"):
        if stored is None and key in attributes:
            stored = Transform(*map(float, attributes[key][:6]))
            if attributes.get("spatial:registration") == "node":
                c, f = stored.apply(-0.5, -0.5)
                stored = stored._replace(c=c, f=f)
    y, x = array.dims
    if x not in array.coords or y not in array.coords or (stored and stored.rotated):
        return stored
    eastings, northings = (_in_units_of(array[dimension], crs, trusted=stored is None) for dimension in (x, y))
    a, c = _axis(eastings, (stored.a, stored.c) if stored else None, name)
    e, f = _axis(northings, (stored.e, stored.f) if stored else None, name)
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
