"""Points from Parquet, as a plain table or as GeoParquet."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.archives import DAMAGE
from demcompare.io.features.point_columns import Titles
from demcompare.io.features.point_features import from_features
from demcompare.io.features.point_source import BATCH, Columns, PointSource
from demcompare.io.features.point_tables import columns_of, from_table
from demcompare.io.locations import Location

MOST_COLUMNS = 10_000


@contextlib.contextmanager
def opened(location: Location) -> Iterator[Any]:
    try:
        with location.open() as stream:
            yield pa.parquet.ParquetFile(stream, buffer_size=1 << 22, page_checksum_verification=True)
    except InputError:
        raise
    except (*DAMAGE, pa.ArrowException, ValueError, LookupError, TypeError, shapely.errors.GEOSException) as error:
        raise InputError(f"{location} is damaged, truncated or not Parquet ({error}). Export it again.") from error


def from_parquet(location: Location, columns: Columns) -> PointSource:
    with opened(location) as file:
        schema, records = file.schema_arrow, file.metadata.num_rows
        if len(schema) > MOST_COLUMNS:
            raise InputError(f"{location} has over {MOST_COLUMNS:,} columns. Export those that are needed.")
        geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
        geometry = geo["primary_column"] if geo else None
        described = dict(geo["columns"][geometry]) if geo else {"crs": None}
        stated, epoch = described.get("crs", crss.LON_LAT), float(described.get("epoch") or 0) or None
        fields = [field for field in schema if field.name != geometry]
        names = [field.name for field in fields]
    kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
    numeric = [i for i, field in enumerate(fields) if any(is_kind(field.type) for is_kind in kinds)]
    titles = Titles(str(location), names, numeric, len(names))

    def rows(numbers: list[int], texts: list[int]) -> Iterator[dict[int, Array]]:
        wanted = list(dict.fromkeys([*numbers, *texts]))
        with opened(location) as file:
            for batch in file.iter_batches(BATCH, columns=[names[i] for i in wanted]):
                frame = batch.to_pandas(ignore_metadata=True)[[names[i] for i in wanted]]
                found = columns_of(frame, list(map(wanted.index, numbers)), list(map(wanted.index, texts)))
                yield {wanted[place]: values for place, values in found.items()}

    def features(wanted: list[str], size: int) -> Iterator[tuple[Array, dict[str, Array]]]:
        with opened(location) as file:
            for batch in file.iter_batches(size, columns=[geometry, *wanted]):
                yield geometries_of(batch[geometry]), {name: batch[name].to_numpy(False) for name in wanted}

    source = from_features(titles, columns, features) if geo else from_table(titles, columns, rows)
    crs = crss.from_option(stated, f"The CRS of {location},") if stated else ""
    return replace(source, crs=crs, records=records, epoch=epoch)


def geometries_of(column: Any) -> Array:
    """From WKB, or from GeoArrow's points."""
    column = getattr(column, "storage", column)
    if not pa.types.is_struct(column.type):
        return np.asarray(shapely.from_wkb(column.to_numpy(False)))
    axes = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    return np.asarray(shapely.points(*(axes[name].to_numpy(False) for name in "xyz" if name in axes)))
