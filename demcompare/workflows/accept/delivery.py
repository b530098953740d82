"""A delivery as its headers describe it: where each tile lies, and which tiles touch."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.vertical import Datum, in_frame_of
from demcompare.geo.window import Window
from demcompare.inputs.models import overrides_of
from demcompare.io.locations import Location, is_archive
from demcompare.io.rasters.datum_flags import given_datum
from demcompare.io.rasters.mosaic import Mosaic, mosaic_notices
from demcompare.io.rasters.tile import Overrides, Tile
from demcompare.records import Notice
from demcompare.workflows.accept.files import DeliveredFile, list_files
from demcompare.workflows.accept.headers import HeaderCheck
from demcompare.workflows.accept.options import AcceptOptions
from demcompare.workflows.accept.outlines import footprint, moved_between, window_of

_TOUCHING = 0.6
"""In cells."""


@dataclass(frozen=True)
class Delivery:
    name: str
    files: Sequence[DeliveredFile]
    frame: Grid
    """The cells of most tiles, over all of them."""
    footprints: Array
    """Each file's outline on the frame, or None."""
    header_faults: Sequence[tuple[DeliveredFile, str, bool]]
    datum: Datum | None
    overrides: Overrides

    @classmethod
    def open(cls, options: AcceptOptions, notices: list[Notice]) -> Delivery:
        overrides = replace(overrides_of(options, "dem"), verifying=True)
        name, files = list_files(options.delivery, overrides, notices)
        check = HeaderCheck(files, overrides)
        if check.usual is None:
            # What stops every tile, and has a flag to settle it, is the user's to say and no fault of the delivery.
            causes = [*(file.fault for file in files), *(message for _, message, _ in check.faults)]
            if cause := next((each for each in causes if "--dem-" in each), ""):
                raise InputError(cause)
        frame = check.usual or Grid((1, 1), Transform(1.0, 0.0, 0.0, 0.0, -1.0, 0.0), "")
        boxes = [
            Window.of(file.tile.grid.shape).moved(*file.corner) for file in files if file.tile and file.lattice == 0
        ]
        frame = frame.cut(Window.around(boxes)) if boxes else frame
        footprints = np.array([file.tile and footprint(file.tile.grid, frame) for file in files], object)
        declared = Counter(file.datum for file in files if file.tile and file.datum).most_common(1)
        datum = in_frame_of(given_datum(overrides), frame.crs) or (declared[0][0] if declared else None)
        return cls(name, files, frame, footprints, check.faults, datum, overrides)

    def with_absent(self, paths: Sequence[str]) -> Delivery:
        """With files that should have come too, if they are named as those that did."""
        homes = {
            re.sub(r"\d+", "", str(file.location)): str(file.location).removesuffix(file.name) for file in self.files
        }
        absent = [
            DeliveredFile(path.removeprefix(home), Location(path))
            for path in sorted(set(paths))
            if (home := homes.get(re.sub(r"\d+", "", path))) is not None
        ]
        return replace(
            self, files=[*self.files, *absent], footprints=np.append(self.footprints, np.full(len(absent), None))
        )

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
        pairs = shapely.STRtree(outlines).query(outlines, "dwithin", _TOUCHING)
        pairs = pairs[:, pairs[0] != pairs[1]]
        pairs = pairs[:, np.lexsort(pairs[::-1])]
        return np.searchsorted(pairs[0], np.arange(len(outlines) + 1)), pairs[1]

    def neighbours(self, number: int) -> list[int]:
        """Also those at its corners."""
        starts, others = self._touching
        return cast(list[int], others[starts[number] : starts[number + 1]].tolist())

    def box_of(self, other: int, number: int) -> Window:
        """Where another tile lies, in the cells of this one."""
        own, theirs = self.files[number], self.files[other]
        if own.lattice is not None and own.lattice == theirs.lattice:
            return self.tile(other).grid.window.moved(
                theirs.corner[0] - own.corner[0], theirs.corner[1] - own.corner[1]
            )
        return window_of(moved_between(self.footprints[other : other + 1], self.frame, self.tile(number).grid)[0])

    def centre(self, number: int) -> tuple[float, float] | None:
        outline = self.footprints[number]
        return None if outline is None else self.frame.transform.apply(outline.centroid.x, outline.centroid.y)

    def position(self, number: int, row: float, column: float) -> tuple[float, float]:
        """Of the centre of one of its cells, in the CRS of the frame."""
        grid = self.tile(number).grid
        x, y = crss.project(
            *grid.transform.apply(np.array(column + 0.5), np.array(row + 0.5)), grid.crs, self.frame.crs
        )
        return float(crss.unwrapped(x, self.frame.crs, self.frame.centre[0])), float(y)

    def cell_area(self, number: int | None = None) -> float:
        """In square metres."""
        return math.prod(ground.central_cell_size(self.frame if number is None else self.tile(number).grid))

    def mosaic(self, numbers: Sequence[int]) -> Mosaic:
        """Of these tiles, as `compare` would have it."""
        tiles, units = [self.tile(number) for number in numbers], Counter(self.files[number].unit for number in numbers)
        # Tiles that differ in their unit have findings of their own.
        notices = mosaic_notices(self.name, tiles, Counter(dict(units.most_common(1))), self.overrides)
        return Mosaic(
            self.name,
            "dem",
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
        wholes = (
            re.sub(r"(?i)(\.(zip|tar|tgz|tar\.gz))/.*", r"\1", file.name) if zipped else file.name
            for file in self.files
        )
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
            for number in (each for each in lost if tuple(names[each][::2]) == pattern):
                corner = np.round((np.array([1, *map(float, names[number][1::2])]) - middle) @ fit)
                if np.abs(boxes[:, :2] - corner).max(axis=1).min() > size.min() / 2:
                    self.footprints[number] = shapely.box(*corner, *(corner + size))
