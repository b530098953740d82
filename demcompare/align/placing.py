"""Polygons of any CRS in the columns and rows of a grid, also across 180° and around the poles."""

from typing import TypeAlias

import numpy as np
import shapely

from demcompare.align.mapping import meridian_of
from demcompare.align.overlap import bounds_in
from demcompare.arrays import Array, Flags
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.antimeridian import moved
from demcompare.geo.grid import Grid
from demcompare.io.features.areas import Areas, about_areas, polygons_of, simple_polygons, without_overlaps
from demcompare.io.features.vectors import VectorFile, in_cells, projected
from demcompare.records import Notice

Box: TypeAlias = tuple[float, float, float, float]
"""West, south, east and north."""
_MARGIN, _FAR_EAST = 0.05, 1e12
_READ_WHOLE = 10_000
"""Features. A larger layer is searched through its index, which does not show the empty ones."""
_PRECISION = 2.0**-20
"""Cells. The two sides of a cut along a meridian are projected to within this of each other."""


def _box_around(grid: Grid, crs: str, margin: float) -> Box:
    west, south, east, north = bounds_in(grid, crs, margin)
    if (turn := crss.full_turn(crs)) and not crss.full_turn(grid.crs) and max(north, -south) >= turn / 4:
        return -turn / 2, south, turn / 2, north
    return west, south, east, north


def _copies(box: Box, crs: str, grid: Grid) -> list[tuple[Box, float]]:
    """Wherever the coordinates of a polygon in the box may lie, each with the shift that brings it into the box."""
    if (turn := crss.full_turn(crs)) is None:
        return [(box, 0.0)]
    west, south, east, north = box
    spans = [(west, east)]
    if not crss.full_turn(grid.crs):
        # A map of the world has its edge at 180°, so nothing is projected across that.
        sides = [(max(west + shift, -turn / 2), min(east + shift, turn / 2)) for shift in (-turn, 0.0, turn)]
        spans = [(-turn / 2, turn / 2)] if east - west >= turn else [side for side in sides if side[0] < side[1]]
    shifts = [turn * turns for turns in range(-2, 3)]
    return [((left - shift, south, right - shift, north), shift) for left, right in spans for shift in shifts]


def _meet(bounds: Array, box: Box) -> Flags:
    return np.asarray((bounds[:, :2] <= box[2:]).all(axis=1) & (bounds[:, 2:] >= box[:2]).all(axis=1))


def lie_near(geometries: Array, crs: str, grid: Grid, margin: float = _MARGIN) -> Flags:
    """By their bounds. The margin is a share of the grid's size."""
    bounds, copies = shapely.bounds(geometries).reshape(-1, 4), _copies(_box_around(grid, crs, margin), crs, grid)
    return np.asarray(np.any([np.zeros(len(bounds), bool), *(_meet(bounds, box) for box, _ in copies)], axis=0))


def polygons_in_cells(polygons: Array, crs: str, grid: Grid, name: str, margin: float = _MARGIN) -> tuple[Array, Array]:
    """The polygons near a grid, in its columns and rows, and the rising index of the polygon that each came from."""
    polygons, index = _within(polygons, _box_around(grid, crs, margin), crs, grid, name)
    if crss.full_turn(crs) or not crss.full_turn(grid.crs):
        return polygons, index
    polygons, inner = polygons_in_cells(polygons, grid.crs, grid, name, margin)
    return polygons, index[inner]


def whole_in_cells(polygons: Array, crs: str, grid: Grid, name: str) -> tuple[Array, Array]:
    """As `polygons_in_cells`, however far they reach."""
    box, count = (-np.inf, -np.inf, np.inf, np.inf), len(polygons)
    if turn := crss.full_turn(crs):
        middle = meridian_of(grid, crs) if crss.full_turn(grid.crs) else 0.0
        box = middle - turn / 2, -turn / 2, middle + turn / 2, turn / 2
    polygons, index = _within(polygons, box, crs, grid, name)
    if len(np.unique(index)) < count:
        raise _not_projected(name, grid)
    if turn or not crss.full_turn(grid.crs):
        return polygons, index
    polygons, inner = whole_in_cells(polygons, grid.crs, grid, name)
    return polygons, index[inner]


