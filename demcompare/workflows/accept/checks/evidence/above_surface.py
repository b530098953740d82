"""Terrain that lies above the surface model of the same delivery. Nothing can lie above the first thing seen."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.io import disks
from demcompare.io.rasters.decoding import is_nines
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.stats.components import connected
from demcompare.workflows.accept.cells import CellWindow, nearest_the_middle, traced
from demcompare.workflows.accept.delivery import moved_between
from demcompare.workflows.accept.findings import Finding, area_in_words
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_NOISE, _NOISE_IN_CELLS = 0.2, 0.1
"""Two models of one flight may differ by this: in metres, or as a share of the cell size if that is more."""
_TIMES_THE_NOISE = {16: 1.0, 5: 1.75, 3: 4.0, 2: 10.0}
"""How far above a square must lie, by its width in cells. Gaps between returns are filled differently in each model."""
_WIDE = max(_TIMES_THE_NOISE)
_MOST_LISTED, _APART = 8, 4
"""Areas of one tile; and the cells between two that are told as one."""
_MOST_OF_A_RIM = 0.75
_FILL_RIM = 3
"""The cells around a fill that resampling may have mixed with it."""


class Overlying(NamedTuple):
    tiles: Mosaic
    """The tiles of the surface model that lie on one of terrain."""
    versions: list[str]


class Area(NamedTuple):
    cells: int
    excess: float
    """The median height of the terrain above the surface."""
    row: int
    column: int
    outline: bytes


class AboveSurface(CellMeasure[list[Area], list[Area]]):
    halo = _WIDE

    @classmethod
    def parameters_for(cls, inspection: Inspection, number: int) -> Overlying | None:
        if inspection.surface is None or not (numbers := inspection.derived(_overlying).get(number)):
            return None
        delivery, versions = inspection.surface
        return Overlying(delivery.mosaic(numbers), [versions[number] for number in numbers])

    @classmethod
    def key(cls, overlying: Overlying | None) -> list[str]:
        return overlying.versions if overlying else []

    def of_window(self, cells: CellWindow) -> list[Area]:
        if self.parameters is None:
            return []
        grid, tiles = self.tile.raster.grid.cut(cells.window.padded(_WIDE, _WIDE)), self.parameters.tiles
        surface = self._surface_on(grid, tiles)
        cell = max(*ground.central_cell_size(grid), *ground.central_cell_size(tiles.tiles[0].grid))
        terrain = cells.framed(_WIDE)
        above = _above(terrain, surface, max(_NOISE, _NOISE_IN_CELLS * cell))[_WIDE:-_WIDE, _WIDE:-_WIDE]
        if cells.expected is not None:
            above &= cells.expected
        if not above.any():
            return []
        return _largest_areas(above, (terrain - surface)[_WIDE:-_WIDE, _WIDE:-_WIDE], cells)

    def _surface_on(self, grid: Grid, tiles: Mosaic) -> Array:
        """A damaged tile has a finding of its own, and must hide nothing under the others."""
        try:
            return Surface.place(tiles, grid, "bilinear").read(grid.window, self.tile.cache)
        except InputError as error:
            disks.raise_fault(error, tiles.name)
        surface = np.full(grid.shape, np.nan)
        for tile in tiles.tiles if len(tiles.tiles) > 1 else ():
            np.copyto(surface, self._surface_on(grid, replace(tiles, tiles=(tile,))), where=np.isnan(surface))
        return surface

    def result(self) -> list[Area]:
        """An area that the edge of a window cuts is joined again. One more is kept than is listed, to tell of it."""
        areas = sorted((area for part in self.parts for area in part), reverse=True)
        if len(self.parts) == 1 or not areas:
            return areas
        outlines = shapely.make_valid(shapely.from_wkb([area.outline for area in areas]))
        wholes, joined = connected(len(areas), *shapely.STRtree(outlines).query(outlines, "dwithin", _APART)), []
        for whole in np.unique(wholes):
            own = np.flatnonzero(wholes == whole)
            size, outline = sum(areas[index].cells for index in own), shapely.union_all(outlines[own])
            joined.append(areas[own[0]]._replace(cells=size, outline=outline.wkb))
        return sorted(joined, reverse=True)[: _MOST_LISTED + 1]


def _overlying(inspection: Inspection) -> dict[int, list[int]]:
    assert inspection.surface is not None
    terrain, surface, on_tile = inspection.delivery, inspection.surface.delivery, dict[int, list[int]]()
    if not surface.placed:
        return on_tile
    outlines = moved_between(surface.footprints[surface.placed], surface.frame, terrain.frame)
    inner = shapely.buffer(terrain.footprints[terrain.placed], -0.25, join_style="mitre")
    for own, other in sorted(shapely.STRtree(outlines).query(inner, "intersects").T.tolist()):
        on_tile.setdefault(terrain.placed[own], []).append(surface.placed[other])
    return on_tile


def _above(terrain: Array, surface: Array, noise: float) -> Flags:
    from scipy import ndimage

    excess = terrain - surface
    suspect = excess > noise
    if not _squares(suspect, min(_TIMES_THE_NOISE)).any():
        return np.zeros_like(suspect)
    known = np.nan_to_num(terrain, nan=float(np.nanmean(terrain)))
    relief = ndimage.maximum_filter(known, 3) - ndimage.minimum_filter(known, 3)
    # Whole metres may have been rounded up in one model and down in the other.
    rounding = 1.0 * any(not np.nanmax(np.abs(z - np.rint(z))) for z in (terrain, surface))
    # On a slope the two differ by where in the cell each took its height.
    excess = np.where(_flattened(known, relief == 0, noise) | _filled(surface), 0, excess - relief / 4 - rounding)
    seeds = np.zeros_like(suspect)
    for width, times in _TIMES_THE_NOISE.items():
        # A wall may stand a cell apart in the two.
        seeds |= _squares(excess > times * noise + relief / width, width)
    return np.asarray(ndimage.binary_propagation(seeds, mask=excess > noise)) if seeds.any() else seeds


def _flattened(terrain: Array, level: Flags, noise: float) -> Flags:
    """Level water, which lies above its own returns. A flat roof is none, since it stands above most of its rim."""
    from scipy import ndimage

    labels, count = ndimage.label(level)
    rim = level & ~ndimage.binary_erosion(level, border_value=1)
    drops = (terrain - ndimage.minimum_filter(terrain, 5))[rim] > noise
    stands_out = np.bincount(labels[rim], drops, count + 1) > _MOST_OF_A_RIM * np.bincount(labels[rim], None, count + 1)
    return np.asarray(level & ~stands_out[labels])


def _filled(surface: Array) -> Flags:
    """Where the surface has 0 or -99 for want of a height. That is its own fault, if it is one."""
    from scipy import ndimage

    lowest = np.nanmin(surface)
    fill = _squares((surface == 0) | (is_nines(lowest) & (surface == lowest)), 2)
    return np.asarray(ndimage.maximum_filter(fill, 2 * _FILL_RIM + 1)) if fill.any() else fill


def _squares(marked: Flags, width: int) -> Flags:
    """The first cell of each square that is all marked."""
    whole = marked.copy()
    for lines in (whole, whole.T):
        for _ in range(width - 1):
            lines[:-1] &= lines[1:]
        lines[1 - width :] = False
    return whole


def _largest_areas(above: Flags, excess: Array, cells: CellWindow) -> list[Area]:
    from scipy import ndimage

    labels, _ = ndimage.label(ndimage.binary_dilation(above, iterations=_APART // 2))
    labels[~above] = 0
    sizes, boxes, areas = np.bincount(labels[above])[1:], ndimage.find_objects(labels), []
    for index in np.argsort(-sizes, kind="stable")[: _MOST_LISTED + 1].tolist():
        box = boxes[index]
        own, top, left = labels[box] == index + 1, cells.window.top + box[0].start, cells.window.left + box[1].start
        rows, columns = np.nonzero(own)
        middle = nearest_the_middle(rows, columns)
        place = top + int(rows[middle]), left + int(columns[middle])
        outline = shapely.from_wkb(traced(ndimage.binary_fill_holes(own), top, left)).simplify(max(own.shape) / 50)
        areas.append(Area(len(rows), round(float(np.median(excess[box][own])), 3), *place, shapely.to_wkb(outline)))
    return areas


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery = inspection.delivery
    for number, areas in inspection.of(AboveSurface).items():
        for area in areas[:_MOST_LISTED]:
            message = (
                f"Over {area_in_words(area.cells * delivery.cell_area(number))} the terrain lies about "
                f"{area.excess:.2f} m above the surface model. One of the two is wrong: check that they are from the "
                "same points, in one datum, and not swapped."
            )
            if area is areas[0] and len(areas) > _MOST_LISTED:
                message += f" Only the largest {_MOST_LISTED} such areas in this tile are listed."
                inspection.unlisted.add((number, "above-surface"))
            place = delivery.position(number, area.row, area.column)
            outline = delivery.on_frame(number, shapely.from_wkb(area.outline))
            yield inspection.finding("above-surface", number, message, area.excess, place=place, outline=outline)


_ABOVE = FindingKind(
    "above-surface",
    "terrain above its surface model",
    rank=115,
    hidden_by=("unit",),
    closeup="surface",
    closeup_cells=64,
    depends_on=("dsm",),
)
CHECK = Check([_ABOVE], _judge, [AboveSurface])
