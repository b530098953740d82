"""Distances on the ground between neighbouring cells."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid

_CYLINDRICAL = ("Mercator", "Popular Visualisation", "Equidistant Cylindrical", "Lambert Cylindrical")


@dataclass(frozen=True)
class Steps:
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


def steps(grid: Grid, rows: Array) -> Steps:
    """Lon/lat and cylindrical maps get true distances, row by row; other maps their nominal ones."""
    a, b, _, d, e, _ = grid.transform
    if _varies_by_row(grid.crs):
        x, y = grid.transform.apply(np.full(len(rows), grid.shape[1] / 2), rows + 0.5)
        east, north = _true_metres_per_unit(grid.crs, x, y)
    else:
        east = north = np.full(len(rows), crss.metres_per_unit(grid.crs))
    return Steps(a * east, d * north, b * east, e * north)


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
