"""The cells of any raster that GDAL reads."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import rasterio
from rasterio.enums import MaskFlags

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.window import Window
from demcompare.io import disks, urls
from demcompare.io.locations import DAMAGE, Location
from demcompare.io.rasters import text_grids
from demcompare.io.rasters.header import Reader, chunks_in
from demcompare.io.rasters.tiff import Packing, TiffDirectory, UnusualTiff

# rasterio lets some of GDAL's errors through under a class that has no public name.
_GDAL_ERROR: type[Exception] = getattr(getattr(rasterio, "_err", None), "CPLE_BaseError", rasterio.errors.RasterioError)
_FAILURES = (rasterio.errors.RasterioError, _GDAL_ERROR, rasterio.errors.CRSError, UnicodeError)


def environment(location: Location | None = None, *, listing: bool = False) -> Any:
    """GDAL's settings for the calling thread. Those that the user has set stay."""
    settings: dict[str, object] = {
        "GTIFF_REPORT_COMPD_CS": "YES",
        "GDAL_MAX_DATASET_POOL_SIZE": 64,
        "DTED_VERIFY_CHECKSUM": "YES",
        "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
        # Listing a folder of 50,000 tiles each time that one is opened costs more than looking for sidecars.
        "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE" if listing else "TRUE",
    }
    if location is not None and location.remote:
        settings |= {
            "GDAL_HTTP_TIMEOUT": 120,
            "CPL_VSIL_CURL_USE_HEAD": "NO" if urls.allows_only_get(location.path) else "YES",
            # Otherwise GDAL remembers a failure, so that a retry never reaches the server, and a file that has changed.
            "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/:/vsigs/:/vsiaz/",
        }
        if hides_sidecars(location):
            settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    ours = {key: value for key, value in settings.items() if key not in os.environ}
    return rasterio.Env(**ours)


def hides_sidecars(location: Location) -> bool:
    """Beside a GeoTIFF on a web server GDAL would ask for a dozen files in turn, and a URL's query confuses it."""
    url = urls.http_url(location.path)
    return bool(url) and not location.member and ("?" in url or location.suffix in (".tif", ".tiff"))


@contextlib.contextmanager
def refusing(location: Location, what: str, *, listing: bool = False, megabytes: int = disks.HEADER) -> Iterator[None]:
    """Words GDAL's errors. Before it blames the file, it sees whether the disk gives its first `megabytes`."""
    try:
        # Setting up an environment takes as long as decoding a small tile, so a task holds one for all.
        special = location.remote or listing or not rasterio.env.hasenv()
        with environment(location, listing=listing) if special else contextlib.nullcontext():
            yield
    except (*_FAILURES, *DAMAGE) as error:
        location.rule_out_faults(error, megabytes)
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        detail = str(cause).replace(location.path, str(location)).strip(" .")
        detail = detail.replace(location.path.partition("?")[2] or "\0", "") if location.remote else detail
        remedy = "Check the address and the server" if location.remote else "Replace the file or leave it out"
        raise InputError(f"{location} {what} ({detail}). {remedy}.") from None if location.remote else error


def has_mask(dataset: Any, band: int) -> bool:
    """Whether the band has a mask of its own, inside the file or beside it."""
    return not set(dataset.mask_flag_enums[band - 1]) & {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha}


@dataclass(frozen=True, slots=True)
class GdalReader(Reader):
    location: Location
    dataset: str
    band: int
    driver: str
    bands: int = 1
    masked: bool = False
    alpha: int | None = None
    """The band that is 0 on voids. GDAL itself heeds it only in 8 and 16 bits."""
    mask_file: Location | None = None
    """A sidecar that GDAL does not find."""
    unwritten_are_voids: bool = False
    """Of a sparse GeoTIFF whose nodata value is in a sidecar that GDAL does not find, so that it would give zeros."""
    listing: bool = False
    """Whether GDAL must list the folder, to find sidecars in another letter case."""
    options: tuple[tuple[str, str], ...] = ()
    packing: Packing | None = None
    sources: tuple[Location, ...] = field(default=(), compare=False, repr=False)
    """Of a VRT: files that GDAL opens by itself, and may pass over if it cannot see them."""

    @property
    def text_file(self) -> Location | None:
        plain = not (self.masked or self.alpha or self.mask_file)
        return self.location if plain and self.driver in (*text_grids.DRIVERS, "XYZ") else None

    def open(self) -> _GdalHandle:
        return _GdalHandle(self)


