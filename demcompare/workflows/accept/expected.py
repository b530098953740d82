"""The area that a delivery should cover, its tile index and its water, on the delivery's frame."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import rasterio.features
import shapely

from demcompare.align.layers import may_be_features
from demcompare.align.mapping import meridian_of
from demcompare.align.overlap import bounds_in, own_grid
from demcompare.align.polygons import PolygonLayer
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.warnings import crs_of
from demcompare.io.features.vectors import in_cells, name_of, open_features, polygons_of
from demcompare.io.rasters import gdal
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic, open_mosaic
from demcompare.options.source import Input
from demcompare.records import Notice
from demcompare.workflows.accept.delivery import Delivery, on_the_map
from demcompare.workflows.accept.options import AcceptOptions

_EVERYWHERE = Window(-(1 << 40), 1 << 40, -(1 << 40), 1 << 40)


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
        path = name_of(source.data)
        if (file := open_features(source.data, frame.crs) if may_be_features(source.data) else None) is not None:
            geometries, fields = file.read(list(file.fields))
            (polygons, features), own, paths = polygons_of(shapely.force_2d(geometries)), file.crs, list(file.files)
        elif flag == "--tile-index":
            raise InputError(f"{path} does not exist, or is not a vector file. Give polygons with {flag}.")
        else:
            mask = open_mosaic(source)
            polygons, own, fields, paths = _outlines_of(mask), mask.crs, {}, mask.paths
            features = np.arange(len(polygons))
        if not len(polygons) and flag != "--water":
            raise InputError(f"{path} has no polygon. Give {flag} an area.")
        if (own or source.crs) and not frame.crs:
            raise InputError(f"{path} has a CRS but the tiles have none. Give theirs with --dem-crs.")
        system, assumed = crs_of(path, own, source, frame)
        notices += assumed
        if flag == "--water":
            # A national layer may reach beyond the projection.
            near = shapely.intersects(polygons, _surroundings(frame, system))
            polygons, features = polygons[near], features[near]
        elif turn := crss.full_turn(system):
            polygons = _turned(polygons, turn, meridian_of(frame, system))
        polygons = in_cells(polygons, system, frame)
        if not np.isfinite(shapely.get_coordinates(polygons)).all():
            raise InputError(f"{path} cannot be projected to {crss.label(frame.crs)}. Check its CRS (--mask-crs).")
        # Vertices that are meant to lie on the edges of cells differ from them by rounding.
        polygons, owners = polygons_of(shapely.transform(polygons, lambda points: np.round(points * 1024) / 1024))
        return cls(polygons, features[owners], fields, paths)

    @cached_property
    def union(self) -> Any:
        return shapely.union_all(self.polygons)

    def stamp(self, frame: Grid) -> str:
        """A digest of the outlines themselves, so that a file that was only written again is the same."""
        points = np.column_stack(frame.transform.apply(*shapely.get_coordinates(self.polygons).T))
        return hashlib.sha256(np.round(points / frame.cell_size[0], 1).tobytes()).hexdigest()


def _surroundings(frame: Grid, crs: str) -> Any:
    west, south, east, north = bounds_in(frame, crs, margin=1.0)
    return shapely.box(-720, south, 720, north) if crss.full_turn(crs) else shapely.box(west, south, east, north)


def _turned(polygons: Array, turn: float, meridian: float) -> Array:
    """Moves each polygon by whole turns to within half a turn of the meridian."""
    turns = np.round((shapely.get_x(shapely.centroid(polygons)) - meridian) / turn)
    points, owners = shapely.get_coordinates(polygons, return_index=True)
    points[:, 0] -= turn * turns[owners]
    return np.asarray(shapely.set_coordinates(polygons.copy(), points))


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
    water: Shapes | None
    notices: Sequence[Notice]

    @classmethod
    def open(cls, options: AcceptOptions, delivery: Delivery) -> Expected:
        notices: list[Notice] = []
        given = {"--area": options.area, "--tile-index": options.tile_index, "--water": options.water}
        # Without a single header, there is no frame to put them on.
        layers = {
            flag: Shapes.read(Input.layer(source, "mask", options.mask_crs), flag, delivery.frame, notices)
            for flag, source in given.items()
            if source is not None and delivery.placed
        }
        delivered = shapely.STRtree(delivery.footprints)
        for flag, shapes in layers.items():
            if not delivered.query(shapes.polygons, "intersects").size:
                message = f"{name_of(given[flag])} does not overlap the tiles. Check it, and its CRS (--mask-crs)."
                notices.append(Notice(code="layer-outside", message=message))
        return cls(layers.get("--area"), layers.get("--tile-index"), layers.get("--water"), notices)

    @property
    def paths(self) -> list[str]:
        return [path for shapes in (self.area, self.index, self.water) if shapes for path in shapes.paths]

    @cached_property
    def ordered(self) -> Any:
        """The area, or else that of the index, water included. None if nothing says what was ordered."""
        if (shapes := self.area or self.index) is None:
            return None
        shapely.prepare(shapes.union)
        return shapes.union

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
