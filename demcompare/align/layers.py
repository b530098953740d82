"""Masks and classes, from rasters or polygons."""

from __future__ import annotations

import functools
import os
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from demcompare.align.overlap import own_grid
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags, Floats
from demcompare.errors import InputError, concerning
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.io.rasters.listing import is_archive_with_rasters
from demcompare.io.rasters.mosaic import open_mosaic
from demcompare.options.fields import are_features, is_path
from demcompare.options.source import Input
from demcompare.records import Notice, notices_of

MOST_CLASSES = 1000
RASTER_LAYERS = (".tif", ".tiff", ".asc", ".vrt", ".zarr", ".nc")

ClassValue = int | float | str


class Layer(Protocol):
    """Numbers on the grid, NaN where there is none."""

    @property
    def empty(self) -> bool: ...

    def read(self, window: Window, cache: ChunkCache) -> Floats: ...

    def subset(self, window: Window) -> Layer: ...

    def chunked_readers(self) -> list[ChunkedReader]: ...


@dataclass(frozen=True)
class OpenedLayer:
    name: str
    layer: Layer
    files: tuple[Location, ...]
    stamp: Callable[[], str]
    """Gives a text that changes with the content."""
    extent: Callable[[], Grid]
    """Gives a grid over all of it, also beyond the one that it was opened on."""
    labels: tuple[ClassValue, ...] | None = None
    """What the layer's numbers 0, 1, 2 ... stand for; None if they stand for themselves."""
    notices: tuple[Notice, ...] = ()

    @property
    def paths(self) -> list[str]:
        return [file.path for file in self.files]


@dataclass(frozen=True)
class Selection:
    """The cells that lie in any included area, if there is one, and in no excluded area."""

    included: tuple[Layer, ...] = ()
    excluded: tuple[Layer, ...] = ()

    @property
    def nothing(self) -> bool:
        return bool(self.included) and all(layer.empty for layer in self.included)

    def subset(self, window: Window) -> Selection:
        included = tuple(layer.subset(window) for layer in self.included)
        excluded = (layer.subset(window) for layer in self.excluded)
        return Selection(included, tuple(layer for layer in excluded if not layer.empty))

    def chunked_readers(self) -> list[ChunkedReader]:
        return [reader for layer in (*self.included, *self.excluded) for reader in layer.chunked_readers()]

    def within(self, areas: Sequence[Layer]) -> Selection:
        """Only its cells that lie in one of these areas too."""
        return Selection(tuple(areas), (*self.excluded, *([_Outside(self.included)] if self.included else [])))

    def read(self, window: Window, cache: ChunkCache) -> Flags | None:
        """None if every cell is selected."""
        if not (self.included or self.excluded):
            return None
        return self.among(lambda layer: layer.read(window, cache), window.shape)

    def among(self, values_of: Callable[[Layer], Array], shape: tuple[int, ...]) -> Flags:
        """Which places are selected, given how to get a layer's values at them."""

        def inside(layers: Sequence[Layer]) -> Flags:
            in_any = np.zeros(shape, bool)
            for layer in layers:
                in_any |= np.abs(values_of(layer)) > 0
            return in_any

        return (inside(self.included) if self.included else True) & ~inside(self.excluded)


@dataclass(frozen=True)
class _Outside:
    """A layer of all that lies in none of some others."""

    layers: tuple[Layer, ...]
    empty: bool = False

    def read(self, window: Window, cache: ChunkCache) -> Floats:
        return (~Selection(self.layers).among(lambda layer: layer.read(window, cache), window.shape)).astype(np.float32)

    def subset(self, window: Window) -> _Outside:
        return _Outside(tuple(layer.subset(window) for layer in self.layers))

    def chunked_readers(self) -> list[ChunkedReader]:
        return [reader for layer in self.layers for reader in layer.chunked_readers()]


def too_many_classes(name: str) -> InputError:
    return InputError(
        f"{name} has more than {MOST_CLASSES:,} classes, so it is probably not a class layer. "
        "Check --classes and --class-field, or group its values first."
    )


def may_be_features(source: object) -> bool:
    """Whether the source may be vectors, told without loading their readers."""
    return are_features(source) or (is_path(source) and Location(os.fspath(source)).suffix not in RASTER_LAYERS)


