"""What the files beside a raster say, where GDAL does not find them or does not pass it on."""

from __future__ import annotations

import contextlib
import os
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from xml.etree import ElementTree

import rasterio

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Transform
from demcompare.io import disks
from demcompare.io.locations import Location
from demcompare.io.rasters import gdal
from demcompare.io.rasters.header import Header

MOST_BYTES = 16 << 20
_WITH_PRJ = ("AAIGrid", "AIG", "EHdr", "SAGA", "GSAG", "GSBG", "GS7BG")


def _stem(location: Location) -> str:
    return os.path.splitext(location.name.removesuffix(".gz"))[0]


def _world_files(location: Location) -> list[str]:
    suffix = location.suffix
    return [_stem(location) + each for each in (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")]


def check_readable(location: Location) -> None:
    """GDAL takes one that it cannot read for none. A mask is read with the cells, so it is watched too."""
    if location.on_disk and not location.member:
        mask, more = (location.sidecar(f"{location.name}.{suffix}") for suffix in ("msk", "aux.xml"))
        for file in filter(None, (mask and mask.watched(), more)):
            disks.try_reading(file.path, 1)


def differ_in_case(location: Location) -> bool:
    """Whether one is spelled otherwise than GDAL would guess."""
    if not location.on_disk or os.path.isdir(location.path):
        return False
    names = [f"{location.name}.msk", f"{location.name}.aux.xml", f"{_stem(location)}.hdr", *_world_files(location)]
    return any((found := location.sidecar(name)) and found.name != name for name in names)


def _text(location: Location) -> str:
    with location.open() as stream:
        if len(content := stream.read(MOST_BYTES + 1)) > MOST_BYTES:
            raise InputError(f"{location} is over {MOST_BYTES >> 20} MB, which no sidecar is. Remove it.")
    return content.decode("utf-8-sig", errors="replace")


def applied(header: Header, reader: gdal.GdalReader) -> Header:
    location = reader.location
    if not location.openable:
        return header
    if gdal.hides_sidecars(location) or reader.listing:
        with ThreadPoolExecutor(2) as pool:
            mask, more = pool.map(location.sidecar, (f"{location.name}.msk", f"{location.name}.aux.xml"))
        header = replace(header, reader=replace(reader, mask_file=mask and mask.watched()))
        header = with_aux_xml(header, more, reader.band) if more else header
    if header.transform is None and (world := next(filter(None, map(location.sidecar, _world_files(location))), None)):
        header = replace(header, transform=read_world_file(world))
    return with_prj(header, location) if reader.driver in _WITH_PRJ or not header.crs else header


def with_prj(header: Header, location: Location) -> Header:
    if os.path.isdir(location.path) and not location.member:
        location = Location(f"{location.path}/hdr.adf")
    if (file := location.sidecar("prj.adf" if location.suffix == ".adf" else f"{_stem(location)}.prj")) is None:
        return header
    text = _text(file)
    # In ArcInfo's keywords. A number there is the units in a metre.
    if (found := re.search(r"(?im)^\s*zunits\s+(\S+)", text)) and not header.unit and found[1].upper() != "NO":
        number = f"{float(found[1]):.3g}" if re.fullmatch(r"\d+\.?\d*", found[1]) else ""
        header = replace(header, unit={"1": "m", "3.28": "ft", "10": "dm", "100": "cm"}.get(number, found[1]))
    return header if header.crs else replace(header, crs=_crs_in(text))


def _crs_in(prj: str) -> str:
    with contextlib.suppress(InputError):
        return crss.from_option(prj.strip(), "")
    # Only GDAL knows ArcInfo's keywords, and only beside a raster.
    with (
        rasterio.MemoryFile(b"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0", filename="a.asc") as grid,
        rasterio.MemoryFile(
            prj.encode() or b" ", dirname=os.path.basename(os.path.dirname(grid.name)), filename="a.prj"
        ),
        grid.open() as dataset,
    ):
        return str(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else ""


def read_world_file(file: Location) -> Transform:
    try:
        a, d, b, e, x, y = map(float, _text(file).replace(",", ".").split())
    except ValueError:
        raise InputError(f"{file} is not a world file, which has six numbers. Mend it or remove it.") from None
    return Transform(a, b, x - (a + b) / 2, d, e, y - (d + e) / 2)


def with_aux_xml(header: Header, file: Location, band: int) -> Header:
    """As in GDAL, it overrides the raster's own word."""
    try:
        root = ElementTree.fromstring(_text(file))

        def of_band(tag: str) -> str:
            return (root.findtext(f"PAMRasterBand[@band='{band}']/{tag}") or "").strip()

        if text := root.findtext("GeoTransform"):
            c, a, b, f, d, e = map(float, text.split(","))
            header = replace(header, transform=Transform(a, b, c, d, e, f))
        return replace(
            header,
            crs=crss.from_option(text, "Its CRS") if (text := root.findtext("SRS")) else header.crs,
            nodata=(float(text),) if (text := of_band("NoDataValue")) else header.nodata,
            scale=float(of_band("Scale") or header.scale),
            offset=float(of_band("Offset") or header.offset),
            unit=of_band("UnitType") or header.unit,
        )
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{file} is damaged ({str(error)[:200]}). Mend it or remove it.") from error
