"""The parts of a result that have a place: tiles, findings, residuals, zones and the like."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.results.tables import flattened

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


@dataclass(frozen=True)
class FeatureTable:
    columns: Mapping[str, Array]
    """Text is in arrays of objects."""
    crs: str
    outlines: Array | None = None
    """Without them, the features are points at the columns x and y."""

    @classmethod
    def of_records(cls, rows: Sequence[Any], crs: str | None) -> FeatureTable:
        """Rectangles if they have `bounds`, and else points."""
        flat = [flattened(row.to_dict()) for row in rows]
        columns = {name: _column([row.get(name) for row in flat]) for name in (flat[0] if flat else ("x", "y"))}
        if "bounds_west" not in columns:
            return cls(columns, crs or "")
        import shapely

        return cls(
            columns,
            crs or "",
            shapely.box(*(columns.pop(f"bounds_{name}") for name in ("west", "south", "east", "north"))),
        )

    @classmethod
    def read(cls, path: Path) -> FeatureTable:
        import pyogrio
        import shapely

        try:
            with warnings.catch_warnings(action="ignore"):
                meta, _, encoded, values = pyogrio.raw.read(path, layer=0)
        except RuntimeError as error:
            raise InputError(f"{path} is damaged ({error}). Remove it to open the result without it.") from error
        columns = dict(zip(meta["fields"], values, strict=True))
        are_points = meta["geometry_type"] == "Point" and "x" in columns
        return cls(columns, meta["crs"] or "", None if are_points else shapely.from_wkb(encoded))

    def __len__(self) -> int:
        return len(self.columns["x"] if self.outlines is None else self.outlines)

    def only(self, chosen: Array) -> FeatureTable:
        columns = {name: each[chosen] for name, each in self.columns.items()}
        return FeatureTable(columns, self.crs, None if self.outlines is None else self.outlines[chosen])

    @property
    def geometries(self) -> Array:
        """None where a feature has no place."""
        from demcompare.io.output.geopackage import as_points

        return as_points(self.columns["x"], self.columns["y"]) if self.outlines is None else self.outlines

    def write(self, path: Path, kind: str) -> None:
        """As a GeoPackage, whose geometries are of this kind."""
        from demcompare.io.output.geopackage import geopackage

        with geopackage(path, self.crs) as package:
            package.add(path.stem, kind, self.geometries, self.columns)

    def to_geopandas(self) -> GeoDataFrame:
        import geopandas

        return geopandas.GeoDataFrame(dict(self.columns), geometry=self.geometries, crs=self.crs or None)


def _column(values: list[Any]) -> Array:
    if any(isinstance(each, str) for each in values):
        return np.array(values, object)
    return np.array(values, float if None in values or not values else None)
