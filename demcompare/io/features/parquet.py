"""Points from Parquet, as a plain table or as GeoParquet. A partition is some row groups."""

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.features.point_features import from_features
from demcompare.io.features.point_source import BATCH, Columns, PointSource, runs_of
from demcompare.io.features.point_tables import TablePart, Titles, columns_of, from_table
from demcompare.io.locations import DAMAGE, Location, blaming

MOST_COLUMNS = 10_000


@contextlib.contextmanager
def opened(location: Location) -> Iterator[Any]:
    errors = (*DAMAGE, pa.ArrowException, ValueError, LookupError, TypeError, shapely.errors.GEOSException)
    with contextlib.ExitStack() as stack:
        stack.enter_context(blaming(location, "is damaged, truncated or not Parquet", "Export it again", *errors))
        stream = stack.enter_context(location.open())
        yield pa.parquet.ParquetFile(stream, buffer_size=1 << 22, page_checksum_verification=True)


def from_parquet(location: Location, columns: Columns) -> PointSource:
    with opened(location) as file:
        schema, records = file.schema_arrow, file.metadata.num_rows
        if len(schema) > MOST_COLUMNS:
            raise InputError(f"{location} has over {MOST_COLUMNS:,} columns. Export those that are needed.")
        geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
        geometry = geo["primary_column"] if geo else None
        described = dict(geo["columns"][geometry]) if geo else {"crs": None}
        stated, epoch = described.get("crs", crss.LON_LAT), float(described.get("epoch") or 0) or None
        fields = [field for field in schema if field.name != geometry and not _is_row_number(field)]
        names = [field.name for field in fields]
        groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        runs = runs_of([group.num_rows for group in groups], BATCH)
        sizes = [sum(groups[number].num_rows for number in run) for run in runs]
        extremes = [{} if geo else _extremes(groups[run.start : run.stop], names) for run in runs]
    kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
    numeric = [i for i, field in enumerate(fields) if any(is_kind(field.type) for is_kind in kinds)]
    titles = Titles(str(location), names, numeric, len(names))

    def rows(run: range, numbers: list[int], texts: list[int], size: int) -> Iterator[dict[int, Array]]:
        wanted = list(dict.fromkeys([*numbers, *texts]))
        with opened(location) as file:
            for batch in file.iter_batches(size, list(run), columns=[names[i] for i in wanted]):
                frame = batch.to_pandas(ignore_metadata=True)[[names[i] for i in wanted]]
                by_place = columns_of(frame, list(map(wanted.index, numbers)), list(map(wanted.index, texts)))
                yield {wanted[place]: values for place, values in by_place.items()}

    def features(run: range, wanted: list[str], size: int) -> Iterator[tuple[Array, dict[str, Array]]]:
        with opened(location) as file:
            for batch in file.iter_batches(size, list(run), columns=[geometry, *wanted]):
                yield geometries_of(batch[geometry]), {name: batch[name].to_numpy(False) for name in wanted}

    if geo:
        readers = [functools.partial(features, run) for run in runs]
        source = from_features(titles, columns, list(zip(readers, sizes, strict=True)))
    else:
        parts = map(TablePart, (functools.partial(rows, run) for run in runs), sizes, extremes)
        source = from_table(titles, columns, list(parts))
    crs = crss.from_option(stated, f"The CRS of {location},") if stated else ""
    return replace(source, crs=crs, records=records, epoch=epoch)


def _is_row_number(field: Any) -> bool:
    """pandas stores an index that has no name as a column, unless it just counts the rows."""
    return bool(field.name.startswith("__index_level_") and pa.types.is_integer(field.type))


def _extremes(groups: Sequence[Any], names: list[str]) -> dict[int, tuple[float, float]]:
    """The lowest and the highest value of each column of floats for which all these row groups state them."""
    extremes, places = {}, {name: place for place, name in enumerate(names)}
    for index in range(groups[0].num_columns):
        chunks = [group.column(index) for group in groups]
        stated = [chunk.statistics for chunk in chunks if chunk.physical_type in ("FLOAT", "DOUBLE")]
        if stated and chunks[0].path_in_schema in places and all(own and own.has_min_max for own in stated):
            extremes[places[chunks[0].path_in_schema]] = min(own.min for own in stated), max(own.max for own in stated)
    return extremes


def geometries_of(column: Any) -> Array:
    """The geometries in a column of WKB, or of GeoArrow's points."""
    column = getattr(column, "storage", column)
    if not pa.types.is_struct(column.type):
        return np.asarray(shapely.from_wkb(column.to_numpy(False)))
    axes = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    return np.asarray(shapely.points(*(axes[name].to_numpy(False) for name in "xyz" if name in axes)))
