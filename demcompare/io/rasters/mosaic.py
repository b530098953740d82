"""Any input as a mosaic of tiles. A single raster is a mosaic of one."""

from __future__ import annotations

import functools
import hashlib
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.errors import InputError, concerning
from demcompare.geo import crs as crss
from demcompare.geo import vertical
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import Datum
from demcompare.io import folders
from demcompare.io.locations import Location
from demcompare.io.rasters import stac
from demcompare.io.rasters.header import Header
from demcompare.io.rasters.listing import is_zarr, list_rasters, told_apart
from demcompare.io.rasters.scanning import scan_all
from demcompare.io.rasters.tile import FillSample, Tile, given_datum, given_height_crs, settled
from demcompare.io.store.ranges import side_by_side
from demcompare.options.fields import is_path
from demcompare.options.source import Input
from demcompare.records import Notice

_WIDEST_MARGIN = 24
"""The cells by which a narrow tile may lie on any other without a warning."""
_WIDEST_BUFFER = 1 / 3
"""The share of a tile, along its edge, in which a narrow neighbour may lie."""


@dataclass(frozen=True)
class Mosaic:
    name: str
    source: Input
    tiles: tuple[Tile, ...]
    """Where they overlap, the first valid value wins."""
    extents: tuple[Grid, ...]
    """The grids of the files, which for a VRT or a sparse file reach beyond the tiles."""
    files: tuple[Location, ...] = ()
    datum: Datum | None = None
    units: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    epoch: float | None = None
    """The year that its coordinates hold for, if the files say."""
    centres: tuple[Array, Array] | None = field(default=None, compare=False, repr=False)
    """Of its rows and columns as stored, if it is one file that lists them."""

    @property
    def role(self) -> str:
        return self.source.role

    @property
    def crs(self) -> str:
        return self.tiles[0].grid.crs

    @property
    def paths(self) -> list[str]:
        """All that is read for it, and so must not be overwritten."""
        geoid = [self.datum.definition] if self.datum and self.datum.kind == "grid" else []
        return [*(file.path for file in self.files), *geoid]

    def moved(self, move: Callable[[Grid], Grid]) -> Mosaic:
        """The mosaic with every georeference changed."""
        tiles = tuple(replace(tile, grid=move(tile.grid)) for tile in self.tiles)
        return replace(self, tiles=tiles, extents=tuple(map(move, self.extents)))

    def stamp(self) -> str:
        """Changes when any cell may have changed."""
        digest = hashlib.sha256()
        folders.list_around(file.path for file in self.files)
        for stamp in (
            side_by_side(_stamp_of, self.files) if any(file.url for file in self.files) else map(_stamp_of, self.files)
        ):
            digest.update(stamp.encode())
        if self.datum and self.datum.kind == "grid":
            digest.update(Location(self.datum.definition).stamp().encode())
        for tile in self.tiles:
            digest.update(repr((tile.grid, tile.decoding, tile.part, tile.flips)).encode())
        if not self.files:
            from dask.base import tokenize

            digest.update(tokenize([tile.reader for tile in self.tiles]).encode())
        return digest.hexdigest()


def _stamp_of(file: Location) -> str:
    """A mask changes cells but no header."""
    parts = [file]
    if not (file.remote or file.member):
        parts.append(Location(f"{file.path}.msk"))
    elif file.url and not (file.member or is_zarr(file)):
        parts += filter(None, [file.sidecar(f"{file.name}.msk")])
    return "".join(str(part) + part.stamp() for part in parts)


def open_mosaic(source: Input, wanted: Callable[[stac.Box], bool] = lambda box: True) -> Mosaic:
    """Reads headers only. The data is a path or URL of any kind, several of them, or an xarray or pystac object.

    Of a STAC catalogue, only the items whose boxes are `wanted` are opened.
    """
    with concerning(source.role):
        mosaic = _open(source.data, source, wanted)
    return replace(mosaic, notices=tuple(notice.model_copy(update={"role": source.role}) for notice in mosaic.notices))


class Listed(NamedTuple):
    name: str
    locations: Sequence[Location]
    notices: Sequence[Notice] = ()


