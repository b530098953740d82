"""A map as plain data. `map_data` encodes it for the page's script, and `canvas` draws it with Matplotlib."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid, Transform
from demcompare.inputs.descriptions import GridDescription
from demcompare.report.words import metres
from demcompare.results.base import Result
from demcompare.results.features import FeatureTable

_MOST_VERTICES = 300_000
_WARPED_CELLS = 600


@dataclass(frozen=True)
class Scale:
    """A colour scale. Values beyond its ends get the ends' colours."""

    palette: Sequence[str]
    low: float
    high: float
    unit: str = "m"


@dataclass(frozen=True)
class Kind:
    """One entry of a legend."""

    name: str
    colour: str
    stressed: bool = False
    """A stressed kind is drawn boldly and on top. The page also hatches and names its areas: they need no colour."""


@dataclass(frozen=True)
class RasterLayer:
    """A raster of a map, which shows one at a time. On the page, a click gives the values of all."""

    name: str
    caption: str
    grid: Grid
    values: Array
    colours: Scale | Sequence[Kind] | None
    """With kinds, the values are their indices. With None, the layer is never drawn, and only answers clicks."""
    drawn_where: Array | None = None
    fitted: bool = False
    """A fitted value is no measurement, so a click gives it only while the layer is shown."""
    quantity: str = ""
    """What its colour bar is labelled, if not with its name."""
    void: Array | None = None
    """Where there are no data, if NaN also stands for "nothing to show"."""
    sample_of: GridDescription | None = None
    """The grid whose overview this is. Each value is then that of one cell, and says nothing of the others."""
    in_full: Callable[[Callable[[str], Array]], Array] | None = None
    """For `view`: any of its cells, given a way to read those of the result's rasters and models by name."""


@dataclass(frozen=True)
class FeatureLayer:
    """Areas or points, drawn over the raster. Points with the columns `east` and `north` are arrows."""

    name: str
    caption: str
    features: FeatureTable
    kinds: Sequence[Kind]
    facts: Mapping[str, Sequence[str]]
    """What a click shows, a text for each feature. The first names it."""
    kind_of: Array | None = None
    shown: bool = True
    """Whether the page opens with it."""
    crosses: bool = False
    """Whether the points of stressed kinds are crosses."""
    quantity: str = ""
    """What its kinds are classes of, as the title of a figure's legend."""

    @property
    def kind_numbers(self) -> Array:
        return np.zeros(len(self.features), int) if self.kind_of is None else np.asarray(self.kind_of, int)

    def arrows(self) -> tuple[Array, float] | None:
        """East and north, in units of the typical length that the key shows; and that length in metres."""
        if "east" not in self.features.columns:
            return None
        vectors = np.column_stack([self.features.columns["east"], self.features.columns["north"]])
        lengths = np.hypot(*vectors.T)
        # Places without an arrow must not shrink the key.
        typical = np.quantile(lengths[lengths > 0], 0.8) if (lengths > 0).any() else 0
        typical = float(f"{max(typical, 1e-3):.1g}")
        return vectors / typical, typical


@dataclass(frozen=True)
class Closeup:
    """A small picture that is finer than the layers. The page's map draws it once it is near."""

    caption: str
    grid: Grid
    pixels: Array
    """Red, green and blue from 0 to 1, for each cell of `grid`."""
    values: Mapping[str, Array] = field(default_factory=dict)
    """Metres for a click, by name. A picture that was thinned out has none."""
    place: tuple[float, float] | None = None
    """What it was made for, in the map's CRS."""


Layer = RasterLayer | FeatureLayer


