"""The headers of many files, each by the reader for its format."""

import contextlib
import contextvars
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import TypeVar

import rasterio

from demcompare.errors import InputError
from demcompare.geo.grid import Transform
from demcompare.geo.window import Window
from demcompare.io import disks
from demcompare.io.locations import Location
from demcompare.io.rasters import gdal, vrt, xyz
from demcompare.io.rasters.gdal_headers import read_headers, with_prj
from demcompare.io.rasters.header import Header
from demcompare.io.rasters.listing import is_index, is_xyz, is_zarr
from demcompare.io.rasters.tiff import TiffDirectory, UnusualTiff
from demcompare.options.source import Input

Item = TypeVar("Item")

_THREADS = min(8, 2 * (os.cpu_count() or 1))
DEEPEST_VRT, _MOST_REMOTE_TILES = 8, 200
_MOST_SOURCES = 200
"""Every task carries those of a VRT that GDAL reads. So many are enough to show that a worker lacks a mount."""
Scanned = tuple[list[Header], list[Location]]
"""Headers, and the further files that they draw on."""

_MOST_KINDS, _MOST_CELLS = 64, 1 << 28
"""A larger file may be mostly unwritten, and then has a header for each part."""
_SETTINGS_THAT_LOOK_ELSEWHERE = ("GDAL_GEOREF_SOURCES", "GDAL_PAM_PROXY_DIR")


def scan_all(locations: Sequence[Location], overrides: Input) -> Scanned:
    # catch_warnings is not safe in threads, so it stands around them all.
    with warnings.catch_warnings(action="ignore"):
        headers, inner = _joined(_in_parallel(_scanner(locations, lambda file: _scan(file, overrides)), locations))
    return xyz.on_common_lattice(headers), inner


def scan_each(locations: Sequence[Location], overrides: Input) -> list[Header | InputError]:
    """One header for all of each file, or why it has none."""
    systems: dict[str, str] = {}
    scanner = _scanner(locations, lambda location: _scan(location, overrides))

    def scan(location: Location) -> Header | InputError:
        try:
            if is_index(location):
                header = read_headers(location, overrides.variable, overrides.flag("variable"))[0]
            elif parts := scanner(location)[0]:
                header = parts[0]
            else:
                return InputError(f"{location} has no cell: nothing was ever written to it.")
        except InputError as error:
            disks.raise_fault(error, str(location))
            # Without its traceback, since there may be 100,000.
            return InputError(*error.args, code=error.code, role=error.role)
        except OSError as error:
            location.rule_out_faults(error)
            return InputError(f"{location} cannot be read ({error.strerror or error}).")
        # One string for each CRS, since there may be 100,000 headers.
        return replace(header, part=None, crs=systems.setdefault(header.crs, header.crs))

    with warnings.catch_warnings(action="ignore"):
        scanned = _in_parallel(scan, locations)
    headers = [outcome for outcome in scanned if isinstance(outcome, Header)]
    with contextlib.suppress(InputError):
        headers = xyz.on_common_lattice(headers)
    mended = iter(headers)
    return [next(mended) if isinstance(outcome, Header) else outcome for outcome in scanned]


def _scanner(locations: Sequence[Location], read: Callable[[Location], Scanned]) -> Callable[[Location], Scanned]:
    return _LikeTiles(read).scan if len(locations) > 2 else read


def _in_parallel(scan: Callable[[Location], Item], locations: Sequence[Location]) -> list[Item]:
    """Each file is watched from before its header is read."""
    run, pool = contextvars.copy_context(), ThreadPoolExecutor(_THREADS)

    def in_run(location: Location) -> Item:
        return run.copy().run(lambda: scan(location.watched()))

    try:
        # The first goes ahead, since the others are mostly like it.
        return [*map(in_run, locations[:1]), *pool.map(in_run, locations[1:])]
    finally:
        pool.shutdown(cancel_futures=True)


def _scan(location: Location, overrides: Input) -> Scanned:
    if location.described is None:
        return _scan_file(location, overrides)
    # In a catalogue, a variable that is no band's number has named the asset.
    band = overrides.variable if (overrides.variable or "").isdigit() or location.suffix in (".nc", ".zarr") else None
    (headers, inner), (nodata, unit) = _scan_file(location, replace(overrides, variable=band)), location.described
    given = () if nodata is None else (nodata,)
    return [replace(header, nodata=header.nodata or given, unit=header.unit or unit) for header in headers], inner


def _scan_file(location: Location, overrides: Input) -> Scanned:
    flag = overrides.flag("variable")
    if is_zarr(location):
        from demcompare.io.rasters import zarr_stores

        if header := zarr_stores.read_header(location, overrides.variable, flag):
            return [header], []
    if location.suffix in (".nc", ".nc4") and location.openable:
        from demcompare.io.rasters import netcdf

        return [netcdf.read_header(location, overrides.variable, flag)], []
    if is_xyz(location):
        return [with_prj(xyz.read_header(location), location)], []
    return _through_gdal(location, overrides, 0)


