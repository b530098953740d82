"""The headers of many files, each by the reader for its format."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io import disks, many_files
from demcompare.io.locations import DAMAGE, Described, Location
from demcompare.io.rasters import gdal, promised, text_grids, vrt, xyz
from demcompare.io.rasters.gdal_headers import read_headers, with_prj
from demcompare.io.rasters.header import Header, Scanned
from demcompare.io.rasters.like_tiles import LikeTiles
from demcompare.io.rasters.listing import is_index, is_xyz, is_zarr
from demcompare.io.store import ranges
from demcompare.io.store.answers import ABSENT
from demcompare.options.source import Input

DEEPEST_VRT = 8
_LEAST_PROMISED, _MOST_REMOTE_SOURCES, _MOST_REMOTE_TILES = 4, 200, 10_000
"""Beyond so many remote tiles: of a catalogue and of a VRT only one is opened; and any other index is left to GDAL."""
_SAYS_NOTHING = Described(None, "", 1.0, 0.0, None)
_MOST_SOURCES = 200
"""Every task carries those of a VRT that GDAL reads. So many are enough to show that a worker lacks a mount."""


def scan_all(locations: Sequence[Location], overrides: Input) -> Scanned:
    # catch_warnings is not safe in threads, so it stands around them all.
    with warnings.catch_warnings(action="ignore"):
        scanned = _as_catalogued(locations, overrides)
        unknown = [location for location in locations if location not in scanned]
        scanned |= zip(unknown, map(_unless_failed, _scan_many(unknown, overrides, stopping=True)), strict=True)
    headers, inner = _joined([scanned[location] for location in locations])
    return xyz.on_common_lattice(headers), inner


def scan_each(locations: Sequence[Location], overrides: Input) -> list[Header | InputError]:
    """One header for all of each file, or why it has none."""
    systems: dict[str, str] = {}

    def header_of(location: Location, outcome: Scanned | InputError) -> Header | InputError:
        if isinstance(outcome, InputError):
            return outcome
        if not outcome[0]:
            return InputError(f"{location} has no cell: nothing was ever written to it.")
        # One string for each CRS, since there may be 100,000 headers.
        return replace(header := outcome[0][0], part=None, crs=systems.setdefault(header.crs, header.crs))

    with warnings.catch_warnings(action="ignore"):
        scanned = list(map(header_of, locations, _scan_many(locations, overrides, stopping=False)))
    headers = [outcome for outcome in scanned if isinstance(outcome, Header)]
    with contextlib.suppress(InputError):
        headers = xyz.on_common_lattice(headers)
    mended = iter(headers)
    return [next(mended) if isinstance(outcome, Header) else outcome for outcome in scanned]


def _unless_failed(outcome: Scanned | InputError) -> Scanned:
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def _scan_many(
    locations: Sequence[Location], overrides: Input, *, stopping: bool, depth: int = 0
) -> list[Scanned | InputError]:
    """When `stopping`, all that follow a bad file get its error too."""
    scan = functools.partial(_scan_batch, replace(overrides, data=None), stopping, depth)
    return many_files.in_batches(scan, locations, _stands_alone)


def _stands_alone(location: Location) -> bool:
    return location.openable and not (is_index(location) or is_zarr(location) or location.suffix == ".adf")


def _scan_batch(
    overrides: Input, stopping: bool, depth: int, locations: Sequence[Location]
) -> list[Scanned | InputError]:
    def read(location: Location) -> Scanned:
        if not stopping and is_index(location):
            sources = vrt.read_contents(location).files if location.suffix == ".vrt" else []
            return read_headers(location, overrides.variable, overrides.flag("variable"), sources=sources), []
        # In a catalogue, a variable that is no band's number has named the asset.
        is_band = (overrides.variable or "").isdigit() or location.suffix in (".nc", ".zarr")
        return _scan_file(
            location, replace(overrides, variable=None) if location.described and not is_band else overrides, depth
        )

    scan = LikeTiles(read).scan if len(locations) > 2 else read

    def attempt(location: Location) -> Scanned | InputError:
        try:
            headers, inner = scan(location)
        except InputError as error:
            disks.raise_fault(error, str(location))
            # Without its traceback, since there may be 100,000.
            return InputError(*error.args, code=error.code, role=error.role)
        except DAMAGE as error:
            location.rule_out_faults(error)
            return InputError(f"{location} cannot be read ({getattr(error, 'strerror', None) or error}).")
        return [_described(header, location) for header in headers], inner

    outcomes: list[Scanned | InputError] = []
    for start in range(0, len(locations), many_files.BATCH):
        batch = locations[start : start + many_files.BATCH]
        _ask_about(batch)
        # The first goes ahead, since the others are mostly like it.
        outcomes += many_files.side_by_side(attempt, batch[:1]) + many_files.side_by_side(attempt, batch[1:])
        if stopping and (failed := next((error for error in outcomes[start:] if isinstance(error, InputError)), None)):
            return outcomes + [failed] * (len(locations) - len(outcomes))
    return outcomes


def _ask_about(locations: Sequence[Location]) -> None:
    """Makes at once the requests that reading these headers would make in turn."""
    requests: list[Callable[[], object]] = []
    for location in locations:
        if location.url and not location.member and location.suffix in (".tif", ".tiff"):
            sidecars = (functools.partial(location.sidecar, f"{location.name}.{end}") for end in ("msk", "aux.xml"))
            requests += [functools.partial(_first_bytes, location), *sidecars]
    ranges.side_by_side(lambda request: request(), requests)


def _first_bytes(location: Location) -> None:
    if location.file_version() != ABSENT:
        location.prefetch([range(ranges.FIRST_READ)])


def _described(header: Header, location: Location) -> Header:
    """With what its catalogue says, where it says nothing itself."""
    if (said := location.described) is None:
        return header
    if (header.scale, header.offset) == (1, 0):
        header = replace(header, scale=said.scale, offset=said.offset)
    nodata = () if said.nodata is None else (said.nodata,)
    return replace(header, nodata=header.nodata or nodata, unit=header.unit or said.unit)


def _as_catalogued(locations: Sequence[Location], overrides: Input) -> dict[Location, Scanned]:
    """The headers of the remote tiles whose items give their grids, from one tile for each CRS."""
    by_crs: dict[str, list[tuple[Location, Grid]]] = {}
    for location in locations:
        if location.url and location.described and (grid := location.described.grid):
            by_crs.setdefault(grid.crs, []).append((location, grid))
    kinds = [tiles for tiles in by_crs.values() if len(tiles) > _LEAST_PROMISED]
    firsts = _scan_many([replace(tiles[0][0], described=_SAYS_NOTHING) for tiles in kinds], overrides, stopping=True)
    scanned: dict[Location, Scanned] = {}
    for tiles, (own, _) in zip(kinds, map(_unless_failed, firsts), strict=True):
        if promised.may_stand_for_others(own):
            headers = [promised.like(own[0], location, grid.shape, grid.transform) for location, grid in tiles]
            if promised.is_as_promised(own[0], headers[0]):
                pairs = zip(tiles, [own[0], *headers[1:]], strict=True)
                scanned |= {location: ([_described(header, location)], []) for (location, _), header in pairs}
    return scanned


def _scan_file(location: Location, overrides: Input, depth: int) -> Scanned:
    """Within an index, at any `depth`, a variable is a band's number, and cells are counted as GDAL has them."""
    flag = overrides.flag("variable")
    if is_zarr(location) and not depth:
        from demcompare.io.rasters import zarr_stores

        if header := zarr_stores.read_header(location, overrides.variable, flag):
            return [header], []
    if (location.suffix in (".nc", ".nc4") and location.openable and not depth) or _is_remote_netcdf(location):
        from demcompare.io.rasters import netcdf

        return [netcdf.read_header(location, None if depth else overrides.variable, flag)], []
    if not depth and is_xyz(location):
        return [with_prj(xyz.read_header(location), location)], []
    return _through_gdal(location, overrides, depth)


