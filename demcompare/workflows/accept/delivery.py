"""A delivery as its headers describe it: its files, where each tile lies, and which tiles touch.

All geometry is done on the frame, in the columns and rows of the grid that most tiles are on.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.vertical import Datum, in_frame_of
from demcompare.geo.window import Window
from demcompare.io import folders
from demcompare.io.locations import Location, is_archive
from demcompare.io.rasters import vrt
from demcompare.io.rasters.gdal import in_brief
from demcompare.io.rasters.header import Header
from demcompare.io.rasters.listing import list_rasters
from demcompare.io.rasters.mosaic import Mosaic, mosaic_notices, source_name, without_derived
from demcompare.io.rasters.scanning import DEEPEST_VRT, scan_each
from demcompare.io.rasters.stac import Catalogue
from demcompare.io.rasters.tile import Tile, given_datum
from demcompare.io.store import addresses
from demcompare.options.fields import is_path
from demcompare.options.source import Input
from demcompare.records import Notice

NARROW_GAP = 4
"""A gap of up to so many cells between tiles is a void, and the seam is tested across it."""
NEAR = NARROW_GAP + 0.6
"""Tiles that are at most this many cells apart are neighbours."""
_SNAP = 1024
"""Corners are rounded to this fraction of a cell, so that tiles which meet leave no crack."""


class ListedChecksum(NamedTuple):
    kind: str
    digest: str
    source: str
    """The name of the list."""


@dataclass(slots=True)
class DeliveredFile:
    name: str
    """Its path within the delivery."""
    location: Location
    header: Header | None = None
    fault: InputError | None = None
    """Why it cannot be read."""
    tile: Tile | None = None
    """None until the file has been given a place."""
    unit: str | None = None
    datum: Datum | None = None
    lattice: int | None = None
    """Tiles of one number lie a whole number of cells apart. None for one that is off the grid."""
    corner: tuple[int, int] = (0, 0)
    """The row and column of its first cell on that lattice."""
    oddities: list[tuple[str, bool]] = field(default_factory=list)
    """How its header differs from most tiles', each with whether that fails it."""
    breaks_standard: bool = False
    """Whether it differs from a header that the standard fixes. It then has no vote against the tiles that do not."""
    checksums: list[ListedChecksum] = field(default_factory=list)

    @property
    def absent(self) -> bool:
        """Whether a list or a VRT names it, but it is not there."""
        if self.location.url:
            return self.header is None and (self.fault is None or self.fault.code == "input-absent")
        return (
            self.header is None
            and os.path.isabs(self.location.path)
            and not (self.location.path.startswith("/vsi") or os.path.lexists(self.location.path))
        )

    def cause(self, error: object) -> str:
        """An error's message as a contractor needs it: with no local path, and no advice to whoever runs this."""
        text = str(error).replace(self.location.for_gdal, self.name).replace(str(self.location), self.name)
        text = text.replace(
            " Give the number of the one to use with --dem-variable.", " One is expected, or --dem-variable."
        )
        text = f"The file{text.removeprefix(self.name)}" if text.startswith(f"{self.name} ") else text
        return in_brief(text).replace(" Fetch it again.", "")