def _through_gdal(location: Location, overrides: Input, depth: int) -> Scanned:
    """The last header of a VRT is that of its whole extent."""
    if is_index(location) and location.suffix != ".vrt":
        return _indexed(location, overrides, depth)
    headers = read_headers(location, overrides.variable, overrides.flag("variable"), verifying=overrides.verifying)
    reader = headers[0].reader if headers and isinstance(headers[0].reader, gdal.GdalReader) else None
    driver = reader.driver if reader else ""
    # By URL, GDAL may take NetCDF for plain HDF5.
    is_netcdf = driver == "netCDF" or (driver == "HDF5Image" and location.suffix in (".nc", ".nc4", ".grd"))
    if reader and is_netcdf and reader.bands == 1:
        from demcompare.io.rasters import netcdf

        header = netcdf.instead_of_gdal(reader) or headers[0]
        return [header], [header.location] if header.location and header.location != location else []
    if driver == "GTI":
        return _indexed(location, overrides, depth)
    if driver != "VRT":
        return headers, []
    if depth > DEEPEST_VRT:
        raise InputError(f"{location} is a VRT that names itself. Build it again.")
    whole, contents = headers[0], vrt.read_contents(location)
    extent = replace(whole, part=Window(0, 0, 0, 0))
    if contents.tiles is None or whole.transform is None or _too_many_to_open(contents.files):
        return [*_computed(whole, contents, overrides), extent], contents.files
    bands = {tile.location: replace(overrides, variable=tile.band) for tile in contents.tiles}
    scanned = _in_parallel(lambda file: _through_gdal(file, bands[file], depth + 1), list(bands))
    headers_of = {file: headers for file, (headers, _) in zip(bands, scanned, strict=True)}
    placed = [
        tile.placed(header, headers_of[tile.location][-1], whole)
        for tile in contents.tiles
        for header in headers_of[tile.location]
    ]
    return [*placed, extent], [*contents.files, *_joined(scanned)[1]]


def _joined(scanned: Sequence[Scanned]) -> Scanned:
    return [header for headers, _ in scanned for header in headers], [file for _, inner in scanned for file in inner]


def _too_many_to_open(files: Sequence[Location]) -> bool:
    """A VRT of the whole globe must not cost a request for each tile before any is needed."""
    return sum(file.remote for file in files) > _MOST_REMOTE_TILES


def _indexed(location: Location, overrides: Input, depth: int) -> Scanned:
    """A tile index of GDAL's stands for its tiles, like a list."""
    index = vrt.TileIndex.read(location) if depth <= DEEPEST_VRT else None
    if index and not _too_many_to_open(index.files):
        scanner = _scanner(index.files, lambda file: _through_gdal(file, overrides, depth + 1))
        headers, inner = _joined(_in_parallel(scanner, index.files))
        return headers, [*index.files, *inner]
    whole = read_headers(location, overrides.variable, overrides.flag("variable"))[0]
    contents = vrt.VrtContents(index.files if index else [], None, index.places_on(whole) if index else [], False)
    return _computed(whole, contents, overrides), contents.files


def _computed(whole: Header, contents: vrt.VrtContents, overrides: Input) -> list[Header]:
    """For a VRT that warps, scales or resamples, which GDAL reads. Where it has no source, GDAL gives zeros."""
    assert isinstance(whole.reader, gdal.GdalReader)
    gaps_unknown = not contents.covered or any(file.suffix == ".vrt" for file in contents.files)
    marks_voids = whole.nodata or whole.reader.masked or whole.reader.alpha or overrides.nodata is not None
    if gaps_unknown and overrides.heights and not marks_voids:
        raise InputError(
            f"{whole.name} has no nodata value, so any gap in it would read as 0 m. Build it with one, or give "
            f"{overrides.flag('nodata')} 0; if it has no gaps, give {overrides.flag('nodata')} none.",
            code="needs-option",
        )
    local = [file for file in contents.files[:: len(contents.files) // _MOST_SOURCES + 1] if not file.remote]
    sources = [*local, *filter(None, (file.sidecar(f"{file.name}.msk") for file in local))]
    whole = replace(whole, reader=replace(whole.reader, sources=tuple(file.watched() for file in sources)))
    if not whole.unit and not contents.changes_values and contents.files and not contents.files[0].remote:
        for first in read_headers(contents.files[0], "1", "")[:1]:
            whole = replace(whole, unit=first.unit, downward=whole.downward or first.downward)
    return [replace(whole, part=place.clipped(Window.of(whole.shape))) for place in contents.covered] or [whole]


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
        reader = replace(self.header.reader, location=location, dataset=location.path)
        place = self.transform(tiepoint)
        return replace(self.header, name=str(location), location=location, reader=reader, transform=place)


@dataclass(frozen=True)
class _LikeTiles:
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
    if location.remote or location.member or location.described or location.gzipped:
        return None
    name = os.path.basename(location.path)
    stem, suffix = os.path.splitext(name)
    overruling = (f"{name}.aux.xml", f"{name}.aux", f"{stem}.aux", f"{name}.msk")
    if suffix.lower() not in (".tif", ".tiff") or any(map(location.sidecar, overruling)):
        return None
    try:
        with open(location.path, "rb", buffering=0) as file:
            directory = TiffDirectory(file)
            return directory.description(), directory.tiepoint()
    except (OSError, UnusualTiff):
        return None


def _as_exemplar(header: Header, tiepoint: tuple[float, ...]) -> _Exemplar | None:
    """None unless all that GDAL said comes from the tags, and its place follows from the tiepoint."""
    reader = header.reader
    if not isinstance(reader, gdal.GdalReader) or (reader.driver, reader.listing) != ("GTiff", False):
        return None
    if header.transform is None or header.transform.e > 0 or header.shape[0] * header.shape[1] > _MOST_CELLS:
        return None
    if any(map(rasterio.env.get_gdal_config, _SETTINGS_THAT_LOOK_ELSEWHERE)):
        return None
    with (
        gdal.refusing(reader.location, "is not a readable raster"),
        rasterio.open(reader.dataset, driver="GTiff", GEOREF_SOURCES="INTERNAL") as dataset,
    ):
        if not dataset.crs or Transform(*dataset.transform[:6]) != header.transform:
            return None
    exemplars = (_Exemplar(header, inset) for inset in (0.0, 0.5))
    fitting = [exemplar for exemplar in exemplars if exemplar.transform(tiepoint) == header.transform]
    return fitting[0] if len(fitting) == 1 else None
