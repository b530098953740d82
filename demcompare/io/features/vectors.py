"""Features from any vector format, in the CRS that they are needed in."""

from __future__ import annotations

import os
import posixpath
import warnings
from dataclasses import dataclass

import numpy as np
import pyogrio
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.io.locations import Location, is_zip, zip_members

_FAILURES = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyogrio.errors.FeatureError)


@dataclass(frozen=True)
class VectorFile:
    """One layer. A file with several is addressed as `path::layer`."""

    path: str
    dataset: str
    """GDAL's name for it."""
    layer: str
    crs: str
    fields: tuple[str, ...]
    features: int

    @classmethod
    def open(cls, source: str) -> VectorFile | None:
        """None if the source is not a vector file."""
        path, _, wanted = source.partition("::")
        if os.path.isdir(path) and not path.lower().rstrip("/").endswith(".gdb"):
            return None
        dataset = _in_zip(path) if is_zip(path) else path
        try:
            with warnings.catch_warnings(action="ignore"):
                layers = [name for name, kind in pyogrio.list_layers(dataset) if kind is not None]
                if not layers:
                    return None
                if (wanted not in layers) if wanted else len(layers) > 1:
                    raise InputError(f"{path} has the layers {', '.join(layers)}. Name one, as in {path}::{layers[0]}.")
                details = pyogrio.read_info(dataset, layer=wanted or layers[0])
        except _FAILURES as error:
            if os.path.exists(path) and Location(path).suffix in (".shp", ".geojson", ".json", ".fgb", ".kml"):
                raise InputError(f"{path} is not a readable vector file ({error}). Export it again.") from error
            return None
        crs = crss.from_option(details["crs"], f"The CRS of {path},") if details["crs"] else ""
        return cls(path, dataset, wanted or layers[0], crs, tuple(details["fields"]), details["features"])

    def field_named(self, wanted: str | None, flag: str) -> str:
        matches = [field for field in self.fields if wanted is None or field.lower() == wanted.lower()]
        if len(matches) != 1:
            cause = "needs one of its fields to be named" if wanted is None else f"has no field '{wanted}'"
            raise InputError(
                f"{self.path} {cause}. Give {flag} with one of: {', '.join(self.fields) or 'it has none'}."
            )
        return matches[0]

    def read(
        self, fields: list[str], bounds: tuple[float, ...] | None = None, rows: range | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Geometries, None where a feature has none, and the values of each field."""
        try:
            with warnings.catch_warnings(action="ignore"):
                meta, _, encoded, values = pyogrio.raw.read(
                    self.dataset,
                    layer=self.layer,
                    columns=fields,
                    bbox=bounds,
                    skip_features=rows.start if rows else 0,
                    max_features=len(rows) if rows else None,
                )
                geometries = shapely.from_wkb(encoded, on_invalid="fix")
        except (*_FAILURES, shapely.errors.GEOSException) as error:
            raise InputError(f"{self.path} is damaged ({error}). Export it again.") from error
        return geometries, dict(zip(meta["fields"], values, strict=True))

    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north of all features; NaN if there are none."""
        with warnings.catch_warnings(action="ignore"):
            found = pyogrio.read_info(self.dataset, layer=self.layer, force_total_bounds=True)["total_bounds"]
        west, south, east, north = found or (np.nan,) * 4
        return west, south, east, north

    def stamp(self) -> str:
        stem = os.path.splitext(self.path)[0]
        return "".join(Location(path).stamp() for path in (self.path, f"{stem}.dbf", f"{stem}.prj"))


def _in_zip(path: str) -> str:
    """GDAL itself looks only at the top of a zip, and only if that ends in lower case."""
    members = zip_members(path)
    places = {posixpath.dirname(each.member) for each in members if each.suffix == ".shp"}
    places = places or {each.member for each in members if each.suffix in (".gpkg", ".geojson", ".fgb")}
    if len(places) > 1:
        raise InputError(f"{path} holds several vector files. Unpack it, and give one of them.")
    # The slash makes the top of the zip, whose name is empty, a member too.
    return Location(path, f"{places.pop()}/").for_gdal.rstrip("/") if places else path


def polygons_of(geometries: Array) -> tuple[Array, Array]:
    """Valid, simple polygons, and the index of the geometry that each came from."""
    mended = geometries.copy()
    invalid = ~shapely.is_valid(mended) & ~shapely.is_missing(mended)
    mended[invalid] = shapely.make_valid(mended[invalid], method="structure", keep_collapsed=False)
    parts, owners = shapely.get_parts(mended, return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)
    kept = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], owners[inner][kept]


def in_cells(polygons: Array, crs: str, grid: Grid) -> Array:
    """With columns and rows of the grid for coordinates."""
    if not crss.same(crs, grid.crs):
        # An edge that is straight in its own CRS bends in another, by under 0.001 cell at this length.
        cell = min(grid.cell_size) * crss.metres_per_unit(grid.crs)
        polygons = shapely.segmentize(polygons, 100 * np.sqrt(cell) / crss.metres_per_unit(crs))

    def convert(points: Array) -> Array:
        x, y = crss.project(points[:, 0], points[:, 1], crs, grid.crs)
        if not crss.full_turn(crs):
            x = crss.unwrapped(x, grid.crs, grid.centre[0])
        return np.column_stack(grid.transform.invert(x, y))

    return np.asarray(shapely.transform(polygons, convert))
