"""Lidar point clouds in LAS and LAZ, streamed."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.units import METRES
from demcompare.io.features.point_source import BATCH, Batch, Columns, PointSource
from demcompare.io.locations import matching

_GROUND = 2
_VERTICAL_CRS_KEY, _VERTICAL_UNIT_KEY = 4096, 4099
_UNIT_CODES = {9001: "m", 9002: "ft", 9003: "us-ft"}


def list_clouds(path: str) -> list[str]:
    """The LAS and LAZ files that a path, folder or pattern names."""
    found = [path] if os.path.isfile(path) else matching(f"{path}/**" if os.path.isdir(path) else path)
    return sorted(each for each in found if each.lower().endswith((".las", ".laz")))


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    import laspy
    import lazrs

    try:
        with laspy.open(path) as reader:
            yield reader
    except InputError:
        raise
    except (laspy.LaspyException, lazrs.LazrsError, OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged, truncated or not a point cloud ({error}). Fetch it again.") from error


def _declared(path: str) -> tuple[str, str | None]:
    """The CRS, and the unit of heights. laspy leaves out the vertical GeoTIFF keys."""
    with _opened(path) as reader:
        try:
            crs = reader.header.parse_crs()
        except RuntimeError:
            crs = None
        keys = {
            key.id: key.value_offset
            for record in reader.header.vlrs.get("GeoKeyDirectoryVlr")
            for key in record.geo_keys
        }
    wkt, unit = crs.to_wkt() if crs else "", _UNIT_CODES.get(keys.get(_VERTICAL_UNIT_KEY, 0))
    if crs and not crs.is_compound and crs.to_epsg() and _VERTICAL_CRS_KEY in keys:
        with contextlib.suppress(InputError):
            wkt = crss.from_option(f"EPSG:{crs.to_epsg()}+{keys[_VERTICAL_CRS_KEY]}", "")
    return wkt, unit if unit in METRES else None


def _records(path: str) -> int:
    with _opened(path) as reader:
        return int(reader.header.point_count)


def open_clouds(name: str, paths: list[str], columns: Columns) -> PointSource:
    words = [word.strip().lower() for each in columns.lidar_classes for word in str(each).split(",")] or [str(_GROUND)]
    if words != ["all"] and not all(word.isascii() and word.isdigit() for word in words):
        raise InputError(f"--lidar-class {','.join(words)} is not a class. Give numbers such as 2, or 'all'.")
    wanted = None if words == ["all"] else [int(word) for word in words]
    declared = {_declared(path): path for path in paths}
    (crs, unit), first = next(iter(declared.items()))
    for (other, other_unit), path in declared.items():
        if not crss.same(crs, other) or unit != other_unit:
            raise InputError(f"{first} and {path} declare different systems or units. Assess them apart.")
    batches = functools.partial(_batches, name, paths, wanted, columns.classes)
    return PointSource(
        name,
        batches,
        crs,
        False,
        unit,
        f"lidar class {', '.join(words)}",
        is_cloud=True,
        files=tuple(paths),
        records=sum(map(_records, paths)),
    )


def _batches(name: str, paths: Sequence[str], wanted: list[int] | None, field: str | None) -> Iterator[Batch]:
    seen, given = np.zeros(256, bool), 0
    for path in paths:
        with _opened(path) as reader:
            dimensions, read = list(reader.header.point_format.dimension_names), 0
            if field is not None and field not in dimensions:
                raise InputError(f"{path} has no field '{field}'. Give --class-field one of: {', '.join(dimensions)}.")
            for points in reader.chunk_iterator(BATCH):
                read += len(points)
                kinds = np.asarray(points.classification)
                seen[kinds] = True
                kept = (True if wanted is None else np.isin(kinds, wanted)) & ~np.asarray(points.withheld, bool)
                given += int(kept.sum())
                x, y, z = (np.asarray(points[axis])[kept] for axis in "xyz")
                yield Batch(x, y, z, None, np.asarray(points[field])[kept] if field else None, len(points) - len(x))
            if read < reader.header.point_count:
                raise InputError(
                    f"{path} is truncated: it has {read:,} of {reader.header.point_count:,} points. Fetch it again."
                )
    if not given:
        present = ", ".join(map(str, np.flatnonzero(seen))) or "none"
        raise InputError(
            f"{name} has no point of the wanted class; its classes are {present}. Choose with --lidar-class."
        )
