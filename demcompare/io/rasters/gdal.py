"""Any raster that GDAL reads."""

from __future__ import annotations

import contextlib
import itertools
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.grid import Transform
from demcompare.geo.window import Window
from demcompare.io.locations import Location, retried
from demcompare.io.rasters.ascii_grid import check_ascii_grid
from demcompare.io.rasters.header import DERIVED_TAG, Header, check_size
from demcompare.io.rasters.inflating import Deflated

# rasterio lets some of GDAL's errors through under a class that has no public name.
_GDAL_ERROR: type[Exception] = getattr(getattr(rasterio, "_err", None), "CPLE_BaseError", rasterio.errors.RasterioError)
_FAILURES = (rasterio.errors.RasterioError, _GDAL_ERROR, rasterio.errors.CRSError, UnicodeError, zlib.error)


def environment(location: Location | None = None) -> Any:
    """GDAL's settings for the calling thread. Those that the user has set stay."""
    settings: dict[str, object] = {"GTIFF_REPORT_COMPD_CS": "YES", "GDAL_MAX_DATASET_POOL_SIZE": 64}
    # Listing a folder of 50,000 tiles each time that one is opened costs more than looking for sidecars.
    settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"
    if location is not None and location.remote:
        settings |= {
            "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR" if location.suffix in (".tif", ".tiff") else "TRUE",
            "GDAL_HTTP_TIMEOUT": 120,
            # Otherwise GDAL remembers a failure, and a retry never reaches the server.
            "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/:/vsigs/:/vsiaz/",
        }
    ours = {key: value for key, value in settings.items() if key not in os.environ}
    return rasterio.Env(**ours)


@contextlib.contextmanager
def _refusing(location: Location, what: str) -> Iterator[None]:
    try:
        # Setting up an environment takes as long as decoding a small tile, so a task holds one for all.
        with environment(location) if location.remote or not rasterio.env.hasenv() else contextlib.nullcontext():
            yield
    except _FAILURES as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        detail = str(cause).replace(location.path, str(location)).strip(" .")
        remedy = "Check the address and the server" if location.remote else "Replace the file or leave it out"
        raise InputError(f"{location} {what} ({detail}). {remedy}.") from error


@dataclass(frozen=True, slots=True)
class GdalReader:
    location: Location
    dataset: str
    band: int
    masked: bool
    geotiff: bool
    deflated: Deflated | None = None

    def open(self) -> _GdalHandle:
        return _GdalHandle(self)

    def cropped(self, window: Window) -> GdalReader:
        return self


class _GdalHandle:
    def __init__(self, reader: GdalReader) -> None:
        self._reader, self._remote = reader, reader.location.remote
        self._dataset: Any = None
        self._file: IO[bytes] | None = None

    def read(self, window: Window) -> Array:
        with _refusing(self._reader.location, "cannot be read" if self._remote else "is damaged or truncated"):
            return retried(lambda: self._attempt(window), remote=self._remote)

    def _attempt(self, window: Window) -> Array:
        try:
            if self._dataset is None:
                self._open()
            deflated, file = self._reader.deflated, self._file
            values = deflated.read(self._dataset, file, window) if deflated and file else None
            part = (window.top, window.bottom), (window.left, window.right)
            if values is None:
                values = np.asarray(self._dataset.read(self._reader.band, window=part))
            if self._reader.masked:
                return np.ma.array(values, mask=self._dataset.read_masks(self._reader.band, window=part) == 0)
        except BaseException:
            self.close()
            raise
        return values

    def _open(self) -> None:
        reader = self._reader
        # Parsing the CRS again would take most of the time for a small tile.
        quick = {"driver": "GTiff", "GEOREF_SOURCES": "NONE"} if reader.geotiff else {}
        self._dataset = rasterio.open(reader.dataset, **quick)
        if self._dataset.driver == "AAIGrid" and reader.location.on_disk:
            check_ascii_grid(reader.location, reader.location.stamp())
        if reader.deflated:
            self._file = open(reader.dataset, "rb", buffering=0)  # noqa: SIM115 - closed with the dataset

    def close(self) -> None:
        for opened in (self._dataset, self._file):
            if opened is not None:
                opened.close()
        self._dataset = self._file = None


