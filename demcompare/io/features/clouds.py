"""Lidar point clouds in LAS and LAZ, streamed."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyproj

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.vertical import height_axis
from demcompare.io.archives import DAMAGE
from demcompare.io.features.point_source import BATCH, Batch, Columns, PointSource
from demcompare.io.locations import Location

_GROUND = 2
_PROJECTED_KEY, _VERTICAL_CRS_KEY, _VERTICAL_UNIT_KEY, _USER_DEFINED = 3072, 4096, 4099, 32767
_UNIT_CODES = {9001: "m", 9002: "ft", 9003: "us-ft"}


@contextlib.contextmanager
def _opened(path: Location) -> Iterator[Any]:
    import laspy
    import lazrs

    try:
        with path.open() as stream, laspy.open(stream, closefd=False) as reader:
            yield reader
    except InputError:
        raise
    except (laspy.LaspyException, lazrs.LazrsError, ValueError, *DAMAGE) as error:
        raise InputError(f"{path} is damaged, truncated or not a point cloud ({error}). Fetch it again.") from error


def _declared(path: Location) -> tuple[str, str | None]:
    """The CRS, and the unit of heights. Of GeoKeys and WKT, the header's bit says which is not stale."""
    with _opened(path) as reader:
        header, systems = reader.header, {}
        records = [*header.vlrs, *(header.evlrs or ())]
        for record in (each for each in records if hasattr(each, "parse_crs")):
            with contextlib.suppress(RuntimeError):
                systems[hasattr(record, "geo_keys")] = record.parse_crs()
        keys = {key.id: key.value_offset for record in records for key in getattr(record, "geo_keys", ())}
    by_wkt, by_keys = (systems[kind].to_wkt() if systems.get(kind) else "" for kind in (False, True))
    # laspy takes the lon/lat system under a projection that has no code for the CRS.
    by_keys = "" if keys.get(_PROJECTED_KEY) == _USER_DEFINED else by_keys
    if by_wkt and header.global_encoding.wkt and (height_axis(by_wkt).unit or not crss.same(by_wkt, by_keys)):
        return by_wkt, None
    crs, unit = by_keys or by_wkt, _UNIT_CODES.get(keys.get(_VERTICAL_UNIT_KEY, 0))
    # laspy leaves out the vertical keys.
    with contextlib.suppress(InputError):
        heights = crss.from_option(keys.get(_VERTICAL_CRS_KEY, 0), "")
        if crss.parsed(heights).is_vertical and not crss.parsed(heights).is_compound:
            parts = [crss.parsed(each) for each in (crss.horizontal_part(crs), heights) if each]
            crs = pyproj.crs.CompoundCRS(" + ".join(each.name for each in parts), parts).to_wkt() if crs else heights
    return crs, unit


def _records(path: Location) -> int:
    with _opened(path) as reader:
        return int(reader.header.point_count)


def open_clouds(name: str, paths: list[Location], columns: Columns) -> PointSource:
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
        files=tuple(dict.fromkeys(each.path for each in paths)),
        records=sum(map(_records, paths)),
    )


def _batches(name: str, paths: Sequence[Location], wanted: list[int] | None, field: str | None) -> Iterator[Batch]:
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
