"""The area that a delivery should cover, its tile index and its water, on the delivery's frame."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import rasterio.features
import shapely

from demcompare.align.layers import may_be_features
from demcompare.align.overlap import own_grid
from demcompare.align.placing import lie_near, polygons_in_cells, whole_in_cells
from demcompare.align.polygons import PolygonLayer
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.antimeridian import with_short_edges
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import HeightAxis, height_axis
from demcompare.geo.window import Window
from demcompare.inputs.warnings import crs_of
from demcompare.io.features.areas import Areas, about_areas, polygons_of
from demcompare.io.features.vectors import name_of, open_features
from demcompare.io.rasters import gdal
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic, open_mosaic
from demcompare.options.source import Input, Source
from demcompare.records import Notice
from demcompare.workflows.accept.breaklines import (
    Breaklines,
    heights_of,
    kinds_of,
    names_of,
    water_layers,
    without_islands,
)
from demcompare.workflows.accept.delivery import Delivery, on_the_map
from demcompare.workflows.accept.options import AcceptOptions

_EVERYWHERE = Window(-(1 << 40), 1 << 40, -(1 << 40), 1 << 40)
_WATER_REACH = 1e5
"""Metres."""


@dataclass(frozen=True)
class Shapes:
    """The features of a layer."""

    polygons: Array
    features: Array
    """The feature that each polygon is part of."""
    fields: Mapping[str, Array]
    paths: Sequence[str]

    @classmethod
    def read(cls, source: Input, flag: str, frame: Grid, notices: list[Notice]) -> Shapes:
        layer = _Layer.read(source, flag, frame, notices)
        if not len((areas := Areas.of(layer.geometries, layer.crs)).polygons):
            raise InputError(f"{layer.name} has no polygon or closed line. Give {flag} an area.")
        notices += about_areas(areas.doubts, layer.name, source.role)
        polygons, index = whole_in_cells(areas.polygons, layer.crs, frame, layer.name)
        return cls(*_snapped(polygons, areas.owners[index]), layer.fields, layer.paths)

    @cached_property
    def union(self) -> Any:
        shapely.prepare(union := shapely.union_all(self.polygons))
        return union

    def stamp(self, frame: Grid) -> str:
        """A digest of the outlines themselves, so that a file that was only written again is the same."""
        points = np.column_stack(frame.transform.apply(*shapely.get_coordinates(self.polygons).T))
        return hashlib.sha256(np.round(points / frame.cell_size[0], 1).tobytes()).hexdigest()


@dataclass(frozen=True)
class Water(Shapes):
    kinds: Array
    """What the fields call each polygon: see `Kind`."""
    names: Array
    breaklines: Breaklines
    masks: Sequence[Any]
    """The water as `--exclude` takes it: the layers themselves, unless they have islands as features of their own."""

    @classmethod
    def open(cls, given: Any, crs: object, frame: Grid, notices: list[Notice]) -> Water:
        sources = [(source, kind) for kind, sources in water_layers(given).items() for source in sources]
        layers = [
            (_Layer.read(Input.layer(source, "mask", crs), "--water", frame, notices), kind) for source, kind in sources
        ]
        first, name = layers[0][0], name_of(Input.layer(given, "mask", crs).data)
        for layer, _ in layers:
            if not crss.same(layer.crs, first.crs) or layer.height_axis != first.height_axis:
                raise InputError(f"{layer.name} and {first.name} differ in their CRS. Give both the same.")
        geometries = np.concatenate([layer.geometries for layer, _ in layers])
        kinds = np.concatenate([kinds_of(layer.fields, len(layer.geometries), kind) for layer, kind in layers])
        names = np.concatenate([names_of(layer.fields, len(layer.geometries)) for layer, _ in layers])
        areas = without_islands(drawn := Areas.of(geometries, first.crs), geometries, kinds)
        notices += about_areas(areas.doubts, name, "mask")
        # A sea may reach beyond the projection. It is cut so far off that a river still looks like one.
        near = np.flatnonzero(lie_near(areas.polygons, first.crs, frame, margin=1.0))
        margin = 1 + _WATER_REACH / (min(frame.shape) * min(frame.cell_size) * crss.metres_per_unit(frame.crs))
        polygons, index = polygons_in_cells(areas.polygons[near], first.crs, frame, name, margin)
        polygons, features = _snapped(polygons, areas.owners[near[index]])
        lines = Breaklines(*heights_of(geometries, first.crs, polygons, features, frame), first.height_axis, first.crs)
        masks = [source for source, _ in sources]
        if areas is not drawn:
            masks = [Source(list(areas.polygons), crs=first.crs or None, name=name)] if len(areas.polygons) else []
        return cls(polygons, features, {}, first.paths, kinds[features], names[features], lines, masks)


class _Layer(NamedTuple):
    """A layer in its own CRS."""

    name: str
    geometries: Array
    crs: str
    height_axis: HeightAxis
    fields: Mapping[str, Array]
    paths: Sequence[str]

    @classmethod
    def read(cls, source: Input, flag: str, frame: Grid, notices: list[Notice]) -> _Layer:
        path = name_of(source.data)
        if (file := open_features(source.data, frame.crs) if may_be_features(source.data) else None) is not None:
            geometries, fields = file.read(list(file.fields))
            own, paths = file.crs, list(file.files)
        elif flag == "--tile-index":
            raise InputError(f"{path} does not exist, or is not a vector file. Give polygons with {flag}.")
        else:
            mask = open_mosaic(source)
            geometries, own, fields, paths = _outlines_of(mask), mask.crs, {}, mask.paths
        if (own or source.crs) and not frame.crs:
            raise InputError(f"{path} has a CRS but the tiles have none. Give theirs with --dem-crs.")
        system, assumed = crs_of(path, own, source, frame)
        notices += assumed
        geometries = with_short_edges(geometries, system) if file is None else geometries
        axis = height_axis("" if source.crs is None else crss.from_option(source.crs, source.flag("crs")))
        # GDAL says of every GeoJSON file with a Z that it is above the ellipsoid.
        if not axis.unit and file and not (file.driver.startswith("GeoJSON") and crss.full_turn(system)):
            axis = height_axis(own)
        return cls(path, geometries, system, axis, fields, paths)


def _snapped(polygons: Array, features: Array) -> tuple[Array, Array]:
    """Vertices that are meant to lie on the edges of cells differ from them by rounding."""
    polygons, owners = polygons_of(shapely.transform(polygons, lambda points: np.round(points * 1024) / 1024))
    return polygons, features[owners]


def _outlines_of(mask: Mosaic) -> Array:
    """The outlines of a raster's non-zero cells, which are read a window at a time."""
    grid, parts = own_grid(mask), []
    surface = Surface.place(mask, grid, "nearest")
    with gdal.environment(), ChunkCache() as cache:
        for window in filter(surface.touches, grid.window.squares(2048)):
            inside = np.abs(surface.read(window, cache)) > 0
            corner = rasterio.Affine.translation(window.left, window.top)
            outlines = rasterio.features.shapes(inside.view(np.uint8), inside, transform=corner)
            parts += [shapely.geometry.shape(outline) for outline, _ in outlines]
            cache.next_row()
    return on_the_map(polygons_of(np.array([shapely.union_all(parts)]))[0], grid)


