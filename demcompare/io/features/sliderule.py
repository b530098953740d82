"""ICESat-2 heights as SlideRule writes them, in GeoParquet."""

from __future__ import annotations

import functools
import json
from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.features.altimetry import ITRF2014, ITRF2020, Granule, without_fills
from demcompare.io.features.parquet import geometries_of, opened
from demcompare.io.features.point_source import Batch, Columns
from demcompare.io.locations import Location

_HEIGHTS, _FLAG = ("h_li", "h_mean"), "atl06_quality_summary"
_TRACKS = ("rgt", "cycle", "gt", "spot")
_BEAMS = {10 * (1 + number): f"gt{1 + number // 2}{'lr'[number % 2]}" for number in range(6)}
_ROWS_AT_ONCE = 1 << 17


def is_sliderule(location: Location) -> bool:
    with opened(location) as file:
        names, metadata = set(file.schema_arrow.names), file.schema_arrow.metadata or {}
    return (
        b"geo" in metadata
        and bool(names & set(_HEIGHTS))
        and bool(names & {*_TRACKS, _FLAG} or b"sliderule" in metadata)
    )


def read_header(location: Location, columns: Columns) -> Granule:
    with opened(location) as file:
        names, geo = file.schema_arrow.names, json.loads(file.schema_arrow.metadata[b"geo"])
        sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        first = next(file.iter_batches(1, columns=["time"]), None) if "time" in names else None
        time: Any = first[0][0].as_py() if first else None
    height = columns.z or next(each for each in _HEIGHTS if each in names)
    if lacking := [each for each in (height, columns.classes) if each and each not in names]:
        raise InputError(f"{location} has no column '{lacking[0]}'. Give one of: {', '.join(names)}.")
    stated = crss.from_option(geo["columns"][geo["primary_column"]].get("crs") or ITRF2014, f"The CRS of {location},")
    read = functools.partial(_read, location, geo["primary_column"], height, columns)
    return Granule(
        "SlideRule",
        height,
        next((each for each in (ITRF2014, ITRF2020) if crss.parsed(each).name == crss.parsed(stated).name), stated),
        time.year + time.timetuple().tm_yday / 366 if hasattr(time, "year") else None,
        [(size, functools.partial(read, group)) for group, size in enumerate(sizes) if size],
    )


def _read(location: Location, geometry: str, height: str, columns: Columns, group: int) -> Batch:
    with opened(location) as file:
        flag = None if columns.any_quality else _FLAG
        wanted = [
            each for each in file.schema_arrow.names if each in (geometry, height, flag, columns.classes, *_TRACKS)
        ]
        parts = []
        for rows in file.iter_batches(_ROWS_AT_ONCE, [group], wanted):
            values = {name: rows[name].to_numpy(False) for name in wanted if name != geometry}
            points, poor = geometries_of(rows[geometry]), values.get(flag or "", np.zeros(len(rows))) != 0
            tracks, names = _tracks(values, location.name, len(rows))
            x, y, z = shapely.get_x(points), shapely.get_y(points), without_fills(values[height])
            parts.append(
                Batch(x, y, z, None, values.get(columns.classes or ""), poor=poor, tracks=tracks, track_names=names)
            )
    return Batch.joined(parts)


def _tracks(values: dict[str, Array], file: str, count: int) -> tuple[Array, list[tuple[str, str]]]:
    """One pass of the satellite is a reference ground track in a cycle."""
    import pandas as pd

    keys = pd.DataFrame({name: values.get(name, np.zeros(count, int)) for name in _TRACKS})
    numbers = keys.groupby(list(_TRACKS), dropna=False, sort=False).ngroup().to_numpy()
    names = [
        (f"track {rgt}, cycle {cycle}" if "rgt" in values else file, str(_BEAMS.get(gt, gt or f"spot {spot}")))
        for rgt, cycle, gt, spot in keys.drop_duplicates().itertuples(index=False)
    ]
    return numbers, names
