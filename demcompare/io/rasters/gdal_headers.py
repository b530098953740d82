"""What a raster that GDAL reads says of itself, in its own file or in the sidecars beside it."""

import contextlib
import html
import os
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Transform
from demcompare.geo.vertical import height_axis, unit_named
from demcompare.geo.window import Window
from demcompare.io import disks, urls
from demcompare.io.geokeys import GeoKeys
from demcompare.io.locations import Location
from demcompare.io.rasters import gdal
from demcompare.io.rasters.header import DATUM_TAG, DERIVED_TAG, Header, check_size, choose_variable, chunks_in
from demcompare.io.rasters.tiff import Packing

_UNIT_TAGS = ("elevationunits", "zunits", "zunit", "verticalunits", "verticalunit", "heightunits")
MOST_SIDECAR_BYTES = 16 << 20
_WITH_PRJ = ("AAIGrid", "AIG", "EHdr", "SAGA", "GSAG", "GSBG", "GS7BG")


def read_headers(location: Location, variable: str | None, flag: str, *, verifying: bool = False) -> list[Header]:
    """One header; or for a huge GeoTIFF that is mostly unwritten, one for each part with data."""
    _check_sidecars_readable(location)
    listing = _sidecars_differ_in_case(location)
    with gdal.refusing(location, "is not a readable raster", listing=listing):
        return urls.retried(lambda: _read_headers(location, variable, flag, verifying, listing), location.path)


def is_placed_raster(location: Location) -> bool:
    """Whether GDAL reads it as a georeferenced raster. It is asked of files whose names do not tell."""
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
        header = _with_own_heights(_described(dataset, reader), dataset, location)
        return _written_parts(_with_sidecars(header, reader), dataset, band)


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


def _with_own_heights(header: Header, dataset: Any, location: Location) -> Header:
    """Adds what a file's CRS says of heights, and GDAL does not pass on."""
    more = location.sidecar(f"{location.name}.aux.xml") if location.on_disk else None
    if (xml := location if dataset.driver == "VRT" and location.openable else more) is not None:
        with xml.open() as stream:
            srs = re.search(r"(?s)<SRS\b.*?</SRS>", stream.read(1 << 20).decode(errors="replace"))
        if srs:
            return replace(header, crs=crss.with_nested_vertical(header.crs, html.unescape(srs[0])))
    if dataset.driver == "ENVI":
        text = dataset.tags(ns="ENVI").get("coordinate_system_string", "")
        return replace(header, crs=crss.with_nested_vertical(header.crs, text))
    reported = height_axis(header.crs)
    # On a server or in an archive it is costly to open the file again, so only if there is a sign of vertical keys.
    is_at_hand = os.path.isfile(location.for_gdal)
    if dataset.driver != "GTiff" or not (is_at_hand or (reported.unit and location.openable)):
        return header
    with location.open() as stream:
        keys = GeoKeys.in_tiff(stream)
    if not (vertical := keys.vertical()):
        return replace(header, crs=crss.with_nested_vertical(header.crs, keys.text.decode(errors="replace")))
    stated = height_axis(vertical)
    if reported.unit and stated.unit in (reported.unit, "unknown") and (reported.datum or not stated.datum):
        return header
    # GDAL gives a band with no unit of its own that of the CRS.
    unit = stated.unit if header.unit in ("", reported.unit) else header.unit
    return replace(header, crs=crss.compound(header.crs, vertical), unit=unit or "")


def _epoch(dataset: Any) -> float | None:
    """rasterio does not give the coordinate epoch, but GDAL writes it into a VRT."""
    with rasterio.MemoryFile(ext="vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        epoch = re.search(rb'coordinateEpoch="([0-9.]+)"', copy.read())
    return float(epoch[1]) if epoch else None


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


def _stem(location: Location) -> str:
    return os.path.splitext(location.name.removesuffix(".gz"))[0]


def _world_files(location: Location) -> list[str]:
    suffix = location.suffix
    return [_stem(location) + ending for ending in (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")]


def _check_sidecars_readable(location: Location) -> None:
    """GDAL ignores a sidecar that it cannot read. A mask is read with the cells, so it is watched too."""
    if location.on_disk and not location.member:
        mask, more = (location.sidecar(f"{location.name}.{suffix}") for suffix in ("msk", "aux.xml"))
        for file in filter(None, (mask and mask.watched(), more)):
            disks.try_reading(file.path, 1)


def _sidecars_differ_in_case(location: Location) -> bool:
    """Whether a sidecar is spelled otherwise than GDAL would guess."""
    if not location.on_disk or os.path.isdir(location.path):
        return False
    names = [f"{location.name}.msk", f"{location.name}.aux.xml", f"{_stem(location)}.hdr", *_world_files(location)]
    return any((file := location.sidecar(name)) and file.name != name for name in names)


def _text(location: Location) -> str:
    with location.open() as stream:
        if len(content := stream.read(MOST_SIDECAR_BYTES + 1)) > MOST_SIDECAR_BYTES:
            raise InputError(f"{location} is over {MOST_SIDECAR_BYTES >> 20} MB, which no sidecar is. Remove it.")
    return content.decode("utf-8-sig", errors="replace")


def _with_sidecars(header: Header, reader: gdal.GdalReader) -> Header:
    """Adds what the files beside a raster say, where GDAL does not find them or does not pass it on."""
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
    if (zunits := re.search(r"(?im)^\s*zunits\s+(\S+)", text)) and not header.unit and zunits[1].upper() != "NO":
        number = f"{float(zunits[1]):.3g}" if re.fullmatch(r"\d+\.?\d*", zunits[1]) else ""
        header = replace(header, unit={"1": "m", "3.28": "ft", "10": "dm", "100": "cm"}.get(number, zunits[1]))
    return replace(header, crs=crss.with_nested_vertical(header.crs or _crs_in(text), text))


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
    """As in GDAL, an .aux.xml file overrides what the raster itself says."""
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
