"""The lists in a result as flat tables. Those with a place, such as tiles, findings and zones, are features."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError, encodable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from geopandas import GeoDataFrame

_SIDES = ("west", "south", "east", "north")
_UNITS_IN_ZONES = {
    **dict.fromkeys(("volume", "gain", "loss", "budget"), "m3"),
    "area": "m2",
    "mean": "m",
    "rate": "m",
    "mass": "t",
    "fraction": "1",
}
"""By the first word of a figure's name that is one of these."""
_NOT_TABLES = ("settings", "inputs", "grid", "warnings")


@dataclass(frozen=True)
class FeatureTable:
    columns: Mapping[str, Array]
    """Text is in arrays of objects."""
    crs: str
    outlines: Array | None = None
    """Without them, the features are points at the columns x and y."""

    @classmethod
    def of_records(cls, rows: Sequence[Any], crs: str | None) -> FeatureTable:
        """The records as features: rectangles if they have `bounds`, and else points."""
        flat = [flattened(row.to_dict()) for row in rows]
        columns = {name: _column([row.get(name) for row in flat]) for name in (flat[0] if flat else ("x", "y"))}
        if "bounds_west" not in columns:
            return cls(columns, crs or "")
        import shapely

        sides = [columns.pop(f"bounds_{side}") for side in _SIDES]
        return cls(columns, crs or "", shapely.box(*sides))

    @classmethod
    def read(cls, path: Path, layer: str | int = 0, *, as_drawn: bool = False) -> FeatureTable:
        """`as_drawn` keeps the geometries of points too, which a user may have moved from their x and y."""
        import pyogrio
        import shapely

        with _reading(path):
            meta, _, encoded, values = pyogrio.raw.read(path, layer=layer)
        columns = dict(zip(meta["fields"], values, strict=True))
        are_points = meta["geometry_type"] == "Point" and "x" in columns and not as_drawn
        return cls(columns, meta["crs"] or "", None if are_points else shapely.from_wkb(encoded))

    def __len__(self) -> int:
        return len(self.columns["x"] if self.outlines is None else self.outlines)

    def only(self, chosen: Array) -> FeatureTable:
        columns = {name: column[chosen] for name, column in self.columns.items()}
        return FeatureTable(columns, self.crs, None if self.outlines is None else self.outlines[chosen])

    @property
    def geometries(self) -> Array:
        """The Shapely geometries, with None where a feature has no place."""
        from demcompare.io.output.geopackage import as_points

        return as_points(self.columns["x"], self.columns["y"]) if self.outlines is None else self.outlines

    def write(self, path: Path, kind: str) -> None:
        """Writes a GeoPackage, whose geometries are of this kind."""
        write_layers(path, [(path.stem, kind, self)])

    def to_pandas(self) -> pd.DataFrame:
        """pandas holds text in UTF-8, which a file's name need not be."""
        import pandas as pd

        from demcompare.io.output.geopackage import in_utf_8

        return pd.DataFrame({name: in_utf_8(column) for name, column in self.columns.items()})

    def to_geopandas(self) -> GeoDataFrame:
        import geopandas

        return geopandas.GeoDataFrame(self.to_pandas(), geometry=self.geometries, crs=self.crs or None)


def write_layers(path: Path, layers: Sequence[tuple[str, str, FeatureTable]]) -> None:
    """Writes one GeoPackage, given each layer's name, kind of geometry and features. All are in one CRS."""
    from demcompare.io.output.geopackage import geopackage

    with geopackage(path, layers[0][2].crs) as package:
        for name, kind, table in layers:
            package.add(name, kind, table.geometries, table.columns)


def layer_names(path: Path) -> list[str]:
    import pyogrio

    with _reading(path):
        return [name for name, _ in pyogrio.list_layers(path)]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except RuntimeError as error:
        raise InputError(f"{path} is damaged ({error}). Remove it to open the result without it.") from error


def _column(values: list[Any]) -> Array:
    if any(isinstance(value, str) for value in values):
        return np.array(values, object)
    return np.array(values, float if None in values or not values else None)


def flattened(row: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if key == "quantiles":
            flat |= {f"{kind}_q{100 * entry['p']:g}": entry[kind] for entry in value for kind in ("dh", "abs_dh")}
            continue
        if isinstance(value, list):
            value = dict(zip(_SIDES, value, strict=True)) if key == "bounds" else None
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}_")
        elif not (value is None and key in ("error_bound", "distances", "line")):
            flat[prefix + key] = encodable(value) if isinstance(value, str) else value
    return flat


def _lists(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[dict[str, Any]]]]:
    for key, value in node.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield prefix + key, value
        elif isinstance(value, dict):
            yield from _lists(value, f"{prefix}{key}_")


def tables_of(result: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    import pandas as pd

    rows = dict(_lists({key: value for key, value in result.items() if key not in _NOT_TABLES}))
    if "confidence" in result:
        overall = result["overall"]
        intervals, bounds = result["confidence"], overall["error_bound"]
        figures = [
            {"figure": name, "value": value, "error_bound": bounds.get(name)}
            | dict(zip(("low", "high"), intervals.get(name, ()), strict=False))
            for name, value in overall.items()
            if name != "error_bound"
        ]
        edges, counts = result["histogram"]["edges"], result["histogram"]["counts"]
        rows = {"overall": figures} | rows
        rows["gross_errors"] = [{"rule": name} | rule for name, rule in result["gross_errors"].items()]
        rows["histogram"] = [
            {"from": low, "to": high, "count": n} for low, high, n in zip(edges, edges[1:], counts, strict=False)
        ]
    return {name: pd.DataFrame(map(flattened, table)) for name, table in rows.items()}


def _of_a_zone(figure: str) -> dict[str, str]:
    """The attributes of one of its figures."""
    words = figure.split("_")
    if (unit := next((_UNITS_IN_ZONES[word] for word in words if word in _UNITS_IN_ZONES), None)) is None:
        return {}
    return {"units": f"{unit}/year" if "rate" in words else unit}


def as_dataset(table: pd.DataFrame) -> xr.Dataset:
    """A Dataset along the table's index, whose labels may repeat. Text becomes strings that NetCDF can hold."""
    import xarray as xr

    def plain(column: Any) -> Any:
        if column.dtype.kind in "fiub":
            return column.to_numpy()
        return column.to_numpy(float) if column.isna().all() else column.fillna("").to_numpy(str)

    along = table.index.name
    variables = {name: (along, plain(table[name]), _of_a_zone(name) if along == "zone" else {}) for name in table}
    return xr.Dataset(variables, {along: plain(table.index)})