def listed(source: Input, wanted: Callable[[stac.Box], bool] = lambda box: True) -> Listed | None:
    """The files of a source, none of them opened. None if it is no path and no catalogue."""
    parts = source.data if isinstance(source.data, list | tuple) else [source.data]
    catalogue, notices = stac.Catalogue(source.variable, wanted), list[Notice]()
    if stac.is_object(parts):
        return Listed(stac.name_of(source.data), told_apart({tile for tile, _ in catalogue.tiles(parts)}))
    if parts and all(isinstance(part, Location) for part in parts):
        return Listed(source_name(list(map(str, parts))), parts)
    if not (parts and all(map(is_path, parts))):
        return None
    paths = [os.fspath(path) for path in parts]
    return Listed(source_name(paths), list_rasters(paths, notices=notices, catalogue=catalogue), notices)


def _open(source: Any, overrides: Input, wanted: Callable[[stac.Box], bool]) -> Mosaic:
    if found := listed(overrides, wanted):
        name, locations, notices = found
        headers, inner = scan_all(locations, overrides)
        headers, passed_over = without_derived(headers)
        files = [*(location for location in locations if location not in passed_over), *inner]
        mosaic = from_headers(name, headers, overrides, tuple(dict.fromkeys(files)))
        return replace(mosaic, notices=(*notices, *mosaic.notices))
    if not (hasattr(source, "dims") and hasattr(source, "coords")):
        raise InputError(
            f"The {overrides.role} input is a {type(source).__name__}, which has no georeference. "
            "Give a path, a list of paths, or an xarray.DataArray with a CRS."
        )
    from demcompare.io.rasters import labelled

    name = f"the {overrides.role} array"
    header = labelled.array_header(source, name, overrides.variable, overrides.flag("variable"))
    return from_headers(name, [header], overrides)


def source_name(paths: Sequence[str]) -> str:
    first = Location(paths[0] if not os.path.exists(paths[0]) else folders.absolute(paths[0]))
    return str(first) if len(paths) == 1 else f"{first} and {len(paths) - 1} more"


def without_derived(headers: list[Header]) -> tuple[list[Header], set[Location | None]]:
    """Our own dh, masks and maps are no tiles of the heights that they lie among. Also gives those left out."""
    if all(header.derived for header in headers):
        return headers, set()
    left_out = {header.location for header in headers if header.derived}
    return [header for header in headers if not header.derived], left_out


def from_headers(name: str, headers: Sequence[Header], overrides: Input, files: tuple[Location, ...] = ()) -> Mosaic:
    """A header with an empty part adds to the extent alone."""
    given = crss.from_option(overrides.crs, overrides.flag("crs")) if overrides.crs is not None else ""
    given_heights = given_height_crs(overrides)
    tiles, extents, units, datums = [], dict[Grid, None](), Counter[str | None](), {}
    # One string for each CRS, so that a pickle holds it once.
    interned: dict[str, str] = {}
    for header in headers:
        crs = interned.setdefault(given or header.crs, given or header.crs)
        tile, extent, unit, datum = settled(header, overrides, crs, given_heights)
        extents[extent] = None
        if tile.part.cells:
            tiles.append(tile)
            units[unit] += 1
            datums[datum] = header.name
    if not tiles:
        raise InputError(f"{name} has no valid cell: nothing was ever written to it. Check the path.")
    if 0 < len(without := [tile for tile in tiles if not tile.grid.crs]) < len(tiles):
        raise InputError(
            f"{without[0].name} has no CRS, though other tiles have one. Give the CRS of all with "
            f"{overrides.flag('crs')}.",
            code="no-crs",
        )
    if tiles[0].decoding.find_untagged:
        sample = FillSample.of(tiles)
        tiles = [replace(tile, sample=sample) for tile in tiles]
    datum = vertical.in_frame_of(given_datum(overrides), tiles[0].grid.crs) or _common_datum(datums, overrides)
    notices = tuple(mosaic_notices(name, tiles, units, overrides)) if overrides.heights else ()
    if overrides.heights and overrides.nodata is None:
        notices += tuple(_doubtful_zero(header, overrides) for header in headers if header.zeros_taken_as)[:1]
    epochs = Counter(header.epoch for header in headers if header.epoch).most_common(1)
    stored_in, epoch = tuple(unit or "m" for unit in units), epochs[0][0] if epochs else None
    centres = headers[0].centres if len(headers) == 1 else None
    return Mosaic(name, overrides, tuple(tiles), tuple(extents), files, datum, stored_in, notices, epoch, centres)


def _doubtful_zero(header: Header, overrides: Input) -> Notice:
    remedy = f"If they are voids, give {overrides.flag('nodata')} 0."
    if header.zeros_taken_as == "voids":
        remedy = "If they are heights, give the store's path, or open it with mask_and_scale=False."
    message = (
        f"{header.name} has the fill_value 0, which is Zarr's default. Cells of 0 were taken as "
        f"{header.zeros_taken_as}. {remedy}"
    )
    return Notice(code="zero-fill", message=message)


