"""A VRT or a tile index that only lays tiles side by side is read as those tiles.

Its gaps are then voids, where GDAL would give zeros; empty areas cost nothing; a bad tile is named; and
no worker parses the whole index. Any other VRT is left to GDAL.
"""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np
import rasterio

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.vertical import height_axis
from demcompare.geo.window import Window
from demcompare.io.folders import absolute
from demcompare.io.locations import DAMAGE, Location, blaming
from demcompare.io.rasters import gdal
from demcompare.io.rasters.header import Header
from demcompare.io.rasters.tile import no_heights
from demcompare.io.rasters.views import View
from demcompare.io.store import addresses

_PLAIN_SOURCE_TAGS = {"SourceFilename", "SourceBand", "SourceProperties", "SrcRect", "DstRect", "NODATA", "UseMaskBand"}
_SIZE_KEYS = ("RasterYSize", "RasterXSize")
_PLAIN_INDEX_KEYS = "LOCATION_FIELD RESX RESY BAND_COUNT DATA_TYPE COLOR_INTERPRETATION RESAMPLING MASK_BAND"


def _adds_heights(tile: str, vrt: str) -> bool:
    return bool(height_axis(tile).unit) and not height_axis(vrt).unit and crss.same(crss.horizontal_part(tile), vrt)


def _is_upside_down(own: Header, source: Header) -> bool:
    """A VRT counts the rows of a NetCDF file from the north, in whichever order they are stored."""
    if own.transform is None or source.transform is None or isinstance(own.reader, gdal.GdalReader):
        return False
    return own.transform.e > 0 if own is source else own.transform.onto(source.transform).e < 0


def _turned(header: Header) -> Header:
    assert header.transform is not None
    (a, b, _, d, e, _), height = header.transform, header.shape[0]
    c, f = header.transform.apply(0, height)
    part = header.part and header.part._replace(top=height - header.part.bottom, bottom=height - header.part.top)
    return replace(header, transform=Transform(a, -b, c, d, -e, f), part=part)


@dataclass(frozen=True)
class VrtSource:
    """One file's place in a VRT."""

    location: Location
    band: str
    part: Window
    place: Window
    nodata: tuple[float, ...]
    shape: tuple[int, int] | None
    """Of the whole file, if the VRT tells it."""

    def placed(self, own: Header, source: Header, vrt: Header) -> Header:
        """A tile's cells, with the georeference and metadata of the VRT.

        `source` is the file that the VRT names: the tile itself, or another VRT that holds it.
        """
        assert vrt.transform is not None
        if _is_upside_down(own, source):
            upright = _turned(own)
            return _turned(self.placed(upright, upright if own is source else source, vrt))
        inner = Transform(1, 0, 0, 0, 1, 0)
        if own.transform and source.transform:
            inner = own.transform.onto(source.transform)
        used = self.part.moved(-round(inner.f), -round(inner.c))
        rows, columns = self.place.top - used.top, self.place.left - used.left
        lattice = Grid(vrt.shape, vrt.transform, "").cut(Window.of(own.shape).moved(rows, columns))
        part = used.clipped(own.part or Window.of(own.shape))
        # A tile's tag that could be a height may be what the VRT is there to override.
        keeps_tags = own.location != source.location or not self.nodata + vrt.nodata
        nodata = self.nodata + vrt.nodata + (own.nodata if keeps_tags else no_heights(own.nodata))
        scaled = vrt if (vrt.scale, vrt.offset) != (1, 0) else own
        return replace(
            own,
            transform=lattice.transform,
            # gdalbuildvrt -a_srs drops what the tiles say of their heights.
            crs=own.crs if _adds_heights(own.crs, vrt.crs) else vrt.crs,
            nodata=tuple(dict.fromkeys(nodata)),
            scale=scaled.scale,
            offset=scaled.offset,
            unit=vrt.unit or own.unit,
            part=part.clipped(Window.of(vrt.shape).moved(-rows, -columns)),
        )


@dataclass(frozen=True)
class VrtContents:
    files: list[Location]
    tiles: list[VrtSource] | None
    """With the winner of an overlap first, which in a VRT is the last. None if the VRT does more."""
    covered: list[Window]
    """Where the sources land, if that is known."""
    changes_values: bool


