"""What heights are measured in, and from: units and vertical datums."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import pyproj
from pyproj.enums import PJType

from demcompare.geo import crs as crss

METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "us-ft": 1200 / 3937}

_SPELLINGS = {
    "m": "m metre metres meter meters masl mamsl",
    "dm": "dm decimetre decimetres decimeter decimeters",
    "cm": "cm centimetre centimetres centimeter centimeters",
    "mm": "mm millimetre millimetres millimeter millimeters",
    "km": "km kilometre kilometres kilometer kilometers",
    "ft": "ft ift intft foot feet internationalfoot internationalfeet intlfoot footinternational",
    "us-ft": "usft sft usf ussft ftus usfoot usfeet footus feetus ussurveyfoot ussurveyfeet "
    "surveyfoot surveyfeet ussurveyft",
}


@dataclass(frozen=True, slots=True)
class Datum:
    """What heights are measured from."""

    kind: Literal["ellipsoid", "crs", "grid"]
    name: str
    definition: str = ""
    """The WKT of a vertical CRS, the path of a geoid grid, or the WKT of an ellipsoid's frame if that is known."""
    shown_path: str = ""
    """Of a geoid grid: its path without any signature."""

    @property
    def label(self) -> str:
        is_framed = self.kind == "ellipsoid" and self.definition
        return f"the ellipsoid of {crss.frame_name(self.definition)}" if is_framed else self.name

    def same_as(self, other: Datum) -> bool:
        if self.kind == other.kind == "crs":
            # NAVD88 in feet and in metres are one datum.
            return _are_one_datum(self.definition, other.definition)
        if self.kind == other.kind == "ellipsoid":
            frames = self.definition, other.definition
            return not all(frames) or all(map(is_world_frame, frames)) or len(set(map(crss.frame_name, frames))) == 1
        return (self.kind, self.definition) == (other.kind, other.definition)


ELLIPSOID = Datum("ellipsoid", "ellipsoid")


def is_world_frame(crs: str) -> bool:
    """WGS 84 and the ITRFs, whose ellipsoids agree to a few centimetres."""
    return crss.is_dynamic(crs) or crss.frame_name(crs) == "WGS 84"


def in_frame_of(datum: Datum | None, crs: str) -> Datum | None:
    """An ellipsoid is that of the model's own frame. No GNSS height is above a classical one, such as Airy's."""
    ellipsoid = crss.parsed(crs).ellipsoid if crs else None
    if datum != ELLIPSOID or ellipsoid is None or abs(ellipsoid.semi_major_metre - 6378137) > 0.1:
        return datum
    return _ellipsoid_of(crs)


def _ellipsoid_of(crs: str) -> Datum:
    lon_lat = crss.parsed(crs).geodetic_crs
    return Datum("ellipsoid", "ellipsoid", lon_lat.to_2d().to_wkt()) if lon_lat and crss.is_on_earth(crs) else ELLIPSOID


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
    datum = None if system.is_engineering else _ellipsoid_of(crs)
    if system.is_vertical:
        datum = in_frame_of(ELLIPSOID, crs)
        wkt = system.to_wkt()
        name = _datum_names(wkt)[0]
        if "ellipsoid" not in name + axes[0].name.lower():
            datum = None if name in ("", "unknown", "unnamed") else Datum("crs", system.name, wkt)
    return HeightAxis(datum, axes[0].unit_name, axes[0].direction == "down")


def _plain(name: str) -> str:
    """A datum's name, less what differs between those who write it. The geoid model is no part of the datum."""
    words = re.findall(r"[^\W_]+", re.split(r"(?<=\W)geoid ?\d(?!.* version )", name.lower())[0])
    return "".join(word for word in words if word not in ("of", "height", "ensemble"))


@lru_cache(maxsize=512)
def _datum_names(crs: str) -> list[str]:
    """The name of a vertical CRS's datum; and if that is an ensemble, as DVR90 is, then those of its members."""
    described = crss.parsed(crs).to_json_dict()
    datum = described.get("datum") or described.get("datum_ensemble") or {"name": ""}
    return [_plain(part["name"]) for part in (datum, *datum.get("members", ()))]


@lru_cache(maxsize=1)
def _register() -> dict[str, str]:
    """EPSG's vertical systems by their own names and their datums'. Those in metres upward come first."""
    entries = pyproj.database.query_crs_info("EPSG", PJType.VERTICAL_CRS)
    codes = sorted((f"EPSG:{entry.code}" for entry in entries), key=lambda code: not _is_metres_upward(code))
    return {name: code for code in codes[::-1] for name in (_plain(crss.parsed(code).name), _datum_names(code)[0])}


def _registered(crs: str) -> str:
    """EPSG's system on the same datum, if there is one."""
    return _register().get(_datum_names(crs)[0], crs)


def _are_one_datum(first: str, second: str) -> bool:
    """An ensemble is one with each of its members, though they are not with each other."""
    if _datum_names(first)[0] == _datum_names(second)[0]:
        return True
    names, others = _datum_names(_registered(first)), _datum_names(_registered(second))
    return names[0] in others or others[0] in names


def realisations(datum: Datum) -> list[Datum]:
    """The datum, and if it is an ensemble then its members, newest first. PROJ ties only those to a geoid."""
    members = _datum_names(_in_metres_upward(datum.definition).to_wkt())[1:] if datum.kind == "crs" else []
    codes = (_register()[member] for member in reversed(members) if member in _register())
    return [datum, *(replace(datum, definition=code) for code in codes)]


def _is_metres_upward(crs: str) -> bool:
    axis = crss.parsed(crs).axis_info[0]
    return (unit_named(axis.unit_name), axis.unit_conversion_factor, axis.direction) == ("m", 1, "up")


def with_heights(lon_lat: pyproj.CRS, datum: Datum) -> pyproj.CRS:
    """A 3D system in metres upward: units and depths are dealt with when heights are read."""
    if datum.kind == "ellipsoid":
        return lon_lat.to_3d()
    vertical = _in_metres_upward(datum.definition)
    return pyproj.crs.CompoundCRS(f"{lon_lat.name} + {vertical.name}", [lon_lat, vertical])


@lru_cache(maxsize=16)
def _in_metres_upward(crs: str) -> pyproj.CRS:
    """A vertical CRS in metres upward, by its EPSG code if any: GeoTIFF keeps little else of a vertical CRS."""
    description = crss.parsed(crs).to_json_dict()
    usual = crs if "id" in description and _is_metres_upward(crs) else _registered(crs)
    if _is_metres_upward(usual):
        return crss.parsed(usual)
    description.pop("id", None)
    description["coordinate_system"]["axis"][0].update(unit="metre", direction="up")
    return pyproj.CRS.from_json_dict(description)


def declaring(crs: str, datum: Datum | None) -> str:
    """A horizontal CRS with the vertical datum added, where a CRS can express it."""
    return with_heights(crss.parsed(crs), datum).to_wkt() if crs and datum and datum.kind == "crs" else crs


def tag_for(datum: Datum | None) -> str | None:
    """A datum that a GeoTIFF's CRS cannot express, in the words that --dem-vertical takes."""
    return None if datum is None else {"ellipsoid": "ellipsoid", "grid": datum.shown_path}.get(datum.kind)


def unit_named(text: str) -> str | None:
    """The short name of a unit however it is spelled, also in "metres above sea level"."""
    words = re.findall(r"[a-z]+", text.lower())
    for phrase in ("".join(words), "".join(words[: words.index("above")]) if "above" in words else ""):
        for name, spellings in _SPELLINGS.items():
            if phrase in spellings.split():
                return name
    return None