def open_layer(
    source: Input, grid: Grid, dem_crs: str, field: str | None = None, field_flag: str = "--class-field"
) -> OpenedLayer:
    """A mask or a layer of classes. A file with no CRS is taken to have the grid's, and a geometry the DEM's."""
    with concerning(source.role):
        polygons = _open_polygons(source, grid, dem_crs, field, field_flag) if may_be_features(source.data) else None
        layer, has_crs = polygons or _open_raster(source, grid)
        flag, doubts = source.flag("crs"), {}
        if layer.layer.empty and not has_crs:
            raise InputError(
                f"{layer.name} has no CRS, and does not overlap the models in theirs. Give it with {flag}.",
                code="no-crs",
            )
    if layer.layer.empty:
        doubts["layer-outside"] = f"{layer.name} does not overlap the models. Check it, and its CRS ({flag})."
    elif not has_crs and grid.crs:
        doubts["assumed-crs"] = (
            f"{layer.name} has no CRS, and was taken to be in {crss.label(grid.crs)}. If not, give {flag}."
        )
    return replace(layer, notices=(*layer.notices, *notices_of(doubts, source.role)))


def refuse_without_grid_crs(name: str, crs: str, grid: Grid) -> None:
    if crs and not grid.crs:
        raise InputError(f"{name} has a CRS but the models have none. Give theirs with --dem-crs and --reference-crs.")


def _open_raster(source: Input, grid: Grid) -> tuple[OpenedLayer, bool]:
    mosaic = open_mosaic(source)
    has_crs = bool(crss.usable_on(mosaic.crs, grid.crs))
    refuse_without_grid_crs(mosaic.name, mosaic.crs if has_crs else "", grid)
    if not has_crs and grid.crs:
        mosaic = open_mosaic(replace(source, crs=grid.crs))
    surface = Surface.place(mosaic, grid, "nearest")
    return OpenedLayer(mosaic.name, surface, mosaic.files, mosaic.stamp, lambda: own_grid(mosaic)), has_crs


def _open_polygons(
    source: Input, grid: Grid, dem_crs: str, field: str | None, field_flag: str
) -> tuple[OpenedLayer, bool] | None:
    from demcompare.align.placing import extent_of, read_polygons
    from demcompare.align.polygons import PolygonLayer
    from demcompare.io.features.vectors import name_of, open_features

    if (file := open_features(source.data, dem_crs)) is None:
        return None
    if file.files and is_archive_with_rasters(file.files[0]):
        raise InputError(f"{file.path} holds both rasters and vectors. Unpack it, and give the layer that is meant.")
    name, of_classes = name_of(source.data) if file.files else file.path, source.role == "classes"
    crs = crss.usable_on(file.crs if source.crs is None else crss.from_option(source.crs, source.flag("crs")), grid.crs)
    refuse_without_grid_crs(name, crs, grid)
    # Geometries without fields are each a class, numbered from 1.
    named = of_classes and bool(file.files or file.fields or field)
    field = file.field_named(field, field_flag) if named else None
    polygons, values, notices = read_polygons(file, crs or grid.crs, grid, source.role, field, numbered=of_classes)
    labels = None
    if of_classes:
        labels, values = _numbered(values, name)
    layer = PolygonLayer.of(polygons[~np.isnan(values)], values[~np.isnan(values)], grid.window)
    files = tuple(map(Location, file.files))
    extent = functools.partial(extent_of, file, crs or grid.crs, grid)
    return OpenedLayer(name, layer, files, file.stamp, extent, labels, tuple(notices)), bool(crs)


def class_value(value: object) -> ClassValue | None:
    """A class as it goes into JSON: whole numbers as integers, and None for no value."""
    if isinstance(value, int | float | np.number | np.bool_):
        number = float(value)
        return None if not np.isfinite(number) else int(number) if number.is_integer() else number
    # An accent can be typed in two ways, and fixed-width exports pad with NULs.
    return None if value is None else unicodedata.normalize("NFC", str(value)).rstrip("\0")


def _numbered(values: Array, name: str) -> tuple[tuple[ClassValue, ...], Array]:
    # A layer has many features, and few values.
    whole = values.dtype.kind in "iu"
    named = list(map(functools.cache(class_value), values.tolist()) if whole else map(class_value, values))
    labels = sorted({value for value in named if value is not None})
    if len(labels) > MOST_CLASSES:
        raise too_many_classes(name)
    numbers: dict[ClassValue | None, float] = {label: float(index) for index, label in enumerate(labels)}
    return tuple(labels), np.array([numbers.get(value, np.nan) for value in named])