def read_headers(location: Location, variable: str | None, flag: str, *, verifying: bool = False) -> list[Header]:
    """One header; or for a huge GeoTIFF that is mostly unwritten, one for each part with data."""
    with _refusing(location, "is not a readable raster"):
        return retried(lambda: _read_headers(location, variable, flag, verifying), remote=location.remote)


def _read_headers(location: Location, variable: str | None, flag: str, verifying: bool) -> list[Header]:
    name = location.for_gdal
    with contextlib.ExitStack() as stack:
        dataset = stack.enter_context(rasterio.open(name))
        if dataset.count == 0:
            name, variable = _subdataset(location, dataset.subdatasets, variable, flag), None
            dataset = stack.enter_context(rasterio.open(name))
        band = _band(location, dataset, variable, flag)
        index = band - 1
        check_size(str(location), dataset.shape, dataset.block_shapes[index])
        _check_length(location, dataset)
        masks = set(dataset.mask_flag_enums[index])
        nodata, tags = dataset.nodatavals[index], dataset.tags(band)
        header = Header(
            name=str(location),
            location=location,
            reader=GdalReader(
                location,
                name,
                band,
                masked=not masks & {MaskFlags.all_valid, MaskFlags.nodata},
                geotiff=dataset.driver == "GTiff",
                deflated=Deflated.of(dataset, verifying)
                if dataset.driver == "GTiff" and os.path.isfile(name)
                else None,
            ),
            shape=dataset.shape,
            chunk=dataset.block_shapes[index],
            dtype=np.dtype(dataset.dtypes[index].replace("complex_int16", "complex64")),
            transform=None if dataset.transform.is_identity else Transform(*dataset.transform[:6]),
            crs=dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else "",
            nodata=() if nodata is None else (nodata,),
            scale=dataset.scales[index],
            offset=dataset.offsets[index],
            unit=dataset.units[index] or tags.get("units") or tags.get("UNITS") or "",
            derived=DERIVED_TAG in dataset.tags(),
        )
        return _written_parts(header, dataset, band)


def _subdataset(location: Location, names: list[str], variable: str | None, flag: str) -> str:
    by_variable = {name.rsplit(":", 1)[-1].lstrip("/"): name for name in names}
    rasters = {key: name for key, name in by_variable.items() if not key.endswith(("_bnds", "_bounds"))}
    if variable is None and len(rasters) > 1:
        rasters = {key: name for key, name in rasters.items() if key not in ("lat", "lon", "latitude", "longitude")}
    return rasters[choose_variable(str(location), list(rasters), variable, flag)]


def choose_variable(name: str, variables: list[str], wanted: str | None, flag: str) -> str:
    if not variables:
        raise InputError(f"{name} holds no two-dimensional variable, so it is not a raster. Check the path.")
    if wanted is None and len(variables) == 1:
        return variables[0]
    if wanted not in variables:
        raise InputError(f"{name} has the variables {', '.join(variables)}. Name one with {flag}.")
    return wanted


def _band(location: Location, dataset: Any, variable: str | None, flag: str) -> int:
    bands = [i for i, colour in enumerate(dataset.colorinterp, 1) if colour != ColorInterp.alpha]
    for band in bands:
        names = (str(band), dataset.descriptions[band - 1], dataset.tags(band).get("NETCDF_VARNAME"))
        if len(bands) == 1 if variable is None else variable in names:
            return band
    cause = f"has {len(bands)} bands" if variable is None else f"has no band {variable}"
    raise InputError(f"{location} {cause}. Give the number of the one to use with {flag}.")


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
    whole, (rows, columns) = Window.of(header.shape), header.chunk
    mostly_empty = whole.cells > max(1 << 28, 200 * (header.location.size() or whole.cells))
    if not (dataset.driver == "GTiff" and header.nodata and mostly_empty):
        return [header]
    parts: dict[tuple[int, int], list[Window]] = {}
    for j, i in itertools.product(range(-(-whole.height // rows)), range(-(-whole.width // columns))):
        if dataset.get_tag_item(f"BLOCK_OFFSET_{i}_{j}", "TIFF", bidx=band):
            block = Window(j * rows, (j + 1) * rows, i * columns, (i + 1) * columns).clipped(whole)
            parts.setdefault((block.top >> 12, block.left >> 12), []).append(block)
    return [replace(header, part=Window.around(blocks)) for blocks in parts.values()]