@dataclass(frozen=True)
class Delivery:
    name: str
    files: Sequence[DeliveredFile]
    frame: Grid
    """The grid that most tiles are on, extended over all of them."""
    footprints: Array
    """Each file's outline on the frame, or None."""
    datum: Datum | None
    overrides: Input

    @classmethod
    def of(cls, name: str, files: Sequence[DeliveredFile], usual: Grid | None, overrides: Input) -> Delivery:
        """The files must have been given their places. `usual` is the grid of a tile on the commonest lattice."""
        frame = usual or Grid((1, 1), Transform(1.0, 0.0, 0.0, 0.0, -1.0, 0.0), "")
        boxes = [file.tile.grid.window.moved(*file.corner) for file in files if file.tile and file.lattice == 0]
        frame = frame.cut(Window.around(boxes)) if boxes else frame
        footprints = np.array([file.tile and footprint(file.tile.grid, frame) for file in files], object)
        declared = Counter(file.datum for file in files if file.tile and file.datum).most_common(1)
        datum = in_frame_of(given_datum(overrides), frame.crs) or (declared[0][0] if declared else None)
        return cls(name, files, frame, footprints, datum, overrides)

    def with_absent(self, paths: Sequence[str]) -> Delivery:
        """Adds the files that should have come too, if they are named like those that did."""
        homes = {
            re.sub(r"\d+", "", str(file.location)): str(file.location).removesuffix(file.name) for file in self.files
        }
        absent = [
            DeliveredFile(path.removeprefix(home), Location(path))
            for path in sorted(set(paths))
            if (home := homes.get(re.sub(r"\d+", "", path))) is not None
        ]
        # One may have come since, in another folder.
        names = {file.name for file in self.files}
        absent = [file for file in absent if file.name not in names]
        footprints = np.append(self.footprints, np.full(len(absent), None))
        return replace(self, files=[*self.files, *absent], footprints=footprints)

    @cached_property
    def placed(self) -> list[int]:
        """The numbers of the files that have a tile."""
        return [number for number, file in enumerate(self.files) if file.tile is not None]

    def tile(self, number: int) -> Tile:
        tile = self.files[number].tile
        assert tile is not None
        return tile

    @cached_property
    def _touching(self) -> tuple[Array, Array]:
        outlines = np.full(len(self.files), None)
        outlines[self.placed] = self.footprints[self.placed]
        tree = shapely.STRtree(outlines)
        pairs = tree.query(outlines, "dwithin", NEAR)
        if (turn := self._columns_in_a_turn) and self.frame.shape[1] > turn - NEAR:
            across = tree.query(
                shapely.transform(outlines, lambda points: points + np.array([turn, 0])), "dwithin", NEAR
            )
            pairs = np.hstack([pairs, across, across[::-1]])
        pairs = np.unique(pairs[:, pairs[0] != pairs[1]], axis=1)
        return np.searchsorted(pairs[0], np.arange(len(outlines) + 1)), pairs[1]

    @cached_property
    def _columns_in_a_turn(self) -> float | None:
        """Of a frame in degrees. Its two ends meet if it has tiles on both sides of 180 degrees."""
        turn = crss.full_turn(self.frame.crs)
        return turn and turn / self.frame.cell_size[0]

    def neighbours(self, number: int) -> list[int]:
        """The tiles that touch this one, even if only at a corner or across a narrow gap."""
        starts, others = self._touching
        return cast(list[int], others[starts[number] : starts[number + 1]].tolist())

    def box_of(self, other: int, number: int) -> Window:
        """Where another tile lies, in the cells of this one."""
        own, theirs = self.files[number], self.files[other]
        if own.lattice is not None and own.lattice == theirs.lattice:
            rows, columns = theirs.corner[0] - own.corner[0], theirs.corner[1] - own.corner[1]
            window, grid = self.tile(other).grid.window, self.tile(number).grid
            if self._columns_in_a_turn and (degrees := crss.full_turn(grid.crs)):
                turn = degrees / grid.cell_size[0]
                columns -= round(turn * round((columns + (window.width - grid.shape[1]) / 2) / turn))
            return window.moved(rows, columns)
        return window_of(moved_between(self.footprints[other : other + 1], self.frame, self.tile(number).grid)[0])

    def centre(self, number: int) -> tuple[float, float] | None:
        outline = self.footprints[number]
        return None if outline is None else self.frame.transform.apply(outline.centroid.x, outline.centroid.y)

    def position(self, number: int, row: float, column: float) -> tuple[float, float]:
        """The coordinates of the centre of a tile's cell, in the CRS of the frame."""
        grid = self.tile(number).grid
        x, y = grid.transform.apply(np.array(column + 0.5), np.array(row + 0.5))
        x, y = crss.project(x, y, grid.crs, self.frame.crs)
        return float(crss.unwrapped(x, self.frame.crs, self.frame.centre[0])), float(y)

    def on_frame(self, number: int, shape: Any) -> Any:
        """Converts a geometry from a tile's columns and rows to those of the frame."""
        if (file := self.files[number]).lattice == 0:
            top, left = np.subtract(file.corner, self._first_corner)
            return shapely.transform(shape, lambda points: points + np.array([left, top]))
        return moved_between(np.array([shape]), self.tile(number).grid, self.frame)[0]

    @cached_property
    def _first_corner(self) -> Array:
        return np.asarray(np.min([file.corner for file in self.files if file.tile and file.lattice == 0], axis=0))

    def cell_area(self, number: int | None = None) -> float:
        """The area of a cell of that tile, or of the frame, in square metres."""
        return math.prod(ground.central_cell_size(self.frame if number is None else self.tile(number).grid))

    def mosaic(self, numbers: Sequence[int]) -> Mosaic:
        """These tiles as one model, as `compare` would open them."""
        tiles, units = [self.tile(number) for number in numbers], Counter(self.files[number].unit for number in numbers)
        # Tiles that differ in their unit have findings of their own.
        notices = mosaic_notices(self.name, tiles, Counter(dict(units.most_common(1))), self.overrides)
        return Mosaic(
            self.name,
            self.overrides,
            tuple(tiles),
            tuple(dict.fromkeys(tile.grid for tile in tiles)),
            tuple(self.files[number].location for number in numbers),
            self.datum,
            tuple(unit or "m" for unit in units),
            tuple(notices),
            next((file.header.epoch for file in self.files if file.header and file.header.epoch), None),
        )

    def guess_places(self) -> None:
        """A file with no header gets the footprint that the numbers in its name point to, if they place all others."""
        lost = [number for number, outline in enumerate(self.footprints) if outline is None]
        # Of a damaged archive, only its own name is known.
        zipped = any(is_archive(str(self.files[number].location)) for number in lost)
        archive = re.compile(r"(?i)(\.(zip|tar|tgz|tar\.gz))/.*")
        wholes = (archive.sub(r"\1", file.name) if zipped else file.name for file in self.files)
        names = [re.split(r"(\d+)", name) for name in wholes] if lost else []
        for pattern in {tuple(names[number][::2]) for number in lost}:
            known = [number for number in self.placed if tuple(names[number][::2]) == pattern]
            if len(known) < len(pattern) + 1:
                continue
            terms = np.array([[1, *map(float, names[number][1::2])] for number in known])
            middle, boxes = np.append(0, terms[0, 1:]), shapely.bounds(self.footprints[known])
            fit = np.linalg.lstsq(terms - middle, boxes[:, :2], rcond=None)[0]
            size = np.median(boxes[:, 2:] - boxes[:, :2], axis=0)
            if np.abs((terms - middle) @ fit - boxes[:, :2]).max() > 0.02 * size.min() + 1:
                continue
            for number in (other for other in lost if tuple(names[other][::2]) == pattern):
                corner = np.round((np.array([1, *map(float, names[number][1::2])]) - middle) @ fit)
                if np.abs(boxes[:, :2] - corner).max(axis=1).min() > size.min() / 2:
                    self.footprints[number] = shapely.box(*corner, *(corner + size))


