"""Points with heights, a batch at a time: text tables, LAS and LAZ, and vector files."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.units import unit_named
from demcompare.io.columns import role_of
from demcompare.io.features import clouds
from demcompare.io.features.point_source import BATCH, Batch, Columns, PointSource
from demcompare.io.locations import Location
from demcompare.io.tables import TextTable, numbers_in

_NAME_COLUMNS = [
    "id",
    "name",
    "point",
    "pointid",
    "pointname",
    "pt",
    "pid",
    "no",
    "nr",
    "number",
    "punkt",
    "punktnr",
    "punktnummer",
    "navn",
    "nummer",
    "station",
    "label",
]
_VECTORS = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml", ".gdb", ".sqlite", ".zip")


def open_points(source: Any, columns: Columns) -> PointSource:
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _from_frame(source, columns)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The points are a {type(source).__name__}. Give the path of a file, or a pandas.DataFrame.")
    path = os.path.abspath(os.path.expanduser(source))
    if found := clouds.list_clouds(path):
        return clouds.open_clouds(path, found, columns)
    file = path.partition("::")[0]
    if not os.path.exists(file):
        raise InputError(f"{source} does not exist. Check the path.")
    if Location(file).suffix in (".tif", ".tiff", ".vrt") or (os.path.isdir(file) and Location(file).suffix != ".gdb"):
        raise InputError(
            f"{source} holds no points. Give the DEM first and the points second; for two rasters, use compare."
        )
    if Location(file).suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{source} is a workbook. Save its sheet as CSV.")
    return _from_vectors(path, columns) if Location(file).suffix in _VECTORS else _from_text(Location(path), columns)


def _column(name: str, header: Sequence[str], wanted: str, flag: str, width: int = 0) -> int:
    matches = [i for i, title in enumerate(header) if title == wanted]
    matches = matches or [i for i, title in enumerate(header) if title.strip().lower() == wanted.strip().lower()]
    if len(matches) == 1:
        return matches[0]
    if wanted.isascii() and wanted.isdigit() and 1 <= int(wanted) <= max(len(header), width):
        return int(wanted) - 1
    raise InputError(
        f"{name} has no single column '{wanted}'. Give {flag} a column number, or one of: {', '.join(header)}."
    )


def _height_column(name: str, header: Sequence[str], columns: Columns, width: int = 0) -> int | None:
    if columns.z is not None:
        return _column(name, header, columns.z, "--z-column", width)
    found = [i for i, title in enumerate(header) if role_of(title) == "z"]
    if len(found) > 1:
        raise InputError(
            f"{name} has several heights: {', '.join(header[i] for i in found)}. Name one with --z-column."
        )
    return found[0] if found else None


def _name_column(header: Sequence[str]) -> int | None:
    return next((i for i, title in enumerate(header) if re.sub(r"\W|_", "", title.lower()) in _NAME_COLUMNS), None)


def _coordinate_columns(
    name: str, header: Sequence[str], numeric: list[int], columns: Columns, width: int
) -> list[int]:
    roles = [role_of(title) for title in header]
    axes = ("x", "y") if {"x", "y"} <= set(roles) else ("lon", "lat")
    chosen: list[int | None] = []
    for role, wanted, flag in zip(axes, (columns.x, columns.y), ("--x-column", "--y-column"), strict=True):
        if wanted is None and roles.count(role) > 1:
            raise InputError(
                f"{name} has several columns that could be {role}: {', '.join(header)}. Name one with {flag}."
            )
        chosen.append(
            _column(name, header, wanted, flag, width) if wanted else roles.index(role) if role in roles else None
        )
    chosen.append(_height_column(name, header, columns, width))
    free = [i for i in numeric if i not in chosen and i != _name_column(header)]
    # With no names to go by, the columns must be just x, y and z, in that order.
    if None in chosen and not (header and None not in chosen[:2]) and len(free) == chosen.count(None):
        chosen = [free.pop(0) if each is None else each for each in chosen]
    if None in chosen or len(set(chosen)) < 3:
        has = (
            f"has the columns {', '.join(header)}"
            if header
            else f"has no header, and {len(numeric)} columns of numbers"
        )
        raise InputError(
            f"{name} {has}. Say which to use with --x-column, --y-column and --z-column, by name or number."
        )
    return [each for each in chosen if each is not None]


def _unit_in(title: str) -> str | None:
    """As in "Height (m)", "Elevation (ft NAVD88)", "z_ftUS" and "ElevFt"."""
    if (bracketed := re.search(r"[(\[](.*?)[)\]]", title)) and (unit := unit_named(bracketed[1])):
        return unit
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())[1:]
    phrases = (" ".join(words[start : start + size]) for size in (3, 2, 1) for start in range(len(words)))
    return next(filter(None, map(unit_named, phrases)), None)


def _table_source(
    name: str,
    header: Sequence[str],
    numeric: list[int],
    width: int,
    columns: Columns,
    read: Callable[[list[int], list[int]], Iterator[dict[int, Array]]],
    files: tuple[str, ...],
) -> PointSource:
    x, y, z = _coordinate_columns(name, header, numeric, columns, width)
    label = _name_column(header)
    label = 0 if label is None and 0 not in (x, y, z, *numeric) else label
    kind = _column(name, header, columns.classes, "--class-field", width) if columns.classes else None
    if kind in (x, y, z):
        raise InputError(f"--class-field {columns.classes} is a coordinate of {name}. Name another column.")
    label = None if label in (x, y, z) else label

    def batches() -> Iterator[Batch]:
        for chunk in read([x, y, z], [each for each in (label, kind) if each is not None]):
            names, classes = (None if each is None else chunk[each] for each in (label, kind))
            yield Batch(chunk[x], chunk[y], chunk[z], names, classes)

    titles = [header[i] if i < len(header) else f"column {i + 1}" for i in (x, y, z)]
    used = ", ".join(f"{axis} = {title}" for axis, title in zip("xyz", titles, strict=True))
    return PointSource(name, batches, "", role_of(titles[0]) == "lon", _unit_in(titles[2]), used, files=files)


def _from_text(location: Location, columns: Columns) -> PointSource:
    table = TextTable.sniff(location)
    numeric = table.numeric_columns()
    if not table.header and len(numeric) > 3 and all(row[0].isdigit() for row in table.sample):
        steps = np.diff([int(row[0]) for row in table.sample])
        numeric = numeric[1:] if (steps > 0).all() else numeric
    return _table_source(str(location), table.header, numeric, table.width, columns, table.chunks, (location.path,))


def _from_frame(frame: Any, columns: Columns) -> PointSource:
    def read(numbers: list[int], texts: list[int]) -> Iterator[dict[int, Array]]:
        for start in range(0, len(frame), BATCH):
            rows = frame.iloc[start : start + BATCH]
            words = {i: rows.iloc[:, i].astype(object).fillna("").astype(str).to_numpy(object) for i in texts}
            yield {i: numbers_in(rows.iloc[:, i], "") for i in numbers} | words

    numeric = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "fiu"]
    return _table_source(
        "the table of points", list(map(str, frame.columns)), numeric, frame.shape[1], columns, read, ()
    )


def _from_vectors(path: str, columns: Columns) -> PointSource:
    from demcompare.io.features.vectors import VectorFile

    if (file := VectorFile.open(path)) is None:
        raise InputError(
            f"{path} is not a readable vector file. Export it again, or if it is a zipped table or cloud, unpack it."
        )
    kind = _column(path, file.fields, columns.classes, "--class-field") if columns.classes else None
    sample = file.read([], rows=range(1000))[0]
    own_heights = columns.z is None and any(
        each is not None and each.has_z and each.geom_type == "Point" and each.z != 0 for each in sample
    )
    height = None if own_heights else _height_column(path, file.fields, columns)
    fields = [None if i is None else file.fields[i] for i in (height, _name_column(file.fields), kind)]
    used = f"z = {fields[0] or 'the geometry'}"
    batches = functools.partial(_vector_batches, file, fields)
    return PointSource(
        path,
        batches,
        crss.from_option(file.crs, "") if file.crs else "",
        False,
        _unit_in(fields[0] or ""),
        used,
        files=(file.path,),
        records=max(file.features, 0),
    )


def _vector_batches(file: Any, fields: list[str | None]) -> Iterator[Batch]:
    import pandas as pd
    import shapely

    for start in range(0, max(file.features, 1), BATCH // 4):
        geometries, values = file.read(list(dict.fromkeys(filter(None, fields))), rows=range(start, start + BATCH // 4))
        geometries[shapely.is_missing(geometries) | shapely.is_empty(geometries)] = shapely.Point(np.nan, np.nan)
        if not np.isin(
            shapely.get_type_id(geometries), (shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT)
        ).all():
            raise InputError(f"{file.path} holds lines or polygons. Give points.")
        points, owners = shapely.get_coordinates(geometries, include_z=True, return_index=True)
        z, names, classes = (None if field is None else values[field][owners] for field in fields)
        heights = points[:, 2] if z is None else numbers_in(pd.Series(z), "")
        if z is None and len(points) and not np.nan_to_num(heights).any():
            raise InputError(
                f"{file.path} has no heights in its geometry. Give --z-column with one of: {', '.join(file.fields)}."
            )
        yield Batch(points[:, 0], points[:, 1], heights, names, classes)