def _within(polygons: Array, box: Box, crs: str, grid: Grid, name: str) -> tuple[Array, Array]:
    """Those that meet the box, in cells. From a map to a lon/lat grid they get only as far as its degrees."""
    bounds, parts, indices = shapely.bounds(polygons).reshape(-1, 4), [polygons[:0]], [np.empty(0, int)]
    turn = crss.full_turn(crs)
    for copy, shift in _copies(box, crs, grid):
        index = np.flatnonzero(_meet(bounds, copy))
        part, beyond = polygons[index], ((bounds[index, :2] < copy[:2]) | (bounds[index, 2:] > copy[2:])).any(axis=1)
        if beyond.any() and (turn or not crss.same(crs, grid.crs)):
            # What lies far away may be beyond the grid's projection.
            part[beyond] = shapely.intersection(part[beyond], shapely.box(*copy))
            part, inner = simple_polygons(part)
            index = index[inner]
        parts.append(moved(part, shift) if shift else part)
        indices.append(index)
    near, index = np.concatenate(parts), np.concatenate(indices)
    to_degrees = not turn and crss.full_turn(grid.crs)
    near = projected(near, crs, grid) if to_degrees else in_cells(near, crs, grid)
    if not np.isfinite(shapely.get_coordinates(near)).all():
        raise _not_projected(name, grid)
    if to_degrees:
        areas = Areas.of(near, grid.crs)
        return areas.polygons, index[areas.owners]
    if not turn:
        return near, index
    # What was cut along a meridian is joined again, and so is the slit from a pole to the ring around it.
    cut = (np.bincount(index, minlength=len(polygons)) > 1) | (bounds[:, 2] - bounds[:, 0] > turn / 2)
    pieces, inner = polygons_of(near[cut[index]])
    joined, owners = without_overlaps(pieces, index[cut[index]][inner], _PRECISION)
    near, index = np.concatenate([near[~cut[index]], joined]), np.concatenate([index[~cut[index]], owners])
    order = np.argsort(index, kind="stable")
    return near[order], index[order]


def _not_projected(name: str, grid: Grid) -> InputError:
    return InputError(f"{name} has polygons that cannot be projected to {crss.label(grid.crs)}. Check its CRS.")


def _searched(file: VectorFile, crs: str, grid: Grid) -> list[Box]:
    """Boxes that every feature meets whose area may reach the grid."""
    boxes = [box for box, _ in _copies(_box_around(grid, crs, _MARGIN), crs, grid)]
    if turn := crss.full_turn(crs):
        boxes = [box for box in boxes if box[0] <= turn and box[2] >= -turn]
    if not file.only_polygons:
        # A closed line around the grid does not touch it, but passes east of it.
        boxes = [(west, south, _FAR_EAST, north) for west, south, _, north in sorted(boxes)[:1]]
    # In the plane, a ring that crosses 180° or circles a pole has an edge across one of these meridians.
    return boxes + ([(x - 1e-6, -turn / 4, x + 1e-6, turn / 4) for x in (0.0, turn / 2)] if turn else [])


def read_polygons(
    file: VectorFile, crs: str, grid: Grid, role: str, field: str | None, *, numbered: bool = False
) -> tuple[Array, Array, list[Notice]]:
    """The polygons near a grid, in its columns and rows; each one's value: the field's, its feature's number, or 1;
    and what is doubtful about them.
    """
    whole = file.features <= _READ_WHOLE or (numbered and not field)
    geometries, fields = file.read([field] if field else [], () if whole else _searched(file, crs, grid))
    west, _, east, _ = shapely.bounds(geometries).reshape(-1, 4).T
    # Empty features lie nowhere, and the bounds of a ring across 180° say nothing.
    placeless = ~(east - west <= (crss.full_turn(crs) or np.inf) / 2)
    near = np.flatnonzero(lie_near(geometries, crs, grid) | placeless)
    areas = Areas.of(geometries[near], crs)
    if not len(areas.polygons) and (shapely.get_dimensions(geometries) < 2).all() and np.isfinite(west[near]).any():
        raise InputError(f"{file.path} holds points or lines, which enclose no area. Give polygons or closed lines.")
    polygons, index = polygons_in_cells(areas.polygons, crs, grid, file.path)
    features = near[areas.owners[index]]
    values = fields[field][features] if field else features + 1.0 if numbered else np.ones(len(features))
    return polygons, values, about_areas(areas.doubts, file.path, role)


def extent_of(file: VectorFile, crs: str, grid: Grid) -> Grid:
    """One cell over all of a layer. In lon/lat, each polygon counts on the side of 180° that is nearer to the grid."""
    bounds, turn = file.bounds(), crss.full_turn(crs)
    if turn and bounds[2] - bounds[0] > turn / 2:
        boxes = np.concatenate([shapely.bounds(Areas.of(part, crs).polygons) for part, _ in file.batches([], 1 << 16)])
        middles = boxes[:, ::2].mean(axis=1)
        boxes[:, ::2] += (crss.unwrapped(middles, crs, meridian_of(grid, crs)) - middles)[:, None]
        bounds = (*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)) if len(boxes) else bounds
    return Grid.spanning(bounds, crs)