def list_files(overrides: Input, notices: list[Notice]) -> tuple[str, list[DeliveredFile]]:
    """The delivery's name, and its files in name order. One that cannot be read is noted, and stops nothing."""
    delivery = overrides.data
    sources = delivery if isinstance(delivery, list | tuple) else [delivery]
    if not (sources and all(map(is_path, sources))):
        kind = type(delivery).__name__
        raise InputError(f"The delivery is a {kind}. accept judges files: give their folder or paths.")
    paths, broken = [os.fspath(source) for source in sources], dict[Location, InputError]()
    try:
        listed = list_rasters(paths, broken, notices, Catalogue(overrides.variable))
        locations = list(dict.fromkeys(tile for location in listed for tile in _tiles_of(location)))
    except InputError:
        if not broken:
            raise
        locations = []
    scanned = dict(zip(locations, scan_each(locations, overrides), strict=True))
    passed_over = without_derived([header for header in scanned.values() if isinstance(header, Header)])[1]
    headers = {location: header for location, header in (scanned | broken).items() if location not in passed_over}
    root, files = _root(paths, list(headers)), []
    for location, header in headers.items():
        file = DeliveredFile(str(location).removeprefix(root).lstrip("/") or os.path.basename(root), location)
        file.header, file.fault = (header, None) if isinstance(header, Header) else (None, header)
        if file.header and location.url:
            file.location = location.watched()
        files.append(file)
    return source_name(paths), in_name_order(files)


