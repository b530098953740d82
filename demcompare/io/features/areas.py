"""The areas that features stand for, as valid polygons: those of polygons, and what closed lines enclose."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from shapely import GeometryType

from demcompare.arrays import Array, Flags
from demcompare.geo import crs as crss
from demcompare.geo.antimeridian import folded, unwound
from demcompare.records import Notice, notices_of

_CLOSED = 1e-8
"""The widest gap between the ends of a closed line, as a share of its length. A CAD circle's differ by rounding."""
MANY_HOLES = 100
"""To check or to cut a polygon, GEOS walks all of its outline for each hole."""
_LINES = (GeometryType.LINESTRING, GeometryType.LINEARRING)


@dataclass(frozen=True)
class Areas:
    polygons: Array
    """Flat and valid. Those of one feature do not overlap, and longitudes run on past 180°."""
    owners: Array
    """The feature that each is part of; rising."""
    doubts: Counter[str]
    """How often each warning applies, by its code."""

    @classmethod
    def of(cls, geometries: Array, crs: str) -> Areas:
        if shapely.has_z(geometries).any():
            geometries = shapely.force_2d(geometries)
        parts, owners = _single_parts(geometries)
        kinds, left_out = shapely.get_type_id(parts), np.zeros(len(geometries), bool)
        is_line, is_polygon = np.isin(kinds, _LINES), kinds == GeometryType.POLYGON
        rings, ring_owners, open_owners = _closed_lines(parts[is_line], owners[is_line], crs)
        left_out[open_owners] = left_out[owners[~is_line & ~is_polygon]] = True
        filled, guessed = _valid(np.concatenate([parts[is_polygon], rings]), crs)
        own, enclosed = np.split(filled, [is_polygon.sum()])
        enclosed, ring_owners = _by_feature(enclosed, ring_owners, lambda areas: _with_holes(areas, crs))
        filled, owners = np.concatenate([own, enclosed]), np.concatenate([owners[is_polygon], ring_owners])
        polygons, index = simple_polygons(filled)
        polygons, owners = without_overlaps(polygons, owners[index])
        left_out |= np.bincount(owners, minlength=len(geometries)) == 0
        drawn = np.isin(owners, ring_owners)
        nested = np.unique(shapely.STRtree(polygons[drawn]).query(polygons[drawn], "contains_properly")[1])
        counts = {"features-left-out": int(left_out.sum()), "nested-lines": len(nested), "long-edges": guessed}
        return cls(polygons, owners, Counter(counts))


def about_areas(doubts: Counter[str], name: str, role: str) -> list[Notice]:
    messages = {
        "features-left-out": f"of the features of {name} are empty or unreadable, or have points or open lines, which "
        "enclose no area. Those were left out. If an area was meant, close its line or draw a polygon.",
        "nested-lines": f"of the closed lines of {name} lie within another. Each was taken for an area, and none for "
        "a hole. For a hole, join both lines into one feature, or draw a polygon.",
        "long-edges": f"of the polygons of {name} have edges of over 180° of longitude, which could run "
        "either way round the globe. Their shape decided whether they cross 180°. To be sure, add a vertex in the "
        "middle of each such edge.",
    }
    return notices_of({code: f"{doubts[code]:,} {text}" for code, text in messages.items() if doubts[code]}, role)


def _single_parts(geometries: Array) -> tuple[Array, Array]:
    """Points, lines and polygons that are not empty, and the rising index of the geometry that each came from."""
    parts, owners = geometries, np.arange(len(geometries))
    # Taking a geometry apart copies it, even if it has one part.
    while (several := shapely.get_type_id(parts) >= GeometryType.MULTIPOINT).any():
        inner, index = shapely.get_parts(parts[several], return_index=True)
        parts = np.concatenate([parts[~several], inner])
        owners = np.concatenate([owners[~several], owners[several][index]])
    kept = np.flatnonzero(~shapely.is_empty(parts) & ~shapely.is_missing(parts))
    kept = kept[np.argsort(owners[kept], kind="stable")]
    return parts[kept], owners[kept]


def _is_closed(lines: Array, crs: str) -> Flags:
    east, north = (
        shapely.get_coordinates(shapely.get_point(lines, 0)) - shapely.get_coordinates(shapely.get_point(lines, -1))
    ).T
    gaps = np.hypot(crss.unwrapped(east, crs, 0.0), north)
    return np.asarray((gaps <= _CLOSED * shapely.length(lines)) & (shapely.get_num_points(lines) > 3))


def _closed_lines(lines: Array, owners: Array, crs: str) -> tuple[Array, Array, Array]:
    """A polygon for each closed line, and its owner; and the owners of open lines. A feature's lines may join up."""
    closed = _is_closed(lines, crs)
    rest, rest_owners = _by_feature(
        lines[~closed], owners[~closed], lambda parts: shapely.line_merge(shapely.multilinestrings(parts))
    )
    rest, index = _single_parts(rest)
    lines, owners = np.concatenate([lines[closed], rest]), np.concatenate([owners[closed], rest_owners[index]])
    closed = _is_closed(lines, crs)
    points, ring = shapely.get_coordinates(lines[closed], return_index=True)
    rings = shapely.polygons(shapely.linearrings(points, indices=ring)) if closed.any() else lines[closed]
    return rings, owners[closed], owners[~closed]


