"""Points with heights, a batch at a time, from a file of any format, plain or in an archive."""

import os
from dataclasses import replace
from typing import Any

from demcompare.errors import InputError
from demcompare.io import folders
from demcompare.io.archives import archive_kind
from demcompare.io.features import altimetry, clouds
from demcompare.io.features.point_source import BATCH, VECTORS, Columns, Partition, PointSource
from demcompare.io.features.point_tables import from_frame, from_text
from demcompare.io.locations import Location, inside_archive, is_archive, members_of
from demcompare.io.store import addresses
from demcompare.io.tables import TextTable, holds_numbers
from demcompare.options.fields import are_features

_CLOUDS, _WORKBOOKS, _PARQUET = (".las", ".laz"), (".xlsx", ".xlsm"), (".parquet", ".geoparquet", ".pq")
_TEXT = (".csv", ".tsv", ".txt", ".xyz", ".dat", ".asc", ".pts")


def are_in_memory(source: object) -> bool:
    return hasattr(source, "iloc") or are_features(source)


def _has_point_geometry(source: Any) -> bool:
    """A GeoDataFrame whose geometry is not points may still have columns of coordinates."""
    kinds = source.geom_type.dropna() if getattr(source, "active_geometry_name", None) else None
    return kinds is not None and bool(kinds.str.endswith("Point").all())


def open_points(source: Any, columns: Columns, dem_crs: str = "") -> PointSource:
    is_table = hasattr(source, "columns") and hasattr(source, "iloc")
    if are_features(source) and (not is_table or (_has_point_geometry(source) and columns.x is None)):
        from demcompare.io.features.point_features import from_vectors
        from demcompare.io.features.vectors import FeaturesInMemory

        features = FeaturesInMemory.of(source, dem_crs)
        opened = from_vectors(features, features.path, columns, features.slices(BATCH))
    elif is_table:
        opened = from_frame(source, columns)
    elif isinstance(source, str | os.PathLike):
        opened = _open_path(os.fspath(source), columns)
    else:
        raise InputError(
            f"The points are a {type(source).__name__}. Give the path of a file, a data frame or geometries."
        )
    if not columns.swapped:
        return opened
    return replace(opened, partitions=[*map(_swapped, opened.partitions)], columns=f"{opened.columns}, x and y swapped")


def _swapped(partition: Partition) -> Partition:
    return Partition(
        lambda size: (replace(batch, x=batch.y, y=batch.x) for batch in partition.read(size)),
        partition.records,
        partition.bounds and partition.bounds[::-1],
    )


def _path_and_layer(source: str) -> tuple[str, str]:
    path, layer = addresses.path_and_layer(source)
    return path if addresses.is_remote(path) else folders.absolute(os.path.expanduser(path)), layer


def _open_path(source: str, columns: Columns) -> PointSource:
    path, layer = _path_and_layer(source)
    files = _files_at(path)
    if lidar := [file for file in files if file.suffix in _CLOUDS]:
        return clouds.open_clouds(str(Location(path)), lidar, columns)
    if granules := _altimetry_among(files):
        return altimetry.open_altimetry(str(Location(path)), granules, columns)
    file = _the_table(path, files) if is_archive(path) else files[0] if len(files) == 1 else Location(path)
    if not file.openable and folders.is_pattern(path) and (matches := folders.matching(path)):
        raise InputError(
            f"{source} matches {len(matches):,} files, but only point clouds and altimetry may be several. Join the "
            "points in one file, and name that."
        )
    if not file.openable:
        raise InputError(f"{source} does not exist. Check the path.")
    if file.suffix in (".tif", ".tiff", ".vrt") or (folders.is_folder(path) and Location(path).suffix != ".gdb"):
        raise InputError(
            f"{source} holds no points. Give the DEM first and the points second; for two rasters, use compare."
            + (" A folder is searched only for point clouds and altimetry." if folders.is_folder(path) else "")
        )
    return replace(_open_file(file.watched(), layer, columns), files=(file.path,))


def _altimetry_among(files: list[Location]) -> list[Location]:
    granules = [file for file in files if file.suffix in altimetry.GRANULES]
    return granules + [file for file in files if file.suffix in _PARQUET and altimetry.is_sliderule(file)]


def _files_at(path: str) -> list[Location]:
    """The files of an archive, the clouds or granules of a folder or pattern, or one file, perhaps in an archive."""
    if is_archive(path) and not (addresses.is_remote(path) and folders.is_pattern(path)):
        return members_of(path)
    if inside := inside_archive(path):
        return [file for file in members_of(inside.path) if file.member == inside.member]
    is_one_url = addresses.is_remote(path) and not (folders.is_pattern(path) or folders.is_folder(path))
    if is_one_url or os.path.isfile(path) or Location(path).suffix == ".gdb":
        return [Location(path)]
    matches = sorted(folders.matching(f"{path.rstrip('/')}/**" if folders.is_folder(path) else path))
    inner = (member for name in matches for member in (members_of(name) if is_archive(name) else [Location(name)]))
    readable = [file for file in inner if file.suffix in (*_CLOUDS, *altimetry.GRANULES, *_PARQUET)]
    return [file for file in readable if file.suffix in _CLOUDS] or _altimetry_among(readable)


def _the_table(archive: str, members: list[Location]) -> Location:
    if inner := next((file for file in members if archive_kind(file.member)), None):
        raise InputError(f"{archive} holds another zip or tar file, {inner.member}. Unpack the outer one first.")
    if any(file.suffix == ".gdbtable" for file in members):
        return Location(archive)
    tables = [file for file in members if file.suffix in (*_WORKBOOKS, *_PARQUET, *VECTORS) and file.suffix != ".json"]
    tables += [file for file in members if file.suffix in _TEXT and holds_numbers(file)]
    if len(tables := tables or [file for file in members if file.suffix == ".json"]) != 1:
        names = ", ".join(file.member for file in tables[:10])
        cause = (
            f"several files of points: {names}. Name one, as in {tables[0]}" if tables else "no points. Check the path"
        )
        raise InputError(f"{archive} holds {cause}.")
    return tables[0]


def _open_file(file: Location, layer: str, columns: Columns) -> PointSource:
    if file.suffix in (".xls", ".ods"):
        raise InputError(f"{file} is a workbook in a format that is not read. Save it as .xlsx, or its sheet as CSV.")
    if file.suffix in _WORKBOOKS:
        from demcompare.io.workbooks import read_sheet

        return from_text(read_sheet(file, layer), columns)
    if file.suffix in _PARQUET:
        from demcompare.io.features.parquet import from_parquet

        return from_parquet(file, columns)
    if file.suffix not in (*VECTORS, ".zip"):
        return from_text(TextTable.sniff(file), columns)
    from demcompare.io.features.point_features import from_vectors
    from demcompare.io.features.vectors import VectorFile

    if (vectors := VectorFile.at(file, layer)) is None:
        raise InputError(f"{file} is not a readable vector file. Export it again.")
    return from_vectors(vectors, f"{file}::{layer}" if layer else str(file), columns)


def holds_points(path: str) -> bool:
    """Whether its name says so, for a command that takes rasters too. A table or a GeoPackage may be either."""
    files = _files_at(_path_and_layer(path)[0])
    only_points = {*altimetry.GRANULES, *_CLOUDS, *_WORKBOOKS, *_PARQUET, *VECTORS, *_TEXT}
    return any(file.suffix in only_points for file in files)