@dataclass(frozen=True)
class Expected:
    area: Shapes | None
    index: Shapes | None
    water: Water | None
    notices: Sequence[Notice]

    @classmethod
    def open(cls, options: AcceptOptions, delivery: Delivery) -> Expected:
        notices: list[Notice] = []
        given = {"--area": options.area, "--tile-index": options.tile_index, "--water": options.water}
        # Without a single header, there is no frame to put them on.
        layers = {
            flag: Water.open(source, options.mask_crs, delivery.frame, notices)
            if flag == "--water"
            else Shapes.read(Input.layer(source, "mask", options.mask_crs), flag, delivery.frame, notices)
            for flag, source in given.items()
            if source is not None and delivery.placed
        }
        delivered = shapely.STRtree(delivery.footprints)
        for flag, shapes in layers.items():
            if not delivered.query(shapes.polygons, "intersects").size:
                message = f"{name_of(given[flag])} does not overlap the tiles. Check it, and its CRS (--mask-crs)."
                notices.append(Notice(code="layer-outside", message=message))
        return cls(layers.get("--area"), layers.get("--tile-index"), cast(Water | None, layers.get("--water")), notices)

    @property
    def paths(self) -> list[str]:
        return [path for shapes in (self.area, self.index, self.water) if shapes for path in shapes.paths]

    @cached_property
    def ordered(self) -> Any:
        """The area, or else that of the index, water included. None if nothing says what was ordered."""
        return None if (shapes := self.area or self.index) is None else shapes.union

    @cached_property
    def ordered_layer(self) -> PolygonLayer | None:
        return None if self.ordered is None else in_pieces(np.array([self.ordered]))

    @cached_property
    def water_layer(self) -> PolygonLayer | None:
        """The water as a layer whose values are the polygons' numbers."""
        return in_pieces(self.water.polygons) if self.water else None

    def is_water(self, outline: Any) -> bool:
        return self.water is not None and bool(self.water.union.covers(outline))


def in_pieces(polygons: Array) -> PolygonLayer:
    """A layer of the polygons' numbers. They are cut up, so that a tile meets few vertices."""
    return PolygonLayer.of(polygons, np.arange(len(polygons), dtype=float), _EVERYWHERE)