def _common_datum(datums: dict[Datum | None, str], overrides: Input) -> Datum | None:
    declared = [datum for datum in datums if datum is not None]
    for other in declared[1:]:
        if not other.same_as(declared[0]):
            raise InputError(
                f"The tiles are on different vertical datums: {datums[declared[0]]} on {declared[0].label}, and "
                f"{datums[other]} on {other.label}. Compare them apart, or override with {overrides.flag('vertical')}."
            )
    return declared[0] if declared else None


def mosaic_notices(name: str, tiles: list[Tile], units: Counter[str | None], overrides: Input) -> list[Notice]:
    notices = []
    crs = tiles[0].grid.crs
    if None in units and len(set(units) - {"m"}) > 1:
        raise InputError(
            f"Some tiles of {name} give a unit other than metres, and {units[None]} give none. "
            f"Say which all of them have with {overrides.flag('unit')}."
        )
    if None in units and not crss.full_turn(crs) and crss.metres_per_unit(crs) != 1:
        message = (
            f"{name} has a CRS in {crss.parsed(crs).axis_info[0].unit_name} and no unit for its heights. They were "
            f"taken as metres; if they are not, give {overrides.flag('unit')}."
        )
        notices.append(Notice(code="assumed-unit", message=message))
    if stacked := _stacked(tiles):
        message = (
            f"{stacked[0].name} and {stacked[1].name} cover the same cells, and the first wins. If they are two "
            "products, such as a DSM and a DTM or a hillshade, select the tiles with a pattern or a list."
        )
        notices.append(Notice(code="stacked-tiles", message=message))
    return notices


def _stacked(tiles: list[Tile]) -> tuple[Tile, Tile] | None:
    """Two tiles of which one reaches the middle of the other, as some must in any two tilings of the same ground."""
    if len({tile.name for tile in tiles}) < 2:
        return None
    import shapely

    bounds, cells = np.array([tile.grid.bounds for tile in tiles]), np.array([tile.grid.cell_size for tile in tiles])
    middles, tree = (bounds[:, :2] + bounds[:, 2:]) / 2, shapely.STRtree(shapely.box(*bounds.T))
    # A middle may lie just where four other tiles meet.
    around_middles = shapely.box(*(middles - cells / 4).T, *(middles + cells / 4).T)
    # A hundred at a time, since all might lie on all.
    for start in range(0, len(tiles), 100):
        inner, outer = tree.query(around_middles[start : start + 100])
        inner += start
        suspect = (inner != outer) & ~_in_margin(bounds[inner], bounds[outer], cells[inner])
        for one, other in np.sort([inner[suspect], outer[suspect]], axis=0).T.tolist():
            if tiles[one].name != tiles[other].name and _same_map(tiles[one].grid.crs, tiles[other].grid.crs):
                return tiles[one], tiles[other]
    return None


@functools.lru_cache(maxsize=1024)
def _same_map(one: str, other: str) -> bool:
    """Whether like coordinates mean about the same ground, as in one UTM zone of ETRS89 and of WGS 84."""
    if crss.same(one, other) or not (one and other):
        return crss.same(one, other)
    first, second = crss.parsed(one), crss.parsed(other)
    if first.is_geographic and second.is_geographic:
        return True
    return bool(
        first.is_projected and second.is_projected and first.coordinate_operation == second.coordinate_operation
    )


def _in_margin(inner: Array, outer: Array, cells: Array) -> Flags:
    """For pairs of bounds: whether the first is a narrow tile at a border, in the buffer of its neighbour."""
    common = np.minimum(inner[:, 2:], outer[:, 2:]) - np.maximum(inner[:, :2], outer[:, :2])
    share = common / (outer[:, 2:] - outer[:, :2])
    at_start, at_end = inner[:, :2] < outer[:, :2] + cells / 2, inner[:, 2:] > outer[:, 2:] - cells / 2
    is_thin = (common < (_WIDEST_MARGIN + 0.5) * cells) & (share < 0.49)
    along_edge = (at_start | at_end) & (share < _WIDEST_BUFFER)
    # A wide buffer is told from a patch of another product by the row or the column that the two tiles share.
    in_line = at_start & at_end
    return np.asarray(is_thin.any(axis=1) | (along_edge.any(axis=1) & (along_edge | in_line).all(axis=1)))