def _start_of(location: Location) -> bytes:
    """The first bytes of a remote file, which are fetched with its version. Nothing for any other."""
    if not location.url or location.in_tar_gz:
        return b""
    with location.open(reads_ahead=False) as stream:
        return stream.read(64)


def _is_remote_netcdf(location: Location) -> bool:
    """GDAL's driver for it reads from a disk only."""
    may_be_hdf5 = (b"\x89HDF",) if location.suffix in (".nc", ".nc4", ".grd", ".cdf") else ()
    return _start_of(location).startswith((b"CDF\1", b"CDF\2", *may_be_hdf5))


def _through_gdal(location: Location, overrides: Input, depth: int) -> Scanned:
    """The last header of a VRT is that of its whole extent."""
    if is_index(location) and location.suffix != ".vrt":
        return _indexed(location, overrides, depth)
    is_vrt = location.suffix == ".vrt" or b"<VRTDataset" in _start_of(location)
    contents = vrt.read_contents(location) if is_vrt else None
    flag, sources = overrides.flag("variable"), contents.files if contents and not contents.tiles else None
    headers = read_headers(location, overrides.variable, flag, verifying=overrides.verifying, sources=sources)
    reader = headers[0].reader if headers and isinstance(headers[0].reader, gdal.GdalReader) else None
    driver = reader.driver if reader else ""
    if reader and driver == "netCDF" and reader.bands == 1:
        from demcompare.io.rasters import netcdf

        header = netcdf.instead_of_gdal(reader) or headers[0]
        return [header], [header.location] if header.location and header.location != location else []
    if driver == "GTI":
        return _indexed(location, overrides, depth)
    if driver != "VRT":
        return headers, []
    if depth > DEEPEST_VRT:
        raise InputError(f"{location} is a VRT that names itself. Build it again.")
    whole, contents = headers[0], contents or vrt.read_contents(location)
    extent = replace(whole, part=Window(0, 0, 0, 0))
    opened = _sources(contents.tiles, overrides, depth) if contents.tiles and whole.transform else None
    is_rounded = opened and any(_is_rounded(header, whole) for header in _joined(list(opened.values()))[0])
    if contents.tiles is None or opened is None or is_rounded:
        return [*_computed(whole, contents, overrides), extent], contents.files
    placed = [
        tile.placed(header, opened[tile.location][0][-1], whole)
        for tile in contents.tiles
        for header in opened[tile.location][0]
    ]
    return [*placed, extent], [*contents.files, *_joined(list(opened.values()))[1]]