@dataclass(frozen=True)
class Map:
    """Layers over shaded relief. A layer may be in another CRS than the map."""

    crs: str
    bounds: Sequence[float]
    layers: Sequence[Layer] = ()
    relief: tuple[Grid, Array] | None = None
    starts_bare: bool = False
    """Whether the page opens with no raster over the relief."""
    labels: Sequence[tuple[float, float, str]] = ()
    """Words at an x and y, the weightiest first, for a figure that cannot be clicked."""
    grid: Grid | None = None
    """The cells of the run."""
    closeups: Callable[[], Iterable[Closeup]] = tuple

    def around(self, x: Array, y: Array, share: float = 0.08) -> Map:
        """The map narrowed to these points and a margin, since they may fill only a corner of the DEM."""
        margin = share * (max(np.ptp(x), np.ptp(y)) or self.bounds[2] - self.bounds[0])
        return replace(self, bounds=[x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin])

    def positions(self, x: Array, y: Array, crs: str) -> Array:
        """Projects points into the map's CRS, and gives a row of x and y for each."""
        if crs and self.crs and not crss.same(crs, self.crs):
            x, y = crss.project(np.asarray(x, float), np.asarray(y, float), crs, self.crs)
        west, _, east, _ = self.bounds
        # A map of all longitudes has 180 degrees at both ends, and an outline's edge must stay at its own.
        x = np.where((west <= x) & (x <= east), x, crss.unwrapped(np.asarray(x), self.crs, (west + east) / 2))
        return np.column_stack([x, y])

    def points(self, table: FeatureTable) -> Array:
        return self.positions(table.columns["x"], table.columns["y"], table.crs)

    def rings(self, table: FeatureTable) -> tuple[Array, Array, Array]:
        """All vertices in the map's CRS; where each ring starts, and the last ends; and each ring's feature."""
        import shapely

        outlines = table.geometries
        west, south, east, north = shapely.total_bounds(outlines)
        tolerance = max(east - west, north - south) / 50_000
        while shapely.get_num_coordinates(outlines).sum() > _MOST_VERTICES + 5 * len(outlines):
            outlines, tolerance = shapely.simplify(outlines, tolerance, preserve_topology=False), 3 * tolerance
        parts, owners = shapely.get_parts(outlines, return_index=True)
        rings, part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
        x, y = shapely.get_coordinates(rings).T
        starts = np.append(0, np.cumsum(shapely.get_num_coordinates(rings)))
        return self.positions(x, y, table.crs), starts, owners[part]

    def cells(self, grid: Grid, *bands: Array) -> tuple[Grid, Sequence[Array]]:
        """The bands on a grid in the map's CRS: as they are, or else their nearest values."""
        if not (grid.crs and self.crs) or crss.same(grid.crs, self.crs):
            return grid, bands
        (west, south, east, north), size = self.bounds, _WARPED_CELLS
        onto = Transform((east - west) / size, 0, west, 0, (south - north) / size, north)
        x, y = crss.project(*onto.apply(*np.indices((size, size))[::-1] + 0.5), self.crs, grid.crs)
        x = crss.unwrapped(x, grid.crs, grid.centre[0])
        return Grid((size, size), onto, self.crs), [values_at(grid, band, x, y) for band in bands]


def values_at(grid: Grid, values: Array, x: Array, y: Array) -> Array:
    """The values of the cells that hold these points; NaN outside the grid."""
    columns, rows = grid.transform.invert(x, y)
    inside = (columns >= 0) & (columns < grid.shape[1]) & (rows >= 0) & (rows < grid.shape[0])
    picked = np.full(x.shape, np.nan)
    picked[inside] = values[rows[inside].astype(int), columns[inside].astype(int)]
    return picked


def grid_of(described: GridDescription) -> Grid:
    return Grid((described.height, described.width), Transform(*described.transform), described.wkt or "")


def map_of(
    result: Result, grid: GridDescription, layers: Iterable[Layer], *, starts_bare: bool = False, relief: str = ""
) -> Map | None:
    """The layers over the result's relief, if it has any. `relief` names another raster whose last band has heights."""
    crs, heights = grid.wkt or "", None
    if (name := relief or ("relief" if "relief" in result._drawing else "overview")) in result._drawing:
        coarse, bands = result._drawing.raster(name, crs)
        heights = coarse, bands[-1]
    listed = list(layers)
    return Map(crs, grid.bounds, listed, heights, starts_bare, grid=grid_of(grid)) if listed else None


def selection(view: Map | None, main: str, *others: str, labels: Sequence[tuple[float, float, str]] = ()) -> Map | None:
    """The map with only these layers, for a figure. None if it lacks the main one, or has nothing to draw in it."""
    layers = view.layers if view else ()
    drawn = {layer.name: layer for layer in layers if isinstance(layer, FeatureLayer) or layer.colours}
    if view is None or main not in drawn:
        return None
    return replace(view, layers=[drawn[name] for name in (main, *others) if name in drawn], labels=labels)


def texts(values: Array, like: float | None = None, unit: str = " m") -> list[str]:
    return ["" if math.isnan(value) else metres(value, like) + unit for value in values.tolist()]
