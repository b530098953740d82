"""Outlines on the frame: the grid of the delivery's usual tiles, in whose columns and rows all geometry is done."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.features.vectors import polygons_of

_SNAP = 1024
"""Corners are rounded to this fraction of a cell, so that tiles which meet leave no crack."""


def moved_between(geometries: Array, source: Grid, target: Grid) -> Array:
    """From the columns and rows of one grid to those of another."""
    if not crss.same(source.crs, target.crs):
        geometries = shapely.segmentize(geometries, 64)

    def convert(points: Array) -> Array:
        x, y = crss.project(*source.transform.apply(points[:, 0], points[:, 1]), source.crs, target.crs)
        if len(x):
            middle = np.array(
                crss.project(np.array(source.centre[0]), np.array(source.centre[1]), source.crs, target.crs)[0]
            )
            x = crss.unwrapped(x, target.crs, float(crss.unwrapped(middle, target.crs, target.centre[0])))
        return np.column_stack(target.transform.invert(x, y))

    return np.asarray(shapely.transform(geometries, convert))


def footprint(grid: Grid, frame: Grid) -> Any:
    """None if it does not fit the frame's projection."""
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


def without_slivers(geometries: Array) -> Array:
    """Their polygons, but for those that are nowhere a cell wide."""
    parts = polygons_of(geometries)[0]
    return np.asarray(parts[~shapely.is_empty(shapely.buffer(parts, -0.45, join_style="mitre"))])
