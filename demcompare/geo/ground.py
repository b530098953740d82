"""The size of cells on the ground: the distances between neighbours, and their areas."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid

_CYLINDRICAL = ("Mercator", "Popular Visualisation", "Equidistant Cylindrical", "Lambert Cylindrical")
_NODES = 256
_NEARLY_EQUAL = 0.005
"""A map whose areas are all this close to the true ones, such as UTM, keeps its own: they are what a GIS shows."""


@dataclass(frozen=True)
class CellSteps:
    """For each row, the metres east and north of one step along the row and down the column."""

    row_east: Array
    row_north: Array
    column_east: Array
    column_north: Array

    @property
    def along_row(self) -> Array:
        return np.asarray(np.hypot(self.row_east, self.row_north))

    @property
    def along_column(self) -> Array:
        return np.asarray(np.hypot(self.column_east, self.column_north))

    @property
    def to_gradient(self) -> Array:
        """For each row, the 2 x 2 matrix from rise per column and per row to rise east and north."""
        determinant = self.row_east * self.column_north - self.row_north * self.column_east
        terms = (self.column_north, -self.row_north, -self.column_east, self.row_east)
        return np.asarray(np.stack(terms, axis=1) / determinant[:, None])


def steps(grid: Grid, rows: Array) -> CellSteps:
    """Lon/lat and cylindrical maps get true distances, row by row; other maps their nominal ones."""
    a, b, _, d, e, _ = grid.transform
    if _varies_by_row(grid.crs):
        x, y = grid.transform.apply(np.full(len(rows), grid.shape[1] / 2), rows + 0.5)
        east, north = _true_metres_per_unit(grid.crs, x, y)
    else:
        east = north = np.full(len(rows), crss.metres_per_unit(grid.crs))
    return CellSteps(a * east, d * north, b * east, e * north)


def laplacian(heights: Array, of_rows: CellSteps, cells: tuple[Any, Any] = (slice(None), slice(None))) -> Array:
    """In 1/m, for the cells that lie inside a frame of one, or for those of them that `cells` picks."""
    twice = 2 * heights[1:-1, 1:-1][cells].astype(np.float64)
    along = heights[1:-1, :-2][cells] - twice + heights[1:-1, 2:][cells]
    down = heights[:-2, 1:-1][cells] - twice + heights[2:, 1:-1][cells]
    per_along, per_down = (
        np.broadcast_to(metres[:, None] ** -2.0, heights[1:-1, 1:-1].shape)[cells]
        for metres in (of_rows.along_row, of_rows.along_column)
    )
    return np.asarray(along * per_along + down * per_down)


def central_cell_size(grid: Grid) -> tuple[float, float]:
    """Metres along a row and along a column, at the centre of the grid."""
    middle = steps(grid, np.array([(grid.shape[0] - 1) / 2]))
    return float(middle.along_row[0]), float(middle.along_column[0])


def radius(grid: Grid) -> float:
    """About how many metres its corners lie from its centre."""
    return float(np.hypot(*np.multiply(central_cell_size(grid), grid.shape[::-1]))) / 2


def metres_per_unit_at(crs: str, x: float, y: float) -> tuple[float, float]:
    """Along the two axes: nominal for a map, and true for lon/lat."""
    if not crss.full_turn(crs):
        return crss.metres_per_unit(crs), crss.metres_per_unit(crs)
    east, north = _true_metres_per_unit(crs, np.array(x), np.array(y))
    return float(east), float(north)


def in_space(crs: str, x: Array, y: Array) -> Array:
    """Places on the ellipsoid, in metres from its centre along a last axis of three."""
    lon_lat, major, eccentricity2 = _ellipsoid(crs)
    turn = crss.full_turn(crs) or crss.full_turn(lon_lat) or 360.0
    longitude, latitude = (
        np.array((x, y) if crss.full_turn(crs) else crss.project(x, y, crs, lon_lat)) * 2 * np.pi / turn
    )
    normal = major / np.sqrt(1 - eccentricity2 * np.sin(latitude) ** 2)
    out, up = normal * np.cos(latitude), normal * (1 - eccentricity2) * np.sin(latitude)
    return np.stack([out * np.cos(longitude), out * np.sin(longitude), up], axis=-1)


def scale_error(grid: Grid) -> float:
    """The largest relative error of `steps`, at the corners and the centre of the grid."""
    if not grid.crs or crss.is_site_grid(grid.crs) or _varies_by_row(grid.crs):
        return 0.0
    height, width = grid.shape
    x, y = grid.transform.apply(np.array([0, 1, 0, 1, 0.5]) * width, np.array([0, 0, 1, 1, 0.5]) * height)
    errors = np.abs(np.array(_true_metres_per_unit(grid.crs, x, y)) / crss.metres_per_unit(grid.crs) - 1)
    return float(np.max(errors, initial=0.0, where=np.isfinite(errors)))


@lru_cache(maxsize=64)
def _varies_by_row(crs: str) -> bool:
    if not crs or crss.full_turn(crs):
        return bool(crs)
    system = crss.parsed(crs)
    operation = (system.source_crs or system if system.is_bound else system).coordinate_operation
    return operation is not None and operation.method_name.startswith(_CYLINDRICAL)


@lru_cache(maxsize=64)
def _ellipsoid(crs: str) -> tuple[str, float, float]:
    """The lon/lat system under a CRS, its major radius and its squared eccentricity."""
    system = crss.parsed(crs)
    assert system.geodetic_crs is not None
    assert system.ellipsoid is not None
    major, minor = system.ellipsoid.semi_major_metre, system.ellipsoid.semi_minor_metre
    return system.geodetic_crs.to_wkt(), major, 1 - (minor / major) ** 2


def _true_metres_per_unit(crs: str, x: Array, y: Array) -> tuple[Array, Array]:
    lon_lat, major, eccentricity2 = _ellipsoid(crs)
    own_turn = crss.full_turn(crs)
    turn = own_turn or crss.full_turn(lon_lat) or 360.0
    radians = 2 * np.pi / turn
    latitude = (y if own_turn else crss.project(x, y, crs, lon_lat)[1]) * radians
    squeeze = 1 - eccentricity2 * np.sin(latitude) ** 2
    east = major * np.abs(np.cos(latitude)) / np.sqrt(squeeze) * radians
    north = major * (1 - eccentricity2) / squeeze**1.5 * radians
    if own_turn:
        return east, north

    def length(dx: float, dy: float) -> Array:
        lon0, lat0 = crss.project(x - dx, y - dy, crs, lon_lat)
        lon1, lat1 = crss.project(x + dx, y + dy, crs, lon_lat)
        return np.asarray(np.hypot(crss.unwrapped(lon1 - lon0, lon_lat, 0.0) * east, (lat1 - lat0) * north))

    return length(0.5, 0.0), length(0.0, 0.5)


@dataclass(frozen=True)
class CellAreas:
    """Square metres for every `step`th cell of a grid and one more, between which they are linear."""

    nodes: Array
    step: int
    nominal: bool
    """Whether they are the map's own, and so all the same."""

    @classmethod
    def of(cls, grid: Grid) -> CellAreas:
        own = abs(grid.transform.determinant) * crss.metres_per_unit(grid.crs) ** 2
        step = -(-max(grid.shape) // _NODES)
        if crss.is_on_earth(grid.crs):
            corners = _true_areas(grid, *np.meshgrid(*(np.linspace(0.5, size - 0.5, 5) for size in grid.shape[::-1])))
            if crss.full_turn(grid.crs) or (np.abs(corners / own - 1) > _NEARLY_EQUAL).any():
                places = (step * np.arange((size - 1) // step + 2) + 0.5 for size in grid.shape[::-1])
                nodes = _true_areas(grid, *np.meshgrid(*places))
                return cls(np.where(np.isfinite(nodes), nodes, np.nanmedian(nodes)), step, nominal=False)
        return cls(np.full((2, 2), own), max(grid.shape), nominal=True)

    def near(self, columns: Array, rows: Array) -> Array:
        """The area at the node nearest to each place."""
        row, column = (
            np.clip(np.round(places / self.step), 0, size - 1).astype(int)
            for places, size in zip((rows, columns), self.nodes.shape, strict=True)
        )
        return np.asarray(self.nodes[row, column])


def _true_areas(grid: Grid, columns: Array, rows: Array) -> Array:
    def step(along: float, down: float) -> Array:
        ends = (grid.transform.apply(columns + sign * along, rows + sign * down) for sign in (1, -1))
        first, second = (in_space(grid.crs, x, y) for x, y in ends)
        return np.asarray(first - second)

    return np.asarray(np.linalg.norm(np.cross(step(0.5, 0), step(0, 0.5)), axis=-1))


def true_areas_of(polygons: Array, crs: str) -> Array:
    """The square metres of polygons of any size, on the ellipsoid."""
    import shapely

    system = crss.parsed(crs)
    assert system.geodetic_crs is not None
    geod, lon_lat = system.get_geod(), system.geodetic_crs.to_wkt()
    assert geod is not None
    if turn := crss.full_turn(crs):
        # Its edges are straight in lon/lat and no geodesics, and it may hold most of the globe.
        equal_area = pyproj.Proj(proj="cea", a=geod.a, b=geod.b)

        def on_a_cylinder(x: Array, y: Array) -> tuple[Array, Array]:
            return x / turn * 2 * np.pi * geod.a, np.array(equal_area(0 * x, (y * 360 / turn).clip(-90, 90))[1])

        dense = shapely.segmentize(polygons, turn / 36_000)
        return np.asarray(shapely.area(shapely.transform(dense, on_a_cylinder, interleaved=False)))
    rings, owners = shapely.get_rings(polygons, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    degrees = np.array(crss.project(points[:, 0], points[:, 1], crs, lon_lat)) * 360 / (crss.full_turn(lon_lat) or 360)
    outlines = np.split(degrees, np.flatnonzero(np.diff(ring)) + 1, axis=1) if len(rings) else []
    sizes = np.abs([geod.polygon_area_perimeter(*outline)[0] for outline in outlines])
    # A polygon's first ring is its outline, and the others are holes.
    return np.bincount(owners, np.where(np.diff(owners, prepend=-1) > 0, sizes, -sizes), len(polygons))
