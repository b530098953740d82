"""GeoDataFrames and shapely geometries, with the manners of a vector file."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.features.vectors import VectorFile
from demcompare.options.fields import are_features


@dataclass(frozen=True)
class FeaturesInMemory(VectorFile):
    geometries: Array
    columns: Mapping[str, Any]

    @classmethod
    def of(cls, source: Any, dem_crs: str) -> FeaturesInMemory:
        """Without a CRS of their own, they have the DEM's."""
        name, columns = name_of(source), {}
        if hasattr(source, "columns"):
            if source.active_geometry_name not in source.columns:
                raise InputError(f"The {type(source).__name__} has no geometry column. Name one with set_geometry.")
            columns = {str(title): each for title, each in source.items() if each.dtype.name != "geometry"}
            source = source.geometry
        own = getattr(source, "crs", None)
        geometries = np.array([source] if isinstance(source, shapely.Geometry) else list(source), object)
        crs = crss.horizontal_part(dem_crs) if own is None else crss.from_option(own, f"The CRS of {name},")
        numeric = tuple(i for i, each in enumerate(columns.values()) if each.dtype.kind in "fiu")
        return cls(name, "", "", crs, tuple(columns), len(geometries), "", numeric, {}, geometries, columns)

    @property
    def files(self) -> tuple[str, ...]:
        return ()

    def _values(self, field: str, chosen: Array | slice) -> Array:
        """As a file gives them: what is missing is NaN among numbers, and else None."""
        column = self.columns[field].iloc[chosen]
        if column.dtype.kind in "fiu":
            return np.asarray(column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy())
        return np.where(column.isna(), np.array(None), column.to_numpy(object))

    def read(self, fields: list[str], bounds: tuple[float, ...] | None = None) -> tuple[Array, dict[str, Array]]:
        chosen = np.arange(self.features)
        if bounds is not None:
            west, south, east, north = shapely.bounds(self.geometries).reshape(-1, 4).T
            chosen = chosen[(west <= bounds[2]) & (east >= bounds[0]) & (south <= bounds[3]) & (north >= bounds[1])]
        return self.geometries[chosen], {field: self._values(field, chosen) for field in fields}

    def batches(self, fields: list[str], size: int) -> Iterator[tuple[Array, dict[str, Array]]]:
        for part in (slice(start, start + size) for start in range(0, self.features, size)):
            yield self.geometries[part].copy(), {field: self._values(field, part) for field in fields}

    def slices(self, size: int) -> list[FeaturesInMemory]:
        def cut(part: slice) -> FeaturesInMemory:
            geometries, columns = self.geometries[part], {name: own.iloc[part] for name, own in self.columns.items()}
            return replace(self, features=len(geometries), geometries=geometries, columns=columns)

        return [cut(slice(start, start + size)) for start in range(0, self.features, size)]

    def bounds(self) -> tuple[float, float, float, float]:
        west, south, east, north = shapely.total_bounds(self.geometries) if self.features else (np.nan,) * 4
        return west, south, east, north

    def stamp(self) -> str:
        digest = hashlib.sha256(repr((self.crs, {name: each.tolist() for name, each in self.columns.items()})).encode())
        for encoded in shapely.to_wkb(self.geometries):
            digest.update(encoded or b"-")
        return digest.hexdigest()


def open_features(source: Any, dem_crs: str) -> VectorFile | None:
    """None if the source is neither features nor the path of a vector file."""
    if are_features(source):
        return FeaturesInMemory.of(source, dem_crs)
    return VectorFile.open(os.fspath(source)) if isinstance(source, str | os.PathLike) else None


def name_of(source: object) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"
