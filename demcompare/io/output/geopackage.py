"""GeoPackages, written a batch of features at a time."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import shapely

from demcompare.arrays import Array
from demcompare.io.output.files import replacing


class GeoPackage:
    def __init__(self, path: Path, crs: str) -> None:
        self._path, self._crs = path, crs
        self._layers: set[str] = set()

    def add(self, layer: str, kind: str, geometries: Array, fields: Mapping[str, Array]) -> None:
        """`kind` is a geometry type such as "Point". Text fields are object arrays, and NaN becomes null."""
        try:
            with warnings.catch_warnings(action="ignore"):
                pyogrio.raw.write(
                    self._path,
                    shapely.to_wkb(geometries),
                    list(fields.values()),
                    list(fields),
                    layer=layer,
                    driver="GPKG",
                    geometry_type=kind,
                    crs=self._crs or None,
                    append=layer in self._layers,
                )
        except RuntimeError as error:
            raise OSError(str(error)) from error
        self._layers.add(layer)


@contextlib.contextmanager
def geopackage(path: Path, crs: str) -> Iterator[GeoPackage]:
    """The file appears only once it is whole. At least one batch, even an empty one, must be added."""
    with replacing(path) as temporary:
        yield GeoPackage(temporary, crs)


def write_boxes(path: Path, crs: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """A rectangle for each row, from its `bounds`, with its other numbers as fields."""
    flat = [
        {
            f"{key}_{inner}": each
            for key, value in row.items()
            if isinstance(value, dict)
            for inner, each in value.items()
        }
        | dict(row)
        for row in rows
    ]
    names = [key for key, value in flat[0].items() if not isinstance(value, dict | list)] if flat else []
    fields = {name: np.array([np.nan if row[name] is None else row[name] for row in flat]) for name in names}
    with geopackage(path, crs) as package:
        package.add(path.stem, "Polygon", shapely.box(*np.reshape([row["bounds"] for row in rows], (-1, 4)).T), fields)


def as_multipolygons(outlines: Array) -> Array:
    """A layer has one type of geometry. None stays None."""
    parts, owners = shapely.get_parts(outlines, return_index=True)
    whole = np.full(len(outlines), None, object)
    return np.asarray(shapely.multipolygons(parts, indices=owners, out=whole)) if len(parts) else whole
