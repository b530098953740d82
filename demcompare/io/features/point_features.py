"""Points from features, which have a geometry and fields: vector files and GeoParquet."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.features.point_source import BATCH, Batch, Columns, Partition, PointSource
from demcompare.io.features.point_tables import SAMPLED_ROWS, Titles
from demcompare.io.features.vectors import VectorFile
from demcompare.io.tables import numbers_in

Reading: TypeAlias = Callable[[list[str], int], Iterator[tuple[Array, dict[str, Array]]]]
"""Takes some fields and a batch's size, and gives batches of geometries and of those fields."""
_POINTS = (shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT)
_WITHOUT_DATUM = ("GeoJSON", "GeoJSONSeq", "KML", "LIBKML", "GPX")
"""They have no way to name one, yet are read as if above the ellipsoid."""


def from_vectors(file: VectorFile, name: str, columns: Columns, slices: Sequence[VectorFile] = ()) -> PointSource:
    """`slices` are the partitions of features in memory. A file is one, since skipping to a feature is not safe."""
    parts = [(functools.partial(_features, part), max(part.features, 0)) for part in slices or [file]]
    source = from_features(Titles(name, file.fields, file.numeric, len(file.fields)), columns, parts)
    crs = crss.horizontal_part(file.crs) if file.driver in _WITHOUT_DATUM else file.crs
    return replace(source, crs=crs, records=max(file.features, 0))


def _features(file: VectorFile, fields: list[str], size: int) -> Iterator[tuple[Array, dict[str, Array]]]:
    if file.driver != "DXF":
        yield from file.batches(fields, size)
        return
    # A drawing also has its lines, and the labels of its points, which GDAL gives as points too.
    for geometries, values in file.batches(list(dict.fromkeys([*fields, "Text"])), size):
        kept = np.isin(shapely.get_type_id(geometries), _POINTS) & pd.isna(values["Text"])
        yield geometries[kept], {field: column[kept] for field, column in values.items()}


def from_features(titles: Titles, columns: Columns, parts: Sequence[tuple[Reading, int]]) -> PointSource:
    """Each part is a partition's reader, and the number of its features."""
    sample = next((geometries for read, _ in parts for geometries, _ in read([], SAMPLED_ROWS)), np.empty(0, object))
    sample = sample[np.isin(shapely.get_type_id(sample), _POINTS)]
    has_heights = np.nan_to_num(shapely.get_coordinates(sample, include_z=True)[:, 2]).any()
    z = None if has_heights and columns.z is None else titles.height(columns)
    flags = {"--x-column": columns.x, "--y-column": columns.y}
    x, y = (titles.named(wanted, flag) if wanted else None for flag, wanted in flags.items())

    def first_values(column: int) -> Array:
        field = titles.header[column]
        firsts = (values[field] for read, _ in parts for _, values in read([field], SAMPLED_ROWS))
        return np.array([*map(str, next(firsts, ()))], object)

    kind, types = titles.classes_and_types(columns, first_values)
    fields = [None if i is None else titles.header[i] for i in (x, y, z, titles.label, kind, types)]
    by_axis = zip("xyz", fields, strict=False)
    used = ", ".join(f"{axis} = {field or 'the geometry'}" for axis, field in by_axis if field or axis == "z")

    def batches(read: Reading, size: int) -> Iterator[Batch]:
        for geometries, values in read(list(dict.fromkeys(filter(None, fields))), min(size, BATCH // 4)):
            yield _batch(titles, geometries, [None if field is None else values[field] for field in fields])

    unit, ellipsoidal = (None, False) if z is None else (titles.unit_of(z), titles.is_ellipsoidal(z))
    partitions = [Partition(functools.partial(batches, read), records) for read, records in parts]
    return PointSource(
        titles.name, partitions, unit=unit, columns=used, ellipsoidal=ellipsoidal, has_classes=kind is not None
    )


def _batch(titles: Titles, geometries: Array, fields: Sequence[Array | None]) -> Batch:
    geometries[shapely.is_missing(geometries) | shapely.is_empty(geometries)] = shapely.Point(np.nan, np.nan)
    if not np.isin(shapely.get_type_id(geometries), _POINTS).all():
        raise InputError(f"{titles.name} holds lines or polygons. Give points.")
    points, owners = shapely.get_coordinates(geometries, include_z=True, return_index=True)
    *given, names, classes, types = (None if field is None else field[owners] for field in fields)
    x, y, z = (
        own if field is None else numbers_in(pd.Series(field), "") for own, field in zip(points.T, given, strict=True)
    )
    if given[2] is None and len(points) and not np.nan_to_num(z).any():
        raise InputError(
            f"{titles.name} has no heights in its geometry. Give --z-column with one of: {', '.join(titles.header)}."
        )
    return Batch(x, y, z, names, classes).with_types(types)