class _GdalHandle:
    def __init__(self, reader: GdalReader) -> None:
        self._reader = reader
        self._dataset: Any = None
        self._mask: Any = None
        self._file: IO[bytes] | None = None
        self._directory: TiffDirectory | None = None

    def read(self, window: Window) -> Array:
        location = self._reader.location
        what = "cannot be read" if location.remote else "is damaged or truncated"
        with refusing(location, what, listing=self._reader.listing, megabytes=disks.WHOLE):
            values = urls.retried(lambda: self._attempt(window), location.path)
        location.check_still_there()
        return values

    def _attempt(self, window: Window) -> Array:
        reader, part = self._reader, ((window.top, window.bottom), (window.left, window.right))
        try:
            values = self._the_short_way(window)
            if self._dataset is None and (values is None or reader.masked or reader.alpha or reader.mask_file):
                self._open()
            if values is None:
                values = np.asarray(self._dataset.read(reader.band, window=part))
            masks = [self._dataset.read_masks(reader.band, window=part)] if reader.masked else []
            masks += [self._written(window)] if reader.unwritten_are_voids and self._dataset else []
            masks += [self._dataset.read(reader.alpha, window=part)] if reader.alpha else []
            masks += [self._mask.read(1, window=part)] if self._mask else []
        except BaseException:
            self.close()
            raise
        return np.ma.array(values, mask=np.any([~(mask > 0) for mask in masks], axis=0)) if masks else values

    def _written(self, window: Window) -> Array:
        band, written = self._reader.band, np.ones(window.shape, bool)
        for j, i, held in chunks_in(window, self._dataset.block_shapes[band - 1]):
            if not self._dataset.get_tag_item(f"BLOCK_OFFSET_{i}_{j}", "TIFF", bidx=band):
                written[held.clipped(window).within(window)] = False
        return written

    def _the_short_way(self, window: Window) -> Array | None:
        if (packing := self._reader.packing) is None:
            return None
        if self._file is None:
            self._file = open(self._reader.dataset, "rb", buffering=0)  # noqa: SIM115 - closed with the dataset
            with contextlib.suppress(UnusualTiff):
                self._directory = TiffDirectory(self._file)
        return packing.read(self._directory, window) if self._directory else None

    def _open(self) -> None:
        reader = self._reader
        for file in filter(None, (reader.mask_file, *reader.sources)):
            file.check_still_there()
        # Parsing the CRS again would take most of the time for a small tile. An .aux.xml file is still needed:
        # its nodata value fills the unwritten chunks.
        quick = {"driver": "GTiff", "GEOREF_SOURCES": "PAM"} if reader.driver == "GTiff" else {}
        self._dataset = rasterio.open(reader.dataset, **quick, **dict(reader.options))
        # GDAL takes a mask that it cannot read for none.
        if reader.masked and not (reader.mask_file or has_mask(self._dataset, reader.band)):
            raise disks.unseen(f"The mask of {reader.location}")
        if reader.mask_file:
            self._mask = rasterio.open(reader.mask_file.for_gdal, driver="GTiff")
        if reader.driver in text_grids.DRIVERS and reader.location.openable:
            text_grids.check_values(reader.location, reader.driver, self._dataset.shape)

    def close(self) -> None:
        for opened in (self._dataset, self._mask, self._file):
            if opened is not None:
                opened.close()
        self._dataset = self._mask = self._file = self._directory = None
