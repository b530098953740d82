"""Vertical datums, and the height of their zero above the ellipsoid."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import pyproj
from pyproj.enums import PJType
from pyproj.transformer import AreaOfInterest, TransformerGroup

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss


@dataclass(frozen=True, slots=True)
class Datum:
    """What heights are measured from."""

    kind: Literal["ellipsoid", "crs", "grid"]
    name: str
    definition: str = ""
    """The WKT of a vertical CRS, or the path of a geoid grid."""

    def same_as(self, other: Datum) -> bool:
        if self.kind == other.kind == "crs":
            # NAVD88 in feet and in metres are one datum.
            return _datum_name(self.definition) == _datum_name(other.definition)
        return (self.kind, self.definition) == (other.kind, other.definition)


ELLIPSOID = Datum("ellipsoid", "ellipsoid")


@dataclass(frozen=True, slots=True)
class HeightAxis:
    """What a CRS says about heights."""

    datum: Datum | None = None
    unit: str | None = None
    downward: bool = False


@lru_cache(maxsize=512)
def height_axis(crs: str) -> HeightAxis:
    if not crs:
        return HeightAxis()
    system = crss.parsed(crs)
    if system.is_compound:
        system = system.sub_crs_list[-1]
    if system.is_bound and system.source_crs is not None:
        system = system.source_crs
    axes = [axis for axis in system.axis_info if axis.direction in ("up", "down")]
    if not axes:
        return HeightAxis()
    datum: Datum | None = ELLIPSOID
    if system.is_vertical:
        wkt = system.to_wkt()
        name = _datum_name(wkt)
        if "ellipsoid" not in name:
            datum = None if name in ("", "unknown", "unnamed") else Datum("crs", system.name, wkt)
    return HeightAxis(datum, axes[0].unit_name, axes[0].direction == "down")


@lru_cache(maxsize=512)
def _datum_name(crs: str) -> str:
    datum = crss.parsed(crs).datum
    return "".join(filter(str.isalnum, datum.name.lower())) if datum else ""


@dataclass(frozen=True)
class DatumShift:
    """One PROJ operation between datums, fixed by its pipeline so that every worker uses the same."""

    pipeline: str
    description: str
    lon_lat: str

    def offsets(self, x: Array, y: Array, crs: str) -> Array:
        """Metres to add to heights at these points; NaN where the operation does not reach."""
        crss.find_system_grids()
        lon, lat = crss.project(x, y, crs, self.lon_lat)
        lon, lat = np.append(crss.unwrapped(lon, self.lon_lat, 0.0), 0.0), np.append(lat, 0.0)
        heights = _pipeline(self.pipeline).transform(lon, lat, np.zeros_like(lon))[2][:-1]
        return np.where(np.isfinite(heights), heights, np.nan).reshape(np.shape(x))


@lru_cache(maxsize=16)
def _pipeline(definition: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_pipeline(definition)


def datum_shift(source: Datum, target: Datum, crs: str, bounds: tuple[float, ...]) -> DatumShift:
    """The best operation whose grids are installed, over `bounds` in lon/lat. Never a ballpark one."""
    crss.find_system_grids()
    lon_lat = crss.parsed(crs).geodetic_crs
    assert lon_lat is not None
    with warnings.catch_warnings(action="ignore"):
        group = TransformerGroup(
            _with_heights(lon_lat, source),
            _with_heights(lon_lat, target),
            always_xy=True,
            area_of_interest=AreaOfInterest(*bounds),
            allow_ballpark=False,
        )
    west, south, east, north = bounds
    lons, lats = np.array([west, east, west, east]), np.array([south, south, north, north])
    shifts = [
        DatumShift(found.to_proj4(), found.description, lon_lat.to_wkt())
        for found in group.transformers
        # An optional grid (@name) would be skipped without a word.
        if "ballpark" not in found.description.lower() and "=@" not in found.to_proj4()
    ]
    if shifts:
        return max(shifts, key=lambda shift: np.isfinite(shift.offsets(lons, lats, crss.LON_LAT)).sum())
    missing = [
        grid.short_name
        for operation in group.unavailable_operations[:1]
        for grid in operation.grids
        if not grid.available
    ]
    cause = (
        f"the PROJ grid {' and '.join(missing)} is not installed. Install it (pyproj sync --file NAME), or give"
        if missing
        else "PROJ knows no conversion between them here. Give"
    )
    raise InputError(
        f"The vertical datums differ ({source.name} and {target.name}), and {cause} the path of a geoid "
        "grid with --dem-vertical or --reference-vertical. If a tag is wrong, those flags override it."
    )


def _with_heights(lon_lat: pyproj.CRS, datum: Datum) -> pyproj.CRS:
    """A 3D system in metres upward: units and depths are dealt with when heights are read."""
    if datum.kind == "ellipsoid":
        return lon_lat.to_3d()
    vertical = crss.parsed(datum.definition)
    axis = vertical.axis_info[0]
    if axis.unit_conversion_factor != 1 or axis.direction != "up":
        vertical = _in_metres_upward(datum.definition)
    return pyproj.crs.CompoundCRS(f"{lon_lat.name} + {vertical.name}", [lon_lat, vertical])


@lru_cache(maxsize=16)
def _in_metres_upward(crs: str) -> pyproj.CRS:
    """By its EPSG code where it has one: GeoTIFF keeps little else of a vertical CRS."""
    for entry in pyproj.database.query_crs_info("EPSG", PJType.VERTICAL_CRS):
        code = f"EPSG:{entry.code}"
        axis = crss.parsed(code).axis_info[0]
        if (axis.unit_conversion_factor, axis.direction) == (1, "up") and _datum_name(code) == _datum_name(crs):
            return crss.parsed(code)
    description = crss.parsed(crs).to_json_dict()
    description.pop("id", None)
    description["coordinate_system"]["axis"][0].update(unit="metre", direction="up")
    return pyproj.CRS.from_json_dict(description)


def declaring(crs: str, datum: Datum | None) -> str:
    """A horizontal CRS with the vertical datum added, where a CRS can express it."""
    return _with_heights(crss.parsed(crs), datum).to_wkt() if crs and datum and datum.kind == "crs" else crs
