"""GeoKeys, with which GeoTIFF and LAS files state their CRS.

GDAL interprets the horizontal keys. The vertical ones are interpreted here, since GDAL lets a code's usual unit
override the unit that the file states, and drops the older codes from newer files.
"""

from __future__ import annotations

import contextlib
import struct
import warnings
from dataclasses import dataclass
from typing import IO

import pyproj
import rasterio
from pyproj.crs import Datum  # type: ignore[attr-defined]

from demcompare.geo import crs as crss

TAGS = (34735, 34736, 34737)
"""Of the keys, their numbers and their text. A LAS file has records with the same numbers."""
_MODEL, _LON_LAT, _PROJECTED, _PROJECTION, _METHOD = 1024, 2048, 3072, 3074, 3075
_VERTICAL_CRS, _VERTICAL_DATUM, _VERTICAL_UNIT = 4096, 4098, 4099
_ELLIPSOIDS = range(5001, 5034)
"""GeoTIFF 1.0 lists these among its vertical systems."""
_ASCII, _SHORT, _DOUBLE = 2, 3, 12
_SIZES = {_ASCII: 1, _SHORT: 2, _DOUBLE: 8}
_MOST_TAGS, _MOST_BYTES = 4096, 1 << 16


@dataclass(frozen=True)
class GeoKeys:
    """The contents of the three tags."""

    directory: bytes = b""
    doubles: bytes = b""
    text: bytes = b""
    byte_order: str = "<"

    @classmethod
    def in_tiff(cls, file: IO[bytes]) -> GeoKeys:
        """Those of the first image of a TIFF that GDAL has opened."""
        head = file.read(16)
        order = ">" if head.startswith(b"MM") else "<"
        word, count, start = ("Q", "Q", 8) if b"+" in head[2:4] else ("I", "H", 4)
        address, number = struct.Struct(order + word), struct.Struct(order + count)
        entry = struct.Struct(f"{order}HH{word}{address.size}s")
        file.seek(address.unpack_from(head, start)[0])
        entries = file.read(entry.size * min(number.unpack(file.read(number.size))[0], _MOST_TAGS))
        contents = {}
        for tag, kind, length, place in entry.iter_unpack(entries[: len(entries) // entry.size * entry.size]):
            if tag in TAGS and (size := length * _SIZES.get(kind, 0)) <= _MOST_BYTES:
                if size > address.size:
                    file.seek(min(address.unpack(place)[0], 1 << 40))
                contents[tag] = file.read(size) if size > address.size else place[:size]
        directory, doubles, text = (contents.get(tag, b"") for tag in TAGS)
        return cls(directory, doubles, text, order)

    @property
    def _entries(self) -> dict[int, tuple[int, ...]]:
        """Each key's tag, count and value. Some writers pad the list with zeros."""
        rows = struct.iter_unpack(f"{self.byte_order}4H", self.directory[8 : len(self.directory) // 8 * 8])
        return {key: tuple(rest) for key, *rest in rows if key}

    def _code(self, key: int) -> int:
        """0 if there is none, or if the key is "user-defined"."""
        tag, _, value = self._entries.get(key, (0, 0, 0))
        return value if tag == 0 and value < 32767 else 0

    def horizontal(self) -> str:
        """The CRS that GDAL finds in a TIFF with these keys; empty if they place nothing on the globe."""
        entries = {key: entry for key, entry in self._entries.items() if key < _VERTICAL_CRS}
        is_projected = bool(entries.keys() & {_PROJECTED, _PROJECTION, _METHOD})
        if not (is_projected or _LON_LAT in entries):
            return ""
        # Writers of LAS files often omit the model's type, or give the wrong one.
        entries[_MODEL] = 0, 1, 1 if is_projected else 2
        rows = [(1, 1, 0, len(entries)), *((key, *entries[key]) for key in sorted(entries))]
        directory = b"".join(struct.pack("<4H", *row) for row in rows)
        # LAS parts its strings with a null, at which a TIFF's text would end.
        tiff = _one_cell_tiff(directory, self.doubles, self.text.replace(b"\0", b"|") + b"\0")
        with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile(tiff) as file, file.open() as dataset:
            crs = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else ""
        return "" if crss.is_site_grid(crs) else crss.horizontal_part(crs)

    @property
    def height_unit(self) -> str | None:
        """The name of the unit, if a key of its own states it."""
        unit = _unit(self._code(_VERTICAL_UNIT))
        return str(unit["name"]) if unit else None

    def vertical(self) -> str:
        """The vertical CRS, in which the datum or the unit may be "unknown"; empty if both are."""
        code, unit = self._code(_VERTICAL_CRS), _unit(self._code(_VERTICAL_UNIT))
        system = _registered(code)
        if system and system.is_vertical and not system.is_compound:
            described = system.to_json_dict()
            if not unit or unit["name"] == system.axis_info[0].unit_name:
                return system.to_wkt()
            del described["id"]
            described["name"] = system.name.partition(" (ft")[0]
        else:
            # A datum's code often stands in the place of its system's, as GeoTIFF 1.0 had it.
            datum = _vertical_datum(self._code(_VERTICAL_DATUM)) or _vertical_datum(code)
            if not datum and (code in _ELLIPSOIDS or (system and system.is_geographic)):
                datum = "ellipsoid"
            if not (datum or unit):
                return ""
            name = datum or "unknown"
            described = crss.parsed(f'VERT_CS["{name}",VERT_DATUM["{name}",2005],UNIT["metre",1]]').to_json_dict()
        unknown = {"type": "LinearUnit", "name": "unknown", "conversion_factor": 1}
        described["coordinate_system"]["axis"][0]["unit"] = unit or unknown
        return pyproj.CRS.from_json_dict(described).to_wkt()


def _registered(code: int) -> pyproj.CRS | None:
    with contextlib.suppress(pyproj.exceptions.CRSError):
        return crss.parsed(f"EPSG:{code}") if code else None
    return None


def _vertical_datum(code: int) -> str:
    with contextlib.suppress(pyproj.exceptions.CRSError):
        if code and "Vertical" in (datum := Datum.from_epsg(code)).type_name:
            return str(datum.name)
    return ""


def _unit(code: int) -> dict[str, object] | None:
    """In PROJJSON."""
    for unit in pyproj.get_units_map("EPSG", "linear").values() if code else ():
        if unit.code == str(code):
            return {"type": "LinearUnit", "name": unit.name, "conversion_factor": unit.conv_factor}
    return None


def _one_cell_tiff(directory: bytes, doubles: bytes, text: bytes) -> bytes:
    # Its width, height, bits, colour model, and the place and size of its one strip.
    image = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}
    entries, body = [struct.pack("<HHII", tag, _SHORT, 1, value) for tag, value in image.items()], b""
    for tag, kind, content in zip(TAGS, (_SHORT, _DOUBLE, _ASCII), (directory, doubles, text), strict=True):
        padded = content + bytes(8 - len(content) % 8)
        entries.append(struct.pack("<HHII", tag, kind, len(padded) // _SIZES[kind], 8 + len(body)))
        body += padded
    return b"".join(
        [struct.pack("<4sI", b"II*\0", 8 + len(body)), body, struct.pack("<H", len(entries)), *entries, bytes(4)]
    )