def _sources(tiles: list[vrt.VrtSource], overrides: Input, depth: int) -> dict[Location, Scanned] | None:
    """Of a VRT that lays them side by side. None if they are too many to open."""
    by_file, first, opened = {tile.location: tile for tile in tiles}, tiles[0], dict[Location, Scanned]()
    if sum(file.remote for file in by_file) > _MOST_REMOTE_SOURCES:
        own = _scan_file(first.location.watched(), replace(overrides, variable=first.band), depth + 1)[0]
        for file, tile in by_file.items() if promised.may_stand_for_others(own) else ():
            if tile.shape and file.url and (file.suffix, tile.band) == (first.location.suffix, first.band):
                opened[file] = [promised.like(own[0], file, tile.shape, None)], []
    if _too_many_to_open(left := [file for file in by_file if file not in opened]):
        return None
    for band in {by_file[file].band for file in left}:
        files = [file for file in left if by_file[file].band == band]
        outcomes = _scan_many(files, replace(overrides, variable=band), stopping=True, depth=depth + 1)
        opened |= zip(files, map(_unless_failed, outcomes), strict=True)
    return opened


def _joined(scanned: Sequence[Scanned]) -> Scanned:
    return [header for headers, _ in scanned for header in headers], [file for _, inner in scanned for file in inner]


def _too_many_to_open(files: Sequence[Location]) -> bool:
    """An index of the whole globe must not cost requests for each tile before any is needed."""
    return sum(file.remote for file in files) > _MOST_REMOTE_TILES


def _indexed(location: Location, overrides: Input, depth: int) -> Scanned:
    """A tile index of GDAL's stands for its tiles, like a list."""
    index = vrt.TileIndex.read(location) if depth <= DEEPEST_VRT else None
    if index and not _too_many_to_open(index.files):
        outcomes = _scan_many(index.files, overrides, stopping=True, depth=depth + 1)
        headers, inner = _joined([*map(_unless_failed, outcomes)])
        return headers, [*index.files, *inner]
    whole = read_headers(
        location, overrides.variable, overrides.flag("variable"), sources=index.files if index else []
    )[0]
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
    for file in contents.files:
        _check_if_text(file)
    some = contents.files[:: len(contents.files) // _MOST_SOURCES + 1]
    masks = [file.sidecar(f"{file.name}.msk") for file in some if not file.remote]
    sources = ranges.side_by_side(lambda file: file.watched(unchecked=file.remote), [*some, *filter(None, masks)])
    if absent := next((file for file in sources if file.url and file.file_version() == ABSENT), None):
        message = f"{absent}, which {whole.name} names, does not exist. Restore it or rebuild the VRT."
        raise InputError(message, code="input-absent")
    whole.reader.location.watched(unchecked=True)
    whole = replace(whole, reader=replace(whole.reader, served=False, sidecars=(), sources=tuple(sources)))
    if (
        not (whole.unit or contents.changes_values)
        and sources
        and not gdal.fetched_by_itself(sources[0], bool(sources[0].url))
    ):
        for first in read_headers(sources[0], "1", "", sources=[] if is_index(sources[0]) else None)[:1]:
            whole = replace(whole, unit=first.unit, downward=whole.downward or first.downward)
    return [replace(whole, part=place.clipped(Window.of(whole.shape))) for place in contents.covered] or [whole]


def _is_rounded(tile: Header, whole: Header) -> bool:
    """Whether a VRT's integer type cannot hold the tile's values, as after gdal_translate -ot Int16."""
    return whole.dtype.kind in "iu" and not np.can_cast(tile.dtype, whole.dtype)


def _check_if_text(source: Location) -> None:
    """GDAL opens the sources of such a VRT by itself, past the check that a text grid gets when it is read."""
    if source.suffix in text_grids.SUFFIXES and source.on_disk and text_grids.is_text_grid(source):
        header = read_headers(source, "1", "")[0]
        if isinstance(header.reader, gdal.GdalReader) and header.reader.driver in text_grids.DRIVERS:
            text_grids.check_values(source, header.reader.driver, header.shape)
