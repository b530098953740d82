"""The headers of GeoTIFFs that differ only in their place, of which GDAL need read but one."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import rasterio

from demcompare.geo.grid import Transform
from demcompare.io.locations import DAMAGE, Location
from demcompare.io.rasters import gdal
from demcompare.io.rasters.gdal_headers import is_quick_to_open
from demcompare.io.rasters.header import Header, Scanned
from demcompare.io.rasters.tiff import TiffDirectory, UnusualTiff
from demcompare.io.rasters.views import View

_MOST_KINDS, _MOST_CELLS = 64, 1 << 28
"""A larger file may be mostly unwritten, and then has a header for each part."""
_SETTINGS_THAT_LOOK_ELSEWHERE = ("GDAL_GEOREF_SOURCES", "GDAL_PAM_PROXY_DIR")


@dataclass(frozen=True)
class _Exemplar:
    header: Header
    inset: float
    """The tiepoint is a cell's corner (0) or its centre (0.5)."""

    def transform(self, tiepoint: tuple[float, ...]) -> Transform:
        """The transform at this tiepoint, with GDAL's order of operations and so its rounding."""
        assert self.header.transform is not None
        (column, row, _, x, y, _), (a, _, _, _, e, _) = tiepoint, self.header.transform
        return Transform(a, 0.0, x - column * a - self.inset * a, 0.0, e, y - row * e - self.inset * e)

    def header_of(self, location: Location, tiepoint: tuple[float, ...]) -> Header:
        assert isinstance(self.header.reader, gdal.GdalReader)
        reader = replace(self.header.reader, location=location, dataset=location.for_gdal)
        place = self.transform(tiepoint)
        return replace(self.header, name=str(location), location=location, reader=reader, transform=place)


@dataclass(frozen=True)
class LikeTiles:
    """Copies the header of a GeoTIFF whose tags are, byte for byte, those of one that GDAL has read, but for its place.

    It serves one scan of many files. Threads may share it.
    """

    read: Callable[[Location], Scanned]
    """Reads a header through GDAL."""
    _exemplars: dict[object, _Exemplar | None] = field(default_factory=dict)

    def scan(self, location: Location) -> Scanned:
        if (tags := _own_tags(location)) is None:
            return self.read(location)
        description, tiepoint = tags
        if exemplar := self._exemplars.get(description):
            return [exemplar.header_of(location, tiepoint)], []
        headers, inner = self.read(location)
        if description not in self._exemplars and len(self._exemplars) < _MOST_KINDS:
            self._exemplars[description] = _as_exemplar(headers[0], tiepoint) if len(headers) == 1 else None
        return headers, inner


def _own_tags(location: Location) -> tuple[object, tuple[float, ...]] | None:
    """The description and the tiepoint of a plain GeoTIFF that no sidecar can overrule."""
    stem = os.path.splitext(name := location.name)[0]
    if location.suffix not in (".tif", ".tiff") or not is_quick_to_open(location):
        return None
    overruling = [f"{name}.msk", f"{name}.aux.xml"]
    if location.names_beside() is not None:
        overruling += [f"{name}.aux", f"{stem}.aux"]
    if any(map(location.sidecar, overruling)):
        return None
    try:
        with location.open(reads_ahead=False) as file:
            directory = TiffDirectory(file)
            return (location.described is None, location.remote, directory.description()), directory.tiepoint()
    except (*DAMAGE, UnusualTiff):
        return None


def _as_exemplar(header: Header, tiepoint: tuple[float, ...]) -> _Exemplar | None:
    """None unless all that GDAL said comes from the tags, and its place follows from the tiepoint."""
    reader = header.reader
    if (
        not isinstance(reader, gdal.GdalReader)
        or reader.driver != "GTiff"
        or reader.sidecars
        or reader.served != reader.location.remote
    ):
        return None
    if header.transform is None or header.transform.e > 0 or header.shape[0] * header.shape[1] > _MOST_CELLS:
        return None
    if any(map(rasterio.env.get_gdal_config, _SETTINGS_THAT_LOOK_ELSEWHERE)):
        return None
    with (
        contextlib.closing(View(reader.location, served=reader.served)) as view,
        gdal.refusing(view, "is not a readable raster"),
        rasterio.open(view.name, driver="GTiff", GEOREF_SOURCES="INTERNAL") as dataset,
    ):
        if not dataset.crs or Transform(*dataset.transform[:6]) != header.transform:
            return None
    exemplars = (_Exemplar(header, inset) for inset in (0.0, 0.5))
    fitting = [exemplar for exemplar in exemplars if exemplar.transform(tiepoint) == header.transform]
    return fitting[0] if len(fitting) == 1 else None
