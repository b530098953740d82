"""Geometries from WKB, also of the types that Shapely lacks: curves become short lines, and 3D surfaces their faces."""

import io
import struct

import numpy as np
import pyogrio
import shapely

from demcompare.arrays import Array

_POINT, _LINE, _POLYGON, _COLLECTION, _ARC, _TRIANGLE = 1, 2, 3, 7, 8, 17
_CURVED = (_ARC, 9, 10)
"""With the compound curve and the curve polygon."""
_Z, _M = 1 << 31, 1 << 30


def decoded(encoded: Array) -> Array:
    """None where there is no geometry, or none that can be mended."""
    try:
        geometries = shapely.from_wkb(encoded, on_invalid="fix")
    except NotImplementedError:
        geometries = np.full(len(encoded), None)
    # Shapely takes the other types for invalid, and both it and pyogrio overlook a curve within a collection.
    again = np.flatnonzero(np.isin(shapely.get_type_id(geometries), (-1, _COLLECTION)))
    again = again[encoded[again].astype(bool)]
    members = [_members(encoded[index], 0)[0] for index in again]
    if flat := [member for own in members for member in own]:
        parts, curved = np.array([part for _, part in flat], object), np.isin([kind for kind, _ in flat], _CURVED)
        parts[curved] = _straightened(parts[curved]) if curved.any() else parts[curved]
        ends = np.cumsum([len(own) for own in members])[:-1]
        for index, own in zip(again, np.split(shapely.from_wkb(parts, on_invalid="fix"), ends), strict=True):
            geometries[index] = shapely.GeometryCollection(list(own)) if len(own) != 1 else own[0]
    return np.asarray(geometries)


def _members(encoded: bytes, start: int) -> tuple[list[tuple[int, bytes]], int]:
    """The type and the WKB of each point, line or surface in the geometry at `start`, and where that ends."""
    number = struct.Struct("<I" if encoded[start] else ">I")
    (code,) = number.unpack_from(encoded, start + 1)
    thousands, kind = divmod(code & ~(_Z | _M), 1000)
    point = 8 * (2 + (thousands + 1) // 2 + bool(code & _Z) + bool(code & _M))
    if kind == _POINT:
        return [(kind, encoded[start : start + 5 + point])], start + 5 + point
    (count,), end, members = number.unpack_from(encoded, start + 5), start + 9, []
    if kind in (_LINE, _ARC):
        end += count * point
    elif kind in (_POLYGON, _TRIANGLE):
        for _ in range(count):
            end += 4 + number.unpack_from(encoded, end)[0] * point
    else:
        for _ in range(count):
            inner, end = _members(encoded, end)
            members += inner
        if kind not in _CURVED:
            return members, end
    code += _POLYGON - _TRIANGLE if kind == _TRIANGLE else 0
    return [(kind, encoded[start : start + 1] + number.pack(code) + encoded[start + 5 : end])], end


def _straightened(curves: Array) -> Array:
    """GDAL does it, in steps of 4°, but pyogrio asks it to only while reading a file."""
    file = io.BytesIO()
    pyogrio.raw.write(
        file,
        curves,
        [],
        [],
        driver="GPKG",
        layer="curves",
        geometry_type="Unknown",
        crs="EPSG:3857",
        SPATIAL_INDEX="NO",
    )
    return np.asarray(pyogrio.raw.read(file.getvalue())[2])
