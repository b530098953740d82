"""The zones as the user gave them, and on the cells of any grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio.features
import shapely

from demcompare.align.layers import ClassValue, class_value, may_be_features, refuse_without_grid_crs
from demcompare.align.overlap import own_grid
from demcompare.align.placing import polygons_in_cells
from demcompare.align.polygons import Zones
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.antimeridian import with_short_edges
from demcompare.geo.grid import Grid
from demcompare.geo.ground import CellAreas, true_areas_of
from demcompare.inputs.warnings import crs_of
from demcompare.io.features.areas import Areas, about_areas
from demcompare.io.features.vectors import VectorFile, open_features
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import open_mosaic
from demcompare.options.groups import Zoning
from demcompare.options.source import Input
from demcompare.records import Notice

_TRACED_AT_ONCE = 2048


@dataclass(frozen=True)
class Outlines:
    source: str
    names: Sequence[ClassValue | None]
    polygons: Array
    owners: Array
    """The zone that each polygon is part of; rising."""
    crs: str
    paths: Sequence[str]
    stamp: Callable[[], str]
    notices: Sequence[Notice] = ()

    def on(self, grid: Grid) -> PlacedZones:
        polygons, index = polygons_in_cells(self.polygons, self.crs, grid, self.source)
        return PlacedZones(self, grid, polygons, self.owners[index])


@dataclass(frozen=True)
class PlacedZones:
    outlines: Outlines
    grid: Grid
    polygons: Array
    """The polygons near the grid, in its columns and rows."""
    owners: Array

    @property
    def cells(self) -> Zones:
        return Zones.of(self.polygons, self.owners)

    def _by_zone(self, values: Array) -> Array:
        return np.bincount(self.owners, values, len(self.outlines.names))

    def areas(self, cells: CellAreas) -> tuple[Array, Array]:
        """Square metres of each outline: roughly the part on the grid; and the whole, if it reaches beyond."""
        outlines, (height, width) = self.outlines, self.grid.shape
        left, top, right, bottom = shapely.bounds(self.polygons).reshape(-1, 4).T
        crossing, inside = (left < 0) | (top < 0) | (right > width) | (bottom > height), self.polygons.copy()
        inside[crossing] = shapely.intersection(inside[crossing], shapely.box(0, 0, width, height))
        middle = (left.clip(0) + right.clip(None, width)) / 2, (top.clip(0) + bottom.clip(None, height)) / 2
        on_grid = self._by_zone(shapely.area(inside) * cells.near(*middle))
        parts = np.bincount(outlines.owners, minlength=len(on_grid))
        partial = ((self._by_zone(~crossing) != parts) | (self._by_zone(crossing) > 0))[outlines.owners]
        if cells.nominal and (crss.same(outlines.crs, self.grid.crs) or not crss.is_on_earth(outlines.crs)):
            sizes = shapely.area(outlines.polygons[partial]) * crss.metres_per_unit(outlines.crs) ** 2
        else:
            sizes = true_areas_of(outlines.polygons[partial], outlines.crs)
        return on_grid, np.bincount(outlines.owners[partial], np.nan_to_num(sizes), len(on_grid))


def read_outlines(options: Zoning, grid: Grid, dem_crs: str) -> Outlines:
    source = Input.layer(options.zones, "zones", options.zones_crs)
    data = _with_named_index(source.data, options.zone_field or "name")
    file = open_features(data, dem_crs) if may_be_features(data) else None
    if file is not None:
        name, crs = file.path, file.crs
        names, geometries = _features(file, options.zone_field)
        files, stamp = list(file.files), file.stamp
    else:
        mosaic = open_mosaic(source)
        if options.zone_field is not None:
            raise InputError(f"{mosaic.name} is a raster, whose values are the zones' names. Leave out --zone-field.")
        name, crs, files, stamp = mosaic.name, mosaic.crs, mosaic.paths, mosaic.stamp
        names, geometries = _traced(Surface.place(mosaic, own_grid(mosaic), "nearest"), name)
    crs, notices = crs_of(name, crs, source, grid)
    areas = Areas.of(with_short_edges(geometries, crs) if file is None else geometries, crs)
    if not len(areas.polygons):
        raise InputError(
            f"{name} holds no polygons or closed lines, so there is nothing to measure. Give --zones a layer of areas."
        )
    refuse_without_grid_crs(name, crs, grid)
    notices += about_areas(areas.doubts, name, source.role)
    return Outlines(name, names, areas.polygons, areas.owners, crs, files, stamp, notices)


def _with_named_index(zones: Any, field: str) -> Any:
    """The index of a GeoDataFrame may be the field that names the zones."""
    titles = [*map(str.lower, map(str, getattr(zones, "columns", [field])))]
    is_index = field.lower() not in titles and str(zones.index.name).lower() == field.lower()
    return zones.reset_index() if is_index else zones


def _features(file: VectorFile, wanted: str | None) -> tuple[list[ClassValue | None], Array]:
    """The zones' names and geometries. Without a field to name them, they are numbered from 1."""
    wanted = wanted or next((name for name in file.fields if name.lower() == "name"), None)
    field = wanted and file.field_named(wanted, "--zone-field")
    geometries, fields = file.read([field] if field else [])
    return [*map(class_value, fields[field] if field else range(1, len(geometries) + 1))], geometries


def _traced(surface: Surface, name: str) -> tuple[list[ClassValue | None], Array]:
    """A zone for each whole number but 0."""
    parts: dict[int, list[shapely.Geometry]] = {}
    with ChunkCache() as cache:
        for window in surface.grid.window.squares(_TRACED_AT_ONCE):
            values = np.nan_to_num(surface.read(window, cache))
            cache.next_row()
            if (values != np.round(values)).any() or np.abs(values).max() >= 1 << 31:
                raise InputError(
                    f"{name} has values that are not whole numbers, so they number no zones. Check --zones."
                )
            place = rasterio.Affine(1, 0, window.left + 1, 0, 1, window.top + 1)
            for shape, value in rasterio.features.shapes(values.astype(np.int32), values != 0, transform=place):
                parts.setdefault(int(value), []).append(shapely.geometry.shape(shape))
    merged = np.array([shapely.union_all(parts[value]) for value in sorted(parts)], object)
    to_map = surface.grid.transform.apply
    return [*sorted(parts)], shapely.transform(merged, lambda points: np.column_stack(to_map(*(points - 1).T)))


def geometries(zones: PlacedZones | None, grid: Grid) -> tuple[Array, str]:
    if zones is None:
        corners = np.array([[0, 1, 1, 0], [0, 0, 1, 1]]) * np.array(grid.shape)[::-1, None]
        outline = shapely.Polygon(np.column_stack(grid.transform.apply(*corners)))
        return np.array([shapely.MultiPolygon([outline])]), grid.crs
    outlines = zones.outlines
    whole = np.full(len(outlines.names), None, object)
    return shapely.multipolygons(outlines.polygons, indices=outlines.owners, out=whole), outlines.crs
