"""What a layer of water says beyond its outlines: the kind of each feature, its islands, and its heights."""

from __future__ import annotations

import enum
import functools
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.analyses.difference import by_group
from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import HeightAxis
from demcompare.io.features.areas import Areas, simple_polygons
from demcompare.io.features.vectors import layers_in
from demcompare.io.locations import Location
from demcompare.io.store import addresses
from demcompare.options.fields import is_path
from demcompare.options.source import Source


class Kind(enum.IntEnum):
    UNKNOWN = 0
    LAKE = 1
    RIVER = 2
    SEA = 3
    CANAL = 4
    """Its locks may lead over a summit."""
    RESERVOIR = 5
    """A long one may fall as a river does, so its shape decides."""
    ISLAND = 6


_WORDS = {
    Kind.LAKE: "lake pond lakepond loch lough tarn oxbow lac étang lago laguna see teich weiher meer sø sjö innsjø "
    "järvi jezero jezioro",
    Kind.RIVER: "river riverbank stream streamriver creek brook watercourse rapid fluss fluß bach fließgewässer "
    "rivière riviere fleuve río rio fiume rivier waterloop vandløb vandloeb elv älv joki reka rzeka",
    Kind.SEA: "sea ocean seaocean tidal tide estuary bay gulf fjord coastal marine mer océan mar mare zee hav",
    Kind.CANAL: "canal ditch kanal kanaal canale",
    Kind.RESERVOIR: "reservoir impoundment stausee embalse",
    Kind.ISLAND: "island islet insel île isla isola eiland",
}
_KIND_OF_WORD = {word: kind for kind, words in _WORDS.items() for word in words.split()}
_NHD_TYPES = {390: Kind.LAKE, 436: Kind.RESERVOIR, 460: Kind.RIVER, 336: Kind.CANAL}
_NHD_TYPES |= dict.fromkeys((312, 445, 493), Kind.SEA)
_TYPE_FIELD = re.compile(r"typ|kind|class|categ|feat|water$|natural|layer|descr|^art$", re.IGNORECASE)
_NAME_FIELD = re.compile(r"name|navn|naam|^nom", re.IGNORECASE)
_NO_OUTLINES = re.compile(r"cent(er|re).?line|flow.?line|point|shed|basin", re.IGNORECASE)
_NO_HEIGHT = 30_000
"""A Z that is as far from 0, or one of `_NO_DATA`, stands for none."""
_NO_DATA = (0, -999, -9999)


class Breaklines(NamedTuple):
    """The heights of the polygons' outlines, in the layer's own unit and datum."""

    lowest: Array
    highest: Array
    """NaN for a polygon that has none."""
    axis: HeightAxis
    crs: str


def water_layers(given: Any) -> dict[Kind, list[Any]]:
    """The sources of water, by what the names of their layers say. The USGS has one layer for each kind.

    The name of a file's only layer says nothing, since it is often just the file's.
    """
    data = given.data if isinstance(given, Source) else given
    path, chosen = addresses.path_and_layer(os.fspath(data)) if is_path(data) else ("", "")
    if chosen or Location(path).suffix not in (".gpkg", ".gdb") or len(names := layers_in(Location(path))) < 2:
        return {_kind_in("layer", chosen): [given]}
    kinds = {name: _kind_in("layer", name) for name in names if not _NO_OUTLINES.search(name)}
    layers: dict[Kind, list[Any]] = {}
    for name, kind in kinds.items():
        if kind or "water" in name.lower().replace("waterfall", ""):
            is_lake = not kind and "bod" in name.lower() and Kind.RIVER in kinds.values()
            source = replace(given, data=f"{path}::{name}") if isinstance(given, Source) else f"{path}::{name}"
            layers.setdefault(Kind.LAKE if is_lake else kind, []).append(source)
    # Reading it asks for a layer.
    return layers or {Kind.UNKNOWN: [given]}


def kinds_of(fields: Mapping[str, Array], count: int, otherwise: Kind = Kind.UNKNOWN) -> Array:
    """Each feature's kind. A field of types comes first, then any other, and then a name."""
    kinds = np.zeros(count, int)
    for field in sorted(fields, key=lambda field: (bool(_NAME_FIELD.search(field)), not _TYPE_FIELD.search(field))):
        unknown, kind_in = kinds == Kind.UNKNOWN, functools.cache(functools.partial(_kind_in, field))
        values = fields[field][unknown].tolist()
        kinds[unknown] = [kind_in(value) if isinstance(value, str | int | float) else 0 for value in values]
    return np.where(kinds == Kind.UNKNOWN, otherwise, kinds)


def names_of(fields: Mapping[str, Array], count: int) -> Array:
    """Each feature's name, or an empty text."""
    names = next((values for field, values in fields.items() if _NAME_FIELD.search(field)), [""] * count)
    return np.array([name if isinstance(name, str) else "" for name in names], object)


def _kinds_of_words(text: str) -> list[Kind]:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    return [_KIND_OF_WORD.get(word) or _KIND_OF_WORD.get(word.removesuffix("s"), Kind.UNKNOWN) for word in words]