def in_name_order(files: Iterable[DeliveredFile]) -> list[DeliveredFile]:
    return sorted(files, key=lambda file: (file.name.casefold(), file.name))


def _tiles_of(location: Location, depth: int = 0) -> list[Location]:
    """A VRT that only lays tiles side by side stands for those tiles."""
    if location.suffix == ".vrt" and location.openable and depth < DEEPEST_VRT:
        with contextlib.suppress(InputError):
            if (contents := vrt.read_contents(location, allow_absent=True)).tiles is not None:
                return [tile for file in dict.fromkeys(contents.files) for tile in _tiles_of(file, depth + 1)]
    return [location]


def _root(paths: Sequence[str], locations: Sequence[Location]) -> str:
    given = addresses.url_of(paths[0]) or folders.absolute(os.path.expanduser(paths[0]))
    if len(paths) == 1 and (
        is_archive(given) or (not folders.is_pattern(given) and folders.is_folder(given)) or os.path.isdir(given)
    ):
        return addresses.shown(given).rstrip("/")
    folder = os.path.dirname(addresses.shown(given))
    is_file = not folders.is_pattern(given) if addresses.is_remote(given) else os.path.isfile(given)
    if len(paths) == 1 and is_file and all(str(file).startswith(f"{folder}/") for file in locations):
        return folder
    # Not os.path.commonpath, which would spoil a URL's two slashes.
    steps = zip(*(str(location).split("/")[:-1] for location in locations), strict=False)
    return "/".join(names[0] for names in itertools.takewhile(lambda names: len(set(names)) == 1, steps))


def moved_between(geometries: Array, source: Grid, target: Grid) -> Array:
    """Converts geometries from the columns and rows of one grid to those of another."""
    if not crss.same(source.crs, target.crs):
        geometries = shapely.segmentize(geometries, 64)

    def convert(points: Array) -> Array:
        x, y = crss.project(*source.transform.apply(points[:, 0], points[:, 1]), source.crs, target.crs)
        if len(x):
            centre_x, centre_y = map(np.array, source.centre)
            middle = np.array(crss.project(centre_x, centre_y, source.crs, target.crs)[0])
            x = crss.unwrapped(x, target.crs, float(crss.unwrapped(middle, target.crs, target.centre[0])))
        return np.column_stack(target.transform.invert(x, y))

    return np.asarray(shapely.transform(geometries, convert))


def footprint(grid: Grid, frame: Grid) -> Any:
    """A grid's outline on the frame, or None if it does not fit the frame's projection."""
    height, width = grid.shape
    if crss.same(grid.crs, frame.crs):
        turns = float(crss.unwrapped(np.array(grid.centre[0]), grid.crs, frame.centre[0])) - grid.centre[0]
        onto = grid.moved(turns, 0).transform.onto(frame.transform)
        corners = np.column_stack(onto.apply(np.array([0, width, width, 0]), np.array([0, 0, height, height])))
    else:
        corners = shapely.get_coordinates(moved_between(np.array([shapely.box(0, 0, width, height)]), grid, frame))
    if not np.isfinite(corners).all():
        return None
    whole = np.round(corners)
    # Headers round the origin and the cell size, by up to a hundredth of a cell.
    outline = shapely.Polygon(np.where(np.abs(corners - whole) <= 0.02, whole, np.round(corners * _SNAP) / _SNAP))
    return outline if len(corners) == 4 or outline.is_valid else None


def on_the_map(geometries: Array, frame: Grid) -> Array:
    return np.asarray(shapely.transform(geometries, lambda points: np.column_stack(frame.transform.apply(*points.T))))


def window_of(geometry: Any) -> Window:
    """The cells whose centres lie in its bounding box."""
    left, top, right, bottom = (math.ceil(end - 0.5) for end in geometry.bounds)
    return Window(top, bottom, left, right)