def read_contents(location: Location, *, allow_absent: bool = False) -> VrtContents:
    try:
        root = _xml_of(location)
    except ElementTree.ParseError as error:
        raise InputError(f"{location} is not a readable VRT ({error}). Build it again.") from error
    files = [_location(location, name) for name in root.iter() if name.tag in ("SourceFilename", "SourceDataset")]
    for file in () if allow_absent else files:
        if os.path.isabs(file.path) and not file.path.startswith("/vsi") and not file.on_disk:
            message = f"{file}, which {location} names, does not exist. Restore it or rebuild the VRT."
            raise InputError(message, code="input-absent")
    changes_values = any(element.tag in ("ScaleRatio", "LUT", "PixelFunctionType") for element in root.iter())
    bands = root.findall("VRTRasterBand")
    if len(bands) != 1 or root.get("subClass") or bands[0].get("subClass") or root.find(".//MaskBand") is not None:
        return VrtContents(files, None, [], changes_values)
    elements = [element for element in bands[0] if element.tag.endswith("Source")]
    if not elements:
        raise InputError(f"{location} names no source file, so it has no valid cell. Build it again.")
    tiles = [_source(location, element) for element in reversed(elements)]
    places = [_rectangle(element.find("DstRect"), exact=False) for element in elements]
    return VrtContents(
        files,
        None if None in tiles else [tile for tile in tiles if tile],
        [] if None in places else [place for place in places if place],
        changes_values,
    )


def _location(vrt: Location, name: ElementTree.Element) -> Location:
    return _named_by(vrt, (name.text or "").strip(), relative=name.get("relativeToVRT") == "1")


def _named_by(index: Location, path: str, *, relative: bool) -> Location:
    """As in GDAL, a path counts from the file that a link points at."""
    if relative and not path.startswith("/") and ":" not in path:
        is_link = os.path.islink(index.path) and not index.member
        return (Location(os.path.realpath(index.path)) if is_link else index).beside(path)
    return Location(absolute(path) if os.path.exists(path) else addresses.url_of(path) or path)


def _xml_of(location: Location) -> ElementTree.Element:
    if location.openable:
        with blaming(location, "is not a readable VRT", "Build it again", *DAMAGE), location.open() as stream:
            return ElementTree.parse(stream).getroot()
    view = View(location, served=False)
    with (
        gdal.refusing(view, "is not a readable VRT", fetching=gdal.fetched_by_itself(location)),
        rasterio.open(view.name) as dataset,
    ):
        # rasterio splits the text at its first "=".
        return ElementTree.fromstring("=".join(*dataset.tags(ns="xml:VRT").items()))


def _rectangle(element: ElementTree.Element | None, *, exact: bool = True) -> Window | None:
    if element is None:
        return None
    try:
        x, y, width, height = (float(element.attrib[key]) for key in ("xOff", "yOff", "xSize", "ySize"))
        ends = (y, y + height, x, x + width)
        window = Window(*map(round, ends))
    except (KeyError, ValueError, OverflowError):
        return None
    return window if not exact or all(abs(a - b) < 1e-3 for a, b in zip(ends, window, strict=True)) else None


def _source(vrt: Location, element: ElementTree.Element) -> VrtSource | None:
    name = element.find("SourceFilename")
    part, place = _rectangle(element.find("SrcRect")), _rectangle(element.find("DstRect"))
    if name is None or part is None or place is None or part.shape != place.shape:
        return None
    if element.tag not in ("SimpleSource", "ComplexSource") or any(
        child.tag not in _PLAIN_SOURCE_TAGS for child in element
    ):
        return None
    location, nodata = _location(vrt, name), element.findtext("NODATA")
    if not (location.on_disk or location.remote or os.path.isabs(location.path)):
        return None
    sizes = [properties.get(key, "") for properties in element.iter("SourceProperties") for key in _SIZE_KEYS]
    shape = (int(sizes[0]), int(sizes[1])) if sizes and all(map(str.isdecimal, sizes)) else None
    band = element.findtext("SourceBand", "1")
    with blaming(vrt, "has a NODATA that is no number", "Build it again", ValueError):
        return VrtSource(location, band, part, place, (float(nodata),) if nodata else (), shape)


@dataclass(frozen=True)
class TileIndex:
    """GDAL's tile index (GTI): a vector layer that names a raster for each footprint. GDAL reads its gaps as 0."""

    files: list[Location]
    """With the winner of an overlap first."""
    footprints: Array
    crs: str

    @classmethod
    def read(cls, location: Location) -> TileIndex | None:
        """None if it does more than name tiles."""
        from demcompare.io.features.vectors import VectorFile

        file = None if location.suffix == ".gti" else VectorFile.at(location, "")
        if file is None or file.metadata.keys() - set(_PLAIN_INDEX_KEYS.split()):
            return None
        field = file.field_named(file.metadata.get("LOCATION_FIELD", "location"), "its LOCATION_FIELD")
        footprints, values = file.read([field])
        return cls(
            [_named_by(location, str(name), relative=True) for name in values[field][::-1]], footprints, file.crs
        )

    def places_on(self, whole: Header) -> list[Window]:
        import shapely

        from demcompare.io.features.vectors import in_cells

        assert whole.transform is not None
        outlines = in_cells(self.footprints, self.crs or whole.crs, Grid(whole.shape, whole.transform, whole.crs))
        return [Window(*box) for box in np.round(shapely.bounds(outlines))[:, [1, 3, 0, 2]].astype(int).tolist()]
