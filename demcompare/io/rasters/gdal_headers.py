"""What a raster that GDAL reads says of itself, wherever its format says it."""

from __future__ import annotations

import contextlib
import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Transform
from demcompare.geo.units import unit_named
from demcompare.geo.window import Window
from demcompare.io import urls
from demcompare.io.locations import Location
from demcompare.io.rasters import gdal, sidecars
from demcompare.io.rasters.header import DATUM_TAG, DERIVED_TAG, Header, check_size, choose_variable, chunks_in
from demcompare.io.rasters.tiff_chunks import Packing

_UNIT_TAGS = ("elevationunits", "zunits", "zunit", "verticalunits", "verticalunit", "heightunits")


def read_headers(location: Location, variable: str | None, flag: str, *, verifying: bool = False) -> list[Header]:
    """One header; or for a huge GeoTIFF that is mostly unwritten, one for each part with data."""
    sidecars.check_readable(location)
    listing = sidecars.differ_in_case(location)
    with gdal.refusing(location, "is not a readable raster", listing=listing):
        return urls.retried(lambda: _read_headers(location, variable, flag, verifying, listing), location.path)


def is_placed_raster(location: Location) -> bool:
    """For a file whose name does not tell."""
    with contextlib.suppress(InputError), gdal.refusing(location, ""), rasterio.open(location.for_gdal) as dataset:
        return bool(dataset.count and not dataset.transform.is_identity)
    return False


def _read_headers(location: Location, variable: str | None, flag: str, verifying: bool, listing: bool) -> list[Header]:
    name, options = location.for_gdal, {}
    with contextlib.ExitStack() as stack:
        dataset = stack.enter_context(rasterio.open(name))
        if dataset.count == 0:
            name, variable = _subdataset(location, dataset.subdatasets, variable, flag), None
            dataset = stack.enter_context(rasterio.open(name))
        if dataset.driver == "BAG" and dataset.tags().get("HAS_SUPERGRIDS") == "TRUE":
            # Its own grid is only an overview of the refinements.
            options = {"MODE": "RESAMPLED_GRID", "RES_STRATEGY": "MIN"}
            dataset = stack.enter_context(rasterio.open(name, **options))
        band = _band(location, dataset, variable, flag)
        check_size(str(location), dataset.shape, dataset.block_shapes[band - 1])
        _check_length(location, dataset)
        colours, is_local_tiff = dataset.colorinterp, dataset.driver == "GTiff" and os.path.isfile(name)
        reader = gdal.GdalReader(
            location,
            name,
            band,
            dataset.driver,
            dataset.count,
            masked=gdal.has_mask(dataset, band),
            alpha=colours.index(ColorInterp.alpha) + 1 if ColorInterp.alpha in colours and len(colours) > 1 else None,
            listing=listing,
            options=tuple(options.items()),
            packing=Packing.of(dataset, verifying) if is_local_tiff else None,
        )
        return _written_parts(sidecars.applied(_described(dataset, reader), reader), dataset, band)


def _described(dataset: Any, reader: gdal.GdalReader) -> Header:
    index, of_file = reader.band - 1, dataset.tags()
    said = (dataset.tags(ns="ENVI") if dataset.driver == "ENVI" else {}) | of_file | dataset.tags(reader.band)
    tags = {re.sub(r"[^a-z]", "", key.lower()): value for key, value in said.items()}
    units = [dataset.units[index], *(dataset.tags(reader.band).get(key) for key in ("units", "UNITS"))]
    units += [tags[key] for key in _UNIT_TAGS if unit_named(tags.get(key, ""))]
    nodata, crs = dataset.nodatavals[index], dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else ""
    return Header(
        name=str(reader.location),
        location=reader.location,
        reader=reader,
        shape=dataset.shape,
        chunk=dataset.block_shapes[index],
        dtype=np.dtype(dataset.dtypes[index].replace("complex_int16", "complex64")),
        transform=None if dataset.transform.is_identity else Transform(*dataset.transform[:6]),
        crs=crs,
        nodata=() if nodata is None else (nodata,),
        scale=dataset.scales[index],
        offset=dataset.offsets[index],
        unit=next(filter(None, units), ""),
        # A BAG names a datum of depths, yet its elevations are positive up.
        downward=False if dataset.driver == "BAG" else {"down": True}.get(tags.get("positive", "").lower()),
        datum=of_file.get(DATUM_TAG),
        epoch=_epoch(dataset) if crss.is_dynamic(crs) else None,
        derived=DERIVED_TAG in of_file,
    )


def _epoch(dataset: Any) -> float | None:
    """rasterio does not give it, but GDAL writes it into a VRT."""
    with rasterio.MemoryFile(ext="vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        found = re.search(rb'coordinateEpoch="([0-9.]+)"', copy.read())
    return float(found[1]) if found else None


def _subdataset(location: Location, names: list[str], variable: str | None, flag: str) -> str:
    by_variable = {name.rsplit(":", 1)[-1].lstrip("/"): name for name in names}
    rasters = {key: name for key, name in by_variable.items() if not key.endswith(("_bnds", "_bounds"))}
    if variable is None and len(rasters) > 1:
        rasters = {key: name for key, name in rasters.items() if key not in ("lat", "lon", "latitude", "longitude")}
    return rasters[choose_variable(str(location), list(rasters), variable, flag)]


def _band(location: Location, dataset: Any, variable: str | None, flag: str) -> int:
    bands = [i for i, colour in enumerate(dataset.colorinterp, 1) if colour != ColorInterp.alpha]
    if dataset.driver == "BAG" and variable in (None, "elevation"):
        return 1
    for band in bands:
        names = (str(band), dataset.descriptions[band - 1], dataset.tags(band).get("NETCDF_VARNAME"))
        if len(bands) == 1 if variable is None else variable in names:
            return band
    cause = f"has {len(bands)} bands" if variable is None else f"has no band {variable}"
    raise InputError(f"{location} {cause}. Give the number of the one to use with {flag}.", code="needs-option")


def _check_length(location: Location, dataset: Any) -> None:
    """GDAL reads zeros past the end of some formats, and would scan text for a size that it lacks."""
    size = location.size()
    if size is None or location.gzipped:
        return
    cells = dataset.height * dataset.width
    least = cells * np.dtype(dataset.dtypes[0]).itemsize if dataset.driver == "ENVI" else 0
    if size < (2 * cells - 1 if dataset.driver == "AAIGrid" else least):
        raise InputError(
            f"{location} is truncated: {size:,} bytes cannot hold the size of {dataset.width:,} x "
            f"{dataset.height:,} cells that its header claims. Fetch it again."
        )


def _written_parts(header: Header, dataset: Any, band: int) -> list[Header]:
    assert header.location is not None
    assert header.chunk is not None
    whole = Window.of(header.shape)
    mostly_empty = whole.cells > max(1 << 28, 200 * (header.location.size() or whole.cells))
    if not (dataset.driver == "GTiff" and header.nodata and mostly_empty):
        return [header]
    parts: dict[tuple[int, int], list[Window]] = {}
    for j, i, held in chunks_in(whole, header.chunk):
        if dataset.get_tag_item(f"BLOCK_OFFSET_{i}_{j}", "TIFF", bidx=band):
            block = held.clipped(whole)
            parts.setdefault((block.top >> 12, block.left >> 12), []).append(block)
    return [replace(header, part=Window.around(blocks)) for blocks in parts.values()]