def _valid(polygons: Array, crs: str) -> tuple[Array, int]:
    """Rings are unwound first: one that crosses 180° looks invalid in the plane, and mending would spoil it."""
    guessed = 0
    if turn := crss.full_turn(crs):
        west, _, east, _ = shapely.bounds(polygons).reshape(-1, 4).T
        for index in np.flatnonzero(east - west > turn / 2):
            polygons[index], is_guess = unwound(polygons[index], turn)
            guessed += is_guess
    return mended(polygons), guessed


def _with_holes(enclosed: Array, crs: str) -> Any:
    """A ring within another is a hole, and a ring within a hole is an island. One that is drawn twice counts once."""
    west, _, east, _ = shapely.total_bounds(enclosed)
    if (turn := crss.full_turn(crs)) and east - west > turn / 2:
        enclosed = np.array([folded(area, turn) for area in enclosed])
    outer, inner = shapely.STRtree(enclosed).query(enclosed, "covers")
    same = np.isin(outer * len(enclosed) + inner, inner * len(enclosed) + outer)
    copies = inner[same & (outer < inner)]
    depths, area = np.bincount(inner[~same & ~np.isin(outer, copies)], minlength=len(enclosed)), shapely.Polygon()
    for depth in np.unique(depths):
        area = (shapely.difference if depth % 2 else shapely.union)(area, shapely.union_all(enclosed[depths == depth]))
    return area


def _by_feature(parts: Array, owners: Array, join: Callable[[Array], Any]) -> tuple[Array, Array]:
    """One geometry for each owner: its only part, or what `join` makes of several."""
    order = np.argsort(owners, kind="stable")
    distinct, firsts, counts = np.unique(owners[order], return_index=True, return_counts=True)
    joined = parts[order[firsts]]
    for index in np.flatnonzero(counts > 1):
        joined[index] = join(parts[order[firsts[index] : firsts[index] + counts[index]]])
    return joined, distinct


def _meeting(polygons: Array, owners: Array) -> Array:
    """The owners that have polygons which touch or overlap."""
    first, second = shapely.STRtree(polygons).query(polygons)
    ranks = np.argsort(np.argsort(shapely.get_num_coordinates(polygons)))
    pairs = (owners[first] == owners[second]) & (ranks[first] > ranks[second])
    # Or a mainland would be walked for each of its islands.
    shapely.prepare(larger := polygons[first[pairs]])
    meet = shapely.intersects(larger, polygons[second[pairs]])
    shapely.destroy_prepared(larger)
    return np.asarray(owners[first[pairs][meet]])


def without_overlaps(polygons: Array, owners: Array, precision: float | None = None) -> tuple[Array, Array]:
    """Valid polygons by rising owner, with those of one owner united where they meet."""
    order = np.argsort(owners, kind="stable")
    polygons, owners = polygons[order], owners[order]
    several = np.bincount(owners)[owners] > 1
    if not several.any():
        return polygons, owners
    faulty = several if precision else np.isin(owners, _meeting(polygons[several], owners[several]))
    united, their = _by_feature(
        polygons[faulty], owners[faulty], lambda parts: shapely.union_all(parts, grid_size=precision)
    )
    polygons, index = simple_polygons(np.concatenate([polygons[~faulty], united]))
    owners = np.concatenate([owners[~faulty], their])[index]
    order = np.argsort(owners, kind="stable")
    return polygons[order], owners[order]


def polygons_of(geometries: Array) -> tuple[Array, Array]:
    """Valid, simple polygons of the plane, and the index of the geometry that each came from."""
    return simple_polygons(mended(geometries))


def mended(geometries: Array) -> Array:
    valid, holed = geometries.copy(), shapely.get_num_interior_rings(geometries) > MANY_HOLES
    invalid = np.flatnonzero(~holed & ~shapely.is_missing(geometries))
    invalid = invalid[~shapely.is_valid(geometries[invalid])]
    valid[invalid] = shapely.make_valid(geometries[invalid], method="structure", keep_collapsed=False)
    for index in np.flatnonzero(holed):
        valid[index] = _mended_by_rings(geometries[index])
    return valid


def _mended_by_rings(polygon: Any) -> Any:
    """As GEOS would mend it: a hole outside the shell becomes an area."""
    rings = shapely.polygons(shapely.get_rings(polygon))
    valid = mended(rings)
    shell, holes = valid[0], valid[1:]
    shapely.prepare(shell)
    sound = all(ring is before for ring, before in zip(valid, rings, strict=True))
    if sound and shapely.contains_properly(shell, holes).all() and not len(_meeting(holes, np.zeros(len(holes)))):
        return polygon
    within = shapely.intersects(shell, holes)
    return shapely.union_all([shapely.difference(shell, shapely.union_all(holes[within])), *holes[~within]])


def simple_polygons(geometries: Array) -> tuple[Array, Array]:
    """As `polygons_of`, for geometries that need no mending."""
    parts, owners = _single_parts(geometries)
    kept = shapely.get_type_id(parts) == GeometryType.POLYGON
    return parts[kept], owners[kept]
