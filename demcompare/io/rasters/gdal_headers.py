"""What a raster that GDAL reads says of itself, in its own file or in the sidecars beside it."""

import contextlib
import html
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Transform
from demcompare.geo.vertical import height_axis, unit_named
from demcompare.geo.window import Window
from demcompare.io import disks
from demcompare.io.geokeys import GeoKeys
from demcompare.io.locations import MOST_BYTES_HELD, Location
from demcompare.io.rasters import gdal
from demcompare.io.rasters.header import DATUM_TAG, DERIVED_TAG, Header, check_size, choose_variable, chunks_in
from demcompare.io.rasters.tiff import Packing
from demcompare.io.rasters.views import View

_UNIT_TAGS = ("elevationunits", "zunits", "zunit", "verticalunits", "verticalunit", "heightunits")
MOST_SIDECAR_BYTES = 16 << 20
_WITH_PRJ = ("AAIGrid", "AIG", "EHdr", "SAGA", "GSAG", "GSBG", "GS7BG")


def read_headers(
    location: Location,
    variable: str | None,
    flag: str,
    *,
    verifying: bool = False,
    sources: Sequence[Location] | None = None,
) -> list[Header]:
    """One header; or for a huge GeoTIFF that is mostly unwritten, one for each part with data.

    `sources` are those of an index that GDAL reads. It opens them by itself, so the index is not served to it either.
    """
    _check_sidecars(location)
    served = sources is None and (bool(location.url) or _sidecars_differ_in_case(location))

    def read() -> list[Header]:
        return _read_headers(view, variable, flag, verifying, served)

    with (
        contextlib.closing(View(location, served=served)) as view,
        gdal.refusing(
            view, "is not a readable raster", fetching=gdal.fetched_by_itself(location, served, sources or ())
        ),
    ):
        return read() if location.url else disks.tried_twice(read)


def is_placed_raster(location: Location) -> bool:
    """Whether GDAL reads it as a georeferenced raster. It is asked of files whose names do not tell."""
    try:
        with (
            contextlib.closing(View(location, served=bool(location.url))) as view,
            gdal.refusing(view, ""),
            rasterio.open(view.name) as dataset,
        ):
            return bool(dataset.count and not dataset.transform.is_identity)
    except InputError as error:
        disks.raise_fault(error, str(location))
        return False


def _read_headers(view: View, variable: str | None, flag: str, verifying: bool, served: bool) -> list[Header]:
    location, name, options = view.location, view.name, {}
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
        colours = dataset.colorinterp
        reader = gdal.GdalReader(
            location,
            name.replace(view.name, location.for_gdal),
            band,
            dataset.driver,
            dataset.height * dataset.width,
            dataset.count,
            masked=gdal.has_mask(dataset, band),
            alpha=colours.index(ColorInterp.alpha) + 1 if ColorInterp.alpha in colours and len(colours) > 1 else None,
            served=served,
            options=tuple(options.items()),
            packing=_packing(dataset, location, verifying) if name == view.name else None,
        )
        header = _with_own_heights(_described(dataset, reader), dataset, location)
        header = replace(header, reader=replace(reader, sidecars=tuple(view.opened.values())))
        return _written_parts(_with_sidecars(header, reader), dataset, band)


def is_quick_to_open(location: Location) -> bool:
    """Whether we reach any part of it as soon as GDAL does, which can jump within a large packed file on disk."""
    if not location.openable or location.in_tar_gz or location.gzipped:
        return False
    return location.remote or not location.packed or location.version().size <= MOST_BYTES_HELD


def _packing(dataset: Any, location: Location, verifying: bool) -> Packing | None:
    if dataset.driver != "GTiff" or not is_quick_to_open(location):
        return None
    with location.open(reads_ahead=False) as file:
        return Packing.of(dataset, file, verifying)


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
    more = location.sidecar(f"{location.name}.aux.xml") if location.openable else None
    if (xml := location if dataset.driver == "VRT" and location.openable else more) is not None:
        with xml.open() as stream:
            srs = re.search(r"(?s)<SRS\b.*?</SRS>", stream.read(1 << 20).decode(errors="replace"))
        if srs:
            return replace(header, crs=crss.with_nested_vertical(header.crs, html.unescape(srs[0])))
    if dataset.driver == "ENVI":
        text = dataset.tags(ns="ENVI").get("coordinate_system_string", "")
        return replace(header, crs=crss.with_nested_vertical(header.crs, text))
    reported = height_axis(header.crs)
    # Where it is costly to open the file again, that is done only if there is a sign of vertical keys.
    if dataset.driver != "GTiff" or not (is_quick_to_open(location) or (reported.unit and location.openable)):
        return header
    with location.open(reads_ahead=False) as stream:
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


def _check_sidecars(location: Location) -> None:
    """GDAL ignores a sidecar that it cannot read. A mask is read with the cells, so it is watched too."""
    if not location.openable or location.in_tar_gz:
        return
    mask, more = (location.sidecar(f"{location.name}.{suffix}") for suffix in ("msk", "aux.xml"))
    if mask and mask.on_disk:
        disks.try_reading(mask.watched().path, 1)
    if more:
        with more.open() as stream:
            content = stream.read(MOST_SIDECAR_BYTES)
        is_begun = len(content) < MOST_SIDECAR_BYTES and re.match(rb"\W*(\?xml[^>]*>\s*<)?PAMDataset\s*>", content)
        if is_begun and b"</PAMDataset" not in content:
            raise InputError(f"{more} is truncated, and what it says would be lost. Fetch it again, or remove it.")


def _sidecars_differ_in_case(location: Location) -> bool:
    """Whether a sidecar is spelled otherwise than GDAL would guess."""
    if not location.on_disk or os.path.isdir(location.path) or location.suffix in (".vrt", ".grd"):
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
