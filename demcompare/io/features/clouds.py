"""Lidar point clouds in LAS and LAZ. A partition is a file, or a range of its records."""

import contextlib
import functools
import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.vertical import height_axis
from demcompare.io import geokeys, many_files
from demcompare.io.features.point_source import Batch, Columns, Partition, PointSource
from demcompare.io.locations import DAMAGE, Location, blaming

_GROUND = 2
_IN_A_PARTITION = 1_000_000
"""Twenty of the usual LAZ chunks."""
_POINTWISE, _CHUNKS_VARY = 1, 0xFFFFFFFF
_WKT_RECORD = 2112


@contextlib.contextmanager
def _opened(path: Location) -> Iterator[tuple[Any, IO[bytes]]]:
    import laspy
    import lazrs

    errors = (laspy.LaspyException, lazrs.LazrsError, ValueError, *DAMAGE)
    with (
        blaming(path, "is damaged, truncated or not a point cloud", "Fetch it again", *errors),
        path.open() as stream,
        laspy.open(stream, closefd=False) as reader,
    ):
        yield reader, stream


def _declared(header: Any) -> tuple[str, str | None]:
    """The CRS, and the unit of heights. Of GeoKeys and WKT, the header's bit says which is not stale."""
    every = [*header.vlrs, *(header.evlrs or ())]
    records = {record.record_id: record.record_data_bytes() for record in every if record.user_id == "LASF_Projection"}
    directory, doubles, text = (records.get(tag, b"") for tag in geokeys.TAGS)
    keys = geokeys.GeoKeys(directory, doubles, text)
    by_wkt, by_keys = "", keys.horizontal()
    # The user is told of a cloud without a CRS, and can give one.
    with contextlib.suppress(InputError):
        by_wkt = crss.from_option(records.get(_WKT_RECORD, b"").decode(errors="replace").strip("\0 \r\n"), "")
    if by_wkt and header.global_encoding.wkt and (height_axis(by_wkt).unit or not crss.same(by_wkt, by_keys)):
        return by_wkt, None
    crs, vertical = by_keys or by_wkt, keys.vertical()
    return crss.compound(crs, vertical) if vertical else crs, keys.height_unit


def _ranges(path: Location, header: Any, stream: IO[bytes]) -> list[range]:
    """The records of each partition. A file is cut only where a reader can jump to."""
    count, step = header.point_count, _IN_A_PARTITION
    if count <= step or path.member or path.gzipped or not stream.seekable():
        return [range(count)]
    if header.are_points_compressed:
        compressor, chunk = struct.unpack_from("<H10xI", header.vlrs.get("LasZipVlr")[0].record_data)
        stream.seek(header.offset_to_point_data)
        has_chunk_table = int.from_bytes(stream.read(8), "little", signed=True) > header.offset_to_point_data
        # Among chunks of varying size, as in COPC, lazrs jumps to the wrong point.
        if compressor == _POINTWISE or chunk in (0, _CHUNKS_VARY) or not has_chunk_table:
            return [range(count)]
        step = max(step // chunk, 1) * chunk
    return [range(start, min(start + step, count)) for start in range(0, count, step)]


def _header(
    wanted: list[int] | None, field: str | None, path: Location
) -> tuple[tuple[str, str | None], list[Partition]]:
    """The CRS and unit that a file declares, and its partitions."""
    with _opened(path) as (reader, stream):
        header, ranges = reader.header, _ranges(path, reader.header, stream)
    fields = list(header.point_format.dimension_names)
    if field is not None and field not in fields:
        raise InputError(f"{path} has no field '{field}'. Give --class-field one of: {', '.join(fields)}.")
    read = functools.partial(_batches, path, wanted, field)
    bounds = (header.x_min, header.x_max), (header.y_min, header.y_max)
    return _declared(header), [Partition(functools.partial(read, records), len(records), bounds) for records in ranges]


def open_clouds(name: str, paths: list[Location], columns: Columns) -> PointSource:
    words = [word.strip().lower() for given in columns.lidar_classes for word in str(given).split(",")] or [
        str(_GROUND)
    ]
    if words != ["all"] and not all(word.isascii() and word.isdigit() for word in words):
        raise InputError(f"--lidar-class {','.join(words)} is not a class. Give numbers such as 2, or 'all'.")
    wanted = None if words == ["all"] else [int(word) for word in words]
    headers = many_files.read_all(functools.partial(_header, wanted, columns.classes), paths)
    declared = {system: path for (system, _), path in zip(headers, paths, strict=True)}
    partitions = [partition for _, of_file in headers for partition in of_file]
    (crs, unit), first = next(iter(declared.items()))
    for (other, other_unit), path in declared.items():
        if not crss.same(crs, other) or (unit or height_axis(crs).unit) != (other_unit or height_axis(other).unit):
            raise InputError(f"{first} and {path} declare different systems or units. Assess them apart.")
    return PointSource(
        name,
        partitions,
        crs,
        unit=unit,
        columns=f"lidar class {', '.join(words)}",
        is_cloud=True,
        files=tuple(dict.fromkeys(path.path for path in paths)),
        records=sum(partition.records for partition in partitions),
    )


def _batches(path: Location, wanted: list[int] | None, field: str | None, records: range, size: int) -> Iterator[Batch]:
    with _opened(path) as (reader, _):
        if records.start:
            reader.seek(records.start)
        for start in records[::size]:
            count = min(size, records.stop - start)
            if len(points := reader.read_points(count)) < count:
                raise InputError(
                    f"{path} is truncated: it has fewer than its {reader.header.point_count:,} points. Fetch it again."
                )
            kinds = np.asarray(points.classification)
            kept = (True if wanted is None else np.isin(kinds, wanted)) & ~np.asarray(points.withheld, bool)
            x, y, z = (np.asarray(points[axis])[kept] for axis in "xyz")
            classes = np.asarray(points[field])[kept] if field else None
            yield Batch(x, y, z, None, classes, np.bincount(kinds[~kept]).tolist())
