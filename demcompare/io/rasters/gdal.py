"""The cells of any raster that GDAL reads."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import rasterio
from rasterio.enums import MaskFlags

from demcompare.arrays import Array
from demcompare.errors import InputError, RunError
from demcompare.geo.window import Window
from demcompare.io import disks
from demcompare.io.locations import DAMAGE, Location
from demcompare.io.rasters import text_grids
from demcompare.io.rasters.header import Reader
from demcompare.io.rasters.tiff import Packing, TiffDirectory, UnusualTiff
from demcompare.io.rasters.views import View
from demcompare.io.store import answers, transfers
from demcompare.io.store.ranges import fetched

# rasterio lets some of GDAL's errors through under a class that has no public name.
_GDAL_ERROR: type[Exception] = getattr(getattr(rasterio, "_err", None), "CPLE_BaseError", rasterio.errors.RasterioError)
_WHOLE_BYTES = 8 << 20
"""Most of a file of up to this size is fetched with all the rest, without a look at its directory."""
_ON_THE_NETWORK = re.compile(r"/vsi(curl|s3|gs|az|adls)\b|(https?|ftp|s3|gs|az|abfss?)://")
_FAILURES = (rasterio.errors.RasterioError, _GDAL_ERROR, rasterio.errors.CRSError, UnicodeError)


def environment(fetching: str = "") -> Any:
    """GDAL's settings for the calling thread. Those that the user has set stay.

    `fetching` is a remote file that GDAL gets by itself, if there is one.
    """
    settings: dict[str, object] = {
        "GTIFF_REPORT_COMPD_CS": "YES",
        "GDAL_MAX_DATASET_POOL_SIZE": 64,
        "DTED_VERIFY_CHECKSUM": "YES",
        "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
        # Listing a folder of 50,000 tiles each time that one is opened costs more than looking for sidecars.
        "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR" if "?" in fetching else "TRUE",
    }
    if fetching:
        settings |= {
            "GDAL_HTTP_TIMEOUT": 120,
            "GDAL_HTTP_MAX_RETRY": max(round(math.log2(answers.PATIENCE / answers.FIRST_WAIT)) - 1, 1),
            "GDAL_HTTP_RETRY_DELAY": answers.FIRST_WAIT,
            # A signed URL may allow only GET.
            "CPL_VSIL_CURL_USE_HEAD": "NO" if "?" in fetching else "YES",
            # Otherwise GDAL remembers a failure, so that a retry never reaches the server, and a file that has changed.
            "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/:/vsigs/:/vsiaz/",
            **transfers.settings_for_gdal(fetching),
        }
    ours = {key: value for key, value in settings.items() if key not in os.environ}
    return rasterio.Env(**ours)


def fetched_by_itself(location: Location, served: bool = False, sources: Sequence[Location] = ()) -> str:
    """The path of a file that GDAL gets over the network without our help, if this raster has any."""
    paths = (file.path for file in (sources if served else (location, *sources)))
    return next((path for path in paths if _ON_THE_NETWORK.search(path)), "")


@contextlib.contextmanager
def refusing(view: View, what: str, *, fetching: str = "", megabytes: int = disks.HEADER) -> Iterator[None]:
    """Stands around calls to GDAL, and words its errors. The file is blamed only if the disk gives its `megabytes`."""
    location = view.location
    try:
        # Setting up an environment takes as long as decoding a small tile, so a task holds one for all.
        special = fetching or not rasterio.env.hasenv()
        with environment(fetching) if special else contextlib.nullcontext(), view.active():
            yield
    except (*_FAILURES, *DAMAGE) as error:
        if isinstance(error, UnicodeEncodeError):
            raise InputError(f"{location} has a path that is not UTF-8, which GDAL cannot open. Rename it.") from error
        location.rule_out_faults(error, megabytes)
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        detail = str(cause).replace(view.name, str(location)).replace(location.path, str(location)).strip(" .")
        if fetching:
            detail = detail.replace(fetching.partition("?")[2] or "\0", "")
            raise RunError(
                f"{location} could not be read ({detail}). GDAL fetches it or its sources by itself, and does not tell "
                "a fault of the network from one of a file. Check both.",
                code="read-failed",
            ) from None
        raise InputError(f"{location} {what} ({detail}). Replace the file or leave it out.") from error


def in_brief(message: str) -> str:
    """A refusal without its remedy, and without GDAL's own words, such as "Read error at row 4294967295"."""
    return re.sub(r"(?s)( \(.*\))?\. Replace the file or leave it out\.", ".", message)


def has_mask(dataset: Any, band: int) -> bool:
    """Whether the band has a mask of its own, inside the file or beside it."""
    return not set(dataset.mask_flag_enums[band - 1]) & {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha}


