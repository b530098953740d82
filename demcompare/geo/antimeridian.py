"""Lon/lat polygons that cross 180° or circle a pole, as polygons of the plane."""

from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo import crs as crss

_NOISE = 1e-6
"""Degrees."""


def unwound(polygon: Any, turn: float) -> tuple[Any, bool]:
    """The polygon with longitudes that run on past 180°, and whether it could be meant the other way round the globe.

    An edge of over half a turn takes the short way, unless it is the side of a world-wide box.
    """
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    jumps, doubts = zip(*(_jumps(ring * 360 / turn) for ring in rings), strict=True)
    if not any(jump.any() for jump in jumps):
        return polygon, any(doubts)
    for ring, jump in zip(rings, jumps, strict=True):
        ring[1:, 0] -= turn * np.cumsum(jump)
    # A ring round the globe holds the nearer pole, or the one on the side of its hole.
    circles = [_mean_latitude(ring) for ring, jump in zip(rings, jumps, strict=True) if jump.sum()]
    north = circles[1] > circles[0] if len(circles) > 1 and jumps[0].sum() else sum(circles[:1]) >= 0
    shell, *holes = (_filled(ring, turn / 4 if north else -turn / 4) for ring in rings)
    if holes:
        copies = [moved(np.array(holes), turn * turns) for turns in range(-2, 3)]
        shell = shapely.difference(shell, shapely.union_all(np.concatenate(copies)))
    return shell, any(doubts)


def with_short_edges(polygons: Array, crs: str) -> Array:
    """Polygons that are known to lie in the plane, such as the outlines of cells, so that `unwound` leaves them."""
    turn = crss.full_turn(crs)
    return polygons if turn is None else np.asarray(shapely.segmentize(polygons, turn / 4))


def folded(area: Any, turn: float) -> Any:
    """A valid area, cut at 180° and brought within it."""
    shifts = turn * np.arange(-2, 3)
    pieces = shapely.intersection(area, shapely.box(shifts - turn / 2, -turn, shifts + turn / 2, turn))
    return shapely.union_all(moved(pieces, -shifts)[shapely.area(pieces) > 0])


def moved(geometries: Array, east: float | Array) -> Array:
    """By one distance, or by one for each geometry."""
    shifts = np.repeat(np.broadcast_to(east, len(geometries)), shapely.get_num_coordinates(geometries))
    return np.asarray(shapely.transform(geometries, lambda x, y: (x + shifts, y), interleaved=False))


def _jumps(ring: Array) -> tuple[Array, bool]:
    """The whole turns by which each edge of a ring in degrees jumps, and whether that is a guess."""
    east, north = np.diff(ring, axis=0).T
    gaps, height = 360 - np.abs(east), np.ptp(ring[:, 1])
    long = (gaps < 180 - _NOISE) & (gaps > -_NOISE) & (np.abs(ring[:, 1]).max() <= 90 + _NOISE)
    # The side of a box lies between an edge that runs south and one that runs north.
    edges = np.flatnonzero(np.hypot(east, north) > _NOISE)
    upright, sides = np.where(np.abs(east) <= _NOISE, north, 0.0)[edges], np.zeros(len(east), bool)
    sides[edges] = long[edges] & (np.roll(upright, 1) * np.roll(upright, -1) < 0)
    whole, is_box = gaps <= _NOISE, not (long & ~sides).any()
    if (sides & whole).any():
        return np.zeros(len(east)), False
    # Nobody draws a sliver along 180° that is hundreds of kilometres long, but many a box stops just short of it.
    world_wide = is_box and bool((long & ((height > np.maximum(4 * gaps, 3)) | (gaps > 90))).any())
    doubtful = long & ~whole & ((gaps > 30) | (sides & (height >= 1)))
    return np.where(long & (not world_wide), np.sign(east), 0.0), bool(doubtful.any())


def _mean_latitude(ring: Array) -> float:
    steps = np.diff(ring[:, 0])
    return float(steps @ (ring[1:, 1] + ring[:-1, 1]) / 2 / steps.sum())


def _filled(ring: Array, pole: float) -> Any:
    """What a ring holds. One that ends a turn from its start is closed over the pole, from its nearest vertex."""
    if abs(lap := ring[-1, 0] - ring[0, 0]) > abs(pole):
        first = int(np.argmax(ring[:-1, 1] * pole))
        ring = np.concatenate([ring[first:-1], ring[: first + 1] + np.array([lap, 0.0])])
        # The longitude of a vertex on the pole says nothing.
        ring = ring[ring[:, 1] != pole] if (ring[:, 1] != pole).sum() > 1 else ring
        ring = np.concatenate([ring, [(ring[-1, 0], pole), (ring[0, 0], pole)]])
    else:
        ring = ring[:-1]
    return shapely.make_valid(shapely.Polygon(ring), method="structure", keep_collapsed=False)
