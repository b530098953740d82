"""The area of cells on the ground."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid

_NODES = 256
_NEARLY_EQUAL = 0.005
"""A map whose areas are all this close to the true ones, such as UTM, keeps its own: they are what a GIS shows."""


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
        """Of the node nearest to each place."""
        row, column = (
            np.clip(np.round(each / self.step), 0, size - 1).astype(int)
            for each, size in zip((rows, columns), self.nodes.shape, strict=True)
        )
        return np.asarray(self.nodes[row, column])


def _true_areas(grid: Grid, columns: Array, rows: Array) -> Array:
    def step(along: float, down: float) -> Array:
        ends = (grid.transform.apply(columns + sign * along, rows + sign * down) for sign in (1, -1))
        first, second = (ground.in_space(grid.crs, x, y) for x, y in ends)
        return np.asarray(first - second)

    return np.asarray(np.linalg.norm(np.cross(step(0.5, 0), step(0, 0.5)), axis=-1))


def true_areas_of(polygons: Array, crs: str) -> Array:
    """On the ellipsoid, for polygons of any size."""
    import shapely

    system = crss.parsed(crs)
    assert system.geodetic_crs is not None
    geod, lon_lat = system.get_geod(), system.geodetic_crs.to_wkt()
    assert geod is not None
    rings, owners = shapely.get_rings(polygons, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    degrees = np.array(crss.project(points[:, 0], points[:, 1], crs, lon_lat)) * 360 / (crss.full_turn(lon_lat) or 360)
    outlines = np.split(degrees, np.flatnonzero(np.diff(ring)) + 1, axis=1) if len(rings) else []
    sizes = np.abs([geod.polygon_area_perimeter(*each)[0] for each in outlines])
    # A polygon's first ring is its outline, and the others are holes.
    return np.bincount(owners, np.where(np.diff(owners, prepend=-1) > 0, sizes, -sizes), len(polygons))