def _kind_in(field: str, value: str | float) -> Kind:
    if value == 1 or (isinstance(value, str) and value.lower() in ("yes", "y", "true", "1")):
        # As in "is_river". A field such as "river_id" only counts them.
        flag = re.sub(r"(?i)^is_?(?!land|let|la$|ola$)", "", field)
        return _KIND_OF_WORD.get(flag.lower(), Kind.UNKNOWN)
    if field.lower() in ("ftype", "fcode") and (code := str(value)[:3]).isdecimal():
        return _NHD_TYPES.get(int(code), Kind.UNKNOWN)
    if not isinstance(value, str) or not (kinds := _kinds_of_words(value)):
        return Kind.UNKNOWN
    if _NAME_FIELD.search(field) and not _TYPE_FIELD.search(field):
        # "Salt Lake Creek" is a river, and "Lake Pleasant Bay" and "Long Island" may be anything.
        named = next((kind for kind in (kinds[-1], kinds[0]) if kind in (Kind.LAKE, Kind.RIVER, Kind.CANAL)), None)
        return Kind.RESERVOIR if kinds[-1] == Kind.RESERVOIR else named or Kind.UNKNOWN
    said = set(kinds) - {Kind.UNKNOWN}
    # A field such as "catchment" may hold "Snake River".
    if not (_TYPE_FIELD.search(field) or all(kinds)):
        return Kind.UNKNOWN
    if said >= {Kind.LAKE, Kind.RIVER} and Kind.ISLAND not in said:
        return Kind.UNKNOWN
    if re.search(r"(?i)non.?tidal", value):
        said -= {Kind.SEA}
    by_weight = (Kind.ISLAND, Kind.SEA, Kind.LAKE, Kind.RIVER, Kind.CANAL, Kind.RESERVOIR)
    return next((kind for kind in by_weight if kind in said), Kind.UNKNOWN)


def without_islands(areas: Areas, geometries: Array, kinds: Array) -> Areas:
    """Makes holes of the features that are called islands, and of closed lines in water. A line on those is a lake."""
    polygons, is_island = areas.polygons.copy(), kinds[areas.owners] == Kind.ISLAND
    is_line = shapely.get_dimensions(geometries)[areas.owners] == 1
    if not len(inner := np.flatnonzero(is_island | is_line)):
        return areas
    outer, index = shapely.STRtree(polygons[inner]).query(polygons, "intersects")
    inner, sizes = inner[index], shapely.area(polygons)
    larger = sizes[outer] > sizes[inner]
    outer, inner = outer[larger], inner[larger]
    shapely.prepare(polygons[outer])
    within = shapely.covers(polygons[outer], polygons[inner])
    shapely.destroy_prepared(polygons[outer])
    # The largest comes first, so that it is known whether the smallest one around a line is land.
    around = by_group(inner[within], outer[within])
    for line in sorted(around, key=lambda line: -sizes[line]):
        is_island[line] |= not is_island[min(around[line], key=sizes.__getitem__)]
    holes = is_island[inner] & ~is_island[outer] & (within | (kinds[areas.owners[inner]] == Kind.ISLAND))
    for water, islands in by_group(outer[holes], inner[holes]).items():
        polygons[water] = shapely.difference(polygons[water], shapely.union_all(areas.polygons[islands]))
    polygons, index = simple_polygons(polygons[~is_island])
    doubts = areas.doubts.copy()
    del doubts["nested-lines"]
    return Areas(polygons, areas.owners[~is_island][index], doubts)


def heights_of(geometries: Array, crs: str, polygons: Array, features: Array, frame: Grid) -> tuple[Array, Array]:
    """The lowest and the highest Z of each polygon on the frame. Programs write 0 when they have none."""
    lowest, highest = np.full((2, len(polygons)), np.nan)
    with_z = np.intersect1d(np.flatnonzero(shapely.has_z(geometries)), features)
    parts, owners = shapely.get_parts(geometries[with_z], return_index=True)
    points, part_of = shapely.get_coordinates(parts, include_z=True, return_index=True)
    known = ~np.isin(points[:, 2], _NO_DATA) & (np.abs(points[:, 2]) < _NO_HEIGHT)
    if not known.any():
        return lowest, highest
    points, (numbers, firsts) = points[known], np.unique(part_of[known], return_index=True)
    owners, low, high = with_z[owners[numbers]], *(end.reduceat(points[:, 2], firsts) for end in (np.fmin, np.fmax))
    # One feature may hold many lakes, each at its own height.
    x, y = crss.project(points[firsts, 0], points[firsts, 1], crs, frame.crs)
    vertices = shapely.points(*frame.transform.invert(crss.unwrapped(x, frame.crs, frame.centre[0]), y))
    polygon, part = shapely.STRtree(vertices).query(polygons, "dwithin", 0.5)
    own = features[polygon] == owners[part]
    # That vertex of a large polygon may have been cut off.
    alone = np.flatnonzero((np.bincount(features)[features] == 1) & np.isin(features, owners))
    polygon, part = np.append(polygon[own], alone), np.append(part[own], np.searchsorted(owners, features[alone]))
    np.fmin.at(lowest, polygon, low[part])
    np.fmax.at(highest, polygon, high[part])
    return lowest, highest