@dataclass(frozen=True, slots=True)
class GdalReader(Reader):
    location: Location
    dataset: str
    band: int
    driver: str
    cells: int
    bands: int = 1
    masked: bool = False
    alpha: int | None = None
    """The band that is 0 on voids. GDAL itself heeds it only in 8 and 16 bits."""
    served: bool = False
    """Whether GDAL gets its bytes from a `View`."""
    sidecars: tuple[Location, ...] = field(default=(), compare=False, repr=False)
    """The files that GDAL found in that view."""
    options: tuple[tuple[str, str], ...] = ()
    packing: Packing | None = None
    sources: tuple[Location, ...] = field(default=(), compare=False, repr=False)
    """Of a VRT: files that GDAL opens by itself, and may pass over if it cannot see them."""

    @property
    def text_file(self) -> Location | None:
        plain = not (self.masked or self.alpha)
        return self.location if plain and self.driver in (*text_grids.DRIVERS, "XYZ") else None

    @property
    def fetching(self) -> str:
        return fetched_by_itself(self.location, self.served, self.sources)

    def open(self) -> _GdalHandle:
        return _GdalHandle(self)

    def prefetch(self, window: Window) -> None:
        if self.served and self.location.url:
            fetched.later(lambda: self.fetch(window))

    def fetch(self, window: Window) -> None:
        """Asks for the bytes of these cells. It may first have to wait for the file's directory."""
        location, is_most = self.location, 2 * window.cells > self.cells
        for sidecar in self.sidecars:
            sidecar.prefetch()
        if self.driver != "GTiff" or location.member or (is_most and (location.size() or 0) <= _WHOLE_BYTES):
            location.prefetch()
        elif not location.packed:
            with contextlib.suppress(UnusualTiff), location.open(reads_ahead=False) as file:
                location.prefetch(TiffDirectory(file).spans_of(window))


class _GdalHandle:
    def __init__(self, reader: GdalReader) -> None:
        self._reader, self._closing = reader, contextlib.ExitStack()
        self._view = View(reader.location, served=reader.served, beside=reader.sidecars, driver=reader.driver)
        self._dataset: Any = None
        self._file: IO[bytes] | None = None
        self._directory: TiffDirectory | None = None

    def read(self, window: Window) -> Array:
        reader = self._reader
        if reader.served and reader.location.url:
            reader.fetch(window)
        with refusing(self._view, "is damaged or truncated", fetching=reader.fetching, megabytes=disks.WHOLE):
            values = self._attempt(window) if reader.location.url else disks.tried_twice(lambda: self._attempt(window))
        reader.location.check_still_there()
        return values

    def _attempt(self, window: Window) -> Array:
        reader, part = self._reader, ((window.top, window.bottom), (window.left, window.right))
        try:
            values = self._the_short_way(window)
            if self._dataset is None and (values is None or reader.masked or reader.alpha):
                self._open()
            if values is None:
                values = np.asarray(self._dataset.read(reader.band, window=part))
            masks = [self._dataset.read_masks(reader.band, window=part)] if reader.masked else []
            masks += [self._dataset.read(reader.alpha, window=part)] if reader.alpha else []
        except BaseException:
            self._close_files()
            raise
        return np.ma.array(values, mask=np.any([~(mask > 0) for mask in masks], axis=0)) if masks else values

    def _the_short_way(self, window: Window) -> Array | None:
        if (packing := self._reader.packing) is None:
            return None
        if self._file is None:
            self._file = self._closing.enter_context(self._reader.location.open_for_jumping(reads_ahead=False))
            with contextlib.suppress(UnusualTiff):
                self._directory = TiffDirectory(self._file)
        return packing.read(self._directory, window) if self._directory else None

    def _open(self) -> None:
        reader = self._reader
        for file in (*reader.sidecars, *reader.sources):
            file.check_still_there()
        # Parsing the CRS again would take most of the time for a small tile. An .aux.xml file is still needed:
        # its nodata value fills the unwritten chunks.
        quick = {"driver": "GTiff", "GEOREF_SOURCES": "PAM"} if reader.driver == "GTiff" else {}
        name = reader.dataset.replace(reader.location.for_gdal, self._view.name)
        self._dataset = rasterio.open(name, **quick, **dict(reader.options))
        self._closing.callback(self._dataset.close)
        # GDAL takes a mask that it cannot read for none.
        if reader.masked and not has_mask(self._dataset, reader.band):
            raise disks.unseen(f"The mask of {reader.location}")
        if reader.driver in text_grids.DRIVERS and reader.location.openable:
            text_grids.check_values(reader.location, reader.driver, self._dataset.shape)

    def _close_files(self) -> None:
        self._dataset = self._file = self._directory = None
        self._closing.close()

    def close(self) -> None:
        with contextlib.closing(self._view), self._view.active():
            self._close_files()
